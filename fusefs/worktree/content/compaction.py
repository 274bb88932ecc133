"""Keeping the spool within twice its live bytes, plus a little.

A slot that is less than half live has its live bytes copied to the newest slot, which frees it. So
each byte that is copied frees at least another, and the cost stays in proportion to what programs
write. The live bytes are counted only when the spool has outgrown the last count.
"""

from collections import Counter
from collections.abc import Iterator
from threading import Lock, RLock

from backends.changes import Adopted, Content, Uploaded
from backends.tree import Reader
from fusefs.worktree.content.spool import SLOT, Slot, Spool
from fusefs.worktree.node import Node
from fusefs.worktree.overlay import Overlay

SLACK = 4 * SLOT
# What is copied under one hold of the tree's lock.
_STEP_BYTES, _STEP_EXTENTS = 1 << 20, 500


class Compaction:
    def __init__(self, spool: Spool, overlay: Overlay, lock: RLock) -> None:
        self._spool, self._overlay, self._lock = spool, overlay, lock
        self._limit = SLACK
        self._one_at_a_time = Lock()

    @property
    def is_due(self) -> bool:
        return self._spool.reserved > self._limit

    def run(self) -> None:
        with self._one_at_a_time:
            live = self._empty_sparse_slots() if self._spool.reserved > SLACK else 0
            self._limit = max(2 * live + SLACK, self._spool.reserved + SLOT)

    def _empty_sparse_slots(self) -> int:
        with self._lock:
            ledger = self._overlay.ledger
            files = [node for node in {*ledger.uncommitted(), *self._overlay.orphans} if node.draft]
            live = Counter[Reader | None]()
            for node in files:
                for extent in node.draft.extents if node.draft else ():
                    live[extent.data] += extent.end - extent.start
            # The running commit reads these, so emptying them would free nothing.
            for content in ledger.contents_committing():
                for extent in content.extents:
                    live[extent.data] = SLOT
        slots = {slot: size for slot, size in live.items() if isinstance(slot, Slot)}
        # An uploaded extent keeps its bytes in the spool too.
        total = sum(
            size
            for data, size in live.items()
            if isinstance(data, Slot | Uploaded) and not isinstance(data, Adopted)
        )
        if self._spool.reserved > 2 * total + SLACK // 2:
            sparse = {id(slot) for slot, size in slots.items() if size < slot.size // 2}
            del live, slots  # so that each slot is freed as soon as it is empty
            for node in files:
                for start, end in self._steps(node, sparse):
                    self._move(node, start, end, sparse)
        return total

    def _steps(self, node: Node, sparse: set[int]) -> Iterator[tuple[int, int]]:
        with self._lock:
            extents = node.draft.extents if node.draft else ()
            ranges = [(each.start, each.end) for each in extents if id(each.data) in sparse]
        first = size = 0
        for number, (start, end) in enumerate(ranges, 1):
            size += end - start
            if size >= _STEP_BYTES or number - first >= _STEP_EXTENTS or number == len(ranges):
                yield ranges[first][0], end
                first, size = number, 0

    def _move(self, node: Node, start: int, end: int, sparse: set[int]) -> None:
        with self._lock:
            if draft := node.draft:
                for old in draft.overlapping(start, end):
                    if id(old.data) in sparse:
                        data = Content(old.end, [old]).read(old.start, old.end - old.start)
                        for new in self._spool.add(old.start, data):
                            draft.move(new)
