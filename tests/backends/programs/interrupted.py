"""Ctrl-C in solves that would each run for hours. A program of its own, since it gets signals."""

import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
OPTIONS = {"method": jc.RK2(), "dt": 1e-3, "max_steps": 2 * 10**9}
MESH = jax.make_mesh((2,), ("members",))


def spring(t, y, k):
    return jnp.array([y[1], -k * y[0]])


def solve(t1, k=1.0, **options):
    return jc.solve(spring, (0, t1), [1, 0], k, **OPTIONS, **options).y[0]


def ensemble(t1, count, **options):
    y0 = np.tile([1.0, 0], (count, 1))
    return np.asarray(jc.ensemble(spring, (0, t1), y0, 1.0, **OPTIONS, **options).y)[-1, 0]


def reverse_pass(t1):
    """Only the derivative takes long: it has a wave to follow, which the solution has not."""

    def end(a):
        options = {"method": jc.BS3(), "max_steps": 10**8}
        return jc.solve(
            lambda t, y, a: -a * jnp.sin(t) * jnp.ones(200), (0, t1), np.ones(200), a, **options
        ).y[0]

    return 1 + jax.grad(end)(0.0)


RUNS = {
    "solve": solve,
    "progress": lambda t1: solve(t1, progress=True),
    "blocks": lambda t1: ensemble(t1, 100),
    "threads": lambda t1: ensemble(t1, 4096),
    "mesh": lambda t1: ensemble(t1, 4, mesh=MESH),
    "forward pass": lambda t1: jax.value_and_grad(solve, 1)(t1, 1.0)[0],
    "reverse pass": reverse_pass,
}

for name, run in RUNS.items():
    run(1.0)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        run(1e6)
    except KeyboardInterrupt:
        busy = time.process_time()
        time.sleep(0.3)
        assert time.process_time() - busy < 0.1, f"{name} is still running"
    else:
        raise AssertionError(f"{name} was not interrupted")
    np.testing.assert_allclose(run(1.0), np.cos(1), rtol=1e-4, err_msg=name)
    print(name, time.time(), flush=True)
print("all checks passed")
