"""Arguments as people write them, checked and turned into arrays. Start with `request.py`."""
