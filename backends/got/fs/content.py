"""Turning a changed file into extents: which bytes are kept, and how new ones are cut."""

from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

from msgspec import Struct

from backends.changes import Content, Uploaded
from backends.errors import Damaged, StoreError
from backends.got.blobs import Blobs, Ref
from backends.tree import BLOCK, Bytes

if TYPE_CHECKING:
    from pyfastcdc import FastCDC

CHUNK_MIN = 128 << 10
CHUNK_MAX = 1 << 20
_GRAIN = 4096
_ZEROS = bytes(CHUNK_MAX)


class Stretch(Struct, frozen=True, gc=False):
    start: int
    end: int
    is_new: bool


class Chunk(Uploaded):
    """A chunk that was cut ahead of its commit. Unless a subclass has a blob, it is all zeros."""

    ref: Ref | None = None
    offset = 0  # in that blob

    def __init__(self, size: int) -> None:
        self.size = size

    def read(self, offset: int, size: int) -> Bytes:
        return bytes(max(min(size, self.size - offset), 0))

    def link(self, blobs: Blobs) -> bool:
        """Whether `blobs` has it from now on. If not, it is read like any other data."""
        return True


def is_all_new(content: Content) -> bool:
    """In one extent, which has yet to be stored."""
    extents = content.extents
    if len(extents) != 1 or isinstance(extents[0].data, Chunk):
        return False
    return extents[0].data is not None and extents[0].start == 0 and extents[0].end == content.size


def stretches(content: Content) -> list[Stretch]:
    """The ranges to write and the ranges to keep, in order, without the holes.

    New ranges grow to whole pages, so that many tiny writes do not leave as many tiny extents.
    """
    if is_all_new(content):
        return [Stretch(0, content.size, True)]
    found: list[Stretch] = []
    for start, end, is_new in _joined(content):
        if start >= end:
            continue
        if is_new:
            low, high = start - start % _GRAIN, min(end + -end % _GRAIN, content.size)
            start = low if _is_readable(content, low, start) else start
            end = high if _is_readable(content, end, high) else end
            while found and found[-1].end >= start:
                last = found.pop()
                if last.is_new:
                    start, end = min(start, last.start), max(end, last.end)
                elif last.start < start:
                    found.append(Stretch(last.start, start, False))
                    break
        elif found:
            start = max(start, found[-1].end)
        if start < end:
            found.append(Stretch(start, end, is_new))
    return found


def _joined(content: Content) -> list[tuple[int, int, bool]]:
    """The extents' ranges, and whether each is new. New ones that touch are made one."""
    found: list[tuple[int, int, bool]] = []
    for extent in content.extents:
        start, is_new = extent.start, extent.data is not None
        if is_new and found and found[-1][1:] == (start, True):
            start = found.pop()[0]
        found.append((start, min(extent.end, content.size), is_new))
    return found


def _is_readable(content: Content, start: int, end: int) -> bool:
    try:
        content.read(start, end - start)
    except Damaged:
        return False
    return True


def read_exactly(content: Content, start: int, end: int) -> Bytes:
    data = content.read(start, end - start)
    if len(data) != end - start:
        raise StoreError("a file changed size while it was being stored")
    return data


def chunks(content: Content, start: int, end: int) -> Iterator[tuple[int, Bytes]]:
    """(end offset, bytes) of each content-defined chunk of a range."""
    if end - start <= CHUNK_MIN:
        yield end, read_exactly(content, start, end)
        return
    while start < end:
        stop = min(start + BLOCK, end)
        for chunk in _chunker().cut_buf(read_exactly(content, start, stop)):
            # A block's last chunk was cut by the block, so it is read again with the next one.
            if start + chunk.length == stop < end:
                break
            start += chunk.length
            yield start, chunk.data


def is_zeros(data: Bytes) -> bool:
    return not data[0] and _ZEROS.startswith(data)


@cache
def _chunker() -> "FastCDC":
    from pyfastcdc import FastCDC

    return FastCDC(256 << 10, min_size=CHUNK_MIN, max_size=CHUNK_MAX)
