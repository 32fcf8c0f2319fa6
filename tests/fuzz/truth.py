"""The solution by SciPy, from one break to the next. Breaks are found by dense sampling."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from .grammar import OPERATIONS, T1

SAVE_TIMES = np.linspace(0, T1, 41)
DOSE = 0.5
_SPACING = 5e-4
_MAX_BREAKS = 400


class IllPosed(Exception):
    """The solution slides along a switch, or round-off decides what it does."""


class Truth(NamedTuple):
    t: float
    y: np.ndarray
    ys: np.ndarray
    firings: int

    def flat(self):
        return np.r_[self.t, self.y, self.ys.ravel(), self.firings]


def evaluate(node, values, found, given=None):
    """On the pieces that `given` yields or, without it, on the true ones. Those go to `found`."""
    if not isinstance(node, tuple):
        return values.get(node, node)
    operation = OPERATIONS[node[0]]
    operands = [evaluate(x, values, found, given) for x in node[1:]]
    if operation.choose is None:
        return operation.piece(None, *operands)
    found.append(operation.choose(*operands) if given is None else next(given))
    return operation.piece(found[-1], *operands)


class _Solver:
    def __init__(self, program, inputs):
        self.program, self.parameters = program, {"p": inputs[2], "q": inputs[3]}
        self.t, self.y, self.firings = 0.0, np.array(inputs[:2]), 0
        self.ys = np.full((len(SAVE_TIMES), 2), np.nan)
        self.ys[0] = self.y
        self.side, self.armed = None, 0.0

    def field(self, t, y, pieces=None):
        values, found = {"t": t, "x": y[0], "z": y[1], **self.parameters}, []
        given = None if pieces is None else iter(pieces)
        return [evaluate(node, values, found, given) for node in self.program.field], found

    def g(self, t, y):
        return evaluate(self.program.g or 1.0, {"t": t, "x": y[0], "z": y[1]}, [])

    def has_crossed(self, t, y):
        return (self.side * self.g(t, y) < 0) & (t > self.armed)

    def jump(self, change):
        self.y, self.side = self.y + change, None

    def advance(self, stop):
        """To the next break or the stop. Returns whether g has changed sign."""
        slope, pieces = self.field(self.t, self.y)
        if self.side is None:  # at a root, it is the side that g leaves on
            self.armed = self.t + 1e-9
            self.side = np.sign(value := self.g(self.armed, self.y + 1e-9 * np.array(slope)))
            if abs(value) < 1e-12:
                raise IllPosed

        def is_broken(ts, path):
            y = path(ts)
            changes = [a != b for a, b in zip(self.field(ts, y)[1], pieces, strict=True)]
            changes.append(self.has_crossed(ts, y))
            return np.any(np.broadcast_arrays(ts < 0, *changes), axis=0)

        def held(t, y):
            return self.field(t, y, pieces)[0]

        start, broken = self.t, None
        solver = DOP853(
            held, self.t, self.y, stop, 0.25, 1e-13, 1e-13, first_step=(stop - start) / 40
        )
        while solver.status == "running" and broken is None:
            solver.step()
            path = solver.dense_output()
            broken = _first(lambda ts, path=path: is_broken(ts, path), self.t, solver.t)
            self.move(path, solver.t if broken is None else broken)
        if self.t - start > 1e-3:
            self.check_rest((path.t_min + self.t) / 2, path)
        return self.has_crossed(self.t, self.y)

    def move(self, path, t):
        due = np.isnan(self.ys[:, 0]) & (t + 1e-14 >= SAVE_TIMES)
        self.ys[due] = path(SAVE_TIMES[due]).T
        self.t, self.y = t, path(t)

    def check_rest(self, t, path):
        """A state that rests on a threshold must not care whether it is exactly there."""
        y, q = path(t), self.parameters["q"]
        exact = np.where(abs(y - q) < 1e-10, q, np.round(y, 10))
        slopes = [self.field(t, point)[0] for point in (y, exact)]
        if not np.allclose(*slopes, atol=1e-7):
            raise IllPosed


def _first(is_broken, left, right):
    """A time just past the first break in (left, right], if there is one."""
    ts = np.linspace(left, right, 2 + int((right - left) / _SPACING))
    if not (broken := is_broken(ts[1:])).any():
        return None
    while ts[1] - ts[0] > 1e-13:
        first = np.argmax(broken)
        ts = np.linspace(ts[first], ts[first + 1], 65)
        broken = is_broken(ts[1:]) | (ts[1:] == ts[-1])
    return min(ts[np.argmax(broken) + 1] + 1e-13, right)


def solution(program, inputs):
    solver, doses = _Solver(program, inputs), list(inputs[4 : 4 + program.doses])
    for _ in range(_MAX_BREAKS):
        if doses and solver.t >= doses[0]:
            if abs(solver.g(solver.t, solver.y)) < 1e-9:
                raise IllPosed
            solver.jump([DOSE, 0])
            doses.pop(0)
        if solver.t < T1 and solver.advance(doses[0] if doses else T1):
            solver.firings += 1
            if min(abs(solver.t - np.r_[doses, T1])) < 1e-9:
                raise IllPosed
            if program.is_terminal:
                break
            solver.jump([0, -1])
        if solver.t >= T1:
            break
    else:
        raise IllPosed
    return Truth(solver.t, solver.y, solver.ys, solver.firings)
