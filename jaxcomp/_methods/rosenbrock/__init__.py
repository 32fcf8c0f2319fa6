"""Rosenbrock methods, which solve linear systems in place of iterating. Start with `rodas.py`."""

from .rodas import Rodas5P

__all__ = ["Rodas5P"]
