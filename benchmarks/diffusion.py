"""The Brusselator with diffusion (Hairer and Wanner, II, section IV.10), against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxcomp as jc

from .measure import error_against, sweep
from .report import number, table

TARGET, SPAN, TIMES = 1e-6, (0.0, 10.0), np.linspace(0.5, 10, 20)


def on_a_line(t, y, diffusivity, lib=jnp):
    """y is (2, points), with the values at both ends held at the equilibrium."""
    edge = lib.array([[1.0], [3.0]])
    curvature = lib.diff(lib.concatenate([edge, y, edge], axis=1), 2) * (y.shape[1] + 1) ** 2
    return _reaction(*y, lib) + diffusivity * curvature


def on_a_torus(t, y, diffusivity, lib=jnp):
    neighbours = sum(lib.roll(y, shift, axis) for shift in (1, -1) for axis in (1, 2))
    return _reaction(*y, lib) + diffusivity * (neighbours - 4 * y) * y.shape[1] ** 2


def _reaction(u, v, lib):
    return lib.stack([1 + u * u * v - 4 * u, 3 * u - u * u * v])


def _pattern(laplacian):
    return sparse.kron(np.ones((2, 2)), sparse.eye(laplacian.shape[0])) + sparse.block_diag(
        [laplacian] * 2
    )


def line(points):
    x = np.arange(1, points + 1) / (points + 1)
    band = sparse.diags([1.0, 1.0], [-1, 1], (points, points))
    return on_a_line, np.stack([1 + np.sin(2 * np.pi * x), 3 + 0 * x]), 0.02, _pattern(band)


def torus(points):
    x, z = np.meshgrid(*[np.arange(points) / points] * 2)
    ring = sparse.diags([1.0] * 4, [1 - points, -1, 1, points - 1], (points, points))
    y0 = np.stack([22 * z * (1 - z) ** 1.5, 27 * x * (1 - x) ** 1.5])
    return on_a_torus, y0, 0.1, _pattern(sparse.kronsum(ring, ring))


def _by_jaxcomp(field, y0, diffusivity, tol, method=None):
    return jc.solve(
        field, SPAN, y0, diffusivity, method=method, rtol=tol, atol=tol, saveat=TIMES
    ).ys


def _by_scipy(field, y0, diffusivity, pattern, method, tol):
    def flat(t, y):
        return field(t, y.reshape(y0.shape), diffusivity, np).ravel()

    options = {"rtol": tol, "atol": tol, "jac_sparsity": pattern}
    return solve_ivp(flat, SPAN, y0.ravel(), method, TIMES, **options).y.T.reshape(-1, *y0.shape)


def _row(name, *problem):
    error = error_against(_by_scipy(*problem, "Radau", 1e-9)[None])
    solvers = {x: functools.partial(_by_scipy, *problem, x) for x in ("BDF", "Radau")}
    solvers = {"jaxcomp": functools.partial(_by_jaxcomp, *problem[:3]), **solvers}
    sweeps = [
        sweep(f"{name}, {n}", solve, lambda ys: error(ys[None]), TARGET, 1e3 if i == 0 else 1e2)
        for i, (n, solve) in enumerate(solvers.items())
    ]
    stiff = functools.partial(_by_jaxcomp, *problem[:3], method=jc.compose(jc.RadauIIA(3)))
    memory = jax.jit(stiff).lower(TARGET).compile().memory_analysis().temp_size_in_bytes
    figures = [*(1e3 * x.time_at(TARGET) for x in sweeps), sweeps[0].compile_time, memory / 1e6]
    return [name, f"{problem[1].size:,}", *map(number, figures)]


def run():
    rows = [_row("line", *line(500)), _row("line", *line(5000)), _row("torus", *torus(32))]
    header = ["domain", "unknowns", "ms", "SciPy BDF, ms", "SciPy Radau, ms", "compile, s"]
    return table([*header, "working memory, MB"], rows)
