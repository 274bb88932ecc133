"""Archives of over 4 GiB without ZIP64, as macOS wrote them: sizes and offsets wrap at 32 bits.

Such an archive lists its entries in the order of the file. So an entry's true offset is the first
that has its header, and its packed size fills the room up to the next entry.
"""

from collections.abc import Sequence
from typing import cast

from isal import isal_zlib

from backends.errors import Damaged
from backends.zip.format import records as r
from backends.zip.format.central_directory import Scan, scan
from backends.zip.format.source import Source

WRAP = 1 << 32
# The stubs of isal and zlib-ng declare their error classes as instances.
ISAL_ERROR = cast(type[Exception], isal_zlib.error)
_CHUNK = 1 << 20


def unwrapped(source: Source, found: Scan, start: int) -> Scan | None:
    """The true entries of the directory at `start`. None if nothing has wrapped."""
    entries = [r.unpack_central(found.records, at) for at in found.starts]
    doubtful = {number: entries[number] for number in found.swollen}
    if start >= WRAP:
        _find_offsets(source, entries, start)
        ends = [*(entry.offset for entry in entries[1:]), start]
        for number, (entry, end) in enumerate(zip(entries, ends, strict=False)):
            if (wraps := (end - entry.offset - entry.packed_size) // WRAP) > 0:
                entry.packed_size += wraps * WRAP
                doubtful[number] = entry
    for entry in doubtful.values():
        entry.size = _true_size(source, entry)
    if start < WRAP and all(entry.size < WRAP for entry in doubtful.values()):
        return None
    return scan(b"".join(map(r.pack_central, entries)))


def _find_offsets(source: Source, entries: Sequence[r.Entry], end: int) -> None:
    reach = 0
    for entry in entries:
        lowest = reach + (entry.offset - reach) % WRAP
        for offset in range(lowest, end if reach else WRAP, WRAP):
            header = source.read(offset, r.LOCAL.size + len(entry.name))
            if header.startswith(r.LOCAL_SIGNATURE) and header[r.LOCAL.size :] == entry.name:
                entry.offset, reach = offset, offset + len(header) + entry.packed_size
                break
        else:
            raise Damaged("it has over 4 GiB without ZIP64, and an entry's header is missing")


def _true_size(source: Source, entry: r.Entry) -> int:
    packed_size = entry.packed_size
    nearest = entry.size + round((packed_size - entry.size) / WRAP) * WRAP
    # Most files this large did not shrink, and can do without being inflated just to be measured.
    if abs(nearest - packed_size) <= packed_size // 500:
        return nearest
    if entry.method != r.DEFLATED or entry.flags & r.ENCRYPTED:
        return entry.size
    inflater, size = isal_zlib.decompressobj(-15), 0
    try:
        at = entry.offset + r.local_length(source.read(entry.offset, r.LOCAL.size))
        while not inflater.eof:
            if not (data := inflater.unconsumed_tail):
                data = source.read(at, _CHUNK // 16)
                at += len(data)
            if not (piece := inflater.decompress(data, _CHUNK)) and not data:
                break
            size += len(piece)
    except (Damaged, ISAL_ERROR):
        return entry.size
    return size if size % WRAP == entry.size else entry.size
