"""The user's functions, traced as they are now. Start with `traced.py`."""
