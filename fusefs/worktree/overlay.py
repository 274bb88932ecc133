"""Which node stands at each name: the head's entries, with our changes laid over them.

A store may hold millions of entries, so a node is made only when it is asked for, and lives only
while something holds it. The invariant is that each entry has at most one node, or two programs
would change two copies of it. `loaded` and `linked` find that node again, by name and by link id.
They hold it weakly; the ledger holds it for as long as it differs from the head.

POSIX's rules are in `tree.py` and `content/files.py`, which ask here whether a node may change.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from weakref import WeakSet, WeakValueDictionary

from msgspec.structs import replace

from backends import arrays
from backends.errors import Damaged, Refused, StoreError
from backends.store import Store
from backends.tree import Info, Reader, Tree, join, link_path
from fusefs.common.failures import plain
from fusefs.worktree.clock import now_ns
from fusefs.worktree.ledger import Edit, Ledger, State, Unit
from fusefs.worktree.loaded import Loaded
from fusefs.worktree.node import Node, Place
from fusefs.worktree.stale_reads import StaleReads
from fusefs.worktree.waits import ask, waiting_allowed


class Watcher:
    """Hears of changes to the head, under the tree's lock."""

    def on_move(self, old: Tree, new: Tree) -> None:
        pass

    def on_changed(self, node: Node) -> None:
        """The head has something else at its home."""

    def on_unnamed(self, place: Place, node: Node) -> None:
        """That name no longer leads to the node."""

    def on_superseded(self, node: Node) -> None:
        """While it still has its home."""

    def old_version(self, node: Node) -> Reader | None:
        """The content of a file that has changed in the head, and that we did not know was open."""
        return None


class Overlay:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.base = store.head  # the head as we last saw it, which is what `home`s refer to
        self.generation = 0  # counts the moves of `base`
        self.names_set = 0  # counts the calls of `set_name`
        self.ledger = Ledger()
        self.loaded = Loaded()
        self.stale_reads = StaleReads()
        # By Zarr document: the older head on which changes to it or to its chunks were begun.
        self.begun_on: dict[bytes, Tree] = {}
        self.linked: WeakValueDictionary[int, Node] = WeakValueDictionary()
        self.removed: WeakSet[Node] = WeakSet()  # files whose content is still in the head
        self.orphans: WeakSet[Node] = WeakSet()  # removed files that were open at the time
        self.remembered: dict[Node, None] = {}  # the store could not keep all that these know
        self.unread: set[Node] = set()  # open files that have not yet needed their reader
        self.watcher = Watcher()
        self.old_files_edited = 0  # each may hold a descriptor until it is committed
        info = self.base.stat(b"")
        if info is None:
            raise Damaged(f"{store.location} has no root directory; run 'fusefs check'")
        self.root = Node(info, info, (None, b""))

    def follow_head(self) -> None:
        while self.unread:
            with suppress(StoreError, OSError), waiting_allowed():
                self.reader(self.unread.pop())
        self.watcher.on_move(self.base, self.store.head)
        self.begun_on = {x: self.begun_on.get(x, self.base) for x in self.documents_in_use()}
        self.base = self.store.head
        self.generation += 1

    def documents_in_use(self) -> set[bytes]:
        """The Zarr documents that uncommitted changes rest on, if others can change them."""
        if not self.store.traits.shares_branch:
            return set()
        places = {
            *self.ledger.edits,
            *(x for node in self.ledger.uncommitted() for x in node.names),
        }
        tops = {x: x.home_path() if x.is_removed else x.path() for x, _ in places}
        paths = (join(top, name) for parent, name in places if (top := tops[parent]) is not None)
        return {document for path in paths for document in arrays.documents_of(path)}

    # Reading the head.

    def may_be_stale(self, node: Node) -> bool:
        store = self.store
        return store.traits.staleness is not None and (
            node.checked != self.generation or not store.traits.immutable_roots
        )

    def stat_in_head(self, place: Place) -> Info | None:
        directory = place[0].home_path()
        return None if directory is None else ask(self.base.stat, join(directory, place[1]))

    def stat_home(self, node: Node) -> Info | None:
        path = node.home_path()
        return None if path is None else ask(self.base.stat, path)

    def load(self, place: Place, info: Info) -> Node:
        """The node for an entry of the head."""
        if info.link and (node := self.linked.get(info.link)):
            node.add_name(place)
        else:
            home = (
                (None, link_path(info.link))
                if info.link and self.store.traits.hard_links
                else place
            )
            node = Node(info, info, home, (place,), self.generation)
            if info.link:
                self.linked[info.link] = node
        self.loaded.put(place, node)
        return node

    def reader(self, node: Node) -> Reader:
        if node.reader is None:
            is_current = node.checked == self.generation and node.home is not None
            reader = ask(self.base.open_by_stamp, node.stored.stamp) if is_current else None
            node.reader = reader or self._open_home(node)
        return node.reader

    def _open_home(self, node: Node) -> Reader:
        path = node.home_path()
        if path is None:
            if old := self.watcher.old_version(node):
                return old
            raise Refused(errno.ESTALE)
        reader = ask(self.base.open, path)
        # Another writer has been there since we looked.
        if self.store.traits.staleness is not None and reader.size != node.stored.size:
            raise Refused(errno.ESTALE)
        return reader

    @contextmanager
    def setting_aside(self, unit: Unit) -> Iterator[None]:
        """Around a look at the head for a commit: if that part is out of reach, so is the unit."""
        try:
            yield
        except (Damaged, PermissionError) as error:
            self.ledger.put_aside(unit, plain(error))

    # What may change.

    def check_writable(self, node: Node) -> None:
        if not self.store.writable:
            raise Refused(errno.EROFS)
        # The kernel may still have a name for it. On ESTALE it looks that up again and retries.
        if node.is_superseded:
            raise Refused(errno.ESTALE)

    def check_changeable(self, node: Node) -> None:
        self.check_writable(node)
        if node.draft is None and (path := node.home_path()):
            ask(self.store.admit_change, path)
        if self.store.traits.append_only and self.is_in_store(node):
            raise Refused(errno.EPERM, "the store is append-only")

    def is_in_store(self, node: Node) -> bool:
        """Whether the head has the node, or will when the running commit ends."""
        return node.home is not None or self.ledger.state(node) is State.COMMITTING

    # Recording changes. These check nothing.

    def touch(self, node: Node, **fields: object) -> None:
        """Change a node's Info, and with it the ctime."""
        fields.setdefault("ctime_ns", now_ns())
        self.set_info(node, replace(node.info, **fields))

    def set_info(self, node: Node, info: Info) -> None:
        node.info = info
        if info.nlink or info.link:
            self.ledger.change(node)
        else:
            self.ledger.discard(node)

    def set_name(self, place: Place, node: Node | None) -> None:
        """Point a name at a node, or at nothing. Whatever it pointed at must be loaded."""
        self.names_set += 1
        first = None if place in self.ledger.edits else self._first_edit(place)
        self.unload(place)
        self.ledger.change_name(place, node, first)
        if node is not None:
            node.add_name(place)
            self.loaded.put(place, node)

    def _first_edit(self, place: Place) -> Edit:
        old = self.loaded.get(place)
        if old is None:
            return Edit(None, None)
        # A store without hard links keeps a further name as a copy, with an Info of its own.
        if old.home != place and not old.info.link:
            with waiting_allowed():  # the operation has begun, and cannot start again
                return Edit(self.stat_in_head(place), None)
        return Edit(old.stored, old if old.info.is_dir else None)

    def unload(self, place: Place) -> None:
        if node := self.loaded.pop(place):
            node.drop_name(place)
            self.watcher.on_unnamed(place, node)

    def drop_link(self, node: Node) -> None:
        """Count one name fewer."""
        self.touch(node, nlink=node.info.nlink - 1 if node.info.link else len(node.names))
        if node.is_removed:
            self.remembered.pop(node, None)
            if node.info.is_file:
                self.removed.add(node)
                if node.opens:
                    self.orphans.add(node)
