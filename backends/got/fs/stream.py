"""Decoding a long read a block at a time, on two cores if the store is local.

The reader and one helper work through a block together. A helper that ran ahead by itself would
mostly wait for the GIL, which pyfuse3 holds while the kernel copies a reply.
"""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable
from threading import Lock
from weakref import WeakKeyDictionary

from msgspec import Struct

from backends.common.buffers import unfilled
from backends.got.blobs import Blobs
from backends.got.fs.values import Span
from backends.got.pool import Pool
from backends.tree import Bytes

# Further streams go blob by blob, unless one of these has been left for that long.
_MOST_BLOCKS, _IDLE_SECONDS = 4, 1.0

Slicer = Callable[[Span, int, int], Bytes]


class Block(Struct, frozen=True):
    start: int
    end: int
    data: memoryview
    made_at: float


class Streams:
    """The block that each reader has reached."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self.blocks = WeakKeyDictionary[object, Block]()
        # With a distant store, fetching keeps the other core busy.
        self._has_second_core = len(os.sched_getaffinity(0)) > 1 and not blobs.is_distant
        self._helper: Pool | None = None
        self._lock = Lock()

    def has_room(self) -> bool:
        if len(self.blocks) >= _MOST_BLOCKS:
            for reference in self.blocks.keyrefs():
                block = self.blocks.get(reader) if (reader := reference()) else None
                if block and block.made_at < time.monotonic() - _IDLE_SECONDS:
                    self.blocks.pop(reader, None)
        return len(self.blocks) < _MOST_BLOCKS

    def decode(self, spans: Iterable[Span], start: int, end: int, sliced: Slicer) -> Block:
        """`sliced` gives a part of a span whose blob cannot go straight into the block."""
        data, todo, position = unfilled(end - start), deque[Span](), start
        for span in spans:
            if span.start >= end:
                break
            if span.start > position:
                data[position - start : span.start - start] = bytes(span.start - position)
            todo.append(span)
            if (position := min(span.end, end)) == end:
                break
        data[position - start :] = bytes(end - position)

        def work() -> None:
            while span := _take(todo):
                low, high = max(span.start, start), min(span.end, end)
                place = data[low - start : high - start]
                is_whole = (low, high, 0) == (span.start, span.end, span.offset)
                if not (is_whole and self._blobs.get_into(span.ref, place)):
                    place[:] = sliced(span, low, high)

        self._share(work)
        return Block(start, end, data.toreadonly(), time.monotonic())

    def close(self) -> None:
        if self._helper:
            self._helper.shutdown()
        self.blocks.clear()

    def _share(self, work: Callable[[], None]) -> None:
        if not self._has_second_core:
            return work()
        with self._lock:
            self._helper = self._helper or Pool(1, "got-read")
        helped = self._helper.submit(work)
        try:
            work()
        finally:
            # It may be busy with another stream.
            if not helped.cancel():
                helped.result()


def _take(todo: deque[Span]) -> Span | None:
    try:
        return todo.popleft()
    except IndexError:
        return None
