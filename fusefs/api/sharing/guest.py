"""A copy of a writable store, in another process than the one that opened it."""

import os
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

from backends.common.paths import upwards
from backends.common.urls import public_name
from backends.errors import Unsupported
from backends.staging import Staging
from backends.tree import Bytes
from fusefs.api.address import Address
from fusefs.api.keys import Keys
from fusefs.api.session import Ticket
from fusefs.api.sharing.staged_keys import Ended, StagedKeys
from fusefs.api.version import Version

T = TypeVar("T")


class Guest:
    """It opens nothing until it is used. Safe from several threads."""

    def __init__(self, address: Address, ticket: Ticket) -> None:
        self._address, self.ticket = address, ticket
        self.version = Version(address, follows=ticket.root is None, root=ticket.root)
        self._joined: StagedKeys | None = None

    @property
    def _shared(self) -> StagedKeys:
        if self._joined is None:
            store = self.version.store
            self._joined = StagedKeys(store, Staging.of(store).join_stage(self.ticket.stage or b""))
        return self._joined

    def ask(self, path: bytes, question: Callable[[Keys], T]) -> T:
        """The question is about that path and what is below it."""
        if self.ticket.stage:
            try:
                return question(self._shared)
            except Ended:
                self.version.expire()
        self.check_seen(path)
        return question(self.version.keys())

    def check_seen(self, path: bytes) -> None:
        unseen, start = self.ticket.unseen, path and path + b"/"
        if not unseen.isdisjoint((b"", *upwards(path))) or any(x.startswith(start) for x in unseen):
            raise Unsupported(
                f"{os.fsdecode(path)!r} has changes that only the process which opened "
                f"{public_name(self._address.location)} can see; commit them before it is forked "
                "or the store is pickled"
            )

    def set(self, path: bytes, data: Bytes | None, expected: bytes | None = None) -> None:
        self._writable().set(path, data, expected, defers=not self.ticket.is_timed)

    def delete_prefix(self, top: bytes) -> None:
        if self._writable().size(top) is None:
            self._shared.delete_prefix(top)

    def _writable(self) -> StagedKeys:
        if self.ticket.is_over:
            raise Ended
        if self.ticket.stage is None:
            raise Unsupported(
                f"this copy of {public_name(self._address.location)} was pickled or forked, and "
                "cannot write. Copies write to a Got store while their opener has it open; else "
                "compute with threads, as with dask's scheduler='threads', or open the store here"
            )
        return self._shared


# Each task brings a copy of the store, and they should not each open it.
guest_for = lru_cache(8)(Guest)
os.register_at_fork(after_in_child=guest_for.cache_clear)
