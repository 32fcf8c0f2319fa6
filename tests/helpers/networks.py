"""Seeded reaction networks, written as a generator would: one scalar operation after another."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Network(NamedTuple):
    """Reversible bindings a + b ⇌ 2c, saturating conversions a ⇌ c, and fading ones a → c."""

    reactions: np.ndarray  # rows of (kind, a, b, c)
    rates: np.ndarray
    y0: np.ndarray

    def fluxes(self, t, y, p, lib):
        species = [y[i] for i in range(len(self.y0))]
        for j, (kind, a, b, c) in enumerate(self.reactions.tolist()):
            forward = p[2 * j] * species[a]
            if kind == 0:
                yield 1.0 * forward * species[b] - p[2 * j + 1] * species[c], (a, b), c
            elif kind == 1:
                yield forward * species[b] / (0.5 + species[b]) - p[2 * j + 1] * species[c], (a,), c
            else:
                yield forward * lib.exp(-0.1 * t), (a,), c

    def field(self, t, y, p, lib=jnp):
        slopes = [0.0] * len(self.y0)
        for flux, consumed, produced in self.fluxes(t, y, p, lib):
            for i in consumed:
                slopes[i] = slopes[i] - flux
            slopes[produced] = slopes[produced] + len(consumed) * flux
        return lib.array(slopes)


def network(size, seed=0):
    """Partners are mostly neighbours, and sometimes one of a few hubs. Rates span six decades."""
    rng, count = np.random.default_rng(seed), 3 * size // 2
    a = np.arange(count) % size
    near = (a + rng.integers(1, 6, (2, count))) % size
    b = np.where(rng.random(count) < 0.3, rng.integers(0, 1 + size // 20, count), near[0])
    reactions = np.stack([rng.choice(3, count, p=[0.7, 0.15, 0.15]), a, b, near[1]], axis=1)
    return Network(reactions, 10 ** rng.uniform(-2, 4, 2 * count), rng.uniform(0, 1, size))
