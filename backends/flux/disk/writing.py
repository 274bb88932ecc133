"""The connection that writes to `content.sqlite`, and the care of its write-ahead log."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from msgspec import Struct

from backends.errors import Refused
from backends.flux.disk.connection import SQLITE_ERRORS, connect, hold_shared, translated

_LOG_HEADER = 32


class _LogMark(Struct, frozen=True):
    data_version: int  # moves when another connection commits
    size: int


class WriteConnection:
    def __init__(self, path: str, stack: ExitStack) -> None:
        """It lasts until `stack` is closed."""
        self._path = path
        with ExitStack() as shared:
            shared.callback(os.close, hold_shared(path))
            with self._translating():
                self.connection = connect(path, "mode=rw")
                stack.callback(self.connection.close)
                # Released first, because the last connection needs the file to itself to tidy up.
                stack.enter_context(shared.pop_all())
                self.connection.execute("PRAGMA synchronous=FULL")
                self.connection.execute(f"PRAGMA journal_size_limit={4 << 20}")
        stack.callback(self.empty_log)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        start = None
        try:
            with self._translating():
                # With a rollback journal, a large commit would lock its own reads out.
                self.connection.execute("PRAGMA journal_mode=WAL").fetchall()
                start = self._begin()
                yield
                self.connection.execute("COMMIT")
        except BaseException as error:
            with suppress(*SQLITE_ERRORS):
                self.connection.rollback()
            if start and isinstance(error, Refused) and error.errno == errno.ENOSPC:
                self._cut_log(start)
            self.empty_log()
            raise

    def empty_log(self) -> None:
        """So that the one file is the whole store, even while a reader keeps the log in place."""
        with suppress(*SQLITE_ERRORS):
            self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def _begin(self) -> _LogMark:
        self.connection.execute("BEGIN IMMEDIATE")
        ((version,),) = self.connection.execute("PRAGMA data_version").fetchall()
        return _LogMark(version, log_size(self._path))

    def _cut_log(self, start: _LogMark) -> None:
        """Give back the room of a transaction that filled the disk.

        SQLite would first have to copy earlier commits out of the log, and has no room for that.
        All of those lie before the mark.
        """
        with suppress(*SQLITE_ERRORS, OSError):
            try:
                now = self._begin()
                if now.data_version == start.data_version and now.size > start.size:
                    os.truncate(self._path + "-wal", max(start.size, _LOG_HEADER))
            finally:
                self.connection.rollback()

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except SQLITE_ERRORS as error:
            raise translated(error, self._path) from None


def log_size(path: str) -> int:
    try:
        return os.path.getsize(path + "-wal")
    except FileNotFoundError:
        return 0
