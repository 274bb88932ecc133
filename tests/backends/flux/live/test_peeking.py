"""On the broker's host, blobs come from its `content.sqlite`, and from the broker failing that."""

import json
import os
import random
import subprocess

import pytest

from backends.common import mounts
from backends.flux.disk.peek import peek
from backends.flux.objects.treeobj import blobref
from tests.backends.flux.stores import Broker, created, needs_flux, opened, sql
from tests.trees import commit, contents, folder_contents, new_file

VALUES = {b"k%03d" % number: b"value %03d " % number * (9 + number) for number in range(200)}


@pytest.fixture
def database(library, tmp_path):
    """It has the values that `library` has, some of them compressed."""
    state = tmp_path / "state ?#%41"
    with created(state / "content.sqlite") as store:
        commit(store, *(new_file(name, data) for name, data in VALUES.items()))
    library.entries |= {name.decode(): library.files.valref(data) for name, data in VALUES.items()}
    library.attributes = {"hostname": os.uname().nodename, "statedir": str(state)}
    return state / "content.sqlite"


def values_asked_for(library, tmp_path):
    with opened(f"flux:local://{tmp_path}/none", namespace="primary") as store:
        library.topics.clear()
        assert contents(store.head) == VALUES
    return library.topics.count("content.load") - 1  # the root


def test_the_broker_is_asked_for_no_value_and_its_folder_stays_as_it_is(
    database, library, tmp_path
):
    before = folder_contents(database.parent)
    assert values_asked_for(library, tmp_path) == 0
    assert folder_contents(database.parent) == before


def test_a_blob_that_is_absent_or_wrong_there_comes_from_the_broker(database, library, tmp_path):
    sql(database, "DELETE FROM objects WHERE size = 500")
    sql(database, "UPDATE objects SET size = 511 WHERE size = 510")
    sql(database, "UPDATE objects SET size = 'text' WHERE size = 520")
    sql(database, "UPDATE objects SET object = zeroblob(100) WHERE object = ?", VALUES[b"k001"])
    assert values_asked_for(library, tmp_path) == 4


def test_pages_that_are_caught_half_written_give_no_wrong_bytes(database, library, tmp_path):
    whole, rng, asked = database.read_bytes(), random.Random(0), []
    for _ in range(60):
        torn, start = bytearray(whole), rng.randrange(len(whole) // 512) * 512
        source = rng.randrange(len(whole) // 512) * 512
        torn[start : start + 4096] = whole[source : source + 4096]
        database.write_bytes(torn[: rng.choice([None, None, start + 512])])
        asked.append(values_asked_for(library, tmp_path))
    assert any(0 < each < len(VALUES) for each in asked)


def test_a_store_that_is_moved_away_meanwhile_is_not_made_again(database):
    refs = [blobref("sha1", data) for data in (VALUES[b"k000"], *map(bytes, range(2000)))]
    found = peek(str(database.parent), refs)
    assert next(found) == (refs[0], VALUES[b"k000"])
    database.unlink()
    assert list(found) == []
    assert not database.exists()


@pytest.mark.parametrize(
    "case", ["another host", "NFS", "no file", "empty", "a FIFO", "no attribute"]
)
def test_the_broker_gives_all_where_its_store_is_out_of_reach(
    case, database, library, tmp_path, monkeypatch
):
    if case == "NFS":
        table = [*mounts.mounts(), mounts.Mounted(str(database.parent), "nfs4", "", "", None)]
        monkeypatch.setattr(mounts, "mounts", lambda: table)
    elif case == "another host":
        library.attributes["hostname"] += "-2"
    elif case == "no attribute":
        del library.attributes["hostname"]
    else:
        database.unlink()
    if case == "empty":
        database.touch()
    elif case == "a FIFO":
        os.mkfifo(database)
    assert values_asked_for(library, tmp_path) == len(VALUES)


def put_all(broker, folder):
    broker.flux("kvs", "put", *(f"{folder}.{k.decode()}={v.decode()}" for k, v in VALUES.items()))


@needs_flux
def test_a_real_broker_loads_next_to_nothing_for_a_walk(tmp_path, mount):
    with Broker(tmp_path / "state") as broker:
        put_all(broker, "d")
    with Broker(tmp_path / "state") as broker:
        mounted = mount(broker.location, "--read-only")

        def cached():
            return json.loads(broker.flux("module", "stats", "content"))["count"]

        before = cached()
        assert folder_contents(mounted / "d") == VALUES
        assert cached() - before < len(VALUES) // 10
        mounted.unmount()


@needs_flux
def test_walks_are_right_while_a_real_broker_writes_and_collects(tmp_path):
    churn = """
        for round in $(seq 12); do
            head -c 3M /dev/urandom | flux kvs put --raw churn=- && flux kvs sync || exit 1
            [ $((round % 4)) = 0 ] && { flux gc >/dev/null || exit 1; }
        done; exit 0
    """
    with Broker(tmp_path / "state") as broker:
        put_all(broker, "d")
        with subprocess.Popen(["sh", "-c", churn], env=broker.env) as writer:
            while True:
                with opened(broker.location) as store:
                    names = [name for name, _ in store.head.list(b"d")]
                    readers = {name: store.head.open(b"d/" + name) for name in names}
                    assert {k: bytes(v.read(0, v.size)) for k, v in readers.items()} == VALUES
                if writer.poll() is not None:
                    break
        assert writer.returncode == 0
    assert sql(tmp_path / "state/content.sqlite", "PRAGMA integrity_check") == [("ok",)]
