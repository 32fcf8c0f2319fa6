"""The public functions, their checks of the input, and their results."""
