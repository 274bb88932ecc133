"""Long reads, whose blobs are decoded straight into the memory that is handed out.

A reader holds only what it has decoded and not yet given, so each blob goes from the store through
its hash to the kernel while it is in the CPU's cache. That is quicker than decoding ahead, even on
a second core, and it pushes nothing out of the cache of blobs.

The data does push the interpreter out of the CPU's cache, so blobs are looked up many at a time.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from msgspec import Struct

from backends.common.buffers import unfilled_like
from backends.common.cache import Cache
from backends.errors import StoreError
from backends.got.blobs import Blobs, Filler
from backends.got.fs.values import Span
from backends.tree import Bytes

_HELD_BYTES = 32 << 20  # by all readers together, so that idle ones cost nothing in the end
_LONGEST_HELD = 4 << 20
_MOST_AHEAD = 64  # spans that are looked up before they are needed
_STEP_BYTES = 600  # the memory of one of those

Slicer = Callable[[Span, int, int], Bytes]
Spans = Callable[[int], Iterator[Span]]
_Step = tuple[Span, Filler]


class _Block(Struct, frozen=True):
    start: int
    end: int
    data: memoryview
    ahead: list[_Step]  # the first spans after it, with none left out

    def part(self, start: int, end: int) -> memoryview:
        return self.data[start - self.start : end - self.start]


_NONE = _Block(0, 0, memoryview(b""), [])


class Streams:
    """The block that each reader has reached. Threads may race, and so decode a blob twice."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._blocks = Cache[object, _Block](_HELD_BYTES)
        blobs.clear_after_gc(self._blocks)

    def read(
        self, stream: object, start: int, end: int, spans: Spans, sliced: Slicer
    ) -> memoryview | None:
        """None for a read that has been overtaken, and would only set the stream back.

        `spans` gives those from an offset on, and `sliced` a part of one that is not a whole blob.
        """
        block = self._blocks.get(stream) or _NONE
        if block.start <= start and end <= block.end:
            return block.part(start, end)
        if block.start - _LONGEST_HELD < start < block.start:
            return None
        tail, known = _NONE.data, _NONE.ahead
        if block.start <= start:
            tail, known = block.part(start, block.end), block.ahead
        # Only for a reader that goes on, and not where that would wait: `ReadAhead` sees to those.
        goes_on = block.data and block.start <= start <= block.end and not self._blobs.is_distant
        steps = self._plan(start + len(tail), end, known, spans, _MOST_AHEAD if goes_on else 0)
        block = held = _decode(start, end, tail, steps, sliced)
        if len(block.data) > _LONGEST_HELD:
            rest = memoryview(bytes(block.part(end, block.end)))
            held = _Block(end, block.end, rest, block.ahead)
        self._blocks.discard(stream)
        self._blocks.put(stream, held, len(held.data) + _STEP_BYTES * (len(held.ahead) + 1))
        return block.part(start, end)

    def close(self) -> None:
        self._blocks.clear()

    def _plan(
        self, start: int, end: int, known: list[_Step], spans: Spans, ahead: int
    ) -> list[_Step]:
        """The spans of a range, and some that follow: `ahead` more, once `known` has run out."""
        steps = [step for step in known if step[0].end > start]
        if steps and steps[-1][0].end >= end:
            return steps
        further = spans(steps[-1][0].end if steps else start)
        for span in further:
            steps.append((span, self._blobs.filler(span.ref)))
            if span.end >= end:
                break
        with suppress(StoreError, OSError):  # left for the read that needs them
            for span in islice(further, ahead):
                steps.append((span, self._blobs.filler(span.ref)))
        return steps


def _decode(start: int, end: int, tail: memoryview, steps: list[_Step], sliced: Slicer) -> _Block:
    """The range, which begins with `tail`, and the rest of the spans at its ends."""
    count = 0
    while count < len(steps) and steps[count][0].start < end:
        count += 1
    if count:
        start = start if tail else min(start, steps[0][0].start)
        end = max(end, steps[count - 1][0].end)
    data, done = unfilled_like(start, end), len(tail)
    data[:done] = tail
    for span, fill in steps[:count]:
        if (low := span.start - start) > done:
            data[done:low] = bytes(low - done)
            done = low
        place = data[done : span.end - start]
        if low < done or span.offset or not fill(place):
            place[:] = sliced(span, start + done, span.end)
        done += len(place)
    data[done:] = bytes(len(data) - done)
    return _Block(start, end, data.toreadonly(), steps[count:])
