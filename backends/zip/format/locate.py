"""Finding the directory of the last commit, in a file that may end in the remains of a crash."""

import re
import time
from collections.abc import Iterator
from itertools import islice

from isal.isal_zlib import crc32
from msgspec import Struct

from backends.errors import Damaged, NotAStore, StoreError, Unsupported
from backends.zip.format import records as r
from backends.zip.format.directory import MAX_SIZE, Scan, scan, shifted
from backends.zip.format.interrupted import without_interrupted
from backends.zip.format.source import Source, Version

# How far from the end of a file other programs look for the end record.
REACH = r.SHORT + r.END.size
_CHUNK = 1 << 20
_SAMPLE_STEP = 32 << 20
_MAX_CANDIDATES = 1000
_MAX_PARSED = 8
_LIKELY_HEADER = re.compile(rb"PK\x03\x04[\x0a-\x3f]\x00")
_SPLIT = "is part of a split archive; join the parts first: zip -s 0 ARCHIVE.zip --out WHOLE.zip"


class Layout(Struct, kw_only=True):
    start: int  # where the directory belongs
    tail: bytes  # and what belongs after it
    comment: bytes
    free: int  # new entries go from here
    end: int  # a torn copy, or nothing, follows
    parked: int | None = None  # where a parked copy begins, if that is the valid directory
    misplaced: bool = False  # the file does not hold the directory at `start`


class _End(Struct):
    """What the end records say."""

    count: int
    size: int
    offset: int
    first: int  # where they begin
    last: int  # where they end, after the comment
    comment: bytes
    wide: bool = False


def locate(source: Source) -> tuple[Layout, Scan, Version]:
    """Safe while another process commits. Raises a line that names the cause."""
    for attempt in range(100):
        before = source.version()
        try:
            layout, found = _search(source, before.size)
        except StoreError:
            if source.version() == before:
                raise
        else:
            # A parked copy has passed its CRC, and the file may change for long meanwhile.
            if layout.parked is not None or source.version() == before:
                return layout, found, before
        time.sleep(attempt / 1000)
    raise StoreError(f"{source.location} keeps changing; try again when it has been written")


def _search(source: Source, size: int) -> tuple[Layout, Scan]:
    failure: StoreError | None = None
    doubtful = None
    parsed = 0
    for position in islice(_end_signatures(source, size), _MAX_CANDIDATES):
        try:
            if (end := _read_end(source, position, size)) is None:
                continue
            start = _directory_start(source, end)
            if start is None or (rest := _rest(source, end, size)) is None:
                continue
            if (parsed := parsed + 1) > _MAX_PARSED:
                break
            layout, found, sound = _load(source, end, start, *rest)
            if sound:
                return layout, found
            doubtful = doubtful or (layout, found)
        except Damaged as error:
            failure = failure or Damaged(f"{source.location} is damaged: {error}")
        except NotAStore as error:
            failure = failure or error
    if doubtful:
        # No earlier directory, so this is no torn copy: another program has rewritten it.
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
    """From the back, and past other programs' reach only through zeros and directory records."""
    high, step = size, REACH + r.TAIL_SIZE
    while high > 0:
        low = max(high - step, 0)
        if not source.is_hole(low, high):
            chunk = source.read(low, high - low + 3)
            at = len(chunk)
            while (at := chunk.rfind(r.END_SIGNATURE, 0, at)) >= 0:
                yield low + at
            if r.CENTRAL_SIGNATURE not in chunk and len(chunk) - chunk.count(0) > 4 * REACH:
                return
        high, step = low, _CHUNK


def _read_end(source: Source, position: int, file_size: int) -> _End | None:
    lead = min(position, r.LOCATOR.size)
    raw = source.read(position - lead, lead + r.END.size)
    if len(raw) < lead + r.END.size:
        return None
    _, disk, _, _, count, size, offset, length = r.END.unpack_from(raw, lead)
    last = position + r.END.size + length
    if last > file_size:
        return None
    end = _End(count, size, offset, position, last, source.read(last - length, length))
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
        if last == file_size:
            raise NotAStore(f"{source.location} {_SPLIT}")
        return None
    return end


def _directory_start(source: Source, end: _End) -> int | None:
    """None if these end records are not this file's own."""
    start = end.first - end.size
    if start < end.offset:
        if end.last != source.version().size:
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
    if start > end.offset and _is_inner(source, start - end.offset, end):
        return None
    return start


def _is_inner(source: Source, base: int, end: _End) -> bool:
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


def _rest(source: Source, end: _End, size: int) -> tuple[bytes, int] | None:
    """What to keep after the end records, and where the valid file ends.

    None if more follows than padding and a torn copy of the directory.
    """
    if end.last == size:
        return b"", size
    # A copy may have had a ZIP64 field added to each record.
    longest = 2 * end.size + len(end.comment) + 4096
    near = source.read(end.last, min(REACH, size - end.last))
    if near.lstrip(b"\0").startswith(r.CENTRAL_SIGNATURE):
        return (b"", end.last) if _fits(source, end.last, size, longest) else None
    if r.LOCAL_SIGNATURE in near or r.CENTRAL_SIGNATURE in near:
        return None
    if size - end.last < REACH - r.END.size:
        return near, size
    kept = near.rstrip(b"\0")
    if len(kept) > REACH - r.END.size or not _fits(source, end.last + len(kept), size, longest):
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
    source: Source, end: _End, start: int, trailer: bytes, valid_end: int
) -> tuple[Layout, Scan, bool]:
    """The last result is False for a parked copy that fails its CRC."""
    if end.size > MAX_SIZE:
        raise NotAStore(f"{source.location} has a central directory of over {MAX_SIZE >> 30} GiB")
    # Sample a huge directory before giving it memory. No record is as long as one sample.
    for at in range(_SAMPLE_STEP, end.size - 4 * REACH, _SAMPLE_STEP):
        if r.CENTRAL_SIGNATURE not in source.read(start + at, 4 * REACH):
            raise Damaged("its central directory is smaller than its end record says")
    records = source.read(start, end.size)
    found = scan(records)
    # Writers without ZIP64 let the count wrap, or stop at its maximum.
    count = len(found.starts)
    if end.count != count and (end.wide or end.count not in (count & r.SHORT, r.SHORT)):
        raise Damaged(f"its central directory has {count} entries instead of {end.count}")
    layout = Layout(start=start, tail=b"", comment=end.comment, free=start, end=valid_end)
    sound = True
    if start > end.offset:
        found = shifted(found, start - end.offset)
    elif parked := _park_record(source, start):
        home, crc = parked
        if sound := crc == r.park_crc(crc32(records), end.comment, home):
            layout.start, layout.parked, layout.misplaced = home, start - r.PARK.size, True
    elif end.wide and (cut := without_interrupted(source, found, start)):
        found, layout.start = cut
        layout.misplaced = True
    elif end.last - start - end.size < 2 * REACH:
        layout.tail = source.read(start + end.size, end.last - start - end.size)
    size = len(found.records)
    layout.tail = layout.tail or r.pack_tail(len(found.starts), layout.start, size, end.comment)
    layout.free = layout.start
    if not layout.misplaced:
        layout.tail += trailer
        if trailer.strip(b"\0"):
            # Someone put these bytes there, so new entries go after them.
            layout.free += size + len(layout.tail)
    return layout, found, sound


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
