"""Records for a machine's own disk, where making a file costs more than the rest of a small write.

Every process appends a write's record to one file, and then an entry for it to another, the list.
The kernel puts the entries in one order, and an entry's number is its write's turn. A write notes
how long the list was when it began, so it overlapped with the entries between that and its own.

An entry lies within one page, so a kill or a full disk leaves all of it or none, and a record that
was cut short has no entry. The opener holds a lock on the list until it commits, gives up or dies.
A write looks at that lock last, so one that has returned is in the commit.

Over a network, appends are not atomic, and a machine that crashes would take its last entries with
it unnoticed. Here a crash ends the opener too.
"""

import errno
import fcntl
import os
import struct
import threading
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from zlib import crc32

from msgspec.msgpack import encode

from backends.common.lock import WriterLock
from backends.common.mounts import is_on_local_disk
from backends.errors import Busy, Damaged
from backends.got.packs.files import Files
from backends.got.staging.records import Records, Write, parse_write
from backends.got.upload import identity

_LIST, _RECORDS = "list", "records"
# The path's hash, the record's offset and length, and a checksum of that hash and the record.
_ENTRY = struct.Struct("<16sQII")
_APPEND = os.O_WRONLY | os.O_APPEND


def can_append(files: Files) -> bool:
    return not files.remote and is_on_local_disk(files.location)


class AppendedRecords(Records):
    def __init__(self, files: Files, tag: bytes, round: int) -> None:
        super().__init__(files, tag, round)
        self._list, self._records = (
            f"{files.location}/{self._name(label).path}" for label in (_LIST, _RECORDS)
        )
        self._id = self._name(_RECORDS).path.encode()
        self._open: WriterLock | None = None
        self._lock = threading.Lock()
        self._entries = bytearray()  # as far as the list has been read
        self._turns: dict[bytes, int] = {}  # the last of each path's hash
        self._listed: dict[bytes, tuple[int, bytes, bool]] = {}

    def begin(self) -> None:
        for label in (_RECORDS, _LIST):
            self._files.writers.write_pending(self._name(label), b"")
        self.hold()

    def hold(self) -> None:
        while self._open is None:
            with suppress(Busy):  # a write is just looking at the lock
                self._open = WriterLock(self._list)

    def count(self) -> int:
        return self.turn(b"") if os.path.exists(self._list) else -1

    def close(self) -> None:
        if self._open:
            self._open.unlock()
        self._open = None

    def turn(self, path: bytes) -> int:
        try:
            return os.stat(self._list).st_size // _ENTRY.size
        except FileNotFoundError:
            return 0

    def add(self, write: Write) -> bool:
        label = self._hash(write.path)
        record = self._files.cipher.seal_padded(self._id, encode(write))
        try:
            offset = _append(self._records, record)
            fd = os.open(self._list, _APPEND)
        except FileNotFoundError:
            return False
        try:
            entry = _ENTRY.pack(label, offset, len(record), crc32(record, crc32(label)))
            if os.write(fd, entry) < len(entry):  # only under a limit on the size of files
                raise OSError(errno.EFBIG, os.strerror(errno.EFBIG), self._list)
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(fd)
        return False

    def last(self, path: bytes) -> Write | None:
        with suppress(FileNotFoundError), self._lock:  # the round is over
            self._catch_up()
            if turn := self._turns.get(self._hash(path)):
                with open(self._records, "rb", buffering=0) as file:
                    return self._write(file.fileno(), turn)
        return None

    def paths(self) -> dict[bytes, bool]:
        with suppress(FileNotFoundError), self._lock, open(self._records, "rb") as file:
            self._catch_up()
            for label, turn in self._turns.items():
                if label not in self._listed or self._listed[label][0] != turn:
                    write = self._write(file.fileno(), turn)
                    self._listed[label] = turn, write.path, write.value is not None
            return {path: exists for _, path, exists in self._listed.values()}
        return {}

    def seal(self) -> Iterator[tuple[Write, bool]]:
        turns: dict[bytes, list[int]] = {}
        try:
            with self._lock:
                self._catch_up()
                for turn, (label, *_) in enumerate(_ENTRY.iter_unpack(self._entries), 1):
                    turns.setdefault(label, []).append(turn)
            with open(self._records, "rb") as file:
                for row in turns.values():
                    yield self._outcome(file.fileno(), row)
        except FileNotFoundError:
            raise Damaged("the transaction's writes have been deleted") from None

    def _outcome(self, fd: int, turns: list[int]) -> tuple[Write, bool]:
        write, other = self._write(fd, turns[0]), 0
        have_overlapped = write.after < 0
        for before, turn in pairwise(turns):
            old, write = write, self._write(fd, turn)
            if identity(old.value) != identity(write.value):
                other = before  # the latest turn that has another value than this write
            have_overlapped |= other > write.after
        return write, have_overlapped

    def _catch_up(self) -> None:
        with open(self._list, "rb", buffering=0) as file:
            file.seek(len(self._entries))
            new = file.readall()
        first = len(self._entries) // _ENTRY.size + 1
        new = new[: len(new) - len(new) % _ENTRY.size]
        self._entries += new
        for turn, (label, *_) in enumerate(_ENTRY.iter_unpack(new), first):
            self._turns[label] = turn

    def _write(self, fd: int, turn: int) -> Write:
        label, offset, length, checksum = _ENTRY.unpack_from(
            self._entries, (turn - 1) * _ENTRY.size
        )
        record = os.pread(fd, length, offset) if offset < 1 << 62 else b""
        if not record or crc32(record, crc32(label)) != checksum:
            raise Damaged("a staged write fails its checksum")
        try:
            return parse_write(self._files.cipher.open_padded(self._id, record))
        except Damaged as error:
            raise Damaged(f"a staged write is damaged: {error}") from None


def _append(path: str, data: bytes) -> int:
    """Gives the offset at which it lies."""
    fd = os.open(path, _APPEND)
    try:
        # Another's record may follow a short write, so it starts again. A full disk then raises.
        while os.write(fd, data) < len(data):
            pass
        return os.lseek(fd, 0, os.SEEK_CUR) - len(data)
    finally:
        os.close(fd)
