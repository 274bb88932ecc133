"""Taking back from the kernel what others have changed, so that it may keep all else for good.

This is for a read-only mount that follows a head. Only missing names still lapse. The working tree
finds a change when it next compares a node with the head, and tells us. So after each move of the
head, a thread has it compare the nodes that may have changed.

Such a mount has no opens, so any file that the kernel knows may be open. When one is replaced, we
remember where its version is, until the kernel forgets it.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from queue import SimpleQueue
from weakref import WeakKeyDictionary

import pyfuse3
from msgspec import Struct

from backends.errors import StoreError
from backends.tree import Reader, Tree, join
from fusefs.common.failures import describe, is_expected
from fusefs.mount.fuse.inodes import Inodes
from fusefs.mount.fuse.writeback import Writeback
from fusefs.worktree import moved_head
from fusefs.worktree.conflicts import same_entry
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Watcher
from fusefs.worktree.tree import WorkTree
from fusefs.worktree.waits import ask, unhurried

log = logging.getLogger(__name__)

# A reply can still be on its way into the kernel's cache, and so escape a notice that follows it.
_IN_FLIGHT_SECONDS = 0.25


class _Past(Struct, frozen=True):
    """One of these heads has the node's version at that path."""

    heads: tuple[Tree, ...]
    path: bytes


class Invalidator(Watcher):
    def __init__(self, tree: WorkTree, inodes: Inodes, writeback: Writeback) -> None:
        self._tree, self._inodes, self._writeback = tree, inodes, writeback
        self._wake = SimpleQueue[bool]()
        # These are under the tree's lock.
        self._heads: list[Tree] = []  # that nodes may still be from, and the newest
        self._past = WeakKeyDictionary[Node, _Past]()
        self._names: dict[Place, Node] = {}  # with what each has led to
        self._nodes: set[Node] = set()
        tree.watch(self)

    def on_move(self, old: Tree, new: Tree) -> None:
        self._heads += [new] if self._heads else [old, new]
        self._wake.put(True)

    def on_changed(self, node: Node) -> None:
        if node.number:
            self._nodes.add(node)
            self._wake.put(True)

    def on_unnamed(self, place: Place, node: Node) -> None:
        if node.number:
            self._names[place] = node
            self._wake.put(True)

    def on_superseded(self, node: Node) -> None:
        if past := self._past_of(node):
            self._past[node] = past
        # Any other directory goes with its name, and all below it, but the mount's top has none.
        if node.number == pyfuse3.ROOT_INODE:
            loaded = moved_head.loaded_places(self._tree, None)
            self._names |= {place: each for place, each in loaded.items() if place[0] is node}

    def _past_of(self, node: Node) -> _Past | None:
        """A node below a directory that has gone is found by way of that directory."""
        below = b""
        while node not in self._past and node.home:
            above, name = node.home
            below = join(name, below) if name and below else name or below
            if above is None:
                return _Past(tuple(self._heads), below)
            node = above
        past = self._past.get(node)
        return past and _Past(past.heads, join(past.path, below) if below else past.path)

    def old_version(self, node: Node) -> Reader | None:
        if past := self._past_of(node):
            for head in past.heads:
                if same_entry(node.stored, ask(head.stat, past.path)):
                    return ask(head.open, past.path)
        return None

    def run(self) -> None:
        """For a thread of its own, since the kernel takes back a name only between requests."""
        while all([self._wake.get(), *(self._wake.get() for _ in range(self._wake.qsize()))]):
            self._catch_up()

    def _catch_up(self) -> None:
        compared, listings = self._compare()
        with self._tree.lock:
            names, nodes, self._names, self._nodes = self._names, self._nodes, {}, set()
        listings |= {directory for directory, _ in names}
        lost = {node for node in (*compared, *nodes) if node.is_lost}
        listings |= {node for node in lost if node.info.is_dir}
        again: list[Callable[[], object]] = []
        self._writeback.while_mounted(self._take_back, names, nodes, listings, again)
        if again or lost:
            time.sleep(_IN_FLIGHT_SECONDS)
        for notice in again:
            self._writeback.while_mounted(notice)
        # The kernel has forgotten the others by now. A reader outlasts a gc of the old head.
        for node in lost:
            if node.number and node.info.is_file:
                with suppress(StoreError, OSError):
                    unhurried(partial(self._tree.files.hold, node))

    def stop(self) -> None:
        self._wake.put(False)

    def _take_back(
        self,
        names: dict[Place, Node],
        nodes: set[Node],
        listings: set[Node],
        again: list[Callable[[], object]],
    ) -> None:
        """Adds to `again` each notice that a reply may have escaped."""
        since = time.monotonic() - _IN_FLIGHT_SECONDS
        again += (partial(_drop_listing, x.number) for x in listings if self._was_listed(x, since))
        notices = [(x, partial(_drop_name, at.number, name)) for (at, name), x in names.items()]
        notices += ((node, partial(_drop_attributes, node.number)) for node in nodes)
        again += (notice for node, notice in notices if not notice() and node.number)
        for directory in listings:
            _drop_listing(directory.number)

    def _was_listed(self, directory: Node, since: float) -> bool:
        inode = self._inodes.get(directory.number)
        return bool(inode and inode.listed_at > since)

    def _compare(self) -> tuple[Collection[Node], set[Node]]:
        """Returns the nodes it has looked at, and the directories whose listings may differ."""
        tree = self._tree
        with tree.lock:
            heads = list(self._heads)
        if not heads:
            return (), set()
        changed = moved_head.changed_places(tree, pairwise(heads), most=len(self._inodes) + 100)
        for node in moved_head.without_places(tree):
            self._try(partial(tree.files.stat, node))
        loaded = moved_head.loaded_places(tree, changed)
        for place, node in loaded.items():
            if not self._try(partial(tree.lookup, *place)):
                with tree.lock:
                    self._names[place] = node  # so that a program hears of the failure itself
        with tree.lock:
            # Each node is now from the last of those heads, or from a later one.
            later = self._heads[len(heads) - 1 :]
            self._heads = later if len(later) > 1 else []
        if changed is not None:
            return loaded.values(), {directory for directory, _ in changed}
        listings = [x.listing for x in list(self._inodes.values()) if x.tree is tree and x.listing]
        outdated = (x for x in listings if not self._try(partial(x.is_true_of, heads[-1])))
        return loaded.values(), {each.directory for each in outdated}

    @staticmethod
    def _try(call: Callable[[], object]) -> bool:
        """False if it fails, or says so."""
        try:
            return unhurried(call) is not False
        except Exception as error:
            log.error("following the head: %s", describe(error), exc_info=not is_expected(error))
            return False


def invalidate(entries: Iterable[tuple[int, bytes]], inodes: Iterable[int]) -> None:
    """Take back some names with their directories' listings, and the attributes of some inodes."""
    directories = set()
    for directory, name in entries:
        directories.add(directory)
        _drop_name(directory, name)
    for number in inodes:
        _drop_attributes(number)
    for number in directories:
        _drop_listing(number)


def _drop_name(directory: int, name: bytes) -> bool:
    return _notify(pyfuse3.invalidate_entry, directory, name)


def _drop_attributes(number: int) -> bool:
    return _notify(pyfuse3.invalidate_inode, number, True)


def _drop_listing(number: int) -> bool:
    return _notify(pyfuse3.invalidate_inode, number, False)


def _notify(call: Callable[..., None], number: int, argument: object) -> bool:
    """False if the kernel does not have it."""
    with suppress(OSError):
        if number:
            call(number, argument)
            return True
    return False
