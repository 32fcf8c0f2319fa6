"""Standard ODE test problems as plain jax.numpy fields f(t, y, args).

PROBLEMS maps name -> (f, t0, t1, y0 as a list); `args` is ignored. STIFF lists
the stiff names. End values are in end_values.json and need jax_enable_x64,
which this module leaves to the caller. Every field keeps the dtype of y.

A1..E5     Hull, Enright, Fellen & Sedgwick, SIAM J. Numer. Anal. 9 (1972) 603,
           components ordered as in Enright & Pryce, ACM TOMS Algorithm 648.
the rest   Test Set for IVP Solvers (Bari); Hairer & Wanner, Solving ODEs II.
"""

import math

import jax.numpy as jnp

# DETEST A: scalar equations


def a1(t, y, args):
    return -y


def a2(t, y, args):
    return -(y**3) / 2


def a3(t, y, args):
    return jnp.cos(t) * y


def a4(t, y, args):
    return y / 4 * (1 - y / 20)


def a5(t, y, args):
    return (y - t) / (y + t)


# DETEST B: small systems


def b1(t, y, args):
    prey, predator = y
    return jnp.array([2 * prey * (1 - predator), predator * (prey - 1)])


def b2(t, y, args):
    a, b, c = y
    return jnp.array([b - a, a - 2 * b + c, b - c])


def b3(t, y, args):
    a, b, _ = y
    return jnp.array([-a, a - b**2, b**2])


def b4(t, y, args):
    u, v, w = y
    rho = jnp.sqrt(u**2 + v**2)
    return jnp.array([-v - u * w / rho, u - v * w / rho, u / rho])


def b5(t, y, args):
    sn, cn, dn = y
    return jnp.array([cn * dn, -sn * dn, -0.51 * sn * cn])


# DETEST C: moderate systems


def _chain(flux):
    """Net rates when flux[i] flows from compartment i into compartment i + 1."""
    return jnp.pad(flux, (1, 0)) - jnp.pad(flux, (0, 1))


def c1(t, y, args):
    return _chain(y[:-1])


def c2(t, y, args):
    return _chain(jnp.arange(1, 10, dtype=y.dtype) * y[:-1])


def heat(t, y, args):
    """C3 and C4: second differences with zero boundary values."""
    padded = jnp.pad(y, 1)
    return padded[:-2] - 2 * y + padded[2:]


def _gravity(q, mass):
    """Mutual accelerations (G = 1) of point masses at q, shape (bodies, dim)."""
    d = q[None, :, :] - q[:, None, :]
    # The identity avoids 0/0 on the diagonal (where d = 0), in derivatives too.
    r2 = jnp.sum(d**2, axis=-1) + jnp.eye(len(q), dtype=q.dtype)
    return jnp.sum(d * (mass[None, :] / (r2 * jnp.sqrt(r2)))[:, :, None], axis=1)


_C5_G = 2.95912208286
_C5_SUN = 1.00000597682
_C5_MASS = [
    9.54786104043e-4,
    2.85583733151e-4,
    4.37273164546e-5,
    5.17759138449e-5,
    2.77777777778e-6,
]
_C5_Y0 = [
    3.42947415189,
    3.35386959711,
    1.35494901715,
    6.64145542550,
    5.97156957878,
    2.18231499728,
    11.2630437207,
    14.6952576794,
    6.27960525067,
    -30.1552268759,
    1.65699966404,
    1.43785752721,
    -21.1238353380,
    28.4465098142,
    15.3882659679,
    -0.557160570446,
    0.505696783289,
    0.230578543901,
    -0.415570776342,
    0.365682722812,
    0.169143213293,
    -0.325325669158,
    0.189706021964,
    0.0877265322780,
    -0.0240476254170,
    -0.287659532608,
    -0.117219543175,
    -0.176860753121,
    -0.216393453025,
    -0.0148647893090,
]


def c5(t, y, args):
    """Five outer planets, heliocentric: xyz of each planet, then the velocities."""
    mass = jnp.array(_C5_MASS, dtype=y.dtype)
    q = y[:15].reshape(5, 3)
    r2 = jnp.sum(q**2, axis=1, keepdims=True)
    pull = q / (r2 * jnp.sqrt(r2))
    sun_acc = jnp.sum(mass[:, None] * pull, axis=0, keepdims=True)
    acc = _C5_G * (_gravity(q, mass) - _C5_SUN * pull - sun_acc)
    return jnp.concatenate([y[15:], acc.ravel()])


# DETEST D: Kepler orbits


def kepler(t, y, args):
    q, v = y[:2], y[2:]
    r2 = jnp.sum(q**2)
    return jnp.concatenate([v, -q / (r2 * jnp.sqrt(r2))])


def _pericentre(e):
    return [1 - e, 0.0, 0.0, math.sqrt((1 + e) / (1 - e))]


# DETEST E: second-order equations


def e1(t, y, args):
    x, v = y
    s = t + 1
    return jnp.array([v, -v / s - (1 - 0.25 / s**2) * x])


def e2(t, y, args):
    x, v = y
    return jnp.array([v, (1 - x**2) * v - x])


def e3(t, y, args):
    x, v = y
    return jnp.array([v, x**3 / 6 - x + 2 * jnp.sin(2.78535 * t)])


def e4(t, y, args):
    v = y[1]
    return jnp.array([v, 0.032 - 0.4 * v**2])


def e5(t, y, args):
    v = y[1]
    return jnp.array([v, jnp.sqrt(1 + v**2) / (25 - t)])


# Stiff problems


def rober(t, y, args):
    a, b, c = y
    r1, r2, r3 = 0.04 * a, 3e7 * b**2, 1e4 * b * c
    # r1 and r3 nearly cancel at late times, so subtract them before the tiny r2.
    return jnp.array([r3 - r1, r1 - r3 - r2, r2])


def hires(t, y, args):
    y1, y2, y3, y4, y5, y6, y7, y8 = y
    binding = 280 * y6 * y8
    return jnp.array(
        [
            -1.71 * y1 + 0.43 * y2 + 8.32 * y3 + 0.0007,
            1.71 * y1 - 8.75 * y2,
            -10.03 * y3 + 0.43 * y4 + 0.035 * y5,
            8.32 * y2 + 1.71 * y3 - 1.12 * y4,
            -1.745 * y5 + 0.43 * (y6 + y7),
            0.69 * (y4 + y7) + 1.71 * y5 - 0.43 * y6 - binding,
            binding - 1.81 * y7,
            1.81 * y7 - binding,
        ]
    )


def vdpol(t, y, args):
    x, v = y
    return jnp.array([v, ((1 - x**2) * v - x) / 1e-6])


def _pulse(n):
    return [1.0] + [0.0] * (n - 1)


PROBLEMS = {
    "A1": (a1, 0.0, 20.0, [1.0]),
    "A2": (a2, 0.0, 20.0, [1.0]),
    "A3": (a3, 0.0, 20.0, [1.0]),
    "A4": (a4, 0.0, 20.0, [1.0]),
    "A5": (a5, 0.0, 20.0, [4.0]),
    "B1": (b1, 0.0, 20.0, [1.0, 3.0]),
    "B2": (b2, 0.0, 20.0, [2.0, 0.0, 1.0]),
    "B3": (b3, 0.0, 20.0, [1.0, 0.0, 0.0]),
    "B4": (b4, 0.0, 20.0, [3.0, 0.0, 0.0]),
    "B5": (b5, 0.0, 20.0, [0.0, 1.0, 1.0]),
    "C1": (c1, 0.0, 20.0, _pulse(10)),
    "C2": (c2, 0.0, 20.0, _pulse(10)),
    "C3": (heat, 0.0, 20.0, _pulse(10)),
    "C4": (heat, 0.0, 20.0, _pulse(51)),
    "C5": (c5, 0.0, 20.0, _C5_Y0),
    "D1": (kepler, 0.0, 20.0, _pericentre(0.1)),
    "D2": (kepler, 0.0, 20.0, _pericentre(0.3)),
    "D3": (kepler, 0.0, 20.0, _pericentre(0.5)),
    "D4": (kepler, 0.0, 20.0, _pericentre(0.7)),
    "D5": (kepler, 0.0, 20.0, _pericentre(0.9)),
    "E1": (e1, 0.0, 20.0, [0.6713967071418030, 0.09540051444747446]),
    "E2": (e2, 0.0, 20.0, [2.0, 0.0]),
    "E3": (e3, 0.0, 20.0, [0.0, 0.0]),
    "E4": (e4, 0.0, 20.0, [30.0, 0.0]),
    "E5": (e5, 0.0, 20.0, [0.0, 0.0]),
    "ROBER": (rober, 0.0, 1e5, [1.0, 0.0, 0.0]),
    "HIRES": (hires, 0.0, 321.8122, [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0057]),
    "VDPOL": (vdpol, 0.0, 2.0, [2.0, 0.0]),
}

STIFF = ("ROBER", "HIRES", "VDPOL")
