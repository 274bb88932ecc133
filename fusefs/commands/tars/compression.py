"""The compression around a tar.

libarchive could undo it, but it does not verify gzip's checksum, and it takes what follows a
damaged joint between two streams for the end.
"""

import bz2
import lzma
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any


def _zstd_decompressor() -> Any:
    import zstandard

    # The largest window that `zstd --long` makes.
    return zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()


def _zstd_compressor() -> Any:
    import zstandard

    return zstandard.ZstdCompressor(write_checksum=True).compressobj()


def _lz4_decompressor() -> Any:
    import lz4.frame

    return lz4.frame.LZ4FrameDecompressor()


_GZIP = 16 + zlib.MAX_WBITS
# Each comes with the most that it is fed at once, so that its output stays within tens of MiB.
_DECOMPRESSORS: dict[bytes, tuple[Callable[[], Any], int]] = {
    b"\x1f\x8b": (partial(zlib.decompressobj, _GZIP), 32 << 10),
    b"BZh": (bz2.BZ2Decompressor, 64),
    b"\xfd7zXZ\0": (lzma.LZMADecompressor, 4 << 10),
    b"\x28\xb5\x2f\xfd": (_zstd_decompressor, 1 << 10),
    b"\x04\x22\x4d\x18": (_lz4_decompressor, 64 << 10),
    # Zstandard and LZ4 share these frames, which are to be skipped. pzstd starts with one.
    **{bytes([0x50 + n]) + b"\x2a\x4d\x18": (_zstd_decompressor, 1 << 10) for n in range(16)},
}
MAGICS = tuple(_DECOMPRESSORS)
# By the suffix of a new tar's name.
COMPRESSORS: dict[str, Callable[[], Any]] = {
    **dict.fromkeys((".tar.gz", ".tgz"), partial(zlib.compressobj, wbits=_GZIP)),
    ".tar.bz2": bz2.BZ2Compressor,
    ".tbz2": bz2.BZ2Compressor,
    ".tar.xz": lzma.LZMACompressor,
    ".txz": lzma.LZMACompressor,
    ".tar.zst": _zstd_compressor,
}


def at_least(size: int, start: bytes, chunks: Iterator[bytes]) -> bytes:
    """`start` with enough chunks added to have that size, or with all of them."""
    while len(start) < size and (chunk := next(chunks, b"")):
        start += chunk
    return start


def decompressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Streams may follow each other, and bsdtar pads each with zeros. No chunk is empty."""
    data = b""
    while data := data or next(chunks, b""):
        if not (data := data.lstrip(b"\0")):
            continue
        data = at_least(max(map(len, MAGICS)), data, chunks)
        magic = next(filter(data.startswith, MAGICS), None)
        if magic is None:
            raise ValueError("something else follows the compressed data")
        make, step = _DECOMPRESSORS[magic]
        decompressor, done = make(), 0
        while not decompressor.eof:
            if done >= len(data):
                data, done = next(chunks, b""), 0
                if not data:
                    raise EOFError
            if plain := decompressor.decompress(data[done : done + step]):
                yield plain
            done += step
        data = (decompressor.unused_data or b"") + data[done:]
