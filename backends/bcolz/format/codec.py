"""One Blosc chunk."""

import struct
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from backends.errors import Damaged, Unsupported
from backends.tree import Bytes

MAX_CHUNK = 256 << 20
_LIBRARIES = ("blosclz", "lz4", "lz4hc", "zlib", "zstd")
SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")  # by Blosc's number for each
_LARGEST_TYPESIZE = 255

BLOSC_HEADER = struct.Struct("<BBBBIII")


class BloscHeader(NamedTuple):
    version: int
    library_version: int
    flags: int
    typesize: int
    nbytes: int
    blocksize: int
    ctbytes: int


class Compression(Struct, frozen=True):
    library: str = "lz4"
    level: int = 5
    filters: tuple[str, ...] = ("shuffle",)

    def check_writable(self) -> None:
        lacking = [] if self.library in _LIBRARIES else [f"library {self.library!r}"]
        lacking += (f"filter {name!r}" for name in self.filters if name not in SHUFFLES)
        if lacking:
            raise Unsupported(
                f"this dataset cannot be written, as Blosc has no {' and no '.join(lacking)}; "
                "save the array under a new name"
            )

    @property
    def shuffle(self) -> int:
        return max((SHUFFLES.index(name) for name in self.filters if name in SHUFFLES), default=0)

    def compress(self, data: Bytes, dtype: np.dtype) -> bytes:
        # Accepted changes must be stored even if Blosc lacks the dataset's library. Each chunk
        # names its own library, so another one is safe.
        library = self.library if self.library in _LIBRARIES else "blosclz"
        packed: bytes = _blosc().compress(data, typesize(dtype), self.level, self.shuffle, library)
        return packed


def typesize(dtype: np.dtype) -> int:
    """As bcolz chooses it, since it finds elements in a chunk by counting in this unit."""
    if dtype.kind == "U":
        return 4
    return 1 if dtype.kind == "S" or dtype.itemsize > _LARGEST_TYPESIZE else dtype.itemsize


def packed_size(start: Bytes, chunk_bytes: int) -> int:
    """The length of the chunk that begins so, and may decode to `chunk_bytes` at most."""
    if len(start) < BLOSC_HEADER.size:
        raise Damaged("it is cut short")
    header = BloscHeader(*BLOSC_HEADER.unpack_from(start))
    if header.nbytes > chunk_bytes:
        raise Damaged(f"it declares {header.nbytes} bytes, and a chunk has {chunk_bytes}")
    if not BLOSC_HEADER.size <= header.ctbytes <= 2 * chunk_bytes + 4096:
        raise Damaged("its Blosc header declares an impossible size")
    return header.ctbytes


def decompress(packed: Bytes, chunk_bytes: int) -> bytes:
    size = packed_size(packed, chunk_bytes)
    if size > len(packed):
        raise Damaged("it is cut short")
    blosc = _blosc()
    try:
        data: bytes = blosc.decompress(memoryview(packed)[:size])
    except (blosc.blosc_extension.error, ValueError):
        raise Damaged("Blosc cannot decode it") from None
    return data


@cache
def _blosc() -> Any:
    import blosc

    # Reads go on while a commit compresses. In this mode Blosc would start threads for each call.
    blosc.set_releasegil(True)
    blosc.set_nthreads(1)
    return blosc
