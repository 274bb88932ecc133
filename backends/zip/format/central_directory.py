"""The central directory: the list of an archive's entries, kept as the bytes that the file holds.

Every commit writes the whole directory, and it may have millions of records. An object for each
would cost memory, and time to pack them again. So a record is parsed only when it is asked for, and
an edit makes a new `CentralDirectory` that shares the bytes of the old one. Those bytes never
change, so an older tree stays valid for its readers.
"""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence

from msgspec import Struct

from backends.errors import Damaged
from backends.zip.format.metadata import says_directory
from backends.zip.format.records import (
    CENTRAL,
    CENTRAL_SIGNATURE,
    ENCRYPTED,
    LONG,
    Entry,
    central_length,
    pack_central,
    unpack_central,
)

MAX_SIZE = 1 << 31
# Deflate shrinks data at most 1032 times, so it takes this much to hold 4 GiB.
HOLDS_4_GIB = LONG // 1032
_CHUNK = 1 << 20
_SHORT_SEGMENT = 64 << 10
_WITHIN = (1 << 32) - 1


class Scan(Struct):
    """What one pass over the records finds. It is dropped once the names are indexed."""

    records: bytes
    starts: "array[int]"
    names: list[bytes]
    unmarked_directories: list[int]  # directories by their attributes, with no slash in the name
    possible_links: list[int]  # entries without data that may have PKWARE's Unix field
    swollen: list[int]  # entries so much larger than their content that its size may have wrapped
    methods: set[int]
    encrypted: bool


def scan(records: bytes) -> Scan:
    starts, names, unmarked, links, swollen, methods = array("Q"), [], [], [], [], set()
    unpack, fixed, last = CENTRAL.unpack_from, CENTRAL.size, len(records) - CENTRAL.size
    at = any_flags = 0
    while at <= last:
        (
            signature, _, _, flags, method, _, _, packed, size,
            name, extra, comment, _, _, external, _,
        ) = unpack(records, at)  # fmt: skip
        if signature != CENTRAL_SIGNATURE:
            break
        starts.append(at)
        at += fixed
        names.append(records[at : at + name])
        if not size:
            if says_directory(external) and not names[-1].endswith(b"/"):
                unmarked.append(len(names) - 1)
            if extra > 16 and b"\x0d\0" in records[at + name : at + name + extra]:
                links.append(len(names) - 1)
        if packed > HOLDS_4_GIB and LONG > packed > size + size // 8:
            swollen.append(len(names) - 1)
        at += name + extra + comment
        any_flags |= flags
        methods.add(method)
    if at != len(records):
        raise Damaged(f"its central directory breaks off after {len(names)} entries")
    encrypted = bool(any_flags & ENCRYPTED)
    return Scan(records, starts, names, unmarked, links, swollen, methods, encrypted)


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
        """Where the first record given to `edited` will be. The others follow it, as given."""
        # Joining a short segment makes one run of what many small commits append.
        if len(self.segments) > 1 and len(self.segments[-1]) < _SHORT_SEGMENT:
            return (len(self.segments) - 1 << 32) + len(self.segments[-1])
        return len(self.segments) << 32

    def plus(self, records: Sequence[bytes]) -> "CentralDirectory":
        return self.edited((), {}, records)

    def minus(self, positions: Iterable[int]) -> "CentralDirectory":
        return self.edited((), dict.fromkeys(positions, b""), ())

    def edited(
        self, front: Sequence[bytes], swaps: Mapping[int, bytes], back: Sequence[bytes]
    ) -> "CentralDirectory":
        """Add records at either end, and swap those at some positions for others or for b""."""
        if not (front or swaps or back):
            return self
        at = self.next_position + sum(map(len, front))
        runs, swapped = [(self.next_position, at)] if front else [], {}
        for position, record in swaps.items():
            swapped[position] = at, at + len(record)
            at += len(record)

        def extend(start: int, end: int) -> None:
            if runs and runs[-1][1] == start:
                runs[-1] = runs[-1][0], end
            elif start < end:
                runs.append((start, end))

        cuts = sorted(swaps)
        for start, end in self.runs:
            for cut in cuts[bisect_left(cuts, start) : bisect_left(cuts, end)]:
                extend(start, cut)
                extend(*swapped[cut])
                start = cut + self._length(cut)
            extend(start, end)
        added = b"".join([*front, *swaps.values(), *back])
        extend(at, self.next_position + len(added))
        whole = self.next_position >> 32
        segments = (*self.segments[:whole], b"".join((*self.segments[whole:], added)))
        return CentralDirectory(
            segments if added else self.segments,
            runs,
            self.count + len(front) + len(back) - sum(not each for each in swaps.values()),
            self.size + len(added) - sum(map(self._length, cuts)),
        )

    @property
    def is_fragmented(self) -> bool:
        """True once enough has changed to pay for indexing every record again."""
        pieces = max(len(self.runs), len(self.segments))
        held = sum(map(len, self.segments))
        return pieces > 64 + self.count // 16 or held > 2 * self.size + _CHUNK
