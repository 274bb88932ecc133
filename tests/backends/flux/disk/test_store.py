"""Checkpoints, history, locks and readers of the stores on disk."""

import errno
import itertools
import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing

import pytest

from backends import formats
from backends.changes import Change
from backends.errors import Damaged, NotAStore, StoreError, UnknownRevision, Unsupported
from backends.store import Options
from tests.backends.flux.stores import created, opened, problems, sql
from tests.contract import NOISE
from tests.mounting import run
from tests.trees import commit, contents, info, put, read, stored_size, stored_state

DAY = 86_400 * 10**9


@pytest.fixture(params=["content.sqlite", "content.files"])
def location(request, tmp_path):
    return tmp_path / "state" / request.param


@pytest.fixture
def database(tmp_path):
    with created(tmp_path / "state") as store:
        put(store, {b"a": b"1"})
    return tmp_path / "state" / "content.sqlite"


def in_another_process(script, *args):
    root = os.path.dirname(os.path.dirname(formats.__file__))
    start = "import os, sys\nfrom tests.backends.flux.stores import *\nfrom tests.trees import *\n"
    return run(sys.executable, "-c", start + script, *args, cwd=root, check=False)


def test_the_state_directory_opens_the_store_in_it(location):
    with created(location) as store:
        put(store, {b"a": b"1"})
    with formats.open_store(str(location.parent), Options()) as store:
        assert contents(store.head) == {b"a": b"1"}


def test_rows_are_as_flux_wants_them(database):
    with opened(database, writable=True) as store:
        for index in range(9):
            put(store, {b"text": b"%d" % index * 1000})
        head = store.head.id
    assert sql(database, "SELECT DISTINCT typeof(hash) FROM objects") == [("text",)]
    assert sql(database, "SELECT count(*) FROM objects WHERE size = 1000") == [(9,)]
    rows = sql(database, "SELECT value FROM checkpt_v2 ORDER BY id DESC")
    assert len(rows) == 5
    newest = json.loads(rows[0][0])
    assert (newest["version"], newest["rootref"], newest["sequence"]) == (1, head, 10)
    assert isinstance(newest["timestamp"], float)


def test_an_old_store_keeps_its_old_checkpoint_table(database):
    sql(database, "CREATE TABLE checkpt(key TEXT UNIQUE, value TEXT)")
    newest = "SELECT 'kvs-primary', value FROM checkpt_v2 ORDER BY id DESC LIMIT 1"
    sql(database, f"INSERT INTO checkpt {newest}")
    sql(database, "DROP TABLE checkpt_v2")
    sql(database, "ALTER TABLE objects DROP COLUMN epoch")
    with opened(database, writable=True) as store:
        put(store, {b"b": b"2"})
        assert contents(store.head) == {b"a": b"1", b"b": b"2"}
        head = store.head.id
    ((value,),) = sql(database, "SELECT value FROM checkpt")
    assert json.loads(value)["rootref"] == head
    assert not sql(database, "SELECT 1 FROM sqlite_master WHERE name = 'checkpt_v2'")


def test_gc_frees_only_what_is_old_and_unnamed(location):
    with created(location) as store:
        roots = []
        for index in range(8):
            put(store, {b"f": NOISE[index:][:200_000]})
            roots.append(store.head.id)
            if index == 1:
                store.add_snapshot("kept")
        assert [root.id for root in store.log()][:8] == roots[::-1]
        store.gc(DAY, lambda _: None)
        assert read(store.tree(roots[0]), b"f") == NOISE[:200_000]
        assert store.gc(0, lambda _: None) > 1_100_000
        assert [root.id for root in store.log()] == roots[-1:]
        assert read(store.tree(roots[1]), b"f") == NOISE[1:200_001]
        with pytest.raises(UnknownRevision):
            store.tree(roots[0])
        assert problems(store) == []
    assert stored_size(location) < 500_000


def test_a_newer_version_of_our_records_is_refused(location):
    with created(location) as store:
        store.add_snapshot("a")
    if location.is_dir():
        (location / "fusefs-snapshots").write_text('{"version":2}')
    else:
        sql(location, "UPDATE fusefs_version SET version = 2")
    with pytest.raises(Unsupported, match="version 2; upgrade"):
        opened(location)


def test_another_database_is_refused_and_left_alone(tmp_path):
    sql(tmp_path / "a.sqlite", "CREATE TABLE other(x)")
    before = stored_state(tmp_path)
    with pytest.raises(NotAStore, match="not a Flux"):
        opened(tmp_path / "a.sqlite", writable=True)
    assert stored_state(tmp_path) == before


def test_only_the_primary_namespace_is_on_disk(database):
    with pytest.raises(Unsupported, match="flux:"):
        opened(database, namespace="job-1")


@pytest.mark.parametrize("writable", [False, True])
def test_a_store_that_a_broker_has_locked_points_to_the_instance(database, writable):
    script = (
        "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]);"
        "c.executescript('PRAGMA locking_mode=EXCLUSIVE; CREATE TABLE t(x)'); print(flush=True);"
        "sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, database], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(StoreError, match=r"running Flux broker.*flux:"):
            opened(database, writable=writable)


def test_the_writer_keeps_its_hold_when_this_process_closes_the_file(database):
    with opened(database, writable=True) as store:
        put(store, {b"b": b"2"})
        formats.recognise(str(database))
        # Were it the last connection, this one would delete the log that we go on writing.
        assert in_another_process("sql(sys.argv[1], 'PRAGMA quick_check')", database).stderr == ""
        put(store, {b"c": b"3"})
        seen = in_another_process("print(sorted(contents(opened(sys.argv[1]).head)))", database)
        assert seen.stdout == "[b'a', b'b', b'c']\n"


def test_a_checkpoint_that_a_broker_wrote_meanwhile_is_not_overwritten(tmp_path):
    with created(tmp_path / "content.files") as store:
        checkpoint = tmp_path / "content.files" / "kvs-primary"
        theirs = json.dumps(json.loads(checkpoint.read_text()) | {"sequence": 99})
        checkpoint.write_text(theirs)
        with pytest.raises(StoreError, match="broker"):
            put(store, {b"a": b"1"})
        assert checkpoint.read_text() == theirs


def test_a_killed_writers_commits_are_read_without_touching_its_files(database):
    script = "s = opened(sys.argv[1], writable=True); put(s, {b'b': b'2'}); os._exit(0)"
    assert in_another_process(script, database).returncode == 0
    before = stored_state(database.parent)
    assert b"content.sqlite-wal" in before
    with opened(database) as store:
        assert contents(store.head) == {b"a": b"1", b"b": b"2"}
    assert stored_state(database.parent) == before
    opened(database, writable=True).close()
    assert os.listdir(database.parent) == ["content.sqlite"]


def test_a_reader_makes_no_file_while_it_reads(database):
    with opened(database) as store:
        assert contents(store.head) == {b"a": b"1"}
        assert os.listdir(database.parent) == ["content.sqlite"]


def test_a_reader_follows_writers_that_come_and_go(location):
    created(location).close()
    with opened(location) as reader:
        for index in range(4):
            data = NOISE[index:][:300_000]
            with opened(location, writable=True) as writer:
                put(writer, {b"f": data})
                if index % 2:
                    reader.refresh()
                    assert read(reader.head, b"f") == data
                    writer.gc(0, lambda _: None)
            reader.refresh()
            head = reader.head
            reader.refresh()
            assert reader.head is head
            assert read(head, b"f") == data


def test_a_reader_is_never_wrong_while_another_process_commits(database):
    script = (
        "for i in range(40):\n"
        "    with opened(sys.argv[1], writable=True) as s:\n"
        "        put(s, {b'n': b'%d' % i, b'f': b'%09d' % i * 9000})\n"
    )
    done = []
    writer = threading.Thread(target=lambda: done.append(in_another_process(script, database)))
    with opened(database) as store:
        writer.start()
        while True:
            is_last = not writer.is_alive()
            store.refresh()
            if store.head.stat(b"n"):
                assert read(store.head, b"f") == b"%09d" % int(read(store.head, b"n")) * 9000
            if is_last:
                break
        assert (done[0].stderr, read(store.head, b"n")) == ("", b"39")


def test_the_one_file_is_whole_after_a_close_though_a_reader_stays(database, tmp_path):
    with closing(sqlite3.connect(database)) as other:
        other.execute("SELECT count(*) FROM objects").fetchall()
        with opened(database, writable=True) as store:
            put(store, {b"b": b"2"})
        (tmp_path / "copy.sqlite").write_bytes(database.read_bytes())
    with opened(tmp_path / "copy.sqlite") as store:
        assert contents(store.head) == {b"a": b"1", b"b": b"2"}


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "state"
    folder.mkdir()
    if run("mount", "-t", "tmpfs", "-o", "size=2m", "small", folder, check=False).returncode:
        pytest.skip("mounting a small tmpfs needs root")
    yield folder
    run("umount", "-l", folder)


def test_a_full_disk_fails_the_commit_and_frees_what_it_took(small_disk, location):
    with created(location) as store:
        put(store, {b"a": b"1"})
        with pytest.raises((StoreError, OSError)) as caught:
            put(store, {b"big": NOISE})
        assert caught.value.errno == errno.ENOSPC
        assert stored_size(location.parent) < 200_000
        put(store, {b"b": NOISE[:300_000]})
        script = "print(sorted(contents(opened(sys.argv[1]).head)))"
        assert in_another_process(script, location).stdout == "[b'a', b'b']\n"
    with opened(location) as store:
        assert contents(store.head) == {b"a": b"1", b"b": NOISE[:300_000]}


@pytest.mark.parametrize("earlier", [0, 1])
def test_a_commit_after_a_full_disk_survives_a_kill(small_disk, earlier):
    created(small_disk / "s.sqlite").close()
    script = (
        "s = opened(sys.argv[1], writable=True)\n"
        "for _ in range(int(sys.argv[2])): put(s, {b'a': b'1'})\n"
        "try: put(s, {b'big': os.urandom(9 << 20)})\n"
        "except Exception: put(s, {b'b': b'2'})\n"
        "os._exit(0)"
    )
    assert in_another_process(script, small_disk / "s.sqlite", earlier).stderr == ""
    with opened(small_disk / "s.sqlite") as store:
        assert sorted(contents(store.head)) == [b"a"] * earlier + [b"b"]


@pytest.mark.parametrize("ending", ["s.close()", "os._exit(0)"])
def test_a_store_on_read_only_media_is_read(small_disk, ending):
    script = f"s = created(sys.argv[1]); put(s, {{b'a': b'1'}}); {ending}"
    assert in_another_process(script, small_disk / "s.sqlite").stderr == ""
    run("mount", "-o", "remount,ro", small_disk)
    with opened(small_disk / "s.sqlite") as store:
        assert contents(store.head) == {b"a": b"1"}


@pytest.mark.parametrize("kills", [5, pytest.param(300, marks=pytest.mark.soak)])
def test_a_kill_during_commits_and_gc_loses_nothing_that_was_committed(location, kills):
    created(location).close()
    rng = random.Random(7)
    for _ in range(kills):
        source, sink = os.pipe()
        pid = os.fork()
        if not pid:
            try:
                store = opened(location, writable=True)
                for n in itertools.count():
                    put(store, {b"n": b"%d" % n, b"d/f": NOISE[n:][:90_000]})
                    os.write(sink, b".")
                    if n % 2:
                        store.gc(0, lambda _: None)
            finally:
                os._exit(1)
        os.close(sink)
        with open(source, "rb") as acknowledged:
            assert acknowledged.read(1)
            time.sleep(rng.random() / 40)
            os.kill(pid, signal.SIGKILL)
            assert os.waitpid(pid, 0)[1] == signal.SIGKILL
            last = len(acknowledged.read())
        with opened(location, writable=rng.random() < 0.5) as store:
            n = int(read(store.head, b"n"))
            assert n in (last, last + 1)
            assert read(store.head, b"d/f") == NOISE[n:][:90_000]
            assert problems(store) == []


def test_files_are_synced_before_the_checkpoint_names_them(tmp_path, monkeypatch):
    folder, events = tmp_path / "content.files", []
    with created(folder) as store:
        before = set(os.listdir(folder))
        fsync, rename = os.fsync, os.rename

        def note_sync(fd):
            events.append(os.path.basename(os.readlink(f"/proc/self/fd/{fd}")))
            fsync(fd)

        monkeypatch.setattr(os, "fsync", note_sync)
        monkeypatch.setattr(os, "rename", lambda *paths: events.append("RENAME") or rename(*paths))
        put(store, {b"d/f": NOISE})
    switch = events.index("RENAME")
    assert set(os.listdir(folder)) - before <= set(events[:switch])
    assert events[switch - 2 : switch + 2] == [folder.name, "fusefs-scratch", "RENAME", folder.name]


def test_a_commit_that_failed_after_its_checkpoint_can_be_followed_by_more(tmp_path, monkeypatch):
    def rename_and_fail(*paths):
        os.replace(*paths)
        raise OSError(errno.EIO, "late")

    with created(tmp_path / "content.files") as store:
        with monkeypatch.context() as patch:
            patch.setattr(os, "rename", rename_and_fail)
            for data in (NOISE, NOISE[1:]):
                with pytest.raises(OSError, match="late"):
                    put(store, {b"a": data})
        with opened(store.location) as again:
            assert problems(again) == []
        put(store, {b"b": b"2"})
    with opened(store.location) as again:
        assert contents(again.head) == {b"b": b"2"}


def test_a_commit_moves_the_head_though_a_failed_attempt_stored_its_root(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "failed")

    with created(tmp_path / "content.files") as store:
        for rename in (lambda *paths: fail(os.replace(*paths)), fail):
            with monkeypatch.context() as patch, pytest.raises(OSError, match="failed"):
                patch.setattr(os, "rename", rename)
                put(store, {b"a": b"1"})
        put(store, {b"a": b"1"})
        put(store, {b"b": b"2"})
        assert contents(store.head) == {b"a": b"1", b"b": b"2"}


def test_a_lost_checkpoint_is_not_taken_for_an_empty_store(location):
    with created(location) as store:
        put(store, {b"a": NOISE})
    if location.is_dir():
        (location / "kvs-primary").unlink()
    else:
        sql(location, "UPDATE checkpt_v2 SET value = '{'")
    with opened(location, writable=True) as store:
        for action in (lambda: contents(store.head), lambda: store.gc(0, lambda _: None)):
            with pytest.raises(Damaged, match="checkpoint"):
                action()
        before = stored_state(location.parent)
        commit(store, Change(b"", info(0o40700), b"", in_place=True))
        assert stored_state(location.parent) == before
        bad_rows = 0 if location.is_dir() else 2
        assert [each.path for each in problems(store)] == [None] * (1 + bad_rows)
        store.restore(store.tree(next(store.log()).id))
        assert contents(store.head) == {b"a": NOISE}
        assert problems(store) == []
