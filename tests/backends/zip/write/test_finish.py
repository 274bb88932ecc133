"""What a writer leaves when it closes, and the form of what it wrote."""

import errno
import json
import os
import shutil
import zipfile
from datetime import datetime
from pathlib import Path

import pytest

from backends.changes import Change
from backends.errors import UnknownRevision
from backends.zip import MmapZipStore
from backends.zip import store as zip_store
from fusefs.commands.revisions import resolve
from tests.backends.zip.archives import (
    by_zipfile,
    created,
    noise,
    opened,
    passes_every_tool,
    streamed_names,
    zipped,
)
from tests.contract import moved
from tests.trees import commit, contents, info, new_file, put


@pytest.fixture
def path(tmp_path):
    return zipped(tmp_path / "a.zip", {"first": noise(9000), "d/e/f": "1", "last": "2"})


def names(path):
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def has_zip64(path):
    with zipfile.ZipFile(path) as archive:
        needs = any(each.extract_version == 45 for each in archive.infolist())
    return needs or b"PK\6\6" in (data := path.read_bytes()) or b"\xff" * 8 in data


def test_closing_compacts_and_keeps_order_owner_and_mode(path):
    path.chmod(0o640)
    if not os.geteuid():
        os.chown(path, 1234, 5678)
    before = path.stat()
    with opened(path, writable=True) as store:
        touched = Change(b"d", info(0o40755, mtime_ns=5), b"d", in_place=True)
        commit(store, new_file(b"a", b"new"), touched, new_file(b"first", b"3"))
        assert names(path) == ["first", "d/e/f", "last", "a"]
        commit(store, Change(b"d", None), moved(store, b"d", b"z"))
    assert names(path) == streamed_names(path) == ["first", "z/e/f", "last", "a"]
    assert path.stat()[:1] + path.stat()[4:6] == before[:1] + before[4:6]
    assert path.stat().st_size < 600 and not has_zip64(path)
    passes_every_tool(path)


@pytest.mark.parametrize("why", ["history", "link", "append_only", "large"])
def test_where_it_must_not_compact_it_says_what_gc_would_free(path, why, monkeypatch):
    if why == "large":
        monkeypatch.setattr(zip_store, "MAX_COMPACTED", 9000)
    os.link(path, twin := path.with_name("twin"))
    with opened(path, writable=True) as store:
        commit(store, Change(b"first", None))
        if why == "history":
            store.add_snapshot("one")
    if why != "link":
        twin.unlink()
    before = path.stat().st_ino
    with opened(path, writable=True, append_only=why == "append_only") as store:
        put(store, {b"new": b"1"})
        (line,) = store.finish()
        assert "gc' would free 8.8 KiB" in line
        assert store.finish() == []
    assert path.stat().st_ino == before
    assert [each for each in names(path) if ".fusefs" not in each] == ["d/e/f", "last", "new"]


def test_it_warns_of_7zip_where_no_entry_can_take_the_place_of_the_first(path):
    zipped(path, {"first": "1"})
    os.link(path, path.with_name("twin"))
    with opened(path, writable=True) as store:
        put(store, {b"first": noise(99_000)})
        assert ["7-Zip" in each for each in store.finish()] == [True]


def test_no_rewrite_without_dead_bytes_without_a_change_or_in_a_child(path):
    before = path.stat().st_ino
    with opened(path, writable=True) as store:
        put(store, {b"new": b"1"})
    store = opened(path, writable=True)
    commit(store, Change(b"first", None))
    if not (child := os.fork()):
        try:
            store.close()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    os.link(path, twin := path.with_name("twin"))
    store.close()
    twin.unlink()
    opened(path, writable=True).close()
    assert path.stat().st_ino == before


@pytest.mark.parametrize("call", ["fsync", "rename", "fchmod"])
def test_a_compaction_that_fails_does_not_fail_the_close(path, call, monkeypatch):
    def fail(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    with opened(path, writable=True) as store:
        put(store, {b"first": b"3"})
        monkeypatch.setattr(os, call, fail)
        store.finish()
    assert noise(9000)[:99] not in path.read_bytes()
    assert (by_zipfile(path)[b"first"], os.listdir(path.parent)) == (b"3", ["a.zip"])


def test_the_stand_in_goes_with_the_last_snapshot(path):
    with opened(path, writable=True) as store:
        store.add_snapshot("one")
        commit(store, Change(b"first", None))
        passes_every_tool(path)
        store.delete_snapshot("one")
        assert names(path) == ["d/e/f", "last"]


@pytest.mark.parametrize("deleted_first", ["first", "inner.zip"])
def test_what_is_in_front_stays_and_a_deleted_archive_does_not(path, deleted_first):
    inner = path.read_bytes()
    front = inner if deleted_first == "first" else b""
    path.write_bytes(front + zipped(path, {deleted_first: inner, "f": "1"}).read_bytes())
    with opened(path, writable=True) as store:
        commit(store, Change(deleted_first.encode(), None))
    assert path.read_bytes().startswith(front + b"PK\3\4")
    assert path.stat().st_size < len(front) + 200


def test_gc_repairs_zip64_and_a_late_mimetype(tmp_path):
    with MmapZipStore(path := tmp_path / "a.epub", "w") as mapped:
        mapped["odd"], mapped["array"] = b"123", noise(800)
        mapped["mimetype"] = b"application/epub+zip"
    assert has_zip64(path) and path.read_bytes().count(b"PK\6\6") == 1
    with opened(path, writable=True) as store:
        store.gc(0, lambda _: None)
    data = path.read_bytes()
    assert not has_zip64(path) and data.index(noise(800)) % 8 == 0
    assert data.startswith(b"mimetypeapplication/epub+zip", 30)
    passes_every_tool(path)


@pytest.mark.parametrize("leader", ["mimetype", "META-INF/MANIFEST.MF"])
@pytest.mark.parametrize("together", [False, True])
def test_a_new_mimetype_or_manifest_goes_first(tmp_path, leader, together):
    created(path := tmp_path / "a.zip").close()
    with opened(path, writable=True, compress="deflate") as store:
        files = {b"A": b"1", leader.encode(): b"a" * 200}
        for each in [files] if together else [dict([item]) for item in files.items()]:
            put(store, each)
    assert names(path)[0] == streamed_names(path)[0] == leader
    assert path.read_bytes().startswith(b"mimetypeaaaa", 30) == (leader == "mimetype")


def test_a_message_is_kept_through_gc(path):
    with opened(path, writable=True) as store:
        for name, message in (("one", ""), ("two", "é\nbecause")):
            assert store.add_snapshot(name, message).message == message
            assert json.loads(by_zipfile(path)[b".fusefs/history.json"])["version"] == 2
        store.gc(0, lambda _: None)
    with opened(path) as store:
        assert [each.message for each in store.snapshots().values()] == ["", "é\nbecause"]


def test_a_kept_head_stays_in_the_log_unless_it_is_empty(tmp_path):
    with created(path := tmp_path / "new.zip") as store:
        for data in (b"1", b"2"):
            store.keep_head()
            put(store, {b"f": data})
    with opened(path) as store:
        assert [contents(store.tree(each.id)) for each in store.log()] == [
            {b"f": b"2"},
            {b"f": b"1"},
        ]


def test_the_specimen_of_version_2_opens(tmp_path):
    """It has a snapshot with a message, and a path that is only partly in a code page."""
    path = shutil.copy(Path(__file__).with_name("version2.zip"), tmp_path)
    with opened(path, writable=True, encoding="cp866") as store:
        root = store.snapshots()["one"]
        assert root.message == "почему"
        for _ in range(2):
            assert {
                name.decode(): data for name, data in contents(store.tree(root.id)).items()
            } == {
                "Папка": None,
                "Папка/файл": b"old",
                "Папка/é漢": b"new",
            }
            put(store, {"Папка/файл".encode(): b"later"})
            store.gc(0, lambda _: None)


def test_a_date_gets_no_root_that_was_not_the_head_then(path):
    dates = []
    with opened(path, writable=True) as store:
        root = store.add_snapshot("one")
        put(store, {b"brief": b"1"})
        dates.append(datetime.now().isoformat())
        commit(store, Change(b"brief", None))
        assert store.head.id == root.id
        store.add_snapshot("two")
        put(store, {b"f": b"1"})
        store.restore(store.tree(root.id))
        dates.append(datetime.now().isoformat())
        store.add_snapshot("three")
        for date in dates:
            with pytest.raises(UnknownRevision, match="nearest"):
                resolve(store, date)
        assert resolve(store, "2999-01-01").id == root.id


def test_a_former_head_is_as_old_as_its_replacement(path):
    os.utime(path, (0, 0))
    with opened(path, writable=True) as store:
        old = store.head.id
        store.keep_head()
        put(store, {b"first": b"3"})
        store.gc(3600 * 10**9, lambda _: None)
        assert contents(store.tree(old))[b"first"] == noise(9000)
