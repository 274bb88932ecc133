"""The `.snapshots` folder."""

import os
import stat
from collections.abc import Iterator, Mapping
from weakref import WeakValueDictionary

import pyfuse3
from msgspec.structs import replace

from backends.store import Root, Store
from fusefs.worktree.node import Node
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree

PLACE = (pyfuse3.ROOT_INODE, b".snapshots")


class SnapshotFolder(WorkTree):
    """A read-only tree of one directory, whose entries are the roots of further such trees."""

    def __init__(self, store: Store) -> None:
        super().__init__(Pinned(store, store.head))
        self.root.info = replace(
            self.root.info, mode=stat.S_IFDIR | 0o755, uid=os.getuid(), gid=os.getgid(), xattrs=()
        )
        self._trees: dict[tuple[str, str], WorkTree] = {}  # by name and root id
        self._by_root: WeakValueDictionary[Node, WorkTree] = WeakValueDictionary()

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        root = self._snapshots().get(os.fsdecode(name))
        return None if root is None else self._root(os.fsdecode(name), root.id)

    def entries(self, directory: Node) -> Iterator[tuple[bytes, Node]]:
        for name, root in sorted(self._snapshots().items()):
            yield os.fsencode(name), self._root(name, root.id)

    def tree_of(self, entry: Node) -> WorkTree:
        return self._by_root[entry]

    def _snapshots(self) -> Mapping[str, Root]:
        found = self.store.snapshots()
        for name, root_id in list(self._trees):
            if name not in found or found[name].id != root_id:
                del self._trees[name, root_id]
        return found

    def _root(self, name: str, root_id: str) -> Node:
        tree = self._trees.get((name, root_id))
        if tree is None:
            tree = WorkTree(Pinned(self.store, self.store.tree(root_id)))
            self._trees[name, root_id] = self._by_root[tree.root] = tree
        return tree.root
