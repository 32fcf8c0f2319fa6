"""Step size control: the error norm, the starting step and the next step."""
