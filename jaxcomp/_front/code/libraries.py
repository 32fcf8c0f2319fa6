"""Say what is taken on trust about the functions and classes of other packages.

Code that is not vouched for here is read like the user's own.
"""

from __future__ import annotations

import functools
import sys
from typing import Any

from ..._tracing.primitives import names

_ON_JAX = names("diffrax equinox jax jaxcomp jaxlib lineax optimistix")
# What these packages publish depends on its arguments and on JAX's settings alone...
_PURE = _ON_JAX | names("""
    _abc _functools _operator abc builtins cmath collections dataclasses enum functools itertools
    math numpy operator types typing
""")
# ...except for these.
IMPURE_NAMES = names("""
    __import__ axis_size datetime64 eval exec fromfile fromregex genfromtxt globals id input load
    loadtxt locals memmap open pmean psum tree_deserialise_leaves
""")
# The objects of these packages have state that cannot be read, but they never call JAX.
_MERE_DATA = names("""
    _io datetime logging numpy.random pathlib random scipy.interpolate scipy.linalg time
""")
# Any function of `_ON_JAX` may keep a trace of one of the user's, except in these modules...
_FIRST_ORDER = names("""
    equinox._module jax.debug jax.nn jax.numpy jax.numpy.fft jax.numpy.linalg jax.scipy.special
    jax.tree jaxcomp._front
""")
# ...where only these functions and methods do, or are called from inside a `jit`.
TRACING_NAMES = names("__jax_array__ apply frompyfunc piecewise ufunc")


def module_of(value: object) -> str:
    return str(getattr(value if callable(value) else type(value), "__module__", None))


def is_pure(module: str) -> bool:
    return _is_in(module, _PURE)


def is_mere_data(module: str) -> bool:
    return _is_in(module, _MERE_DATA)


def may_trace(value: Any, module: str) -> bool:
    """Return True if this function or class may keep a trace of a function that it is given."""
    if not _is_in(module, _ON_JAX):
        return False
    name = value.__name__
    # JAX defines its functions in private modules, so they are looked up in the public ones.
    exported = (getattr(sys.modules.get(x), "__dict__", {}).get(name) for x in _FIRST_ORDER)
    is_first_order = _is_in(module, _FIRST_ORDER) or any(x is value for x in exported)
    return name in TRACING_NAMES or not is_first_order


def is_published(value: Any) -> bool:
    """Return True for a pure package's own function or class, but not for a wrapper of one."""
    if not (callable(value) and is_pure(module := module_of(value))):
        return False
    return getattr(sys.modules.get(module), str(getattr(value, "__name__", "")), None) is value


@functools.lru_cache(1024)
def _is_in(module: str, packages: frozenset[str]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)
