"""The `.snapshots` folder."""

import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from weakref import WeakValueDictionary

import pyfuse3
from msgspec.structs import replace

from backends.errors import StoreError
from backends.facets import History
from backends.store import Root, Store
from fusefs.worktree import moved_head
from fusefs.worktree.node import Node
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree
from fusefs.worktree.waits import ask

PLACE = (pyfuse3.ROOT_INODE, b".snapshots")


class SnapshotFolder(WorkTree):
    """A read-only tree of one directory, whose entries are the roots of further such trees."""

    def __init__(self, store: Store, subdir: bytes) -> None:
        """Of each snapshot, only `subdir` is shown."""
        super().__init__(Pinned(store, store.head), label=PLACE[1])
        self.root.info = replace(
            self.root.info, mode=stat.S_IFDIR | 0o755, uid=os.getuid(), gid=os.getgid(), xattrs=()
        )
        self._origin, self._subdir = History.of(store), subdir
        self._tops: dict[tuple[str, str], tuple[WorkTree, Node | None]] = {}  # by name and root id
        self._trees: WeakValueDictionary[Node, WorkTree] = WeakValueDictionary()  # by their tops

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        root = ask(self._origin.find_snapshot, os.fsdecode(name))
        return None if root is None else self._top(os.fsdecode(name), root.id)

    def entries(self, directory: Node, needs_sizes: bool = True) -> Iterator[tuple[bytes, Node]]:
        return _Listing(self._snapshots, self._top)

    def tree_of(self, entry: Node) -> WorkTree:
        return self._trees.get(entry, self)

    def follow_collection(self) -> None:
        """Open each snapshot again, so that none holds on to what `gc` has replaced."""
        with self.lock:
            trees = list(self._trees.values())
        for tree in trees:
            with suppress(StoreError, OSError):  # it has been deleted
                tree.store.head = self._origin.tree(tree.store.head.id)
                moved_head.follow_collection(tree)
                moved_head.hold_open_files(tree)
        self.store.head = self._origin.head
        self.follow_head()

    def drop_deleted(self) -> list[bytes]:
        """Let go of the snapshots that are gone. Returns those that the kernel has. Any thread."""
        opened, known = list(self._tops), []
        found = self._origin.snapshots() if opened else {}
        for name, root_id in opened:
            if (root := found.get(name)) is None or root.id != root_id:
                _, top = self._tops.pop((name, root_id), (None, None))
                if top and top.number:
                    known.append(os.fsencode(name))
        return known

    def _snapshots(self) -> Mapping[str, Root]:
        return ask(self._origin.snapshots)

    def _top(self, name: str, root_id: str) -> Node | None:
        opened = self._tops.get((name, root_id))
        tree, top = self._tops[name, root_id] = opened or ask(self._open, name, root_id)
        if top is not None and not opened:
            with self.lock:
                self._trees[top] = tree
        return top

    def _open(self, name: str, root_id: str) -> tuple[WorkTree, Node | None]:
        pinned = Pinned(self._origin, self._origin.tree(root_id))
        tree = WorkTree(pinned, label=os.fsencode(f"{name}/{root_id}"))
        return tree, tree.directory_at(self._subdir)


class _Listing(Iterator[tuple[bytes, Node]]):
    """Not a generator, since it has to go on from where it was after `Unanswered`."""

    def __init__(
        self, snapshots: Callable[[], Mapping[str, Root]], top: Callable[[str, str], Node | None]
    ) -> None:
        self._left, self._top = sorted(snapshots().items(), reverse=True), top

    def __next__(self) -> tuple[bytes, Node]:
        while self._left:
            name, root = self._left[-1]
            node = self._top(name, root.id)
            self._left.pop()
            if node is not None:
                return os.fsencode(name), node
        raise StopIteration
