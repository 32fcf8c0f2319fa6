"""Derivatives of the loop, forward and reverse. Start with `algorithms.py`."""
