"""A Got store in a bucket: what it costs, several writers, and a failing service."""

import errno
import itertools
import os
import random
import threading
import time
from pathlib import Path

import pytest
from msgspec.structs import replace

from backends import got
from backends.changes import Change
from backends.common.remote import Unreachable
from backends.errors import Damaged, Refused, Unsupported
from backends.got.packs import bucket
from backends.got.repair import rebuild
from backends.got.sharing import queue
from backends.store import Options
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.backends.got.corpus import ignore, noise, small_files
from tests.contract import edited, moved, written
from tests.s3 import CUT_REPLY, DROP, LOSE_REPLY
from tests.trees import commit, contents, info, new_file, put, read, stored_size


def read_all(tree):
    return {path: data for path, data in contents(tree).items() if data is not None}


def is_refs_put(request):
    return request.method == "PUT" and request.path.endswith("/refs")


def test_20000_small_files_take_few_requests(s3, reopen):
    files = small_files(b"top", 20_000)
    put(reopen(writable=True), files)
    assert len(s3.requests) <= 100
    print(f"write: {len(s3.requests)} requests")

    s3.requests.clear()
    tree, path = reopen(cache="reader").head, b"top/d7/e4/f9007"
    assert read(tree, path) == files[path]
    assert len(s3.requests) <= 20 and s3.received <= 4 << 20
    print(f"cold read: {len(s3.requests)} requests, {s3.received} bytes")

    s3.requests.clear()
    assert read_all(tree) == files
    assert len(s3.requests) <= 100
    print(f"read all: {len(s3.requests)} requests")
    again = reopen(cache="reader")
    s3.requests.clear()
    assert read_all(again.head) == files
    assert s3.requests == []


def test_a_large_file_is_read_ahead_in_large_ranges_and_only_once(s3, reopen):
    data = noise(40 << 20)
    put(reopen(writable=True), {b"f": data})
    reader = reopen().head.open(b"f")
    s3.requests.clear()
    assert reader.read(30 << 20, 10) == data[30 << 20 :][:10]
    assert s3.received <= 2 << 20
    for offset in range(0, len(data), 128 << 10):
        assert reader.read(offset, 128 << 10) == data[offset : offset + (128 << 10)]
    assert len(s3.requests) <= 45 and s3.received < 1.05 * len(data)


def test_the_cache_keeps_to_its_limit_and_may_rot(s3, reopen, tmp_path, monkeypatch):
    monkeypatch.setenv("FUSEFS_CACHE_MIB", "4")
    data = noise(10 << 20)
    put(reopen(cache="c", writable=True), {b"f": data})
    assert 1 << 20 < stored_size(tmp_path / "c") <= 4 << 20
    assert (tmp_path / "c/fusefs").stat().st_mode & 0o777 == 0o700
    for block in (tmp_path / "c/fusefs/blocks").iterdir():
        block.write_bytes(block.read_bytes()[:-40] + bytes(40))
    assert read(reopen(cache="c").head, b"f") == data
    assert stored_size(tmp_path / "c") <= 4 << 20
    (tmp_path / "file/fusefs").mkdir(parents=True)
    (tmp_path / "file/fusefs/blocks").touch()
    assert read(reopen(cache="file").head, b"f") == data


def test_check_reads_the_bucket_and_not_the_cache(s3, reopen):
    store = reopen(writable=True)
    put(store, {b"f": noise(5 << 20)})
    [key] = [key for key in s3.sizes() if "/packs/" in key]
    data = s3.get(key)
    s3.put(key, data[:9999] + bytes(9) + data[10008:])
    assert [each.path for each in store.check(False, ignore)] == [None, b"f"]
    with pytest.raises(Damaged):
        read(reopen().head, b"f")
    list(store.check(True, ignore))
    put(store, {b"f": noise(5 << 20)})
    assert read(reopen().head, b"f") == noise(5 << 20)


def test_a_look_at_an_unchanged_branch_is_one_empty_reply(s3, reopen):
    reader, writer = reopen(), reopen(writable=True)
    assert reader.traits.staleness == writer.traits.staleness == 1.5 and writer.traits.remote
    s3.requests.clear()
    reader.refresh()
    assert [request.status for request in s3.requests] == [304]
    put(writer, {b"a": b"1"})
    reader.refresh()
    assert contents(reader.head) == {b"a": b"1"}


def test_a_small_commit_after_a_look_takes_three_requests(s3, reopen, monkeypatch):
    monkeypatch.setattr(got.open_branch, "STALENESS", 3600)
    monkeypatch.setattr(queue, "_LOOK_SECONDS", 3600)
    store = reopen(writable=True)
    store.refresh()
    s3.requests.clear()
    for number in range(10):
        put(store, {b"f": b"%d" % number})
    assert len(s3.requests) <= 3 * 10 + 2
    store.close()
    assert len(s3.sizes()) <= 6


def test_four_writers_with_different_paths_all_reach_the_head(reopen):
    writers = [reopen(writable=True) for _ in range(4)]
    files = [{b"shared/%d-%d" % (w, n): noise(2000, 9 * w + n) for n in range(5)} for w in range(4)]

    def write(writer, own):
        for path, data in own.items():
            put(writer, {path: data})

    threads = [
        threading.Thread(target=write, args=each) for each in zip(writers, files, strict=True)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    store = reopen()
    assert read_all(store.head) == files[0] | files[1] | files[2] | files[3]
    assert (list(store.branches()), len(list(store.log()))) == (["main"], 21)
    assert list(store.check(False, ignore)) == []


@pytest.mark.parametrize("is_contested", [False, True])
def test_two_writers_of_one_path_both_keep_their_version(reopen, is_contested):
    first, second = reopen(writable=True), reopen(writable=True)
    put(first, {b"f": b"first"})
    if is_contested:
        second.refresh()
    commit(second, replace(new_file(b"f", b"second"), contested=is_contested))
    put(second, {b"g": b"later"})
    assert second.branch.startswith("main-conflict-") and second.branch in second.notes()[0]
    assert contents(reopen().head) == {b"f": b"first"}
    assert contents(reopen(branch=second.branch).head) == {b"f": b"second", b"g": b"later"}


def test_a_commit_to_a_deleted_branch_is_kept(reopen):
    admin = reopen(writable=True)
    admin.add_branch("b", admin.head)
    writer = reopen(writable=True, branch="b")
    put(writer, {b"old": b"1"})
    admin.delete_branch("b", force=True)
    admin.gc(0, ignore)
    put(writer, {b"new": b"2"})
    assert contents(reopen(branch=writer.branch).head) == {b"old": b"1", b"new": b"2"}


def test_gc_spares_what_another_writer_builds_on_until_it_has_gone(s3, reopen):
    data, admin = noise(5 << 20), reopen(writable=True)
    put(admin, {b"f": data})
    slow = reopen(writable=True)
    commit(admin, Change(b"f", None))
    admin.gc(0, ignore)
    commit(slow, moved(slow, b"f", b"copy"))
    assert contents(reopen().head) == {b"copy": data}
    commit(slow, Change(b"copy", None))
    slow.close()
    assert admin.gc(0, ignore) > len(data)
    assert sum(s3.sizes().values()) < 100_000


def test_the_lease_of_a_dead_writer_lapses(s3, reopen, monkeypatch):
    put(reopen(writable=True), {b"f": noise(1 << 20)})
    admin = reopen(writable=True)
    commit(admin, Change(b"f", None))
    assert admin.gc(0, ignore) < 1 << 20
    monkeypatch.setattr(bucket, "LEASE_SECONDS", -9)
    assert admin.gc(0, ignore) > 1 << 20


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_conflict_after_gc_makes_a_sound_branch(reopen, is_deleted):
    admin = reopen(writable=True)
    admin.add_branch("b", admin.head)
    slow = reopen(writable=True, branch="b")
    base = slow.head.id
    put(reopen(writable=True, branch="b"), {b"f": b"first"})
    if is_deleted:
        admin.delete_branch("b", force=True)
    admin.gc(10**18, ignore)
    put(slow, {b"f": b"second"})
    again = reopen(branch=slow.branch)
    assert list(again.check(False, ignore)) == []
    assert [root.id for root in again.log()][:2] == [slow.head.id, base]
    admin.gc(0, ignore)


def test_a_writer_whose_lease_has_lapsed_builds_on_nothing_that_is_gone(reopen, monkeypatch):
    admin = reopen(writable=True)
    put(admin, {b"f": noise(1 << 20)})
    asleep = reopen(writable=True)
    change = moved(asleep, b"f", b"copy")
    commit(admin, Change(b"f", None))
    monkeypatch.setattr(bucket, "LEASE_SECONDS", -9)
    admin.gc(0, ignore)
    with pytest.raises(Refused, match="gc has freed"):
        commit(asleep, change)
    asleep.refresh()
    put(asleep, {b"g": b"1"})
    assert contents(reopen().head) == {b"g": b"1"}
    assert list(admin.check(False, ignore)) == []


def test_gc_removes_nothing_from_the_writers_folder_but_leases(s3, reopen, monkeypatch):
    strangers = {"store/writers/notes.txt", "store/writers/by-year/20242025"}
    for key in strangers:
        s3.put(key, b"not ours")
    monkeypatch.setattr(bucket, "LEASE_SECONDS", -9)
    reopen(writable=True).gc(0, ignore)
    assert strangers <= s3.sizes().keys()


def test_sync_outlasts_a_gc_of_its_source(reopen, tmp_path):
    writer = reopen(writable=True)
    put(writer, {b"f": noise(5 << 20)})
    got.create(str(tmp_path / "disk"), Options())
    calls = itertools.count()

    def collect_once(_):
        if next(calls) == 0:
            commit(writer, Change(b"f", None), new_file(b"g", b"2"))
            writer.gc(0, ignore)

    with got.open_store(str(tmp_path / "disk"), Options(writable=True)) as local:
        local.pull(reopen(), collect_once)
        assert contents(local.head) == {b"g": b"2"}
        assert list(local.check(False, ignore)) == []


def test_a_store_can_be_made_in_a_folder_that_a_console_made(s3):
    s3.put("made/", b"")
    s3.put("made/theirs", b"1")
    with pytest.raises(Refused, match="already exists"):
        got.create(s3.url("made"), Options())
    s3.delete("made/theirs")
    got.create(s3.url("made"), Options())
    with got.open_store(s3.url("made"), Options(writable=True)) as store:
        put(store, {b"f": b"1"})
        store.gc(0, ignore)
        assert contents(store.head) == {b"f": b"1"}


def test_the_cache_leaves_half_of_a_small_disk_free(reopen, tmp_path, monkeypatch):
    def small_disk(_):
        free = max((8 << 20) - stored_size(tmp_path / "c"), 0) // 4096
        return os.statvfs_result((4096, 4096, 2048, free, free, 0, 0, 0, 0, 255))

    monkeypatch.setattr(os, "statvfs", small_disk)
    put(reopen(cache="c", writable=True), {b"f": noise(10 << 20)})
    assert 1 << 20 < stored_size(tmp_path / "c") <= 4 << 20


def test_random_faults_lose_and_double_nothing(s3, reopen):
    rng, store, files = random.Random(0), reopen(writable=True), {}
    faults = [500, 503, DROP, LOSE_REPLY, CUT_REPLY]
    s3.fault = lambda _: rng.choice(faults) if rng.random() < 0.15 else None
    for number in range(10):
        files[b"f%d" % number] = noise(100_000, number)
        commit(store, new_file(b"f%d" % number, files[b"f%d" % number]))
        store.add_snapshot(f"s{number}")
    assert len(list(store.log())) == 11
    store.gc(0, ignore)
    again = reopen()
    assert contents(again.head) == files
    assert (list(again.branches()), len(again.snapshots())) == (["main"], 10)
    assert list(again.check(False, ignore)) == []


@pytest.mark.parametrize("job", ["gc", "repair", "commit", "sync"])
def test_a_lost_reply_costs_nothing_though_a_gc_came_between(s3, reopen, job, tmp_path):
    store, kept = reopen(writable=True), os.urandom(6 << 20)
    got.create(str(tmp_path / "disk"), Options(branch="brought"))
    with got.open_store(str(tmp_path / "disk"), Options(writable=True, branch="brought")) as disk:
        put(disk, {b"brought": os.urandom(6 << 20)})
    put(store, {b"junk": os.urandom(1 << 20), b"kept": kept})
    commit(store, Change(b"junk", None))
    other = reopen(writable=True)
    pack = max(store.repository.files.sizes().items(), key=lambda each: each[1])[0]
    puts = itertools.count()

    def fault(request):
        turn = next(puts) if is_refs_put(request) else None
        if turn == 1:
            other.refresh()
            if job == "sync":
                other.add_snapshot("s")
                other.add_branch("copy", other.tree(other.branches()["brought"].id))
                other.delete_branch("brought", force=True)
            s3.put("store/packs/" + "00" * 12, b"an orphan")
            other.gc(0, ignore)
        return LOSE_REPLY if turn == 0 else None

    s3.fault = fault
    match job:
        case "gc":
            store.gc(0, ignore)
        case "repair":
            rebuild(store.repository, [pack])
        case "commit":
            put(store, {b"new": os.urandom(6 << 20)})
        case "sync":
            store.pull(got.open_store(str(tmp_path / "disk"), Options(branch="brought")), ignore)
    assert next(puts) > 2
    again = reopen()
    assert contents(again.head)[b"kept"] == kept
    assert list(again.check(False, ignore)) == []


@pytest.mark.parametrize("job", ["commit", "snapshot", "branch", "restore", "gc", "sync"])
def test_a_lost_reply_is_recognised_though_another_writer_came_between(s3, reopen, job, tmp_path):
    store, other = reopen(writable=True), reopen(writable=True)
    put(store, {b"a": b"1"})
    other.add_branch("source", other.head)
    got.create(str(tmp_path / "disk"), Options(branch="brought"))
    puts = itertools.count()

    def fault(request):
        turn = next(puts) if is_refs_put(request) else None
        if turn == 1:
            put(other, {b"other": b"2"})
        return LOSE_REPLY if turn == 0 else None

    s3.fault = fault
    match job:
        case "commit":
            commit(store, Change(b"a", None), moved(store, b"a", b"b"))
        case "snapshot":
            store.add_snapshot("s")
        case "branch":
            store.add_branch("b", store.head)
        case "restore":
            store.restore(store.head)
        case "gc":
            s3.put("store/packs/" + "00" * 12, b"an orphan")
            assert store.gc(0, ignore) > 0
        case "sync":
            store.pull(got.open_store(str(tmp_path / "disk"), Options()), ignore)
    assert next(puts) == 3
    again = reopen()
    assert contents(again.head) == {b"b" if job == "commit" else b"a": b"1", b"other": b"2"}
    assert store.branch == "main"
    assert list(again.check(False, ignore)) == []


@pytest.mark.parametrize("first_fault", [LOSE_REPLY, DROP])
def test_a_commit_that_failed_in_doubt_is_not_doubled(s3, reopen, monkeypatch, first_fault):
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0.1")
    store, other = reopen(writable=True), reopen(writable=True)
    put(store, {b"a": b"1", b"log": b"x"})
    changes = [Change(b"a", None), moved(store, b"a", b"b")]

    def go_down(request):
        if is_refs_put(request):
            s3.fault = lambda _: 503
            return first_fault
        return None

    s3.fault = go_down
    with pytest.raises(Unreachable):
        commit(store, *changes, edited(store, b"log", b"log", 1, [written(0, b"y")]))
    s3.fault = None
    put(other, {b"other": b"2"})
    store.refresh()
    commit(store, *changes, edited(store, b"log", b"log", 2, [written(0, b"yz")]))
    assert store.branch == "main"
    assert contents(reopen().head) == {b"b": b"1", b"log": b"yz", b"other": b"2"}


@pytest.mark.parametrize("seconds", [0.5, pytest.param(30, marks=pytest.mark.soak)])
def test_a_commit_waits_out_an_outage(s3, reopen, seconds):
    store, end = reopen(writable=True), time.monotonic() + seconds
    s3.fault = lambda request: DROP if request.method == "PUT" and time.monotonic() < end else None
    put(store, {b"f": noise(100_000)})
    assert contents(reopen().head) == {b"f": noise(100_000)}
    assert len(list(store.log())) == 2


def test_a_service_that_ignores_conditions_is_not_written_to(s3, reopen):
    before = s3.sizes()
    s3.fault = lambda request: request.headers.pop("if-match", None) and None
    with pytest.raises(Unsupported, match="ignores conditional puts"):
        reopen(writable=True)
    assert s3.sizes() == before


def test_a_store_goes_to_a_bucket_and_back_as_plain_files(s3, reopen, tmp_path):
    store = reopen(writable=True)
    put(store, {b"f": noise(5 << 20)})
    for key in s3.sizes():
        os.makedirs(tmp_path / Path(key).parent, exist_ok=True)
        (tmp_path / key).write_bytes(s3.get(key))
    with got.open_store(str(tmp_path / "store"), Options(writable=True)) as local:
        put(local, {b"g": b"2"})
        s3.requests.clear()
        assert store.pull(local, ignore).sent < 10_000 and s3.sent < 50_000
        assert reopen().head.id == local.head.id
    assert contents(store.head) == {b"f": noise(5 << 20), b"g": b"2"}


def test_a_working_tree_that_slept_past_its_lease_commits_on_the_new_head(reopen, monkeypatch):
    admin = reopen(writable=True)
    put(admin, {b"f": noise(1 << 20)})
    tree = WorkTree(reopen(writable=True))
    committer = Committer(tree)
    tree.files.write(tree.create(tree.root, b"g", info(0o100644)), 0, b"ours")
    commit(admin, Change(b"f", None))
    monkeypatch.setattr(bucket, "LEASE_SECONDS", -9)
    admin.gc(0, ignore)
    with pytest.raises(Refused) as caught:
        committer.commit()
    assert caught.value.errno == errno.ESTALE
    committer.refresh()
    committer.commit()
    assert contents(reopen().head) == {b"g": b"ours"}
