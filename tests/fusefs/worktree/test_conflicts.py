"""A folder that others use too."""

import stat

import pytest

from backends import formats
from backends.store import Options
from backends.tree import Info
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.trees import folder_contents


@pytest.mark.parametrize("ours", ["nothing", "a new file", "a new directory", "an old file"])
@pytest.mark.parametrize("below", ["d", "d/e"])
def test_what_we_never_saw_outlasts_its_directory(tmp_path, ours, below):
    (tmp_path / "d/e").mkdir(parents=True)
    (tmp_path / "d/seen").write_bytes(b"1")
    theirs = tmp_path / below / "x"
    if ours == "an old file":
        theirs.write_bytes(b"2")
    with formats.open_store(str(tmp_path), Options(writable=True), "dir") as store:
        tree = WorkTree(store)
        directory = tree.root
        for name in below.split("/"):
            directory = tree.lookup(directory, name.encode())
        if kind := {"a new file": stat.S_IFREG, "a new directory": stat.S_IFDIR}.get(ours):
            tree.create(directory, b"x", Info(kind | 0o755))
        tree.remove_all(tree.root, b"d")
        theirs.unlink(missing_ok=True)
        theirs.mkdir()
        (theirs / "key").write_bytes(b"theirs")
        Committer(tree).commit()
    files = {path: data for path, data in folder_contents(tmp_path).items() if data is not None}
    assert files == {f"{below}/x/key".encode(): b"theirs"}


def test_a_read_on_the_host_does_not_move_the_ctime_that_we_showed(tmp_path):
    with formats.open_store(str(tmp_path), Options(writable=True), "dir") as store:
        tree = WorkTree(store)
        link = tree.create(tree.root, b"link", Info(stat.S_IFLNK | 0o777, 1, target=b"t"))
        file = tree.create(tree.root, b"file", Info(stat.S_IFREG | 0o644))
        tree.files.write(file, 0, b"1")
        shown = [each.info.ctime_ns for each in (link, file)]
        Committer(tree).commit()
        (tmp_path / "link").readlink(), (tmp_path / "file").read_bytes()  # which moves their atimes
        assert [tree.files.stat(each).ctime_ns for each in (link, file)] == shown
        (tmp_path / "file").chmod(0o600)
        assert tree.files.stat(file).mode == 0o100600
