"""Where the entries begin, in a file that may have a program or another archive in front."""

from collections.abc import Iterable

from backends.errors import Damaged
from backends.zip.format import records as r
from backends.zip.format.source import Source
from backends.zip.read.crc import naming_entry

_CHUNK = 1 << 20
_MAX_FALSE_STARTS = 1000


def header_of(source: Source, entry: r.Entry) -> bytes:
    try:
        length = r.local_length(source.read(entry.offset, r.LOCAL.size))
        header = source.read(entry.offset, length)
        if len(header) < length:
            raise Damaged("the archive ends inside it")
    except Damaged as error:
        raise naming_entry(entry.name, error) from None
    return header


def zip64_field(header: bytes) -> bytes | None:
    *_, name_length, _ = r.LOCAL.unpack_from(header)
    return r.find_field(header[r.LOCAL.size + name_length :], r.ZIP64_FIELD)


def prefix_length(source: Source, first: int) -> int:
    """The length of the program in front, without the deleted entries between it and `first`."""
    if source.read(max(first - r.END.size, 0), 4) == r.END_SIGNATURE and not _leads_to(
        source, 0, first
    ):
        return first  # what is in front is another archive, and not a deleted entry that held one
    if source.read(0, 4) == r.LOCAL_SIGNATURE:
        return 0
    for count, start in enumerate(_local_signatures(source, first)):
        if count == _MAX_FALSE_STARTS:
            break
        if _leads_to(source, start, first):
            return start
    return first


def _local_signatures(source: Source, end: int) -> Iterable[int]:
    for low in range(0, end, _CHUNK):
        chunk, at = source.read(low, min(_CHUNK + 3, end - low)), -1
        while (at := chunk.find(r.LOCAL_SIGNATURE, at + 1)) >= 0:
            yield low + at


def _leads_to(source: Source, at: int, goal: int) -> bool:
    """True if a chain of entries runs from `at` to exactly `goal`.

    A program in front of the archive may contain a header's signature, but not such a chain.
    """
    while at < goal:
        try:
            header = header_of(source, r.Entry(b"", offset=at))
        except Damaged:
            return False
        *_, packed_size, _, _, _ = r.LOCAL.unpack_from(header)
        if packed_size == r.LONG and (wide := zip64_field(header)):
            packed_size = int.from_bytes(wide[8:16], "little")
        at += len(header) + packed_size
    return at == goal
