"""Finding the central directory of the last commit.

The last end record in a file need not be the right one. It may belong to a copy of the directory
that a crash tore (see `write.writer`), or to an archive that is stored inside this one. Taking an
earlier record is dangerous too: a truncated download would then open as some smaller archive, and
a writer would cut off the rest.

So the search goes backward, and accepts an end record only if it is this file's own and nothing
follows it but a short trailer, zeros and at most one torn copy of its directory. Nothing here
writes. The result tells the writer what to repair, so a reader needs no lock and no write access.
"""

import re
import time
from collections.abc import Iterator
from itertools import islice

from isal.isal_zlib import crc32
from msgspec import Struct

from backends.errors import Damaged, NotAStore, StoreError, Unsupported
from backends.zip.format import records as r
from backends.zip.format.central_directory import MAX_SIZE, Scan, scan, shifted
from backends.zip.format.interrupted import without_interrupted
from backends.zip.format.source import Source, Version
from backends.zip.format.wrapped import WRAP, unwrapped

# How far from the end of a file other programs look for the end record.
END_SEARCH = r.SHORT + r.END.size
_CHUNK = 1 << 20
_SAMPLE_STEP = 32 << 20
_MAX_CANDIDATES = 1000
_MAX_PARSED = 8
_LIKELY_HEADER = re.compile(rb"PK\x03\x04[\x0a-\x3f]\x00")
_SPLIT = "is part of a split archive; join the parts first: zip -s 0 ARCHIVE.zip --out WHOLE.zip"


class Placement(Struct, kw_only=True):
    """Where the central directory and its end records are in the file, and where they belong."""

    start: int  # where the directory belongs
    tail: bytes  # the end records that belong after it, with any trailer that is kept
    comment: bytes
    trailer: bytes = b""  # what another program has put after the end records
    free: int  # where the next entry goes
    end: int  # where the valid file ends; only a torn copy can follow
    parked: int | None = None  # where a parked copy begins, if that is the valid directory
    misplaced: bool = False  # the file does not hold the directory at `start`


class _EndRecords(Struct):
    """What the end records say."""

    count: int
    size: int
    offset: int
    first: int  # where they begin
    last: int  # where they end, after the comment
    comment: bytes
    wide: bool = False
    is_cut: bool = False  # the file ends before the comment does

    @property
    def has_wrapped(self) -> bool:
        distance = self.first - self.size - self.offset
        return not self.wide and distance > 0 and not distance % WRAP


def locate(source: Source) -> tuple[Placement, Scan, Version]:
    """Find and scan the directory, trying again if another process commits meanwhile."""
    for attempt in range(100):
        before = source.version()
        try:
            placement, found = _search(source, before.size)
        except StoreError:
            if source.version() == before:
                raise
        else:
            # A parked copy has passed its CRC, so it is good even though the file is changing.
            # Waiting for the commit to end could take a long time.
            if placement.parked is not None or source.version() == before:
                return placement, found, before
        time.sleep(attempt / 1000)
    raise StoreError(f"{source.location} keeps changing; try again when it has been written")


def _search(source: Source, size: int) -> tuple[Placement, Scan]:
    failure: StoreError | None = None
    doubtful = None
    parsed = 0
    for position in islice(_end_signatures(source, size), _MAX_CANDIDATES):
        try:
            if (end := _read_end(source, position, size)) is None:
                continue
            start = _directory_start(source, end)
            if start is None or (rest := _trailer(source, end, size)) is None:
                continue
            if (parsed := parsed + 1) > _MAX_PARSED:
                break
            placement, found, sound = _load(source, end, start, *rest)
            if sound:
                return placement, found
            doubtful = doubtful or (placement, found)
        except Damaged as error:
            failure = failure or Damaged(f"{source.location} is damaged: {error}")
        except NotAStore as error:
            failure = failure or error
    if doubtful:
        # This parked copy failed its CRC, but a torn copy would have a valid directory before it.
        # There is none, so another program has edited the copy, and it is valid.
        return doubtful
    raise failure or _refusal(source, size)


def _refusal(source: Source, size: int) -> StoreError:
    start = source.read(0, 4)
    if start == r.DESCRIPTOR_SIGNATURE:
        return NotAStore(f"{source.location} {_SPLIT}")
    if start in (r.LOCAL_SIGNATURE, r.END64_SIGNATURE):
        return Damaged(
            f"{source.location} is a truncated ZIP archive: its end is missing; "
            "fetch it again, or salvage a copy with 'zip -FF'"
        )
    head = source.read(0, _CHUNK // 2)
    if _LIKELY_HEADER.search(head) and not _is_tar(head):
        return NotAStore(
            f"{source.location} is not a ZIP archive, or a truncated one behind a program: "
            "it has entries and no end record"
        )
    reason = "it has no ZIP end record" if size else "it is empty"
    return NotAStore(f"{source.location} is not a ZIP archive, nor any other store: {reason}")


def _end_signatures(source: Source, size: int) -> Iterator[int]:
    """The offsets of possible end records, last first.

    The search stops at a long stretch that is neither zeros nor directory records, since no crash
    of ours leaves that. A large file of another kind is thus not read whole.
    """
    high, step = size, END_SEARCH + r.TAIL_SIZE
    while high > 0:
        low = max(high - step, 0)
        if not source.is_hole(low, high):
            chunk = source.read(low, high - low + 3)
            at = len(chunk)
            while (at := chunk.rfind(r.END_SIGNATURE, 0, at)) >= 0:
                yield low + at
            if r.CENTRAL_SIGNATURE not in chunk and len(chunk) - chunk.count(0) > 4 * END_SEARCH:
                return
        high, step = low, _CHUNK


def _read_end(source: Source, position: int, file_size: int) -> _EndRecords | None:
    lead = min(position, r.LOCATOR.size)
    raw = source.read(position - lead, lead + r.END.size)
    if len(raw) < lead + r.END.size:
        return None
    _, disk, _, _, count, size, offset, length = r.END.unpack_from(raw, lead)
    comment = source.read(position + r.END.size, min(length, file_size - position - r.END.size))
    last = position + r.END.size + len(comment)
    end = _EndRecords(count, size, offset, position, last, comment, is_cut=len(comment) < length)
    if lead == r.LOCATOR.size and raw.startswith(r.LOCATOR_SIGNATURE):
        _, disk, stated, _ = r.LOCATOR.unpack_from(raw)
        # With a program put in front, the stated offset is too low.
        for at in (position - lead - r.END64.size, stated):
            wide = source.read(at, r.END64.size) if 0 <= at < position else b""
            if len(wide) == r.END64.size and wide.startswith(r.END64_SIGNATURE):
                _, _, _, _, disk, _, _, end.count, end.size, end.offset = r.END64.unpack(wide)
                end.first, end.wide = at, True
                break
    if offset == r.LONG and not end.wide and size <= position:
        # Info-ZIP, when it streams, can announce ZIP64 records and then leave them out.
        end.offset = position - size
    if disk:
        if last == file_size and not end.is_cut:
            raise NotAStore(f"{source.location} {_SPLIT}")
        return None
    return end


def _directory_start(source: Source, end: _EndRecords) -> int | None:
    """Where the directory of these end records starts. None if they are not this file's own."""
    start = end.first - end.size
    if start < end.offset:
        if end.last != source.version().size or end.is_cut:
            return None
        if source.read(0, 4) != r.LOCAL_SIGNATURE:
            raise Damaged("its start is missing, as in the last part of a split archive")
        raise Damaged("it is shorter than its end record says")
    if end.size and source.read(start, 4) != r.CENTRAL_SIGNATURE:
        if source.read(end.offset, 4) == r.CENTRAL_SIGNATURE:
            return end.offset
        if start == end.offset:
            raise Damaged("its central directory is not where its end record says")
        return None
    if start == end.offset or end.has_wrapped:
        return start
    return None if _is_nested_archive(source, start - end.offset, end) else start


def _is_nested_archive(source: Source, base: int, end: _EndRecords) -> bool:
    """Is the archive that begins at `base` a member of the file, rather than behind a program?"""
    if not end.size and end.last != source.version().size:
        return True
    low = max(base - r.LOCAL.size - 2 * r.SHORT, 0)
    before = source.read(low, base - low)
    at = len(before) - r.LOCAL.size + 4
    while (at := before.rfind(r.LOCAL_SIGNATURE, 0, max(at, 0))) >= 0:
        if at + r.local_length(before, at) == len(before):
            return True
    head = source.read(0, 262)
    follows_archive = before[-r.END.size :].startswith(r.END_SIGNATURE)
    return _is_tar(head) or (head.startswith(r.LOCAL_SIGNATURE) and not follows_archive)


def _is_tar(head: bytes) -> bool:
    return head.startswith(b"ustar", 257)


def _trailer(source: Source, end: _EndRecords, size: int) -> tuple[bytes, int] | None:
    """What to keep after the end records, and where the valid file ends.

    None if more follows than padding and a torn copy of the directory.
    """
    if end.last == size:
        return b"", size
    # A parked copy can be longer than the original, as each record may gain a ZIP64 field.
    longest = 2 * end.size + len(end.comment) + 4096
    near = source.read(end.last, min(END_SEARCH, size - end.last))
    if near.lstrip(b"\0").startswith(r.CENTRAL_SIGNATURE):
        return (b"", end.last) if _fits(source, end.last, size, longest) else None
    if r.LOCAL_SIGNATURE in near or r.CENTRAL_SIGNATURE in near:
        return None
    if size - end.last < END_SEARCH - r.END.size:
        return near, size
    kept = near.rstrip(b"\0")
    if len(kept) > END_SEARCH - r.END.size or not _fits(
        source, end.last + len(kept), size, longest
    ):
        return None
    return kept, end.last + len(kept)


def _fits(source: Source, start: int, end: int, length: int) -> bool:
    """Do all bytes of the range that are not zero lie within `length` of each other?"""
    first = None
    for low in range(start, end, _CHUNK):
        if source.is_hole(low, low + _CHUNK):
            continue
        chunk = source.read(low, min(_CHUNK, end - low))
        if chunk != bytes(len(chunk)):
            if first is None:
                first = low + len(chunk) - len(chunk.lstrip(b"\0"))
            if low + len(chunk.rstrip(b"\0")) - first > length:
                return False
    return True


def _load(
    source: Source, end: _EndRecords, start: int, trailer: bytes, valid_end: int
) -> tuple[Placement, Scan, bool]:
    """Read the directory. The third result is False for a parked copy that fails its CRC."""
    if end.size > MAX_SIZE:
        raise NotAStore(f"{source.location} has a central directory of over {MAX_SIZE >> 30} GiB")
    # A damaged size could make us allocate gigabytes, so sample a huge directory first. A sample is
    # longer than any record, so each must hold a record's signature.
    for at in range(_SAMPLE_STEP, end.size - 4 * END_SEARCH, _SAMPLE_STEP):
        if r.CENTRAL_SIGNATURE not in source.read(start + at, 4 * END_SEARCH):
            raise Damaged("its central directory is smaller than its end record says")
    records = source.read(start, end.size)
    found = scan(records)
    # Writers without ZIP64 let the count wrap, or stop at its maximum.
    count = len(found.starts)
    if end.count != count and (end.wide or end.count not in (count & r.SHORT, r.SHORT)):
        raise Damaged(f"its central directory has {count} entries instead of {end.count}")
    placement = Placement(start=start, tail=b"", comment=end.comment, free=start, end=valid_end)
    sound = True
    if start > end.offset and not end.has_wrapped:
        found = shifted(found, start - end.offset)
    elif start == end.offset and (parked := _park_record(source, start)):
        home, crc = parked
        if sound := crc == r.park_crc(crc32(records), end.comment, home):
            placement.start, placement.parked, placement.misplaced = home, start - r.PARK.size, True
    elif end.wide and (cut := without_interrupted(source, found, start)):
        found, placement.start = cut
        placement.misplaced = True
    elif (end.has_wrapped or (found.swollen and not end.wide)) and (
        whole := unwrapped(source, found, start)
    ):
        found = whole
    elif end.last - start - end.size < 2 * END_SEARCH:
        placement.tail = source.read(start + end.size, end.last - start - end.size)
    size = len(found.records)
    # A parked copy may be in ZIP64 form only because it lies so far out.
    zip64 = end.wide and end.offset < r.LONG
    placement.tail = placement.tail or r.pack_tail(
        len(found.starts), placement.start, size, end.comment, zip64
    )
    placement.free = placement.start
    if not placement.misplaced:
        placement.tail += trailer
        if trailer.strip(b"\0"):
            # Another program put these bytes after the archive, so new entries go after them.
            placement.free += size + len(placement.tail)
            placement.trailer = trailer
    return placement, found, sound


def _park_record(source: Source, start: int) -> tuple[int, int] | None:
    """Where the directory at `start` belongs, and its CRC, if it is a parked copy."""
    at = start - r.PARK.size
    raw = source.read(at, r.PARK.size) if at > 0 else b""
    if len(raw) < r.PARK.size:
        return None
    signature, version, own_offset, home, crc = r.PARK.unpack(raw)
    if signature != r.PARK_SIGNATURE or own_offset != at or home > at:
        return None
    if version > r.PARK_VERSION:
        raise Unsupported(
            f"{source.location} has a commit of version {version}, from a newer fusefs; upgrade"
        )
    return home, crc
