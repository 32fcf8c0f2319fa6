"""One of two processes that share an ensemble. Arguments: its number, and a loopback port."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxcomp as jc

address = f"127.0.0.1:{sys.argv[2]}"
jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
mesh = jax.make_mesh((2,), ("members",))
for count in (6, 5):
    k = np.linspace(0, 2, count)
    sol = jc.ensemble(lambda t, y, k: -k * y, (0, 1), 1, k, in_axes=(None, 0), mesh=mesh)
    assert count % 2 or sol.y.addressable_data(0).shape == (count // 2,)
    np.testing.assert_allclose(
        multihost_utils.process_allgather(sol.y, tiled=True), np.exp(-k), 1e-4
    )
print("all checks passed")
