"""Exponential methods, which solve a diagonal linear part exactly."""

from .etdrk4 import ETDRK4

__all__ = ["ETDRK4"]
