"""Reading ahead in a file whose bytes lie in blobs of a distant store."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from backends.common.ahead import Access, ReadAhead
from backends.errors import StoreError
from backends.got.blobs import Blobs
from backends.got.fs.values import Span
from backends.waiting import WouldWait

_LEAST_SPAN = 128 << 10  # what a span counts for, since a small one may lie in a large blob


class SpansAhead:
    def __init__(self, blobs: Blobs, size: int) -> None:
        self._blobs, self._size = blobs, size
        self._ahead = ReadAhead(size, growth=8, batches=16)
        self._unplaced: list[Span] = []  # their pages of the index are still on their way
        self._access = Access.DENSE

    def on_read(self, offset: int, run: int, spans: Callable[[int], Iterator[Span]]) -> None:
        """`run` is how much has been read in order. `spans` gives those from an offset on."""

        def fetch(start: int, end: int, access: Access) -> int:
            self._access, batch = access, []
            for span in spans(start):
                batch.append(span)
                if span.end >= end or len(batch) * _LEAST_SPAN >= end - start:
                    self._expect(batch)
                    return max(span.end, end)
            self._expect(batch)
            return self._size

        late, self._unplaced = self._unplaced, []
        with suppress(StoreError, OSError, WouldWait):  # a tree node is damaged, or on its way
            if late and run:
                self._expect([span for span in late if span.end > offset])
            self._ahead.on_read(offset, run, fetch)

    def _expect(self, spans: list[Span]) -> None:
        unplaced = self._blobs.expect([span.ref for span in spans], self._access)
        self._unplaced += [span for span in spans if span.ref in unplaced]
