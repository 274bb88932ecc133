"""Wherever a kill or a power cut falls, a store has all of an atomic job or none of it."""

import os
import random
import signal
import time
from contextlib import suppress

import pytest

from fusefs.mount.daemon import control, mountpoints
from tests.mounting import wait_until
from tests.reliability.forking import Command, fusefs
from tests.reliability.kinds import KINDS, open_store, problems
from tests.reliability.test_power_cuts import Survivors, depth, recorded_cuts
from tests.reliability.workload import stored_state
from tests.trees import put, read

PATHS = b"a", b"b", b"c"


def prepare(name, folder):
    store = KINDS[name].create(folder)
    with open_store(store, writable=True) as writer:
        put(writer, dict.fromkeys(PATHS, b"0\n"))
    return store


def job(store, point, number):
    """It syncs each file as it goes."""
    steps = (f"echo {number} > {point}/{x}; sync {point}/{x}" for x in map(os.fsdecode, PATHS))
    return ["run", "--atomic", store, point, "--", "sh", "-ec", "; ".join(steps)]


@depth(2, 64)
@pytest.mark.parametrize("name", ["got", pytest.param("got-encrypted", marks=pytest.mark.soak)])
def test_a_power_cut_leaves_all_of_a_job_or_none(name, most, point, tmp_path):
    store = prepare(name, tmp_path / "disk")
    with open_store(store) as reader:
        before = stored_state(reader)
    moments, _ = recorded_cuts(job(store, point.path, 1), tmp_path / "disk")
    with open_store(store) as reader:
        after = stored_state(reader)
        assert {read(reader.head, path) for path in PATHS} == {b"1\n"}
    survivors = Survivors(KINDS[name], tmp_path / "after")
    survivors.examine(moments, [(float("inf"), [before, after])], most)
    assert before in survivors.states()
    survivors.examine(moments[-1:], [(float("inf"), [after])], most)
    print(f"{name} run --atomic: {len(survivors)} states")


@pytest.mark.parametrize("kills", [3, pytest.param(200, marks=pytest.mark.soak)])
def test_a_kill_leaves_all_of_a_job_or_none(kills, point, tmp_path):
    store, rng, path = prepare("got", tmp_path / "disk"), random.Random(kills), str(point.path)

    def start(number):
        command = Command(*job(store, path, number)).start()
        wait_until(lambda: control.daemon_at(path) or not command.process.is_alive())
        return command, control.daemon_at(path), time.monotonic()

    command, _, began = start(0)
    command.succeed()
    longest, last, landed = time.monotonic() - began, b"0\n", 0
    for number in range(1, kills + 1):
        command, daemon, _ = start(number)
        time.sleep(rng.uniform(0, 1.5) * longest)
        if daemon and number % 3:
            with suppress(ProcessLookupError):
                os.kill(daemon.pid, signal.SIGKILL)
        if number % 3 != 1:
            command.process.kill()
        status = command.wait()
        if daemon:
            daemon.wait_for_exit()
        wait_until(lambda: not mountpoints.is_ours(path))
        if number % 2:
            fusefs("gc", "--keep", "0", store)
        with open_store(store, writable=True) as writer:
            (found,) = {read(writer.head, each) for each in PATHS}
            assert found == b"%d\n" % number or (status and found == last)
            assert list(writer.branches()) == ["main"] and problems(writer) == []
        landed, last = landed + (found != last), found
    print(f"run --atomic: {kills} kills, after {landed} of which the job had been committed")
