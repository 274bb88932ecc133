"""Compressing blobs into blosc frames. A blob that is stored at its own size is not compressed."""

import errno
import struct
import threading
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import TYPE_CHECKING

from msgspec import Struct

from backends.errors import Damaged, Refused
from backends.tree import Bytes

if TYPE_CHECKING:
    from zstandard import ZstdCompressor, ZstdDecompressor

_SAMPLE = 4096
_SIZES = struct.Struct("<4xI4xI")  # of a blosc header: the plain size, and the stored size
# A blosc header, where the only block starts, and that block's length.
_ONE_BLOCK = struct.Struct("<4sIIIII")
_ZSTD_UNSPLIT = bytes((2, 1, 4 << 5 | 0x10, 1))  # two versions, the flags, the size of an item
_LEVELS = {"zstd": (3, 22), "lz4": (9, 9), "none": (0, 0)}  # the default, and the highest


@cache
def _blosc() -> ModuleType:
    """The C module alone: its package imports numpy, which would cost a first read 0.2 s."""
    name = "blosc.blosc_extension"
    package = find_spec("blosc")
    spec = package and PathFinder.find_spec(name, package.submodule_search_locations)
    if spec and spec.loader:
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = import_module(name)
    module.set_releasegil(True)
    return module


class Compression(Struct, frozen=True):
    method: str = "zstd"
    level: int = _LEVELS["zstd"][0]

    @classmethod
    def parse(cls, text: str) -> "Compression":
        method, colon, level = text.partition(":")
        if method not in _LEVELS:
            message = f"a Got store cannot be compressed with {method!r}; use zstd, lz4 or none"
            raise Refused(errno.EINVAL, message)
        default, highest = _LEVELS[method]
        if colon and level not in map(str, range(1, highest + 1)):
            levels = f"a level from 1 to {highest}" if highest else "no level"
            raise Refused(errno.EINVAL, f"--compress {method} takes {levels}, not {level!r}")
        return cls(method, int(level) if colon else default)

    def is_worth_trying(self, data: Bytes) -> bool:
        if self.method == "none" or len(data) < 256:
            return False
        if len(data) <= 16 * _SAMPLE:
            return True
        starts = range(0, len(data) - _SAMPLE, len(data) // 4)
        sample = b"".join(data[start : start + _SAMPLE] for start in starts)
        return len(self._frame(sample, 1 if self.method == "zstd" else 9)) < len(sample)

    def shrink(self, data: Bytes) -> Bytes:
        stored = self._frame(data, self.level)
        return stored if len(stored) < len(data) - len(data) // 32 else data

    def _frame(self, data: Bytes, level: int) -> bytes:
        if self.method == "lz4":
            item_size, shuffle = 1, 0
            stored: bytes = _blosc().compress(data, item_size, level, shuffle, "lz4")
            return stored
        # blosc would cut the blob into small blocks, which compress worse, and its setting for
        # that is shared with all else in the process. It reads a frame of one block just as well.
        block = _contexts.compressor(level).compress(data)
        return _one_block_header(len(data), len(block)) + block


def _one_block_header(size: int, length: int) -> bytes:
    total, start = _ONE_BLOCK.size + length, _ONE_BLOCK.size - 4
    return _ONE_BLOCK.pack(_ZSTD_UNSPLIT, size, size, total, start, length)


class _Contexts(threading.local):
    """Zstandard's, which serve one thread each."""

    _decompressor: "ZstdDecompressor | None" = None

    def __init__(self) -> None:
        self._compressors: dict[int, ZstdCompressor] = {}

    def compressor(self, level: int) -> "ZstdCompressor":
        if level not in self._compressors:
            from zstandard import ZstdCompressor

            self._compressors[level] = ZstdCompressor(level)
        return self._compressors[level]

    def expand(self, block: memoryview, size: int) -> bytes:
        if self._decompressor is None:
            from zstandard import ZstdDecompressor, frame_content_size

            self._decompressor, self._size_of = ZstdDecompressor(), frame_content_size
        # The size that a frame claims is allocated at once, however large.
        if self._size_of(block) != size:
            raise ValueError("a frame of another size")
        return self._decompressor.decompress(block)


_contexts = _Contexts()


def expand(stored: bytes, size: int) -> bytes:
    if len(stored) == size:
        return stored
    if len(stored) < _SIZES.size or _SIZES.unpack_from(stored) != (size, len(stored)):
        raise Damaged("its blosc header is wrong")
    block = memoryview(stored)[_ONE_BLOCK.size :]
    try:
        # blosc would set up a new decoder for each blob, which takes as long as a small one does.
        if stored.startswith(_one_block_header(size, len(block))):
            return _contexts.expand(block, size)
        data: bytes = _blosc().decompress(stored, False)
    except Exception as error:
        # blosc's own error class is made anew each time that its module is loaded.
        if isinstance(error, MemoryError | ImportError):
            raise
        raise Damaged("it does not decompress") from None
    return data
