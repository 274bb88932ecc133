"""A large file is stored while it is written, and its commit never depends on that."""

import errno
import os
import random

import pytest

from backends import formats
from backends.got.packs import packer
from backends.store import Options
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.content import files, uploads
from fusefs.worktree.content.spool import Slot
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import opened
from tests.mounting import wait_until
from tests.trees import read, stored_size

MIB = 1 << 20
DATA = random.Random(0).randbytes(12 * MIB)


class Writer:
    """Uploads after every write, rather than on a thread."""

    def __init__(self, store):
        self.store, self.tree = store, WorkTree(store)
        self.committer = Committer(self.tree, for_mount=True)
        self.tree.files.uploads._is_running = True
        self.node, self.expected = opened(self.tree, b"f", b""), bytearray()

    def write(self, offset, data):
        for at in range(0, len(data), MIB):
            self.tree.files.write(self.node, offset + at, data[at : at + MIB])
            self.catch_up()
        self.expected += bytes(max(offset - len(self.expected), 0))
        self.expected[offset : offset + len(data)] = data

    def truncate(self, size):
        self.tree.files.truncate(self.node, size)
        self.expected = self.expected[:size].ljust(size, b"\0")

    def catch_up(self):
        while self.tree.files.uploads._step():
            pass

    def commit_and_check(self):
        self.committer.commit()
        self.catch_up()
        with formats.open_store(self.store.location, Options()) as other:
            assert read(other.head, b"f") == self.expected
            assert list(other.check(False, lambda _: None)) == []


@pytest.fixture
def writer(tmp_path, monkeypatch):
    for module in (files, uploads):
        monkeypatch.setattr(module, "STEP", 2 * MIB)
    monkeypatch.setattr(packer, "PACK_SIZE", 2 * MIB)
    formats.create(location := str(tmp_path / "s.got"), Options())
    with formats.open_store(location, Options(writable=True)) as store:
        yield Writer(store)


def test_the_commit_reads_only_the_end_and_cuts_as_it_would_have(writer, monkeypatch):
    writer.write(0, DATA)
    sizes, real = [], Slot.read
    monkeypatch.setattr(Slot, "read", lambda *a: sizes.append(a[2]) or real(*a))
    writer.commit_and_check()
    assert sum(sizes) < 4 * MIB
    size = stored_size(writer.store.location)
    assert size < 1.02 * len(DATA)
    writer.store.edit(lambda fs, root: fs.write(root, b"copy", DATA))
    assert stored_size(writer.store.location) < size + 100_000


@pytest.mark.parametrize("seed", range(6))
def test_any_writes_and_cuts_come_out_right(writer, seed):
    rng = random.Random(seed)
    writer.write(0, DATA[: 7 * MIB])
    for _ in range(8):
        size = len(writer.expected)
        match rng.randrange(6):
            case 0:
                writer.truncate(rng.randrange(size + MIB))
            case 1:
                writer.commit_and_check()
            case 2 | 3:
                writer.write(rng.randrange(size + 1), rng.randbytes(rng.choice([1, 5000, 5 * MIB])))
            case _:
                writer.write(size, rng.choice([bytes, rng.randbytes])(5 * MIB))
    writer.commit_and_check()


def test_gc_may_take_what_was_stored_ahead_and_what_it_reused(writer):
    writer.store.edit(lambda fs, root: fs.write(root, b"old", DATA[: 6 * MIB]))
    writer.tree.follow_head()
    writer.write(0, DATA)
    writer.store.edit(lambda fs, root: fs.remove(root, b"old"))
    writer.tree.follow_head()
    assert writer.store.gc(0, lambda _: None) > 6 * MIB
    writer.commit_and_check()
    assert stored_size(writer.store.location) < 1.02 * len(DATA)


def test_its_packs_are_not_garbage(writer):
    writer.write(0, DATA)
    wait_until(lambda: stored_size(writer.store.location) > 4 * MIB)
    assert writer.store.collectable(0) < MIB


def test_it_does_not_rest_on_a_rotten_blob(writer, tmp_path):
    writer.store.edit(lambda fs, root: fs.write(root, b"old", DATA))
    writer.tree.follow_head()
    pack = next(
        each
        for each in (tmp_path / "s.got/packs").iterdir()
        if DATA[MIB : MIB + 99] in each.read_bytes()
    )
    pack.write_bytes(pack.read_bytes().replace(DATA[MIB : MIB + 99], bytes(99)))
    writer.write(0, DATA)
    writer.committer.commit()
    with formats.open_store(writer.store.location, Options()) as other:
        assert read(other.head, b"f") == DATA


def test_another_file_is_synced_without_it(writer):
    writer.write(0, DATA)
    writer.committer.sync(opened(writer.tree, b"small", b"now"))
    assert writer.store.head.stat(b"f") is None
    writer.write(len(DATA), DATA[::-1])
    writer.commit_and_check()
    assert stored_size(writer.store.location) < 2.04 * len(DATA)


def test_a_file_that_is_removed_leaves_nothing(writer):
    writer.write(0, DATA)
    wait_until(lambda: stored_size(writer.store.location) > 4 * MIB)
    writer.tree.remove(writer.tree.root, b"f", is_dir=False)
    writer.catch_up()
    assert stored_size(writer.store.location) < MIB
    assert writer.tree.files.read(writer.node, 0, len(DATA)) == DATA


@pytest.mark.parametrize("call", ["fsync", "rename"], ids=["its packs", "the refs"])
def test_after_a_failure_the_spool_still_has_everything(writer, call, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "full")

    writer.write(0, DATA)
    with monkeypatch.context() as patch:
        patch.setattr(os, call, fail)
        with pytest.raises(Exception, match="full"):
            writer.committer.commit()
    writer.commit_and_check()


def test_a_mount_stores_a_file_that_is_still_open(mount, tmp_path):
    mounted, data = mount(tmp_path / "m.got", "--create"), random.Random(1).randbytes(48 * MIB)
    with open(mounted / "f", "wb", buffering=0) as file:
        file.write(data)
        # Well before the timer would take it.
        wait_until(lambda: stored_size(mounted.store) > 16 * MIB, 15)
        file.write(b"end")
    mounted.remount()
    assert (mounted / "f").read_bytes() == data + b"end"
    assert stored_size(mounted.store) < 1.02 * len(data)


def test_a_write_that_waits_for_room_finds_the_spool_empty(writer):
    writer.write(0, DATA)
    files, found = writer.tree.files, []

    def write():
        found.append(files.spool_bytes())
        if len(found) == 1:
            raise OSError(errno.ENOSPC, "full")

    writer.committer.write_into_room(write)
    assert found[0] >= 11 * MIB and found[1] == 0
