"""The options of `solve` and `ensemble`, and their defaults. `solve` explains them."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Sequence
from typing import Literal, TypedDict, TypeVar

from ..._methods.method import Method
from ..._types import PyTree, RealLike, StateFunction, TimesLike
from .each import Each
from .event import Event

Function = TypeVar("Function", bound=Callable[..., object])


class Options(TypedDict, total=False):
    method: Method | None
    mass: PyTree
    rtol: RealLike | None
    atol: RealLike | PyTree
    dt: RealLike | None
    dt0: RealLike | None
    dt_max: RealLike | None
    saveat: TimesLike | Each | Literal["steps"] | None
    save: StateFunction | None
    dense: bool
    stops: TimesLike | Each | None
    events: Event | Sequence[Event] | None
    max_steps: RealLike | None
    controller: Literal["adaptive", "paper"]
    progress: bool
    backend: Literal["auto", "xla", "fused"]
    global_error: bool


# Any other option is None unless given, which leaves it out or takes a default below.
_DEFAULTS = Options(
    dense=False,
    stops=(),
    events=(),
    controller="adaptive",
    progress=False,
    backend="auto",
    global_error=False,
)
DEFAULT_TOLERANCE = {8: 1e-8, 4: 1e-5}  # by the bytes in a float
DEFAULT_MAX_STEPS = 1_000_000
DEFAULT_STORED_STEPS = 10_000
DEFAULT_STORED_NUMBERS = 1 << 25  # so that the default also suits a large state

# What SciPy and diffrax call some of the options.
_ELSEWHERE = {
    "t_eval": ["saveat"],
    "first_step": ["dt0"],
    "max_step": ["dt_max"],
    "solver": ["method"],
}
_ALL: PyTree = dict.fromkeys(Options.__annotations__) | _DEFAULTS


def with_defaults(options: Options) -> Options:
    for name in options.keys() - _ALL.keys():
        close = difflib.get_close_matches(name, {*_ALL, "throw", "in_axes", "mesh"} - {name}, 1)
        close = _ELSEWHERE.get(name, close)
        advice = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"Got an unexpected keyword argument {name!r}.{advice}")
    return _ALL | options


def listing_options(function: Function) -> Function:
    """Show `**options` one by one to `help` and to notebooks, which do not read `Unpack`."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    options = [
        inspect.Parameter(name, keyword, default=_ALL[name], annotation=kind.__forward_arg__)
        for name, kind in Options.__annotations__.items()
    ]
    *named, _ = signature.parameters.values()
    vars(function)["__signature__"] = signature.replace(parameters=[*named, *options])
    return function
