"""Rewrite a function into two: itself with its switches held, and the check of their modes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...interpreter import Interpreter
from ...jaxprs import Op, Program, Var, trace
from ..derivatives import prepare_for_derivatives
from .dependencies import is_open
from .finding import Switch, find_switches
from .kinds import KINDS
from .loops import with_counted_loops
from .quotients import with_plain_signs
from .timetables import has_timetable

_PRINTS = ("debug_callback", "debug_print")
_WITHOUT_DERIVATIVE = ("pure_callback", "io_callback", "ffi_call")

BySwitch = dict[int, Array]
# For each switch, in the shape of its modes: the margins below and above, and its true outcome.
Checks = dict[int, tuple[Array, ...]]
_Stacked = tuple[list[Array], Checks]


class Switched(NamedTuple):
    """Hold a field and its checks, as programs of `(t, y, modes, *params)`.

    A mode of NaN lets its switch follow its operands. `checks` gives all margins below, then all
    above, then the outcome of each operation as the user wrote it. While those equal the modes, the
    held field is the user's own.
    """

    field: Program
    checks: Program
    switches: tuple[Switch, ...] = ()
    has_timetable: bool = False

    @property
    def num_modes(self) -> int:
        return sum(switch.size for switch in self.switches)


def with_switches(program: Program, enabled: bool = True) -> Switched:
    """Find the switches of a function `(t, y, *params) -> [vector]`, and hold them."""
    program = with_plain_signs(with_counted_loops(program)) if enabled else program
    found = find_switches(program) if enabled else {}
    t, y, *params = program.inputs
    modes = Var((sum(switch.size for switch in found.values()),), y.dtype)
    if not found:
        field = Program((t, y, modes, *params), program.ops, program.outputs)
        return Switched(field, field)

    def run(
        t: Array, y: Array, modes: Array, *params: Array, checks: Checks | None = None
    ) -> list[Array]:
        holder = _Holder(list(found), _by_switch(modes, list(found.values())), checks)
        return holder.run(program, [t, y, *params])

    def check(*args: Array) -> list[Array]:
        checks: Checks = {}
        run(*args, checks=checks)
        return [_joined(checks)]

    field, checks = (trace(fn, t, y, modes, *params) for fn in (run, check))
    if any(op.name == "custom_vjp_call" for op in checks.walk()):  # the search needs slopes
        checks = prepare_for_derivatives(checks)
    return Switched(field, checks, tuple(found.values()), has_timetable(program, found))


def free_checks(program: Program, switches: dict[Op, Switch], args: Sequence[Array]) -> Array:
    """Return the two margins and the outcomes of the given switches, with none of them held."""
    free = {i: jnp.full(x.shape, jnp.nan, args[0].dtype) for i, x in enumerate(switches.values())}
    checks: Checks = {}
    _Holder(list(switches), free, checks).run(program, args)
    return _joined(checks).reshape(3, -1)


def _by_switch(modes: Array, switches: Sequence[Switch]) -> BySwitch:
    parts = lax.split(modes, [switch.size for switch in switches])
    return {i: parts[i].reshape(switch.shape) for i, switch in enumerate(switches)}


class _Holder(Interpreter[Array]):
    """Evaluate each switch in its given mode, and fill in `checks` unless that is None."""

    def __init__(self, held: Sequence[Op], modes: BySwitch, checks: Checks | None) -> None:
        super().__init__()
        self.held, self.modes, self.checks = held, modes, checks
        self.numbers = {held[number]: number for number in modes}

    def apply(self, op: Op, args: list[Array]) -> list[Array]:
        if op in self.numbers:
            return self._switch(op, args)
        if is_open(op) and (inside := self._inside(op)):
            if op.name == "custom_jvp_call":
                return self.run(op.bodies[0], args)
            results, checks = (self._scan if op.name == "scan" else self._cond)(op, args, inside)
            if self.checks is not None:
                self.checks |= checks
            return results
        if self.checks is not None and op.name in _PRINTS:
            return []
        is_opaque = self.checks is not None and op.name in _WITHOUT_DERIVATIVE
        return op.bind(*(lax.stop_gradient(args) if is_opaque else args))

    def _switch(self, op: Op, args: list[Array]) -> list[Array]:
        kind, given = KINDS[op.name], self.modes[self.numbers[op]]

        def like_modes(x: Array) -> Array:
            return jnp.broadcast_to(x, given.shape).astype(given.dtype)

        actual = like_modes(kind.mode(op, *args))
        mode = jnp.where(jnp.isnan(given), actual, given)
        mode = mode.astype(args[-1 if op.name == "searchsorted" else 0].dtype)
        results = kind.held(op, mode, *args)
        if self.checks is None:
            return results
        below, above = map(like_modes, kind.margins(op, mode, *args))
        self.checks[self.numbers[op]] = below, above, actual
        if op.name == "rem":  # its held form rounds, which a later threshold could notice
            rounding = jnp.where(actual == like_modes(mode), op.bind(*args)[0] - results[0], 0)
            return [results[0] + lax.stop_gradient(rounding)]
        return results

    def _inside(self, op: Op) -> BySwitch:
        inner = (x for body in op.bodies for x in body.walk() if x in self.numbers)
        return {self.numbers[x]: self.modes[self.numbers[x]] for x in inner}

    def _call(
        self, body: Program, args: Sequence[Array], modes: BySwitch
    ) -> tuple[list[Array], Checks]:
        holder = _Holder(self.held, modes, None if self.checks is None else {})
        return holder.run(body, args), holder.checks or {}

    def _scan(self, op: Op, args: list[Array], modes: BySwitch) -> tuple[list[Array], Checks]:
        start, count = op.loop_counts

        def step(
            carry: list[Array], row: tuple[list[Array], BySwitch]
        ) -> tuple[list[Array], _Stacked]:
            results, checks = self._call(op.bodies[0], [*args[:start], *carry, *row[0]], row[1])
            return results[:count], (results[count:], checks)

        rows = args[start + count :], modes
        carry, stacked = lax.scan(step, args[start : start + count], rows, **op.scan_options)
        return [*carry, *stacked[0]], stacked[1]

    def _cond(self, op: Op, args: list[Array], modes: BySwitch) -> tuple[list[Array], Checks]:
        """Run the branch that is taken. The switches of the others always pass their checks."""
        if self.checks is None:
            calls = [lambda *xs, body=body: self._call(body, xs, modes) for body in op.bodies]
            return lax.switch(args[0], calls, *args[1:])
        # All checks leave as one array, or each branch would need a result for every switch.
        flat, sizes = jnp.concatenate([x.ravel() for x in modes.values()]), _sizes(modes)
        idle = jnp.stack([jnp.ones_like(flat), jnp.ones_like(flat), flat])
        starts = dict(zip(modes, itertools.accumulate(sizes, initial=0), strict=False))

        def run(body: Program, *operands: Array) -> tuple[list[Array], Array]:
            results, checks = self._call(body, operands, modes)
            if not checks:
                return results, idle
            own = _joined(checks).reshape(3, -1)
            start = starts[min(checks)]
            return results, jnp.hstack([idle[:, :start], own, idle[:, start + own.shape[1] :]])

        branches = [functools.partial(run, body) for body in op.bodies]
        results, joined = lax.switch(args[0], branches, *args[1:])
        parts = zip(modes.items(), *(lax.split(row, sizes) for row in joined), strict=True)
        return results, {i: tuple(x.reshape(m.shape) for x in rows) for (i, m), *rows in parts}


def _sizes(modes: BySwitch) -> list[int]:
    return [x.size for x in modes.values()]


def _joined(checks: Checks) -> Array:
    return jnp.concatenate([checks[i][k].ravel() for k in range(3) for i in sorted(checks)])
