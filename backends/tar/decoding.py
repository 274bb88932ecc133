"""Decoding a compressed archive from front to back, which verifies its checksums.

The libraries' own file objects take a cut or damaged last stream for the end of the file.
"""

import bz2
import lzma
from collections.abc import Callable, Iterator
from typing import Any

import zstandard
from zlib_ng import zlib_ng

from backends.tar.archive import Archive
from backends.tree import BLOCK


def _zstd() -> Any:
    # The largest window that `zstd --long` makes.
    return zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()


# Each decoder, and how much it is fed at once, which bounds the output of those that take no limit.
_DECODERS: dict[str, tuple[Callable[[], Any], int]] = {
    "gzip": (lambda: zlib_ng.decompressobj(31), 16 << 10),
    "bzip2": (bz2.BZ2Decompressor, 64 << 10),
    "xz": (lzma.LZMADecompressor, 64 << 10),
    "zstd": (_zstd, 1 << 10),
}


def decoded(archive: Archive, compression: str) -> Iterator[bytes]:
    new_decoder, step = _DECODERS[compression]
    decoder = None
    for offset in range(0, archive.status.st_size, BLOCK):
        block = archive.read(offset, BLOCK)
        for start in range(0, len(block), step):
            data = block[start : start + step]
            # Zeros may pad one stream from the next.
            while data := data if decoder else data.lstrip(b"\0"):
                decoder = decoder or new_decoder()
                yield from _output(decoder, data)
                data, decoder = (decoder.unused_data, None) if decoder.eof else (b"", decoder)
    if decoder:
        raise EOFError


def _output(decoder: Any, data: bytes) -> Iterator[bytes]:
    if isinstance(decoder, bz2.BZ2Decompressor | lzma.LZMADecompressor):
        yield decoder.decompress(data, BLOCK)
        while not (decoder.eof or decoder.needs_input):
            yield decoder.decompress(b"", BLOCK)
    else:
        yield decoder.decompress(data)


class Forward:
    """Pieces of bytes as a file that can seek only forwards."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest, self._position = pieces, memoryview(b""), 0

    def read(self, size: int) -> bytes:
        parts = []
        while size:
            if not self._rest:
                if (piece := next(self._pieces, None)) is None:
                    break
                self._rest = memoryview(piece)
            part, self._rest = self._rest[:size], self._rest[size:]
            parts.append(part)
            size -= len(part)
            self._position += len(part)
        return b"".join(parts)

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        while position > self._position:
            if not self.read(min(position - self._position, BLOCK)):
                raise EOFError
