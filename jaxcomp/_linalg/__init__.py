"""Jacobians, and linear solvers for the matrices I - zJ. Start with `jacobian.py`."""
