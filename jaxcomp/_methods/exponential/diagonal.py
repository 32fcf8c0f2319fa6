"""Diagonal matrices that act on the flat state, in which a complex leaf is two real parts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._tracing.continuation import Pair
from ..._tracing.continuation.pair import Number, is_pair
from ..._tracing.layout import Layout, is_complex
from ..._types import PyTree

# A function of real or complex arrays `(z, exponent)`, like `phis`, that returns a pytree of them.
Functions: TypeAlias = Callable[[PyTree, PyTree], PyTree]

# In imaginary time a fast oscillation grows without bound. Its exponent is held to this in one
# substep and to the negative in the other, so the two still make the exact exponential.
_MAX_GROWTH = 3.0


class Diagonal(eqx.Module):
    """The diagonal matrix `a + i b`, where i is the imaginary unit of a complex state.

    In a complex substep a and b are themselves pairs, with a second, independent imaginary unit.
    """

    a: PyTree  # an array or a pair
    b: PyTree  # None if the matrix is real
    leaves: tuple[tuple[int, bool], ...] = eqx.field(static=True)  # size, and whether complex

    @classmethod
    def of(cls, entries: PyTree, layout: Layout) -> Diagonal:
        """Build the matrix from a pytree like the state. A number may stand for a whole part."""
        arrays = _like_state(entries, layout)
        kinds = [is_complex(dtype) for dtype in layout.dtypes]

        def flat(part: Callable[[Array], Array]) -> Array:
            pairs = zip(map(part, arrays), kinds, strict=True)
            both = [jnp.stack([x, x]) if is_double else x for x, is_double in pairs]
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, both)], dtype=layout.dtype)

        b = flat(jnp.imag) if any(map(jnp.iscomplexobj, arrays)) else None
        return cls(flat(jnp.real), b, tuple(zip(map(math.prod, layout.shapes), kinds, strict=True)))

    def __matmul__(self, y: PyTree) -> PyTree:
        if self.b is None:
            return y * self.a
        return y * self.a + jax.tree.map(self._times_i, y) * self.b

    def _times_i(self, y: Array) -> Array:
        """Multiply the complex leaves of a flat state by i, and zero the real ones."""
        parts, start = [], 0
        for size, is_double in self.leaves:
            re, im = y[start : start + size], y[start + size : start + 2 * size]
            parts += [-im, re] if is_double else [jnp.zeros_like(re)]
            start += size * (1 + is_double)
        return jnp.concatenate(parts) if parts else y

    def functions(self, fns: Functions, h: Number) -> PyTree:
        """Evaluate `fns` at h times this matrix, and return a `Diagonal` for each result.

        The functions must be analytic, and real on the real axis.
        """
        a, b = self.a, self.b
        if b is None:
            return self._each(lambda x: (x, None), fns(h * a, h * a))
        if not isinstance(h, Pair):
            z = Pair(a, b) * h
            return self._each(lambda x: (x.re, x.im), fns(z, z))
        # Evaluate at h (a ± i b) and recombine. Continuing the formulas for a real h instead would
        # multiply an underflow by an overflow.
        both = Pair(jnp.stack([a, a]), jnp.stack([b, -b]))
        z, growth = both * h, jnp.clip(-both.im * h.im, -_MAX_GROWTH, _MAX_GROWTH)
        return self._each(_even_and_odd, fns(z, Pair(both.re * h.re + growth, z.im)))

    def _each(self, parts: Callable[[PyTree], tuple[PyTree, PyTree]], values: PyTree) -> PyTree:
        return jax.tree.map(lambda x: Diagonal(*parts(x), self.leaves), values, is_leaf=is_pair)


def _even_and_odd(w: Pair) -> tuple[Pair, Pair]:
    """Return `(w₀ + w₁) / 2` and `(w₀ - w₁) / 2i`."""
    even = Pair(w.re[0] + w.re[1], w.im[0] + w.im[1])
    return even * 0.5, Pair(w.im[0] - w.im[1], w.re[1] - w.re[0]) * 0.5


def _like_state(entries: PyTree, layout: Layout) -> list[Array]:
    try:
        arrays = layout.spread(entries)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "linear is the diagonal of the linear part, so it must be a number or be shaped like "
            f"y0. Its parts have the shapes {[x.shape for x in jax.tree.leaves(entries)]}, and "
            f"those of y0 {list(layout.shapes)}, in {layout.structure}."
        ) from error
    if any(jnp.iscomplexobj(x) > is_complex(d) for x, d in zip(arrays, layout.dtypes, strict=True)):
        raise TypeError("linear is complex where y0 is real. Make y0 complex, such as by y0 + 0j.")
    return arrays
