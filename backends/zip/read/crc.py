"""Checking the CRC of an entry that is too large to check when it is opened.

The CRC covers a whole entry, but programs read pieces, in any order. So the first read of a part
checks all of the entry: before it returns, or for a huge entry on a thread beside the reads. A
remote entry is not fetched for that.

The CRC is also summed as the reads come, and the read that completes the entry fails if it does
not match. So a program that reads a whole damaged entry gets an error, however large or far it is.
"""

import os
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress

from isal.isal_zlib import crc32

from backends.common.forks import freed_in_child, mend_in_child
from backends.errors import Damaged, StoreError
from backends.tree import Bytes, Reader
from backends.waiting import before_waiting
from backends.zip.format.central_directory import HOLDS_4_GIB
from backends.zip.format.records import AES, DEFLATED, ENCRYPTED, STORED, Entry
from backends.zip.format.source import Source
from backends.zip.read.decoders import Packed, aes_parameters

_CHUNK = 1 << 20
_MAX_RANGES = 256
_QUICK = 4 << 20  # summed in about two milliseconds
_QUICK_INFLATED = 1 << 20
MAX_CHECKED_FIRST = 64 << 20
_beside = freed_in_child(threading.Lock())  # the checks beside the reads take one core in all

Identity = tuple[int, int, int]


def identity(entry: Entry) -> Identity:
    return entry.offset, entry.crc, entry.size


def naming_entry(path: bytes, error: StoreError) -> StoreError:
    """The same error, now saying which entry it is about."""
    error.args = (f"cannot read {os.fsdecode(path)!r}: {error}",)
    return error


class Findings:
    """What is known of the entries of one file."""

    def __init__(self) -> None:
        self.failures: dict[Identity, str] = {}
        self.sound: set[Identity] = set()
        self.is_closed = False  # which ends the checks beside the reads
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self.begun: set[Identity] = set()


class CrcCheck:
    """The CRC check of one entry. After a mismatch, every read of the entry fails.

    The failure must be remembered, because the kernel may have cached the bad bytes and ask only
    for others.
    """

    def __init__(
        self,
        path: bytes,
        entry: Entry,
        findings: Findings,
        whole: Callable[[], Iterator[bytes]] | None,
    ) -> None:
        """`whole` reads the entry, and raises if it is damaged."""
        self._path, self._entry, self._findings, self._whole = path, entry, findings, whole
        self._identity, self._failures = identity(entry), findings.failures
        self._turn = freed_in_child(threading.Lock())

    def before_read(self, offset: int, size: int) -> None:
        self.check()
        entry, findings = self._entry, self._findings
        is_part = offset > 0 or size < entry.size
        if self._whole is None or self._identity in findings.sound or not is_part:
            return
        if entry.size > MAX_CHECKED_FIRST:
            if self._identity not in findings.begun:
                findings.begun.add(self._identity)
                with suppress(RuntimeError):  # no thread is to be had
                    threading.Thread(target=self._check_beside, daemon=True).start()
            return
        quick = {STORED: _QUICK, DEFLATED: _QUICK_INFLATED}.get(entry.method, 0)
        if entry.size > quick or entry.flags & ENCRYPTED:
            before_waiting()
        with self._turn:
            self._check_all(lambda: False)
        self.check()

    def _check_beside(self) -> None:
        with _beside, suppress(StoreError, OSError):  # the next read begins it again
            self._check_all(lambda: self._findings.is_closed)
        self._findings.begun.discard(self._identity)

    def _check_all(self, gives_up: Callable[[], bool]) -> None:
        assert self._whole is not None
        if self._identity in self._findings.sound or self._identity in self._failures:
            return
        try:
            if not any(gives_up() for _ in self._whole()):
                self._findings.sound.add(self._identity)
        except Damaged as error:
            self._failures[self._identity] = str(error)

    def naming_entry(self, error: StoreError) -> StoreError:
        return naming_entry(self._path, error)

    def check(self) -> None:
        if self._failures and self._identity in self._failures:
            raise self.naming_entry(Damaged(self._failures[self._identity]))

    def conclude(self, crc: int, packed: Packed | None = None) -> None:
        try:
            check_whole(self._entry, crc, packed)
        except Damaged as error:
            self._failures[self._identity] = str(error)
            raise self.naming_entry(error) from None
        self._findings.sound.add(self._identity)


def check_whole(entry: Entry, crc: int, packed: Packed | None) -> None:
    if packed:
        packed.finish()
    if crc != entry.crc and (entry.method != AES or aes_parameters(entry).has_crc):
        if entry.method == DEFLATED and entry.packed_size > HOLDS_4_GIB and not entry.zip64:
            raise Damaged("it fails its CRC, or has over 4 GiB and was written without ZIP64")
        raise Damaged("it fails its CRC")


class EntryReader(Reader):
    crc_check: CrcCheck


class StoredReader(EntryReader):
    """Checks the CRC on the read that completes the entry, in whatever order the reads come."""

    def __init__(self, source: Source, start: int, size: int, crc_check: CrcCheck) -> None:
        self.size, self.crc_check = size, crc_check
        self._source, self._start = source, start
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._summed = self._crc = 0
        self._goal = 0  # while a thread catches up, with the lock released: how far it will sum
        self._ranges: list[int] = []  # start, end, start, end... of the reads beyond `_summed`
        self._served = 0

    def read(self, offset: int, size: int) -> Bytes:
        self.crc_check.before_read(offset, size)
        end = min(offset + size, self.size)
        if end <= offset:
            return b""
        data = self._fetch(offset, end)
        with self._changed:
            self._served += len(data)
            if offset > self._summed or self._goal:
                self._note(offset, end)
            elif end > self._summed:
                self._crc = crc32(memoryview(data)[self._summed - offset :], self._crc)
                self._summed = end
            if self._ranges or end == self.size:
                self._close_gaps(end == self.size)
        return data

    def _close_gaps(self, at_end: bool) -> None:
        """Sum the earlier reads that this one has joined up, and conclude if that is all."""
        while self._goal:
            ranges = self._ranges
            completes = len(ranges) == 2 and ranges[0] <= self._goal < ranges[1] == self.size
            if not (at_end or completes):
                return
            before_waiting()
            self._changed.wait()
            self.crc_check.check()
        while self._ranges and self._ranges[0] <= self._summed:
            if self._ranges[1] <= self._summed:
                del self._ranges[:2]
            else:
                self._catch_up(self._ranges[1])
        # A read has reached the end with gaps left. The kernel may have those in its cache and
        # never ask for them, so read them now, unless that costs much more than was served.
        if at_end and 0 < self.size - self._summed <= max(2 * self._served, _CHUNK):
            self._catch_up(self.size)
        if self._summed == self.size:
            # The next pass is checked afresh, as the file may be damaged by then.
            crc, self._ranges = self._crc, []
            self._summed = self._crc = self._served = 0
            self.crc_check.conclude(crc)

    def _fetch(self, start: int, end: int) -> bytes:
        data = self._source.read(self._start + start, end - start)
        if len(data) < end - start:
            raise self.crc_check.naming_entry(Damaged("the archive ends inside it"))
        return data

    def _note(self, start: int, end: int) -> None:
        edges = self._ranges
        low, high = bisect_left(edges, start), bisect_right(edges, end)
        edges[low:high] = [start] * (low % 2 == 0) + [end] * (high % 2 == 0)
        if len(edges) > 2 * _MAX_RANGES:
            # Bound the list by merging its last two ranges. Treating the gap between them as read
            # is safe, because `_catch_up` fetches the bytes again to sum them.
            del edges[-3:-1]

    def _catch_up(self, end: int) -> None:
        """Sum up to `end`, and let go of the lock meanwhile."""
        if end - self._summed > _QUICK:
            before_waiting()
        crc, self._goal = self._crc, end
        self._changed.release()
        try:
            for at in range(self._summed, end, _CHUNK):
                crc = crc32(self._fetch(at, min(at + _CHUNK, end)), crc)
        finally:
            self._changed.acquire()
            self._goal = 0
            self._changed.notify_all()
        self._summed, self._crc = end, crc
