"""Find which entries of a field's Jacobian can be nonzero, whatever its inputs and its modes.

Each value gets a boolean matrix, with a row for each of its elements and a column for each
component of y. An operation without a rule makes all its results depend on all its operands.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .interpreter import Interpreter, is_inexact
from .jaxprs import Op, Program, Var
from .primitives import ELEMENTWISE, MOVEMENT, STEPWISE, names
from .rewrites.folding import fold, moved_numbers, places_of_updates

Pattern: TypeAlias = sparse.csr_array

_MAX_ENTRIES = 30_000_000  # of any one value; beyond this the Jacobian counts as dense
_MAX_UNROLLED = 2000  # operations of a scan
_MAX_TAPS = 128  # of a convolution
_FLAT = STEPWISE | {"stop_gradient"}
_ALONG_AXIS = names("cumlogsumexp cummax cummin cumprod cumsum")
_SCATTERS = names("scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub")
_REDUCTIONS = names("reduce_max reduce_min reduce_prod reduce_sum")
_FOLDED = ELEMENTWISE | MOVEMENT | names("cumsum iota reduce_sum")


class _Value(NamedTuple):
    shape: tuple[int, ...]
    pattern: Pattern | None = None  # None if it does not depend on y
    known: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.size, dtype=np.int32).reshape(self.shape)


_Rule: TypeAlias = Callable[[Op, list[_Value]], Sequence[Pattern | None] | None]


class _DenseError(Exception):
    """A pattern has grown too large to be of use."""


def jacobian_pattern(program: Program) -> Pattern | None:
    """Return the pattern of a program `(t, y, *rest) -> [vector]`, or None if it is too large."""
    state = program.inputs[1]
    args = [_Value(var.shape) for var in program.inputs]
    args[1] = _Value(state.shape, sparse.eye_array(state.size, dtype=bool, format="csr"))
    try:
        (result,) = _Dependence().run(program, args)
    except _DenseError:
        return None
    pattern = _as_value(result).pattern
    return _empty(program.outputs[0].size, state.size) if pattern is None else pattern


def _as_value(x: _Value | np.ndarray) -> _Value:
    return x if isinstance(x, _Value) else _Value(x.shape, None, _plain(x))


def _plain(x: np.ndarray) -> np.ndarray | None:
    return np.asarray(x) if isinstance(x.dtype, np.dtype) else None


class _Dependence(Interpreter[_Value]):
    """Track the components of y by which each element has a derivative.

    With `of_values`, track those on which its value depends. That is needed under a custom rule,
    which may give any value a derivative.
    """

    def __init__(self, of_values: bool = False) -> None:
        super().__init__()
        self.of_values = of_values

    def apply(self, op: Op, args: list[_Value]) -> list[_Value]:
        args = list(map(_as_value, args))
        known = [x.known for x in args if x.known is not None]
        if len(known) == len(args) and op.name in _FOLDED:
            return [_Value(x.shape, None, x) for x in fold(op, known)]
        is_flat = op.name in _FLAT and op.outputs[0].dtype.kind != "c"
        patterns: Sequence[Pattern | None] = [None] * len(op.outputs)
        if any(x.pattern is not None for x in args) and (self.of_values or not is_flat):
            patterns = self._patterns(op, args) or _everything(op, args)
        return [
            _Value(var.shape, pattern if self.of_values or is_inexact(var) else None)
            for var, pattern in zip(op.outputs, patterns, strict=True)
        ]

    def _patterns(self, op: Op, args: list[_Value]) -> Sequence[Pattern | None] | None:
        if not (self.of_values or any(map(is_inexact, op.outputs))):
            return [None] * len(op.outputs)
        if op.name in ("custom_jvp_call", "custom_vjp_call"):
            return _Dependence(of_values=True)._of_body(op.bodies[0], args)
        if op.name == "cond" and args[0].pattern is None:
            branches = [self._of_body(body, args[1:]) for body in op.bodies]
            return list(map(_union, zip(*branches, strict=True)))
        if op.name == "scan":
            return self._scan(op, args)
        return _RULES[op.name](op, args) if op.name in _RULES else None

    def _of_body(self, body: Program, args: Sequence[_Value]) -> list[Pattern | None]:
        return [_as_value(x).pattern for x in self.run(body, args)]

    def _scan(self, op: Op, args: list[_Value]) -> list[Pattern | None] | None:
        (body,), (start, count), length = op.bodies, op.loop_counts, op.params["length"]
        if not 0 < length * sum(1 for _ in body.walk()) <= _MAX_UNROLLED:
            return None
        carry, rows = args[start : start + count], {}
        for i in range(length)[:: -1 if op.params["reverse"] else 1]:
            given = [*args[:start], *carry, *(_row(x, i) for x in args[start + count :])]
            results = list(map(_as_value, self.run(body, given)))
            carry, rows[i] = results[:count], results[count:]
        columns = zip(*(rows[i] for i in range(length)), strict=True)
        return [x.pattern for x in carry] + list(map(_stacked, columns))


def _row(x: _Value, i: int) -> _Value:
    known = None if x.known is None else np.asarray(x.known[i])
    return _Value(x.shape[1:], _take(x.pattern, x.numbers[i]), known)


def _empty(rows: int, columns: int) -> Pattern:
    return sparse.csr_array((rows, columns), dtype=bool)


def _check(entries: int | np.integer) -> None:
    if entries > _MAX_ENTRIES:
        raise _DenseError


def _take(pattern: Pattern | None, rows: np.ndarray) -> Pattern | None:
    if pattern is None:
        return None
    _check(np.diff(pattern.indptr)[rows.ravel()].sum(dtype=np.int64))
    return pattern[rows.ravel()]


def _linked(x: _Value, sources: np.ndarray, targets: np.ndarray, size: int) -> Pattern | None:
    """Return a pattern of `size` rows, in which each target depends on its source in x."""
    if x.pattern is None:
        return None
    _check(np.broadcast(sources, targets).size)
    sources, targets = (a.ravel() for a in np.broadcast_arrays(sources, targets))
    _check(np.diff(x.pattern.indptr)[sources].sum(dtype=np.int64))
    links = sparse.csr_array((np.ones(len(sources), bool), (targets, sources)), (size, x.size))
    return links @ x.pattern


def _union(patterns: Sequence[Pattern | None]) -> Pattern | None:
    present = [x for x in patterns if x is not None]
    return sum(present[1:], present[0]) if present else None


def _stacked(values: Sequence[_Value]) -> Pattern | None:
    widths = [x.pattern.shape[1] for x in values if x.pattern is not None]
    if not widths:
        return None
    parts = [_empty(x.size, widths[0]) if x.pattern is None else x.pattern for x in values]
    return sparse.vstack(parts, format="csr")


def _merged(x: _Value, axes: Sequence[int]) -> _Value:
    """Reduce these axes to a length of one, with the union of the dependencies along them."""
    kept = _Value(tuple(1 if axis in axes else n for axis, n in enumerate(x.shape)))
    return kept._replace(pattern=_linked(x, x.numbers, kept.numbers, kept.size))


def _spread(x: _Value, shape: tuple[int, ...]) -> Pattern | None:
    return x.pattern if x.shape == shape else _take(x.pattern, np.broadcast_to(x.numbers, shape))


def _everything(op: Op, args: list[_Value]) -> list[Pattern | None]:
    whole = _Value((), _union([_merged(x, range(len(x.shape))).pattern for x in args]))
    return [_spread(whole, var.shape) for var in op.outputs]


def _elementwise(op: Op, args: list[_Value]) -> list[Pattern | None]:
    return [_union([_spread(x, op.outputs[0].shape) for x in args])]


def _move(op: Op, args: list[_Value]) -> list[Pattern | None] | None:
    starts = np.cumsum([0, *(x.size for x in args)], dtype=np.int32)
    moved = moved_numbers(op, lambda i: starts[i] + args[i].numbers, [x.known for x in args])
    pool = _stacked(args)
    return None if moved is None else [_take(pool, numbers) for numbers in moved]


def _scatter(op: Op, args: list[_Value]) -> list[Pattern | None] | None:
    target, indices, updates = args
    if indices.known is None or target.size >= 1 << 24:
        return None
    added = _linked(updates, *places_of_updates(op, indices.known), target.size)
    return [_union([target.pattern, added])]


def _dot(op: Op, args: list[_Value]) -> list[Pattern | None]:
    """Find the pattern of a matrix product, in which known zeros pass on no dependence."""
    contracted, batch = op.params["dimension_numbers"]

    def arranged(side: int, x: np.ndarray) -> np.ndarray:
        """Reshape a factor to the three axes (batch, free, contracted)."""
        free = [i for i in range(x.ndim) if i not in (*batch[side], *contracted[side])]
        groups = batch[side], free, contracted[side]
        sizes = [math.prod(x.shape[i] for i in group) for group in groups]
        return x.transpose([i for group in groups for i in group]).reshape(sizes)

    def of(side: int, out: np.ndarray) -> Pattern | None:
        x, other = args[side], args[1 - side].known
        if x.pattern is None:
            return None
        if other is None:
            rows = _Value(out.shape[:2])
            numbers = arranged(side, x.numbers)
            rows = rows._replace(pattern=_linked(x, numbers, rows.numbers[..., None], rows.size))
            return _linked(rows, rows.numbers[..., None], out, out.size)
        b, j, k = np.nonzero(arranged(1 - side, other))
        _check(len(b) * out.shape[1])
        return _linked(x, arranged(side, x.numbers)[b, :, k], out[b, :, j], out.size)

    if not all(x.size for x in args):
        return [None]
    (count, left, _), (_, right, _) = (arranged(i, x.numbers).shape for i, x in enumerate(args))
    out = _Value((count, left, right)).numbers
    return [_union([of(0, out), of(1, out.swapaxes(1, 2))])]


def _sparse_dot(op: Op, args: list[_Value]) -> list[Pattern | None] | None:
    """Find the pattern of a `BCOO` matrix times a vector. Return None for other products."""
    data, indices, x = args
    ((axis, *others), _), (batch, _) = op.params["dimension_numbers"]
    if indices.known is None or indices.shape != (data.size, 2) or len(x.shape) != 1:
        return None
    if others or batch:
        return None
    size, rows, columns = op.outputs[0].size, indices.known[:, 1 - axis], indices.known[:, axis]
    (used,) = np.nonzero((rows < size) & (columns < x.size))  # the rest is padding
    sources = (data, used), (x, columns[used])
    return [_union([_linked(value, at, rows[used], size) for value, at in sources])]


def _convolution(op: Op, args: list[_Value]) -> list[Pattern | None] | None:
    """Find the pattern of a convolution, one tap at a time.

    A kernel with a single tap fetches the number of the element that the tap reads.
    """
    (x, kernel), dtype, out = args, op.inputs[0].dtype, _Value(op.outputs[0].shape)
    features = op.params["dimension_numbers"].rhs_spec[0]
    taps = _Value(tuple(1 if i == features else n for i, n in enumerate(kernel.shape)))
    is_exact = dtype.kind == "f" and x.size < 2 ** jnp.finfo(dtype).nmant
    if kernel.pattern is not None or taps.size > _MAX_TAPS or not is_exact:
        return None
    found = []
    for tap in range(taps.size):
        weights = np.broadcast_to(taps.numbers == tap, kernel.shape).astype(dtype)
        if kernel.known is None or (weights * kernel.known).any():
            read = np.rint(fold(op, [(1 + x.numbers).astype(dtype), weights])[0]).astype(int) - 1
            found.append(_linked(x, read[read >= 0], out.numbers[read >= 0], out.size))
    return [_union(found)]


def _along(axes_of: Callable[[Op, Var], Sequence[int]]) -> _Rule:
    """Return a rule by which each result depends on all the elements along some axes."""

    def rule(op: Op, args: list[_Value]) -> list[Pattern | None]:
        (x,), (out,) = args, op.outputs
        merged = _merged(x, axes_of(op, out))
        return [merged.pattern if op.name.startswith("reduce") else _spread(merged, out.shape)]

    return rule


_RULES: dict[str, _Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(MOVEMENT, _move),
    **dict.fromkeys(_SCATTERS, _scatter),
    **dict.fromkeys(_REDUCTIONS, _along(lambda op, _: op.params["axes"])),
    **dict.fromkeys(_ALONG_AXIS, _along(lambda op, _: [op.params["axis"]])),
    "fft": _along(lambda op, out: range(out.ndim - len(op.params["fft_lengths"]), out.ndim)),
    "dot_general": _dot,
    "bcoo_dot_general": _sparse_dot,
    "conv_general_dilated": _convolution,
}
