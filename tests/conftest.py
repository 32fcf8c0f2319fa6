import contextlib
import gc
import itertools
import os
from importlib.metadata import version

import pytest

# The tests spend their time tracing and compiling, and hardly any running. They also run side by
# side, where idle BLAS threads would spin against each other.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):  # later releases no longer have the quicker emitters
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000, 50, 100)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, metavar="N", help="run one in N of each file's tests")
    parser.addoption("--backend", choices=["fused", "gpu-loop"], help="in place of the CPU's loop")


@pytest.fixture(scope="session", autouse=True)
def backend(request):
    from tests.helpers.backends import running_on

    name = request.config.getoption("backend")
    with running_on(name) if name else contextlib.nullcontext():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    from jaxcomp._backends.fused import Untranslatable

    try:
        return (yield)
    except Untranslatable as refusal:
        if item.config.getoption("backend") != "fused":
            raise
        pytest.skip(str(refusal))


@pytest.hookimpl(trylast=True)  # after the selection by markers
def pytest_collection_modifyitems(config, items):
    """Evenly spaced tests, and at least one from each file."""
    if spacing := config.getoption("sample"):
        files = [list(tests) for _, tests in itertools.groupby(items, lambda item: item.path)]
        items[:] = [x for tests in files for x in tests[min(spacing, len(tests)) // 2 :: spacing]]
