"""`gc` and snapshots on a store that is being read, and reads that would take long."""

import json
import random
import threading

import pytest

from backends.changes import Change
from backends.errors import Damaged, UnknownRevision
from backends.flux.objects import value
from backends.waiting import WouldWait
from tests.backends.flux.stores import FilesStore, created, impatient, opened, problems, sql
from tests.contract import NOISE
from tests.trees import commit, contents, put, read, stored_state

OTHER = NOISE[::-1]


@pytest.fixture(params=["content.sqlite", "content.files"])
def store(request, tmp_path):
    with created(tmp_path / request.param) as store:
        yield store


def ignore(_):
    pass


def test_a_reader_keeps_its_bytes_through_gc_until_it_is_dropped(store):
    put(store, {b"f": NOISE})
    reader = store.head.open(b"f")
    commit(store, Change(b"f", None))
    assert store.collectable(0) < 10_000
    store.gc(0, ignore)
    assert b"".join(reader.blocks()) == NOISE
    del reader
    assert store.collectable(0) >= len(NOISE)
    assert store.gc(0, ignore) > 0.99 * len(NOISE)


def test_a_file_that_gc_is_about_to_free_cannot_be_opened(store):
    put(store, {b"f": NOISE, b"kept": OTHER})
    old, readers = store.head, []
    commit(store, Change(b"f", None))

    def open_both(size):
        if size and not readers:
            readers.append(store.head.open(b"kept"))
            with pytest.raises(Damaged):
                old.open(b"f")

    store.gc(0, open_both)
    assert b"".join(readers[0].blocks()) == OTHER


def test_other_threads_read_while_gc_runs(store):
    put(store, {b"d/kept": NOISE, b"junk": OTHER})
    commit(store, Change(b"junk", None))
    seen = []

    def read_elsewhere(_):
        thread = threading.Thread(target=lambda: seen.append(contents(store.head)), daemon=True)
        thread.start()
        thread.join(30)
        assert not thread.is_alive()

    store.gc(0, read_elsewhere)
    assert len(seen) > 3
    assert all(each == {b"d": None, b"d/kept": NOISE} for each in seen)


def test_gc_can_be_stopped_at_any_step(store):
    trees = {}
    for index in range(3):
        put(store, {b"d/f": NOISE[index:][:1000]})
        trees[store.head.id] = contents(store.head)

    def stop(_):
        if next(steps, None) is None:
            raise InterruptedError

    for allowed in range(99):
        steps = iter(range(allowed))
        try:
            store.gc(0, stop)
            break
        except InterruptedError:
            assert problems(store) == []
        for root, files in trees.items():
            try:
                assert contents(store.tree(root)) == files
            except UnknownRevision:
                assert root != store.head.id
    assert allowed > 3
    assert store.collectable(0) == 0
    put(store, {b"g": b"1"})
    assert contents(store.head) == {b"d": None, b"d/f": NOISE[2:1002], b"g": b"1"}


def test_collectable_foretells_gc_and_needs_no_writer(store, tmp_path):
    rng = random.Random(1)
    put(store, {b"%d" % index: rng.randbytes(5000) for index in range(600)})
    store.add_snapshot("kept")
    put(store, {b"f": NOISE})
    put(store, {b"f": OTHER})
    store.close()
    before = stored_state(tmp_path)
    with opened(store.location) as reader:
        assert reader.collectable(86_400 * 10**9) == 0
        foretold = reader.collectable(0)
    assert stored_state(tmp_path) == before
    with opened(store.location, writable=True) as writer:
        assert writer.gc(0, ignore) == pytest.approx(foretold, rel=0.1)
    assert foretold > len(NOISE)


@pytest.mark.parametrize("has_looked", [False, True])
def test_a_collected_root_is_damaged_elsewhere_and_lacks_no_key(store, has_looked):
    put(store, {b"d/f": NOISE})
    old = store.head
    with opened(store.location) as reader:
        if has_looked:
            assert reader.head.stat(b"d/f").size == len(NOISE)
        put(store, {b"d/f": OTHER})
        store.gc(0, ignore)
        with pytest.raises(Damaged):
            read(reader.head, b"d/f")
        if not has_looked:
            for look in (reader.head.stat, reader.head.list):
                with pytest.raises(Damaged):
                    look(b"d")
        reader.refresh()
        assert read(reader.head, b"d/f") == OTHER
    with pytest.raises(UnknownRevision):
        store.restore(old)
    assert problems(store) == []


@pytest.mark.parametrize("message", ["", 'before the "big" run\né', "caf\udce9"])
def test_a_snapshot_keeps_its_message(store, message):
    assert store.add_snapshot("a", message).message == message
    store.add_snapshot("b")
    with opened(store.location) as again:
        found = {name: root.message for name, root in again.snapshots().items()}
    assert found == {"a": message, "b": ""}


def test_the_checkpoint_that_flux_reads_has_no_message(tmp_path):
    with created(tmp_path / "s.sqlite") as store:
        store.add_snapshot("a", "text")
        put(store, {b"f": b"1"})
    records = sql(tmp_path / "s.sqlite", "SELECT value FROM checkpt_v2")
    fields = {frozenset(json.loads(record)) for (record,) in records}
    assert fields == {frozenset(["version", "rootref", "sequence", "timestamp"])}


def test_only_very_large_values_wait_and_never_in_stat_or_list(tmp_path, monkeypatch):
    monkeypatch.setattr(value, "_QUICK_BLOBS", 10)
    files, large = FilesStore(tmp_path), NOISE * 3
    entries = {
        "large": files.valref(large),
        "many": files.valref(*(b"%02d" % index for index in range(11))),
        "small": files.valref(NOISE),
        "tail": files.valref(NOISE, OTHER, NOISE[1:], b"end"),
    }
    with files.root(entries) as store:
        head = store.head
        with impatient():
            assert head.stat(b"large").size == len(large)
            assert len(list(head.list(b""))) == 4
            reader, tail = head.open(b"large"), head.open(b"tail")
            slow = [
                lambda: reader.read(0, 5),
                lambda: head.open(b"many").read(0, 4),
                lambda: tail.read(tail.size - 3, 3),
            ]
            for call in slow:
                with pytest.raises(WouldWait):
                    call()
            assert read(head, b"small") == NOISE
        assert [call() for call in slow] == [large[:5], b"0001", b"end"]
        with impatient():
            assert reader.read(9, 5) == large[9:14]
