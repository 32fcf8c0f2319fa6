"""A first derivative in reverse mode, by solving the adjoint equation with its own steps."""

from .sweep import has_adjoint, pull_back_adjoint, tape_length

__all__ = ["has_adjoint", "pull_back_adjoint", "tape_length"]
