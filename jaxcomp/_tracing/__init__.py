"""Trace a real JAX program, then rewrite it or evaluate it in another number system."""
