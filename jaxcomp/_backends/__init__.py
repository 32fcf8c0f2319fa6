"""The solve as a JAX primitive, and how members meet hardware. Start with `primitive.py`."""
