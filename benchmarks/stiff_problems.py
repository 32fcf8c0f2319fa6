"""Three stiff problems from Hairer and Wanner, *Solving ODEs II*, and a model from biology.

Each spread ends at the standard value of its parameter.
"""

import jax.numpy as jnp
import numpy as np

from .problems import Problem


def rober(t, y, rate, lib=jnp):
    exchange, dimerisation = rate * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return lib.array([-exchange, exchange - dimerisation, dimerisation])


def hires(t, y, rate, lib=jnp):
    bound = rate * y[5] * y[7] - 1.81 * y[6]
    return lib.array(
        [
            0.0007 - 1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2],
            1.71 * y[0] - 8.75 * y[1],
            0.43 * y[3] + 0.035 * y[4] - 10.03 * y[2],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            0.43 * y[5] + 0.43 * y[6] - 1.745 * y[4],
            0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6] - rate * y[5] * y[7],
            bound,
            -bound,
        ]
    )


def vdpol(t, y, epsilon, lib=jnp):
    return lib.array([y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / epsilon])


def boehm(t, y, p, lib=jnp):
    """Dimers of STAT5A and STAT5B form in the cytoplasm, enter the nucleus, and return as monomers.

    After Boehm et al., J. Proteome Res. 13 (2014), with the rates of the PEtab collection.
    """
    a, b, cytoplasm, nucleus = y[0], y[1], [y[2], y[3], y[4]], [y[5], y[6], y[7]]  # AB, AA, BB
    activity, volumes = p[1] * 1.25e-7 * lib.exp(-p[0] * t), 1.4 / 0.45
    formed = [activity * a * b, activity * a * a, activity * b * b]
    entering = [rate * x for rate, x in zip((p[2], p[3], p[3]), cytoplasm, strict=True)]
    leaving = [rate * x for rate, x in zip((p[4], p[5], p[5]), nucleus, strict=True)]
    ab, aa, bb = (out / volumes - new for out, new in zip(leaving, formed, strict=True))
    return lib.array(
        [
            ab + 2 * aa,
            ab + 2 * bb,
            *(new - x for new, x in zip(formed, entering, strict=True)),
            *(volumes * x - out for x, out in zip(entering, leaving, strict=True)),
        ]
    )


BOEHM_START = np.array([143.8668, 63.7332, *[0] * 6])
BOEHM_RATES = np.array([0.026983, 15766.5, 0.016368, 97749.4, 1.00068e-5, 0.0061702])

STIFF_PROBLEMS = {
    "ROBER": Problem(rober, 1e5, np.array([1.0, 0, 0]), (0.02, 0.04)),
    "HIRES": Problem(hires, 321.8122, np.array([1.0, *[0] * 6, 0.0057]), (200, 280)),
    "VDPOL": Problem(vdpol, 2.0, np.array([2.0, 0]), (2e-6, 1e-6)),
}
