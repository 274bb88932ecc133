"""The binary records of a ZIP archive. Each is declared here once, for reading and writing."""

import errno
from collections.abc import Container, Iterator
from struct import Struct as Packing

from isal.isal_zlib import crc32
from msgspec import Struct

from backends.errors import Damaged, Refused

LOCAL_SIGNATURE = b"PK\3\4"
CENTRAL_SIGNATURE = b"PK\1\2"
END_SIGNATURE = b"PK\5\6"
END64_SIGNATURE = b"PK\6\6"
LOCATOR_SIGNATURE = b"PK\6\7"
DESCRIPTOR_SIGNATURE = b"PK\7\x08"  # also starts the first part of a split archive
PARK_SIGNATURE = b"fusefs-parked\n"

# signature, version needed, flags, method, DOS time, CRC, packed size, size, lengths of the name
# and the extra fields
LOCAL = Packing("<4sHHHIIIIHH")
# signature, made by, version needed, flags, method, DOS time, CRC, packed size, size, lengths of
# the name, extra fields and comment, disk, internal and external attributes, local header's offset
CENTRAL = Packing("<4sHHHHIIIIHHHHHII")
# signature, disk, directory's disk, entries here and in all, directory's size and offset, length
# of the comment
END = Packing("<4sHHHHIIH")
# signature, length of the rest, made by, version needed, then the fields of END without the last
END64 = Packing("<4sQHHIIQQQQ")
# signature, END64's disk and offset, number of disks
LOCATOR = Packing("<4sIQI")
# signature, CRC, packed size, size
DESCRIPTOR = Packing("<4sIII")
DESCRIPTOR64 = Packing("<4sIQQ")
# signature, version, own offset, where the directory belongs, `park_crc`
PARK = Packing("<14sHQQI")
# id, length
FIELD = Packing("<HH")
# id, length, size, packed size and, in the central directory, the local header's offset
LOCAL_ZIP64 = Packing("<HHQQ")
CENTRAL_ZIP64 = Packing("<HHQQQ")

ZIP64_FIELD = 0x0001
PKWARE_UNIX_FIELD = 0x000D
UNICODE_PATH_FIELD = 0x7075
AES_FIELD = 0x9901
JAR_FIELD = 0xCAFE
PADDING_FIELD = 0xDAF1
SHOWN_NAME_FIELD = 0xDAF5
MIXED_NAME_FIELD = 0xDAF6

ENCRYPTED = 0x0001
HAS_DESCRIPTOR = 0x0008
STRONG_ENCRYPTION = 0x0040
UTF8 = 0x0800

STORED = 0
DEFLATED = 8
ZSTANDARD = 93
AES = 99

UNIX = 3
PLAIN_VERSION = 20
ZIP64_VERSION = 45
ZSTANDARD_VERSION = 63
MADE_BY = UNIX << 8 | ZIP64_VERSION
PARK_VERSION = 1

SHORT = 0xFFFF
LONG = 0xFFFFFFFF
ALIGNMENT = 8
TAIL_SIZE = END64.size + LOCATOR.size + END.size  # at most, without the comment

# OpenDocument and EPUB files are recognised by this entry's bytes at a fixed offset. So it must be
# the first, stored, and without extra fields.
MIMETYPE = b"mimetype"


class Entry(Struct, gc=False):
    """A record of the central directory, with its ZIP64 field resolved."""

    name: bytes
    size: int = 0
    packed_size: int = 0
    offset: int = 0  # of the local header, from the start of the file
    crc: int = 0
    method: int = STORED
    flags: int = UTF8
    dos_time: int = 0
    external: int = 0
    extra: bytes = b""  # without the ZIP64 field
    comment: bytes = b""
    made_by: int = MADE_BY
    needed: int = PLAIN_VERSION
    internal: int = 0
    zip64: bool = False  # has that field whether or not a value needs it

    @property
    def is_large(self) -> bool:
        return self.size >= LONG or self.packed_size >= LONG

    def narrow(self) -> None:
        """From now on use ZIP64 only where a value needs it. Office programs refuse it."""
        self.zip64 = False
        if self.needed == ZIP64_VERSION and not self.is_large:
            self.needed = PLAIN_VERSION


def unpack_central(records: bytes, at: int) -> Entry:
    (
        _, made_by, needed, flags, method, dos_time, crc, packed_size, size,
        name_length, extra_length, comment_length, _, internal, external, offset,
    ) = CENTRAL.unpack_from(records, at)  # fmt: skip
    at += CENTRAL.size
    name_end = at + name_length
    extra_end = name_end + extra_length
    extra = records[name_end:extra_end]
    zip64 = size == LONG or packed_size == LONG or offset == LONG
    if zip64:
        if size == packed_size == offset and extra[:4] == b"\1\0\x18\0" and extra_length >= 28:
            _, _, size, packed_size, offset = CENTRAL_ZIP64.unpack_from(extra)
            extra = extra[CENTRAL_ZIP64.size :]
        else:
            size, packed_size, offset = _widened([size, packed_size, offset], extra)
            extra = without_fields(extra, (ZIP64_FIELD,))
    comment = records[extra_end : extra_end + comment_length] if comment_length else b""
    return Entry(
        records[at:name_end], size, packed_size, offset, crc, method, flags, dos_time, external,
        extra, comment, made_by, needed, internal, zip64,
    )  # fmt: skip


def _widened(values: list[int], extra: bytes) -> list[int]:
    wide = find_field(extra, ZIP64_FIELD) or b""
    for index, value in enumerate(values):
        if value == LONG and len(wide) >= 8:
            values[index], wide = int.from_bytes(wide[:8], "little"), wide[8:]
    return values


def central_length(records: bytes, at: int) -> int:
    return CENTRAL.size + int(sum(CENTRAL.unpack_from(records, at)[9:12]))


def pack_central(entry: Entry) -> bytes:
    size, packed_size, offset, extra = entry.size, entry.packed_size, entry.offset, entry.extra
    needed = entry.needed
    if entry.zip64:
        extra = CENTRAL_ZIP64.pack(ZIP64_FIELD, 24, size, packed_size, offset) + extra
        size = packed_size = offset = LONG
    elif max(size, packed_size, offset) >= LONG:
        values = (size, packed_size, offset)
        wide = b"".join(each.to_bytes(8, "little") for each in values if each >= LONG)
        extra = pack_field(ZIP64_FIELD, wide) + without_fields(extra, (ZIP64_FIELD,))
        size, packed_size, offset = (min(each, LONG) for each in values)
        needed = max(needed, ZIP64_VERSION)
    _check_lengths(entry.name, extra)
    fixed = CENTRAL.pack(
        CENTRAL_SIGNATURE, entry.made_by, needed, entry.flags, entry.method, entry.dos_time,
        entry.crc, packed_size, size, len(entry.name), len(extra), len(entry.comment), 0,
        entry.internal, entry.external, offset,
    )  # fmt: skip
    return b"".join((fixed, entry.name, extra, entry.comment))


def pack_local(entry: Entry, extra: bytes) -> bytes:
    """The header for `entry.offset`, of a length that leaves a stored file aligned."""
    size, packed_size, needed = entry.size, entry.packed_size, entry.needed
    if entry.zip64 or entry.is_large:
        extra = LOCAL_ZIP64.pack(ZIP64_FIELD, 16, size, packed_size) + extra
        size, packed_size, needed = LONG, LONG, max(needed, ZIP64_VERSION)
    is_bare = entry.name == MIMETYPE and not entry.extra
    if entry.method == STORED and not is_bare and not entry.name.endswith(b"/"):
        extra += padding(entry.offset + LOCAL.size + len(entry.name) + len(extra))
    _check_lengths(entry.name, extra)
    fixed = LOCAL.pack(
        LOCAL_SIGNATURE, needed, entry.flags, entry.method, entry.dos_time, entry.crc,
        packed_size, size, len(entry.name), len(extra),
    )  # fmt: skip
    return b"".join((fixed, entry.name, extra))


def pack_empty_local(entry: Entry, extra_length: int) -> bytes:
    """The header for an entry without data, padded to a given length."""
    fixed = LOCAL.pack(
        LOCAL_SIGNATURE, entry.needed, entry.flags, STORED, entry.dos_time, 0, 0, 0,
        len(entry.name), extra_length,
    )  # fmt: skip
    extra = pack_field(PADDING_FIELD, bytes(extra_length - FIELD.size)) if extra_length else b""
    return fixed + entry.name + extra


def _check_lengths(name: bytes, extra: bytes) -> None:
    if len(name) > SHORT or len(extra) > SHORT:
        raise Refused(errno.ENAMETOOLONG, f"a path in a ZIP archive has at most {SHORT} bytes")


def local_length(header: bytes, at: int = 0) -> int:
    """How far the data is from the start of this local header."""
    if len(header) < at + LOCAL.size or not header.startswith(LOCAL_SIGNATURE, at):
        raise Damaged("its local header is missing")
    fields = LOCAL.unpack_from(header, at)
    return int(LOCAL.size + fields[8] + fields[9])


def pack_tail(count: int, start: int, size: int, comment: bytes, zip64: bool = False) -> bytes:
    """The end records that follow a directory of `size` bytes at `start`.

    They are in ZIP64 form if a value needs it, or with `zip64`.
    """
    if not zip64 and count < SHORT and max(start, size) < LONG:
        return END.pack(END_SIGNATURE, 0, 0, count, count, size, start, len(comment)) + comment
    rest = END64.size - 12
    # 7-Zip takes a file that starts with the end records only if they are all zeros.
    disks, short, long = (1, SHORT, LONG) if start + size else (0, 0, 0)
    return (
        END64.pack(END64_SIGNATURE, rest, MADE_BY, ZIP64_VERSION, 0, 0, count, count, size, start)
        + LOCATOR.pack(LOCATOR_SIGNATURE, 0, start + size, disks)
        + END.pack(END_SIGNATURE, 0, 0, short, short, long, long, len(comment))
        + comment
    )


def park_crc(directory_crc: int, comment: bytes, home: int) -> int:
    return crc32(comment + home.to_bytes(8, "little"), directory_crc)


def pack_field(kind: int, body: bytes) -> bytes:
    _check_lengths(b"", body)
    return FIELD.pack(kind, len(body)) + body


_PADDINGS = [b""] + [
    pack_field(PADDING_FIELD, bytes(-(past + FIELD.size) % ALIGNMENT))
    for past in range(1, ALIGNMENT)
]


def padding(position: int) -> bytes:
    """The extra field, if one is needed, that leads from `position` to an aligned one."""
    return _PADDINGS[position % ALIGNMENT]


def fields(extra: bytes) -> Iterator[tuple[int, bytes]]:
    """The whole fields. Some writers pad with stray bytes, which are no error."""
    at = 0
    while at + FIELD.size <= len(extra):
        kind, length = FIELD.unpack_from(extra, at)
        at += FIELD.size + length
        if at <= len(extra):
            yield kind, extra[at - length : at]


def find_field(extra: bytes, wanted: int) -> bytes | None:
    return next((body for kind, body in fields(extra) if kind == wanted), None)


def without_fields(extra: bytes, unwanted: Container[int]) -> bytes:
    return b"".join(pack_field(kind, body) for kind, body in fields(extra) if kind not in unwanted)
