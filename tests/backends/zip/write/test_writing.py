import errno
import os
import random
import sys
import threading
import tracemalloc
import zipfile
from contextlib import nullcontext

import pytest
from msgspec.structs import replace

from backends.changes import Change, Extent
from backends.errors import Busy, Damaged, Refused, StoreError, Unsupported
from backends.zip import history
from tests.backends.zip.archives import (
    assembled,
    by_zipfile,
    created,
    extracted,
    files_of,
    flip,
    noise,
    opened,
    passes_every_tool,
    problems,
    prose,
    raw_entry,
    shown,
    tool,
    zipped,
)
from tests.contract import edited, moved, written
from tests.trees import commit, contents, info, new_dir, new_file, new_symlink, put, read


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zip"


@pytest.fixture
def store(path):
    with created(path) as store:
        yield store


def gc(store, keep_ns=0):
    return store.gc(keep_ns, lambda _: None)


def test_other_programs_accept_every_stage(store, path):
    put(store, {b"first": noise(2_000_000), b"d/e/f": b"1", "é".encode(): b"2", b"empty": b""})
    commit(store, new_symlink(b"link", b"d/e"), new_dir(b"void"))
    commit(store, Change(b"d", None), Change(b"first", None), moved(store, b"d", b"moved"))
    commit(store, Change(b"empty", info(0o100700, mtime_ns=-(10**18)), b"empty", in_place=True))
    passes_every_tool(path)
    assert extracted(path) == contents(store.head)
    root = store.add_snapshot("one")
    put(store, {b"moved/e/f": b"3"})
    gc(store)
    passes_every_tool(path)
    assert extracted(path).keys() - contents(store.head).keys() == {
        b".fusefs",
        b".fusefs/history.json",
        b".fusefs/roots",
        b".fusefs/roots/" + root.id.encode(),
    }
    store.delete_snapshot("one")
    assert extracted(path) == contents(store.head)


@pytest.mark.parametrize("first", ["ab", "abc", "abcd", "a.txt", "longer name", "ours"])
@pytest.mark.parametrize("other", [b"z", b"z/f"])
def test_7zip_accepts_an_archive_whose_first_entry_has_gone(path, first, other):
    def agree():
        listed = tool("7z", "l", "-ba", "-slt", path).stdout.count("Path = ")
        with zipfile.ZipFile(path) as archive:
            assert listed == len(archive.namelist())
        tool("7z", "t", path)
        assert {k: v for k, v in extracted(path).items() if b".fusefs" not in k} == shown(path)
        assert problems(store) == []

    name, data = first.encode(), prose(300_000)
    if first != "ours":
        zipped(path, {first: data}, zipfile.ZIP_DEFLATED)
    with created(path) if first == "ours" else opened(path, writable=True) as store:
        put(store, {name: data, other: b"1"} if first == "ours" else {other: b"1"})
        root, older = store.add_snapshot("one"), store.head
        commit(store, Change(name, None))
        agree()
        assert read(older, name) == data
        emptied = store.add_snapshot("two")
        store.restore(store.tree(root.id))
        agree()
        assert read(store.head, name) == data
        commit(store, Change(name, None), Change(b"z", None))
        agree()
        for kept in (root, emptied):
            gc(store)
            agree()
            store.restore(store.tree(kept.id))
            agree()
        assert read(store.tree(root.id), name) == data


def test_7zip_accepts_an_empty_archive(store, path):
    tool("7z", "t", path)
    store.add_snapshot("empty")
    passes_every_tool(path)
    store.delete_snapshot("empty")
    store.close()
    tool("7z", "t", path)
    assert path.stat().st_size == 22


@pytest.mark.parametrize("seconds", [-(2**33), -1, 0, 1_700_000_001, 2**31 + 1, 2**33])
def test_mode_and_time_come_back(store, path, seconds):
    wanted = info(0o104751, 1, mtime_ns=seconds * 10**9)
    commit(store, replace(new_file(b"new", b"1"), info=wanted), new_file(b"old", b"1"))
    commit(store, Change(b"old", wanted, b"old", in_place=True))
    with opened(path) as again:
        found = {(each.mode, each.mtime_ns) for _, each in again.head.list(b"")}
    assert found == {(wanted.mode, wanted.mtime_ns)}


def test_new_metadata_copies_no_data(store, path):
    put(store, {b"f": noise(100_000)})
    before = path.stat().st_size
    commit(store, Change(b"f", info(0o100600, 100_000, mtime_ns=0), b"f", in_place=True))
    assert path.stat().st_size == before


@pytest.mark.parametrize("front", [b"", b"#!/bin/sh\nexit # PK\3\4\n"])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_foreign_archive_keeps_its_bytes_comment_and_program(path, tmp_path, front, streamed):
    files = {"text": prose(9000), "gone": noise(9000), "d/moves": prose(400_000)}
    zipped(path, files, zipfile.ZIP_DEFLATED, b"a comment")
    if streamed:
        tool("zip", "-q", "-fd", path, "--out", tmp_path / "b.zip", "--copy", "*")
        os.rename(tmp_path / "b.zip", path)
    with zipfile.ZipFile(path) as archive:
        entries = path.read_bytes()[: archive.start_dir]
    path.write_bytes(front + path.read_bytes())
    path.chmod(0o751)
    with opened(path, writable=True) as store:
        gone = Change(b"d/moves", None), Change(b"gone", None)
        commit(store, *gone, moved(store, b"d/moves", b"moved"), new_file(b"new", b"1"))
        assert path.read_bytes().startswith(front + entries)
        expected = {b"d": None, b"text": files["text"], b"moved": files["d/moves"], b"new": b"1"}
        assert extracted(path) == expected
        assert gc(store) > 9000
        assert gc(store) == 0
    assert path.read_bytes().startswith(front + b"PK\3\4")
    assert path.stat().st_mode & 0o777 == 0o751
    assert extracted(path) == shown(path) == expected
    with zipfile.ZipFile(path) as archive:
        assert archive.comment == b"a comment"
        assert archive.getinfo("moved").compress_type == zipfile.ZIP_DEFLATED
    if not front:
        passes_every_tool(path)


def test_an_archive_in_front_is_kept_like_a_program(path, tmp_path):
    front = zipped(tmp_path / "front.zip", {"theirs": "0"}).read_bytes()
    path.write_bytes(front + zipped(path, {"f": "1", "g": noise(999)}).read_bytes())
    with opened(path, writable=True) as store:
        root = store.add_snapshot("one")
        put(store, {b"junk": noise(999)})
        store.restore(store.tree(root.id))
        assert gc(store) > 0
    assert path.read_bytes().startswith(front)
    assert by_zipfile(path)[b"g"] == noise(999)


def test_bytes_after_the_end_record_are_not_overwritten(path):
    before = zipped(path, {"f": "1"}).read_bytes() + b"a signature"
    path.write_bytes(before)
    with opened(path, writable=True) as store:
        put(store, {b"g": b"2"})
        assert path.read_bytes().startswith(before)
    assert path.read_bytes().endswith(b"a signature")
    assert by_zipfile(path) == shown(path) == {b"f": b"1", b"g": b"2"}


def test_an_encrypted_archive_is_read_only_and_says_so(path, tmp_path):
    (tmp_path / "f").write_text("1")
    tool("zip", "-qP", "secret", path, "f", cwd=tmp_path)
    with opened(path, writable=True, password=lambda: b"secret") as store:
        assert not store.writable
        assert "encrypted" in store.notes()[0]
        for action in (lambda: put(store, {b"g": b"2"}), lambda: gc(store)):
            with pytest.raises(Refused, match="encrypted"):
                action()


def test_append_only_refuses_changes_to_committed_entries(store, path):
    put(store, {b"d/f": b"1"})
    store.close()
    with opened(path, writable=True, append_only=True) as store:
        before = path.read_bytes()
        for change in (
            Change(b"d", None),
            new_file(b"d/f", b"2"),
            edited(store, b"d/f", b"d/f", 0, []),
            Change(b"d/f", info(0o100600, 1), b"d/f", in_place=True),
        ):
            with pytest.raises(Refused, match="append-only"):
                commit(store, change)
        assert path.read_bytes() == before
        touched = Change(b"d", info(0o40755, mtime_ns=5), b"d", in_place=True)
        commit(store, touched, new_file(b"d/g", b"2"))
    assert by_zipfile(path) == {b"d/f": b"1", b"d/g": b"2"}


@pytest.mark.parametrize(
    ("name", "mode", "size", "code"),
    [
        (b"fifo", 0o10644, 0, errno.EPERM),
        (b".fusefs", 0o40755, 0, errno.EPERM),
        (b"huge", 0o100644, 1 << 50, errno.EFBIG),
        (b"d/" * 40_000 + b"f", 0o100644, 0, errno.ENAMETOOLONG),
    ],
    ids=["fifo", "reserved", "huge", "long"],
)
def test_what_a_zip_cannot_hold_is_refused_at_once(store, name, mode, size, code):
    store.admit(b"d/.fusefs", info(0o100644))
    with pytest.raises(Refused) as caught:
        store.admit(name, info(mode, size))
    assert caught.value.errno == code


def test_damage_is_not_passed_on_under_a_new_crc(store, path):
    put(store, {b"f": noise(2_000_000)})
    flip(path, 5000)
    extents = [Extent(0, 10_000), written(10_000, b"!")]
    with pytest.raises(Damaged, match="CRC"):
        commit(store, edited(store, b"f", b"f", 10_001, extents))
    commit(store, Change(b"f", None), moved(store, b"f", b"g"))
    gc(store)
    assert [each.path for each in problems(store)] == [b"g"]


@pytest.mark.parametrize("damage", ["signature", "size", "offset"])
@pytest.mark.parametrize(("old", "new"), [(b"d/f", b"d/g"), (b"d", b"e")])
def test_an_entry_that_cannot_be_copied_is_renamed_where_it_lies(path, damage, old, new):
    data = zipped(path, {"d/f": noise(2_000_000), "good": "1"}).read_bytes()
    start = data.index(b"PK\1\2", 2_000_000)
    flip(path, {"signature": 0, "size": start + 23, "offset": start + 45}[damage])
    entries = path.read_bytes()[:start]
    with opened(path, writable=True) as store:
        root = store.add_snapshot("one")
        commit(store, Change(old, None), moved(store, old, new), new_file(b"new", b"2"))
        assert [each.path for each in problems(store) if not each.revision] == [
            b"d/f".replace(old, new)
        ]
        assert (read(store.head, b"good"), read(store.head, b"new")) == (b"1", b"2")
        store.restore(store.tree(root.id))
        assert store.head.id == root.id
        with nullcontext() if damage == "signature" else pytest.raises(StoreError, match="remain"):
            store.finish()
    assert path.read_bytes()[100:start] == entries[100:]
    assert path.stat().st_size < len(data) + 5000


def test_gc_names_a_damaged_size_rather_than_free_nothing(path):
    data = zipped(path, {"bad": "1", "gone": bytes(9999)}).read_bytes()
    flip(path, data.index(b"PK\1\2") + 23)
    with opened(path, writable=True) as store:
        commit(store, Change(b"gone", None))
        before = path.read_bytes()
        with pytest.raises(Damaged, match="'bad': it reaches past"):
            gc(store)
        assert path.read_bytes() == before
        commit(store, Change(b"bad", None))
        assert gc(store) > 9999


@pytest.mark.parametrize("offset", [26, 27, 28, 29])
@pytest.mark.parametrize("only_in_a_snapshot", [False, True])
def test_deleting_a_first_entry_with_a_damaged_length_spares_the_next(
    path, offset, only_in_a_snapshot
):
    flip(zipped(path, {"bad": "1234", "good": noise(50_000)}), offset)
    with opened(path, writable=True) as store:
        root = store.add_snapshot("one")
        commit(store, Change(b"bad", None), *[Change(b"good", None)] * only_in_a_snapshot)
        assert read(store.tree(root.id), b"good") == noise(50_000)


def test_deleting_an_entry_that_points_at_the_first_leaves_that_its_header(path):
    data = zipped(path, {"good": "1", "bad": "2"}).read_bytes()
    at = data.rindex(b"PK\1\2") + 42
    path.write_bytes(data[:at] + bytes(4) + data[at + 4 :])
    with opened(path, writable=True) as store:
        commit(store, Change(b"bad", None))
    assert by_zipfile(path) == {b"good": b"1"}


@pytest.mark.parametrize("how", ["appended", "replaced", "truncated"])
def test_the_work_of_another_program_is_not_overwritten(store, path, tmp_path, how):
    put(store, {b"f": b"1"})
    os.utime(path, (5, 5))
    put(store, {b"g": b"2"})
    if how == "appended":
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("theirs", "3")
    elif how == "replaced":
        os.rename(zipped(tmp_path / "b.zip", {"theirs": "3"}), path)
    else:
        os.truncate(path, 100)
    before = path.read_bytes()
    for action in (lambda: put(store, {b"h": b"4"}), lambda: gc(store)):
        with pytest.raises(StoreError, match=r"another program|truncated"):
            action()
    store.close()
    assert path.read_bytes() == before


def test_gc_spares_a_file_that_has_taken_the_name_of_the_archive(store, path, tmp_path):
    put(store, {b"f": b"1", b"gone": noise(999)})
    commit(store, Change(b"gone", None))
    path.rename(tmp_path / "backup.zip")
    zipped(path, {"theirs": "2"})
    with pytest.raises(StoreError, match="another program"):
        gc(store)
    with pytest.raises(StoreError, match="remain"):
        store.close()
    assert (by_zipfile(path), shown(tmp_path / "backup.zip")) == ({b"theirs": b"2"}, {b"f": b"1"})
    assert len(os.listdir(tmp_path)) == 2


def test_the_note_on_unsupported_methods_follows_the_head(path):
    assembled(path, raw_entry(b"first"), raw_entry(b"odd", method=98))
    with opened(path, writable=True) as store:
        root = store.add_snapshot("one")
        commit(store, Change(b"odd", None))
        assert store.notes() == []
        store.restore(store.tree(root.id))
        assert "PPMd" in "".join(store.notes())


def test_a_reader_sees_only_whole_commits(store, path):
    def write():
        for step in range(1, 80):
            put(store, {b"%d" % each: b"%d," % step * (step % 7 * 300 + 1) for each in range(20)})
            if step % 20 == 0:
                gc(store)

    put(store, {b"%d" % each: b"0," for each in range(20)})
    writer, seen = threading.Thread(target=write), set()
    with opened(path) as reader:
        writer.start()
        while writer.is_alive():
            reader.refresh()
            assert reader.notes() == []
            for tree in (contents(reader.head), shown(path)):
                assert (len(tree), len(set(tree.values()))) == (20, 1)
                seen.add(tree[b"0"])
        reader.refresh()
        head = reader.head
        assert contents(head) == contents(store.head)
        assert read(head, b"0").startswith(b"79,"), "the writer stopped early"
        assert len(seen) >= 3
        reader.refresh()
        assert reader.head is head


def test_gc_keeps_ids_readers_alignment_and_the_lock(store, path):
    put(store, {b"odd": noise(123), b"kept": noise(400_000)})
    commit(store, Change(b"odd", None))
    root, reader, view = store.add_snapshot("a"), store.head.open(b"kept"), store.head.view(b"kept")
    assert gc(store) > 0
    assert store.head.id == root.id == store.add_snapshot("b").id
    assert reader.read(0, 400_000) == view == noise(400_000)
    assert path.read_bytes().index(noise(400_000)) % 8 == 0
    with pytest.raises(Busy):
        opened(path, writable=True)
    assert os.listdir(path.parent) == ["a.zip"]


def test_gc_drops_a_former_head_once_it_is_old_enough(store, path):
    root = store.add_snapshot("empty")
    put(store, {b"f": noise(100_000)})
    former = store.head.id
    store.restore(store.tree(root.id))
    gc(store, 3600 * 10**9)
    assert read(store.tree(former), b"f") == noise(100_000)
    assert gc(store) > 100_000
    assert [each.id for each in store.log()] == [root.id]


def test_check_names_the_snapshot_that_is_damaged(store, path):
    put(store, {b"f": noise(1000)})
    store.add_snapshot("old")
    put(store, {b"f": b"new"})
    flip(path, 500)
    assert [(each.path, each.revision) for each in problems(store)] == [(b"f", "old")]


def test_damaged_history_leaves_the_head_and_stops_gc(store, path):
    put(store, {b"f": b"1"})
    store.add_snapshot("one")
    store.close()
    flip(path, path.read_bytes().index(b'"snapshots"'))
    with opened(path, writable=True) as store:
        put(store, {b"g": b"2"})
        assert contents(store.head) == {b"f": b"1", b"g": b"2"}
        assert [each.path for each in problems(store)] == [history.HISTORY_KEY]
        with pytest.raises(Damaged):
            gc(store)


def test_snapshots_are_out_of_reach_once_another_program_has_moved_the_entries(store, path):
    put(store, {b"a": b"first", b"b": b"other"})
    root = store.add_snapshot("one")
    store.close()
    tool("zip", "-qd", path, "a")
    with opened(path, writable=True) as store:
        assert contents(store.head) == {b"b": b"other"}
        assert "another program" in store.notes()[0]
        with pytest.raises(StoreError):
            store.tree(root.id)
        with pytest.raises(Damaged, match="zip -d"):
            gc(store)
    tool("zip", "-qd", path, ".fusefs/*")
    with opened(path, writable=True) as store:
        assert store.add_snapshot("two").id == store.head.id


def test_history_of_a_newer_version_is_refused(path):
    assembled(path, raw_entry(history.HISTORY_KEY, b'{"version": 3, "snapshots": 7}'))
    with pytest.raises(Unsupported, match="newer fusefs"):
        opened(path)


def test_random_commits_match_a_model(path):
    rng = random.Random(5)
    model = {b"%d/%d" % (each % 5, each): b"%d" % each for each in range(1500)}
    zipped(path, {name.decode(): data for name, data in model.items()})
    with opened(path, writable=True) as store:
        for step in range(40):
            changes = {}
            for name in rng.sample(sorted(model), 60):
                changes[name] = Change(name, None)
                data = model.pop(name)
                if rng.random() < 0.8:
                    target = b"%d/%d-%b" % (rng.randrange(5), step, data)
                    changes[target], model[target] = moved(store, name, target), data
            commit(store, *(changes[name] for name in sorted(changes)))
            assert {name for name, each in store.head.walk() if each.is_file} == model.keys()
        assert files_of(contents(store.head)) == by_zipfile(path) == model
        assert len(store.head.catalog.directory.runs) < 1200
    renamed = sum(b"-" in name for name in model)
    assert renamed > 700 and len(model) < 1100


def test_many_small_commits_leave_the_directory_in_a_few_runs(path):
    files = {b"%d" % number: b"data" for number in range(60)}
    with created(path) as store:
        for name, data in files.items():
            put(store, {name: data})
        assert len(store.head.catalog.directory.runs) <= 2
        assert contents(store.head) == by_zipfile(path) == files


def test_a_large_directory_is_cheap_to_hold_and_to_commit_to(path):
    count = 20_000
    with created(path) as store:
        commit(store, *(new_file(b"file-%07d.txt" % each, b"") for each in range(count)))
    tracemalloc.start()
    try:
        store = opened(path, writable=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 300 * count
    events = []

    def trace(*_):
        events.append(None)
        return trace

    with store:
        sys.settrace(trace)
        try:
            commit(store, Change(b"file-0010000.txt", None), new_file(b"new", b"1"))
        finally:
            sys.settrace(None)
        assert len(events) < 3000
        assert sum(1 for _ in store.head.list(b"")) == count


def test_more_entries_than_the_old_end_record_can_count(store, path):
    commit(store, *(new_file(b"%d" % each, b"") for each in range(70_000)))
    commit(store, Change(b"0", None), Change(b"7", None), moved(store, b"7", b"moved"))
    store.close()
    passes_every_tool(path)
    with opened(path) as again:
        assert sum(1 for _ in again.head.list(b"")) == 69_999


def test_a_large_entry_lets_go_of_its_own_pages_and_of_no_others(store, path, monkeypatch):
    commit(store, new_file(b"old", noise(1 << 20)))
    advised = []
    monkeypatch.setattr(os, "posix_fadvise", lambda _, *advice: advised.append(advice))
    commit(store, new_file(b"large", bytes(50 << 20)))
    with zipfile.ZipFile(path) as archive:
        start = archive.getinfo("large").header_offset
    assert [(offset, length >> 20, advice) for offset, length, advice in advised] == [
        (start, mib, os.POSIX_FADV_DONTNEED) for mib in (16, 32, 48)
    ]
