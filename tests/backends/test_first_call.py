"""What can go wrong before a kernel starts on a GPU, with a stand-in for the driver."""

import concurrent.futures
import functools
import importlib.metadata
import os
import re
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._backends.calls import call, threads
from jaxcomp._plan import devices
from tests.helpers.backends import recording_plans
from tests.helpers.drivers import compile_for, gpu_host, launching, lowered_for, new_process
from tests.helpers.options import SLOW

RATES, TIMES = np.ones(100), np.linspace(0, 1, 1000)
PROGRAMS = Path(__file__).with_name("programs")


def decay(rates, f=lambda t, y, k: -k * y, **options):
    options = {"method": jc.BS3(), "in_axes": (None, 0)} | options
    return jc.ensemble(f, (0, 1), np.ones(1), rates, **options).y


def for_cuda(fn, argument=RATES):
    return lowered_for("cuda", fn, argument)


def assert_falls_back(words):
    """ "auto" warns once and takes XLA's loop, and "fused" raises with the same words."""
    with pytest.warns(UserWarning, match=words) as caught:
        assert all("stablehlo.while" in for_cuda(decay, RATES[:n]) for n in (2, 3))
    with pytest.raises(RuntimeError, match=words) as error:
        for_cuda(functools.partial(decay, backend="fused"))
    assert len(caught) == 1 and str(caught[0].message).startswith(str(error.value))
    return error.value


@pytest.mark.parametrize(
    ("host", "words"),
    [
        ({"seen": 0, "driver": (12, 4)}, "driver for CUDA 13, and this one is for 12.4. Update"),
        ({"seen": 0, "driver": None}, "sees no GPU.*found none"),
        ({"cards": (80, 80), "seen": 1}, "sees only 1 of JAX's GPUs"),
        ({"cards": (80, 70)}, "sm_75 or later, and card 1 is sm_70"),
    ],
)
def test_a_gpu_that_warp_cannot_use(host, words):
    with gpu_host(**host):
        assert_falls_back(words)


@pytest.mark.parametrize("version", ["1.9.1", "1.21.0", "1.200.0", None])
def test_a_warp_of_another_version_or_none(version):
    missing = importlib.metadata.PackageNotFoundError if version is None else None
    with (
        gpu_host(),
        mock.patch("importlib.metadata.version", return_value=version, side_effect=missing),
    ):
        error = assert_falls_back(f"needs NVIDIA Warp.*{version or 'none'}.*pip install")
    assert isinstance(error, ModuleNotFoundError) == (version is None)


def test_a_file_of_the_users_that_is_called_warp_is_not_run(tmp_path, monkeypatch):
    (tmp_path / "warp.py").write_text("raise SystemExit")
    with gpu_host():
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "warp")
        assert_falls_back("warp.py hides NVIDIA Warp. Rename")


def test_a_kernel_that_fails_to_compile():
    with gpu_host():
        launching._load_on.side_effect = RuntimeError("NVRTC ran out of memory")
        assert_falls_back("(?s)failed to compile.*report.*out of memory")


def test_a_compiler_error_of_warps_own_is_named(monkeypatch):
    monkeypatch.setattr(sys.modules["jaxcomp._backends.fused.source"], "PRELUDE", "no C;")
    with new_process():
        for rates in RATES[:2], RATES[:3]:  # Warp only raises the first time
            with pytest.raises(RuntimeError, match="failed to compile"):
                decay(rates, backend="fused")


def run_program(*arguments, **variables):
    command = [sys.executable, PROGRAMS / "kernels.py", *arguments]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = run_program("lower", WARP_CACHE_PATH=str(tmp_path / "file" / "cache"))
    assert done.stdout == "loop\n" and done.stderr.count("set WARP_CACHE_PATH") == 1


@pytest.mark.slow
def test_a_saved_executable_runs_its_own_kernel_or_none_and_warp_says_nothing(tmp_path):
    saved = run_program("save", tmp_path / "saved")
    assert saved.stdout == saved.stderr == ""
    *refusals, found = run_program("load", tmp_path / "saved").stdout.split()
    assert refusals == ["refused"] * 2 and float(found) == pytest.approx(np.exp(-1))


@pytest.mark.slow
def test_two_threads_build_their_kernels_at_once():
    both, factors = threading.Barrier(2), np.random.default_rng(0).uniform(1, 2, (3, 2))

    def solve(factor):
        run = functools.partial(decay, f=lambda t, y, k: -factor * k * y, backend="fused")
        traced = jax.jit(run).trace(RATES)
        both.wait(60)
        return traced.lower().compile()(RATES)[0, 0]

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solve, factors.ravel().tolist()))
    np.testing.assert_allclose(found, np.exp(-factors.ravel()), rtol=1e-6)


def test_a_default_device_that_is_a_string():
    with jax.default_device("cpu"):
        np.testing.assert_allclose(decay(RATES, backend="fused"), np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize("chosen_by", ["name", "device", "inputs"])
def test_the_cpu_of_a_gpu_host_keeps_its_method_its_threads_and_its_stop_flag(chosen_by):
    cpu = jax.devices("cpu")[0]
    rates = jax.device_put(np.ones(4096), cpu) if chosen_by == "inputs" else np.ones(4096)
    with (
        gpu_host(),
        jax.default_device({"name": "cpu", "device": cpu, "inputs": None}[chosen_by]),
        mock.patch("jaxcomp._plan.chunks.cores", lambda: 2),
        mock.patch.object(threads, "solve_in_threads", side_effect=InterruptedError) as started,
        pytest.raises(InterruptedError),
    ):
        decay(rates, method=None)
    made: call.Call = started.call_args.args[0]
    assert made.stop_flag is not None and made.shared[0].method == jc.compose(jc.Dop853())


@pytest.mark.parametrize("platform", ["tpu", "rocm"])
def test_another_accelerator_gets_the_loop_in_silence(platform):
    with new_process(), warnings.catch_warnings(action="error"):
        assert "stablehlo.while" in lowered_for(platform, decay, RATES)
        with pytest.raises(RuntimeError, match="needs an NVIDIA GPU or a CPU"):
            lowered_for(platform, functools.partial(decay, backend="fused"), RATES)


def test_a_machine_with_no_gpu_does_not_look_for_warp():
    with new_process(), mock.patch.object(devices, "_check_installation") as looked:
        np.testing.assert_allclose(decay(RATES[:5]), np.exp(-1), rtol=1e-6)
    assert not looked.called


def lorenz(t, y, rho):
    return jnp.array([10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def of_lorenz(rho, f=lorenz, **options):
    return jc.ensemble(f, (0, 1), np.ones(3), rho, in_axes=(None, 0), **options)


def by_table(table):
    return of_lorenz(RATES, lambda t, y, rho: lorenz(t, y, rho + jnp.interp(t, TIMES, table))).y


JOBS = {
    "solve": lambda rho: of_lorenz(rho).y,
    "saved tangents": lambda rho: jax.jvp(lambda x: of_lorenz(x, saveat=TIMES).ys, (rho,), (rho,)),
    "gradient": jax.grad(lambda rho: of_lorenz(rho).y.sum()),
    "gradient by a table": jax.grad(lambda table: by_table(table).sum()),
    "stiff": lambda rho: of_lorenz(rho, mass=np.array([1.0, 1, 0])).y,
}


@pytest.mark.parametrize("job", ["solve", *(pytest.param(x, **SLOW) for x in list(JOBS)[1:])])
def test_a_gpu_gets_kernels_with_small_frames_and_no_loop(job, tmp_path):
    with gpu_host() as sources, warnings.catch_warnings(action="error"):
        text = for_cuda(JOBS[job], TIMES)
    assert "stablehlo.while" not in text and "custom_call @jaxcomp_" in text
    (ptx,) = compile_for([80], sources[-1], tmp_path / "ptx", use_ptx=True)
    assert sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", ptx.read_text()))) < 2000
    made = compile_for([80, 90], sources[-1], tmp_path, use_ptx=False)
    assert [path.read_bytes()[:4] for path in made] == [b"\x7fELF"] * 2


@pytest.mark.slow
def test_no_thread_declares_more_than_16_kb_however_many_small_arrays_it_has():
    def ring(t, y, force):
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + force

    def total(forces):
        options = {"method": jc.Rodas5P(), "saveat": TIMES[::100], "backend": "fused"}
        return jc.ensemble(ring, (0, 1), np.arange(7.0), forces, in_axes=(None, 0), **options).ys

    with gpu_host() as sources:
        for_cuda(jax.hessian(lambda x: total(x * RATES).sum()), 1.0)
    declared = re.findall(r"^([a-z ]+) b\d+\[(\d+)\];", sources[-1].body, re.M)
    sizes = {"double": 8, "long long": 8, "bool": 1}
    assert 10_000 < sum(sizes.get(kind, 4) * int(count) for kind, count in declared) <= 16_000


def test_a_gpu_gets_the_loop_where_the_kernel_cannot_serve():
    with gpu_host(), warnings.catch_warnings(action="error"):
        transformed = functools.partial(decay, f=lambda t, y, k: jnp.fft.fft(y).real)
        assert "stablehlo.while" in for_cuda(transformed)
        assert "stablehlo.while" in for_cuda(functools.partial(decay, backend="xla"))
        with mock.patch("jaxcomp._plan.backends._MAX_LINES_UNASKED", 100):
            assert "stablehlo.while" in for_cuda(decay)
        exported = jax.export.export(jax.jit(decay), platforms=["cuda"])
        assert "stablehlo.while" in exported(RATES).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "method"),
    [(lorenz, jc.Rodas5P()), (lambda t, y, rho: -rho * jnp.abs(y), jc.RadauIIA(3))],
)
def test_a_stiff_method_that_fits_a_thread_is_chosen_whatever_the_tolerance(field, method):
    with gpu_host(), recording_plans() as plans:
        for_cuda(lambda rho: of_lorenz(rho, field, mass=np.arange(1.0, 4), rtol=1e-10).y)
    assert [(plan.method, plan.layout.backend.name) for plan in plans] == [(method, "FUSED")]
