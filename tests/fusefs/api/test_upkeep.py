"""Branches, snapshots, messages and gc from Python."""

import errno
import os
from datetime import timedelta

import pytest
from zarr.core.buffer import cpu

import fusefs
from fusefs.zarr import ZarrStore
from tests.fusefs.cli.running import as_json, lines, values, write
from tests.mounting import SUFFIXES, WITH_HISTORY

CHANGES = [
    lambda store: store.create_branch("b"),
    lambda store: store.create_branch("c", "v1"),
    lambda store: store.delete_branch("b"),
    lambda store: store.snapshot("v2", at="v1"),
    lambda store: store.delete_snapshot("v1"),
    lambda store: store.commit("why", snapshot=False),
    lambda store: store.gc(),
]


@pytest.fixture
def got(tmp_path):
    write(got := tmp_path / "s.got", {"f": b"1"}, "v1")
    return got


@pytest.fixture(params=WITH_HISTORY)
def path(request, tmp_path):
    """Only the snapshot `big` holds a large file."""
    path = tmp_path / f"s{SUFFIXES[request.param]}"
    write(path, {"big": os.urandom(300_000), "f": b"1"}, "big")
    write(path, {"big": None}, "v1")
    return path


def put(store, key, data):
    if isinstance(store, ZarrStore):
        store.set_sync(key, cpu.Buffer.from_bytes(data))
    else:
        store.set(key, data)


@pytest.mark.parametrize("opener", [fusefs.open, ZarrStore])
def test_branches_are_made_listed_and_deleted_as_by_the_command(got, opener):
    store = opener(got, "r+")
    put(store, "f", b"2")
    store.create_branch("now")
    store.create_branch("then", at="v1")
    assert [values(got, branch=name)["f"] for name in ("now", "then")] == [b"2", b"1"]
    listed = dict(line.split()[:2] for line in lines("branch", got))
    assert {name: root.id for name, root in store.branches().items()} == listed
    assert opener(got).branches() == store.branches()
    with fusefs.open(got, "r+", branch="then") as side:
        side.set("side", b"")
        with pytest.raises(fusefs.StoreError) as busy:
            store.delete_branch("then", force=True)
        assert busy.value.errno == errno.EBUSY
    for name, reason in (("then", "not merged"), ("main", "default"), ("x", "no branch")):
        with pytest.raises(fusefs.StoreError, match=reason):
            store.delete_branch(name)
    store.delete_branch("now")
    store.delete_branch("then", force=True)
    assert list(store.branches()) == ["main"]
    store.close()


@pytest.mark.parametrize("opener", [fusefs.open, ZarrStore])
def test_gc_frees_a_deleted_snapshot_and_the_store_goes_on(path, opener):
    store = opener(path, "r+")
    assert store.gc(0) < 200_000
    store.delete_snapshot("big")
    assert opener(path).gc(0, dry_run=True) > 200_000
    assert store.gc(timedelta(0)) > 200_000
    put(store, "g", b"2")
    store.close()
    assert values(path) == {"f": b"1", "g": b"2"} and lines("check", path) == ["ok"]


@pytest.mark.parametrize("fails", [False, True])
def test_names_change_at_once_and_leave_a_transaction_whole(path, fails):
    large = os.urandom(200_000)
    try:
        with fusefs.open(path, "r+") as store:
            store.set("g", large)
            assert store.snapshot("again", at="big") == store.snapshots()["big"].id
            store.delete_snapshot("big")
            with pytest.raises(fusefs.StoreError, match="commit or abort"):
                store.gc(0)
            assert values(path) == {"f": b"1"} and store.get("g") == large
            if fails:
                raise KeyError
    except KeyError:
        assert fails
    assert values(path) == {"f": b"1"} | ({} if fails else {"g": large})
    assert sorted(fusefs.open(path).snapshots()) == ["again", "v1"]


def test_a_transaction_between_commits_takes_the_store_and_lets_it_go(got):
    store = fusefs.open(got, "r+", transaction=True)
    store.commit()
    for change in CHANGES:
        change(store)
        lines("gc", got)  # which a second writer could not do
    assert list(store.snapshots()) == ["v2"] and store.log()[0].message == "why"
    store.close()


def test_gc_spares_the_base_of_another_transaction(got):
    other, store = fusefs.open(got, "r+"), fusefs.open(got, "r+")
    store.delete_snapshot("v1")
    store.set("f", b"2")
    store.commit()
    with pytest.raises(fusefs.StoreError, match="a second time"):
        store.gc(0)
    assert other.get("f") == b"1"
    other.close()
    store.gc(0)
    assert len(store.log()) == 1
    store.close()


def test_a_bad_request_commits_nothing(got, tmp_path):
    with fusefs.open(got, "r+") as store, fusefs.open(tmp_path / "a.zip", "w") as archive:
        store.set("f", b"2")
        archive.set("f", b"2")
        for error, reason, call in (
            (fusefs.StoreError, "is taken", lambda: store.create_branch("v1")),
            (fusefs.StoreError, "cannot be a name", lambda: store.create_branch("a/b", "v1")),
            (fusefs.StoreError, "no revision", lambda: store.snapshot("v2", at="nothing")),
            (fusefs.StoreError, "no snapshot", lambda: store.delete_snapshot("v2")),
            (fusefs.StoreError, "no branches", lambda: archive.create_branch("b")),
            (fusefs.StoreError, "no messages", lambda: archive.commit("why", snapshot=False)),
            (ValueError, "negative", lambda: store.gc(-1)),
            (TypeError, "timedelta", lambda: store.gc("7d")),
        ):
            with pytest.raises(error, match=reason):
                call()
        assert values(got) == {"f": b"1"} and values(tmp_path / "a.zip") == {}


def test_a_mounted_store_is_only_read(got, mount):
    mount(got)
    reader = fusefs.open(got)
    assert list(reader.branches()) == ["main"] and reader.gc(dry_run=True) >= 0
    for change in CHANGES:
        with pytest.raises(fusefs.StoreError, match="read-only"):
            change(reader)
        with pytest.raises(ValueError, match="read-only"):  # as zarr has it
            change(ZarrStore(got))
    with pytest.raises(fusefs.StoreError, match="mounted at"):
        ZarrStore(got).with_read_only(False).gc()


@pytest.mark.parametrize("opener", [fusefs.open, ZarrStore])
def test_a_message_is_in_the_log_with_or_without_a_snapshot(got, opener, monkeypatch):
    monkeypatch.setenv("FUSEFS_AUTHOR", "ann")
    store = opener(got, "r+")
    put(store, "f", b"2")
    pinned = store.commit("pinned")
    put(store, "f", b"3")
    store.commit("loose", snapshot=False)
    store.commit("again", snapshot=False)
    store.close()
    rows = [(x["author"], x["message"], len(x["snapshots"])) for x in as_json("log", got)]
    assert rows[:3] == [("ann", "again", 0), ("ann", "loose", 0), ("ann", "pinned", 1)]
    assert fusefs.open(got).log()[2].id == pinned
