"""Compile a solve and call it: here, in threads or on a mesh. Start with `call.py`."""
