"""A staged value. A large one goes into a pack at once, which the commit lists and never reads."""

import threading
from bisect import bisect_right
from collections.abc import Callable

from msgspec import Struct
from msgspec.msgpack import encode

from backends.changes import Content
from backends.got.blobs import Ref, ref_of
from backends.got.fs.content import chunks, is_zeros
from backends.got.packs.files import FileId, FileKind, new_id
from backends.got.packs.pack import PACK_SIZE, Place, header_size
from backends.got.packs.packer import write_pack
from backends.got.packs.repository import Repository
from backends.tree import BLOCK, Bytes, BytesReader, Reader

# Up to this size a value lies in its record, and the commit packs it together with others. In a
# pack of its own it would cost its writer two syncs, and every later reader a request.
SMALL_MAX = 16 << 10


class Value(Struct, frozen=True, array_like=True):
    size: int
    small: bytes = b""
    blobs: tuple[tuple[int, Place], ...] = ()  # each with its end in the value; the rest is zeros


def identity(value: Value | None) -> bytes:
    """The same for equal values, wherever they lie."""
    return encode(value and (value.size, value.small, [(end, at.ref) for end, at in value.blobs]))


class Chunk(Struct, frozen=True):
    end: int
    ref: Ref
    data: Bytes


def cut(data: Bytes) -> list[Chunk]:
    """As a commit would cut it, without the zeros."""
    found = chunks(Content.of(BytesReader(data)), 0, len(data))
    return [Chunk(end, ref_of(chunk), chunk) for end, chunk in found if not is_zeros(chunk)]


class ValuePacks:
    """Gathers values into packs. Safe from several threads; the one that fills a pack writes it.

    It reuses no blob of the store's, since gc could free that one before the commit.
    """

    def __init__(self, repository: Repository, tag: Callable[[], bytes]) -> None:
        """`tag` gives that of a writer whose files gc spares."""
        self._files, self._compression, self._tag = repository.files, repository.compression, tag
        self._lock = threading.Lock()
        self._places: dict[Ref, Place] = {}
        self._unwritten: dict[Place, Bytes] = {}  # also those of a pack whose write has failed
        self._filling: list[Place] = []
        self.written: list[FileId] = []

    def add(self, parts: list[Chunk], data: Bytes) -> Value:
        """`parts` are cut from `data`, which must not change until they are written."""
        # Most values come from a codec, and one trial then spares that of each chunk.
        may_shrink = len(data) > BLOCK or self._compression.is_worth_trying(data)
        blobs = tuple(
            (part.end, self._places.get(part.ref) or self._add(part, may_shrink)) for part in parts
        )
        return Value(len(data), blobs=blobs)

    def _add(self, chunk: Chunk, may_shrink: bool) -> Place:
        data, cipher = chunk.data, self._files.cipher
        shrinks = may_shrink and self._compression.is_worth_trying(data)
        stored = self._compression.shrink(data) if shrinks else data
        with self._lock:
            if known := self._places.get(chunk.ref):
                return known
            last = self._filling[-1] if self._filling else None
            file = last.file if last else new_id(self._tag(), FileKind.PACKS)
            offset = (last.end(cipher) if last else 0) + header_size(cipher)
            place = Place(chunk.ref, file, offset, len(stored), len(data))
            self._unwritten[place], self._places[chunk.ref] = stored, place
            self._filling.append(place)
            if place.end(cipher) < PACK_SIZE:
                return place
            full, self._filling = self._filling, []
        self._write(full)
        return place

    def flush(self) -> None:
        with self._lock:
            places, self._filling = self._filling, []
        if places:
            self._write(places)

    def _write(self, places: list[Place]) -> None:
        write_pack(self._files, places[0].file, [(each, self._unwritten[each]) for each in places])
        self.written.append(places[0].file)
        for place in places:
            del self._unwritten[place]

    def unwritten(self, place: Place) -> Bytes | None:
        """A blob's stored bytes, unless its pack is durable."""
        return self._unwritten.get(place)

    def read(self, place: Place) -> bytes:
        stored = self.unwritten(place)
        return place.verify(place.read(self._files) if stored is None else bytes(stored))


class PackedValue(Reader):
    def __init__(self, packs: ValuePacks, value: Value) -> None:
        self._packs, self.size, self.blobs = packs, value.size, value.blobs

    def read(self, offset: int, size: int) -> Bytes:
        stop = min(offset + size, self.size)
        found = bytearray(max(stop - offset, 0))
        for end, place in self.blobs[bisect_right(self.blobs, offset, key=lambda each: each[0]) :]:
            start = end - place.size
            if start >= stop:
                break
            low, high = max(start, offset), min(end, stop)
            data = memoryview(self._packs.read(place))
            found[low - offset : high - offset] = data[low - start : high - start]
        return found
