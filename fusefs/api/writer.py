"""The stores that this process has open to write. All its sessions on one branch share one."""

import errno
import os
import threading
import time
import weakref
from collections import Counter, deque
from dataclasses import dataclass

from backends import formats
from backends.errors import Refused, StoreError
from backends.facets import History, branch_of
from backends.merges import Clashed
from backends.store import Store
from fusefs.api.address import Address, Line, Mode
from fusefs.api.rebase import rebase
from fusefs.api.records import Records

WAIT_SECONDS = 300  # for another process to let go of a store on disk
_GLANCE_SECONDS = 0.002
COMMITS = Counter[Line]()  # by which a reader in this process knows that it is behind
UNHEARD: list[str] = []  # why closes failed that had no caller to tell; the exit reports them


@dataclass
class _Job:
    records: Records
    is_done: bool = False
    error: Exception | None = None


class Writer:
    """Safe from several threads. It holds the writer's lock for as long as it has a user."""

    def __init__(self, address: Address, store: Store) -> None:
        self.address, self.store = address, store
        self.lock = threading.RLock()  # held by whoever is changing the store
        self._users = weakref.WeakSet[object]()
        self._jobs = deque[_Job]()
        self._looked_at = time.monotonic()
        self._pid, self._is_open = os.getpid(), True

    @classmethod
    def acquire(cls, address: Address, mode: Mode, user: object, waits: bool = False) -> "Writer":
        """Its head is the newest."""
        asked_at = time.monotonic()
        with _turn_at(address.line):
            writer = WRITERS.get(address.line)
            is_there = formats.scheme_of(address.location) or os.path.exists(address.location)
            if writer is None or not (writer._is_open and is_there):
                writer = WRITERS[address.line] = cls(address, _open(address, mode, waits))
            elif address.protection != writer.address.protection:
                address.open().close()  # sharing the open store must not let any password pass
            writer._users.add(user)
        try:
            writer.refresh(good_for=time.monotonic() - asked_at)
        except BaseException:
            writer.release(user)
            raise
        return writer

    def release(self, user: object) -> None:
        with _turn_at(self.address.line):
            self._users.discard(user)
            if not self._users:
                self.close()

    def close(self) -> None:
        was_open, self._is_open = self._is_open, False
        if was_open and self._pid == os.getpid():
            self.store.close()

    def __del__(self) -> None:
        try:
            self.close()
        except StoreError as error:
            UNHEARD.append(str(error))

    def refresh(self, good_for: float = 0) -> None:
        """See what others have committed. Callers that queue up share one look."""
        asked_at = time.monotonic() - good_for
        while self.store.traits.staleness is not None and self._looked_at < asked_at:
            # Once another's look has served us, we must not wait for its commit as well.
            if self.lock.acquire(timeout=_GLANCE_SECONDS):
                try:
                    if self._looked_at < asked_at:
                        started_at = time.monotonic()
                        self.store.refresh()
                        self._looked_at = started_at
                finally:
                    self.lock.release()

    def commit(self, records: Records) -> None:
        """Threads that queue up behind a commit share the next one."""
        self._jobs.append(job := _Job(records))
        try:
            with self.lock:
                if not job.is_done:
                    self._commit_together([self._jobs.popleft() for _ in range(len(self._jobs))])
                if not job.is_done:  # alone, so that one bad change fails only its own caller
                    self._commit_together([job])
        finally:
            job.is_done = True  # after an interrupt, no other thread may commit it
        if job.error:
            raise job.error

    def _commit_together(self, jobs: list[_Job]) -> None:
        store, jobs = self.store, [each for each in jobs if not each.is_done]
        try:
            if not store.traits.shares_branch:  # which sees the others' commits as it publishes
                self.refresh()
            combined = jobs[0].records
            if jobs[1:] or combined.base is not store.head or not store.traits.immutable_roots:
                combined = Records(store)
                for job in jobs:
                    try:
                        rebase(job.records, combined)
                    except Clashed as error:
                        job.is_done, job.error = True, error
            if changes := combined.changes():
                store.commit(changes, lambda: None, "raise")
                COMMITS[self.address.line] += 1
                store.require_in_place()
                if combined.replaces_head and (history := History.find(store)):
                    history.forget_former_heads()
                if branch_of(store) not in (None, self.address.line[1]):
                    # A server lost earlier commits, and they clashed when they were put back.
                    raise Refused(errno.ESTALE, "; ".join(store.notes()))
        except Exception as error:
            if jobs[1:]:
                return
            jobs[0].error = error
        for job in jobs:
            job.is_done = True


def _open(address: Address, mode: Mode, waits: bool) -> Store:
    deadline = time.monotonic() + WAIT_SECONDS
    while True:
        try:
            return address.open(mode)
        except Refused as error:
            # Each try has waited a moment already. A mount may keep the lock for months.
            can_wait = waits and error.errno == errno.EBUSY and time.monotonic() < deadline
            if not can_wait or address.is_mounted():
                raise


def _turn_at(line: Line) -> threading.RLock:
    return _TURNS.setdefault(line, threading.RLock())


def _forget_in_child() -> None:
    _INHERITED.extend(WRITERS.values())
    WRITERS.clear()
    _TURNS.clear()
    UNHEARD.clear()


WRITERS = weakref.WeakValueDictionary[Line, Writer]()
_TURNS: dict[Line, threading.RLock] = {}  # held to open or close a writer
_INHERITED: list[Writer] = []  # kept, so that no finaliser acts on what the parent is using
os.register_at_fork(after_in_child=_forget_in_child)
