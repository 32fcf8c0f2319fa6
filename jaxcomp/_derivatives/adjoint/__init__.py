"""A first derivative in reverse mode, by solving the adjoint equation with its own steps."""

from .sweep import pull_back_adjoint

__all__ = ["pull_back_adjoint"]
