"""Where written bytes wait for their commit: one nameless file, handed out in slots.

Bytes in a slot never change, so a commit can read them while new writes go on. A slot is freed
when the last extent that points into it is dropped.
"""

import os
import tempfile
import weakref
from collections.abc import Iterator

from backends.changes import Extent
from backends.common.libc import punch_hole
from backends.common.xdg import cache_folder
from backends.errors import Damaged
from backends.tree import Bytes, Reader

SLOT = 8 << 20


class _SpoolFile:
    def __init__(self) -> None:
        with tempfile.TemporaryFile(dir=cache_folder()) as file:
            self.fd = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.fd).atexit = False
        self.end = 0
        self.free: list[int] = []
        self._owner = os.getpid()

    def release(self, start: int) -> None:
        # A forked child shares the file, and must leave its parent's data alone.
        if self._owner == os.getpid():
            punch_hole(self.fd, start, SLOT)
            self.free.append(start)


class _Slot(Reader):
    def __init__(self, file: _SpoolFile) -> None:
        self._file = file
        self.size = 0
        if file.free:
            self._start = file.free.pop()
        else:
            self._start = file.end
            file.end += SLOT
        # Not __del__, during which another thread could still get the slot from a weak reference.
        weakref.finalize(self, file.release, self._start).atexit = False

    def append(self, data: Bytes) -> int:
        count = os.pwrite(self._file.fd, data, self._start + self.size)
        self.size += count
        return count

    def read(self, offset: int, size: int) -> Bytes:
        data = os.pread(self._file.fd, size, self._start + offset)
        if len(data) < min(size, self.size - offset):
            raise Damaged("the spool of uncommitted data has been cut short")
        return data


class Spool:
    """Not safe from several threads; the working tree's lock covers it."""

    def __init__(self) -> None:
        self._file: _SpoolFile | None = None
        self._filling: weakref.ref[_Slot] | None = None

    def add(self, start: int, data: Bytes) -> Iterator[Extent]:
        """Keep `data`, which belongs at `start` of some file."""
        rest = memoryview(data)
        while rest:
            slot = self._filling() if self._filling else None
            if slot is None or slot.size == SLOT:
                self._file = self._file or _SpoolFile()
                slot = _Slot(self._file)
                self._filling = weakref.ref(slot)
            offset = slot.size
            count = slot.append(rest[: SLOT - offset])
            yield Extent(start, start + count, slot, offset)
            start += count
            rest = rest[count:]
