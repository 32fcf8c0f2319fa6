"""Rewrite the loop into the form that XLA runs fastest on a CPU. Start with `tuning.py`.

Nothing here changes what is computed, beyond the last bits of some elementary functions.
"""
