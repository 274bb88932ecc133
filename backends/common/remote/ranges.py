"""Reading ranges of objects, with as few waits for the network as can be had.

A round trip takes as long as some MiB do, so bytes come in blocks, which are kept in memory and on
disk. Each block is asked for once, however many threads want it, and a thread waits only for the
requests that bring its own bytes. Two things are fetched early, on other threads: what a caller
says that it will read, and the surroundings of reads that lie close together.

Only recent reads count as close. What the cache holds is no sign, since after months of reads here
and there it holds something near everything.
"""

import hashlib
import threading
from collections.abc import Iterable
from contextlib import suppress
from itertools import groupby

from msgspec import Struct

from backends.common.ahead import Access
from backends.common.budget import BUDGET, Claim
from backends.common.cache import Cache, Recent
from backends.common.counts import COUNTS
from backends.common.forks import mend_in_child
from backends.common.pool import IO, Jobs
from backends.common.remote.blocks import BLOCK, BlockCache
from backends.common.remote.objects import Remote
from backends.common.remote.replies import Changed, Meta, PastEnd
from backends.tree import Bytes
from backends.waiting import before_waiting

MEMORY_BYTES = 24 << 20
UNREAD_BYTES = 96 << 20
_REGION = 16  # how many blocks are guessed at a time
_LONGEST = 24  # the blocks of one early request
_SCRAP = 32 << 10  # up to this, a range may be fetched without the rest of its block
_MOST_SCRAPS = 2  # in a row; more take one request, with what lies between them
_MOST_RECENT = 256
_MARKS = 64  # the blocks whose marks share a file
# How many recent reads within a region's length bring on that region, and also its neighbours.
_CLOSE, _CROWDED = 2, 4
_FIRST_READS = 10  # bring on nothing: finding one file takes as many, and some lie close by chance
_MOST_PARTS = 4096  # on their way; beyond that, nothing more is fetched early

# The name of an object that never changes, or else one version of it. No other's bytes are given.
Name = str | Meta
Range = tuple[Name, int, int]  # with a start and an end
# A block, or a scrap. Its bytes are fewer than that if the object ends there.
_Part = Range


class _Request(Struct, eq=False):
    """Made by the first thread that takes `turn`, so no reader waits for a place in a queue."""

    parts: list[_Part]  # end to end
    early: Access | None  # None if a reader is waiting for it
    turn: threading.Lock
    outcome: dict[_Part, Bytes] | Exception | None = None


class Ranges:
    """Safe from several threads."""

    def __init__(self, remote: Remote, disk: BlockCache | None) -> None:
        self._remote, self._disk = remote, disk
        self._place = hashlib.sha256(remote.name.encode()).hexdigest()[:16]
        self._memory = Cache[_Part, Bytes](MEMORY_BYTES)
        # Apart, or a quick reader would push out what a slow one has yet to read.
        self._unread = Cache[_Part, Bytes](UNREAD_BYTES)
        self._sizes = Recent[Name, int](4096)
        self._deleted = Recent[Name, bool](4096)
        self._recent = Recent[tuple[Name, int], None](_MOST_RECENT)  # where reads began
        self._guessed = Recent[tuple[Name, int], None](_MOST_RECENT)  # regions
        # Apart, so that a walk does not queue behind streams. A large request holds up to 12 MiB.
        self._small, self._large = Jobs(IO, 64), Jobs(IO, min(max(BUDGET.scaled(20), 4), 20))
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._requests: dict[_Part, _Request] = {}
        self._in_flight = Claim()
        self._marking = threading.Lock()

    def read(self, name: Name, start: int, end: int, is_stream: bool = False) -> list[Bytes]:
        """In pieces, and fewer bytes if the object ends before `end`."""
        blocks, number = _blocks(name, start, end), start // BLOCK
        unsent = [block for block in blocks if block not in self._requests]
        found = self._cached(blocks, is_stream)
        is_missed = any(block not in found for block in unsent)
        if is_missed and end - start <= _SCRAP and (scrap := self._scrap((name, start, end))):
            COUNTS.cache_hits += 1
            return [scrap]
        if is_missed:
            before_waiting()  # so that a caller who only looks brings on no guess
        misses = len(blocks) - len(found)
        hits = len(found)
        COUNTS.cache_hits += hits
        COUNTS.cache_misses += misses
        if is_missed or (name, number // _REGION) in self._guessed:
            self._note_read(name, number, blocks)
        while lacking := [block for block in blocks if block not in found]:
            before_waiting()
            found |= self._fetch(lacking)
        return [memoryview(found[x])[max(start - x[1], 0) : end - x[1]] for x in blocks]

    def expect(self, ranges: Iterable[Range], access: Access) -> None:
        """Begin to fetch these."""
        scraps: list[Range] = []
        if access is Access.SPARSE:
            lacking = (each for each in ranges if not all(map(self._has, _blocks(*each))))
            rows = _rows(each for each in lacking if not self._has(each))
            ranges = [(row[0][0], row[0][1], row[-1][2]) for row in rows if not _are_scraps(row)]
            scraps = [each for row in rows if _are_scraps(row) for each in row]
        blocks = dict.fromkeys(block for each in ranges for block in _blocks(*each))
        self._fetch_early([*scraps, *(each for each in blocks if not self._has(each))], access)

    def download(self, name: Name, start: int, end: int, tries_once: bool = False) -> Bytes:
        """By one request, past the caches."""
        key, meta = name.name if isinstance(name, Meta) else name, None
        data: Bytes = b""
        self._in_flight.add(end - start)
        try:
            with suppress(PastEnd):
                data, meta = self._remote.view(key, start, end, tries_once)
        finally:
            self._in_flight.add(start - end)
        if isinstance(name, Meta):
            if (
                not (meta and name.is_same_version(meta))
                or len(data) != min(end, name.size) - start
            ):
                where = f"{self._remote.name}/{key}" if key else self._remote.name
                raise Changed(f"{where} has changed since it was opened")
        elif meta:
            self._sizes.put(name, meta.size)
        return data

    def keep(self, name: str, blocks: Iterable[Bytes]) -> None:
        """The blocks of an object that we have written."""
        if self._disk:
            for number, block in enumerate(blocks):
                self._disk.put(self._key((name, number * BLOCK, (number + 1) * BLOCK)), block)

    def forget(self, name: str, start: int, end: int) -> None:
        self._sizes.discard(name)
        for part in (*_blocks(name, start, end), (name, start, end)):
            self._memory.discard(part)
            self._unread.discard(part)
            if self._disk:
                self._disk.discard(self._key(part))

    def forget_all_but(self, names: Iterable[str]) -> None:
        """Remove from the disk whatever it has of this place's other objects."""
        if self._disk:
            kept = {self._key((name, 0, 0)).removesuffix("-0-0") for name in names}
            for key in self._disk.names():
                stem = key.removesuffix("-passed").rsplit("-", 2)[0]
                if key.startswith(self._place) and stem not in kept:
                    self._disk.discard(key)

    def forget_all(self, name: str) -> None:
        """Of an object that has been deleted."""
        self._deleted.put(name, True, 1)
        start = 0
        while self._disk and self._disk.discard(self._key((name, start, start + BLOCK))):
            start += BLOCK

    def close(self) -> None:
        self._large.cancel()
        self._small.close()
        self._large.close()
        self._memory.clear()
        self._unread.clear()

    def _key(self, part: _Part) -> str:
        name, start, end = part
        if isinstance(name, Meta):
            name = hashlib.sha256(repr(name).encode()).hexdigest()
        return f"{self._place}-{name.replace('/', '-')}-{start}-{end}"

    def _is_in_memory(self, part: _Part) -> bool:
        return part in self._unread or part in self._memory

    def _has(self, part: _Part) -> bool:
        """Whether it is cached or on its way, or there is no such part."""
        size = part[0].size if isinstance(part[0], Meta) else self._sizes.get(part[0])
        if part in self._requests or (size is not None and part[1] >= size):
            return True
        return self._is_in_memory(part) or bool(self._disk and self._disk.has(self._key(part)))

    def _cached(self, parts: list[_Part], is_stream: bool = False) -> dict[_Part, Bytes]:
        found = {}
        for part in parts:
            with self._lock:  # so that no thread looks while it is in neither place
                kept = self._memory.get(part)
                if data := kept or self._unread.discard(part):
                    # A view holds on to its whole reply, of which only a stream needs the rest.
                    found[part] = data = data if is_stream else bytes(data)
                    if data is not kept:
                        self._memory.put(part, data, _cost(data))
                    continue
            may_be_on_disk = part not in self._requests
            if may_be_on_disk and self._disk and (data := self._disk.get(self._key(part))):
                found[part] = data
                self._memory.put(part, data, _cost(data))
        return found

    def _scrap(self, part: _Part) -> Bytes | None:
        request = self._requests.get(part)
        found = self._cached([part])
        if request and not found:
            before_waiting()
            found = self._outcome(request) | self._cached([part])
        return found.get(part)

    def _note_read(self, name: Name, number: int, own: list[_Part]) -> None:
        with self._lock:
            if (name, number) in self._recent:
                return
            around = range(number - _REGION, number + _REGION + 1)
            close = sum((name, each) in self._recent for each in around)
            self._recent.put((name, number), None)
            if len(self._recent) <= _FIRST_READS:
                return
            steps = (0, 1, -1) if close >= _CROWDED else (0,) if close >= _CLOSE else ()
            regions = [number // _REGION + step for step in steps]
            regions = [each for each in regions if each >= 0 and (name, each) not in self._guessed]
            for region in regions:
                self._guessed.put((name, region), None)
        length = _REGION * BLOCK
        for region in regions:
            blocks = _blocks(name, region * length, (region + 1) * length)
            self._fetch_early(
                [x for x in blocks if x not in own and not self._has(x)], Access.DENSE
            )

    def _fetch_early(self, parts: Iterable[_Part], access: Access) -> None:
        with self._lock:
            is_full = len(self._requests) > _MOST_PARTS
            requests = [] if is_full else self._new_requests(parts, access)
        for request in requests:
            (self._large if len(request.parts) > 1 else self._small).submit(self._make, request)

    def _fetch(self, parts: list[_Part]) -> dict[_Part, Bytes]:
        """Some or all of them."""
        with self._lock:
            ours = self._new_requests(parts, None)
            needed = [self._requests.get(part) for part in parts]
        for request in ours:
            self._make(request)
        found: dict[_Part, Bytes] = {}
        for request in dict.fromkeys(filter(None, needed)):
            found |= self._outcome(request)
        return found | self._cached(parts)

    def _new_requests(self, parts: Iterable[_Part], early: Access | None) -> list[_Request]:
        """Under the lock. A request may have ended since the caller looked for its parts."""
        rows: list[list[_Part]] = []
        for part in parts:
            if part in self._requests or self._is_in_memory(part):
                continue
            follows = rows and (rows[-1][-1][0], rows[-1][-1][2]) == part[:2]
            if follows and not (early and len(rows[-1]) == _LONGEST):
                rows[-1].append(part)
            else:
                rows.append([part])
        requests = [_Request(row, early, threading.Lock()) for row in rows]
        self._requests |= {part: request for request in requests for part in request.parts}
        return requests

    def _outcome(self, request: _Request) -> dict[_Part, Bytes]:
        """Empty if an early request has failed. The reader then makes its own."""
        self._make(request)
        if isinstance(request.outcome, Exception) and not request.early:
            raise request.outcome
        return request.outcome if isinstance(request.outcome, dict) else {}

    def _make(self, request: _Request) -> None:
        with request.turn:
            if request.outcome is not None:
                return
            try:
                request.outcome = found = self._download_parts(request)
                for part, data in found.items():
                    if data:
                        self._unread.put(part, data, _cost(data))
            except Exception as error:
                request.outcome, found = error, {}
            # After an interrupt there is no outcome, and the next thread makes the request.
            with self._lock:
                for part in request.parts:
                    del self._requests[part]
        if found and self._disk:
            self._store(self._disk, request, found)

    def _store(self, disk: BlockCache, request: _Request, found: dict[_Part, Bytes]) -> None:
        if request.early is Access.LONG:
            # Most long passes are made once, so the first leaves only marks for a second to find.
            found = {part: found[part] for part in self._mark(disk, request.parts)}
        for part, data in found.items():
            if data:
                disk.put(self._key(part), data)
                if self._deleted.get(part[0]):  # while this request was on its way
                    disk.discard(self._key(part))

    def _mark(self, disk: BlockCache, blocks: list[_Part]) -> list[_Part]:
        """Note that a long pass has fetched these, and return those that an earlier one had.

        No two passes divide their requests alike, so each block has a mark: a byte in a file.
        """
        again, length = [], _MARKS * BLOCK
        for number, some in groupby(blocks, lambda block: block[1] // length):
            key = f"{self._key((blocks[0][0], number * length, (number + 1) * length))}-passed"
            with self._marking:
                marks = bytearray(disk.get(key) or _MARKS)
                for block in some:
                    place = block[1] % length // BLOCK
                    if marks[place]:
                        again.append(block)
                    marks[place] = 1
                disk.put(key, marks)
        return again

    def _download_parts(self, request: _Request) -> dict[_Part, Bytes]:
        (name, start, _), end = request.parts[0], request.parts[-1][2]
        # A guess that went on through an outage would hold up `close`.
        data = memoryview(self.download(name, start, end, tries_once=bool(request.early)))
        found: dict[_Part, Bytes]
        found = {part: data[part[1] - start : part[2] - start] for part in request.parts}
        if request.early in (None, Access.LONG):
            return found
        # Some of these may never be read, and a view would keep its whole reply in memory.
        return {part: bytes(view) for part, view in found.items()}


def _blocks(name: Name, start: int, end: int) -> list[_Part]:
    return [(name, each, each + BLOCK) for each in range(start - start % BLOCK, end, BLOCK)]


def _rows(ranges: Iterable[Range]) -> list[list[Range]]:
    """Those that lie within a block's length of each other."""
    rows: list[list[Range]] = []
    for each in sorted(set(ranges), key=lambda each: (str(each[0]), each[1:])):
        if rows and rows[-1][-1][0] == each[0] and each[1] - rows[-1][-1][2] < BLOCK:
            rows[-1].append(each)
        else:
            rows.append([each])
    return rows


def _are_scraps(row: list[Range]) -> bool:
    return len(row) <= _MOST_SCRAPS and all(end - start <= _SCRAP for _, start, end in row)


def _cost(data: Bytes) -> int:
    return len(data) + 400
