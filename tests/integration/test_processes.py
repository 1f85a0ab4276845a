"""Runs that span processes and devices. The programs are in the modules that they name."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PATIENCE = 600


def start(*arguments, devices=1, module="programs"):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", f"tests.integration.{module}", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=environment)


def finish(*processes):
    try:
        return [process.wait(PATIENCE) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.long
def test_a_killed_run_resumes_bit_for_bit(tmp_path):
    assert finish(start("train", tmp_path, "killed")) == [-signal.SIGKILL]
    assert not (tmp_path / "answers.npy").exists()
    assert finish(start("train", tmp_path, "resumed")) == [0]
    resumed, unbroken = np.load(tmp_path / "answers.npy")
    assert resumed.tobytes() == unbroken.tobytes()


@pytest.mark.long
def test_four_devices_give_the_answer_of_one():
    assert finish(start("four_devices", devices=4)) == [0]


@pytest.mark.long
def test_constrain_under_pmap_shard_map_and_sharded_parameters():
    assert finish(start(devices=4, module="stacks")) == [0]


@pytest.mark.long
def test_each_device_of_a_shard_map_solves_its_own_problem():
    assert finish(start(devices=4, module="own_problems")) == [0]


@pytest.mark.long
def test_two_processes_each_hold_half_the_constraints():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    assert finish(*(start("two_processes", port, rank) for rank in range(2))) == [0, 0]
