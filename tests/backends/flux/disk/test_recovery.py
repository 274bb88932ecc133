"""What a killed broker leaves: roots without a checkpoint, and values without a blob."""

import errno
import hashlib
import json
import os
import shutil
import time

import pytest

from backends.errors import Damaged, UnknownRevision
from tests.backends.flux.stores import (
    Broker,
    FilesStore,
    created,
    needs_flux,
    opened,
    ref_of,
    sql,
    treeobj,
    val,
)
from tests.mounting import fusefs
from tests.trees import SHARED, contents, needs_samples, put, read

DAY = 86_400 * 10**9


def ignore(_):
    pass


class Crashed(FilesStore):
    """Adds blobs to a store as a broker does between two checkpoints."""

    def __init__(self, path):
        self.path, self.count = path, 0
        with created(path) as store:
            put(store, {b"early": b"1"})

    def blob(self, data):
        self.count += 1
        if self.path.is_dir():
            later = time.time_ns() + self.count * 1000
            os.utime(self.path / super().blob(data), ns=(later, later))
        else:
            insert = "INSERT OR IGNORE INTO objects VALUES (CAST(? AS TEXT), -1, ?, 2)"
            sql(self.path, insert, hashlib.sha1(data).digest(), data)
        return ref_of(data)

    def commit(self, output):
        job = self.dirref({"output": output})
        return self.dirref({"early": val(b"1"), "job": job})["data"][0]


@pytest.fixture(params=["content.sqlite", "content.files"])
def crashed(request, tmp_path):
    store = Crashed(tmp_path / request.param)
    store.older = store.commit(store.valref(b"a"))
    store.newest = store.commit(store.valref(b"a", b"b"))
    store.running = store.dirref({"exec": store.valref(b"running")})["data"][0]
    store.torn = store.commit(treeobj("valref", [ref_of(b"never stored")]))
    return store


def lost(store):
    return [root.id for root in store.lost_roots()]


def test_lost_roots_are_announced_and_listed_with_the_likeliest_first(crashed):
    with opened(crashed.path) as store:
        assert "log --lost" in store.notes()[0]
        assert lost(store) == [crashed.newest, crashed.older, crashed.torn, crashed.running]
        assert [bool(root.message) for root in store.lost_roots()] == [False, False, True, True]
        assert read(store.tree(crashed.newest), b"job/output") == b"ab"


def test_lost_roots_outlast_commits_and_gc_until_they_are_given_up(crashed):
    for text in (b"2", b"3"):
        with opened(crashed.path, writable=True) as store:
            put(store, {b"early": text})
            store.gc(0, ignore)
    with opened(crashed.path, writable=True) as store:
        assert len(lost(store)) == 4
        assert store.collectable(0) == 0
        assert contents(store.tree(crashed.running)) == {b"exec": b"running"}
        store.restore(store.tree(crashed.newest))
        assert crashed.newest not in lost(store)
        store.give_up_lost_roots()
        store.gc(DAY, ignore)
        assert (lost(store), store.notes()) == ([], [])
        assert read(store.head, b"job/output") == b"ab"
        with pytest.raises(UnknownRevision):
            store.tree(crashed.older)
    with opened(crashed.path) as store:
        assert (lost(store), store.notes()) == ([], [])


def test_a_failed_check_gives_one_piece_of_advice_and_says_nothing_twice(tmp_path):
    Crashed(path := tmp_path / "content.sqlite").commit(val(b"new"))
    sql(path, "INSERT INTO checkpt_v2(value) VALUES ('{')")
    done = fusefs("check", path, check=False)
    assert done.returncode == 1 and done.stderr.count(";") == 1 and "restore" in done.stderr
    assert done.stdout.count("no readable checkpoint") == done.stdout.count("log --lost") == 1


def test_the_commands_lead_from_a_crash_to_its_last_root(tmp_path):
    crashed = Crashed(path := tmp_path / "content.sqlite")
    older, newest = (crashed.commit(val(text)) for text in (b"old", b"new"))
    assert "no damage, but there are roots" in fusefs("check", path).stdout
    rows = json.loads(fusefs("log", "--lost", "--json", path).stdout)
    assert [row["id"] for row in rows] == [newest, older]
    fusefs("restore", path, newest[5:17])
    fusefs("gc", "--drop-lost", path)
    with opened(path) as store:
        assert (read(store.head, b"job/output"), lost(store)) == (b"new", [])


@needs_samples
@pytest.mark.parametrize("name", ["files", "sqlite_jobs", "sqlite_old"])
def test_a_store_that_was_stopped_cleanly_has_no_lost_root(name, tmp_path):
    copy = shutil.copytree(SHARED / "samples/flux" / name, tmp_path / name)
    with opened(copy) as store:
        assert (lost(store), store.notes()) == ([], [])


@needs_flux
@pytest.mark.parametrize("module", ["content-sqlite", "content-files"])
def test_the_last_root_of_a_killed_broker_comes_first(tmp_path, module):
    with Broker(tmp_path, f"content.backing-module={module}") as broker:
        broker.flux("run", "echo", "needle")
        broker.flux("queue", "drain")
        broker.flux("kvs", "put", "last=1")
        broker.flux("content", "flush")
        root = broker.flux("kvs", "getroot", "-b")
        broker.process.kill()
    with opened(tmp_path, writable=True) as store:
        store.gc(0, ignore)
        assert lost(store)[0] == root
        assert time.time_ns() - store.lost_roots()[0].time_ns < 600 * 10**9
        assert any(b"needle" in data for data in contents(store.tree(root)).values() if data)


LINES = [b"entry %d\n" % number for number in range(200)]


@pytest.fixture
def holed(tmp_path):
    files = FilesStore(tmp_path)
    files.root({"log": files.valref(*LINES), "good": val(b"1")}).close()
    (files.path / ref_of(LINES[150])).unlink()
    return files.path


def test_what_comes_before_a_lost_blob_can_be_read_and_is_not_taken_for_all(holed, mount):
    mounted, before = mount(holed), b"".join(LINES[:150])
    with open(mounted / "log", "rb", buffering=0) as file:
        assert file.read(1 << 16) == before
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            file.read(1 << 16)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)), open(mounted / "log", "ab") as file:
        file.write(b"more")
    (mounted / "log").write_bytes(b"anew")
    assert (mounted / "log").read_bytes() == b"anew"


def test_the_whole_of_a_value_that_lost_a_blob_is_never_given(holed):
    with opened(holed) as store, pytest.raises(Damaged):
        read(store.head, b"log")


def test_copy_salvages_the_rest_and_replaces_no_whole_copy(holed, tmp_path):
    (tmp_path / "notes").touch()  # so that the folder is no mere state directory
    done = fusefs("copy", holed, tmp_path / "out", check=False)
    assert done.returncode == 1
    assert "copied in part: log: it lacks 1 of its 200 pieces, at byte 1390" in done.stderr
    assert (tmp_path / "out/log").read_bytes() == b"".join(LINES[:150] + LINES[151:])
    (tmp_path / "out/log").write_bytes(b"".join(LINES))
    assert "not copied: log" in fusefs("copy", holed, tmp_path / "out", check=False).stderr
    assert (tmp_path / "out/log").read_bytes() == b"".join(LINES)
