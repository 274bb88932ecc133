"""Commits while `flux gc` runs."""

import random

import pytest

from backends.changes import Change, Content, Extent
from backends.errors import Damaged
from backends.flux.live import client, uploads
from backends.tree import BytesReader
from tests.backends.flux.stores import needs_flux, opened, problems
from tests.contract import NOISE, moved
from tests.trees import commit, contents, info, new_file, put

FILES = {b"f%d" % index: random.Random(index).randbytes(200) for index in range(12)}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(uploads, "_BATCH_BLOBS", 5)


def is_whole(library):
    return all((library.files.path / ref).exists() for ref in library.reached())


def once_before(library, wanted, action):
    def before(topic):
        if topic == wanted:
            library.before = lambda _: None
            action()

    library.before = before


@pytest.mark.parametrize("checkpoints", [1, 1000])
def test_a_collection_at_any_step_of_a_commit_loses_nothing(library, stand_in, checkpoints):
    for step in range(99):
        library.entries.clear()
        library.collect(10_000)
        stand_in.refresh()
        at = len(library.topics) + step + 1
        library.before = lambda _, at=at: len(library.topics) == at and library.collect(checkpoints)
        put(stand_in, FILES)
        assert library.entries.keys() == {name.decode() for name in FILES}
        assert is_whole(library), step
        if len(library.topics) < at:
            break
    assert 20 < step < 98


def test_a_commit_ends_though_flux_collects_all_the_time(library, stand_in):
    library.before = lambda _: len(library.topics) % 7 or library.collect(3)
    put(stand_in, FILES)
    assert len(library.entries) == len(FILES)
    assert is_whole(library)


def test_a_collection_that_read_the_roots_before_the_commit_spares_it(library, stand_in):
    early = library.reached()
    once_before(library, "kvs.commit", lambda: setattr(library, "epoch", 1000))
    put(stand_in, FILES)
    library.collect(0, early | {*library.root()["data"]})
    assert is_whole(library)


def overwrite_start(store, path):
    old = store.head.open(path)
    extents = [Extent(0, 3, BytesReader(b"new")), Extent(3, old.size)]
    return Change(path, info(0o100644, old.size), path, Content(old.size, extents, old), True)


@pytest.mark.parametrize("kind", ["edit", "move"])
def test_old_blobs_are_kept_when_another_writer_drops_them(library, stand_in, kind):
    files = library.files
    value = files.valref(b"first", b"second" * 20)
    library.entries["old"] = (
        value if kind == "edit" else files.dirref({"d": files.dirref({"f": value})})
    )
    stand_in.refresh()
    if kind == "edit":
        changes = [overwrite_start(stand_in, b"old")]
    else:
        changes = [moved(stand_in, b"old", b"new"), Change(b"old", None)]
    once_before(library, "kvs.commit", lambda: (library.entries.clear(), library.collect(1)))
    commit(stand_in, *changes)
    assert value["data"][1] in library.reached()
    assert is_whole(library)


def test_a_commit_does_not_name_an_old_blob_that_is_gone(library, stand_in):
    large = NOISE * 3  # not in our cache
    library.entries["old"] = library.files.valref(b"first", large)
    stand_in.refresh()
    change = overwrite_start(stand_in, b"old")
    library.entries.clear()
    library.collect(1)
    with pytest.raises(Damaged, match="flux gc"):
        commit(stand_in, change)
    assert not library.entries


def test_a_folder_with_old_damage_can_still_be_moved(library, stand_in):
    value = library.files.valref(b"lost")
    library.entries["old"] = library.files.dirref({"f": value})
    (library.files.path / value["data"][0]).unlink()
    stand_in.refresh()
    commit(stand_in, moved(stand_in, b"old", b"new"), Change(b"old", None))
    assert library.entries.keys() == {"new"}


def test_a_value_that_a_restart_would_drop_is_announced(stand_in, monkeypatch):
    monkeypatch.setattr("backends.flux.plan.MAX_RESTORED", 100)
    commit(stand_in, new_file(b"big", bytes(101)), new_file(b"fits", bytes(100)))
    (note,) = stand_in.finish()
    assert note.startswith("big is over")


@needs_flux
@pytest.mark.parametrize("checkpoints", [1, 7])
def test_real_collections_during_a_commit_lose_nothing(broker, monkeypatch, checkpoints):
    real, due = client.Client.exchange, {"content-backing.gc-info", "kvs.commit"}

    def exchange(self, topic, *rest):
        if topic in due:
            due.remove(topic)
            for tick in range(checkpoints):
                broker.flux("kvs", "put", "--sync", f"tick={tick}")
            broker.flux("gc")
            broker.flux("content", "dropcache")
        return real(self, topic, *rest)

    monkeypatch.setattr(client.Client, "exchange", exchange)
    files = {name: data + bytes(checkpoints) for name, data in FILES.items()}
    with opened(broker.location, writable=True, namespace="primary") as store:
        put(store, files)
    assert not due
    broker.flux("content", "dropcache")
    with opened(broker.location, namespace="primary") as store:
        assert problems(store) == []
        assert files.items() <= contents(store.head).items()
