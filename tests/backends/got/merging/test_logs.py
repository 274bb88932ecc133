"""What logs and the catalog record, and that neither makes a commit or gc cost more with age."""

import os
import pwd
import socket
import time

import pytest
from msgspec.structs import replace

from backends import got
from backends.errors import Damaged, Refused
from backends.got import history
from backends.got.gc import summaries
from backends.got.naming import catalog
from backends.got.packs.refs import Entry, encode_refs
from backends.got.packs.repository import Repository
from backends.store import Options
from tests.backends.got.corpus import ignore
from tests.backends.got.test_store import is_sound
from tests.trees import put, read

DAY = 86400 * 10**9


def notes(store):
    return [(root.author, root.message) for root in store.log()]


def test_each_commit_keeps_its_author_and_message(reopen, tmp_path, monkeypatch):
    with reopen() as store:
        expected = notes(store)
    assert expected == [(f"{pwd.getpwuid(os.getuid()).pw_name}@{socket.gethostname()}", "")]
    for author in ("ann", "bob", "ann"):
        monkeypatch.setenv("FUSEFS_AUTHOR", author)
        with reopen(writable=True) as store:
            for number in range(15):
                message = {3: "why", 4: "why", 9: "long " * 300}.get(number, "")
                with store.with_message(message):
                    put(store, {b"file": b"%d" % len(expected)})
                expected.insert(0, (author, message))
    store = reopen(writable=True)
    store.add_branch("b", store.head)
    put(side := reopen(writable=True, branch="b"), {b"side": b""})
    before = store.head
    with store.with_message("merged"):
        store.merge(side.head, "b", None, False)
    with store.with_message("undone"):
        store.restore(before)
    with pytest.raises(Refused, match="16 KiB"), store.with_message("x" * 20_000):
        put(store, {b"never": b""})
    expected[:0] = [("ann", "undone"), ("ann", "merged")]
    got.create(str(tmp_path / "copy"), Options())
    with got.open_store(str(tmp_path / "copy"), Options(writable=True)) as copy:
        copy.pull(store, ignore)
        assert notes(copy) == notes(store) == expected


def test_a_deletion_is_recorded_without_the_name(store, location):
    taken = store.add_snapshot("secret name", "secret message")
    store.add_branch("b", store.head)
    head = store.repository.refs.branches[b"b"].head
    store.delete_snapshot("secret name")
    store.delete_branch("b")
    add_snapshots(store, 100)
    store.gc(0, ignore)
    found = store.repository, store.repository.refs
    [snapshot] = catalog.deletions(*found, "snapshot", b"secret name")
    assert snapshot.entry == Entry(bytes.fromhex(taken.id), taken.time_ns)
    assert [each.entry for each in catalog.deletions(*found, "branch", b"b")] == [head]
    assert catalog.deletions(*found, "snapshot", b"b") == []
    assert not any(b"secret" in x.read_bytes() for x in location.rglob("*") if x.is_file())


def add_snapshots(store, count):
    snapshot = catalog.Snapshot(history.entry_now(store.head.root), branch=b"main")
    new = {b"s%d" % number: snapshot for number in range(count)}
    store._open.update(lambda work, refs: catalog.with_snapshots(work, refs, new))


def test_the_refs_of_version_2_shrink_at_the_first_commit_and_stay_small(store, location, reopen):
    entry = history.entry_now(store.head.root)
    old = {b"old%d" % number: entry for number in range(2000)}
    refs = replace(
        store.repository.refs, version=2, old_snapshots=old, old_messages={b"old7": b"m"}
    )
    (location / "refs").write_bytes(encode_refs(refs))
    expected = dict(store.snapshots())
    assert len(expected) == 2000 and expected["old7"].message == "m"
    for number in range(20):
        put(store, {b"file": b"%d" % number})
        expected[f"new{number}"] = store.add_snapshot(f"new{number}")
        store.delete_snapshot(f"old{number * 100}")
        del expected[f"old{number * 100}"]
        assert (location / "refs").stat().st_size < 4096
        assert store.snapshots() == expected
    store.gc(0, ignore)
    assert is_sound(store) and reopen().snapshots() == expected
    assert read(store.tree(expected["new3"].id), b"file") == b"3"


def spoil(store, location, ref):
    place = store.repository.fetch(ref).place
    [path] = location.glob(f"*/{place.file.hex()}")
    data = bytearray(path.read_bytes())
    data[place.offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("copies", [[0], [1], [0, 1]])
def test_snapshots_outlive_damage_to_one_copy_of_the_catalog(store, location, reopen, copies):
    add_snapshots(store, 300)
    expected, refs = set(store.snapshots()), store.repository.refs
    for copy in copies:
        *_, leaf = catalog.needed_blobs(
            store.repository, replace(refs, catalog=(refs.catalog[copy],))
        )
        spoil(store, location, leaf)
    put(store, {b"commits": b"go on"})
    if len(copies) == 1:
        assert set(reopen().snapshots()) == expected
    with pytest.raises(Damaged, match="gc frees nothing"):
        store.gc(0, ignore)
    assert not is_sound(store)
    problems = list(store.check(True, ignore))
    assert all(each.repaired for each in problems) == (len(copies) == 1)
    left = set(reopen().snapshots())
    assert is_sound(store) and (left == expected if len(copies) == 1 else set() < left < expected)


def age(store, commits):
    """As if the head had been followed by so many commits, whose roots are gone, and come back."""

    def update(work, refs):
        branch = refs.branches[b"main"]
        for _ in range(commits // 32):
            now = time.time_ns()
            entries = tuple(Entry(os.urandom(32), now - back) for back in range(32))
            log = work.put(history.Page(entries, branch.log).encode())
            branch = replace(branch, head=entries[0], length=branch.length + 32, log=log)
        branch = history.extend(work, branch, history.entry_now(store.head.root))
        return replace(refs, branches=refs.branches | {b"main": branch})

    store._open.update(update)
    store.refresh()


def blobs_read_by_gc(store, monkeypatch):
    put(store, {b"file": os.urandom(8)})
    with monkeypatch.context() as patch:
        reads, get = [], Repository.get
        patch.setattr(Repository, "get", lambda self, ref: reads.append(ref) or get(self, ref))
        patch.setattr(history, "load", lambda *x, load=history.load: reads.append(x) or load(*x))
        store.gc(0, ignore)
    return len(reads)


def test_gc_does_not_read_the_commits_that_it_has_collected(store, reopen, monkeypatch):
    put(store, {b"base": b"1"})
    base = store.head.id
    store.add_branch("b", store.head)
    put(side := reopen(writable=True, branch="b"), {b"side": b""})
    costs = []
    for commits in (1280, 12_800):
        age(store, commits)
        store.gc(0, ignore)
        costs.append(blobs_read_by_gc(store, monkeypatch))
    assert costs[1] <= costs[0] < 40
    assert store.gc(0, ignore) == 0 and is_sound(store)
    assert len(list(store.timeline())) == store.repository.refs.branches[b"main"].length
    assert store.merge(side.head, "b", None, False).base == base
    merged = side.head.id
    put(side, {b"side": b"later"})
    store.gc(0, ignore)
    assert store.merge(side.head, "b", None, True).base == merged


def test_a_summary_changes_nothing_of_what_gc_keeps(store, location, reopen):
    store.add_branch("b", store.head)
    with reopen(writable=True, branch="b") as side:
        put(side, {b"side": b""})
        store.merge(side.head, "b", None, False)
    merged_log = history.load(store.repository, store.repository.refs.branches[b"main"].log).merged
    store.delete_branch("b")
    put(store, {b"file": b"old"})
    old = store.add_snapshot("s").id
    put(store, {b"file": b"new"})
    age(store, 1280)
    store.gc(0, ignore)
    store.delete_snapshot("s")
    store.gc(DAY, ignore)
    assert read(store.tree(old), b"file") == b"old"
    store.gc(0, ignore)
    assert old not in [root.id for root in store.log()]
    assert store.repository.has(merged_log[0].log)

    [summary] = summaries.noted(store.repository.refs).values()
    spoil(store, location, summary)
    store.gc(0, ignore)
    assert is_sound(store) and len(list(store.timeline())) > 1280
