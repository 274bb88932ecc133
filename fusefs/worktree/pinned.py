"""A store, seen read-only at one of its trees."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping, Sequence

from backends.changes import Change
from backends.errors import Refused
from backends.store import Problem, Progress, Root, Store
from backends.tree import Tree


class Pinned(Store):
    def __init__(self, store: Store, tree: Tree) -> None:
        self._store = store
        self.location, self.head, self.writable = store.location, tree, False
        self.has_history, self.remote = store.has_history, store.remote
        self.keeps_xattrs = store.keeps_xattrs

    def commit(self, changes: Sequence[Change], pause: Callable[[], None]) -> None:
        raise Refused(errno.EROFS)

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        return self._store.check(False, progress)

    def stored_bytes(self) -> int:
        return self._store.stored_bytes()

    def space(self) -> os.statvfs_result:
        return self._store.space()

    def notes(self) -> list[str]:
        return self._store.notes()

    def hidden_folders(self, tree: Tree) -> Mapping[bytes, Tree]:
        return self._store.hidden_folders(tree)

    def snapshots(self) -> Mapping[str, Root]:
        return self._store.snapshots()

    def tree(self, root_id: str) -> Tree:
        return self._store.tree(root_id)

    def close(self) -> None:
        self._store.close()
