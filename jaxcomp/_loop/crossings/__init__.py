"""Events and switches: find where they happen, and land there. Start with `landing.py`."""
