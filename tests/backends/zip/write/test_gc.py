"""`gc` of a store that stays in use."""

import errno
import gc as python_gc
import os
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from msgspec.structs import replace

from backends.changes import Change
from backends.errors import Busy
from backends.zip.write import archive
from tests.backends.zip.archives import (
    assembled,
    by_zipfile,
    created,
    noise,
    opened,
    prose,
    raw_entry,
    zipped,
)
from tests.trees import commit, contents, put, read


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zip"


@pytest.fixture
def store(path):
    with created(path) as store:
        put(store, {b"junk": noise(100_000), b"d/kept": noise(400_000)})
        commit(store, Change(b"junk", None))
        yield store


def gc(store, progress=lambda _: None):
    return store.gc(0, progress)


def test_other_threads_read_through_many_collections(store):
    root, done = store.add_snapshot("one"), threading.Event()

    def browse():
        rounds = 0
        while not done.is_set():
            for tree in (store.head, store.tree(root.id)):
                assert read(tree, b"d/kept") == noise(400_000)
            assert store.tree(root.id).id == store.snapshots()["one"].id == root.id
            assert store.collectable(0) < 200_000
            rounds += 1
        return rounds

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(browse) for _ in range(2)]
        try:
            for step in range(15):
                put(store, {b"log": noise(9000, step)})
                assert gc(store) > 0
        finally:
            done.set()
    assert all(each.result() for each in readers)


def test_old_files_are_released_without_the_cycle_collector(path):
    def held():
        links = [os.path.realpath(each) for each in Path("/proc/self/fd").iterdir()]
        lines = Path("/proc/self/maps").read_text().splitlines()
        return sum(str(path) in each and "(deleted)" in each for each in links + lines)

    zipped(path, {"packed": prose(400_000)}, zipfile.ZIP_DEFLATED)
    python_gc.disable()
    try:
        with opened(path, writable=True) as store:
            first = store.head.open(b"packed")
            for step in range(5):
                put(store, {b"plain": noise(400_000, step), b"junk": b"1"})
                commit(store, Change(b"junk", None))
                assert store.head.view(b"plain") == read(store.head, b"plain")
                assert store.head.open(b"packed").read(300_000, 9)
                assert store.collectable(0) and gc(store)
            assert (held(), first.read(0, 400_000)) == (1, prose(400_000))
            del first
            assert held() == 0
    finally:
        python_gc.enable()


def test_the_head_keeps_its_id_its_infos_and_its_code_page(path):
    names = ["Новая папка и файл.txt".encode("cp866"), b"caf\x82"]
    with opened(assembled(path, *map(raw_entry, names)), writable=True) as store:
        commit(store, Change("Новая папка и файл.txt".encode(), None))
        before = store.head
        assert gc(store) > 0
        assert store.head.id == before.id
        old, new = ({k: replace(v, stamp=None) for k, v in t.walk()} for t in (before, store.head))
        assert old == new
        with opened(path) as other:
            assert store.tree(other.head.id) is store.head
        assert store.add_snapshot("one").id == store.head.id == before.id
    with opened(path) as other:
        assert other.head.id == before.id


def test_no_other_writer_gets_in_around_the_rename(store, path, monkeypatch):
    def rename(*arguments, real=os.rename):
        for step in (lambda: real(*arguments), lambda: None):
            with pytest.raises(Busy):
                opened(path, writable=True)
            step()

    monkeypatch.setattr(os, "rename", rename)
    assert gc(store) > 0
    put(store, {b"later": b"1"})
    assert by_zipfile(path)[b"later"] == b"1"


def test_a_progress_callback_can_abort(store, path):
    def stop(_):
        raise KeyboardInterrupt

    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        gc(store, stop)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["a.zip"])
    put(store, {b"later": b"1"})
    assert gc(store) > 0


def test_no_commit_succeeds_until_the_new_name_is_durable(store, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(archive, "sync_name", fail)
        for action in (lambda: gc(store), lambda: put(store, {b"later": b"1"})):
            with pytest.raises(OSError):
                action()
    put(store, {b"later": b"1"})


def test_collectable_is_close_to_what_gc_frees(store, path):
    root = store.add_snapshot("one")
    put(store, {b"d/kept": noise(50_000), b"other": noise(70_000)})
    store.restore(store.tree(root.id))
    with opened(path) as reader:
        assert abs(reader.collectable(3600 * 10**9) - 100_000) < 2000
        estimate = reader.collectable(0)
    assert estimate > 220_000
    assert abs(estimate - gc(store)) < 2000
    assert store.collectable(0) == 0


def test_a_reader_elsewhere_keeps_a_root_that_was_collected(store, path):
    root = store.add_snapshot("one")
    with opened(path) as reader:
        tree = reader.tree(root.id)
        store.delete_snapshot("one")
        commit(store, Change(b"d", None))
        assert gc(store) > 400_000
        reader.refresh()
        assert contents(reader.head) == {}
        assert contents(tree) == {b"d": None, b"d/kept": noise(400_000)}
