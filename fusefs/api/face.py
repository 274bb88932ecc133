"""What `KeyValueStore` and `ZarrStore` share: whose changes they show, and how those end."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Any, Self, TypeVar

from backends.common.urls import public_name
from backends.errors import Refused, Unsupported
from backends.store import Store
from backends.tree import Tree
from fusefs.api.address import Address, Mode
from fusefs.api.handle import HANDLES, TIMED, TIMED_ENDS, Handle, commit_what_is_left
from fusefs.api.history import HistoryMethods
from fusefs.api.keys import Keys, Scope, require_directory
from fusefs.api.session import Rule, Session, Ticket
from fusefs.api.sharing.guest import Guest, guest_for
from fusefs.api.sharing.staged_keys import Ended
from fusefs.api.version import Version

T = TypeVar("T")


class Face(HistoryMethods):
    """Safe from several threads."""

    _follows_timer = False  # whether a reader shows what this process writes under a timer

    def _open_store(
        self, address: Address, mode: Mode, rule: Rule, transaction: bool | None
    ) -> None:
        address.check_mode(mode)
        if mode == "r":
            commit_what_is_left(address.line)
            self._attach(address, None, is_read_only=True)
            tree = self._version.tree()
            if address.path:
                require_directory(tree, address.path, public_name(address.location))
        else:
            self._attach(address, Handle(address, mode, rule, transaction), False, is_owner=True)

    def _attach(
        self,
        address: Address,
        writer: Handle | Ticket | None,
        is_read_only: bool,
        root: str | None = None,
        is_owner: bool = False,
    ) -> None:
        """Opens nothing. A ticket is what a copy in another process has in place of a handle."""
        self._address, self._writer, self._is_read_only = address, writer, is_read_only
        self._is_owner = is_owner  # closing a copy leaves the store open for the others
        self._scope = Scope(address.path)
        self._show(root)

    def _show(self, root: str | None) -> None:
        self._version = Version(self._address, follows=self._writer is not None, root=root)
        self._timers_seen = TIMED_ENDS[self._address.line]

    def _access(self) -> Handle | Guest | None:
        writer = self._writer
        if isinstance(writer, Handle) and writer.pid != os.getpid():
            return guest_for(self._address, writer.ticket)
        return guest_for(self._address, writer) if isinstance(writer, Ticket) else writer

    def _session(self) -> Session | None:
        """The one in this process whose changes it shows."""
        if self._writer is not None:
            return access.current() if isinstance(access := self._access(), Handle) else None
        if not self._follows_timer or self._address.at:
            return None
        if self._timers_seen != TIMED_ENDS[self._address.line]:
            self._show(None)
        return TIMED.get(self._address.line)

    def _ask(self, path: bytes, question: Callable[[Keys], T]) -> T:
        """The question is about that path and what is below it."""
        if session := self._session():
            with suppress(Ended):
                return session.ask(question)
        if isinstance(access := self._access(), Guest):
            return access.ask(path, question)
        return question(self._version.keys())

    def _writable(self) -> Handle | Guest:
        access = self._access()
        if access is None or self._is_read_only:
            where = public_name(self._address.location)
            raise Refused(errno.EROFS, f"{where} is open read-only; use mode 'r+'")
        return access

    def _handle(self) -> Handle:
        if isinstance(access := self._writable(), Guest):
            raise Unsupported(
                "this copy was pickled or forked, and only the process that opened the store can "
                "commit or abort; a write here is in that one's next commit when it returns"
            )
        return access

    def _committed(self, commits_timed: bool = True) -> tuple[Store, Tree]:
        if session := self._session():
            if session.rule is Rule.TIMER and commits_timed:
                session.commit()
            return session.store, session.records.base
        version = access.version if isinstance(access := self._access(), Guest) else self._version
        return version.store, version.tree()

    def _commit(self, then: Callable[[Store], object] | None = None, message: str = "") -> str:
        if not (then or message) and (self._is_read_only or not self._session()):
            if not self._is_read_only:
                self._handle()
            return self._committed()[1].id
        return self._handle().commit(then, message)

    def abort(self) -> None:
        """Drop what is not committed."""
        self._handle().abort()

    def _own_handle(self) -> Handle | None:
        access = None if self._is_read_only else self._access()
        return access if isinstance(access, Handle) else None

    def __enter__(self) -> Self:
        if handle := self._own_handle():
            handle.enter()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if handle := self._own_handle():
            handle.leave(error, closes=self._is_owner)
        self.close()

    def _close(self) -> bool:
        """False if it stays open until the end of a block."""
        if handle := self._own_handle():
            if handle.is_in_block:
                return False
            if self._is_owner:
                handle.close()
            elif (session := handle.current()) and session.rule is Rule.TIMER:
                session.commit()
        old = self._version
        self._show(old.known_root)
        old.close()
        return True

    def close(self) -> None:
        """Commit, and release the store. Inside a block, that is left to its end."""
        self._close()

    def __getstate__(self) -> tuple[Any, ...]:
        access, root = self._access(), None
        if isinstance(access, Handle):
            return self._address, access.id, access.share(), self._is_read_only, None
        if access is None and self._session():
            root = self._committed()[1].id  # another process can see only what is committed
        elif access is None:
            root = self._version.root
        return self._address, None, access and access.ticket, self._is_read_only, root

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        address, handle, ticket, is_read_only, root = state
        self._attach(address, HANDLES.get(handle) or ticket, is_read_only, root)
