"""Composition: two complex conjugate substeps of any method. Start with `composed.py`."""
