"""Writing entries one after another into a file."""

import os
from collections.abc import Callable, Iterable

from isal.isal_zlib import crc32

from backends.common.durable import write_at
from backends.errors import StoreError
from backends.tree import Bytes, Reader
from backends.zip.format.metadata import time_field
from backends.zip.format.records import Entry, pack_local

_BUFFER = 1 << 20
_WRITEBACK = 16 << 20
# unzip takes exact times only from the local header. Entries below this size go without that second
# copy of the time, which would add too much to their size.
_TINY = 128


class Output:
    def __init__(self, fd: int, start: int, make_room: Callable[[int], None] | None = None) -> None:
        """`make_room` is told how far each write will reach, before it is made."""
        self.position = self._start = self._unsynced = start
        self._fd, self._make_room = fd, make_room
        self._pending: list[Bytes] = []
        self._flushed = start

    def write(self, data: Bytes) -> None:
        if len(data) >= _BUFFER:
            self.flush()
        self._pending.append(data)
        self.position += len(data)
        if self.position - self._flushed >= _BUFFER:
            self.flush()

    def write_all(self, pieces: Iterable[Bytes]) -> None:
        for piece in pieces:
            self.write(piece)

    def flush(self) -> None:
        if not self._pending:
            return
        if self._make_room:
            self._make_room(self.position)
        data = self._pending[0] if len(self._pending) == 1 else b"".join(self._pending)
        write_at(self._fd, data, self._flushed)
        self._pending, self._flushed = [], self.position
        if self.position - self._unsynced >= _WRITEBACK:
            # This starts the disk on dirty pages, so the sync at the end has little to wait for.
            # It also frees those that the disk has, so a large entry reuses the same memory.
            length = self.position - self._start
            os.posix_fadvise(self._fd, self._start, length, os.POSIX_FADV_DONTNEED)
            self._unsynced = self.position

    def skip(self, size: int) -> None:
        self.flush()
        self.position = self._flushed = self.position + size

    def add(self, entry: Entry, content: Reader) -> None:
        """Store `content`, and fill in the entry's offset and CRC."""
        if entry.size <= _BUFFER:
            data = content.read(0, entry.size)
            entry.crc = crc32(data)
            start = self.begin(entry)
            self.write(data)
        else:
            start, crc = self.begin(entry), 0
            for at in range(0, entry.size, _BUFFER):
                data = content.read(at, min(_BUFFER, entry.size - at))
                crc = crc32(data, crc)
                self.write(data)
            self.patch_crc(entry, crc)
        if self.position - start != entry.size:
            raise StoreError(f"{os.fsdecode(entry.name)!r} became shorter while it was stored")

    def begin(self, entry: Entry, with_time: bool = True) -> int:
        """Write the local header, and return where the data goes."""
        entry.offset = self.position
        self.write(local_header(entry) if with_time else pack_local(entry, b""))
        return self.position

    def patch_crc(self, entry: Entry, crc: int) -> None:
        entry.crc = crc
        self.flush()
        write_at(self._fd, local_header(entry), entry.offset)


def local_header(entry: Entry) -> bytes:
    return pack_local(entry, time_field(entry) if entry.size >= _TINY else b"")
