"""Writing entries one after another into a file."""

import os
from collections.abc import Callable, Iterable, Iterator

from isal.isal_zlib import crc32

from backends.common.durable import write_at
from backends.errors import StoreError
from backends.tree import Bytes, Reader
from backends.zip.format.metadata import time_field
from backends.zip.format.records import JAR_FIELD, Entry, pack_field, pack_local

CHUNK = 1 << 20
_WRITEBACK = 16 << 20
# unzip takes exact times only from the local header. Entries below this size go without that second
# copy of the time, which would add too much to their size.
_TINY = 128
JAR_MARK = pack_field(JAR_FIELD, b"")  # on its first entry, this tells a JAR from other archives


class Output:
    def __init__(self, fd: int, start: int, make_room: Callable[[int], None] | None = None) -> None:
        """`make_room` is told how far each write will reach, before it is made."""
        self.position = self._start = self._unsynced = start
        self._fd, self._make_room = fd, make_room
        self._pending: list[Bytes] = []
        self._flushed = start

    def write(self, data: Bytes) -> None:
        if len(data) >= CHUNK:
            self.flush()
        self._pending.append(data)
        self.position += len(data)
        if self.position - self._flushed >= CHUNK:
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

    def rewind(self, position: int) -> None:
        """Write from an earlier position again."""
        self.skip(position - self.position)

    def add(self, entry: Entry, content: Reader) -> None:
        """Store `content`, and fill in the entry's offset and CRC."""
        if entry.size <= CHUNK:
            data = chunk_of(entry, content, 0)
            entry.crc = crc32(data)
            self.begin(entry)
            self.write(data)
        else:
            self.begin(entry)
            crc = 0
            for data in chunks_of(entry, content):
                crc = crc32(data, crc)
                self.write(data)
            self.patch_crc(entry, crc)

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
    extra = time_field(entry) if entry.size >= _TINY else b""
    return pack_local(entry, JAR_MARK + extra if entry.extra.endswith(JAR_MARK) else extra)


def chunk_of(entry: Entry, content: Reader, offset: int) -> Bytes:
    size = min(CHUNK, entry.size - offset)
    if len(data := content.read(offset, size)) != size:
        raise StoreError(f"{os.fsdecode(entry.name)!r} became shorter while it was stored")
    return data


def chunks_of(entry: Entry, content: Reader) -> Iterator[Bytes]:
    return (chunk_of(entry, content, at) for at in range(0, entry.size, CHUNK))
