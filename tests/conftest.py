import contextlib
import gc
import itertools
import os
import re
from importlib.metadata import version

import pytest

from tests.helpers.refusals import REFUSALS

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
    parser.addoption("--chosen", action="store_true", help="let small gradients go forwards")


@pytest.fixture(scope="session", autouse=True)
def reverse_mode(request):
    """Small gradients would go forwards, and hardly any test of `grad` reach a reverse pass."""
    from tests.helpers.backends import derivatives

    with pytest.MonkeyPatch.context() as patch:
        if not request.config.getoption("chosen"):
            patch.setattr(derivatives, "_suits_forward_mode", lambda *_: False)
        yield


@pytest.fixture(scope="session", autouse=True)
def backend(request):
    from tests.helpers.backends import running_on

    name = request.config.getoption("backend")
    with running_on(name) if name else contextlib.nullcontext():
        yield


def id_without_folder(item):
    return f"{item.path.name}::{item.nodeid.partition('::')[2]}"


@pytest.hookimpl(wrapper=True, trylast=True)  # innermost, to see a file before any selection
def pytest_make_collect_report(collector):
    """A file fails to collect if it lacks a test that is listed as refused."""
    report = yield
    if isinstance(collector, pytest.Module) and report.passed:
        listed = {name for name in REFUSALS if name.startswith(f"{collector.path.name}::")}
        if missing := listed - set(map(id_without_folder, report.result)):
            report.outcome = "failed"
            report.longrepr = f"REFUSALS lists tests that do not exist: {sorted(missing)}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Under `--backend fused`, a listed test must end in its refusal."""
    from jaxcomp._backends.fused import Untranslatable

    phrase = REFUSALS.get(id_without_folder(item))
    if phrase is None or item.config.getoption("backend") != "fused":
        return (yield)
    with pytest.raises(Untranslatable, match=re.escape(phrase)) as refusal:
        yield
    pytest.xfail(str(refusal.value))


@pytest.hookimpl(trylast=True)  # after the selection by markers
def pytest_collection_modifyitems(config, items):
    """Evenly spaced tests, and at least one from each file."""
    if spacing := config.getoption("sample"):
        files = [list(tests) for _, tests in itertools.groupby(items, lambda item: item.path)]
        items[:] = [x for tests in files for x in tests[min(spacing, len(tests)) // 2 :: spacing]]
