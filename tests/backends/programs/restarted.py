"""Solve with JAX's persistent cache in the given folder, and count what had to be compiled."""

import sys

import jax
import numpy as np

import jaxcomp as jc

NAMES = "compile_requests_use_cache", "cache_hits"
folder, power = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", folder)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))


def end(k, **options):
    return jc.solve(lambda t, y, k: -k * y**power, (0, 1), 1.0, k, throw=False, **options).y


value, slope = {2: (1 / 3, -1 / 9), 3: (5**-0.5, -(5**-1.5))}[power]
np.testing.assert_allclose(end(2.0, method=jc.Rodas5P()), value, rtol=1e-7)
np.testing.assert_allclose(jax.jit(jax.grad(end))(2.0), slope, rtol=1e-6)
# JAX counts a miss only where it can store the program, so count the requests that had no hit.
asked, found = (events.count(f"/jax/compilation_cache/{x}") for x in NAMES)
print(f"compiled {asked - found} programs; all checks passed")
