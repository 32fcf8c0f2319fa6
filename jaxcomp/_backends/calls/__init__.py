"""Compile a solve and call it, directly, in threads or on a mesh. Start with `call.py`."""
