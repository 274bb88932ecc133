"""Long reads, whose blobs are decoded straight into the memory that is handed out.

A reader holds only what it has decoded and not yet given, so each blob goes from the store through
its hash to the kernel while it is in the CPU's cache. That is quicker than decoding ahead, even on
a second core, and it pushes nothing out of the cache of blobs.
"""

from collections.abc import Callable, Iterable

from msgspec import Struct

from backends.common.buffers import unfilled
from backends.common.cache import Cache
from backends.got.blobs import Blobs
from backends.got.fs.values import Span
from backends.tree import Bytes

_HELD_BYTES = 32 << 20  # by all readers together, so that idle ones cost nothing in the end
_LONGEST_HELD = 4 << 20

Slicer = Callable[[Span, int, int], Bytes]


class _Block(Struct, frozen=True):
    start: int
    end: int
    data: memoryview

    def part(self, start: int, end: int) -> memoryview:
        return self.data[start - self.start : end - self.start]


_NONE = _Block(0, 0, memoryview(b""))


class Streams:
    """The block that each reader has reached. Threads may race, and so decode a blob twice."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._blocks = Cache[object, _Block](_HELD_BYTES)

    def read(
        self,
        stream: object,
        start: int,
        end: int,
        spans: Callable[[int], Iterable[Span]],
        sliced: Slicer,
    ) -> memoryview | None:
        """None for a read that has been overtaken, and would only set the stream back.

        `spans` gives those from an offset on, and `sliced` a part of one that is not a whole blob.
        """
        block = self._blocks.get(stream) or _NONE
        if block.start <= start and end <= block.end:
            return block.part(start, end)
        if block.start - _LONGEST_HELD < start < block.start:
            return None
        tail = block.part(start, block.end) if block.start <= start else _NONE.data
        block = held = self._decode(start, end, tail, spans(start + len(tail)), sliced)
        if len(block.data) > _LONGEST_HELD:
            held = _Block(end, block.end, memoryview(bytes(block.part(end, block.end))))
        self._blocks.discard(stream)
        self._blocks.put(stream, held, len(held.data) + 256)
        return block.part(start, end)

    def close(self) -> None:
        self._blocks.clear()

    def _decode(
        self, start: int, end: int, tail: memoryview, spans: Iterable[Span], sliced: Slicer
    ) -> _Block:
        """The range, which begins with `tail`, and the rest of the spans at its ends."""
        needed = []
        for span in spans:
            if span.start < end:
                needed.append(span)
            if span.end >= end:
                break
        if needed:
            start, end = start if tail else min(start, needed[0].start), max(end, needed[-1].end)
        data, done = unfilled(end - start), len(tail)
        data[:done] = tail
        for span in needed:
            if (low := span.start - start) > done:
                data[done:low] = bytes(low - done)
                done = low
            place = data[done : span.end - start]
            if low < done or span.offset or not self._blobs.get_into(span.ref, place):
                place[:] = sliced(span, start + done, span.end)
            done += len(place)
        data[done:] = bytes(len(data) - done)
        return _Block(start, end, data.toreadonly())
