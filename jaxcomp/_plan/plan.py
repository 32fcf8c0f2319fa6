"""The record of all choices."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from .._control.adaptive import Adaptive
from .._control.controller import Controller
from .._methods.field import Field, Stepping
from .._methods.method import Method
from .._system.system import System
from .._types import Mask, PyTree


class Backend(enum.Enum):
    TUNED_CPU = "XLA's loop, rewritten to run as one native function"
    XLA = "XLA's loop as it is"
    UNSTACKED = "XLA's loop, with small arrays as separate rows that fuse on a GPU"
    FUSED = "one kernel, in which each member is a thread"


class Algorithm(enum.Enum):
    """The ways to compute a derivative."""

    FORWARD = "carry tangents through the steps"
    REVERSE = "replay the steps from checkpoints, and pull cotangents back through each"
    ADJOINT = "solve the adjoint equation backwards, with steps of its own"


class Steering(enum.Enum):
    """What chooses the steps of a run for derivatives, beside the error of the solution."""

    NONE = "nothing: the steps are given, or the adjoint has its own"
    TANGENTS = "the error of each tangent that is asked for"
    PROBE = "the error of one generic tangent, which a survey has scaled"


class Crossings(enum.Enum):
    """The ways to land on events with a function g, and on switches."""

    NONE = "there are none"
    SEARCH = "search each step for the first time at which one happens"
    TIMETABLE = "aim steps at times that are known ahead"


class Interpolation(enum.Enum):
    """The ways to find the solution inside a step."""

    POLYNOMIAL = "by a polynomial that is as accurate as the step"
    CHECKED = "by a polynomial whose error counts as an error of the step"
    STEP = "by a further step"


class Overrides(NamedTuple):
    """The choices that were made from outside. `overrides.py` gathers them."""

    backend: str = "auto"  # the option of `solve`: "auto", "xla" or "fused"
    is_cpu_tuned: bool = True
    algorithm: Algorithm | None = None
    platform: str | None = None  # plan as if for this one


class HandOver(eqx.Module):
    """When a member counts as stiff. `Auto` then changes its method, and any other method stops."""

    least_steps: Array  # the explicit steps that must lie ahead
    stability_limit: float = eqx.field(static=True)  # of those steps, on the real axis
    is_always_stiff: bool = eqx.field(static=True, default=False)


class Trial(NamedTuple):
    """What one attempt of a solve knows of the others; see `_loop/seeds.py`."""

    is_lowered: Array  # this component's `atol`, from the user's
    is_noise: Array  # it has proved to be round-off, and is not followed again
    fallback: Array  # the next `atol` for a seed in y0, or 0


class BlockLayout(NamedTuple):
    backend: Backend
    lanes: int  # the members that share one run of the loop
    directions: int = 1  # of a derivative, that each of them carries
    max_scalars: int = 0  # the fused kernel holds an array of so many elements in scalars
    max_lines: int = 0  # of its source
    platform: str = ""  # for which it is compiled


class Derivative(NamedTuple):
    algorithm: Algorithm
    order: int
    steering: Steering
    moves_times: bool  # those of the span, a stop, a save or a crossing may have derivatives
    passes_cusps: bool  # see _loop/cusps.py
    checkpoint_bytes: int
    per_lane: tuple[str, ...]  # shared parameters whose gradient is summed over members at the end


class Plan(eqx.Module):
    """How a system is solved. Nothing is differentiated by it."""

    # In place of each array, the method holds its index in `System.method_params`.
    method: Method = eqx.field(static=True)
    control: Controller
    max_steps: Array
    hand_over: HandOver | None
    progress: Callable[[Array], None] | None = eqx.field(static=True)
    overrides: Overrides = eqx.field(static=True)
    is_differentiated: bool = eqx.field(static=True, default=False)  # by a later run
    tape_length: int = eqx.field(static=True, default=0)  # of the first steps, for the adjoint
    trial: Trial | None = None
    # The rest is None until the solve is compiled.
    layout: BlockLayout = eqx.field(static=True, default=None)
    stepping: Stepping = eqx.field(static=True, default=None)
    crossings: Crossings = eqx.field(static=True, default=None)
    interpolation: Interpolation = eqx.field(static=True, default=None)
    derivative: Derivative | None = eqx.field(static=True, default=None)

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.control, Adaptive)

    @property
    def adaptive(self) -> Adaptive:
        assert isinstance(self.control, Adaptive)
        return self.control

    @property
    def searches(self) -> bool:
        return self.crossings is Crossings.SEARCH

    @property
    def derivative_order(self) -> int:
        return self.derivative.order if self.derivative else 0

    @property
    def passes_cusps(self) -> bool:
        return self.derivative is not None and self.derivative.passes_cusps

    @property
    def steering(self) -> Steering:
        return self.derivative.steering if self.derivative else Steering.NONE

    def method_for(self, system: System, is_stiff: Mask | None = None) -> Method:
        """Return the method with the system's arrays in it, for a step with those stiff lanes."""
        method = jax.tree.map(system.method_params.__getitem__, self.method)
        return method if is_stiff is None else method.in_regime(is_stiff)

    def field(self, system: System, modes: Array | None = None) -> Field:
        """Return the system's field with its switches held in those modes, or else free."""
        modes = system.free_modes() if modes is None else modes
        count = system.switches.num_modes if system.switches else 0
        field = Field(system.field, modes[:count], system.t1, self.stepping, system.mass)
        return field.looped_if(self.stepping.loops_field)

    def with_atol(self, atol: Array | None) -> Plan:
        if atol is None:
            return self
        return eqx.tree_at(lambda plan: plan.control.tolerances.atol, self, atol)

    def replace(self, **changes: PyTree) -> Plan:
        return dataclasses.replace(self, **changes)
