"""A staged value. A large one is a pack of its own, which the commit lists and never reads."""

from bisect import bisect_right

from msgspec import Struct

from backends.changes import Content
from backends.got.blobs import Ref, ref_of
from backends.got.fs.content import chunks, is_zeros
from backends.got.packs.files import FileKind, Files, new_id
from backends.got.packs.pack import Place, header_size
from backends.got.packs.repository import Repository
from backends.tree import Bytes, BytesReader, Reader

# Up to this size a value lies in its record, and the commit packs it together with others.
SMALL_MAX = 16 << 10


class Value(Struct, frozen=True, array_like=True):
    size: int
    small: bytes = b""
    blobs: tuple[tuple[int, Place], ...] = ()  # each with its end in the value; the rest is zeros


def store_value(repository: Repository, tag: bytes, data: Bytes) -> Value:
    """It reuses no blob of the store's, since gc could free that one before the commit."""
    if len(data) <= SMALL_MAX:
        return Value(len(data), bytes(data))
    files, compression = repository.files, repository.compression
    file, offset = new_id(tag, FileKind.PACKS), 0
    places: dict[Ref, Place] = {}
    parts: list[bytes] = []
    blobs = []
    for end, chunk in chunks(Content.of(BytesReader(data)), 0, len(data)):
        if is_zeros(chunk):
            continue
        if (ref := ref_of(chunk)) not in places:
            stored = compression.shrink(chunk) if compression.is_worth_trying(chunk) else chunk
            start = offset + header_size(files.cipher)
            place = places[ref] = Place(ref, file, start, len(stored), len(chunk))
            parts += place.parts(files.cipher, bytes(stored))
            offset = place.end(files.cipher)
        blobs.append((end, places[ref]))
    if parts:
        files.write(file, [b"".join(parts)] if files.remote else parts)
    return Value(len(data), blobs=tuple(blobs))


class PackedValue(Reader):
    def __init__(self, files: Files, value: Value) -> None:
        self._files, self.size, self.blobs = files, value.size, value.blobs

    def read(self, offset: int, size: int) -> Bytes:
        stop = min(offset + size, self.size)
        found = bytearray(max(stop - offset, 0))
        for end, place in self.blobs[bisect_right(self.blobs, offset, key=lambda each: each[0]) :]:
            start = end - place.size
            if start >= stop:
                break
            low, high = max(start, offset), min(end, stop)
            data = memoryview(place.verify(place.read(self._files)))
            found[low - offset : high - offset] = data[low - start : high - start]
        return found
