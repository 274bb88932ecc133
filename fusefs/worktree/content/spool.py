"""Where written bytes wait for their commit: one nameless file, handed out in slots.

Bytes in a slot never change, so a commit can read them while new writes go on. A slot is freed
when the last extent that points into it is dropped. One line of a log can thus keep a whole slot,
so the few live bytes of such slots are copied out: see `compaction.py`.
"""

import os
import secrets
import tempfile
import weakref
from itertools import count

from backends.changes import Extent
from backends.common.libc import punch_hole, reserve
from backends.common.xdg import cache_folder
from backends.errors import Damaged
from backends.tree import Bytes, BytesReader, Reader

SLOT = 8 << 20
HELD = 256 << 10  # small writes gather in memory up to this, as a call costs more than they do
MOST_IN_MEMORY = 256 << 20  # of bytes that may not be refused, while the disk has no room for them
_LONGEST_PUT_OFF = 1 << 20  # the kernel's longest write


class _SpoolFile:
    def __init__(self, is_encrypted: bool) -> None:
        with tempfile.TemporaryFile(dir=cache_folder()) as file:
            self.fd = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.fd).atexit = False
        self.end = 0
        self.free: list[int] = []
        self.key = secrets.token_bytes(32) if is_encrypted else None  # dies with the process
        self.serials = count()
        self._owner = os.getpid()

    def release(self, start: int) -> None:
        # A forked child shares the file, and must leave its parent's data alone.
        if self._owner == os.getpid():
            punch_hole(self.fd, start, SLOT)
            self.free.append(start)


class Slot(Reader):
    def __init__(self, file: _SpoolFile) -> None:
        self._file, self._serial = file, next(file.serials)
        self.size = 0
        # How much is in the file, and the rest. In one piece, for readers on other threads.
        self._tail: tuple[int, bytes | bytearray] = 0, b""
        if file.free:
            self._start = file.free.pop()
        else:
            self._start = file.end
            file.end += SLOT
        # Not __del__, during which another thread could still get the slot from a weak reference.
        weakref.finalize(self, file.release, self._start).atexit = False

    def append(self, data: Bytes) -> int:
        """Returns how much it has taken. If it raises, that is nothing."""
        if len(self._tail[1]) + (length := len(data)) > HELD:
            self.flush()
        stored, tail = self._tail
        if length <= HELD:
            if not isinstance(tail, bytearray):
                self._tail = stored, (tail := bytearray(tail))
            tail.extend(data)
        elif (
            isinstance(data, bytes)  # which cannot change, so it needs no copy
            and length <= _LONGEST_PUT_OFF
            and reserve(self._file.fd, self._start + stored, length)  # or `flush` fails too late
        ):
            self._tail = stored, data
        else:
            length = self._write(stored, data)
            self._tail = stored + length, b""
        self.size += length
        return length

    def flush(self) -> None:
        while (tail := self._tail)[1]:
            written = self._write(*tail)
            self._tail = tail[0] + written, tail[1][written:]

    def _write(self, offset: int, data: Bytes) -> int:
        if key := self._file.key:
            data = self._cipher(key, offset, data)
        return os.pwrite(self._file.fd, data, self._start + offset)

    def read(self, offset: int, size: int) -> Bytes:
        stored, tail = self._tail
        held = tail[max(offset - stored, 0) : max(offset + size - stored, 0)]
        if offset >= stored:
            return held
        size = min(size, stored - offset)
        data = os.pread(self._file.fd, size, self._start + offset)
        if len(data) < size:
            raise Damaged("the spool of uncommitted data has been cut short")
        data = self._cipher(key, offset, data) if (key := self._file.key) else data
        return data + held if held else data

    def _cipher(self, key: bytes, offset: int, data: Bytes) -> bytes:
        """AES-CTR, either way. No counter is used twice, as no byte of a slot is written twice."""
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        counter = (self._serial << 64 | offset // 16).to_bytes(16)
        stream = Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor()
        stream.update(bytes(offset % 16))
        return stream.update(data)


class Spool:
    """Not safe from several threads; the working tree's lock covers it."""

    def __init__(self, is_encrypted: bool = False) -> None:
        self._is_encrypted = is_encrypted
        self._file: _SpoolFile | None = None
        self._filling: weakref.ref[Slot] | None = None
        self._in_memory = weakref.WeakKeyDictionary[Reader, int]()

    @property
    def reserved(self) -> int:
        """The room of the slots in use, of which only the newest may not be full."""
        return self._file.end - SLOT * len(self._file.free) if self._file else 0

    def used(self) -> int:
        return os.fstat(self._file.fd).st_blocks * 512 if self._file else 0

    def flush(self) -> None:
        """Write what waits in memory now, rather than in a later `add`."""
        if slot := self._filling and self._filling():
            slot.flush()

    def add_or_hold(self, start: int, data: Bytes) -> list[Extent]:
        """As `add`, but in memory if the disk refuses."""
        try:
            return self.add(start, data)
        except OSError:
            if sum(self._in_memory.values()) + len(data) > MOST_IN_MEMORY:
                raise
        self._in_memory[held := BytesReader(bytes(data))] = len(data)
        return [Extent(start, start + len(data), held)]

    def add(self, start: int, data: Bytes) -> list[Extent]:
        """Keep `data`, which belongs at `start` of some file."""
        extents = []
        while data:
            slot = self._filling() if self._filling else None
            if slot is None or slot.size == SLOT:
                if slot:
                    slot.flush()
                self._file = self._file or _SpoolFile(self._is_encrypted)
                slot = Slot(self._file)
                self._filling = weakref.ref(slot)
            offset = slot.size
            fits = len(data) <= SLOT - offset
            taken = slot.append(data if fits else memoryview(data)[: SLOT - offset])
            extents.append(Extent(start, start + taken, slot, offset))
            if taken == len(data):
                break
            start, data = start + taken, memoryview(data)[taken:]
        return extents
