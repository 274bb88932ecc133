"""The destination of a dry run."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from backends import formats
from backends.store import Options, Store
from backends.tree import Info
from fusefs.worktree.pinned import Pinned


class Rehearsal(Pinned):
    """A store that is open read-only. A working tree takes changes to it, but cannot commit."""

    def __init__(self, store: Store) -> None:
        super().__init__(store, store.head)
        self.writable = True
        self.traits = replace(
            self.traits,
            keeps_metadata=store.traits.keeps_metadata,
            hard_links=store.traits.hard_links,
            links_afterwards=store.traits.links_afterwards,
            is_encrypted=store.traits.is_encrypted,
        )

    def admit(self, path: bytes, info: Info) -> None:
        self.origin.admit(path, info)

    def admit_change(self, path: bytes) -> None:
        self.origin.admit_change(path)


@contextmanager
def stand_in(format: str, layout: str | None) -> Iterator[Store]:
    """For a store that does not exist yet: an empty one, which refuses what that one would."""
    with tempfile.TemporaryDirectory() as folder:
        location = os.path.join(folder, "empty" + formats.by_name(format).suffix)
        formats.create(location, Options(layout=layout), format)
        with formats.open_store(location, Options(), format) as store:
            yield store
