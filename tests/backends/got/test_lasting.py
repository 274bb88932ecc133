"""What a store that stays open needs: inode numbers, holes, gc under readers, and forks."""

import errno
import gc
import os
import random
import threading
from itertools import pairwise

import pytest
from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.errors import Damaged, Refused
from backends.got import GotFS, MemoryBlobs
from backends.got.fs import editor
from backends.got.fs.merge import merge
from backends.tree import link_path
from backends.waiting import this_thread
from tests.backends.got.corpus import ignore, noise, small_files
from tests.backends.got.test_damage import leaves, spoil
from tests.contract import edited, moved, written
from tests.trees import (
    commit,
    contents,
    info,
    new_dir,
    new_file,
    new_symlink,
    put,
    read,
    stored_size,
    stored_state,
)

INODE = (1 << 63) - 9


def numbered(change, inode):
    return replace(change, info=replace(change.info, inode=inode))


def test_an_inode_number_comes_back_and_follows_a_rename(store, reopen):
    made = [new_dir(b"d"), new_file(b"d/f", b"1"), new_symlink(b"d/l", b"f"), new_file(b"e", b"")]
    commit(store, *(numbered(each, INODE + n) for n, each in enumerate(made)), new_dir(b"old"))
    commit(store, Change(b"d", None), moved(store, b"d", b"x"))
    found = {path: each.inode - INODE for path, each in reopen().head.walk()}
    assert found == {b"x": 0, b"x/f": 1, b"x/l": 2, b"e": 3, b"old": -INODE}


def test_an_inode_number_is_not_content():
    blobs = MemoryBlobs()
    fs = GotFS(blobs)
    base, data = fs.empty(), noise(500_000)
    made = [new_dir(b"d"), new_file(b"d/f", data)]
    ours, theirs = (
        fs.apply(base, [numbered(each, first + n) for n, each in enumerate(made)])
        for first in (10, 20)
    )
    assert sum(map(len, blobs.blobs.values())) < len(data) + 2000
    assert merge(fs.kv, base, ours, theirs) == theirs


def test_an_entry_that_two_writers_moved_gives_its_number_to_one_name():
    fs = GotFS(MemoryBlobs())
    base = fs.apply(fs.empty(), [numbered(new_file(b"f", b"1"), 7)])
    root = merge(fs.kv, base, fs.rename(base, b"f", b"ours"), fs.rename(base, b"f", b"theirs"))
    assert {name: each.inode for name, each in fs.list(root, b"")} == {b"ours": 0, b"theirs": 7}


@pytest.mark.parametrize("queue", [3, 8192])
def test_the_allocated_size_is_that_of_the_extents_after_any_edit(queue, monkeypatch):
    monkeypatch.setattr(editor, "_WAITING_MAX", queue)
    fs, rng, sparse = GotFS(MemoryBlobs()), random.Random(queue), 0
    root = fs.write(fs.empty(), b"f", b"")
    for _ in range(60):
        old, size = fs.open(root, b"f"), rng.randrange(400_000)
        cuts, extents = sorted({0, size, *(rng.randint(0, size) for _ in range(4))}), []
        for start, end in pairwise(cuts if rng.random() < 0.8 else [0, size]):
            if (choice := rng.random()) < 0.5 and end <= old.size:
                extents.append(Extent(start, end))
            elif choice < 0.9:
                extents.append(written(start, rng.choice([noise, noise, bytes])(end - start)))
        content = Content(size, extents, old) if rng.random() < 0.9 else None
        root = fs.apply(
            root, [Change(b"f", info(0o100644, size, allocated=1), b"f", content, True)]
        )
        data = sum(end - start for start, end in fs.open(root, b"f").data_ranges())
        assert fs.stat(root, b"f").allocated == data
        sparse += data < size
    assert 10 < sparse < 60


def test_a_forked_child_writes_nothing(store, location):
    put(store, {b"a": b"1"})
    store.add_snapshot("s")
    store.add_branch("b", store.head)
    writes = [
        lambda: store.edit(lambda fs, root: fs.mkdir(root, b"d")),
        lambda: put(store, {b"b": b"2"}),
        lambda: store.add_snapshot("t"),
        lambda: store.delete_snapshot("s"),
        lambda: store.restore(store.head),
        lambda: store.add_branch("c", store.head),
        lambda: store.delete_branch("b", force=True),
        lambda: store.gc(0, ignore),
        lambda: store.pull(store, ignore),
        lambda: list(store.check(True, ignore)),
    ]
    before = stored_state(location)
    if not (child := os.fork()):
        refused = 0
        try:
            for write in writes:
                try:
                    write()
                except Refused as error:
                    refused += "forked" in str(error)
            store.close()
        finally:
            os._exit(refused)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == len(writes)
    assert stored_state(location) == before


def test_nothing_on_a_disk_says_that_it_would_wait(store, reopen, monkeypatch):
    files = small_files(b"d", 200) | {b"big": noise(3 << 20)}
    put(store, files)
    reader = reopen()
    put(store, {b"later": b"so that the reader has to look at the refs again"})
    store.gc(10**18, ignore)
    monkeypatch.setattr(this_thread, "may_wait", False)
    assert files.items() <= contents(reader.head).items()
    assert reader.snapshots() == {}


def test_gc_keeps_the_bytes_of_an_open_file_and_nothing_else_of_its_root(store, location):
    extents = [written(start, noise(4096, start)) for start in range(0, 8192 * 400, 8192)]
    sparse = Content(8192 * 400, extents)
    put(store, {b"held": noise(5 << 20), b"junk": noise(20 << 20, 1), b"small": b"small"})
    commit(store, Change(b"sparse", info(0o100644, sparse.size), content=sparse))
    expected = {path: read(store.head, path) for path in (b"held", b"small", b"sparse")}
    readers = {path: store.head.open(path) for path in expected}
    commit(store, *(Change(path, None) for path in (b"junk", *expected)))
    for _ in range(2):
        store.gc(0, ignore)
        store.fs.kv.nodes.cache.clear()
        store.fs.close()
        assert 5 << 20 < stored_size(location) < 8 << 20
        assert {path: b"".join(each.blocks()) for path, each in readers.items()} == expected
        assert len(list(readers[b"sparse"].data_ranges())) == 400
        assert {root.id for root in store.log()} == {store.head.id}
        assert list(store.check(False, ignore)) == []
    readers.clear()
    store.gc(0, ignore)
    assert stored_size(location) < 20_000


def open_in(location):
    links = (f"/proc/self/fd/{fd}" for fd in os.listdir("/proc/self/fd"))
    return [name for name in map(os.path.realpath, links) if name.startswith(f"{location}/")]


def test_threads_read_through_many_a_gc_which_leaks_nothing(store, location, monkeypatch):
    monkeypatch.setattr("backends.common.cache.Recent.get", lambda *_: None)
    put(store, {b"f": noise(600_000), b"stays": noise(200_000, 99)})
    held, failures, stop = [(store.head.open(b"f"), noise(600_000))], [], threading.Event()

    def keep_reading():
        while not stop.wait(0.001):
            try:
                assert all(each.read(0, 1 << 20) == data for each, data in held[:])
            except Exception as error:
                failures.append(error)

    thread, sizes = threading.Thread(target=keep_reading), []
    thread.start()
    try:
        threads = threading.active_count()
        for number in range(1, 25):
            put(store, {b"f": noise(600_000, number)})
            held[1:] = [held[-1], (store.head.open(b"f"), noise(600_000, number))]
            store.gc(0, ignore)
            sizes.append(stored_size(location))
        assert threading.active_count() <= threads
    finally:
        stop.set()
        thread.join()
    assert failures == []
    # The thread's copy of the list may still hold two files more than the three here.
    assert max(sizes) < 6 * 600_000 and len(list(store.fs.readers())) == 3
    store.gc(0, ignore)
    assert stored_size(location) < 4 * 600_000


def test_a_reader_that_met_a_deleted_pack_is_released_when_it_is_dropped(store, reopen):
    put(store, {b"f": noise(600_000), b"junk": noise(600_000, 1)})
    other = reopen()
    reader = other.head.open(b"f")
    commit(store, Change(b"junk", None))
    store.gc(0, ignore)
    other.repository.files.release_space()
    gc.disable()  # which would hide a cycle
    try:
        assert reader.read(0, 1 << 20) == noise(600_000)
        del reader
        assert list(other.fs.readers()) == []
    finally:
        gc.enable()


def test_gc_lets_go_of_the_files_that_it_deletes(store, reopen, location):
    put(store, {b"f": noise(5 << 20)})
    other = reopen()
    assert read(store.head, b"f") == read(other.head, b"f") and open_in(location)
    commit(store, Change(b"f", None))
    store.gc(0, ignore)
    other.refresh()
    assert [name for name in open_in(location) if name.endswith("(deleted)")] == []


def test_a_gc_that_is_stopped_changes_nothing(store, location):
    put(store, {b"keep": noise(20 << 20), b"junk": noise(9 << 20, 1)})
    commit(store, Change(b"junk", None))
    before, done = stored_state(location), []

    def stop_late(count):
        done.append(count)
        if sum(done) > 19 << 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store.gc(0, stop_late)
    assert stored_state(location) == before
    assert store.gc(0, ignore) > 8 << 20


def test_collectable_foretells_gc_and_changes_nothing(store, reopen, location):
    put(store, small_files(b"d", 300) | {b"f": noise(6 << 20), b"junk": noise(3 << 20, 1)})
    commit(store, Change(b"junk", None))
    commit(store, edited(store, b"f", b"f", 1 << 20, [Extent(0, 1 << 20)]))
    before = stored_state(location)
    assert store.collectable(10**18) < 10_000  # old log pages, and little else
    foretold = reopen().collectable(0)
    assert store.collectable(0) == foretold and stored_state(location) == before
    assert foretold > 7 << 20 and abs(store.gc(0, ignore) - foretold) < 20_000
    assert store.collectable(0) == 0


@pytest.mark.parametrize("looked_at", [None, b"", b"d/d1"])
def test_a_root_that_gc_freed_never_says_that_an_entry_is_missing(store, reopen, looked_at):
    files = small_files(b"d", 600)
    put(store, files)
    tree = reopen().head
    assert looked_at is None or tree.stat(looked_at).is_dir
    commit(store, Change(b"d", None))
    store.gc(0, ignore)
    tree.fs.kv.nodes.blobs.reload()
    failed = 0
    for path, data in files.items():
        try:
            assert tree.stat(path).size == len(data)
        except Damaged:
            failed += 1
    assert failed > 400
    with pytest.raises(Damaged):
        list(tree.walk())


def test_a_change_that_damage_stands_in_the_way_of_fails_alone(store, reopen):
    put(store, small_files(b"small", 200) | {b"a": b"1"})
    shared = replace(store.head.stat(b"a"), link=7, nlink=2)
    spoil(store, leaves(store)[-1])
    store.close()
    store = reopen(writable=True)
    with pytest.raises(Damaged):
        commit(
            store, Change(link_path(7), shared, b"a"), Change(b"a", shared), Change(b"b", shared)
        )
    with pytest.raises(Damaged):
        commit(store, new_file(b"zzz", b"in the lost range"))
    with pytest.raises(Refused) as caught:
        commit(store, new_file(b"a/" * (1 << 19) + b"f", b"1"))
    assert caught.value.errno == errno.ENAMETOOLONG
    put(store, {b"b": b"2"})
    assert read(reopen().head, b"b") == b"2"
