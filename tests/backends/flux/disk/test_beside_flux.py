"""A store on disk is left as Flux needs it."""

import errno
import fcntl
import json
import os

import pytest

from backends.changes import Change
from backends.errors import Refused
from tests.backends.flux.stores import (
    Broker,
    FilesStore,
    created,
    needs_flux,
    opened,
    problems,
    sql,
    treeobj,
)
from tests.contract import NOISE, moved
from tests.trees import commit, contents, info, new_dir, put, stored_state

both = pytest.mark.parametrize("name", ["content.sqlite", "content.files"])


def checkpoints(database):
    return [value for (value,) in sql(database, "SELECT value FROM checkpt_v2 ORDER BY id")]


def repair(store):
    return list(store.check(True, lambda _: None))


@pytest.fixture
def database(tmp_path):
    with created(tmp_path / "content.sqlite") as store:
        put(store, {b"k": b"1"})
        put(store, {b"k": b"2"})
    return tmp_path / "content.sqlite"


@both
def test_a_store_that_flux_will_replace_by_a_dump_is_read_only(tmp_path, name):
    with created(tmp_path / name) as store:
        (tmp_path / "dump").mkdir()
        (tmp_path / "dump/RESTORE").symlink_to("20300101_000000.tgz")
        with pytest.raises(Refused, match="RESTORE"):
            put(store, {b"k": b"1"})
    before = stored_state(tmp_path / name)
    for location in (tmp_path, tmp_path / name):
        with opened(location, writable=True) as store:
            assert not store.writable
            assert f"remove the link {tmp_path}/dump/RESTORE" in store.notes()[0]
            with pytest.raises(Refused, match="RESTORE"):
                store.add_snapshot("a")
    assert stored_state(tmp_path / name) == before
    (tmp_path / "dump/RESTORE").unlink()
    with opened(tmp_path, writable=True) as store:
        put(store, {b"k": b"1"})


def test_a_value_of_2_gib_is_refused_but_an_old_one_stays(tmp_path):
    files = FilesStore(tmp_path)
    old = treeobj("valref", [files.blob(NOISE[: 1 << 20])] * 2049)
    with files.root({"old": old}, writable=True) as store:
        store.admit(b"new", info(0o100644, (2 << 30) - 1))
        with pytest.raises(Refused, match="2 GiB") as refused:
            store.admit(b"new", info(0o100644, 2 << 30))
        assert refused.value.errno == errno.EFBIG
        commit(store, moved(store, b"old", b"new"), Change(b"old", None))
        assert store.head.open(b"new").read(2 << 30, 5) == NOISE[:5]


def test_values_that_a_restart_would_drop_are_named_while_they_exist(database, monkeypatch):
    monkeypatch.setattr("backends.flux.plan.MAX_RESTORED", 100)
    with opened(database, writable=True) as store:
        put(store, {b"fits": bytes(100)})
        assert store.notes() == []
        put(store, {b"d/a": bytes(101), b"z": bytes(101)})
        assert store.notes()[0].startswith("d/a and 1 more are over")
        commit(store, Change(b"d", None), moved(store, b"d", b"e"))
        put(store, {b"z": b""})
        assert store.finish()[0].startswith("e/a is over")
        commit(store, new_dir(b"e"))
        assert store.finish() == []


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can write to another user's store")
@both
def test_what_root_writes_belongs_to_the_owner_of_the_store(tmp_path, name):
    os.chown(tmp_path, 4242, 4243)
    with created(tmp_path / name) as store:
        put(store, {b"d/f": NOISE[:999]})
        store.add_snapshot("a")
        store.gc(0, lambda _: None)
        put(store, {b"g": NOISE[:99]})
        owners = {(each.stat().st_uid, each.stat().st_gid) for each in tmp_path.rglob("*")}
    assert owners == {(4242, 4243)}


def test_a_longer_list_of_checkpoints_keeps_its_length(database):
    for _ in range(17):
        sql(database, "INSERT INTO checkpt_v2(value) VALUES (?)", checkpoints(database)[-1])
    with opened(database, writable=True) as store:
        put(store, {b"k": b"3"})
        assert json.loads(checkpoints(database)[-1])["rootref"] == store.head.id
    assert len(checkpoints(database)) == 20


@pytest.mark.parametrize("cure", ["repair", "restore"])
@pytest.mark.parametrize("row", [2, 3])
def test_a_checkpoint_that_stops_flux_is_named_and_set_aside(database, row, cure):
    sql(database, "UPDATE checkpt_v2 SET value = substr(value, 1, 30) WHERE id = ?", row)
    bad = checkpoints(database)[row - 1]
    with opened(database, writable=True) as store:
        assert "stops Flux from starting" in problems(store)[0].reason
        if cure == "repair":
            assert [each.repaired for each in repair(store)] == [True]
        else:
            store.restore(store.tree(next(store.log()).id))
        assert problems(store) == []
        assert contents(store.head) == {b"k": b"1" if row == 3 else b"2"}
        assert {b"k": b"2"} in [contents(store.tree(root.id)) for root in store.log()]
    assert all(map(json.loads, checkpoints(database)))
    assert sql(database, "SELECT 1 FROM fusefs_history WHERE value = ?", bad)


def test_repair_never_leaves_flux_to_start_empty(database):
    sql(database, "UPDATE checkpt_v2 SET value = '{'")
    with opened(database, writable=True) as store:
        assert not any(each.repaired for each in repair(store))
    assert len(checkpoints(database)) == 3


def test_a_lost_root_blob_needs_the_restore_that_check_advises(database):
    earlier, lost = (json.loads(each)["rootref"] for each in checkpoints(database)[1:])
    sql(database, "DELETE FROM objects WHERE lower(hex(hash)) = ?", lost.removeprefix("sha1-"))
    with opened(database, writable=True) as store:
        found = repair(store)
        assert found
        assert not any(each.repaired for each in found)
        assert f"fusefs restore STORE {earlier}" in store.advice(found)
        store.restore(store.tree(earlier))
        assert problems(store) == []
    assert lost not in "".join(checkpoints(database))  # `flux gc` would stop at it


def test_a_reader_says_that_a_broker_has_taken_the_store(database):
    with opened(database) as store:
        assert store.notes() == []
        with open(database, "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX, 510, 0x40000002)
            assert "broker has taken" in store.notes()[0]
        assert store.notes() == []


@needs_flux
def test_flux_starts_after_a_repair_and_its_readers_notice(database):
    sql(database, "UPDATE checkpt_v2 SET value = '{' WHERE id = 2")
    with opened(database, writable=True) as store:
        repair(store)
    with opened(database) as reader, Broker(database.parent) as broker:
        assert broker.get("k") == b"2"
        assert "broker has taken" in reader.notes()[0]
        broker.flux("gc")
