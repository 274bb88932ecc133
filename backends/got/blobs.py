"""The content-addressed store that GotKV and GotFS stand on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from blake3 import blake3
from msgspec import DecodeError, Struct
from msgspec.msgpack import Decoder

from backends.common.ahead import Access
from backends.common.cache import Recent
from backends.errors import Damaged
from backends.got.bounds import Bounds, covers, ranges
from backends.tree import Bytes

T = TypeVar("T")

Ref = bytes  # the BLAKE3 hash of a blob
REF_SIZE = 32
BLOB_MAX = 16 << 20
# Decodes one blob into a buffer of its size. After False, the buffer may hold anything.
Filler = Callable[[memoryview], bool]


def ref_of(data: Bytes) -> Ref:
    return blake3(data).digest()


def parse(decoder: Decoder[T], data: Bytes, what: str) -> T:
    try:
        return decoder.decode(data)
    except (DecodeError, ValueError, OverflowError, MemoryError, RecursionError):
        raise Damaged(f"{what} does not parse") from None


class Part(Struct, frozen=True, gc=False):
    """Verified ranges of a blob, each at its own offset. The rest of `data` means nothing."""

    data: bytes
    bounds: Bounds

    def has(self, bounds: Bounds) -> bool:
        return all(covers(self.bounds, start, end) for start, end in ranges(bounds))


def whole_with(data: bytes, bounds: Bounds) -> Part:
    """A whole blob, of which those ranges are needed."""
    if bounds and bounds[-1] > len(data):
        raise Damaged("an extent reaches past the end of its blob")
    return Part(data, (0, len(data)))


class Blobs(ABC):
    """Subclass this, with `get` and `put`, to keep trees somewhere else."""

    decodes_in_place = False  # `filler` is worth calling
    is_distant = False  # so that it pays to call `expect`

    @abstractmethod
    def get(self, ref: Ref) -> bytes:
        """The bytes with that hash. Raises `Damaged` rather than give any others."""

    @abstractmethod
    def put(self, data: Bytes, compress: bool = False) -> Ref: ...

    def part(self, ref: Ref, bounds: Bounds) -> Part:
        """At least those ranges of a blob of file data, the rest of which gc may have freed."""
        return whole_with(self.get(ref), bounds)

    def filler(self, ref: Ref) -> Filler:
        """Look a blob up now, to read it later: a shortcut for `get` that checks as much."""
        return lambda _: False

    def clear_after_gc(self, cache: Recent[Any, Any]) -> None:
        """Have a cache of these blobs emptied whenever some may have been freed."""
        return

    def expect(self, refs: Sequence[Ref], access: Access) -> Sequence[Ref]:
        """These are about to be asked for.

        It neither waits nor fails. It returns those that it has yet to find, to be named again.
        """
        return ()

    def find_piece(self, digest: bytes, data: Bytes) -> tuple[Ref, int] | None:
        """The blob and offset that already hold the small file `data`, whose hash is `digest`."""
        return None

    def note_piece(self, digest: bytes, ref: Ref, offset: int) -> None:  # noqa: B027
        """Remember where a small file is, for `find_piece`."""


class MemoryBlobs(Blobs):
    def __init__(self) -> None:
        self.blobs: dict[Ref, bytes] = {}
        self._pieces: dict[bytes, tuple[Ref, int]] = {}

    def get(self, ref: Ref) -> bytes:
        if ref not in self.blobs:
            raise Damaged(f"blob {ref.hex()[:16]} is missing")
        return self.blobs[ref]

    def put(self, data: Bytes, compress: bool = False) -> Ref:
        ref = ref_of(data)
        self.blobs[ref] = bytes(data)
        return ref

    def find_piece(self, digest: bytes, data: Bytes) -> tuple[Ref, int] | None:
        return self._pieces.get(digest)

    def note_piece(self, digest: bytes, ref: Ref, offset: int) -> None:
        self._pieces[digest] = ref, offset


class Overlaid(MemoryBlobs):
    """A store's blobs, with new ones kept in memory."""

    def __init__(self, stored: Blobs) -> None:
        super().__init__()
        self._stored = stored

    def get(self, ref: Ref) -> bytes:
        return self.blobs[ref] if ref in self.blobs else self._stored.get(ref)

    def part(self, ref: Ref, bounds: Bounds) -> Part:
        return super().part(ref, bounds) if ref in self.blobs else self._stored.part(ref, bounds)
