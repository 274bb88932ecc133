"""The compression methods, each as a stream of pieces whose size is bounded whatever the ratio."""

import copy
import threading
from abc import ABC, abstractmethod
from struct import Struct as Packing
from typing import Any, cast

from isal import isal_zlib
from msgspec import Struct

from backends.errors import Damaged, Unsupported
from backends.zip.format.records import (
    AES,
    AES_FIELD,
    DEFLATED,
    STORED,
    ZSTANDARD,
    Entry,
    find_field,
)
from backends.zip.format.source import Source
from backends.zip.format.wrapped import ISAL_ERROR

PIECE = 512 << 10
MAX_WINDOW = 256 << 20
_INPUT = 128 << 10

# version, vendor, strength, the real method
_AES = Packing("<H2sBH")
# version of the writer, length of what follows, packed literal and position bits, dictionary size
_LZMA = Packing("<HHBI")

_OTHER_METHODS = {
    1: "shrink",
    **dict.fromkeys((2, 3, 4, 5), "reduce"),
    6: "implode",
    10: "DCL implode",
    18: "TERSE",
    19: "LZ77",
    94: "MP3",
    96: "JPEG",
    97: "WavPack",
    98: "PPMd",
}


class AesParameters(Struct, frozen=True):
    has_crc: bool
    key_size: int
    method: int


def aes_parameters(entry: Entry) -> AesParameters:
    field = find_field(entry.extra, AES_FIELD) or b""
    if len(field) >= _AES.size:
        version, _, strength, method = _AES.unpack_from(field)
        if strength in (1, 2, 3):
            return AesParameters(version == 1, 8 + 8 * strength, method)
    raise Damaged("its AES parameters are missing")


def method_of(entry: Entry) -> int:
    return aes_parameters(entry).method if entry.method == AES else entry.method


def method_name(method: int) -> str:
    known = _OTHER_METHODS.get(method)
    return f"compression method {method}" + (f" ({known})" if known else "")


class Packed:
    """An entry's bytes as they are in the archive, from front to back."""

    def __init__(self, source: Source, start: int, end: int) -> None:
        self.source, self.position, self.end = source, start, end

    def read(self, size: int) -> bytes:
        size = min(size, self.end - self.position)
        data = self.source.read(self.position, size)
        if len(data) < size:
            raise Damaged("the archive ends inside it")
        self.position += size
        return data

    def finish(self) -> None:
        """Make the checks that need all of the bytes."""

    def copy(self) -> "Packed":
        return copy.copy(self)


class Decoder(ABC):
    has_seeking_twin = False  # the method has another decoder, which can be copied

    def __init__(self, packed: Packed, size: int) -> None:
        self.packed = packed

    @abstractmethod
    def read(self) -> bytes:
        """The next piece, which is empty only at the end."""

    def aim(self, distance: int) -> None:  # noqa: B027
        """A hint: the caller needs about this many more bytes."""

    def copy(self) -> "Decoder | None":
        """An independent decoder at the same position, or None if the state cannot be copied."""
        return None


class _Stored(Decoder):
    def read(self) -> bytes:
        return self.packed.read(_INPUT)

    def copy(self) -> Decoder:
        return _Stored(self.packed.copy(), 0)


class _Deflate(Decoder):
    """isal is the fastest, but cannot copy its state."""

    has_seeking_twin = True

    def __init__(self, packed: Packed, size: int) -> None:
        self.packed = packed
        self._inflater: Any = isal_zlib.decompressobj(-15)
        self._error = ISAL_ERROR
        self._step = 2 * _INPUT

    def read(self) -> bytes:
        inflater = self._inflater
        while not inflater.eof:
            data = inflater.unconsumed_tail or self.packed.read(self._step)
            try:
                piece: bytes = inflater.decompress(data, 2 * PIECE)
            except self._error as error:
                raise undecodable(error) from None
            if piece or not data:
                return piece
        return b""


class _SeekableDeflate(_Deflate):
    has_seeking_twin = False

    def __init__(self, packed: Packed, size: int) -> None:
        from zlib_ng import zlib_ng

        self.packed, self._inflater = packed, zlib_ng.decompressobj(-15)
        self._error = cast(type[Exception], zlib_ng.error)
        self._density = min((packed.end - packed.position) / max(size, 1), 1)
        self.aim(0)

    def aim(self, distance: int) -> None:
        # Large steps are a quarter faster, but a seek pays for the whole of its last one.
        plain = min(distance + _INPUT // 2, PIECE + _INPUT // 2)
        self._step = max(int(plain * self._density), 1024)

    def copy(self) -> Decoder | None:
        # A copy keeps the unconsumed input alive, so make no checkpoint while that is large.
        if len(self._inflater.unconsumed_tail) > _INPUT // 4:
            return None
        twin = copy.copy(self)
        twin.packed, twin._inflater = self.packed.copy(), self._inflater.copy()
        return twin


class _Deflate64(Decoder):
    # inflate64 cannot limit its output, and one byte can give 29,000, so feed it small steps.
    _STEP = 512
    # inflate64 also leaks a reference to each input object, so each thread reuses one buffer.
    _buffers = threading.local()

    def __init__(self, packed: Packed, size: int) -> None:
        import inflate64

        self.packed, self._inflater = packed, inflate64.Inflater()
        self._input, self._at = b"", 0

    def read(self) -> bytes:
        parts, total = [], 0
        data = vars(self._buffers).setdefault("data", bytearray(self._STEP))
        while total < PIECE and not self._inflater.eof:
            if self._at >= len(self._input):
                self._input, self._at = self.packed.read(_INPUT), 0
                if not self._input:
                    break
            data[:] = self._input[self._at : self._at + self._STEP].ljust(self._STEP, b"\0")
            self._at += self._STEP
            try:
                parts.append(self._inflater.inflate(data))
            except ValueError as error:
                raise undecodable(error) from None
            total += len(parts[-1])
        return b"".join(parts)


class _Bzip2(Decoder):
    def __init__(self, packed: Packed, size: int) -> None:
        import bz2

        self.packed = packed
        self._decompressor: Any = bz2.BZ2Decompressor()
        self._error: type[Exception] = OSError

    def read(self) -> bytes:
        decompressor = self._decompressor
        while not decompressor.eof:
            hungry = decompressor.needs_input
            data = self.packed.read(_INPUT) if hungry else b""
            try:
                piece: bytes = decompressor.decompress(data, PIECE)
            except self._error as error:
                raise undecodable(error) from None
            if piece or (hungry and not data):
                return piece
        return b""


class _Lzma(_Bzip2):
    def __init__(self, packed: Packed, size: int) -> None:
        import lzma

        _, length, bits, window = _LZMA.unpack(packed.read(_LZMA.size).ljust(_LZMA.size, b"\xff"))
        if length != 5:
            raise Damaged("its LZMA properties are missing")
        if (window := max(min(window, size), 4096)) > MAX_WINDOW:
            raise Unsupported(f"its LZMA dictionary is over the limit of {MAX_WINDOW >> 20} MiB")
        options = {"lc": bits % 9, "lp": bits // 9 % 5, "pb": bits // 45, "dict_size": window}
        self.packed, self._error = packed, lzma.LZMAError
        try:
            filters = [{"id": lzma.FILTER_LZMA1, **options}]
            self._decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
        except lzma.LZMAError as error:
            raise undecodable(error) from None


class _Xz(_Bzip2):
    def __init__(self, packed: Packed, size: int) -> None:
        import lzma

        self.packed, self._error = packed, lzma.LZMAError
        self._decompressor = lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=MAX_WINDOW + PIECE)


class _Zstandard(Decoder):
    def __init__(self, packed: Packed, size: int) -> None:
        import zstandard

        self.packed, self._error = packed, zstandard.ZstdError
        stream: Any = packed
        decompressor = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW)
        self._reader = decompressor.stream_reader(stream, read_across_frames=True, closefd=False)

    def read(self) -> bytes:
        try:
            return self._reader.read(PIECE)
        except self._error as error:
            raise undecodable(error) from None


DECODERS: dict[int, type[Decoder]] = {
    STORED: _Stored,
    DEFLATED: _Deflate,
    9: _Deflate64,
    12: _Bzip2,
    14: _Lzma,
    20: _Zstandard,
    ZSTANDARD: _Zstandard,
    95: _Xz,
}
# These decode hundreds of megabytes a second, and the others a tenth of that.
QUICK_METHODS = frozenset((STORED, DEFLATED, 20, ZSTANDARD))


def decoder_type(method: int, seeking: bool) -> type[Decoder]:
    if method not in DECODERS:
        raise Unsupported(f"it uses {method_name(method)}, which is not supported")
    return _SeekableDeflate if seeking and method == DEFLATED else DECODERS[method]


def undecodable(error: Exception) -> Damaged:
    return Damaged(f"it does not decompress ({error})")
