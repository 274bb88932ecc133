"""The proposal's data file, which is bloscpack's format 2. Format 3 is read too."""

import hashlib
import struct
import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from backends.bcolz.format import codec
from backends.bcolz.format.blp import MAGIC
from backends.common.durable import write_at
from backends.errors import Damaged, Unsupported
from backends.tree import Bytes, Reader

MAX_CHUNKS = 1 << 20
CHECKSUMS = ("none", "adler32", "crc32", "md5", "sha1", "sha224", "sha256", "sha384", "sha512")

_HAS_OFFSETS, _HAS_METADATA = 1, 2
_OFFSET = struct.Struct("<q")
_NO_CHUNK = -1
_HEADER = struct.Struct("<4sBBBBiiqq")
_METADATA = struct.Struct("<8sBBBBIII8s")


class Header(NamedTuple):
    magic: bytes
    version: int
    options: int
    checksum: int
    typesize: int
    chunk_size: int
    last_chunk: int
    nchunks: int
    spare_offsets: int  # reserved in format 2


class _MetadataHeader(NamedTuple):
    format: bytes
    options: int
    checksum: int
    codec: int
    level: int
    size: int
    room: int
    packed_size: int
    user_codec: bytes


def file_name(number: int) -> bytes:
    return b"__%d__.bin" % (number + 1)


def new_header(checksum: int, typesize: int, chunk_size: int, last: int, count: int) -> Header:
    return Header(MAGIC, 2, _HAS_OFFSETS, checksum, typesize, chunk_size, last, count, 0)


def digest(kind: int, data: Bytes) -> bytes:
    if kind >= len(CHECKSUMS):
        raise Damaged(f"it has the unknown checksum type {kind}")
    name = CHECKSUMS[kind]
    if name in ("adler32", "crc32"):
        return (zlib.crc32(data) if name == "crc32" else zlib.adler32(data)).to_bytes(4, "little")
    return hashlib.new(name, data, usedforsecurity=False).digest() if kind else b""


def _with_spare_room(size: int) -> int:
    return size + size // 32 + 64


class Superchunk:
    """A *record* is a compressed chunk and the checksum that follows it."""

    def __init__(self, file: Reader, chunk_bytes: int = codec.MAX_CHUNK) -> None:
        self.file, self._chunk_bytes = file, chunk_bytes
        self.header = header = Header(*_HEADER.unpack(self._exactly(0, _HEADER.size)))
        if header.magic != MAGIC:
            raise Damaged("it does not start with 'blpk'")
        if header.version not in (2, 3):
            raise Unsupported(f"it has format version {header.version}; 2 and 3 are known")
        if not 0 <= header.nchunks <= MAX_CHUNKS:
            raise Damaged(f"it declares {header.nchunks} chunks; the limit is {MAX_CHUNKS}")
        self._digest_size = len(digest(header.checksum, b""))
        self._table = _HEADER.size
        if header.version == 3 and header.options & _HAS_METADATA:
            section = _MetadataHeader(*_METADATA.unpack(self._exactly(self._table, _METADATA.size)))
            self._table += _METADATA.size + section.room + len(digest(section.checksum, b""))
        self.has_offsets = bool(header.options & _HAS_OFFSETS)
        self._walked = [self._table]

    def _exactly(self, offset: int, size: int) -> Bytes:
        if offset < 0 or offset + size > self.file.size:
            raise Damaged("it is cut short")
        return self.file.read(offset, size)

    def _record_size(self, offset: int) -> int:
        start = self._exactly(offset, codec.BLOSC_HEADER.size)
        return codec.packed_size(start, self._chunk_bytes) + self._digest_size

    def record(self, number: int) -> Bytes:
        if number >= self.header.nchunks:
            raise Damaged(f"it holds only {self.header.nchunks} chunks")
        if self.has_offsets:
            (offset,) = _OFFSET.unpack(self._exactly(self._entry(number), _OFFSET.size))
            if offset < self._entry(self.header.nchunks):
                raise Damaged("it has no offset for the chunk")
        else:
            while len(self._walked) <= number:
                self._walked.append(self._walked[-1] + self._record_size(self._walked[-1]))
            offset = self._walked[number]
        return self._exactly(offset, self._record_size(offset))

    def chunk(self, number: int) -> Bytes:
        """Compressed, and verified."""
        record = memoryview(self.record(number))
        end = len(record) - self._digest_size
        if digest(self.header.checksum, record[:end]) != record[end:]:
            raise Damaged(f"it fails its {CHECKSUMS[self.header.checksum]} checksum")
        return record[:end]

    def _entry(self, number: int) -> int:
        return self._table + number * _OFFSET.size

    def metadata(self) -> bytes:
        """Format 3's section, which means nothing to us but must survive a rewrite."""
        return bytes(self._exactly(_HEADER.size, self._table - _HEADER.size))

    def amend(
        self, records: Mapping[int, bytes], count: int, last: int
    ) -> tuple[list[tuple[int, bytes]], int] | None:
        """What to write where, and the new size, so that no other chunk moves.

        A record that outgrows its room goes to the end. None if the file is better rewritten.
        """
        had = self.header.nchunks
        if not self.has_offsets or count < had or (count > had and self.header.version != 2):
            return None
        table = self._exactly(self._table, had * _OFFSET.size)
        offsets = [offset for (offset,) in _OFFSET.iter_unpack(table)]
        offsets += [_NO_CHUNK] * (count - had)
        starts = sorted({*offsets[:had]})
        if not had or len(starts) < had or starts[0] < self._entry(count):
            return None
        size = self.file.size
        ends = dict(zip(starts, [*starts[1:], size], strict=True))
        if starts[-1] >= size:
            return None
        pieces = []
        for number, record in records.items():
            if number >= had or offsets[number] + len(record) > ends[offsets[number]]:
                offsets[number], size = size, size + _with_spare_room(len(record))
                pieces.append((self._entry(number), _OFFSET.pack(offsets[number])))
            pieces.append((offsets[number], record))
        if size > self.file.size:
            kept = (offsets[number] for number in range(had) if number not in records)
            needed = sum(map(self._record_size, kept)) + sum(map(len, records.values()))
            if size > 2 * needed + starts[0] + 128 * count:
                return None
        header = self.header._replace(nchunks=count, last_chunk=last)
        if header != self.header:
            pieces.append((0, _HEADER.pack(*header)))
        return pieces, size


def write(
    fd: int, header: Header, metadata: bytes, capacity: int, records: Iterable[Bytes | None]
) -> int:
    """Write a whole file, with room for `capacity` offsets, and return its size.

    A record that is None gets no offset, so that a lost chunk still reads as damaged.
    """
    if metadata:
        options = header.options | _HAS_METADATA
        header = header._replace(
            version=3, options=options, spare_offsets=capacity - header.nchunks
        )
    start = _HEADER.pack(*header) + metadata
    offsets = []
    size = len(start) + capacity * _OFFSET.size
    for record in records:
        offsets.append(_NO_CHUNK if record is None else size)
        if record is not None:
            room = _with_spare_room(len(record))
            write_at(fd, bytes(record).ljust(room, b"\0"), size)
            size += room
    offsets += [_NO_CHUNK] * (capacity - len(offsets))
    write_at(fd, start + b"".join(map(_OFFSET.pack, offsets)), 0)
    return size
