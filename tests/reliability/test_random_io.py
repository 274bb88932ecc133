"""Reads, writes, truncates, holes and shared mappings give what the host filesystem gives."""

import os
import random
from concurrent.futures import ProcessPoolExecutor, wait

import pytest

from fusefs.mount.daemon import control
from tests.mounting import FORMATS
from tests.reliability.exerciser import ArrayTwins, Exerciser, Twins
from tests.reliability.forking import context, fusefs
from tests.reliability.kinds import KINDS
from tests.trees import folder_contents

PROCESSES = 8
STRIPE = 50_001  # so that neighbours share a page
RECORD = 700


@pytest.mark.parametrize(
    ("name", "mounts", "calls", "commit_every"),
    [
        *((name, 3, 700, 60) for name in KINDS),
        *(
            pytest.param(name, 100 if name in FORMATS else 10, 10_000, 500, marks=pytest.mark.soak)
            for name in KINDS
        ),
    ],
)
def test_random_io_agrees_with_the_host(name, mounts, calls, commit_every, point, tmp_path):
    store, host = KINDS[name].create(tmp_path / "disk"), tmp_path / "host"
    host.mkdir()
    files = [
        Twins(host / "tiny", point.path / "tiny", 300),
        Twins(host / "small", point.path / "small", 150_000),
        Twins(host / "large", point.path / "large", 2_500_000),
        ArrayTwins(host / "array.npy", point.path / "array.npy", 900_000),
    ]
    exerciser = Exerciser(f"{name} {mounts}", files, commit_every)
    for _ in range(mounts):
        point.mount(store)
        with exerciser:
            exerciser.compare()
            for _ in range(calls):
                exerciser.step()
            exerciser.compare()
        point.unmount()
        fusefs("gc", "--keep", "0", store)
    exerciser.assert_did_enough(mounts * calls)
    assert exerciser.calls["fsync"] > mounts * calls / commit_every / 2
    fusefs("check", store)
    assert folder_contents(point.mount(store), digest=True) == folder_contents(host, digest=True)
    print(f"{name}: {mounts * calls} operations over {mounts} mounts")


def log_of(number, size):
    return random.Random(number).randbytes(size + 4)[:size]


def work(number, calls, host, mounted):
    """On files of its own, on a stripe of a shared one, and on a log that it never closes."""
    low = number * STRIPE
    files = [
        Twins(host / f"{number}", mounted / f"{number}", 100_000),
        ArrayTwins(host / f"{number}.npy", mounted / f"{number}.npy", 300_000),
        Twins(host / "shared", mounted / "shared", low + STRIPE, low, resizes=False),
    ]
    log = Twins(host / f"{number}.log", mounted / f"{number}.log", None)
    log.open()
    text = log_of(number, calls // 50 * RECORD)
    with Exerciser(number, files, commit_every=1000) as exerciser:
        for start in range(0, len(text), RECORD):
            for _ in range(50):
                exerciser.step()
            log.write(start, text[start : start + RECORD])
        exerciser.compare()
    exerciser.assert_did_enough(calls)
    log.close()


@pytest.mark.parametrize("calls", [300, pytest.param(10_000, marks=pytest.mark.soak)])
@pytest.mark.parametrize("name", FORMATS)
def test_eight_processes_at_once_while_snapshots_are_taken(name, calls, point, tmp_path):
    kind, host = KINDS[name], tmp_path / "host"
    store = kind.create(tmp_path / "disk")
    mounted = point.mount(store)
    host.mkdir()
    logs = [f"{number}.log" for number in range(PROCESSES)]
    for top in (host, mounted):
        (top / "shared").write_bytes(bytes(PROCESSES * STRIPE))
        for log in logs:
            (top / log).touch()

    snapshots, commits = {}, 0
    with ProcessPoolExecutor(PROCESSES, context) as pool:
        running = [pool.submit(work, number, calls, host, mounted) for number in range(PROCESSES)]
        while wait(running, timeout=0.2 * bool(commits)).not_done:
            commits += 1
            if not kind.has_history:
                control.daemon_at(str(mounted)).call("commit")
                continue
            sizes = [os.path.getsize(mounted / log) for log in logs]
            snapshot = mounted / ".snapshots" / f"s{commits}"
            snapshot.mkdir()
            for number, log in enumerate(logs):
                found = (snapshot / log).read_bytes()
                assert found == log_of(number, max(sizes[number], len(found)))
            snapshots[snapshot] = folder_contents(snapshot, digest=True)
        for each in running:
            each.result()
    assert commits
    assert len(snapshots) == commits * kind.has_history

    point.unmount()
    fusefs("gc", "--keep", "0", store)
    fusefs("check", store)
    assert folder_contents(point.mount(store), digest=True) == folder_contents(host, digest=True)
    for snapshot, expected in snapshots.items():
        assert folder_contents(snapshot, digest=True) == expected
    print(f"{name}: {PROCESSES * calls} operations, {commits} snapshots or forced commits")
