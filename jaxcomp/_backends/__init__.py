"""Layer 7. The solve as a JAX primitive, and how members meet hardware. Start with `backend.py`."""
