"""Connections to `content.sqlite` that respect a broker, and that change nothing when they read.

A reader must not change the store, which may be someone's only copy or on read-only media. But
SQLite makes `-wal` and `-shm` files even in read-only mode, and recovers from a crash by writing.
So `ObserverConnection` opens the file in one of three ways, and again when that state changes:

- With no commits in a log, it opens the file as immutable, without locks.
- With a log and a running writer, it shares that writer's log.
- With a log that a killed writer left, it recovers a private copy.

A broker locks the file exclusively, which is how one is recognised and refused.
"""

import errno
import fcntl
import os
import shutil
import sqlite3
import struct
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar
from urllib.parse import quote

from backends.common.forks import mend_in_child, never_finalise
from backends.common.xdg import cache_folder
from backends.errors import Damaged, Refused, StoreError

T = TypeVar("T")

# UnicodeDecodeError arises when SQLite's message quotes a damaged schema.
UNLOCKED = "mode=ro&immutable=1"  # without the mode, SQLite would create a file that has gone
SQLITE_ERRORS = (sqlite3.Error, UnicodeDecodeError)

_FLOCK = struct.Struct("hhqqi4x")
# The bytes on which SQLite takes its shared and exclusive locks.
_LOCKED_BYTES = (0x40000002, 510)
_ATTEMPTS = 20


class BrokerRunning(StoreError):
    errno = errno.EBUSY

    def __init__(self, path: str) -> None:
        super().__init__(
            f"{path} is locked by a running Flux broker; mount that instance as flux: or flux:URI"
        )


def translated(error: Exception, path: str) -> StoreError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
        with suppress(OSError):
            if os.statvfs(path).f_bavail == 0:
                code = sqlite3.SQLITE_FULL
    reason = ascii(str(error)[:120])[1:-1]
    if code == sqlite3.SQLITE_FULL:
        return Refused(errno.ENOSPC, f"there is no room left for {path}")
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return BrokerRunning(path)
    if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        return Refused(errno.EACCES, f"{path} or its folder is not accessible: {reason}")
    if code == sqlite3.SQLITE_IOERR:
        return StoreError(f"{path}: {reason}")
    return Damaged(f"{path} is damaged: {reason}")


def connect(path: str, query: str) -> sqlite3.Connection:
    uri = f"file://{quote(os.fsencode(os.path.abspath(path)))}?{query}"
    connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    connection.text_factory = bytes
    return connection


def is_in_use(path: str, patient: bool = True) -> bool:
    """Whether a connection shares the file. Raises if one has it to itself, as a broker does."""
    with open(path, "rb", buffering=0) as file:
        # Any last connection has the file to itself for a moment as it closes.
        for _ in range(_ATTEMPTS if patient else 1):
            request = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, *_LOCKED_BYTES, 0)
            held = _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, request))[0]
            if held != fcntl.F_WRLCK:
                return bool(held == fcntl.F_RDLCK)
            time.sleep(0.025 if patient else 0)
    raise BrokerRunning(path)


def hold_shared(path: str) -> int:
    """A descriptor with SQLite's shared lock, which keeps others from taking the file over.

    SQLite's own lock is lost when any part of this process closes the file. This kind is not.
    """
    is_in_use(path)
    fd = os.open(path, os.O_RDONLY)
    try:
        request = _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, *_LOCKED_BYTES, 0)
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, request)
    except OSError as error:
        os.close(fd)
        raise BrokerRunning(path) if error.errno == errno.EAGAIN else error from None
    return fd


class ReadConnection:
    """The writer's second connection, so that reads go on during a commit."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._connection = self._connect()
        mend_in_child(self)

    def after_fork(self) -> None:
        if not self._lock.acquire(blocking=False):  # so SQLite's own lock may be held too
            never_finalise(self._connection)
            with suppress(StoreError):
                self._connection = self._connect()
        self._lock = threading.Lock()

    def run(self, action: Callable[[sqlite3.Connection], T], checked: bool = False) -> T:
        """`checked` says that the action would fail rather than return something wrong."""
        with self._lock:
            return self._attempt(action)

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def _attempt(self, action: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return action(self._connection)
        except SQLITE_ERRORS as error:
            raise translated(error, self._path) from None

    def _connect(self) -> sqlite3.Connection:
        try:
            return self._open()
        except SQLITE_ERRORS as error:
            raise translated(error, self._path) from None

    def _open(self) -> sqlite3.Connection:
        return connect(self._path, "mode=ro")


class ObserverConnection(ReadConnection):
    """A reader that leaves no trace: SQLite's read-only mode would make files beside the store.

    A store at rest is read without locks, so a writer may arrive at any time. What was read then
    counts only if the files have stayed the same; otherwise it is read again.
    """

    def __init__(self, path: str) -> None:
        self._shares = False
        self._patient = True
        self._seen: object = None
        super().__init__(path)

    def run(self, action: Callable[[sqlite3.Connection], T], checked: bool = False) -> T:
        with self._lock:
            for _ in range(_ATTEMPTS):
                try:
                    result = self._attempt(action)
                except StoreError:
                    if not self._catch_up():
                        raise
                else:
                    if checked or not self._catch_up():
                        return result
        raise StoreError(f"{self._path} keeps changing while it is read")

    def _catch_up(self) -> bool:
        """Connect again if the files have changed under this connection."""
        if self._state() == self._seen:
            return False
        try:
            fresh = self._connect()
        except (BrokerRunning, FileNotFoundError):
            self._patient = False
            return False  # go on with what is there; every blob is still checked
        self._connection.close()
        self._connection, self._patient = fresh, True
        return True

    def _state(self) -> object:
        inode, size, time_ns = _identity(self._path + "-wal")
        if self._shares:
            return inode, size > 0  # SQLite keeps up with everything else
        return _identity(self._path), size, size and time_ns

    def _open(self) -> sqlite3.Connection:
        in_use = is_in_use(self._path, self._patient)
        logged = any(_identity(self._path + suffix)[1] for suffix in ("-wal", "-journal"))
        self._shares = logged and in_use
        self._seen = self._state()
        if self._shares:
            return super()._open()
        if logged:
            return _recovered_copy(self._path)
        if _identity(self._path + "-wal")[1]:
            self._seen = None  # a writer came between the two looks
        return connect(self._path, UNLOCKED)


def _identity(path: str) -> tuple[int, int, int]:
    try:
        found = os.stat(path)
    except FileNotFoundError:
        return 0, 0, 0
    return found.st_ino, found.st_size, found.st_mtime_ns


def _recovered_copy(path: str) -> sqlite3.Connection:
    """A crashed writer left commits in its log, and replaying them means writing."""
    with tempfile.TemporaryDirectory(prefix="flux-", dir=cache_folder()) as scratch:
        copy = os.path.join(scratch, "content.sqlite")
        shutil.copyfile(path, copy)
        for suffix in ("-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(path + suffix, copy + suffix)
        recovery = connect(copy, "mode=rw")
        try:
            recovery.execute("PRAGMA synchronous=OFF")
            recovery.execute("PRAGMA journal_mode=DELETE")
        finally:
            recovery.close()
        # The open file outlives its name, so not even a kill leaves the copy behind.
        return connect(copy, UNLOCKED)
