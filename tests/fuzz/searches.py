"""The searches by name. A worker can import this file, which it cannot `__main__.py`."""

from .. import conftest  # noqa: F401  (the tests' settings, which compile faster)
from . import compare, edits, kinetics, slopes

SEARCHES = {"programs": compare, "kinetics": kinetics, "slopes": slopes, "edits": edits}


def checked(name, seeds):
    return [found for seed in seeds for found in SEARCHES[name].check(seed)]
