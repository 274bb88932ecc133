"""A `ZarrStore`'s transaction, in the process that opened it and in those that get a copy.

It starts *private*: its changes are in a working tree that no timer commits. When a copy may leave
the process, by a pickle or a fork, it becomes *shared*, if the format can stage writes. From then
on every process, the opener too, writes to the stage, and the commit takes that into the tree.
"""

import errno
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from backends.changes import Content
from backends.common.buffers import flat_bytes
from backends.common.lock import Opener
from backends.common.urls import public_name
from backends.errors import Refused, Unsupported
from backends.staging import Stage, Staging
from backends.tree import Bytes, BytesReader
from fusefs.api.keytree import Address, KeyTree, Mode
from fusefs.api.new_keys import NewKeys
from fusefs.api.staged_keys import StagedKeys, too_late
from fusefs.commands.revisions import check_message, commit_and_snapshot, new_snapshot_name

ADVICE = (
    "to write from several processes, use ZarrStore(..., transaction=True) on a Got store; "
    "else compute with threads, as with dask's scheduler='threads'"
)


class Ticket(NamedTuple):
    """What a pickled copy knows of its transaction."""

    id: bytes
    stage: bytes | None  # None if other processes cannot take part
    is_over: bool
    root: str | None  # that it began at


class Transaction:
    """The opener's side. Safe from several threads."""

    def __init__(self, address: Address, mode: Mode) -> None:
        self._address, self._mode = address, mode
        self.ticket = Ticket(os.urandom(16), None, False, None)
        self._lock, self._opener = threading.RLock(), Opener(address.location)
        self._keys: KeyTree | None = None
        self._stage: Stage | None = None
        self._new: NewKeys | None = None  # if there is a stage
        self._shared: StagedKeys | None = None
        self._written: set[str] = set()  # while it is private
        self._removed = {b""} if mode == "w" else set()
        # One that must wait for another of this process takes the writer's lock when it is used.
        if not any(each.holds(address) for each in _open_here()):
            self.base()
        _OPENED[self.ticket.id] = self

    def holds(self, address: Address) -> bool:
        return self._address.writer == address.writer and not self.ticket.is_over

    def base(self) -> KeyTree:
        with self._lock:
            if self.ticket.is_over:
                raise too_late()
            if self._keys is None:
                keys = self._keys = self._address.open(self._mode)
                self._stage = keys.store.stage() if isinstance(keys.store, Staging) else None
                self._new = NewKeys(keys) if self._stage else None
                self._release = weakref.finalize(self, _release, self._opener, keys, self._stage)
                self.ticket = self.ticket._replace(root=keys.store.head.id or None)
            return self._keys

    def here(self) -> "Transaction | Guest":
        """Itself, unless a fork has brought it into another process."""
        return self if self._opener.is_us else join(self._address, self.ticket)

    def keys(self) -> KeyTree | NewKeys | StagedKeys:
        return self._shared or self._private()

    def _private(self) -> KeyTree | NewKeys:
        with self._lock:
            keys = self.base()
            return self._new or keys

    def set(self, key: str, value: Bytes) -> None:
        data = value if isinstance(value, bytes) else flat_bytes(value)
        # Outside the lock, so that threads share the work. Not if the key is written again and
        # again, as a shard may be, since each value would take room until the commit.
        stage = None if self._shared or key in self._written else self._stage
        stored = stage and stage.store_early(data)
        with self._lock:
            keys = self.base()
            if not (shared := self._shared):
                if new := self._new:
                    new.set(key, stored if isinstance(stored, Content) else new.hold(data))
                else:
                    keys.set(key, data)
                self._written.add(key)
                return
        shared.set(key, data)

    def delete(self, key: str) -> None:
        with self._lock:
            keys = self._private()
            if not (shared := self._shared):
                keys.delete(key)
                self._removed.add(os.fsencode(key))
                return
        shared.delete(key)

    def delete_prefix(self, prefix: str) -> None:
        with self._lock:
            keys = self._private()
            if prefix and prefix in self.keys():
                return
            keys.delete_prefix(prefix)
            # As one entry of the state, where any other process must delete key by key.
            self._removed.add(os.fsencode(prefix))
            if self._stage and self._shared:
                self._stage.share(self._removed)
                self._shared.delete_prefix(prefix)

    def share(self) -> Ticket:
        with self._lock:
            if self.ticket.is_over or self._shared:
                return self.ticket
            keys = self.base()
            if self._stage and self._new:
                self._new.settle()
                stage = self._stage.share(self._removed)
                shared = StagedKeys(self._stage, keys, self._address.open)
                for key in filter(keys.__contains__, self._written):
                    shared.set(key, keys.read(key, None, None, mapped=False))
                self._shared, self.ticket = shared, self.ticket._replace(stage=stage)
            return self.ticket

    def commit(self, message: str | None = None, name: str | None = None) -> str:
        """With a message or a name, the new root gets a snapshot. A failure ends it too."""
        with self._lock:
            if self.ticket.is_over:
                raise Refused(errno.ESTALE, "the transaction has ended; open the store again")
            keys, is_named = self.base(), bool(message) or name is not None
            if is_named:
                check_message(message or "")
                new_snapshot_name(keys.store, name)
            try:
                if self._stage and self._new:
                    _take_in(self._stage, self._new)
                keys.commit()
                if is_named:
                    commit_and_snapshot(keys.committer, name, message or "")
                return keys.store.head.id
            finally:
                self.abort()

    def abort(self) -> None:
        with self._lock:
            self.ticket = self.ticket._replace(is_over=True)
            if self._keys:
                self._release()
            self._keys = self._stage = self._new = self._shared = None


def _release(opener: Opener, keys: KeyTree, stage: Stage | None) -> None:
    if opener.is_us:
        try:
            if stage:
                stage.close()
        finally:
            keys.close()


def _take_in(stage: Stage, keys: NewKeys) -> None:
    removed, written = [], []
    for write in stage.seal():
        key, content = os.fsdecode(write.path), write.content
        if content is None:
            removed.append(key)
        elif isinstance(content, BytesReader):
            written.append((key, keys.hold(content.read(0, content.size))))
        else:
            written.append((key, content if isinstance(content, Content) else Content.of(content)))
    for key in sorted(removed, reverse=True):  # a directory after what is in it
        if not any(keys.list_prefix(key)):
            with suppress(KeyError):
                keys.delete(key)
    for key, value in written:
        keys.set(key, value)
    stage.include(keys.changes())


class Guest:
    """Another process's transaction. It opens nothing until it is used."""

    def __init__(self, address: Address, ticket: Ticket) -> None:
        self._address, self.ticket = address, ticket
        self._lock, self._opener = threading.Lock(), Opener(address.location)
        self._shared: StagedKeys | None = None

    def here(self) -> "Transaction | Guest":
        return self if self._opener.is_us else join(self._address, self.ticket)

    def share(self) -> Ticket:
        return self.ticket

    def keys(self) -> StagedKeys:
        if self.ticket.is_over:
            raise too_late()
        if self.ticket.stage is None:
            where = public_name(self._address.location)
            raise Unsupported(f"a transaction on {where} is for one process; {ADVICE}")
        with self._lock:
            if self._shared is None:
                base = replace(self._address, root=self.ticket.root).open()
                writes = Staging.of(base.whole_store).join_stage(self.ticket.stage)
                self._shared = StagedKeys(writes, base, self._address.open)
            return self._shared

    def set(self, key: str, value: Bytes) -> None:
        self.keys().set(key, value)

    def delete(self, key: str) -> None:
        self.keys().delete(key)

    def delete_prefix(self, prefix: str) -> None:
        self.keys().delete_prefix(prefix)


_OPENED: weakref.WeakValueDictionary[bytes, Transaction] = weakref.WeakValueDictionary()
# Each task brings a copy of the store, and they should not each open it.
_guest = lru_cache(8)(Guest)


def join(address: Address, ticket: Ticket) -> Transaction | Guest:
    return _OPENED.get(ticket.id) or _guest(address, ticket)


def _open_here() -> Iterator[Transaction]:
    return filter(None, (each() for each in _OPENED.valuerefs()))


def _share_before_fork() -> None:
    for each in _open_here():
        with suppress(Exception):  # the child's first use then fails
            each.share()


def _forget_in_child() -> None:
    _OPENED.clear()
    _guest.cache_clear()


os.register_at_fork(before=_share_before_fork, after_in_child=_forget_in_child)
