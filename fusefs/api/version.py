"""A store that is open to read."""

import math
import threading
import time

from backends.common.forks import freed_in_child
from backends.common.urls import public_name
from backends.errors import UnknownRevision
from backends.facets import History
from backends.store import Store
from backends.tree import Tree
from fusefs.api.address import Address
from fusefs.api.keys import TreeKeys
from fusefs.api.writer import COMMITS
from fusefs.commands.revisions import at_revision


class Version:
    """One root of a store, or its head as that moves. It opens nothing until it is used."""

    def __init__(self, address: Address, follows: bool = False, root: str | None = None) -> None:
        """Unless it `follows`, it stays at `root`, or else at what it first shows."""
        self._address, self._follows, self._root = address, follows and not address.at, root
        self._lock = freed_in_child(threading.Lock())
        self._opened: tuple[Store, Tree | None] | None = None
        self._commits, self._looked_at = 0, time.monotonic()

    def _open(self) -> tuple[Store, Tree | None]:
        """With the tree that it stays at, if it does."""
        if self._opened is None:
            with self._lock:
                if self._opened is None:
                    self._commits = COMMITS[self._address.line]
                    store, fixed = self._address.open(), None
                    if self._root:
                        fixed = tree_at(store, self._root)
                    elif self._address.at or (History.find(store) and not self._follows):
                        fixed = at_revision(store, self._address.at).head
                    self._opened, self._looked_at = (store, fixed), time.monotonic()
        return self._opened

    @property
    def store(self) -> Store:
        return self._open()[0]

    @property
    def root(self) -> str | None:
        """The id that it stays at."""
        return self._root or (fixed.id if (fixed := self._open()[1]) else None)

    @property
    def known_root(self) -> str | None:
        """The same, without opening the store."""
        return self.root if self._opened else self._root

    def expire(self) -> None:
        self._looked_at = -math.inf

    def tree(self) -> Tree:
        commits, now = COMMITS[self._address.line], time.monotonic()
        store, fixed = self._open()
        if fixed:
            return fixed
        # A look at a bucket is a request, so one stays good for as long as a mount's does.
        good_for = (store.traits.staleness or 0) * (store.traits.remote or not self._follows)
        if self._commits != commits or self._looked_at < now - good_for:
            with self._lock:
                if self._commits != commits or self._looked_at < now:
                    now = time.monotonic()
                    store.refresh()
                    self._commits, self._looked_at = commits, now
        return store.head

    def keys(self) -> TreeKeys:
        return TreeKeys(self.tree())

    def close(self) -> None:
        if self._opened:
            self.store.close()


def tree_at(store: Store, root: str) -> Tree:
    if store.head.id == root:
        return store.head
    try:
        store.refresh()
        history = History.of(store)
        return history.tree(history.successor(root))
    except UnknownRevision:
        raise UnknownRevision(
            f"{public_name(store.location)} has changed, and no longer has the version that "
            "was opened; call refresh(), or open it at a snapshot"
        ) from None
