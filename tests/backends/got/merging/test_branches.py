"""What a merge starts from, what it costs, and what gc and sync keep for it."""

import random

import pytest
from msgspec.structs import replace

from backends import got
from backends.changes import Change
from backends.got import history
from backends.got.packs.repository import Repository
from backends.store import Options
from fusefs.commands.merge import merge
from tests.contract import moved
from tests.trees import commit, contents, new_file, put, stored_size, stored_state


def ignore(_):
    pass


@pytest.fixture
def branch(store, reopen):
    def make(name):
        store.add_branch(name, store.head)
        return reopen(writable=True, branch=name)

    put(store, {b"f": b"old", b"gone": b"old"})
    return make


def test_a_clash_and_a_dry_run_change_no_file_of_the_store(store, branch, location):
    put(branch("b"), {b"f": b"theirs", b"new": b""})
    put(store, {b"f": b"ours"})
    before = stored_state(location)
    assert not merge(store, "b").merged and merge(store, "b", "theirs", dry_run=True).merged
    assert stored_state(location) == before


def test_one_sides_bytes_and_the_others_mode_both_stand(store, branch):
    put(branch("b"), {b"f": b"new"})
    commit(store, Change(b"f", replace(store.head.stat(b"f"), mode=0o100600), b"f"))
    assert not merge(store, "b").clashes
    assert (contents(store.head)[b"f"], store.head.stat(b"f").mode) == (b"new", 0o100600)


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        (b"a.tar.gz", b"a", b".tar.gz"),
        (b"m.cpython-311.pyc", b"m.cpython-311", b".pyc"),
        (b".bashrc", b".bashrc", b""),
        ("é".encode() * 125 + b".txt", "é".encode() * 110, b".txt"),
    ],
)
def test_the_version_set_aside_keeps_its_suffix_and_fits(store, branch, name, start, end):
    put(branch("b"), {name: b"theirs"})
    put(store, {name: b"ours"})
    kept = merge(store, "b", "keep-both").clashes[0].kept_as
    assert kept[: -len(end) - 4] == start + b".conflict-20231114-221320-" and kept.endswith(end)
    assert contents(store.head).items() >= {name: b"theirs", kept: b"ours"}.items()


def test_an_older_revision_merges_and_leaves_the_rest_for_later(store, branch):
    other = branch("b")
    put(other, {b"f": b"1"})
    other.add_snapshot("first")
    put(other, {b"f": b"2"})
    merge(store, "first")
    assert contents(store.head)[b"f"] == b"1"
    store.gc(0, ignore)
    assert not merge(store, "b").clashes and contents(store.head)[b"f"] == b"2"
    assert not merge(store, "first").changes


def test_a_restore_is_a_change_like_any_other(store, branch):
    other, first = branch("b"), store.head
    put(store, {b"f": b"new"})
    merge(other, "main")
    store.restore(first)
    merge(other, "main")
    assert contents(other.head)[b"f"] == b"old"


def test_a_branch_made_by_a_slow_clock_finds_its_ancestor(store, branch, monkeypatch):
    monkeypatch.setattr(history.time, "time_ns", lambda: 10**18)
    commit(branch("b"), Change(b"gone", None))
    monkeypatch.undo()
    put(store, {b"f": b"new"})
    assert merge(store, "b").base and contents(store.head) == {b"f": b"new"}


def test_crossed_merges_clash_where_they_were_settled_differently(store, branch):
    other = branch("b")
    put(store, {b"f": b"main"})
    put(other, {b"f": b"b"})
    store.add_snapshot("before")
    merge(store, "b", "ours")
    merge(other, "before", "ours")
    commit(other, Change(b"gone", None))
    result = merge(store, "b", "ours")
    assert [clash.path for clash in result.clashes] == [b"f"]
    assert contents(store.head) == {b"f": b"main"}


def test_without_an_ancestor_nothing_is_removed(store, branch):
    other = branch("b")
    commit(other, Change(b"gone", None), new_file(b"new", b"1"))
    other.add_snapshot("s")
    other.close()
    store.delete_branch("b", force=True)
    store.gc(0, ignore)
    assert merge(store, "s").base is None
    assert contents(store.head) == {b"f": b"old", b"gone": b"old", b"new": b"1"}


def test_gc_keeps_the_ancestor_only_while_both_branches_last(store, branch):
    put(store, {b"big": random.Random(0).randbytes(1 << 20)})
    other = branch("b")
    for number in range(2):
        commit(store, Change(b"big", None), new_file(b"ours", b"%d" % number))
        commit(other, Change(b"big", None), Change(b"gone", None), new_file(b"f", b"%d" % number))
    assert store.gc(0, ignore) < 1 << 20
    assert not merge(store, "b").clashes and contents(store.head) == {b"f": b"1", b"ours": b"1"}
    other.close()
    store.delete_branch("b")
    assert store.gc(0, ignore) > 1 << 20
    assert list(store.check(False, ignore)) == []


def test_a_synced_copy_merges_only_what_is_new(store, branch, tmp_path):
    other = branch("b")
    put(other, {b"f": b"theirs"})
    put(store, {b"f": b"ours"})
    merge(store, "b", "ours")
    for number in range(2):
        put(other, {b"later": b"%d" % number})
    store.gc(0, ignore)
    got.create(place := str(tmp_path / "copy.got"), Options())
    with got.open_store(place, Options(writable=True)) as copy:
        copy.pull(store, ignore)
        copy.gc(0, ignore)
        result = merge(copy, "b")
        assert (result.clashes, [each.path for each in result.changes]) == ([], [b"later"])
        store.pull(copy, ignore)
        assert store.head.id == copy.head.id and not merge(store, "b").changes


def test_sync_moves_a_branch_that_was_merged_and_made_anew(store, branch, tmp_path):
    put(other := branch("b"), {b"f": b"new"})
    got.create(place := str(tmp_path / "copy.got"), Options())
    with got.open_store(place, Options(writable=True)) as copy:
        copy.pull(store, ignore)
        put(store, {b"g": b""})
        merge(store, "b")
        other.close()
        store.delete_branch("b")
        put(branch("b"), {b"h": b""})
        copy.pull(store, ignore)
        assert copy.branches() == store.branches()


def test_a_merge_costs_what_changed(store, branch, reopen, location, monkeypatch):
    files = {b"d%d/%d" % (number % 40, number): b"%d" % number for number in range(8000)}
    put(store, files | {b"big": random.Random(0).randbytes(4 << 20)})
    other = branch("b")
    commit(other, Change(b"big", None), moved(other, b"big", b"moved"), new_file(b"d3/3", b"b"))
    put(store, {b"d30/30": b"main"})
    store.close()
    fresh, size, reads, real = reopen(writable=True), stored_size(location), [], Repository.get
    monkeypatch.setattr(Repository, "get", lambda *args: reads.append(real(*args)) or reads[-1])
    assert len(merge(fresh, "b").changes) == 3
    assert 0 < len(reads) < 50 and sum(map(len, reads)) < 400_000
    assert stored_size(location) - size < 50_000


@pytest.mark.parametrize("is_settled_on_the_branch", [False, True])
def test_what_was_overwritten_unseen_clashes_in_one_merge(
    store, reopen, is_settled_on_the_branch, monkeypatch
):
    monkeypatch.setattr(history, "_PAGE_PATHS", 1)
    put(store, {b"f": b"unseen", b"g": b"unseen"})
    commit(store, *(replace(new_file(name, b"stale"), contested=True) for name in (b"f", b"g")))
    store.close()
    main, other = reopen(writable=True), reopen(writable=True, branch=store.branch)
    put(other, {b"later": b""})
    main.gc(0, ignore)
    if is_settled_on_the_branch:
        put(main, {b"more": b""})
        result = merge(other, "main", "ours")
    else:
        assert not merge(main, other.branch).merged
        result = merge(main, other.branch, "theirs")
    assert [clash.path for clash in result.clashes] == [b"f", b"g"]
    put(other, {b"f": b"again"})
    assert not merge(main, other.branch).clashes and contents(main.head)[b"f"] == b"again"
