"""A change by another machine is never overwritten unseen."""

import os

import pytest

from backends import formats
from backends.store import Options
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import opened
from tests.trees import contents, put


def rewrite(tree):
    tree.files.close(opened(tree, b"f", b"ours", truncating=True), writing=True)


def patch(tree):
    tree.files.close(opened(tree, b"f", b"ours"), writing=True)


def rename_over(tree):
    tree.files.close(opened(tree, b"tmp", b"ours"), writing=True)
    tree.rename((tree.root, b"tmp"), (tree.root, b"f"))


def recreate(tree):
    tree.remove(tree.root, b"f", is_dir=False)
    rewrite(tree)


def append(tree):
    node = tree.lookup(tree.root, b"f")
    tree.files.write(node, node.info.size, b" ours")


def read(tree):
    tree.files.read(node := tree.lookup(tree.root, b"f"), 0, 99)
    return node


@pytest.mark.parametrize(
    ("save", "reads", "clashes"),
    [
        *((save, "before", True) for save in (rewrite, patch, rename_over, recreate)),
        (append, "before", False),
        (rewrite, "before and after", False),
        (rewrite, "never", False),
    ],
)
def test_overwriting_a_version_that_came_after_our_read_is_a_clash(s3, save, reads, clashes):
    formats.create(url := s3.url("store"), Options())
    with formats.open_store(url, Options(writable=True)) as theirs:
        put(theirs, {b"f": b"old"})
        with formats.open_store(url, Options(writable=True)) as ours:
            committer = Committer(tree := WorkTree(ours))
            held_by_kernel = read(tree) if "before" in reads else tree.lookup(tree.root, b"f")
            put(theirs, {b"f": b"new!"})
            committer.refresh()
            assert tree.lookup(tree.root, b"f") is not held_by_kernel
            if "after" in reads:
                read(tree)
            save(tree)
            committer.commit()
            assert contents(ours.head)[b"f"].endswith(b"ours")
            save(tree)  # again, which is no further clash
            committer.commit()
            assert len(ours.branches()) == 1 + clashes
        theirs.refresh()
        assert contents(theirs.head) == {b"f": b"new!" if clashes else contents(ours.head)[b"f"]}


def test_at_staleness_0_an_open_sees_every_commit_that_ended_before_it(s3, mount):
    formats.create(url := s3.url("store"), Options())
    mounted = mount(url, "--staleness", "0")
    with formats.open_store(url, Options(writable=True)) as theirs:
        for number in range(4):
            assert not (mounted / f"d/{number}").exists()
            put(theirs, {b"d/f": b"x" * number, b"d/%d" % number: b"new"})
            assert (mounted / "d/f").read_bytes() == b"x" * number
            assert (mounted / f"d/{number}").read_bytes() == b"new"
            put(theirs, {b"top%d" % number: b""})
            assert f"top{number}" in os.listdir(mounted)
