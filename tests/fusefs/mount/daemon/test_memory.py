"""What a daemon keeps in memory, and when it lets go."""

import gc
import os
import random
import weakref
from types import SimpleNamespace

import pytest
import trio

from fusefs.mount.fuse.requests import _with_answers
from fusefs.worktree.waits import answer
from tests.mounting import fusefs, run, wait_until

MIB = 1 << 20


def read_uncached(path):
    """In an order that is not taken for a long read, which passes the cache by."""
    with open(path, "rb", 0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for offset in reversed(range(0, path.stat().st_size, MIB // 8)):
            os.pread(file.fileno(), 4096, offset)


def test_the_caches_keep_to_the_limit_and_hold_nothing_that_gc_has_freed(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create", "-o", "memory=16", fresh=True)
    (mounted / "big").write_bytes(random.Random(0).randbytes(40 * MIB))
    fusefs("commit", mounted)
    read_uncached(mounted / "big")
    status = mounted.status()
    assert 8 * MIB < status["memory_bytes"] <= status["memory_limit_bytes"] == 16 * MIB
    assert "MiB of 16" in fusefs("status", mounted).stdout
    (mounted / "big").unlink()
    fusefs("gc", "--keep", "0", mounted)
    assert mounted.status()["memory_bytes"] < MIB


@pytest.mark.parametrize("limit", ["0", "15", "much", "9" * 30])
def test_a_limit_that_cannot_work_is_refused(tmp_path, limit):
    store = tmp_path / "s.got"
    done = fusefs("mount", "--create", "--memory", limit, store, tmp_path / "mnt", check=False)
    assert (done.returncode, "--memory" in done.stderr, store.exists()) == (2, True, False)


@pytest.mark.parametrize("by_another_process", [False, True])
def test_the_kernel_forgets_the_inodes_of_a_deleted_snapshot(mount, tmp_path, by_another_process):
    (source := tmp_path / "source").mkdir()
    for number in range(100):
        (source / str(number)).touch()
    fusefs("copy", source, store := tmp_path / "s.got")
    fusefs("snapshot", store, "night")
    mounted = mount(store, *["--read-only"] * by_another_process)
    run("du", "-s", mounted / ".snapshots/night")
    assert mounted.status()["inodes"] > 100
    fusefs("snapshot", "--delete", store if by_another_process else mounted, "night")
    wait_until(lambda: mounted.status()["inodes"] < 5)


def test_a_request_that_had_to_wait_frees_its_buffers_without_the_collector():
    buffers = []

    def handler():
        buffers.append(weakref.ref(buffer := memoryview(bytes(10))))
        return answer("size", lambda: 1) + len(buffer)

    gc.disable()
    try:
        loop = SimpleNamespace(interruptibly=trio.to_thread.run_sync)
        assert trio.run(_with_answers, loop, handler) == 11
        assert [each() for each in buffers] == [None, None]
    finally:
        gc.enable()
