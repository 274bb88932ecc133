"""Telling the kernel which files others have changed, so that it need not keep asking.

Otherwise what it knows of a file lapses with the store's staleness, and each pass of a training job
looks up every file again. Directories and missing names still lapse: they are few.

Mostly only a file's attributes are taken back. The kernel then asks for them, is told `ESTALE` if
the file is gone, and looks the name up again. Taking back the name itself waits for the directory's
lock, and a daemon that is killed there cannot end. So that is kept for where nothing else will do.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress
from queue import SimpleQueue
from stat import S_ISREG

import pyfuse3
from msgspec import Struct

from backends.errors import StoreError
from backends.tree import Info, Tree
from fusefs.common.failures import describe
from fusefs.mount.fuse.inodes import Inodes
from fusefs.mount.fuse.writeback import Writeback
from fusefs.worktree.moved_head import changed_files
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Watcher
from fusefs.worktree.tree import WorkTree

log = logging.getLogger(__name__)

KEPT_SECONDS = 3600.0


def is_reported(info: Info) -> bool:
    """Finding the names of a hard-linked file that has changed would take a walk."""
    return S_ISREG(info.mode) and not info.link


class _Move(Struct, frozen=True):
    old: Tree
    new: Tree


class _Invalidation(Struct, frozen=True):
    number: int
    names: tuple[Place, ...]


class Invalidator(Watcher):
    def __init__(self, tree: WorkTree, inodes: Inodes, writeback: Writeback) -> None:
        self._tree, self._inodes, self._writeback = tree, inodes, writeback
        self._queue = SimpleQueue[_Move | _Invalidation | None]()
        tree.watch(self)

    @staticmethod
    def can_follow(tree: WorkTree) -> bool:
        store = tree.store
        is_cheap = store.head.changed_since(store.head) is not None and not store.traits.remote
        return is_cheap and bool(store.traits.staleness) and not store.writable

    def on_move(self, old: Tree, new: Tree) -> None:
        self._queue.put(_Move(old, new))

    def on_superseded(self, node: Node) -> None:
        if node.number and node.info.is_file:
            # Whoever has it open must go on getting its attributes, so there can be no ESTALE.
            self._queue.put(_Invalidation(node.number, tuple(node.names) if node.opens else ()))

    def run(self) -> None:
        """For a thread of its own, since the kernel takes back a name only between requests."""
        while True:
            items = [self._queue.get()]
            items += [self._queue.get() for _ in range(self._queue.qsize())]
            if None in items:
                return
            due = [each for each in items if isinstance(each, _Invalidation)]
            try:
                due += self._invalidations([each for each in items if isinstance(each, _Move)])
            except Exception as error:
                log.error("following the head: %s", describe(error), exc_info=True)
                due += [_Invalidation(number, ()) for number in list(self._inodes)]
            entries = [(at.number, name) for each in due for at, name in each.names]
            self._writeback.while_mounted(invalidate, entries, [each.number for each in due])

    def stop(self) -> None:
        self._queue.put(None)

    def _invalidations(self, moves: list[_Move]) -> Iterable[_Invalidation]:
        """However many moves have piled up, it costs at most a look at each known file."""
        tree, pairs = self._tree, [(each.old, each.new) for each in moves]
        for node in changed_files(tree, pairs, most=len(self._inodes) + 100):
            with tree.lock:
                names, before = tuple(node.names), node.info
                invalidation: _Invalidation | None = _Invalidation(node.number, ())
                with suppress(StoreError, OSError):
                    if tree.files.stat(node) == before:
                        invalidation = None
                    elif node.is_superseded and names and self._is_other_kind(names[0]):
                        invalidation = _Invalidation(node.number, names)
            if invalidation:
                yield invalidation

    def _is_other_kind(self, place: Place) -> bool:
        """The kernel would refuse a path through the name, without asking."""
        found = self._tree.lookup(*place)
        return found is not None and not found.info.is_file


def invalidate(entries: Iterable[tuple[int, bytes]], inodes: Iterable[int]) -> None:
    # Each fails if the kernel has dropped that by itself.
    for number in filter(None, inodes):
        with suppress(OSError):
            pyfuse3.invalidate_inode(pyfuse3.InodeT(number), attr_only=True)
    for directory, name in entries:
        with suppress(OSError):
            if directory:
                pyfuse3.invalidate_entry(pyfuse3.InodeT(directory), name)
