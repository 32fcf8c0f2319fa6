"""Find the inputs whose change would break a conservation law, and so have no derivative."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._system.system import Y0, Parameters, System, of_functions
from ..._tracing.generic import change_in
from ..._tracing.interpreter import is_inexact
from .conservation import Laws
from .matrices import product
from .samples import Region, generic_like, samples_of

_BREACH = 0.6  # a derivative of what a law conserves counts as zero below this power of eps


def with_breaches(laws: Laws, system: System, region: Region) -> Array:
    """Return 0, with a derivative of NaN by each entry whose change would break a law.

    A rate that is zero may be such an entry, or a catalyst that is absent.
    """
    inputs = system.parameters([Y0, *of_functions(system.parameters())])
    inputs = {name: x for name, x in inputs.items() if is_inexact(x)}
    masks = _breaches(laws, *lax.stop_gradient((system, region, inputs)))
    zeros = [_nan_by(masks[name], x).sum() for name, x in inputs.items()]
    return jnp.sum(jnp.stack(zeros)).astype(system.y0.dtype)


def _breaches(laws: Laws, system: System, region: Region, inputs: Parameters) -> Parameters:
    def sampled(values: Parameters) -> Array:
        ys = jnp.where(region.is_absent[:, None], values[Y0][:, None], region.ys)
        return samples_of(system.with_parameters(values), region._replace(ys=ys))

    samples, pull = jax.vjp(sampled, inputs)
    law = product(generic_like(laws.by_row.T, 1), laws.ones.astype(samples.dtype), laws.inverse)
    # A change within the span of the samples only turns the laws.
    scaled, outside = laws.by_row * samples, (generic_like(samples[:1], 2) * laws.by_column).T
    outside -= product(laws.right, product(scaled, laws.right).T, scaled, outside)
    anything = generic_like(samples, 3)
    weights = [laws.by_row * x * outside.T for x in (law.T, anything)]
    found = jax.vmap(pull)(jnp.stack([*weights, region.is_absent[:, None] * anything]))[0]
    least = jnp.finfo(samples.dtype).eps ** _BREACH
    leaks = {name: jnp.abs(x[0]) > least * jnp.abs(x[1]) for name, x in found.items()}
    # Whatever makes one absent component appear may make that one appear which breaks a law.
    feeds = {name: x[2] != 0 for name, x in found.items()} | {Y0: region.is_absent}
    return {name: x | (feeds[name] & jnp.any(leaks[Y0])) for name, x in leaks.items()}


def _nan_by(mask: Array, x: Array) -> Array:
    """Return zeros whose derivative is NaN by the entries in the mask, in either mode.

    A product with NaN would also spoil the directions that leave those entries alone. So a
    change overflows, and then meets a zero, from whichever end it comes.
    """
    huge = jnp.where(mask, float(jnp.finfo(x.dtype).max) ** 0.95, 0).astype(x.dtype)
    return change_in(x) * huge * huge * (0 * huge) * huge * huge
