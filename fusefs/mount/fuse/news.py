"""Telling the kernel which files others have changed, so that it need not keep asking.

Otherwise what it knows of a file lapses with the store's staleness, and each pass of a training job
looks up every file again. Directories and missing names still lapse: they are few, and taking back
a directory's name would cut off the programs that work in it.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from stat import S_ISREG

import pyfuse3

from backends.tree import Info, Tree
from fusefs.mount.fuse.inodes import Inodes
from fusefs.mount.fuse.writeback import Writeback
from fusefs.worktree.moved_head import changed_files
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Watcher
from fusefs.worktree.tree import WorkTree

KEPT_SECONDS = 3600.0


def is_reported(info: Info) -> bool:
    """Finding the names of a hard-linked file that has changed would take a walk."""
    return S_ISREG(info.mode) and not info.link


class News(Watcher):
    def __init__(self, tree: WorkTree, inodes: Inodes, writeback: Writeback) -> None:
        self._tree, self._inodes, self._writeback = tree, inodes, writeback
        self._jobs = SimpleQueue[Callable[[], None] | None]()
        tree.watch(self)

    @staticmethod
    def can_follow(tree: WorkTree) -> bool:
        store = tree.store
        is_cheap = store.head.changed_since(store.head) is not None
        return is_cheap and bool(store.staleness) and not store.writable

    def on_move(self, old: Tree, new: Tree) -> None:
        self._jobs.put(partial(self._report_move, old, new))

    def on_superseded(self, node: Node) -> None:
        if S_ISREG(node.info.mode):
            self._jobs.put(partial(self._take_back, node.names, [node.number]))

    def run(self) -> None:
        """For a thread of its own, since the kernel takes news only between requests."""
        while job := self._jobs.get():
            job()

    def stop(self) -> None:
        self._jobs.put(None)

    def _report_move(self, old: Tree, new: Tree) -> None:
        names, files = changed_files(self._tree, old, new, most=len(self._inodes) + 100)
        self._take_back(names, [node.number for node in files])

    def _take_back(self, names: Iterable[Place], numbers: Iterable[int]) -> None:
        entries = [(directory.number, name) for directory, name in names]
        self._writeback.while_mounted(invalidate, entries, numbers)


def invalidate(entries: Iterable[tuple[int, bytes]], inodes: Iterable[int]) -> None:
    # Each fails if the kernel has dropped that by itself.
    for number in filter(None, inodes):
        with suppress(OSError):
            pyfuse3.invalidate_inode(pyfuse3.InodeT(number), attr_only=True)
    for directory, name in entries:
        with suppress(OSError):
            if directory:
                pyfuse3.invalidate_entry(pyfuse3.InodeT(directory), name)
