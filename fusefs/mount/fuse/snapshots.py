"""The `.snapshots` folder."""

import os
import stat
from collections.abc import Iterator
from weakref import WeakValueDictionary

from msgspec.structs import replace

from backends.store import Store
from fusefs.worktree.node import Node
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree

NAME = b".snapshots"


class SnapshotFolder(WorkTree):
    """A read-only tree of one directory, whose entries are the roots of further such trees."""

    def __init__(self, store: Store) -> None:
        super().__init__(Pinned(store, store.head))
        self.root.info = replace(
            self.root.info, mode=stat.S_IFDIR | 0o755, uid=os.getuid(), gid=os.getgid(), xattrs=()
        )
        self._roots: WeakValueDictionary[tuple[bytes, str], Node] = WeakValueDictionary()

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        root = self.store.snapshots().get(os.fsdecode(name))
        return None if root is None else self._root(name, root.id)

    def entries(self, directory: Node) -> Iterator[tuple[bytes, Node]]:
        for text, root in sorted(self.store.snapshots().items()):
            name = os.fsencode(text)
            yield name, self._root(name, root.id)

    def _root(self, name: bytes, root_id: str) -> Node:
        with self.lock:
            node = self._roots.get((name, root_id))
            if node is None:
                node = WorkTree(Pinned(self.store, self.store.tree(root_id))).root
                self._roots[name, root_id] = node
            return node
