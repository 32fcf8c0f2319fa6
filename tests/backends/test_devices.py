"""Several devices, several processes, and signals."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAMS = Path(__file__).with_name("programs")


def start(name, *arguments):
    """As users would run it, with the compiler's optimisations on."""
    command = [sys.executable, PROGRAMS / name, *map(str, arguments)]
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return subprocess.Popen(
        command, env=settings, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def check(*processes):
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0 and "all checks passed" in output, output
        return output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_several_devices():
    check(start("several_devices.py"))


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    check(*(start("one_of_two_hosts.py", number, port) for number in range(2)))


@pytest.mark.slow
def test_ctrl_c_stops_the_work_and_the_next_solve_runs():
    check(start("interrupted.py"))


@pytest.mark.slow
def test_a_restarted_process_compiles_only_what_has_changed(tmp_path):
    outputs = [check(start("restarted.py", tmp_path, power)) for power in (2, 2, 3)]
    assert ["compiled 0 programs" in output for output in outputs] == [False, True, False]
