"""Telling that a program reads in order, and keeping enough on its way from a distant store."""

import time
import weakref
from collections.abc import Callable
from enum import Enum, auto

from msgspec import Struct

from backends.common.budget import BUDGET

# The kernel's own read-ahead arrives some requests out of order, and each may have 1 MiB.
_NEAR = 8 << 20
_LEAST_RUN = 512 << 10
_WINDOW, _LEAST_SHARE = 64 << 20, 2 << 20  # for all streams together, and for each
_LEAST_BATCH = 1 << 20
_LONG = 32 << 20
_IDLE_SECONDS = 60

_last_seen: dict[weakref.ref["ReadAhead"], float] = {}  # the streams that share the window


class Access(Enum):
    """How a caller is going to read, which decides what is worth fetching and keeping."""

    SPARSE = auto()  # small ranges, whose surroundings are unlikely to be needed
    DENSE = auto()
    LONG = auto()  # part of so long a pass that caching it would push much else out


class Run(Struct, gc=False):
    """The latest reads that came in order. Threads may race, which at worst miscounts."""

    position: int = 0
    length: int = 0

    def is_near(self, start: int, end: int) -> bool:
        return abs(start - self.position) <= min(_NEAR, 4 * (end - start))

    def note(self, start: int, end: int) -> int:
        """Returns how much has been read in order."""
        if start != self.position and not self.is_near(start, end):
            self.length = 0
        elif end != self.position:  # a read that had to wait comes a second time
            self.length += end - start
        self.position = end
        return self.length


class ReadAhead:
    """One for each reader, however often it starts anew, or it would count as several streams."""

    def __init__(self, size: int, growth: int, batches: int) -> None:
        """It keeps `growth` bytes ahead for each that was read, in about `batches` requests."""
        self._size, self._growth, self._batches = size, growth, batches
        self._share = self._asked = 0

    def on_read(self, offset: int, run: int, fetch: Callable[[int, int, Access], int]) -> None:
        """`run` is how much has been read in order.

        `fetch` begins to fetch from a start to about an end, and says where the next batch starts.
        """
        if run < _LEAST_RUN:
            _last_seen.pop(weakref.ref(self), None)
            self._share = self._asked = 0
            return
        self._share = self._share or self._take_share()
        reach = min(self._growth * run, self._share)
        goal, length = min(offset + reach, self._size), max(reach // self._batches, _LEAST_BATCH)
        position = max(self._asked, offset)
        while position + length <= goal or position < goal == self._size:
            # So many streams that they outgrow the memory need the disk.
            is_long = run + position + length - offset > _LONG and self._share > _LEAST_SHARE
            position = fetch(position, position + length, Access.LONG if is_long else Access.DENSE)
            self._asked, self._share = position, self._take_share()

    def _take_share(self) -> int:
        """Streams share one window, or they would push each other out of memory."""
        now = _last_seen[weakref.ref(self)] = time.monotonic()
        for stream, then in _last_seen.copy().items():
            if not stream() or now - then > _IDLE_SECONDS:
                _last_seen.pop(stream, None)
        return max(BUDGET.scaled(_WINDOW) // (len(_last_seen) or 1), _LEAST_SHARE)
