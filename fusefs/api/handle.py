"""One opening of a store to write: its blocks, and the session that its changes go to."""

import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar
from weakref import WeakValueDictionary

from backends.errors import Refused, StoreError
from backends.merges import Clashed
from backends.store import Store
from backends.tree import Bytes
from fusefs.api import exits
from fusefs.api.address import Address, Line, Mode
from fusefs.api.block import Block
from fusefs.api.definitions import Definitions
from fusefs.api.session import UNFINISHED, Rule, Session, SetAside, Ticket
from fusefs.api.sharing.staged_keys import Ended
from fusefs.worktree.commit.committer import INTERVAL

T = TypeVar("T")

# The sessions that a timer commits. Like a folder, each is shared by all that write to it.
TIMED: dict[Line, Session] = {}
TIMED_ENDS = Counter[Line]()
HANDLES = WeakValueDictionary[bytes, "Handle"]()
_BLOCKS = WeakValueDictionary[tuple[Line, int], Block]()  # the outermost of each thread
_lock = threading.RLock()  # held to move a handle from one session to another


class Handle:
    """The copies that a process makes of a store share one. Safe from several threads."""

    def __init__(
        self, address: Address, mode: Mode | None, rule: Rule, transaction: bool | None
    ) -> None:
        """`rule` holds outside blocks, unless `transaction`. With no mode, a write opens it."""
        self.address, self.id, self.pid = address, os.urandom(16), os.getpid()
        self.ticket = Ticket()  # as of the last fork
        self._rule, self._transaction = Rule.NEVER if transaction else rule, transaction
        self._block: Block | None = None
        self._is_closed = self._has_failed = False
        self.definitions = Definitions()
        self._depth = 0  # of its own blocks
        self._session = self._open(mode) if mode else None
        if mode and self._session and address.path:
            try:
                self._session.start_in(address.path, mode)
            except BaseException:
                self._leave(self._session)
                raise
        HANDLES[self.id] = self

    def _open(self, mode: Mode) -> Session:
        """The timer starts only with the first use, since a block may still follow."""
        commit_what_is_left(self.address.line)
        session = Session(
            self.address, mode, Rule.CLOSE if self._rule is Rule.TIMER else self._rule
        )
        session.users.add(self.definitions)
        if exits.needs_sigterm(self._rule):
            exits.catch_sigterm(True)
        return session

    def current(self) -> Session | None:
        """None between sessions, when the store shows its last commit."""
        session = self._session
        if session is None or session.is_over:
            return None
        if self._rule is Rule.TIMER and not self._block:
            if session.rule is Rule.CLOSE:
                session = self._join_timer(session)
            if session.rule is Rule.TIMER:
                session.follow_head(good_for=session.store.traits.staleness or 0)
        return session

    def _join_timer(self, own: Session) -> Session:
        with _lock:
            if self._session is not own or own.rule is not Rule.CLOSE:
                return self._session or own
            timed = TIMED.get(self.address.line)
            if timed is None or timed.is_over or timed.failure or timed.writer is not own.writer:
                own.rule, TIMED[self.address.line] = Rule.TIMER, own
                with suppress(RuntimeError):  # an exit has begun, and each change is committed
                    threading.Thread(target=_keep_time, args=(own,), daemon=True).start()
                return own
            self._move_to(timed)
            return timed

    def _move_to(self, other: Session) -> None:
        own = self._session
        if own and not own.is_over:
            if own.has_writes:
                own.commit()
            if own.records.replaces_head:
                other.start_empty()
            if mode := own.starts.get(self.address.path):
                other.start_in(self.address.path, mode)
            self._leave(own)
        self._session = other
        other.users.add(self.definitions)

    def writable(self) -> Session:
        if session := self.current():
            return session
        with _lock:
            if self._has_failed or (self._is_closed and self._rule is not Rule.TIMER):
                raise Ended
            if self._session is None or self._session.is_over:
                self._session = self._open("r+")
        return self.writable()

    def set(self, path: bytes, data: Bytes | None, expected: bytes | None = None) -> None:
        def write(session: Session) -> None:
            self.definitions.check(session.records, [] if data is None else [path])
            session.set(path, data, expected)

        self._write(write)

    def note_document(self, path: bytes, data: Bytes | None) -> None:
        """For a face through which zarr has read or written one."""
        session = self.current()
        self.definitions.note(path, data, session.records.base if session else None)

    def delete_prefix(self, top: bytes) -> None:
        keeps_top = bool(top) and top == self.address.path
        self._write(lambda session: session.delete_prefix(top, keeps_top))
        self.definitions.forget(top)

    def _write(self, write: Callable[[Session], None]) -> None:
        session = self.writable()
        try:
            write(session)
        except Ended:
            if session.rule is not Rule.TIMER or not session.is_over:
                raise
            return self._write(write)  # another thread has just closed the store
        if not exits.can_wait(session.rule):
            with suppress(Ended), exits.failure_counts():  # whoever ended it has committed
                session.commit()
        return None

    def commit(self, then: Callable[[Store], object] | None = None, message: str = "") -> str:
        session = self.writable()
        if session.rule is not Rule.TIMER and (timed := TIMED.get(self.address.line)):
            timed.commit_unattended()
        root = session.commit(then, message=message)
        self._rest(session)
        return root

    def upkeep(self, call: Callable[[Session], T]) -> T:
        """For a call that commits nothing. Writes under the timer stand for done, so they are."""
        was_resting, session = self.current() is None, self.writable()
        try:
            if session.rule is Rule.TIMER:
                session.commit()
            commit_what_is_left(self.address.line)
            return call(session)
        finally:
            if was_resting:
                self._rest(session)

    def abort(self) -> None:
        if session := self.current():
            session.abort()
            self._rest(session)

    def _rest(self, session: Session) -> None:
        """A transaction with no block lets other writers in until its next write."""
        if self._transaction and not self._block:
            with session.lock:
                if not (session.has_changes or session.is_shared):
                    session.close()

    def enter(self) -> None:
        if self._transaction is False and self._rule is Rule.TIMER:
            return
        with _lock:
            self._is_closed = self._has_failed = False
            outer = _BLOCKS.get(place := (self.address.line, threading.get_ident()))
            is_inner = outer and not (outer.session.is_over or self._transaction)
            block = self._block or (outer if is_inner else None) or Block(self._untimed())
            if outer is None or outer.session.is_over:
                _BLOCKS[place] = block
            block.enter()
            try:
                if self._session is not block.session:
                    self._move_to(block.session)
            except BaseException as error:
                block.leave(error, block.session.commit)
                raise
            self._block, self._depth = block, self._depth + 1
            _watch_sigterm()

    def _untimed(self) -> Session:
        """A session of its own. What it has written under the timer is committed first."""
        session = self._session
        if session and not session.is_over and session.rule is Rule.TIMER:
            if session.has_writes or session.failure or len(session.users) > 1:
                session.commit()
            if len(session.users) > 1:
                self._session = self._open("r+")
                session.users.discard(self.definitions)
            else:
                _stop_timer(session)
        elif session is None or session.is_over:
            self._session = self._open("r+")
        assert self._session
        return self._session

    def leave(self, error: BaseException | None, closes: bool) -> None:
        with _lock:
            if (block := self._block) is None:
                return
            self._depth -= 1
        try:
            block.leave(error, block.session.commit)
        finally:
            with _lock:
                if not self._depth:
                    self._block, self._is_closed = None, closes
                    self._has_failed = closes and block.has_failed

    @property
    def is_in_block(self) -> bool:
        return self._block is not None

    def close(self) -> None:
        """After a failure that is no clash, the store stays open with its changes."""
        session = self._session
        # The block that this handle has joined may go on, and then it decides.
        if (
            session
            and not session.is_over
            and (self._transaction or session.rule is not Rule.NEVER)
        ):
            with _lock, session.lock:
                try:
                    if session.rule is Rule.NEVER:
                        exits.warn_of_dropping(session)
                    elif not session.has_failed_openly:
                        session.commit()
                except (Clashed, SetAside, Warning):
                    self._is_closed = self._has_failed = True
                    self._leave(session)
                    raise
                self._leave(session)
        self._is_closed = True

    def _leave(self, session: Session) -> None:
        self._session = None
        session.users.discard(self.definitions)
        if not session.users:
            _stop_timer(session)
            session.close()
            _watch_sigterm()

    def share(self, opens: bool = True) -> Ticket:
        session = self.current()
        if session is None and opens and not (self._is_closed or self._has_failed):
            with suppress(Refused):  # another process has the store, and the copy can only read
                session = self.writable()
        return session.ticket() if session else Ticket(is_over=True)

    @property
    def needs_sigterm(self) -> bool:
        is_open = self._session is not None and not self._session.is_over
        return exits.needs_sigterm(self._rule) and not self._block and is_open


def commit_what_is_left(line: Line) -> None:
    """So that a store which is opened next shows the writes that stand for done."""
    for session in [each for each in list(UNFINISHED) if each.address.line == line]:
        if session.rule is Rule.TIMER:
            session.commit_unattended()
        elif session.rule is Rule.CLOSE and not session.users and session.has_writes:
            session.commit_unattended()  # the program has let go of it, which counts as closing


def _keep_time(session: Session) -> None:
    while session.rule is Rule.TIMER and not session.is_over:
        time.sleep(INTERVAL)
        with session.lock:
            if session.rule is Rule.TIMER:
                session.commit_unattended()


def _stop_timer(session: Session) -> None:
    line = session.address.line
    if TIMED.get(line) is session:
        del TIMED[line]
        TIMED_ENDS[line] += 1


def _watch_sigterm() -> None:
    exits.catch_sigterm(
        any(
            exits.needs_sigterm(each.rule)
            for each in [*UNFINISHED, *TIMED.values()]
            if not each.is_over
        )
        or any(each.needs_sigterm for each in _handles())
    )


def _handles() -> list[Handle]:
    return [handle for each in HANDLES.valuerefs() if (handle := each())]


def _share_before_fork() -> None:
    for each in _handles():
        each.ticket = Ticket(unseen=frozenset([b""]))
        with suppress(StoreError, OSError):  # the child's first use then fails
            each.ticket = each.share(opens=False)


def _forget_in_child() -> None:
    global _lock
    _lock = threading.RLock()
    TIMED_ENDS.update(TIMED.keys())
    for each in (TIMED, HANDLES, _BLOCKS):
        each.clear()


os.register_at_fork(before=_share_before_fork, after_in_child=_forget_in_child)
