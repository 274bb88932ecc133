"""Cutting, hashing and packing a large file while it is still being written.

The work is a transaction that never publishes. The file's commit takes over its files, once, and
only if no gc has run since it began. Otherwise that commit reads the file like any other, so
nothing ever depends on a head start.
"""

from collections.abc import Mapping
from contextlib import suppress
from threading import Lock

from backends.changes import Content
from backends.errors import StoreError
from backends.got.blobs import Blobs
from backends.got.fs.content import CutChunk, Precut, chunks, is_zeros
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import Transaction


class GotHeadStart(Precut):
    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._work: Transaction | None = Transaction(repository)
        repository.packs_ahead[self] = self._work.packer.written
        self._chunks: dict[int, CutChunk] = {}
        self._taker: Blobs | None = None
        self._lock = Lock()

    def add(self, content: Content, start: int, end: int) -> int:
        with self._lock:
            if self._work and self._work.start.refs.epoch != self._repository.refs.epoch:
                self._end()
            if (work := self._work) is None:
                return end
            try:
                work.packer.rebase(self._repository.refs.runs)
                for stop, data in chunks(content, start, end):
                    if stop == end:
                        break  # it was cut by our haste, and not by its bytes
                    ref = None if is_zeros(data) else work.put(data, compress=True)
                    self._chunks[start], start = CutChunk(stop, ref), stop
            except BaseException:
                self._end()
                raise
            return start

    def chunks_in(self, blobs: Blobs) -> Mapping[int, CutChunk]:
        with self._lock:
            if self._work and isinstance(blobs, Transaction):
                # The commit meets the same trouble, if it lasts, and can report it.
                with suppress(StoreError, OSError):
                    self._hand_over(self._work, blobs)
                self._end()
            return self._chunks if blobs is self._taker else {}

    def _hand_over(self, work: Transaction, taker: Transaction) -> None:
        epoch = work.start.refs.epoch
        if taker.repository is self._repository and taker.start.refs.epoch == epoch:
            taker.take(work.export(b""))
            taker.packer.written += work.packer.written
            taker.has_added |= work.has_added
            self._taker = taker

    def close(self) -> None:
        with self._lock:
            self._end()
            self._taker = None

    def _end(self) -> None:
        work, self._work = self._work, None
        if work:
            work.close()
            del self._repository.packs_ahead[self]
