"""Whether an entry has passed its CRC, and the reader of stored entries that finds out."""

import os
import threading
from bisect import bisect_left, bisect_right

from isal.isal_zlib import crc32

from backends.errors import Damaged, StoreError
from backends.tree import Bytes, Reader
from backends.zip.format.records import AES, Entry
from backends.zip.format.source import Source
from backends.zip.read.decoders import Packed, aes_parameters

_CHUNK = 1 << 20
_MAX_ISLANDS = 256

Identity = tuple[int, int, int]


def identity(entry: Entry) -> Identity:
    return entry.offset, entry.crc, entry.size


def about(path: bytes, error: StoreError) -> StoreError:
    """The same error, now saying which entry it is about."""
    error.args = (f"cannot read {os.fsdecode(path)!r}: {error}",)
    return error


class Verdict:
    """A failure is remembered: the kernel may have cached the bad bytes and ask for others."""

    def __init__(self, path: bytes, entry: Entry, failures: dict[Identity, str]) -> None:
        self._path, self._entry, self._failures = path, entry, failures
        self._identity = identity(entry)

    def about(self, error: StoreError) -> StoreError:
        return about(self._path, error)

    def check(self) -> None:
        if self._failures and self._identity in self._failures:
            raise self.about(Damaged(self._failures[self._identity]))

    def conclude(self, crc: int, packed: Packed | None = None) -> None:
        try:
            check_whole(self._entry, crc, packed)
        except Damaged as error:
            self._failures[self._identity] = str(error)
            raise self.about(error) from None


def check_whole(entry: Entry, crc: int, packed: Packed | None) -> None:
    if packed:
        packed.finish()
    if crc != entry.crc and (entry.method != AES or aes_parameters(entry).has_crc):
        raise Damaged("it fails its CRC")


class EntryReader(Reader):
    verdict: Verdict


class StoredReader(EntryReader):
    """Checks the CRC on the read that completes the entry, in whatever order the reads come."""

    def __init__(self, source: Source, start: int, size: int, verdict: Verdict) -> None:
        self.size, self.verdict = size, verdict
        self._source, self._start = source, start
        self._lock = threading.Lock()
        self._summed = self._crc = 0
        self._islands: list[int] = []  # the edges of what was read beyond `_summed`
        self._served = 0

    def read(self, offset: int, size: int) -> Bytes:
        self.verdict.check()
        end = min(offset + size, self.size)
        if end <= offset:
            return b""
        data = self._fetch(offset, end)
        with self._lock:
            self._served += len(data)
            if offset > self._summed:
                self._note(offset, end)
            elif end > self._summed:
                self._crc = crc32(memoryview(data)[self._summed - offset :], self._crc)
                self._summed = end
            while self._islands and self._islands[0] <= self._summed:
                self._catch_up(self._islands[1])
                del self._islands[:2]
            # The kernel may have had the rest in its cache, and will then never ask for it.
            if end == self.size and self.size - self._summed <= max(2 * self._served, _CHUNK):
                self._catch_up(self.size)
            if self._summed == self.size:
                # The next pass is checked afresh, as the file may be damaged by then.
                crc, self._islands = self._crc, []
                self._summed = self._crc = self._served = 0
                self.verdict.conclude(crc)
        return data

    def _fetch(self, start: int, end: int) -> bytes:
        data = self._source.read(self._start + start, end - start)
        if len(data) < end - start:
            raise self.verdict.about(Damaged("the archive ends inside it"))
        return data

    def _note(self, start: int, end: int) -> None:
        edges = self._islands
        low, high = bisect_left(edges, start), bisect_right(edges, end)
        edges[low:high] = [start] * (low % 2 == 0) + [end] * (high % 2 == 0)
        if len(edges) > 2 * _MAX_ISLANDS:
            # Counting a gap as read only brings the check forward.
            del edges[-3:-1]

    def _catch_up(self, end: int) -> None:
        while self._summed < end:
            data = self._fetch(self._summed, min(self._summed + _CHUNK, end))
            self._crc = crc32(data, self._crc)
            self._summed += len(data)
