"""Estimate what a program costs, and cache the analyses of a program."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable
from typing import TypeVar

from .jaxprs import Op, Program
from .primitives import MOVEMENT

Finding = TypeVar("Finding")

_PRODUCTS = ("dot_general", "conv_general_dilated")
_PRODUCT_SPEEDUP = 4  # a multiplication in a matrix product is so much cheaper than one by itself


def per_program(analyse: Callable[[Program], Finding]) -> Callable[[Program], Finding]:
    """Cache an analysis for as long as its program lives.

    The result must not refer to the program, or that would never be freed.
    """
    findings: weakref.WeakKeyDictionary[Program, Finding] = weakref.WeakKeyDictionary()

    @functools.wraps(analyse)
    def cached(program: Program) -> Finding:
        if program not in findings:
            findings[program] = analyse(program)
        return findings[program]

    return cached


@per_program
def work_of(program: Program) -> float:
    """Estimate the cost of a program, in arithmetic operations on single numbers."""
    return sum(map(_work, program.ops))


@per_program
def work_of_products(program: Program) -> float:
    """Return the part of `work_of` that lies in matrix products and convolutions."""
    return sum(_work(op) for op in program.walk() if op.name in _PRODUCTS)


def _work(op: Op) -> float:
    if op.bodies:
        return op.params.get("length", 1) * sum(map(work_of, op.bodies))
    size = max((x.size for x in (*op.inputs, *op.outputs)), default=0)
    if op.name in _PRODUCTS:
        return op.outputs[0].size * terms_per_sum(op) / _PRODUCT_SPEEDUP
    if op.name == "fft":
        return size * math.log2(size + 1)
    return 0 if op.name in MOVEMENT else size


def terms_per_sum(op: Op) -> int:
    """Return the number of terms in each sum of a matrix product or a convolution."""
    if op.name == "dot_general":
        (axes, _), _ = op.params["dimension_numbers"]
        return math.prod(op.inputs[0].shape[axis] for axis in axes)
    kernel, (features, *_) = op.inputs[1], op.params["dimension_numbers"].rhs_spec
    return kernel.size // max(1, kernel.shape[features])
