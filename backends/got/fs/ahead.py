"""Keeping enough of a file on its way from a distant store, while a program reads it in order."""

import time
import weakref
from collections.abc import Callable, Iterator

from backends.common.access import Access
from backends.errors import StoreError
from backends.got.blobs import Blobs
from backends.got.fs.values import Span
from backends.waiting import WouldWait

_WINDOW, _LEAST_SHARE = 64 << 20, 2 << 20  # for all streams together, and for each
_GROWTH = 8  # how far a stream is ahead, for each byte that it has read
_BATCHES = 16  # of a stream's share, each of which is about one request
_LEAST_BATCH = 1 << 20
_LEAST_SPAN = 128 << 10  # what a span counts for, since a small one may lie in a large blob
_LONG = 32 << 20
_IDLE_SECONDS = 60


class Window:
    """Shared among the files that are being read, or they would push each other out of memory."""

    def __init__(self, blobs: Blobs) -> None:
        self.blobs = blobs
        self._last_seen: dict[weakref.ref[object], float] = {}

    def share(self, stream: object) -> int:
        """Threads may race, which at worst miscounts for a moment."""
        now, seen = time.monotonic(), self._last_seen.copy()
        seen = {key: then for key, then in seen.items() if key() and now - then < _IDLE_SECONDS}
        self._last_seen = seen = seen | {weakref.ref(stream): now}
        return max(_WINDOW // len(seen), _LEAST_SHARE)

    def leave(self, stream: object) -> None:
        self._last_seen.pop(weakref.ref(stream), None)


class ReadAhead:
    """One for each reader, however often it starts anew, or it would count as several streams."""

    def __init__(self, window: Window, size: int) -> None:
        self._window, self._size = window, size
        self.restart()

    def restart(self) -> None:
        """The run of reads in order has ended."""
        self._window.leave(self)
        self._share = self._asked = 0
        self._unplaced: list[Span] = []

    def on_read(self, offset: int, streak: int, spans: Callable[[int], Iterator[Span]]) -> None:
        """`streak` is how much has been read in order. `spans` gives those from an offset on."""
        self._share = self._share or self._window.share(self)
        reach = min(_GROWTH * streak, self._share)
        goal, length = min(offset + reach, self._size), max(reach // _BATCHES, _LEAST_BATCH)
        position = max(self._asked, offset)
        if self._unplaced:
            late, self._unplaced = [span for span in self._unplaced if span.end > offset], []
            self._expect(late, streak + position - offset)
        while position + length <= goal or position < goal == self._size:
            try:
                batch, position = self._batch(spans(position), position, length)
            except (StoreError, OSError, WouldWait):
                return  # a tree node is damaged, or still on its way
            self._expect(batch, streak + position - offset)
            self._asked, self._share = position, self._window.share(self)

    def _expect(self, spans: list[Span], reached: int) -> None:
        # So many streams that they outgrow the memory need the disk.
        is_long = reached > _LONG and self._share > _LEAST_SHARE
        access = Access.LONG if is_long else Access.DENSE
        unplaced = self._window.blobs.expect([span.ref for span in spans], access)
        self._unplaced += [span for span in spans if span.ref in unplaced]

    def _batch(self, spans: Iterator[Span], start: int, length: int) -> tuple[list[Span], int]:
        """With the offset at which the next one starts."""
        batch = []
        for span in spans:
            batch.append(span)
            if span.end >= start + length or len(batch) * _LEAST_SPAN >= length:
                return batch, max(span.end, start + length)
        return batch, self._size
