"""The uncommitted content of one file."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from operator import attrgetter

from backends.changes import Adopted, Content, Extent
from backends.tree import Reader

_START, _END = attrgetter("start"), attrgetter("end")

# Past these, a file is committed though it is still open, to bound memory and the spool.
MAX_EXTENTS = 200_000
MAX_OVERWRITTEN = 1 << 30


class Draft:
    """Extents that point into the committed file or at new data, with holes between."""

    __slots__ = (
        "_old_from", "_since", "admitted", "changed_at", "cut_at", "extents", "on_committed",
        "row_end", "row_start", "size", "written", "written_at",
    )  # fmt: skip

    def __init__(self, committed_size: int) -> None:
        self.size = committed_size
        self.extents = [Extent(0, committed_size)] if committed_size else []
        self._old_from = 0  # no extent before this offset points into the committed file
        self.written = 0
        # By the monotonic clock, or 0: the first change, the first write, the last loss of bytes.
        self.changed_at = self.written_at = self.cut_at = 0.0
        # While a commit runs: the same file, as changes to what that commit will store.
        self._since: Draft | None = None
        self.admitted = 0  # the store is known to take the file at up to this size
        self.row_start = self.row_end = 0  # of the last writes that each followed the one before
        self.on_committed: Callable[[], None] | None = None

    @property
    def uses_old(self) -> bool:
        """No extent ever becomes old, so the search goes on from where it last ended."""
        extents = self.extents
        for index in range(bisect_right(extents, self._old_from, key=_END), len(extents)):
            if extents[index].data is None:
                self._old_from = extents[index].start
                return True
        self._old_from = self.size
        return False

    @property
    def is_overgrown(self) -> bool:
        return len(self.extents) > MAX_EXTENTS or self.written > 2 * self.size + MAX_OVERWRITTEN

    def new_bytes(self) -> int:
        new = (each for each in self.extents if each.data and not isinstance(each.data, Adopted))
        return sum(each.end - each.start for each in new)

    def write(self, new: Extent) -> None:
        if self._since:
            self._since.write(new)
        if not self.written_at:
            self.written_at = time.monotonic()
            self.changed_at = self.changed_at or self.written_at
        start, end = new.start, new.end
        if start != self.row_end:
            self.row_start = start
        self.written += end - start
        self.row_end = end
        if end > self.size:
            self.size = end
        self._put(new)

    def splice(self, start: int, end: int, extents: list[Extent]) -> None:
        """Have a range hold just these extents, with holes between. They are not for an upload."""
        if self._since:
            self._since.splice(start, end, extents)
        self.written_at = self.written_at or time.monotonic()
        self.changed_at = self.changed_at or self.written_at
        self.row_start = self.row_end = end
        self.size = max(self.size, end)
        index = self._cut(start, end)
        self.extents[index:index] = extents

    def move(self, new: Extent) -> None:
        """Have some of the file's bytes come from another place, which holds the same."""
        if self._since:
            self._since.move(new)
        self._put(new)

    def _put(self, new: Extent) -> None:
        extents = self.extents
        index = self._cut(new.start, new.end) if extents and extents[-1].end > new.start else None
        if index is None:
            index = len(extents)
        if index:
            last = extents[index - 1]
            follows = last.end == new.start and last.offset + last.end - last.start == new.offset
            if follows and last.data is new.data:
                extents[index - 1] = Extent(last.start, new.end, last.data, last.offset)
                return
        extents.insert(index, new)

    def truncate(self, size: int) -> None:
        if self._since:
            self._since.truncate(size)
        now = time.monotonic()
        self.changed_at = self.changed_at or now
        if size < self.size:
            self.cut_at = now
            self._cut(size, self.size)
            self.row_start = self.row_end = size
        self.size = size

    def replace(self, content: Content) -> None:
        self.truncate(0)
        self._old_from = 0
        for extent in content.extents:
            self.write(extent)
        self.truncate(content.size)

    def detach(self, old: Reader) -> None:
        """Stop relying on the committed file, which `old` reads, being there."""
        self.extents = [
            each if each.data else Extent(each.start, each.end, old, each.start)
            for each in self.extents
        ]

    def overlapping(self, start: int, end: int) -> list[Extent]:
        return self.extents[slice(*self._span(start, end))]

    def content(self, old: Reader | None) -> Content:
        """The file as it is now, which later writes leave alone."""
        return Content(self.size, tuple(self.extents), old)

    def begin_commit(self) -> None:
        self._since = Draft(self.size)

    def abandon_commit(self) -> None:
        self._since = None

    def end_commit(self) -> "Draft | None":
        """The draft that takes this one's place, if the file has changed since the commit began."""
        if self.on_committed:
            self.on_committed()
        return self._since if self._since and self._since.changed_at else None

    def _span(self, start: int, end: int) -> tuple[int, int]:
        first = bisect_right(self.extents, start, key=_END)
        return first, bisect_left(self.extents, end, lo=first, key=_START)

    def _cut(self, start: int, end: int) -> int:
        """Make a hole, and return the index at which it lies."""
        first, stop = self._span(start, end)
        if first == stop:
            return first
        left, right = self.extents[first], self.extents[stop - 1]
        kept = [Extent(left.start, start, left.data, left.offset)] if left.start < start else []
        index = first + len(kept)
        if right.end > end:
            offset = right.offset + end - right.start if right.data else 0
            kept.append(Extent(end, right.end, right.data, offset))
        self.extents[first:stop] = kept
        return index
