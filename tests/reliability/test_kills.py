"""SIGKILL at random moments loses nothing that was synced, and needs no manual step."""

import errno
import random
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from backends.got.packs.journal.writer import COMMITS_BEFORE
from fusefs.mount.daemon import control, mountpoints
from tests.mounting import FORMATS
from tests.reliability import maintenance
from tests.reliability.forking import Command, fusefs
from tests.reliability.kinds import KINDS, open_store, problems
from tests.reliability.workload import Workload, mounted_state, stored_state
from tests.trees import folder_contents, stored_size

SIZES = [40] * 20 + [3000] * 50 + [80_000] * 25 + [700_000] * 4 + [2_000_000]


def until_killed(workload, killing):
    try:
        while True:
            workload.step()
    except OSError as error:
        # The kernel says EIO if the daemon dies in the middle of taking a request.
        if not killing.is_set() or error.errno not in (
            errno.ENOTCONN,
            errno.ECONNABORTED,
            errno.EIO,
        ):
            raise


def kill_under_load(daemon, workloads, rng):
    """The delay is scaled by how long a sync took just now, so it suits any machine."""
    killing = threading.Event()
    with ThreadPoolExecutor(len(workloads)) as pool:
        try:
            goal = sum(each.syncs for each in workloads) + rng.randint(1, 3)
            start = time.monotonic()
            running = [pool.submit(until_killed, each, killing) for each in workloads]
            while sum(each.syncs for each in workloads) < goal:
                if any(each.done() for each in running):
                    break
                time.sleep(0.002)
            time.sleep(rng.random() * (time.monotonic() - start))
        finally:
            killing.set()
            was_alive = daemon.kill()
    for each in running:
        each.result()
    assert was_alive


@pytest.mark.parametrize(
    ("name", "kills"),
    [
        *((name, 8) for name in KINDS),
        *(
            pytest.param(name, 1000 if name in FORMATS else 200, marks=pytest.mark.soak)
            for name in KINDS
        ),
    ],
)
def test_a_killed_mount_comes_back_with_all_that_was_synced(name, kills, point, tmp_path):
    kind, rng, counts = KINDS[name], random.Random(kills), Counter()
    store = kind.create(tmp_path / "disk")
    mounted = point.mount(store)
    workloads = [
        Workload(f"first {kills}", mounted, b"first", kind.has_history, SIZES, alone=False),
        Workload(f"second {kills}", mounted, b"second", False, SIZES, in_place=False, alone=False),
    ]
    for each in workloads:
        each.begin()
    mounting_took = 0.05
    for number in range(kills):
        if kind.format == "got" and number % 3:
            workloads[0].sync_often(COMMITS_BEFORE + 1)
        kill_under_load(point.daemon, workloads, rng)
        counts["with a journal"] += any(store.glob("journal/*"))
        counts["with a sync under way"] += any(each.is_syncing for each in workloads)
        assert mountpoints.is_ours(str(mounted)) and mountpoints.is_dead(str(mounted))

        seen_by_reader = None
        if number % 4 == 1:
            with open_store(store) as reader:
                seen_by_reader = stored_state(reader)
                assert problems(reader) == []
        if number % 8 == 5:
            point.start(store)
            time.sleep(rng.random() * mounting_took)
            counts["more while mounting again"] += point.daemon.kill()
        if number % 50 == 7:
            fusefs("gc", "--keep", "0", store)

        start = time.monotonic()
        point.mount(store)
        mounting_took = time.monotonic() - start
        state = mounted_state(mounted)
        assert seen_by_reader in (None, state)
        assert all(path.startswith((b"first", b"second")) for path in state.files)
        for each in workloads:
            each.resume(state)
    point.unmount()
    fusefs("check", store)
    syncs = sum(each.syncs for each in workloads)
    assert counts["with a journal"] or kind.format != "got"
    # Beyond the sync with which each began, or there was nothing for a kill to lose.
    assert syncs - len(workloads) >= kills
    assert sum(each.edits for each in workloads) >= kills / 2
    print(f"{name}: {kills} kills, {dict(counts)}; {syncs} syncs had returned")


SCRIBBLER = """
import mmap, sys
file = open(sys.argv[1], "w+b")
file.truncate(16 << 20)
mapped, data = mmap.mmap(file.fileno(), 0), b"x" * (16 << 20)
print(flush=True)
while True:
    mapped[:] = data
"""


def test_a_daemon_that_is_killed_while_it_collects_mapped_pages_ends(point, tmp_path):
    store = KINDS["got"].create(tmp_path / "disk")
    for attempt in range(4):
        mounted = point.mount(store)
        daemon = control.daemon_at(str(mounted))
        command = [sys.executable, "-c", SCRIBBLER, mounted / "mapped"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as scribbler:
            try:
                scribbler.stdout.readline()
                time.sleep(0.1)
                before = daemon.status().requests.get("write_data", 0)
                with subprocess.Popen(["mkdir", mounted / f".snapshots/s{attempt}"]) as snapshot:
                    while daemon.status().requests.get("write_data", 0) == before:
                        if snapshot.poll() is not None:
                            break
                    assert point.daemon.kill()
            finally:
                scribbler.kill()
    point.mount(store)
    point.unmount()
    fusefs("check", store)


def kill_during(arguments, folder, kills, verify):
    """Run the command again and again on `folder` as it is now, until that many kills have hit."""
    original, rng = folder.with_name("original"), random.Random(kills)
    folder.rename(original)

    def start():
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(original, folder)
        return Command(*arguments).start(), time.monotonic()

    command, started = start()
    command.succeed()
    longest, untouched, begun = time.monotonic() - started, folder_contents(original), 0
    while kills:
        command, _ = start()
        time.sleep(rng.random() * longest)
        if command.kill():
            kills -= 1
            begun += folder_contents(folder) != untouched
            longest *= 1.05
            verify()
        else:
            longest *= 0.7
    return begun


@pytest.mark.parametrize("kills", [3, pytest.param(100, marks=pytest.mark.soak)])
@pytest.mark.parametrize(("name", "job"), maintenance.JOBS)
def test_a_killed_command_loses_nothing_and_can_be_run_again(name, job, kills, tmp_path):
    prepared = maintenance.prepare(name, job, tmp_path / "disk", 200_000)
    store = tmp_path / "disk" / KINDS[name].name
    size = stored_size(store)

    def verify():
        with open_store(store) as reader:
            assert stored_state(reader) in prepared.allowed
            assert job == "repair" or problems(reader) == []
        fusefs(*prepared.arguments)
        with open_store(store) as reader:
            assert stored_state(reader) == prepared.allowed[-1]
            assert problems(reader) == []
        assert job not in ("gc", "purge") or stored_size(store) < size
        assert not prepared.has_secrets(store)

    begun = kill_during(prepared.arguments, tmp_path / "disk", kills, verify)
    print(f"{name} {job}: {kills} kills, {begun} of them after its first write")


@pytest.mark.parametrize("kills", [1, pytest.param(20, marks=pytest.mark.soak)])
@pytest.mark.parametrize("name", ["zip", "flux", "bcolz", "dir"])
def test_a_killed_repair_of_a_crashed_store_loses_nothing(name, kills, point, tmp_path):
    kind, begun = KINDS[name], 0
    crashes = 5 if kills > 1 else 1
    for seed in range(crashes):
        store = kind.create(tmp_path / f"{seed}" / "disk")
        workload = Workload(seed, point.mount(store), b"work", kind.has_history, SIZES)
        workload.begin()
        kill_under_load(point.daemon, [workload], random.Random(seed))

        def verify(store=store, workload=workload):
            with open_store(store, writable=True) as writer:
                workload.resume(stored_state(writer))
                assert problems(writer) == []

        begun += kill_during(["check", "--repair", store], store.parent, kills, verify)
    print(f"{name} repair: {crashes * kills} kills, {begun} of them after its first write")
