"""The data of the entries of one archive file."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary, WeakSet

from deflate import DeflateError, deflate_decompress
from isal.isal_zlib import crc32
from msgspec import Struct

from backends.common.cache import Recent
from backends.errors import Damaged, StoreError
from backends.tree import BytesReader, Reader, Tree
from backends.waiting import before_waiting
from backends.zip.format import records as r
from backends.zip.format.source import FileSource, Source
from backends.zip.read.crc import (
    CrcCheck,
    Findings,
    Identity,
    StoredReader,
    check_whole,
    identity,
    naming_entry,
)
from backends.zip.read.decoders import QUICK_METHODS, Decoder, Packed, decoder_type, method_of
from backends.zip.read.streams import StreamReader

if TYPE_CHECKING:
    from backends.zip.read.mapping import FileMapping

SMALL = 256 << 10  # entries up to this size are read and checked whole, when opened
_TINY = 8 << 10  # even bzip2 decodes this much in a millisecond
_HEADER_GUESS = 256
_COMMON = (r.DEFLATED, r.STORED)
_CHUNK = 1 << 20
_KEPT_STORED = 256
_KEPT_STREAMS = 3


class Stamp(Struct, frozen=True, gc=False):
    """All that it takes to read an entry that is not encrypted."""

    offset: int
    packed_size: int
    size: int
    crc: int
    method: int


class Contents:
    def __init__(self, source: Source, password: bytes | None = None) -> None:
        self.source, self.password = source, password
        self.end = 0  # of the committed entries
        self.mapping: FileMapping | None = None
        self.findings = Findings()
        # Who may still read this file in this process. A reader's value is its entry's offset.
        self.trees = WeakSet[Tree]()
        self.readers = WeakKeyDictionary[Reader, int]()
        self.drop_caches()

    def drop_caches(self) -> None:
        self.mapping = None
        # Recent readers are kept after their files are closed, so that a program that reopens a
        # file keeps its checkpoints and its partly summed CRC.
        self._stored = Recent[Identity, Reader](_KEPT_STORED)
        self._streams = Recent[Identity, Reader](_KEPT_STREAMS)

    def open(self, path: bytes, entry: r.Entry) -> Reader:
        if entry.size <= SMALL:
            if entry.flags & r.ENCRYPTED or (entry.size > _TINY and not _is_quick(entry)):
                before_waiting()
            return BytesReader(self.read(path, entry))
        kept = self._stored if is_plain(entry) else self._streams
        if (reader := kept.get(identity(entry))) is None:
            kept.put(identity(entry), reader := self._open_large(path, entry))
            self.readers[reader] = entry.offset
        return reader

    def _open_large(self, path: bytes, entry: r.Entry) -> Reader:
        if entry.flags & r.ENCRYPTED:
            before_waiting()
        # It must not refer to us: a cycle would keep the file open, and its lock held.
        whole = partial(_pieces, self.source, self.password, entry)
        crc_check = CrcCheck(path, entry, self.findings, None if self.source.is_remote else whole)
        try:
            start = self.data_start(entry)
            if is_plain(entry):
                return StoredReader(self.source, start, entry.size, crc_check)
            starter = partial(_decoder, self.source, self.password, entry, start)
            is_quick = _is_quick(entry) and not self.source.is_remote
            return StreamReader(entry.size, crc_check, starter, is_quick)
        except StoreError as error:
            raise naming_entry(path, error) from None

    def read(self, path: bytes, entry: r.Entry) -> bytes:
        """A whole entry, checked."""
        try:
            data = None if entry.flags & r.ENCRYPTED else self.read_small(entry)
            return b"".join(self.pieces(entry)) if data is None else data
        except StoreError as error:
            raise naming_entry(path, error) from None

    def read_small(self, entry: r.Entry | Stamp) -> bytes | None:
        """Read and check a small stored or deflated entry in one step. None for any other."""
        method, packed_size, size = entry.method, entry.packed_size, entry.size
        if size > SMALL or packed_size > 2 * SMALL or method not in _COMMON:
            return None
        raw = self.source.read(entry.offset, _HEADER_GUESS + packed_size)
        start = r.local_length(raw)
        data = raw[start : start + packed_size]
        if start > _HEADER_GUESS:
            data = self.source.read(entry.offset + start, packed_size)
        if method == r.DEFLATED and size:
            try:
                data = bytes(deflate_decompress(data, size))  # quicker than ISA-L on short streams
            except DeflateError:
                return None  # it may only run on, or lack its end; `pieces` decides
        else:
            # Ignore surplus bytes as `pieces` does, so that a read and `check` agree.
            data = data[:size]
        if len(data) != size:
            raise Damaged("its size is not what the directory says")
        if crc32(data) != entry.crc:
            raise Damaged("it fails its CRC")
        return data

    def pieces(self, entry: r.Entry) -> Iterator[bytes]:
        """An entry from front to back, with nothing cached. Raises at the end if it is damaged."""
        return _pieces(self.source, self.password, entry)

    def verify(self, path: bytes, entry: r.Entry) -> None:
        try:
            for _ in self.pieces(entry):
                pass
        except StoreError as error:
            raise naming_entry(path, error) from None

    def data_start(self, entry: r.Entry) -> int:
        return _data_start(self.source, entry)

    def check_extent(self, path: bytes, entry: r.Entry) -> None:
        """Refuse an entry that runs past the committed data: a copy would read its own output."""
        if entry.offset + r.LOCAL.size + entry.packed_size > self.end:
            raise naming_entry(path, Damaged("it reaches past the last entry"))

    def packed(self, path: bytes, entry: r.Entry) -> Iterator[bytes]:
        """An entry's bytes as they are, so a copy keeps its method and damage stays evident."""
        self.check_extent(path, entry)
        try:
            start = self.data_start(entry)
            packed = Packed(self.source, start, start + entry.packed_size)
            while piece := packed.read(_CHUNK):
                yield piece
        except StoreError as error:
            raise naming_entry(path, error) from None

    def view(self, path: bytes, entry: r.Entry) -> memoryview | None:
        """A stored entry in the mapping of the file, once it has passed its CRC."""
        if not is_plain(entry) or not isinstance(self.source, FileSource):
            return None
        try:
            start = self.data_start(entry)
            end, size = start + entry.size, self.source.version().size
            if end > size:
                raise Damaged("the archive ends inside it")
            mapping = self.mapping
            if mapping is None or mapping.size < end:
                from backends.zip.read.mapping import FileMapping

                mapping = self.mapping = FileMapping(self.source.fd, 0, 2 * size)
            view = mapping.view[start:end]
            if entry.size <= SMALL:
                check_whole(entry, crc32(view), None)
        except StoreError as error:
            raise naming_entry(path, error) from None
        if entry.size > SMALL and identity(entry) not in self.findings.sound:
            before_waiting()
            self.verify(path, entry)
            self.findings.sound.add(identity(entry))
        return view


def is_plain(entry: r.Entry) -> bool:
    return (
        entry.method == r.STORED
        and not entry.flags & r.ENCRYPTED
        and entry.size == entry.packed_size
    )


def _is_quick(entry: r.Entry) -> bool:
    return entry.method in QUICK_METHODS and not entry.flags & r.ENCRYPTED


def _data_start(source: Source, entry: r.Entry) -> int:
    return entry.offset + r.local_length(source.read(entry.offset, r.LOCAL.size))


def _pieces(source: Source, password: bytes | None, entry: r.Entry) -> Iterator[bytes]:
    decoder = _decoder(source, password, entry, _data_start(source, entry), False)
    left, crc = entry.size, 0
    while left:
        if not (piece := decoder.read()[:left]):
            raise Damaged("it is shorter than the directory says")
        left, crc = left - len(piece), crc32(piece, crc)
        yield piece
    check_whole(entry, crc, decoder.packed)


def _decoder(
    source: Source, password: bytes | None, entry: r.Entry, start: int, seeking: bool
) -> Decoder:
    kind = decoder_type(method_of(entry), seeking)
    packed = Packed(source, start, start + entry.packed_size)
    if entry.flags & r.ENCRYPTED:
        from backends.zip.read.crypto import decrypted

        packed = decrypted(packed, entry, password)
    return kind(packed, entry.size)
