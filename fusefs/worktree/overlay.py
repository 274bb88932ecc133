"""The state of a working tree: which nodes are loaded, and what differs from the head."""

import errno
import time
from typing import TYPE_CHECKING
from weakref import WeakSet, WeakValueDictionary

from msgspec import Struct
from msgspec.structs import replace

from backends.errors import Damaged, Refused
from backends.store import Store
from backends.tree import Info, Reader, join, link_path
from fusefs.worktree.loaded import Loaded
from fusefs.worktree.node import Node, Place

if TYPE_CHECKING:
    from fusefs.worktree.tree import WorkTree


class Edit(Struct):
    """A name that was made, removed or pointed elsewhere."""

    generation: int
    # What the head had there when we began, for noticing that another writer has been there too.
    was: Info | None
    displaced: Node | None  # that entry, if it is a directory


class Overlay:
    """Each change is marked with the current generation, and a commit starts a new one.

    Success clears the marks up to its own generation. Failure clears none, so the changes that
    came meanwhile merge with the failed ones at no cost.
    """

    def __init__(self, tree: "WorkTree", store: Store) -> None:
        self._tree = tree
        self.store = store
        self.base = store.head
        self.epoch = 0  # counts the moves of `base`
        self.names_set = 0  # counts the calls of `set_name`
        self.generation = 0
        self.dirty: dict[Node, int] = {}
        self.edits: dict[Place, Edit] = {}
        self.committing: set[Node] = set()  # frozen for the commit that is running
        self.loaded = Loaded()
        self.linked: WeakValueDictionary[int, Node] = WeakValueDictionary()
        self.removed: WeakSet[Node] = WeakSet()  # files whose content is still in the head
        self.remembered: set[Node] = set()  # the store could not keep all that these know
        info = self.base.stat(b"")
        if info is None:
            raise Damaged(f"{store.location} has no root directory; run 'fusefs check'")
        self.root = Node(tree, info, info, (None, b""))

    def follow_head(self) -> None:
        self.base = self.store.head
        self.epoch += 1

    # Reading the head.

    def may_be_stale(self, node: Node) -> bool:
        store = self.store
        return store.staleness is not None and (node.checked != self.epoch or not store.has_history)

    def stat_in_head(self, place: Place) -> Info | None:
        directory = place[0].home_path()
        return None if directory is None else self.base.stat(join(directory, place[1]))

    def stat_home(self, node: Node) -> Info | None:
        path = node.home_path()
        return None if path is None else self.base.stat(path)

    def load(self, place: Place, info: Info) -> Node:
        """The node for an entry of the head."""
        if info.link and (node := self.linked.get(info.link)):
            node.names += (place,)
        else:
            node = Node(self._tree, info, info, place, (place,), self.epoch)
            if info.link:
                self.linked[info.link] = node
                if self.store.hard_links:
                    node.home = (None, link_path(info.link))
        self.loaded.put(place, node)
        return node

    def reader(self, node: Node) -> Reader:
        if node.reader is None:
            is_current = node.checked == self.epoch and node.home is not None
            reader = self.base.open_by_stamp(node.stored.stamp) if is_current else None
            node.reader = reader or self._open_home(node)
        return node.reader

    def _open_home(self, node: Node) -> Reader:
        path = node.home_path()
        if path is None:
            raise Refused(errno.ESTALE)
        reader = self.base.open(path)
        # Another writer has been there since we looked.
        if self.store.staleness is not None and reader.size != node.stored.size:
            raise Refused(errno.ESTALE)
        return reader

    # Recording changes.

    def touch(self, node: Node, **fields: object) -> None:
        """Change a node's Info, and with it the ctime."""
        fields.setdefault("ctime_ns", time.time_ns())
        node.info = replace(node.info, **fields)
        if not node.is_removed or node.info.link:
            self.dirty[node] = self.generation
        else:
            self.dirty.pop(node, None)

    def set_name(self, place: Place, node: Node | None) -> None:
        """Point a name at a node, or at nothing. Whatever it pointed at must be loaded."""
        directory, name = place
        self.names_set += 1
        old = self.loaded.get(place)
        if edit := self.edits.get(place):
            edit.generation = self.generation
        else:
            displaced = old if old and old.info.is_dir else None
            was = old.stored if old else None
            if old and old.home != place and not old.info.link:
                was = self.stat_in_head(place)  # a further name, which the store keeps as a copy
            self.edits[place] = Edit(self.generation, was, displaced)
        self.unload(place)
        if directory.edits is None:
            directory.edits = {}
        directory.edits[name] = node
        if node is not None:
            node.names += (place,)
            self.loaded.put(place, node)

    def unload(self, place: Place) -> None:
        if node := self.loaded.pop(place):
            node.names = tuple(each for each in node.names if each != place)

    def clear_edit(self, place: Place) -> None:
        del self.edits[place]
        directory, name = place
        assert directory.edits is not None
        del directory.edits[name]
        directory.edits = directory.edits or None

    def drop_link(self, node: Node) -> None:
        """Count one name fewer."""
        self.touch(node, nlink=node.info.nlink - 1 if node.info.link else len(node.names))
        if node.is_removed:
            self.remembered.discard(node)
            if node.info.is_file:
                self.removed.add(node)
