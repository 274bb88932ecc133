"""The central directory: the list of an archive's entries, kept as the bytes that the file holds.

Every commit writes the whole directory, and it may have millions of records. An object for each
would cost memory, and time to pack them again. So a record is parsed only when it is asked for, and
an edit makes a new `CentralDirectory` that shares the bytes of the old one. Those bytes never
change, so an older tree stays valid for its readers.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct

from backends.errors import Damaged
from backends.zip.format.metadata import says_directory
from backends.zip.format.records import (
    CENTRAL,
    CENTRAL_SIGNATURE,
    ENCRYPTED,
    Entry,
    central_length,
    pack_central,
    unpack_central,
)

MAX_SIZE = 1 << 31
_CHUNK = 1 << 20
_WITHIN = (1 << 32) - 1


class Scan(Struct):
    """What one pass over the records finds. It is dropped once the names are indexed."""

    records: bytes
    starts: "array[int]"
    names: list[bytes]
    unmarked_directories: list[int]  # directories by their attributes, with no slash in the name
    methods: set[int]
    encrypted: bool


def scan(records: bytes) -> Scan:
    starts, names, unmarked, methods = array("Q"), [], [], set()
    unpack, fixed, last = CENTRAL.unpack_from, CENTRAL.size, len(records) - CENTRAL.size
    at = any_flags = 0
    while at <= last:
        signature, _, _, flags, method, _, _, _, size, name, extra, comment, _, _, external, _ = (
            unpack(records, at)
        )
        if signature != CENTRAL_SIGNATURE:
            break
        starts.append(at)
        at += fixed
        names.append(records[at : at + name])
        if not size and says_directory(external) and not names[-1].endswith(b"/"):
            unmarked.append(len(names) - 1)
        at += name + extra + comment
        any_flags |= flags
        methods.add(method)
    if at != len(records):
        raise Damaged(f"its central directory breaks off after {len(names)} entries")
    return Scan(records, starts, names, unmarked, methods, bool(any_flags & ENCRYPTED))


def shifted(found: Scan, distance: int) -> Scan:
    """The same entries, with their local headers `distance` further into the file."""
    records = bytearray()
    for start in found.starts:
        entry = unpack_central(found.records, start)
        entry.offset = min(entry.offset + distance, (1 << 64) - 1)
        records += pack_central(entry)
    return scan(bytes(records))


class CentralDirectory(Struct, frozen=True):
    """Runs of records in segments that never change, so a record's position stays valid.

    A position is the segment's number, shifted left by 32 bits, plus the offset in it.
    """

    segments: tuple[bytes, ...]
    runs: Sequence[tuple[int, int]]
    count: int
    size: int

    @classmethod
    def of(cls, records: bytes, count: int) -> "CentralDirectory":
        return cls((records,), [(0, len(records))] if records else [], count, len(records))

    def entry(self, position: int) -> Entry:
        return unpack_central(self.segments[position >> 32], position & _WITHIN)

    def positions(self) -> Iterator[int]:
        for position, end in self.runs:
            while position < end:
                yield position
                position += self._length(position)

    def entries(self) -> Iterator[Entry]:
        return map(self.entry, self.positions())

    def _length(self, position: int) -> int:
        return central_length(self.segments[position >> 32], position & _WITHIN)

    def chunks(self) -> Iterator[memoryview]:
        for start, end in self.runs:
            run = memoryview(self.segments[start >> 32])[start & _WITHIN : end & _WITHIN]
            for at in range(0, len(run), _CHUNK):
                yield run[at : at + _CHUNK]

    def joined(self) -> bytes:
        whole = len(self.segments) == 1 and len(self.segments[0]) == self.size
        return self.segments[0] if whole else b"".join(self.chunks())

    @property
    def next_position(self) -> int:
        """Where the first record given to `plus` will be."""
        return len(self.segments) << 32

    def plus(self, records: Sequence[bytes]) -> "CentralDirectory":
        if not records:
            return self
        added, start = b"".join(records), self.next_position
        runs = [*self.runs, (start, start + len(added))]
        count = self.count + len(records)
        return CentralDirectory((*self.segments, added), runs, count, self.size + len(added))

    def minus(self, positions: Iterable[int]) -> "CentralDirectory":
        cuts = sorted(positions, reverse=True)
        if not cuts:
            return self
        runs, count, size = [], self.count - len(cuts), self.size
        for start, end in self.runs:
            while cuts and cuts[-1] < end:
                cut = cuts.pop()
                if cut > start:
                    runs.append((start, cut))
                start = cut + self._length(cut)
                size -= start - cut
            if start < end:
                runs.append((start, end))
        return CentralDirectory(self.segments, runs, count, size)

    @property
    def is_fragmented(self) -> bool:
        """True once enough has changed to pay for indexing every record again."""
        pieces = max(len(self.runs), len(self.segments))
        held = sum(map(len, self.segments))
        return pieces > 1024 + self.count // 16 or held > 2 * self.size + _CHUNK
