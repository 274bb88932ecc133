"""Two writers of one branch: what is no clash, keeping both, and merging a conflict branch."""

import shlex

import pytest
from msgspec.structs import replace

from backends.changes import Change
from backends.errors import Refused
from fusefs.commands.copy import CopyJob, copy_tree
from fusefs.commands.merge import merge
from fusefs.commands.restore import restore
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.fusefs.cli.running import as_json, lines
from tests.fusefs.worktree.model import opened
from tests.mounting import fusefs, refusal
from tests.trees import commit, contents, info, new_file, put


@pytest.mark.parametrize("is_contested", [False, True])
def test_equal_bytes_and_another_umask_or_owner_are_no_clash(reopen, is_contested):
    first, second = reopen(writable=True), reopen(writable=True)
    put(first, {b"d/f": b"same", b"d/neighbour": b"in the same blob"})
    changes = [Change(b"d", info(0o40775, uid=7))]
    if is_contested:
        second.refresh()
        changes = []
    ours = replace(new_file(b"d/f", b"same"), info=info(0o100664, 4, uid=7, mtime_ns=1))
    commit(second, *changes, replace(ours, contested=is_contested))
    assert list(second.branches()) == ["main"] and len(contents(second.head)) == 3


@pytest.mark.parametrize("has_looked", [False, True])
@pytest.mark.parametrize("how", ["plain", "linked", "in a moved directory"])
def test_keep_both_stays_on_the_branch_and_loses_neither(reopen, how, has_looked):
    ours, theirs = (WorkTree(reopen(writable=True, on_conflict="keep-both")) for _ in range(2))
    committer, other = Committer(ours), Committer(theirs)
    put(ours.store, {b"d/f": b"old"})
    for each in (committer, other):
        each.refresh()

    def write(tree, data):
        tree.files.write(tree.lookup(tree.lookup(tree.root, b"d"), b"f"), 0, data)

    if how == "linked":
        ours.link(ours.lookup(ours.lookup(ours.root, b"d"), b"f"), ours.root, b"link")
        committer.commit()
        other.refresh()
    write(ours, b"ours")
    if how == "in a moved directory":
        ours.rename((ours.root, b"d"), (ours.root, b"e"))
    write(theirs, b"them")
    other.commit()
    if has_looked:
        committer.refresh()
    committer.commit()
    files = contents(reopen().head)
    assert files[b"e/f" if "moved" in how else b"d/f"] == b"ours"
    assert [data for path, data in files.items() if b".conflict-" in path and data] == [b"them"]
    ours.files.close(opened(ours, b"later", b""), writing=True)
    committer.commit()
    assert contents(reopen().head) == files | {b"later": b""}


def test_status_names_a_conflict_branch_until_its_command_has_been_run(s3, reopen):
    first, second = reopen(writable=True), reopen(writable=True)
    put(first, {b"f": b"first", b"other": b"first"})
    put(second, {b"f": b"second"})
    (note,) = as_json("status", s3.url("store"))["store"]["notes"]
    first.refresh()
    assert first.notes() == [note]
    lines(*shlex.split(note.partition("run: fusefs")[2]), "--theirs")
    first.refresh()
    assert contents(first.head) == {b"f": b"second", b"other": b"first"} and first.notes() == []
    put(second, {b"f": b"third"})
    first.refresh()
    assert first.notes() == [note]
    assert not merge(first, second.branch).clashes and first.notes() == []


def test_an_open_file_follows_another_writers_appends(reopen):
    writer = reopen(writable=True)
    put(writer, {b"log": b"1\n"})
    theirs, committer = Committer(WorkTree(writer)), Committer(ours := WorkTree(reopen()))
    node = ours.lookup(ours.root, b"log")
    assert ours.files.read(node, 0, 99) == b"1\n"
    theirs.tree.files.write(theirs.tree.lookup(theirs.tree.root, b"log"), 2, b"2\n")
    theirs.commit()
    committer.refresh()
    assert ours.files.stat(node).size == 4 and ours.files.read(node, 2, 99) == b"2\n"


def test_a_mount_of_a_bucket_keeps_both_and_merges(s3, reopen, mount):
    other = reopen(writable=True)
    put(other, {b"f.txt": b"old"})
    mounted = mount(s3.url("store"), "--staleness", "0")
    assert (mounted / "f.txt").read_bytes() == b"old"
    other.add_branch("trial", other.head)
    put(other, {b"f.txt": b"unseen"})
    put(reopen(writable=True, branch="trial"), {b"new": b"trial"})
    (mounted / "f.txt").write_bytes(b"stale")
    assert lines("merge", mounted, "trial")[0] == "A new"
    found = {path.name[:10]: path.read_bytes() for path in mounted.path.iterdir()}
    assert found == {"f.txt": b"stale", "f.conflict": b"unseen", "new": b"trial"}
    (kept,) = mounted.path.glob("f.conflict-*")
    assert kept.name in fusefs("status", mounted).stdout
    assert kept.name in fusefs("commit", mounted).stderr
    assert kept.name in mounted.unmount().stderr


@pytest.mark.parametrize("cure", ["as told", "in the mount", "deleted", None])
def test_commands_fail_while_a_mount_is_off_its_branch(cure, s3, reopen, mount):
    main = reopen(writable=True)
    put(main, {b"f": b"old"})
    main.add_branch("work", main.head)
    flags = () if cure == "deleted" else ("--on-conflict", "branch")
    mounted = mount(s3.url("store"), "--branch", "work", "--staleness", "0", *flags)
    assert (mounted / "f").read_bytes() == b"old"
    if cure == "deleted":
        main.delete_branch("work")
    else:
        put(reopen(writable=True, branch="work"), {b"f": b"theirs"})
    (mounted / "f").write_bytes(b"ours")
    advice = shlex.split(refusal("commit", mounted).partition("run: fusefs")[2])
    assert advice[-1] in refusal("snapshot", mounted, "v1")
    if cure is None:
        assert advice[-1] in refusal("unmount", mounted)
        mounted.wait()
        assert contents(reopen(branch=advice[-1]).head) == {b"f": b"ours"}
        return
    if cure == "in the mount":
        advice = ["merge", mounted, advice[-1]]
    fusefs(*advice, *["--theirs"] * (cure != "deleted"))
    (mounted / "later").write_bytes(b"1")
    fusefs("commit", mounted)
    fusefs("snapshot", mounted, "v1")
    mounted.unmount()
    assert contents(reopen(branch="work").head) == {b"f": b"ours", b"later": b"1"}


@pytest.mark.parametrize("command", ["copy", "restore"])
def test_a_copy_that_clashes_names_the_path_and_commits_nothing(reopen, command):
    ours = reopen(writable=True)
    put(ours, {b"index": b"old", b"results": b"old"})
    old = ours.head
    put(ours, {b"index": b"newer", b"results": b"newer"})
    theirs = reopen(writable=True)
    put(theirs, {b"index": b"theirs"})
    with pytest.raises(Refused, match=r"nothing was committed: .*'index'"):
        if command == "copy":
            copy_tree(CopyJob(old), ours, lambda _: None)
        else:
            restore(ours, old, [b"index", b"results"])
    after = reopen()
    assert list(after.branches()) == ["main"]
    assert contents(after.head) == contents(theirs.head)
