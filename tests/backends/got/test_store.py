"""Branches, readers beside writers, gc and sync, on disk."""

import errno
import os
import threading
import time

import pytest

from backends import formats, got
from backends.changes import Change, Content
from backends.errors import Busy, NotAStore, Refused, UnknownRevision, Unsupported
from backends.store import Options
from backends.tree import BytesReader
from tests.backends.got.corpus import ignore, noise, small_files
from tests.trees import commit, contents, info, put, read, stored_size, stored_state

DAY = 86400 * 10**9


class Interrupting(BytesReader):
    """Runs `action` once, when a commit comes to read it."""

    def __init__(self, data, action):
        super().__init__(data)
        self._actions = [action]

    def read(self, offset, size):
        while self._actions:
            self._actions.pop()()
        return super().read(offset, size)


def interrupting(path, action):
    return Change(path, info(0o100644, 1), content=Content.of(Interrupting(b"1", action)))


def is_sound(store):
    return list(store.check(False, ignore)) == []


@pytest.fixture
def side(store, reopen):
    store.add_branch("side", store.head)
    return reopen(writable=True, branch="side")


def test_each_branch_has_its_own_writer(store, side, reopen):
    with pytest.raises(Busy) as caught:
        reopen(writable=True, branch="side")
    assert caught.value.pid == os.getpid()
    with pytest.raises(Busy):
        store.delete_branch("side")

    def write(writer):
        for number in range(60):
            put(writer, {b"%s%d" % (writer.branch.encode(), number): noise(3000, number)})

    threads = [threading.Thread(target=write, args=[each]) for each in (store, side)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for name in ("main", "side"):
        expected = {b"%s%d" % (name.encode(), n): noise(3000, n) for n in range(60)}
        assert contents(reopen(branch=name).head) == expected
    assert is_sound(store)


def test_a_branch_copies_no_data_and_outlives_its_deletion_until_gc(store, reopen, location):
    put(store, {b"a": noise(5 << 20)})
    size = stored_size(location)
    store.add_branch("b", store.head)
    assert stored_size(location) - size < 10_000
    with reopen(writable=True, branch="b") as other:
        put(other, {b"b": b"2"})
    store.delete_branch("b", force=True)
    assert list(store.branches()) == ["main"]
    store.gc(DAY, ignore)
    assert read(store.tree(other.head.id), b"b") == b"2"
    store.gc(0, ignore)
    with pytest.raises(UnknownRevision):
        store.tree(other.head.id)


def test_wrong_requests_change_nothing(store, reopen, location):
    store.add_snapshot("s")
    before = stored_state(location)
    with pytest.raises(UnknownRevision, match="no branch 'none'"):
        reopen(writable=True, branch="none")
    with pytest.raises(Refused, match="default"):
        store.delete_branch("main")
    with pytest.raises(Refused, match="already has a snapshot"):
        store.add_snapshot("s")
    with pytest.raises(Refused, match="read-only"):
        put(reopen(), {b"a": b"1"})
    with pytest.raises(Refused) as caught:
        store.admit(b"d/" * 20_000, info(0o40755))
    assert caught.value.errno == errno.ENAMETOOLONG
    assert stored_state(location) == before


def test_a_newer_version_and_another_folder_are_refused(location, tmp_path):
    (location / "gotfs.json").write_text('{"format": "gotfs", "version": 4, "more": 1}')
    with pytest.raises(Unsupported, match=r"version 4.*upgrade"):
        formats.open_store(str(location), Options())
    with pytest.raises(NotAStore):
        formats.open_store(str(tmp_path), Options(), "got")


def test_a_root_that_is_a_file_can_be_committed_and_built_on(store, reopen):
    store.edit(lambda fs, root: fs.write(root, b"", noise(300_000)))
    assert contents(reopen().head) == {b"file": noise(300_000)}
    put(store, {b"other": b"2"})
    assert contents(reopen().head) == {b"file": noise(300_000), b"other": b"2"}


def test_a_reader_follows_its_branch_and_needs_no_write_access(store, reopen, monkeypatch):
    reader = reopen()
    assert (reader.traits.staleness, store.traits.staleness) == (1.5, None)
    head = reader.head
    store.add_snapshot("not\udcffutf8")
    reader.refresh()
    assert reader.head is head
    put(store, {b"a": b"1"})
    real = os.open

    def read_only(path, flags, *rest):
        assert flags & (os.O_ACCMODE | os.O_CREAT) == os.O_RDONLY
        return real(path, flags, *rest)

    monkeypatch.setattr(os, "open", read_only)
    reader.refresh()
    assert contents(reader.head) == contents(reopen().head) == {b"a": b"1"}
    assert list(reader.snapshots()) == ["not\udcffutf8"]
    assert is_sound(reader)


def test_gc_frees_garbage_and_a_reader_carries_on(store, reopen, location):
    files = small_files(b"keep", 300)
    put(store, files | {b"junk": noise(20 << 20)})
    commit(store, Change(b"junk", None))
    tree, size = reopen().head, stored_size(location)
    assert tree.stat(b"keep").is_dir
    assert store.gc(DAY, ignore) == 0
    freed = store.gc(0, ignore)
    assert abs(freed - (size - stored_size(location))) < 1000
    assert stored_size(location) < 2 << 20
    assert {path: read(tree, path) for path in files} == files
    assert [root.id for root in store.log()] == [store.head.id]
    before = stored_state(location)
    assert (store.gc(0, ignore), stored_state(location)) == (0, before)
    size = stored_size(location)
    put(store, small_files(b"again", 300))
    assert stored_size(location) < 1.1 * size
    assert is_sound(store)


def test_gc_counts_a_roots_age_from_when_it_stopped_being_the_head(store, monkeypatch):
    now, ids = time.time_ns(), []
    for days in (30, 20, 0):
        monkeypatch.setattr(time, "time_ns", lambda days=days: now - days * DAY)
        put(store, {b"a": b"%d" % days})
        ids.append(store.head.id)
    store.gc(7 * DAY, ignore)
    kept = [root.id for root in store.log()]
    assert [each in kept for each in ids] == [False, True, True]


def test_gc_during_a_commit_takes_nothing_that_the_commit_reuses(store, side, reopen):
    old, new = noise(5 << 20), noise(20 << 20, 1)
    put(store, {b"old": old})
    commit(store, Change(b"old", None))
    reused = Change(b"a", info(0o100644, len(old)), content=Content.of(BytesReader(old)))
    fresh = Change(b"b", info(0o100644, len(new)), content=Content.of(BytesReader(new)))
    freed = []
    commit(side, reused, fresh, interrupting(b"c", lambda: freed.append(store.gc(0, ignore))))
    assert freed[0] > len(old)
    assert contents(reopen(branch="side").head) == {b"a": old, b"b": new, b"c": b"1"}
    assert is_sound(store)


def test_a_commit_during_gc_keeps_what_it_reuses(store, side, reopen):
    old = noise(5 << 20)
    put(store, {b"old": old})
    commit(store, Change(b"old", None))
    store.gc(0, lambda _: side.head.stat(b"a") or put(side, {b"a": old, b"b": b"2"}))
    assert contents(reopen(branch="side").head) == {b"a": old, b"b": b"2"}
    assert is_sound(store)


def test_gc_and_check_run_beside_a_busy_writer(store, side, reopen):
    def write():
        for number in range(150):
            put(side, {b"f%d" % (number % 5): noise(70_000, number % 7)})

    thread = threading.Thread(target=write)
    thread.start()
    while thread.is_alive():
        store.gc(0, ignore)
        assert is_sound(store)
    expected = {b"f%d" % (n % 5): noise(70_000, n % 7) for n in range(145, 150)}
    assert contents(reopen(branch="side").head) == expected
    assert is_sound(store)


@pytest.fixture
def target(tmp_path):
    got.create(str(tmp_path / "target"), Options())
    with got.open_store(str(tmp_path / "target"), Options(writable=True)) as target:
        yield target


def test_sync_brings_the_same_roots_and_then_only_what_is_new(store, side, target):
    put(store, small_files(b"d", 300) | {b"big": noise(5 << 20)})
    store.add_snapshot("one")
    put(side, {b"s": b"1"})
    assert target.pull(store, ignore).sent > 5 << 20
    assert (target.branches(), target.snapshots()) == (store.branches(), store.snapshots())
    assert list(target.log()) == list(store.log())
    assert contents(target.head) == contents(store.head)

    before = stored_state(target.location)
    assert (target.pull(store, ignore).sent, stored_state(target.location)) == (0, before)
    put(store, {b"d/new": b"2"})
    store.gc(0, ignore)
    assert 0 < target.pull(store, ignore).sent < 40_000
    assert target.head.id == store.head.id

    size = target.stored_bytes()
    put(target, small_files(b"again", 300))
    assert target.stored_bytes() - size < 100_000
    ahead = target.head.id
    assert (target.pull(store, ignore).sent, target.head.id) == (0, ahead)
    assert is_sound(target)


def test_a_snapshots_message_lasts_as_long_as_the_snapshot(store, reopen, target):
    text = "before the \udcff run\nsecond line"
    assert store.add_snapshot("one", text).message == text
    store.add_snapshot("two")
    with pytest.raises(Refused, match="16 KiB"):
        store.add_snapshot("three", "x" * 20_000)
    target.pull(reopen(), ignore)
    found = {name: root.message for name, root in target.snapshots().items()}
    assert found == {"one": text, "two": ""}
    store.delete_snapshot("one")
    store.add_snapshot("one")
    assert reopen().snapshots()["one"].message == ""
