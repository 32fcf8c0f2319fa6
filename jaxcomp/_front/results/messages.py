"""Messages that say what each status means, with advice that fits the options used."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._system.status import Status
from ..._types import AnyArray, Y
from ..inputs.checks import demand_of
from .components import NOT_FOUND, NOT_SOUGHT, elements, named

FLOAT64_ADVICE = (
    'For float64 precision, call jax.config.update("jax_enable_x64", True) and pass float64 y0.'
)
_IF_STIFF = (
    "If the problem is stiff, pass method=jc.Auto(), or an implicit method such as "
    "jc.Rodas5P() or jc.compose(jc.RadauIIA(3))."
)
_HELPED_BY_FLOAT64 = (Status.STEP_UNDERFLOW, Status.TOLERANCE_TOO_SMALL, Status.UNDERFLOW)
# The ways to fail at a point that no step can pass.
SINGULAR = (Status.STEP_UNDERFLOW, Status.NON_FINITE, Status.NEWTON_DIVERGED)
_SMALLER_ATOL = "give it a much smaller atol, such as a millionth of the present one."
_SLIPPED = (
    "it has turned negative, though the field does not seem to take it below zero. An error as "
    f"large as atol can, so {_SMALLER_ATOL}"
)
_ALONE = "Solved alone, outside jit and with no callbacks, it would name the component at fault."


class Setting(enum.IntFlag):
    """The facts about a solve that decide which advice fits. Some are known only when it runs."""

    FIXED_STEP = enum.auto()
    PAPER_CONTROLLER = enum.auto()
    IMPLICIT = enum.auto()
    STORES_STEPS = enum.auto()
    HELD_BY_DT_MAX = enum.auto()
    HAS_ROOT_EVENT = enum.auto()
    HAS_JUMP = enum.auto()
    HAS_SWITCHES = enum.auto()
    HAS_CONSTRAINTS = enum.auto()
    ENDLESS = enum.auto()  # t1 is infinite, and a terminal event is to end the solve
    OUT_OF_TIME = enum.auto()  # and none did before t neared the largest float
    NEVER_ENDING = enum.auto()  # t1 is infinite, with no terminal event
    SPAN_NOT_FINITE = enum.auto()
    STEADY = enum.auto()  # the solve is part of `steady_state`
    GROWS = enum.auto()  # and has shown endless growth
    LEAKS = enum.auto()  # or a total that changes too slowly to be told from a conserved one
    SLIPPED_BELOW_ZERO = enum.auto()  # the component at fault has, by an error; see `diagnosis.py`


ABOUT_THE_SPAN = Setting.OUT_OF_TIME | Setting.NEVER_ENDING | Setting.SPAN_NOT_FINITE


class Report(NamedTuple):
    """The parts of a `Solution` that its message is made from."""

    status: AnyArray
    t: AnyArray
    last_y: Y
    setting: AnyArray
    fault: AnyArray


def _max_steps(setting: Setting, dtype: np.dtype) -> str:
    if Setting.FIXED_STEP in setting:
        advice = "Raise max_steps, or use a larger dt."
    elif Setting.HELD_BY_DT_MAX in setting:
        advice = "The steps were as long as dt_max allows, so raise that or max_steps."
    elif Setting.IMPLICIT in setting:
        advice = "Raise max_steps or loosen the tolerances."
    else:
        advice = f"{_IF_STIFF} Otherwise raise max_steps or loosen the tolerances."
    if Setting.HAS_SWITCHES in setting:
        advice += " Each switch of the field that is crossed costs a step too."
    if Setting.STORES_STEPS in setting:
        advice += " Where every step is stored, max_steps is by default at most 10,000."
    return f"it used up max_steps. {advice}"


def _step_underflow(setting: Setting, dtype: np.dtype) -> str:
    switches = f"switches may come closer together than {dtype} times can resolve"
    if Setting.FIXED_STEP in setting:
        return (
            f"dt is too small for the precision of {dtype} times there, or the field's {switches}. "
            "Use a larger dt, or count time from a nearer origin."
        )
    return (
        f"the step became too small for the precision of {dtype} times. The solution may blow up "
        f"there, the field may be singular, or its {switches}. If not, loosen the tolerances or "
        "count time from a nearer origin."
    ) + ("" if Setting.IMPLICIT in setting else f" {_IF_STIFF}")


def _non_finite(setting: Setting, dtype: np.dtype) -> str:
    if Setting.NEVER_ENDING in setting:
        return (
            "t1 is infinite, and there is no terminal event to end the solve. Give a finite t1, or "
            "an Event that is terminal."
        )
    if Setting.SPAN_NOT_FINITE in setting:
        return f"the span is not finite in {dtype}. Check t0 and t1."
    cause = (
        "it met a value that is not finite (NaN or inf). Check y0 and args, and whether the "
        "solution blows up or leaves the field's domain there."
    )
    if Setting.HAS_ROOT_EVENT in setting:
        cause += " An event's g may also be NaN there."
    if Setting.HAS_JUMP in setting:
        cause += " Check too what an event's jump returns."
    return cause + _shorter_steps(setting)


def _newton_diverged(setting: Setting, dtype: np.dtype) -> str:
    cause = "the Newton iteration of the implicit method did not converge"
    if advice := _shorter_steps(setting):
        return f"{cause}.{advice}"
    return (
        f"{cause}, however short the step. The solution may be singular there, or at the edge of "
        "the field's domain."
    )


def _shorter_steps(setting: Setting) -> str:
    """Advise shorter steps, unless the adaptive controller has tried them already."""
    if Setting.FIXED_STEP in setting:
        return " Try a smaller dt, or leave it out for adaptive steps."
    if Setting.PAPER_CONTROLLER in setting:
        return ' controller="paper" never retries a step, so try the default controller.'
    return ""


def _tolerance_too_small(setting: Setting, dtype: np.dtype) -> str:
    least = 10 * np.finfo(dtype).eps
    return f"the tolerance is below the precision of {dtype}. Raise rtol to at least {least:.0e}."


def _chattering(setting: Setting, dtype: np.dtype) -> str:
    smooth = "Smooth the switch, for example with tanh for sign"
    if Setting.HAS_ROOT_EVENT in setting:
        return (
            "a switch in the field, or an event, fires again and again with no time between "
            f"(chattering, as in a sliding mode or ever shorter bounces). {smooth}, or stop there "
            "with a terminal event."
        )
    return (
        "a switch in the field flips again and again with no time between (chattering, as in a "
        f"sliding mode). {smooth}, or stop there with a terminal event."
    )


def _too_many_events(setting: Setting, dtype: np.dtype) -> str:
    return "an event fired more often than it can record. Raise its `keep`."


def _underflow(setting: Setting, dtype: np.dtype) -> str:
    return (
        f"a component sinks about as low as {dtype} numbers go, and then grows again. Give it a "
        "faint source, or solve for its logarithm."
    )


def _inconsistent(setting: Setting, dtype: np.dtype) -> str:
    return (
        "no solution of the constraints was found there, so the state could not be made "
        "consistent. Check the equations in which mass is singular. If they do have a solution, "
        "give a better guess for the algebraic part, in y0 or in an event's jump."
    )


def _higher_index(setting: Setting, dtype: np.dtype) -> str:
    return (
        "the constraints do not determine the algebraic part of the state there, so the problem "
        "has a higher index than 1, or is singular. Differentiate each constraint by time until an "
        "algebraic component appears in it, and remove any that repeats another."
    )


def _no_steady_state(setting: Setting, dtype: np.dtype) -> str:
    if Setting.LEAKS in setting:
        wider = "Use float64, or solve" if dtype == np.float32 else "Solve"
        return (
            f"its rates lie too far apart for {dtype}: a total may be conserved, or may change "
            f"very slowly. {wider} to a late time with jaxcomp.Rodas5P()."
        )
    if Setting.GROWS in setting:
        return (
            "the solution grows without bound, and so has no steady state. Leave out any component "
            "that only accumulates, such as an area under the curve."
        )
    return (
        "the solution does not settle. It may oscillate for ever, as on a limit cycle, or under a "
        "forcing that has another period than the one given. If its oscillation only dies away "
        "slowly, raise max_steps."
    )


_CAUSES: dict[Status, Callable[[Setting, np.dtype], str]] = {
    Status.MAX_STEPS: _max_steps,
    Status.STEP_UNDERFLOW: _step_underflow,
    Status.NON_FINITE: _non_finite,
    Status.NEWTON_DIVERGED: _newton_diverged,
    Status.TOLERANCE_TOO_SMALL: _tolerance_too_small,
    Status.CHATTERING: _chattering,
    Status.TOO_MANY_EVENTS: _too_many_events,
    Status.UNDERFLOW: _underflow,
    Status.INCONSISTENT: _inconsistent,
    Status.HIGHER_INDEX: _higher_index,
    Status.NO_STEADY_STATE: _no_steady_state,
}
_NEVER_FIRED = (
    "t1 is infinite, and no terminal event fired. Check that the solution reaches a root of g, in "
    "the event's direction."
)


def _cause(status: Status, setting: Setting, dtype: np.dtype) -> str:
    if Setting.OUT_OF_TIME in setting:
        return _NEVER_FIRED
    sentences = [_CAUSES[status](setting, dtype)]
    if Setting.HAS_CONSTRAINTS in setting and status in SINGULAR:
        sentences.append("The constraints may also lose their solution there, or their index 1.")
    if status in _HELPED_BY_FLOAT64 and dtype == np.float32:
        sentences.append(FLOAT64_ADVICE)
    if Setting.ENDLESS in setting and status in (Status.MAX_STEPS, Status.NON_FINITE):
        sentences.append(_NEVER_FIRED)
    return " ".join(sentences)


def _failure(report: Report) -> str:
    """Return what follows the status in the message of one failed solve."""
    status, setting = Status(int(report.status)), Setting(int(report.setting))
    y, fault, dtype = report.last_y, int(report.fault), report.t.dtype
    if status == Status.INVALID_INPUT:
        return f": {demand_of(fault)}."
    cause = _SLIPPED if Setting.SLIPPED_BELOW_ZERO in setting else _cause(status, setting, dtype)
    if fault == NOT_FOUND or setting & ABOUT_THE_SPAN:
        return f": {cause}"
    if fault == NOT_SOUGHT:
        return _judged_by_state(y, status, setting, cause)
    if status == Status.MAX_STEPS:
        return f", with steps limited by {named(y, fault)}: {cause}"
    return f", with {named(y, fault)} at fault: {cause}"


def _judged_by_state(y: Y, status: Status, setting: Setting, cause: str) -> str:
    """Say what the last state shows, where the field was not at hand to be tried."""
    values = elements(y)
    if not np.isfinite(values).all():
        return f", with {named(y, int(np.argmin(np.isfinite(values))))} at fault: {cause}"
    if status not in (*SINGULAR, Status.MAX_STEPS) or Setting.FIXED_STEP in setting:
        return f": {cause}"
    hint = f" {_ALONE}" if len(values) > 1 else ""
    if status in (Status.MAX_STEPS, Status.NON_FINITE) or not len(values):
        return f": {cause}{hint}"
    largest = int(np.argmax(np.abs(values)))
    if values[largest].real < 0 and not values[largest].imag:
        cause = f"if that should not be negative, {_SMALLER_ATOL} Otherwise, {cause}"
    return f", where the largest component is {named(y, largest)}: {cause}{hint}"


def _describe_one(report: Report) -> str:
    status, t = Status(int(report.status)), report.t
    time = f"t = {float(t):.{np.finfo(t.dtype).precision // 3 + 5}g}"
    if status == Status.SUCCESS and Setting.STEADY in Setting(int(report.setting)):
        return "Found the steady state."
    if status == Status.SUCCESS:
        return f"Reached {time}."
    if status == Status.EVENT:
        return f"Stopped by an event at {time}."
    return f"Failed at {time} ({status.name}){_failure(report)}"


def describe(report: Report) -> str:
    """Return the message for one solve, or for an ensemble with its first failed member."""
    codes = np.asarray(report.status)
    failed = np.flatnonzero(codes > Status.EVENT)
    if codes.ndim and not failed.size:
        return f"All {codes.size} members succeeded."
    first = np.unravel_index(failed[0], codes.shape) if codes.ndim else ()
    details = _describe_one(jax.tree.map(lambda x: np.asarray(x)[first], report))
    if not codes.ndim:
        return details
    return f"{failed.size} of {codes.size} members failed. Member {failed[0]}: {details}"
