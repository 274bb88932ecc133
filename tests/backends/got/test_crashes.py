"""Power cuts and failing disks, at every step of each operation that writes."""

import errno
import itertools
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from backends import got
from backends.changes import Change
from backends.errors import StoreError
from backends.got.packs import packer
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.contract import moved
from tests.trees import commit, contents, new_file, put, stored_state

OLD = {b"a": noise(300_000), b"b": b"small"}
NEW = OLD | {b"c": noise(300_000, 1)}


@pytest.fixture(autouse=True)
def small_packs(monkeypatch):
    monkeypatch.setattr(packer, "PACK_SIZE", 200_000)


@pytest.fixture
def used(store):
    put(store, OLD | {b"junk": noise(400_000, 2)})
    commit(store, Change(b"junk", None))
    return store


class Disk:
    """Follows a folder, and knows which of its names and contents a sync has made safe."""

    def __init__(self, top, monkeypatch, skipped_sync=None):
        self._top, self._fsync, self._skipped = top, os.fsync, skipped_sync
        self._ever = {}  # inode: its file, held open so that the number is not used again
        self._safe_names = self._names()
        self._safe_data = {inode: self._data(inode) for inode in self._safe_names.values()}
        self.moments, self.syncs = [], 0
        monkeypatch.setattr(os, "fsync", self._sync)

    def _names(self):
        found = {}
        for path in self._top.rglob("*"):
            if path.is_file():
                found[path.relative_to(self._top)] = inode = path.stat().st_ino
                if inode not in self._ever:
                    self._ever[inode] = os.open(path, os.O_RDONLY)
        return found

    def _data(self, inode):
        return os.pread(self._ever[inode], 1 << 24, 0)

    def note(self):
        names = self._names()
        data = {inode: self._data(inode) for inode in self._ever}
        self.moments.append((dict(self._safe_names), dict(self._safe_data), names, data))

    def _sync(self, fd):
        self.note()
        self.syncs += 1
        if self.syncs - 1 == self._skipped:
            return
        path = Path(os.readlink(f"/proc/self/fd/{fd}"))
        if path.is_dir():
            folder = path.relative_to(self._top)
            kept = {name: each for name, each in self._safe_names.items() if name.parent != folder}
            now = {name: each for name, each in self._names().items() if name.parent == folder}
            self._safe_names = kept | now
        else:
            self._safe_data[os.fstat(fd).st_ino] = self._data(os.fstat(fd).st_ino)

    def close(self):
        for fd in self._ever.values():
            os.close(fd)

    @staticmethod
    def outcomes(moment, rng):
        """Each unsynced name is old or new, and each unsynced content whole, torn or empty."""
        safe_names, safe_data, names, data = moment
        for odds in (0, 1, 0.5, 0.5):
            files = {}
            for name in sorted(safe_names | names):
                inode = (names if rng.random() < odds else safe_names).get(name)
                if inode:
                    torn = data[inode][: rng.randint(0, len(data[inode])) if odds else 0]
                    files[name] = safe_data.get(inode, torn)
            yield files


def cut_power(store, monkeypatch, operation, before, after, skipped_sync=None):
    """The number of syncs, and of the states that broke a promise."""
    top, rng, broken = Path(store.location), random.Random(0), 0
    with monkeypatch.context() as patch:
        patch.setattr(packer, "_WRITING_MAX", 1)
        disk = Disk(top, patch, skipped_sync)
        operation(store)
        disk.note()
        disk.close()
    copy = top.with_name("after the cut")
    for moment in disk.moments:
        allowed = [after] if moment is disk.moments[-1] else [before, after]
        for files in disk.outcomes(moment, rng):
            for name, data in files.items():
                (copy / name).parent.mkdir(parents=True, exist_ok=True)
                (copy / name).write_bytes(data)
            try:
                with got.open_store(str(copy), Options(writable=True)) as again:
                    broken += contents(again.head) not in allowed or any(again.check(False, ignore))
            except StoreError:
                broken += 1
            shutil.rmtree(copy)
    return disk.syncs, broken


def rename(store):
    commit(store, Change(b"b", None), moved(store, b"b", b"z"))


RENAMED = {b"a": OLD[b"a"], b"z": b"small"}
OPERATIONS = {
    "large commit": (lambda store: put(store, NEW), NEW),
    "small commit": (rename, RENAMED),
    "gc": (lambda store: store.gc(0, ignore), OLD),
    "restore": (lambda store: store.restore(store.tree(list(store.log())[-1].id)), {}),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_power_cut_leaves_the_old_state_or_the_new(used, monkeypatch, name):
    operation, after = OPERATIONS[name]
    syncs, broken = cut_power(used, monkeypatch, operation, OLD, after)
    assert syncs >= 4 and broken == 0


@pytest.mark.parametrize("skipped", range(4))
def test_a_small_commit_needs_each_of_its_syncs(used, monkeypatch, skipped):
    syncs, broken = cut_power(used, monkeypatch, rename, OLD, RENAMED, skipped)
    assert syncs == 4 and broken > 0


@pytest.mark.parametrize("call", ["pwrite", "fsync", "rename"])
def test_a_commit_can_fail_at_any_call_and_be_tried_again(used, tmp_path, monkeypatch, call):
    real, copy = getattr(os, call), tmp_path / "copy"
    changes = Change(b"b", None), moved(used, b"b", b"z"), new_file(b"c", NEW[b"c"])
    for failing in itertools.count():
        calls = itertools.count()

        def faulty(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments)

        shutil.copytree(used.location, copy)
        before = stored_state(copy)
        with got.open_store(str(copy), Options(writable=True)) as store:
            try:
                with monkeypatch.context() as patch:
                    patch.setattr(os, call, faulty)
                    commit(store, *changes)
                break
            except OSError:
                assert stored_state(copy) == before
            except StoreError:
                pass  # it came when the refs may have moved, so the new files have to stay
            assert contents(store.head) == OLD
            commit(store, *changes, new_file(b"d", b"newer"))
            assert store.branch == "main"
        with got.open_store(str(copy), Options()) as store:
            assert contents(store.head) == RENAMED | {b"c": NEW[b"c"], b"d": b"newer"}
            assert list(store.check(False, ignore)) == []
        shutil.rmtree(copy)
    assert failing > 0


@pytest.fixture
def small_disk(tmp_path):
    path = tmp_path / "disk"
    path.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=6m", "tmpfs", path]).returncode:
        pytest.skip("mounting a tmpfs needs root")
    yield path
    subprocess.run(["umount", "-l", path], check=True)


def test_a_store_that_has_filled_its_disk_can_be_emptied(small_disk):
    got.create(str(small_disk / "s"), Options())
    with got.open_store(str(small_disk / "s"), Options(writable=True)) as store:
        with pytest.raises(OSError) as caught:
            for number in range(100):
                put(store, {b"d/%d" % number: noise(250_000, number)})
        assert caught.value.errno == errno.ENOSPC and number > 10
        commit(store, *(Change(b"d/%d" % each, None) for each in range(1, number)))
        assert store.gc(0, ignore) > 3 << 20
        put(store, {b"new": noise(2 << 20, 100)})
        assert contents(store.head)[b"d/0"] == noise(250_000, 0)
