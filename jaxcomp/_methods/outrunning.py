"""The base class of methods whose steps may be too long for a polynomial to interpolate."""

from __future__ import annotations

import functools

from .field import Field
from .interpolant import Interpolant, sampled_terms, through_values
from .method import Method, Taken


class Outrunning(Method):
    """A method that may solve part of a problem exactly, and so step over fast components.

    Its interpolant uses no slopes, since those magnify the errors of such components.
    """

    @property
    def may_outrun_polynomials(self) -> bool:
        return True

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        advance = functools.partial(self.advance, field, step.scale)
        return through_values(advance, self.order, *step[:4], self.interpolant_terms(order))

    def interpolant_terms(self, order: int) -> int:
        """Return enough terms that the last two shrink as fast as the error of a step.

        Those two estimate the error of interpolation.
        """
        return max(sampled_terms(order), order + 1)
