"""Blobs on their way into a pack, while other threads compress them."""

from collections import deque
from collections.abc import Callable

from backends.common.pool import CPU, Job, Jobs
from backends.got.blobs import Ref
from backends.got.packs.encoding.codec import Compression
from backends.tree import Bytes

# Handing over costs more than compressing a few kilobytes, so small blobs go together.
_BATCH = 128 << 10
_MOST_BATCHES = 8


class Compressing:
    """For one thread. Blobs come out in the order in which they went in."""

    def __init__(self, compression: Compression, add: Callable[[Ref, Bytes, int], None]) -> None:
        """`add` gets each blob's ref, stored bytes and size."""
        self._shrink, self._add = compression.shrink, add
        self.blobs: dict[Ref, bytes] = {}  # plain, until they have been added
        self._batch: list[Ref] = []
        self._batch_size = 0
        self._sent: deque[tuple[list[Ref], Job[list[Bytes]]]] = deque()
        self._jobs = Jobs(CPU, 2)

    def put(self, ref: Ref, data: Bytes) -> None:
        self.blobs[ref] = bytes(data)
        self._batch.append(ref)
        self._batch_size += len(data)
        if self._batch_size >= _BATCH:
            refs, shrunk = self._take_batch()
            self._sent.append((refs, self._jobs.submit(shrunk)))
            self._collect(_MOST_BATCHES)

    def flush(self) -> None:
        refs, shrunk = self._take_batch()
        last = shrunk()
        self._collect(0)
        self._add_all(refs, last)

    def close(self) -> None:
        self._jobs.close()

    def _take_batch(self) -> tuple[list[Ref], Callable[[], list[Bytes]]]:
        refs, self._batch, self._batch_size = self._batch, [], 0
        blobs = [self.blobs[ref] for ref in refs]
        return refs, lambda: list(map(self._shrink, blobs))

    def _collect(self, at_most: int) -> None:
        while len(self._sent) > at_most:
            refs, stored = self._sent.popleft()
            self._add_all(refs, stored.result())

    def _add_all(self, refs: list[Ref], stored: list[Bytes]) -> None:
        for ref, each in zip(refs, stored, strict=True):
            self._add(ref, each, len(self.blobs.pop(ref)))
