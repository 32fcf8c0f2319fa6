"""Trace the user's functions, and notice when they change. Start with `traced.py`."""
