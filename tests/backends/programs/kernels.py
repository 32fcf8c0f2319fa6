"""What needs a process in which Warp has not started. Usage: lower | save FILE | load FILE."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable

import jaxcomp as jc


def decay(power, backend="fused"):
    options = {"method": jc.BS3(), "in_axes": (None, 0), "backend": backend}
    return jax.jit(
        lambda k: jc.ensemble(lambda t, y, k: -k * y**power, (0, 1), 1.0, k, **options).y
    )


def lower():
    text = decay(1, "auto").trace(np.ones(4)).lower(lowering_platforms=("cuda",)).as_text()
    print("loop" if "stablehlo.while" in text else "kernel")


def save(path):
    decay(1)(np.ones(4))  # so that the saved launch is not the first
    Path(path).write_bytes(
        pickle.dumps(serialize_executable.serialize(decay(1).lower(np.ones(4)).compile()))
    )


def load(path):
    """Try after a solve of another equation, one of other members, and the same one."""
    for power, members in (2, 4), (1, 2), (1, 4):
        decay(power)(np.ones(members))
        try:
            executable = serialize_executable.deserialize_and_load(
                *pickle.loads(Path(path).read_bytes())
            )
            print(executable(np.ones(4))[-1])
        except jax.errors.JaxRuntimeError:
            print("refused")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"lower": lower, "save": save, "load": load}[sys.argv[1]](*sys.argv[2:])
