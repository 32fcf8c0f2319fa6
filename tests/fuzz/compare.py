"""Solve a seeded batch of programs both ways, from several inputs."""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcomp as jc

from . import truth
from .grammar import T1, random_inputs, random_program, written

METHODS = {
    "Tsit5": jc.Tsit5(),
    "compose(Dop853)": jc.compose(jc.Dop853()),
    "RadauIIA(3)": jc.RadauIIA(3),
    "Taylor(8)": jc.Taylor(8),
    "Dop853": jc.Dop853(),
    "compose(RK4)": jc.compose(jc.RK4()),
    "compose(RadauIIA(3))": jc.compose(jc.RadauIIA(3)),
    "Rodas5P": jc.Rodas5P(),
}
BACKEND = os.environ.get("FUZZ_BACKEND", "xla")
FAULTS = ("wrong", "wrong slope", "failed", "failed slope", "error")
BATCH = 4  # seeds that one worker takes at a time
_TOLERANCE = 1e-9
_ALLOWED, _ALLOWED_IN_SLOPE = 1e-6, 1e-4  # relative to 1 + the value
_NUDGE = 1e-5


def draw(seed):
    """The name of a method, and programs that differ only in their fields.

    Compiling takes most of the time, so most programs share that as the branches of one field.
    """
    rng = np.random.default_rng(seed)
    first = random_program(rng)
    others = [first._replace(field=random_program(rng).field) for _ in range(batch_size(seed) - 1)]
    return list(METHODS)[seed % len(METHODS)], [first, *others]


def batch_size(seed):
    return 1 if seed % 10 == 5 else 3 if mode_of(seed) else 16


def mode_of(seed):
    """Every eighth batch is also differentiated."""
    return {0: "forward", 8: "reverse"}.get(seed % 16)


def solve(method, programs, number, inputs):
    program = programs[0]

    def values(t, y, args):
        return {"t": t, "x": y[0], "z": y[1], "p": args[0], "q": args[1]}

    def slope(program, *point):
        return jnp.stack([written(node, values(*point)) for node in program.field])

    def f(*point):
        return lax.switch(number, [functools.partial(slope, x) for x in programs], *point)

    def g(*point):
        return written(program.g, values(*point))

    events = []
    if program.g:
        jump = None if program.is_terminal else lambda t, y, args: y.at[1].add(-1)
        events.append(jc.Event(g, jump=jump))
    if program.doses:
        events.append(jc.Event(at=inputs[4:], jump=lambda t, y, args: y.at[0].add(truth.DOSE)))
    options = {"rtol": _TOLERANCE, "atol": _TOLERANCE, "max_steps": 20_000, "throw": False}
    options |= {"method": METHODS[method], "events": events, "saveat": truth.SAVE_TIMES}
    return jc.solve(f, (0, T1), inputs[:2], inputs[2:4], backend=BACKEND, **options)


def check(seed):
    """The verdicts on a batch."""
    try:
        with jax.enable_x64():
            return list(verdicts(seed, mode_of(seed)))
    except Exception as error:
        return [("error", f"seed {seed}: {error!r}")]


def verdicts(seed, mode=None):
    """One for each input. With the mode "forward" or "reverse", one more for each derivative."""
    method, programs = draw(seed)
    rng = np.random.default_rng([seed, 1])
    direction = rng.uniform(0.3, 1, 6) * [1, -1, -1, 1, 1, -1]
    run = jax.jit(functools.partial(_run, method, programs, mode, direction))
    for (number, program), _ in itertools.product(enumerate(programs), range(8 if mode else 3)):
        inputs = random_inputs(rng)
        if (expected := _truth(program, inputs)) is None:
            yield "ill-posed", None
            continue
        slope, (flat, status) = jax.device_get(run(number, inputs))
        case = f"seed {seed}, program {number}, {method}, inputs {inputs.tolist()}"
        verdict, detail = _judge_values(program, inputs, flat, status, expected)
        yield verdict, f"{case}: {detail}"
        if mode and verdict == "right":
            verdict, detail = _judge_slope(program, inputs, direction, slope, expected)
            yield verdict, f"{case}, {mode}: {detail}"


def _run(method, programs, mode, direction, number, inputs):
    """The slope of the summary along the direction, all results, and the status."""

    def results(inputs):
        sol = solve(method, programs, number, inputs)
        firings = sol.events[0].num_fired if programs[0].g else 0
        flat = jnp.r_[sol.t, sol.y, sol.ys.ravel(), firings]
        return _summary(flat, jnp), (flat, sol.status)

    if mode == "forward":
        return jax.jvp(results, (inputs,), (direction,), has_aux=True)[1:]
    if mode == "reverse":
        gradient, others = jax.grad(results, has_aux=True)(inputs)
        return gradient @ direction, others
    return None, results(inputs)[1]


def _summary(flat, lib=np):
    """The end, and the state at one save time if that was reached."""
    return flat[:3] @ np.array([0.7, 0.4, 1.0]) + lib.nan_to_num(flat[18])


def _judge_values(program, inputs, flat, status, expected):
    if status > jc.Status.EVENT:
        return "failed", f"{jc.Status(int(status)).name} at t = {flat[0]}"
    errors = _errors(flat, expected)
    if errors.max() <= _ALLOWED:
        return "right", None
    # No solver can do better than the problem's own response to a change of a few tolerances.
    nudges = 20 * _TOLERANCE * np.r_[np.eye(6)[:2], -np.eye(6)[:2]]
    nearby = [_truth(program, inputs + nudge) for nudge in nudges]
    if any(x is None for x in nearby):
        return "ill-posed", None
    if (errors <= _ALLOWED + 2 * np.max([_errors(x, expected) for x in nearby], axis=0)).all():
        return "ill-conditioned", f"off by {errors.max():.1e}"
    worst = errors.argmax()
    return "wrong", f"entry {worst} is {flat[worst]}, not {expected[worst]}"


def _judge_slope(program, inputs, direction, slope, expected):
    expected_slope = _slope(program, inputs, direction, expected)
    if expected_slope is None:
        return "no slope", None
    if abs(slope - expected_slope) <= _ALLOWED_IN_SLOPE * (1 + abs(expected_slope)):
        return "right slope", None
    # Two kinks can cancel along one direction.
    if any(_slope(program, inputs, axis, expected) is None for axis in np.eye(6)):
        return "no slope", None
    return "failed slope" if np.isnan(slope) else "wrong slope", f"{slope}, not {expected_slope}"


def _slope(program, inputs, direction, expected):
    """By differences, if those on both sides agree."""
    ahead, behind = (_truth(program, inputs + h * direction) for h in (_NUDGE, -_NUDGE))
    if ahead is None or behind is None:
        return None
    forward, backward = np.diff([_summary(x) for x in (behind, expected, ahead)]) / _NUDGE
    central = (forward + backward) / 2
    has_jumped = abs(central) * _NUDGE > 0.01  # as from the middle value of a sign
    is_kinked = abs(forward - backward) > _ALLOWED_IN_SLOPE * (1 + abs(central))
    return None if has_jumped or is_kinked else central


def _truth(program, inputs):
    try:
        return truth.solution(program, inputs).flat()
    except truth.IllPosed:
        return None


def _errors(values, expected):
    errors = abs(values - expected) / (1 + abs(expected))
    return np.where(np.isnan(values) & np.isnan(expected), 0, np.nan_to_num(errors, nan=1))
