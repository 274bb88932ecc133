"""Reading at any offset of the decoded archive, and of a member."""

import io
import os
import threading
from bisect import bisect_right
from collections.abc import Iterator
from typing import IO, Any

import zstandard

from backends.common.cache import Cache
from backends.common.forks import mend_in_child
from backends.errors import Damaged
from backends.tar.archive import Archive
from backends.tar.index import Index, open_gzip, place_of
from backends.tar.members import Entry
from backends.tree import Bytes, Reader, clipped
from backends.waiting import before_waiting


class Decoded:
    def __init__(self, archive: Archive, index: Index, frames: IO[bytes]) -> None:
        self._archive, self._index, self._frames = archive, index, frames
        self._blocks = Cache[int, bytes](128 << 20)
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._gzip: Any = None

    def read(self, offset: int, size: int) -> Bytes:
        if not self._index.compression:
            return self._archive.read(offset, size)
        step, end = self._index.block_size, offset + size
        parts = [
            memoryview(self._block(start // step))[max(offset - start, 0) : end - start]
            for start in range(offset - offset % step, end, step)
        ]
        self._archive.require_unchanged()
        if sum(map(len, parts)) != size:
            raise Damaged(f"{self._archive.path} does not decode as it did when it was indexed")
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _block(self, number: int) -> bytes:
        if (block := self._blocks.get(number)) is not None:
            return block
        self._archive.require_unchanged()
        block = self._inflate(number) if self._index.compression == "gzip" else self._frame(number)
        self._archive.require_unchanged()
        self._blocks.put(number, block, len(block))
        return block

    def _inflate(self, number: int) -> bytes:
        before_waiting()
        with self._lock:
            if (block := self._blocks.get(number)) is not None:
                return block
            try:
                if self._gzip is None:
                    gzip = open_gzip(self._archive, self._index.block_size)
                    gzip.import_index(fileobj=io.BytesIO(self._index.checkpoints))
                    self._gzip = gzip
                self._gzip.seek(number * self._index.block_size)
                return bytes(self._gzip.read(self._index.block_size))
            except OSError as error:
                self._archive.require_unchanged()
                raise Damaged(f"cannot decode {self._archive.path}: {error}") from None

    def _frame(self, number: int) -> bytes:
        """A frame is small enough to decode without `before_waiting`."""
        start, end = self._index.frames[number : number + 2]
        try:
            return zstandard.decompress(os.pread(self._frames.fileno(), end - start, start))
        except zstandard.ZstdError:
            path = self._archive.path
            place_of(path, self._archive.version).unlink(missing_ok=True)
            raise Damaged(f"the index of {path} was damaged; open the tar again") from None


class MemberReader(Reader):
    def __init__(self, decoded: Decoded, entry: Entry) -> None:
        self._decoded, self._entry, self.size = decoded, entry, entry.size

    def read(self, offset: int, size: int) -> Bytes:
        size, parts = min(size, self.size - offset), self._entry.parts
        if size <= 0:
            return b""
        if parts is None:
            return self._decoded.read(self._entry.offset + offset, size)
        data = bytearray(size)
        for number in range(bisect_right(parts, offset, key=lambda part: part[1]), len(parts)):
            start, end, stored = parts[number]
            low, high = max(start, offset), min(end, offset + size)
            if low >= high:
                break
            piece = self._decoded.read(stored + low - start, high - low)
            data[low - offset : high - offset] = piece
        return data

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        parts = self._entry.parts
        return super().data_ranges() if parts is None else (part[:2] for part in parts)

    def data_within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        if (parts := self._entry.parts) is None:
            return super().data_within(start, end)
        first = bisect_right(parts, start, key=lambda part: part[1])
        return clipped((parts[index][:2] for index in range(first, len(parts))), start, end)
