"""What is got ready for a program that goes in order is used, and is never stale."""

import errno
import os
import stat
from pathlib import Path

import pytest
from msgspec.structs import replace

from backends import formats
from backends.changes import Change
from backends.errors import Refused
from backends.store import Options
from backends.tree import Info
from fusefs.mount.connection.loop import Loop
from fusefs.mount.fuse.inodes import Inode, Inodes
from fusefs.mount.fuse.listing import Listing
from fusefs.mount.fuse.listings import ListingPrefetch
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.mounting import SUFFIXES, WITH_HISTORY, run, wait_until
from tests.trees import commit, new_dir, new_file

SIZE = 100_000
FOLDERS = [b"a", b"a/x", b"a/y", b"b"]
NAMES = [b"%02d" % number for number in range(20)]


@pytest.fixture(params=WITH_HISTORY)
def location(request, tmp_path):
    location = str(tmp_path / f"s{SUFFIXES[request.param]}")
    formats.create(location, Options())
    changes = [new_dir(folder) for folder in FOLDERS]
    changes += [new_file(b"b/" + name, name * (SIZE // 2)) for name in NAMES]
    with formats.open_store(location, Options(writable=True)) as store:
        commit(store, *sorted(changes, key=lambda change: change.path))
    return location


class Kernel:
    """Lists as the handlers do, and is idle for as long as a test likes."""

    def __init__(self, tree):
        self.tree, self.inodes, self.loop = tree, Inodes(tree, tree.root), Loop()
        self.walk = ListingPrefetch(self.inodes, self.loop)

    def node(self, path):
        node = self.tree.root
        for name in filter(None, path.split(b"/")):
            node = self.tree.lookup(node, name)
        return node

    def list(self, path):
        inode = Inode(self.tree, self.node(path))
        listing = self.walk.on_begun(inode) or Listing(self.tree, inode.node)
        found = {name: node for position, name, node in listing.since(0) if position > 2}
        for node in found.values():
            self.inodes.count_lookup(self.inodes.number_for(self.tree, node), self.tree, node)
        self.walk.on_listed([node.number for node in found.values() if node.info.is_dir])
        return list(found)

    def idle(self, steps):
        for _ in zip(range(steps), self.loop.idle_task or (), strict=False):
            pass

    def walk_up_to_b(self, steps=99):
        for path in (b"", *FOLDERS[:-1]):
            self.list(path)
            self.idle(steps)


def test_a_walk_finds_its_next_directory_loaded(location):
    with formats.open_store(location, Options()) as store:
        kernel = Kernel(WorkTree(store))
        kernel.walk_up_to_b()
        store.head.list = store.head.stat = None
        assert sorted(kernel.list(b"b")) == NAMES


def test_one_listing_is_not_taken_for_a_walk(location):
    with formats.open_store(location, Options()) as store:
        kernel = Kernel(WorkTree(store))
        kernel.list(b"")
        kernel.list(b"b")
        assert kernel.loop.idle_task is None


@pytest.mark.parametrize("steps", [0, 1, 99])
@pytest.mark.parametrize("change", ["none", "pending", "committed", "by another"])
def test_a_directory_that_was_got_ready_is_listed_as_it_is_now(location, change, steps):
    with formats.open_store(location, Options(writable=change != "by another")) as store:
        kernel = Kernel(tree := WorkTree(store))
        kernel.walk_up_to_b(steps)
        if change == "by another":
            with formats.open_store(location, Options(writable=True)) as other:
                commit(other, Change(b"b/00", None), new_file(b"b/new", b"1"))
            Committer(tree).refresh()
        elif change != "none":
            tree.remove(kernel.node(b"b"), b"00", is_dir=False)
            tree.create(kernel.node(b"b"), b"new", Info(stat.S_IFREG | 0o644))
            if change == "committed":
                Committer(tree).commit()
        assert sorted(kernel.list(b"b")) == (NAMES if change == "none" else [*NAMES[1:], b"new"])


@pytest.mark.parametrize("location", ["zip", "flux"], indirect=True)
def test_a_listed_file_is_opened_without_looking_it_up_again(location):
    with formats.open_store(location, Options()) as store:
        kernel = Kernel(tree := WorkTree(store))
        nodes = dict(tree.entries(kernel.node(b"b")))
        store.head.open = store.head.stat = None
        assert tree.files.read_all(nodes[b"07"]) == b"07" * (SIZE // 2)


def test_a_listed_file_that_we_have_since_committed_gives_its_new_bytes(location):
    with formats.open_store(location, Options(writable=True)) as store:
        tree = WorkTree(store)
        node = Kernel(tree).node(b"b/00")
        tree.files.write(node, 0, b"new")
        Committer(tree).commit()
        assert bytes(tree.files.read_all(node)[:4]) == b"new0"


def test_a_listed_file_never_gives_the_bytes_that_another_writer_put_in_its_place(location):
    with formats.open_store(location, Options()) as store:
        tree = WorkTree(store)
        node = Kernel(tree).node(b"b/00")
        with formats.open_store(location, Options(writable=True)) as other:
            change = new_file(b"b/00", bytes(SIZE))
            commit(other, replace(change, info=replace(change.info, ctime_ns=1)))
        Committer(tree).refresh()
        with pytest.raises(Refused) as refused:
            tree.files.read_all(node)
        assert refused.value.errno == errno.ESTALE


def written_by(mounted):
    return int(Path(f"/proc/{mounted.pid}/io").read_text().split()[3])


def read_two_and_get_the_third(mounted):
    files = [mounted / "b" / name for name in os.listdir(mounted / "b")]
    before = written_by(mounted)
    files[0].read_bytes(), files[1].read_bytes()
    wait_until(lambda: written_by(mounted) - before >= 3 * SIZE)
    return files[2]


def test_a_file_that_was_handed_over_early_needs_no_read_and_can_be_changed(location, mount):
    mounted = mount(location)
    third = read_two_and_get_the_third(mounted)
    assert third.read_bytes() == b"02" * (SIZE // 2)
    assert "read" not in mounted.status()["requests"]
    fourth = third.with_name("03")
    os.truncate(fourth, 3)
    run("sync", mounted)
    with fourth.open("ab") as file:
        file.write(b"!")
    assert fourth.read_bytes() == b"030!"
