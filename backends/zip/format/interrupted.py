"""Entries that the Julia MmapZipStore listed and did not finish.

It writes the directory first and the entry second. We never list an unfinished entry, and each
ZIP64 record of ours has a time field, which its records lack; so nothing of ours is rolled back.
"""

from isal.isal_zlib import crc32

from backends.errors import Damaged
from backends.zip.format import records as r
from backends.zip.format.central_directory import Scan, scan
from backends.zip.format.source import Source

_MAX_PADDING = 4096 + r.FIELD.size
_CHUNK = 1 << 20


def without_interrupted(source: Source, found: Scan, start: int) -> tuple[Scan, int] | None:
    """The directory before the interrupted appends and where it was, if there are any."""
    count = len(found.starts)
    while count:
        entry = r.unpack_central(found.records, found.starts[count - 1])
        earlier = memoryview(found.records)[: found.starts[count - 1]]
        if not (
            _is_from_julia(entry, start)
            and _looks_unwritten(source, entry, start, earlier, count - 1)
            and not _is_intact(source, entry)
        ):
            break
        count, start = count - 1, entry.offset
    if count == len(found.starts):
        return None
    return scan(found.records[: found.starts[count]]), start


def _is_from_julia(entry: r.Entry, end: int) -> bool:
    header = r.LOCAL.size + len(entry.name) + r.LOCAL_ZIP64.size
    return (
        (entry.needed, entry.flags, entry.method) == (r.ZIP64_VERSION, r.UTF8, r.STORED)
        and entry.zip64
        and not entry.extra
        and not entry.comment
        and entry.size == entry.packed_size
        and 0 <= end - entry.offset - header - entry.size <= _MAX_PADDING
    )


def _looks_unwritten(
    source: Source, entry: r.Entry, end: int, earlier: memoryview, count: int
) -> bool:
    """True if the entry's place still holds earlier bytes, which means a crash and not damage."""
    if entry.crc == 0:
        return True
    if source.read(entry.offset, 4) in (bytes(4), r.CENTRAL_SIGNATURE, r.END64_SIGNATURE):
        return True
    last, at = source.read(end - 4, 4), end - 4 - entry.offset
    tail = r.pack_tail(count, entry.offset, len(earlier), b"", zip64=True)
    old = bytes(earlier[at : at + 4]) + tail[max(at - len(earlier), 0) :]
    return last in (bytes(4), old[:4].ljust(4, b"\0"))


def _is_intact(source: Source, entry: r.Entry) -> bool:
    header = source.read(entry.offset, r.LOCAL.size + len(entry.name))
    try:
        start = entry.offset + r.local_length(header)
    except Damaged:
        return False
    crc = 0
    for at in range(0, entry.size, _CHUNK):
        crc = crc32(source.read(start + at, min(_CHUNK, entry.size - at)), crc)
    return header[r.LOCAL.size :] == entry.name and crc == entry.crc
