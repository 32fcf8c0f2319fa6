"""Random reaction networks. Their structure is data, so one compiled program serves them all.

Every reaction conserves mass and enthalpy, so the state stays bounded. It holds the species and
then the temperature.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

SPECIES, REACTIONS = 6, 7
_UNITS = np.eye(SPECIES + 1)


class Network(NamedTuple):
    rates: np.ndarray
    barriers: np.ndarray  # of each reaction's Arrhenius factor
    # Each reaction has two rows that pick a reactant from the state. A row of zeros picks none.
    first: np.ndarray
    second: np.ndarray
    order: np.ndarray  # of the last reaction in its first reactant
    changes: np.ndarray  # (state, reactions)


def field(t, y, net, xp=jnp):
    first, second = net.first @ y, net.second @ y + (1 - net.second.sum(axis=1))
    first = xp.concatenate([first[:-1], xp.maximum(first[-1:], 0) ** net.order])
    return net.changes @ (net.rates * xp.exp(net.barriers * (1 - 1 / y[-1])) * first * second)


def draw(rng, decades):
    """Return a network whose rates span so many decades about 1, and a start for it."""
    enthalpies = np.append(rng.uniform(0, 0.5, SPECIES), 0)
    first, second, changes = map(np.array, zip(*map(_reaction, [rng] * REACTIONS), strict=True))
    changes[:, -1] = -changes @ enthalpies
    rates = 10 ** (decades * rng.uniform(-0.4, 0.6, REACTIONS))
    barriers = rng.uniform(0, 12, REACTIONS) * (rng.random(REACTIONS) < 0.3)
    order = np.array(rng.choice([1, 1, 1.5, rng.uniform(0.1, 0.9)]))
    return Network(rates, barriers, first, second, order, changes.T), _start(rng)


def _reaction(rng):
    a, b, c, d = _UNITS[rng.permutation(SPECIES)[:4]]
    kinds = [
        (a, 0 * a, b - a),
        (a, 0 * a, b - a),
        (a, b, b - a),  # autocatalysis
        (a, b, b - a),
        (a, b, c - a),  # catalysis, which closes loops of several species
        (a, b, c + d - a - b),
        (a, a, b + c - 2 * a),
    ]
    return kinds[rng.integers(len(kinds))]


def _start(rng):
    """Each species is plentiful, absent, or a seed."""
    kinds = rng.permutation([0, *rng.integers(3, size=SPECIES - 1)])
    amounts = np.choose(kinds, [rng.random(SPECIES), 0, 10 ** rng.uniform(-22, -6, SPECIES)])
    return np.append(amounts / max(1, amounts.sum()), 1)
