"""An ensemble with switches and failing members, on which the back ends are compared."""

import jax.numpy as jnp
import numpy as np

import jaxcomp as jc


def growth(t, y, args):
    """The second member blows up."""
    rate, table = args
    forcing = jnp.interp(t, np.linspace(0, 2, 9), table)
    return jnp.array([rate * y[0] ** 2, forcing - jnp.where(y[1] > 0.8, 2, 1) * y[1] + 1.5])


def solved(backend, rates=None, dtype=float, **options):
    rates = np.array([0.1, 3, -1, np.nan], dtype) if rates is None else rates
    args, y0 = (rates, np.linspace(0.5, 1, 9, dtype=dtype)), np.array([1, 0], dtype)
    options |= {"in_axes": (None, (0, None)), "backend": backend, "max_steps": 2000}
    return jc.ensemble(growth, (0, 2), y0, args, **options)


SAVING = {
    "saveat": np.linspace(2, 0, 90),
    "save": lambda t, y, args: t * y,
    "stops": [0.3],
    "events": jc.Event(lambda t, y, args: y[1] - 0.9, jump=lambda t, y, args: y.at[1].set(0)),
}
