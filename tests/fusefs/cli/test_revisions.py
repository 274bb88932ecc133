"""A revision is what it says, whichever command is given it, mounted or not, and in Python."""

import os
import time
from contextlib import contextmanager
from datetime import date, timedelta
from unittest import mock

import fsspec
import pytest
from msgspec.structs import replace

import fusefs
from backends.errors import Refused, UnknownRevision
from backends.got.naming import catalog
from backends.got.packs.refs import encode_refs
from tests.fusefs.cli.running import as_json, lines, values, write
from tests.mounting import SUFFIXES, WITH_HISTORY, refusal, wait_until
from tests.reliability.kinds import open_store

every_format = pytest.mark.parametrize("suffix", [SUFFIXES[each] for each in WITH_HISTORY])


@pytest.fixture(params=["store", "mount"])
def target_of(request, mount):
    return mount if request.param == "mount" else lambda store: store


@contextmanager
def days_ago(days):
    ns, seconds = time.time_ns, time.time
    with (
        mock.patch("time.time_ns", lambda: ns() - days * 86400 * 10**9),
        mock.patch("time.time", lambda: seconds() - days * 86400),
    ):
        yield


def day(ago):
    return str(date.fromtimestamp(time.time() - ago * 86400))


def write_on(branch, store, text, *snapshots):
    with fusefs.open(store, "r+", branch=branch) as keys:
        keys.set("paper", text)
        for name in snapshots:
            keys.snapshot(name)


def auto(number):
    return f"auto-{date(2020, 1, 1) + timedelta(number):%Y%m%d}T000000Z"


@pytest.fixture
def forked(tmp_path):
    """Each branch has two automatic snapshots, and those of `trial` are the newer."""
    store = tmp_path / "s.got"
    with days_ago(9):
        write(store, {"paper": b"first"}, auto(0))
        lines("branch", store, "trial")
    with days_ago(8):
        write_on("main", store, b"main", auto(1))
    with days_ago(7):
        write_on("trial", store, b"trial", auto(2), auto(3))
    write_on("main", store, b"now")
    return store


def as_version_2(store):
    """Its snapshots then do not say on which branch they were taken."""
    with open_store(store) as opened:
        refs = opened.repository.refs
        old = {name: x.entry for name, x in catalog.snapshots(opened.repository, refs).items()}
    (store / "refs").write_bytes(
        encode_refs(replace(refs, version=2, records={}, old_snapshots=old))
    )


either_version = pytest.mark.parametrize("rewrite", [str, as_version_2], ids=["3", "2"])


@either_version
@pytest.mark.parametrize("revision", ["latest", day(5)], ids=["latest", "date"])
def test_a_revision_keeps_to_the_branch(forked, revision, rewrite, target_of, mount, tmp_path):
    rewrite(forked)
    assert values(forked, at=revision) == {"paper": b"main"}
    assert values(forked, at=revision, branch="trial") == {"paper": b"trial"}
    assert fsspec.filesystem("fusefs", store=str(forked), at=revision).cat("paper") == b"main"
    assert (mount(forked, "--at", revision) / "paper").read_text() == "main"
    target = target_of(forked)
    assert lines("cat", "--at", revision, target, "paper") == ["main"]
    assert lines("cat", "--at", f"{revision}~1", target, "paper") == ["first"]
    assert lines("diff", target, revision, auto(1)) == []
    lines("copy", "--at", revision, target, tmp_path / "out")
    assert (tmp_path / "out/paper").read_text() == "main"
    lines("branch", target, "new", revision)
    lines("merge", target, revision)
    assert values(forked) == {"paper": b"now"}
    lines("restore", target, revision)
    assert values(forked) == values(forked, branch="new") == {"paper": b"main"}


def test_a_new_branch_has_no_latest_even_under_an_old_name(forked):
    lines("branch", "--delete", "--force", forked, "trial")
    lines("branch", forked, "trial")
    with pytest.raises(UnknownRevision, match=r"branch 'trial' of .* has no snapshot yet"):
        values(forked, at="latest", branch="trial")


@either_version
def test_prune_keeps_to_the_branch(forked, rewrite, target_of):
    rewrite(forked)
    target = target_of(forked)
    pruned = lines("prune", "--keep-last", 1, "--branch", "trial", forked)
    assert pruned == [f"deleted {auto(2)}", "kept 1 of 2 automatic snapshots"]
    lines("prune", "--keep-last", 1, target)
    rows = as_json("log", "--snapshots", target)
    assert [row["snapshots"] for row in rows] == [[auto(3)], [auto(1)]]


def test_an_automatic_snapshot_is_taken_though_another_branch_has_one_of_that_root(forked, mount):
    mounted = mount(forked, "--snapshot-every", "1s")
    lines("restore", mounted, auto(3))
    wait_until(lambda: len(os.listdir(mounted / ".snapshots")) > 4)
    assert values(forked, at="latest") == {"paper": b"trial"}


@every_format
def test_a_date_whose_root_is_gone_is_refused(suffix, target_of, tmp_path):
    store = tmp_path / f"s{suffix}"
    for ago, snapshot in {40: "first", 30: None, 10: "last"}.items():
        with days_ago(ago):
            write(store, {"price": b"%d" % ago}, snapshot)
    if suffix != ".zip":
        assert values(store, at=day(35)) == {"price": b"40"}
        assert values(store, at=day(20)) == {"price": b"30"}
    lines("gc", store)
    with pytest.raises(UnknownRevision, match=rf"first \({day(40)}T.* and last \({day(10)}T"):
        values(store, at=day(20))
    target, gone = target_of(store), day(20)
    for words in (
        ["cat", "--at", gone, target, "price"],
        ["ls", "--at", gone, target],
        ["copy", "--at", gone, target, tmp_path / "out"],
        ["mount", "--at", gone, store, tmp_path / "never"],
        ["diff", target, gone],
        ["restore", target, gone],
        *([["branch", target, "b", gone], ["merge", target, gone]] if suffix == ".got" else []),
    ):
        assert f"does not keep its root of {gone}; nearest kept: " in refusal(*words)
    assert "no root from" in refusal("ls", "--at", day(50), target)
    if suffix == ".zip":  # which knows only from its own time how long the head has lasted
        assert "does not keep" in refusal("ls", "--at", day(5), target)
        os.utime(store, (time.time() - 10 * 86400,) * 2)
    for ago, price in {40: "40", 10: "10", 5: "10", 0: "10"}.items():
        assert lines("cat", "--at", day(ago), target, "price") == [price]


@pytest.mark.parametrize("name", ["s.got", "s.zip", "s.sqlite", "content.files"])
def test_gc_counts_age_from_when_a_root_stopped_being_the_head(name, target_of, tmp_path):
    store = tmp_path / name
    with days_ago(30):
        write(store, {"notes": b""}, "start")
        write(store, {"thesis": b"kept"})
    target = target_of(store)
    lines("restore", target, "start")
    lines("gc", target)
    assert values(store, at="HEAD~1")["thesis"] == b"kept"
    lines("gc", "--keep", 0, target)
    assert all("thesis" not in values(store, at=row["id"]) for row in as_json("log", target))


def test_gc_keeps_a_head_that_a_sync_of_old_commits_has_just_replaced(tmp_path):
    store, backup = tmp_path / "s.got", tmp_path / "backup.got"
    with days_ago(30):
        write(store, {"thesis": b"kept"})
        lines("sync", store, backup)
        write(store, {"thesis": None})
    lines("sync", store, backup)
    lines("gc", backup)
    assert values(backup, at="HEAD~1") == {"thesis": b"kept"}
    lines("gc", "--keep", 0, backup)
    assert len(lines("log", backup)) == 1


def test_a_branch_with_work_that_is_not_merged_is_deleted_only_by_force(forked, target_of):
    target = target_of(forked)
    lines("merge", "--theirs", target, "trial")
    write_on("trial", forked, b"after the merge")
    head = as_json("log", "--branch", "trial", forked)[0]["id"]
    assert f"not merged, up to root {head[:12]}" in refusal("branch", "--delete", target, "trial")
    # Of two branches that hold the same work, only one can go.
    lines("branch", target, "twin", "trial")
    lines("branch", "--delete", target, "trial")
    assert "--force" in refusal("branch", "--delete", target, "twin")
    assert values(forked, branch="twin") == {"paper": b"after the merge"}
    lines("branch", "--delete", "--force", target, "twin")
    assert len(lines("branch", target)) == 1


def test_a_branch_that_is_merged_or_unused_needs_no_force(forked):
    lines("branch", forked, "unused", auto(0))
    with open_store(forked, writable=True) as store, pytest.raises(Refused, match="not merged"):
        store.delete_branch("trial")
    lines("merge", "--ours", forked, "trial")
    lines("branch", "--delete", forked, "trial")
    lines("gc", "--keep", 0, forked)
    lines("branch", "--delete", forked, "unused")
    assert len(lines("branch", forked)) == 1
