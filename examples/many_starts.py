"""Fit a stiff enzyme model from many random starts, all as one ensemble.

Each start takes its own Levenberg-Marquardt steps. Their rates span twelve decades, so some members
are very stiff and others not at all, and `Auto` gives each the method that suits it. A small
`max_steps` bounds what a bad trial can cost, and its failure touches no other member.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc

TIMES = np.geomspace(0.01, 100, 25)
START = np.array([1.0, 0, 0])  # substrate, complex and product
TRUE_RATES = np.array([1e4, 2e3, 3.0])  # of binding, release and catalysis
ENZYME, NOISE = 0.05, 0.01


def enzyme(t, y, log_rates):
    (substrate, bound, _), (on, off, catalysis) = y, jnp.exp(log_rates)
    binding = on * substrate * (ENZYME - bound) - off * bound
    return jnp.array([-binding, binding - catalysis * bound, catalysis * bound])


def observed(log_rates):
    """For each row of rates: the bound share of the enzyme, then the product. NaN if it failed."""
    options = {"method": jc.Auto(), "rtol": 1e-6, "atol": 1e-9, "saveat": TIMES, "max_steps": 300}
    ys = jc.ensemble(enzyme, (0, 100), START, log_rates, in_axes=(None, 0), **options).ys
    return jnp.concatenate([ys[..., 1] / ENZYME, ys[..., 2]], axis=1)


@jax.jit
def improve(log_rates, damping, data):
    """One step for every start. A trial that fails is refused like one that fits worse."""
    residuals = observed(log_rates) - data
    # Members are independent, so one shift of all their rates gives all their Jacobians.
    jacobians = jax.jacfwd(lambda shift: observed(log_rates + shift[None]))(jnp.zeros(3))
    normal = jacobians.mT @ jacobians + damping[:, None, None] * jnp.eye(3)[None]
    step = jnp.linalg.solve(normal, jacobians.mT @ residuals[..., None])[..., 0]
    trial = log_rates - jnp.clip(step, -2, 2)
    old, new = (jnp.sum(x**2, axis=1) for x in (residuals, observed(trial) - data))
    is_better = new < old
    log_rates = jnp.where(is_better[:, None], trial, log_rates)
    return log_rates, damping * jnp.where(is_better, 0.2, 5), jnp.where(is_better, new, old)


def main(starts=256, iterations=40):
    rng = np.random.default_rng(0)
    data = observed(np.log(TRUE_RATES)[None]) + NOISE * rng.normal(size=(1, 2 * len(TIMES)))
    log_rates, damping = np.log(10) * rng.uniform(-3, 9, (starts, 3)), np.ones(starts)
    log_rates[0] = 1000  # an absurd start, whose rates overflow
    for _ in range(iterations):
        log_rates, damping, losses = improve(log_rates, damping, data)
    on, off, catalysis = np.exp(log_rates[np.nanargmin(losses)])
    best = np.sum(losses < 1.1 * np.nanmin(losses))
    print(f"{best} of {starts} starts reached the best fit, and {np.isnan(losses).sum()} failed.")
    # These data are too slow to tell binding from release: they fix only this combination.
    print(f"Michaelis constant {(off + catalysis) / on:.3f}, catalysis {catalysis:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
