import os

import pytest

import fusefs
from backends import formats
from backends.errors import Refused
from backends.store import Options
from fusefs.commands.copy import CopyJob, copy_tree
from fusefs.commands.destination import Rules
from fusefs.commands.restore import restore
from fusefs.commands.revisions import resolve
from tests.mounting import SUFFIXES, WITH_HISTORY
from tests.trees import stored_state

OLD = {"a": b"1", "b": b"1", "d/kept": b"1", "d/lost": b"1", "gone/deep/f": b"1", "type/f": b"1"}
NEW = {"a": b"2", "b": b"2", "d/kept": b"1", "d/new": b"2", "type": b"2"}


def values(store, **options):
    with fusefs.open(store, **options) as keys:
        return {key: keys.get(key) for key in keys.list()}


@pytest.fixture(params=WITH_HISTORY)
def location(request, tmp_path):
    location = str(tmp_path / f"s{SUFFIXES[request.param]}")
    for state in (OLD, NEW):
        with fusefs.open(location, "w") as keys:
            for key, value in state.items():
                keys.set(key, value)
            if state is OLD:
                keys.snapshot("old")
    return location


def bring_back(location, *paths):
    with formats.open_store(location, Options(writable=True)) as store:
        before = store.head.id
        restore(store, resolve(store, "old"), paths)
        return before, [root.id for root in store.log()]


def test_only_the_named_paths_come_back_in_one_commit(location):
    before, log = bring_back(location, b"a", b"./d/", b"d/lost", b"gone/deep/f")
    expected = {"a": b"1", "b": b"2", "d/kept": b"1", "d/lost": b"1", "gone/deep/f": b"1"}
    assert values(location) == expected | {"type": b"2"}
    assert log[1] == before
    assert values(location, at=before) == NEW
    bring_back(location, b"type")
    assert values(location) == expected | {"type/f": b"1"}


@pytest.mark.parametrize(
    ("path", "reason"),
    [(b"d/new", "has no 'd/new'"), (b"../a", "not a path"), (b"type/f", "no longer a directory")],
)
def test_one_bad_path_keeps_all_from_being_restored(location, path, reason):
    before = stored_state(location)
    with pytest.raises(Refused, match=reason):
        bring_back(location, b"a", path)
    assert stored_state(location) == before


def test_restoring_what_has_not_changed_makes_no_root(location):
    bring_back(location, b"d")
    before, log = bring_back(location, b"d")
    assert log[0] == before


def test_metadata_comes_back_and_other_names_of_a_file_stay(tmp_path):
    source, location = tmp_path / "source", str(tmp_path / "s.got")
    source.mkdir()
    (source / "a").write_bytes(b"old")
    (source / "big").write_bytes(data := os.urandom(3 << 20))
    os.link(source / "a", source / "b")
    (source / "a").chmod(0o600)
    formats.create(location, Options())
    with (
        formats.open_store(str(source), Options()) as origin,
        formats.open_store(location, Options(writable=True)) as store,
    ):
        copy_tree(CopyJob(origin.head), store, lambda _: None)
        old = store.head
        (source / "a").chmod(0o644)
        (source / "big").unlink()
        copy_tree(CopyJob(origin.head, Rules(delete=True)), store, lambda _: None)
        size = store.stored_bytes()
        restore(store, old, [b"a", b"big"])
        a, b = store.head.stat(b"a"), store.head.stat(b"b")
        assert (a.mode, a.mtime_ns, b.mode) == (0o100600, old.stat(b"a").mtime_ns, 0o100644)
        assert bytes(store.head.open(b"big").read(0, 4 << 20)) == data
        assert store.stored_bytes() - size < 1 << 20
        assert list(store.check(False, lambda _: None)) == []
