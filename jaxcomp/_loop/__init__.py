"""The loop over steps, for a block of members at a time. Start with `loop.py`."""
