"""Reading one stored array: its chunks, boxes of its elements, and its bytes as a `.npy` file."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np
from msgspec import Struct

from backends.bcolz.format import blp, codec, npy, superchunk
from backends.bcolz.format.grid import Box, boxes, overlap
from backends.bcolz.format.marker import SHIPPED
from backends.bcolz.format.metadata import Field, Metadata, Storage
from backends.bcolz.format.superchunk import Superchunk
from backends.common.cache import Cache
from backends.errors import Damaged, Refused, Unsupported
from backends.folder.host import ABSENT, shown
from backends.folder.tree import FolderTree
from backends.tree import Bytes, Reader, join

# Among the chunks: the `.npy` header as it was saved, if ours would differ from it.
SAVED_HEADER = b".fusefs-header"


class StoredArray(Struct, frozen=True):
    base: bytes  # the dataset's folder
    metadata: Metadata
    field: Field
    storage: Storage
    header: npy.Header

    @property
    def data(self) -> bytes:
        return data_folder(self.base, self.field)


def data_folder(base: bytes, field: Field) -> bytes:
    return join(base, "/".join(("data", *field)).encode())


def file_name(storage: Storage, number: int) -> bytes:
    return blp.file_name(number) if storage.layout == SHIPPED else superchunk.file_name(number)


# Decoded chunks of all arrays, by reader and index.
_cache: Cache[tuple[int, int], bytes] = Cache(64 << 20)
_ITEM_OVERHEAD = 256
_serials = count()


class ArrayReader(Reader):
    def __init__(self, folder: FolderTree, array: StoredArray) -> None:
        self.array, self.grid = array, array.storage.grid
        self.size = array.header.file_size
        self.anchor = folder.anchor(array.data)
        self._folder = folder
        self._serial = next(_serials)
        self._per_file = array.storage.per_file or 1
        self._chunk_bytes = self.grid.chunk_bytes
        self._is_linear = self.grid.is_linear and not array.header.fortran_order
        self._walked: tuple[int, Superchunk] | None = None

    def file(self, number: int) -> Reader:
        try:
            return self._folder.open_below(self.anchor, file_name(self.array.storage, number))
        except ABSENT:
            raise Damaged("it is missing") from None
        except Refused:
            raise Damaged("it is not a regular file") from None

    def has_checksums(self) -> bool:
        """On all of its chunks. Each superchunk says so for itself."""
        files = range(-(-self.grid.count // self._per_file))
        is_shipped = self.array.storage.layout == SHIPPED
        return not is_shipped and all(self.superchunk(each).header.checksum for each in files)

    def superchunk(self, number: int) -> Superchunk:
        # Without offsets a chunk is found by walking, which must not start over for each.
        if self._walked and self._walked[0] == number:
            return self._walked[1]
        found = Superchunk(self.file(number), self._chunk_bytes)
        if not found.has_offsets:
            self._walked = number, found
        return found

    @contextmanager
    def _naming_chunk_in_errors(self, index: int) -> Iterator[None]:
        try:
            yield
        except (Damaged, Unsupported) as error:
            path = join(self.array.data, file_name(self.array.storage, index // self._per_file))
            raise Damaged(f"chunk {index} in {shown(path)}: {error}") from None

    def chunk(self, index: int, needed: int) -> bytes:
        """Decoded, with at least `needed` bytes."""
        data = _cache.get((self._serial, index))
        if data is None or len(data) < needed:
            with self._naming_chunk_in_errors(index):
                # The lock keeps a commit from rewriting the chunk as we read it.
                with self._folder.moving:
                    if self.array.storage.layout == SHIPPED:
                        packed = blp.read_chunk(self.file(index), self._chunk_bytes)
                    else:
                        number, position = divmod(index, self._per_file)
                        packed = self.superchunk(number).chunk(position)
                data = codec.decompress(packed, self._chunk_bytes)
                if len(data) < needed:
                    raise Damaged(f"it has {len(data)} bytes, too few for the array's shape")
            _cache.put((self._serial, index), data, len(data) + _ITEM_OVERHEAD)
        return data

    def elements(self, box: Box) -> np.ndarray:
        grid = self.grid
        found = np.empty(tuple(map(len, box)), grid.element)
        row = self._chunk_bytes // grid.chunkshape[0]
        for index in grid.touching(box):
            in_box, in_chunk = overlap(box, grid.box(index))
            data = self.chunk(index, in_chunk[0].stop * row)
            with self._naming_chunk_in_errors(index):
                found[in_box] = grid.unpack(data)[in_chunk]
        return found

    def read(self, offset: int, size: int) -> Bytes:
        header = self.array.header.raw
        start, end = max(offset - len(header), 0), min(offset + size, self.size) - len(header)
        parts: list[Bytes] = [header[offset : offset + size]] if offset < len(header) else []
        if start < end and self._is_linear:
            step = self._chunk_bytes
            for index in range(start // step, (end - 1) // step + 1):
                low, high = max(start - index * step, 0), min(end - index * step, step)
                parts.append(memoryview(self.chunk(index, high))[low:high])
        elif start < end:
            itemsize, is_fortran = self.grid.itemsize, self.array.header.fortran_order
            covering = boxes(self.grid.shape, start // itemsize, -(-end // itemsize), is_fortran)
            data = b"".join(
                self.elements(box).tobytes("F" if is_fortran else "C") for box in covering
            )
            parts.append(memoryview(data)[start % itemsize :][: end - start])
        return parts[0] if len(parts) == 1 else b"".join(parts)
