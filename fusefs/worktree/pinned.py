"""A store, seen read-only at one of its trees."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence

from backends.changes import Change
from backends.errors import Refused
from backends.merges import OnClash
from backends.store import Problem, Progress, Store, Traits
from backends.tree import Tree


class Pinned(Store):
    origin: Store

    def __init__(self, store: Store, tree: Tree) -> None:
        self.origin, self.location, self.head, self.writable = store, store.location, tree, False
        self.traits = Traits(
            immutable_roots=store.traits.immutable_roots,
            remote=store.traits.remote,
            keeps_xattrs=store.traits.keeps_xattrs,
        )

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        raise Refused(errno.EROFS)

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        yield from self.origin.check(False, progress)
        self.unverified = self.origin.unverified

    def stored_bytes(self) -> int:
        return self.origin.stored_bytes()

    def space(self) -> os.statvfs_result:
        return self.origin.space()

    def notes(self) -> list[str]:
        return self.origin.notes()

    def close(self) -> None:
        self.origin.close()
