"""Once its writer has closed, an archive holds nothing of what was deleted."""

import errno
import os
import random
import sys
import zipfile

import pytest
from zarr.core.buffer import cpu

import fusefs as library
from backends.changes import Change
from backends.errors import StoreError
from backends.zip import MmapZipStore
from backends.zip import store as zip_store
from fusefs.zarr import ZarrStore
from tests.backends.zip.archives import (
    TESTERS,
    by_zipfile,
    files_of,
    noise,
    opened,
    passes_every_tool,
    problems,
    shown,
    streamed_names,
    tool,
    zipped,
)
from tests.mounting import fusefs, run
from tests.reliability.disk import cuts
from tests.reliability.forking import MountPoint
from tests.reliability.recording import Recording
from tests.trees import commit, contents, put

SECRET = b"CONFIDENTIAL" * 30_000
KEPT = {b"first": b"1" * 50, b"last": noise(2000)}
GONE = Change(b"salaries", None)


@pytest.fixture(autouse=True)
def _every_archive_is_large(monkeypatch):
    monkeypatch.setattr(zip_store, "MAX_COMPACTED", 0)


def with_secret(path, place=1, secret=SECRET):
    files = [(name.decode(), data) for name, data in KEPT.items()]
    files.insert(place, ("salaries", secret))
    return zipped(path, files)


@pytest.fixture
def path(tmp_path):
    return with_secret(tmp_path / "a.zip")


def assert_gone(path, warns=False):
    """7-Zip `warns` of any program in front."""
    data = path.read_bytes()
    assert b"CONFIDENTIAL" not in data and b"salaries" not in data
    if warns:
        for command in TESTERS:
            tool(*command, path)
    else:
        passes_every_tool(path)


def delete(path):
    with opened(path, writable=True) as store:
        commit(store, GONE)


@pytest.mark.parametrize("program", [b"", b"#!/bin/sh\nexit\n"])
@pytest.mark.parametrize("place", range(3))
def test_a_dead_entry_is_overwritten_in_place(tmp_path, place, program):
    path = with_secret(tmp_path / "a.zip", place)
    path.write_bytes(program + path.read_bytes())
    inode = path.stat().st_ino
    delete(path)
    assert_gone(path, warns=bool(program))
    assert (path.stat().st_ino, by_zipfile(path)) == (inode, KEPT)
    assert path.read_bytes().startswith(program + b"PK\3\4")
    if not program:
        assert set(streamed_names(path)) == {"first", "last", ".fusefs/"}
        assert "last" in tool("sh", "-c", 'jar t < "$0"', path).stdout


def test_descriptors_stay_and_a_directory_behind_a_trailer_goes(tmp_path):
    for name, data in {"first": b"1", "salaries": SECRET, "last": b"2"}.items():
        (tmp_path / name).write_bytes(data)
    tool("sh", "-c", "zip -q - first salaries last | cat > a.zip; echo x >> a.zip", cwd=tmp_path)
    delete(path := tmp_path / "a.zip")
    assert_gone(path)
    assert streamed_names(path)[:3] == ["first", ".fusefs/", "last"]


def test_an_erased_range_is_not_written_again(path, monkeypatch):
    delete(path)
    written, pwrite = [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *each: written.append(len(each[1])) or pwrite(*each))
    with opened(path, writable=True) as store:
        commit(store, Change(b"last", None))
    assert 2000 < sum(written) < 4000


@pytest.mark.parametrize("seed", range(6))
def test_random_changes_leave_exactly_what_some_root_holds(tmp_path, seed):
    rng, path = random.Random(seed), zipped(tmp_path / "a.zip", {"a": "1", "z": "2"})
    values, kept, head = [], {}, {b"a": b"1", b"z": b"2"}
    for step in range(25):
        with opened(path, writable=True) as store:
            name, choice = rng.choice([b"a", b"b", b"c"]), rng.random()
            if choice < 0.15:
                store.add_snapshot(str(step))
                kept[str(step)] = dict(head)
            elif choice < 0.35 and kept:
                store.delete_snapshot(kept.popitem()[0])
            elif choice < 0.6 and name in head:
                commit(store, Change(name, None))
                del head[name]
            else:
                values.append(rng.randbytes(rng.choice([8, 40, 3000])))
                head[name] = values[-1]
                put(store, {name: head[name]})
        data, held = path.read_bytes(), {v for t in (head, *kept.values()) for v in t.values()}
        assert [each in data for each in values] == [each in held for each in values]
        with opened(path) as store:
            roots = store.snapshots().items()
            assert {name: contents(store.tree(root.id)) for name, root in roots} == kept
            assert (contents(store.head), problems(store)) == (head, [])
        del store
        tool("7z", "t", path)
    passes_every_tool(path)


@pytest.mark.parametrize("kind", ["store", "view", "own view", "own reader", "own tree"])
def test_a_reader_keeps_its_bytes_and_the_archive_is_compacted(path, kind):
    with opened(path, writable=True) as store:
        if kind == "view":
            with MmapZipStore(path) as mapped:
                held = mapped["salaries"]
        elif kind == "own view":
            held = store.head.view(b"salaries")
        elif kind == "own reader":
            held = store.head.open(b"salaries")
        else:
            held = store.head if kind == "own tree" else opened(path).head
        commit(store, GONE)
    assert_gone(path)
    held = held.open(b"salaries") if kind in ("store", "own tree") else held
    assert bytes(held if "view" in kind else held.read(0, len(SECRET))) == SECRET


def test_a_forked_child_is_a_reader(path):
    with opened(path, writable=True) as store:
        wait, go = os.pipe()
        if not (child := os.fork()):
            try:
                os.read(wait, 1)
                os._exit(contents(store.head)[b"salaries"] != SECRET)
            finally:
                os._exit(2)
        commit(store, GONE)
    os.write(go, b"!")
    assert os.waitpid(child, 0)[1] == 0
    assert_gone(path)


def test_a_snapshot_under_a_reader_copies_nothing(path):
    inode = path.stat().st_ino
    with opened(path):
        for name in "ab":
            with opened(path, writable=True) as store:
                store.add_snapshot(name)
    assert path.stat().st_ino == inode


def test_with_no_room_to_compact_a_small_archive_is_overwritten(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(zip_store, "MAX_COMPACTED", 1 << 30)
    monkeypatch.setattr(os, "fsync", full)
    delete(path)
    assert_gone(path)
    assert os.listdir(path.parent) == ["a.zip"]


@pytest.mark.parametrize("field", [20, 42])  # the packed size, and the offset
def test_data_that_a_damaged_record_has_lost_sight_of_is_not_erased(path, field):
    data = bytearray(path.read_bytes())
    data[data.rindex(b"PK\1\2") + field + 1] ^= 4
    path.write_bytes(data)
    with pytest.raises(StoreError, match=r"safe.*remain"):
        delete(path)
    assert KEPT[b"last"] in path.read_bytes()


def remove_by(way, path, mount):
    """In another process, where the limit of a small archive is the true one."""
    if way == "mount":
        mounted = mount(path)
        (mounted / "salaries").unlink()
        return fusefs("unmount", mounted.path, check=False)
    if way == "copy":
        (folder := path.with_name("folder")).mkdir()
        (folder / "first").write_bytes(b"1")
        return fusefs("copy", "--delete", "--exclude", "video", folder, path, check=False)
    if way == "snapshot":
        fusefs("snapshot", path, "one")
        with opened(path, writable=True) as store:
            commit(store, GONE)
        del store
        return fusefs("snapshot", "--delete", path, "one", check=False)
    code = {
        "block": "with fusefs.open(path, 'r+') as store: store.delete('salaries')",
        "exit": "store = fusefs.open(path, 'r+'); store.delete('salaries')",
        "zarr": "from fusefs.zarr import ZarrStore\n"
        "with ZarrStore(path, 'r+') as store: store.delete_sync('salaries')",
        "fsspec": "from fusefs.fsspec import FusefsFileSystem as F; F(path).rm('salaries')",
    }[way]
    return run(sys.executable, "-c", f"import fusefs; path = {str(path)!r}\n{code}", check=False)


WAYS = ["mount", "copy", "snapshot", "block", "exit", "zarr", "fsspec"]


def with_video(path):
    """Over 64 MiB, of which the disk holds next to nothing."""
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("video", bytes(65 << 20))
    run("fallocate", "--dig-holes", path, check=False)
    return path


@pytest.mark.parametrize("way", WAYS)
def test_every_writer_overwrites_in_a_large_archive(path, mount, way):
    inode = with_video(path).stat().st_ino
    assert remove_by(way, path, mount).returncode == 0
    assert b"CONFIDENTIAL" not in (data := path.read_bytes()) and b"salaries" not in data
    assert path.stat().st_ino == inode
    path.unlink()


@pytest.mark.parametrize("way", WAYS)
def test_every_writer_fails_if_it_can_neither_overwrite_nor_compact(path, mount, way):
    os.link(path, path.with_name("twin"))
    with opened(path) as reader:
        done = remove_by(way, path, mount)
        assert contents(reader.head)[b"salaries"] == SECRET
    assert done.returncode == 1 and "are safe" in done.stderr and "remain" in done.stderr
    assert b"salaries" not in by_zipfile(path)


@pytest.mark.parametrize("has_snapshot", [False, True])
@pytest.mark.parametrize("comment", [b"", b"CONFIDENTIAL"])
@pytest.mark.parametrize("face", [library.open, ZarrStore])
def test_mode_w_keeps_only_the_snapshots(tmp_path, face, comment, has_snapshot):
    path = zipped(tmp_path / "a.zip", {"first": "1"}, comment=comment)
    with opened(path, writable=True) as store:
        if has_snapshot:
            store.add_snapshot("one")
        put(store, {b"salaries": SECRET})
        store.keep_head()
    with face(path, "w") as keys:
        if face is ZarrStore:
            keys.set_sync("new", cpu.Buffer.from_bytes(b"2"))
        else:
            keys.set("new", b"2")
    assert_gone(path)
    with opened(path) as store:
        trees = [contents(store.tree(each.id)) for each in store.log()]
    assert trees == [{b"new": b"2"}] + [{b"first": b"1"}] * has_snapshot


def test_mode_w_drops_the_past_of_an_empty_head(tmp_path):
    path = zipped(tmp_path / "a.zip", {"salaries": SECRET})
    with opened(path, writable=True) as store:
        store.keep_head()
        commit(store, GONE)
    with library.open(path, "w") as keys:
        keys.set("new", b"2")
    assert_gone(path)


def test_mode_w_does_not_copy_what_it_wrote_for_one_replaced_key(tmp_path):
    with library.open(path := tmp_path / "a.zip", "w") as keys:
        keys.set("large", noise(99_000))
        keys.set("small", b"CONFIDENTIAL")
        keys.commit()
        keys.set("small", b"1")
        inode = path.stat().st_ino
    assert_gone(path)
    assert path.stat().st_ino == inode


@pytest.mark.parametrize("place", [0, 1])
def test_every_kill_and_power_cut_leaves_a_whole_tree_that_the_next_writer_erases(tmp_path, place):
    (folder := tmp_path / "disk").mkdir()
    path = with_secret(folder / "a.zip", place, SECRET[:9000])
    point, rng = MountPoint(tmp_path / "mnt"), random.Random(0)
    with opened(path, writable=True) as store:
        put(store, {b"new": b"1"})
    old = by_zipfile(path)
    del store
    os.link(path, tmp_path / "twin")  # which rules out compacting
    try:
        mounted = point.mount(path)
        recording = Recording(point.daemon.process.pid, folder)
        (mounted / "salaries").unlink()
        point.unmount()
        recording.finish()
    finally:
        point.clean_up()
    assert_gone(path)
    new, count = by_zipfile(path), 0
    for cut in cuts(recording.start, recording.steps):
        for image in (cut.image([True] * len(cut.unsynced)), *cut.images(rng, 6)):
            image.build(after := tmp_path / f"after-{(count := count + 1)}")
            assert (found := files_of(shown(after / "a.zip"))) in (old, new)
            with opened(after / "a.zip", writable=True) as store:
                put(store, {b"more": b"2"})
            assert by_zipfile(after / "a.zip") == found | {b"more": b"2"}
            assert (b"CONFIDENTIAL" in (after / "a.zip").read_bytes()) == (found == old)
