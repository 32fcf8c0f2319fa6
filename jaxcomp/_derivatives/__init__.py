"""Layer 6. Derivatives of the loop, forward and reverse. Start with `tasks.py`."""
