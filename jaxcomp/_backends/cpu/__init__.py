"""Rewrite a finished program into the form that XLA's CPU backend runs fastest.

Nothing here changes what is computed, beyond the last bits of some elementary functions.
"""

from .tuning import tuned_for_cpu

__all__ = ["tuned_for_cpu"]
