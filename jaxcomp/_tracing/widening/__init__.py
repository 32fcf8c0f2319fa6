"""Run a program for many values of some inputs, and share the work that depends on none of them.

This is `vmap`, but with the new axis last in every array. A CPU then vectorises along it, and a
row that is read or written in a loop stays a slice, which `vmap` would turn into a gather.
"""

from .evaluate import largest_of_directions, widened

__all__ = ["largest_of_directions", "widened"]
