"""What is to be solved, with no word on how. Start with `system.py`."""
