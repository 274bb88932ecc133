"""Gathering new blobs into packs, and keeping the number of tables small.

A small commit makes a recent pack, into which it folds the recent packs of about its own size.
Full packs are listed in an index, which takes in the indexes of about its own size. So a store of
any age has a few runs, and each byte is copied only a few times.
"""

import errno
import heapq
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from backends.common.pool import IO, Job, Jobs
from backends.errors import Damaged
from backends.got.blobs import REF_SIZE, Ref
from backends.got.packs.encoding.cipher import Cipher
from backends.got.packs.files import FileId, FileKind, new_id
from backends.got.packs.pack import PACK_SIZE, PIECE, PLACE, RECENT_MAX, Place, header_size
from backends.got.packs.pending import INLINE_MAX, Inline
from backends.got.packs.refs import Run
from backends.got.packs.remnants import is_remnant
from backends.got.packs.repository import Repository
from backends.got.packs.table import TableWriter
from backends.tree import Bytes

RECORDS_MAX = 100_000  # held in memory before they go to an index
# Large writes leave this much free, so that a full disk still lets one delete files. The smallest
# leave a quarter of it, for gc. Both also leave room for the tables that gc writes.
RESERVE = 1 << 20
_WRITING_MAX = 3
_VIEWED_MAX = 2 * PACK_SIZE


def padded_pack(cipher: Cipher, size: int) -> int:
    """The size of a pack's file. All that had no room for one more chunk get the same."""
    is_full = PACK_SIZE - PACK_SIZE // 15 < size <= PACK_SIZE
    return PACK_SIZE if is_full and cipher.overhead else cipher.padded(size)


def tables_room(runs: Sequence[Run]) -> int:
    """At least the size of one index of all that those runs list."""
    return 100 * sum(map(_records, runs))


class PackBuilder:
    """Lays blobs out in a pack, and writes it. For one thread at a time."""

    def __init__(self, repository: Repository, may_fill: bool = False) -> None:
        self._repository, self._files, self._may_fill = repository, repository.files, may_fill
        # In parts, since growing one buffer would cost more than hashing what goes into it.
        self.blobs: dict[Ref, tuple[int, Bytes, int]] = {}  # offset, stored bytes, size
        self.size = 0
        self.sent: list[FileId] = []
        self._viewed: dict[int, int] = {}  # the sizes of the blocks that `blobs` has views of
        self._pool = Jobs(IO, _WRITING_MAX)
        self._writes: deque[Job[None]] = deque()

    def has_room(self, stored: Bytes) -> bool:
        """An empty pack has room for any blob."""
        cipher = self._files.cipher
        end = self.size + header_size(cipher) + len(stored) + cipher.overhead
        return end <= PACK_SIZE or not self.blobs

    def append(self, ref: Ref, stored: Bytes, size: int) -> Bytes:
        """Returns the stored bytes as they are kept, where nothing can change them."""
        if ref not in self.blobs:
            offset = self.size + header_size(self._files.cipher)
            self.blobs[ref] = offset, self._lasting(stored), size
            self.size = offset + len(stored) + self._files.cipher.overhead
        return self.blobs[ref][1]

    def _lasting(self, stored: Bytes) -> Bytes:
        """A view saves a copy, but keeps alive the whole block that it was cut from."""
        if isinstance(stored, memoryview) and isinstance(block := stored.obj, bytes):
            self._viewed[id(block)] = len(block)
            if sum(self._viewed.values()) <= _VIEWED_MAX:
                return stored
            del self._viewed[id(block)]
        return bytes(stored)

    def take(self, file: FileId) -> list[tuple[Place, Bytes]]:
        """End the pack, for the caller to `write`."""
        blobs, self.blobs, self.size, self._viewed = self.blobs, {}, 0, {}
        return [
            (Place(ref, file, offset, len(stored), size), stored)
            for ref, (offset, stored, size) in blobs.items()
        ]

    def write(
        self, file: FileId, blobs: list[tuple[Place, Bytes]], pages: Sequence[bytes] = ()
    ) -> None:
        """Empties `blobs`, so that a pack is not held both plain and encrypted."""
        files, pack = self._files, list[Bytes]()
        blobs.reverse()
        while blobs:
            place, stored = blobs.pop()
            pack += place.parts(files.cipher, stored)
        pack += pages
        used = sum(map(len, pack))
        if (size := padded_pack(files.cipher, used)) > used:
            pack.append(files.cipher.filler(size - used))
        spare = min(RESERVE // 4 + 6 * size, RESERVE) + tables_room(self._repository.refs.runs)
        if not self._may_fill and files.room() < size + spare:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), files.location)
        has_large_parts = size > len(pack) * (64 << 10) and not files.remote
        files.write(file, pack if has_large_parts else [b"".join(pack)])

    def send(
        self, file: FileId, on_written: Callable[[list[Place]], None] = lambda _: None
    ) -> list[Place]:
        """End the pack, and have another thread write it. Raises if an earlier one has failed."""
        self.wait(_WRITING_MAX - 1)
        blobs = self.take(file)
        places = [place for place, _ in blobs]

        def write() -> None:
            self.write(file, blobs)
            on_written(places)

        self.sent.append(file)
        self._writes.append(self._pool.submit(write))
        return places

    def wait(self, at_most: int) -> None:
        while len(self._writes) > at_most:
            self._writes[0].result()
            self._writes.popleft()

    def close(self) -> None:
        self._pool.close()


class Packer:
    def __init__(self, repository: Repository, base: Sequence[Run], may_fill: bool) -> None:
        self._repository, self._files = repository, repository.files
        self._cipher = repository.files.cipher
        self.written: list[FileId] = []
        self.replaced: set[FileId] = set()  # runs whose content is now in one of ours
        self.added: list[Run] = []
        self.foreign: tuple[Run, ...] = ()  # of pending changes, so not ours to fold
        # All that `add` and `add_piece` were given, until it is too much for a pending record.
        self.inline: tuple[list[Inline], list[bytes]] | None = [], []
        self._inline_size = 0
        self._sent_runs: list[Run] = []  # of an earlier try, with its packs
        self._sent_packs: set[FileId] = set()
        self.runs = tuple(base)
        self._pack = PackBuilder(repository, may_fill)
        self._places: dict[Ref, bytes] = {}  # records of full packs, for the next index
        self.pieces: dict[bytes, bytes] = {}

    def rebase(self, base: Sequence[Run]) -> None:
        """Let `runs` be ours, followed by those of `base` that ours do not replace."""
        runs = dict.fromkeys((*self.added, *self.foreign, *base))
        self.runs = tuple(run for run in runs if run.file not in self.replaced)

    def keep_foreign(self, runs: tuple[Run, ...]) -> None:
        """Drop the other foreign runs."""
        dropped, self.foreign = set(self.foreign) - set(runs), runs
        self.rebase([run for run in self.runs if run not in dropped])

    def holds(self, ref: Ref) -> bool:
        """Whether the blob was added since the last run was written."""
        return ref in self._pack.blobs or ref in self._places

    def read(self, ref: Ref) -> bytes:
        if ref in self._pack.blobs:
            offset, stored, size = self._pack.blobs[ref]
            return Place(ref, bytes(12), offset, len(stored), size).verify(bytes(stored))
        self._pack.wait(0)
        place = Place.of(self._places[ref])
        return place.verify(place.read(self._files))

    def add(self, ref: Ref, stored: Bytes, size: int) -> None:
        if self.adopt_sent(ref):
            return
        if is_remnant(ref):
            self.inline = None  # A journal finds only whole keys.
        if inline := self._inline_with_room_for(len(stored)):
            inline[0].append(Inline(ref, bytes(stored), size))
        self._append(ref, stored, size)
        self._bound_records()

    def _append(self, ref: Ref, stored: Bytes, size: int) -> None:
        if ref not in self._pack.blobs and not self._pack.has_room(stored):
            self._end_pack()
        self._pack.append(ref, stored, size)

    def adopt(self, place: Place) -> None:
        """List a blob where it already is, in a full pack."""
        self._places[place.ref], self.inline = place.record(), None
        self._bound_records()

    def adopt_sent(self, ref: Ref) -> bool:
        """List the blob, if an earlier try has put it in a full pack."""
        for place in self._repository.places(self._sent_runs, ref, []) if self._sent_runs else ():
            if place.file in self._sent_packs:
                self.adopt(place)
                return True
        return False

    def take_over(self, earlier: "Packer") -> None:
        """Have the full packs of a try that gc has spoilt, so that they need not be sent again.

        Its tables serve only to find those blobs. They may also list some that gc has freed.
        """
        self._sent_runs = earlier.sent_runs()
        self._sent_packs = {file for file in earlier.written if file[-1] == FileKind.PACKS}
        self.written, earlier.written = earlier.written, []
        self.replaced.update(file for file in self.written if file not in self._sent_packs)

    def sent_runs(self) -> list[Run]:
        self._pack.wait(0)
        if self._places:
            self._merge([])
        return [run for run in (*self.added, *self._sent_runs) if run.file[-1] == FileKind.INDEX]

    def _inline_with_room_for(self, size: int) -> tuple[list[Inline], list[bytes]] | None:
        self._inline_size += size + 64
        if self._inline_size > INLINE_MAX:
            self.inline = None
        return self.inline

    def add_piece(self, record: bytes) -> None:
        if inline := self._inline_with_room_for(len(record)):
            inline[1].append(record)
        self.pieces[record[:REF_SIZE]] = record
        self._bound_records()

    def flush(self, folds: bool = True) -> None:
        """Make all that was added durable, and reachable through `runs`."""
        if self._pack.blobs:
            if folds:
                self._fold_recent()
            if self._weight >= RECENT_MAX:
                self._end_pack()
        if self._places or (self.pieces and not self._pack.blobs):
            self._write_index(folds)
        if self._pack.blobs:
            self._write_recent()

    def close(self) -> None:
        self._pack.close()

    def _bound_records(self) -> None:
        if len(self._places) + len(self.pieces) >= RECORDS_MAX:
            self._write_index()

    def _new_file(self, kind: FileKind) -> FileId:
        self.written.append(new_id(self._files.writers.tag, kind))
        return self.written[-1]

    def _end_pack(self) -> None:
        places = self._pack.send(self._new_file(FileKind.PACKS))
        self._places |= {place.ref: place.record() for place in places}

    def _foldable(self, kind: FileKind) -> list[Run]:
        skipped = self._repository.unfoldable | {run.file for run in self.foreign}
        return [run for run in self.runs if run.file[-1] == kind and run.file not in skipped]

    @property
    def _weight(self) -> int:
        return _weight(self._pack.size, len(self._pack.blobs), len(self.pieces))

    def _fold_recent(self) -> None:
        if self._files.room() < 4 * RECENT_MAX:
            return
        for run in sorted(self._foldable(FileKind.RECENT), key=_run_weight):
            if _run_weight(run) > 2 * self._weight + (32 << 10) or run.places.offset > RECENT_MAX:
                break
            try:
                self.fold(run)
            except Damaged:
                # It stays as it is: either another writer has folded it, or it needs repair.
                self._repository.unfoldable.add(run.file)

    def fold(self, run: Run) -> None:
        """Copy in a run that holds its own blobs, which ours then replaces."""
        tables, cipher = self._repository.tables, self._cipher
        data = self._files.read(run.file, 0, run.places.offset)
        places = [Place.of(record) for record in tables.records(run.file, run.places, PLACE.size)]
        pieces = list(tables.records(run.file, run.pieces, PIECE.size))
        places.sort(key=lambda place: place.offset)
        blobs = [
            (place, place.unseal(cipher, data[place.offset : place.end(cipher)]))
            for place in places
        ]
        for place, stored in blobs:
            place.verify(stored)
        for place, stored in blobs:
            if not self.holds(place.ref):
                self._append(place.ref, stored, place.size)
        for record in pieces:
            self.pieces.setdefault(record[:REF_SIZE], record)
        self.replaced.add(run.file)

    def _write_recent(self) -> None:
        file = self._new_file(FileKind.RECENT)
        size = self._pack.size
        blobs = self._pack.take(file)
        places = TableWriter(self._cipher, file, size, PLACE.size, len(blobs))
        pages = list(places.pages(sorted(place.record() for place, _ in blobs)))
        pieces = TableWriter(self._cipher, file, places.table.end, PIECE.size, len(self.pieces))
        pages += pieces.pages(sorted(self.pieces.values()))
        self._pack.write(file, blobs, pages)
        self._add_run(Run(file, places.table, pieces.table))

    def _write_index(self, folds: bool = True) -> None:
        self._pack.wait(0)
        count, merged = len(self._places) + len(self.pieces), []
        for run in sorted(self._foldable(FileKind.INDEX), key=_records) if folds else ():
            if _records(run) > 3 * count or 256 * (count + _records(run)) > self._files.room():
                break
            merged.append(run)
            count += _records(run)
        with suppress(Damaged):
            self._merge(merged)
            return
        self._repository.unfoldable.update(run.file for run in merged)
        self._merge([])

    def _merge(self, runs: list[Run]) -> None:
        file, read = self._new_file(FileKind.INDEX), self._repository.tables.records
        writers: list[TableWriter] = []

        def pages() -> Iterator[bytes]:
            for width, new, old in (
                (PLACE.size, self._places, [(run.file, run.places) for run in runs]),
                (PIECE.size, self.pieces, [(run.file, run.pieces) for run in runs]),
            ):
                offset = writers[-1].table.end if writers else 0
                count = len(new) + sum(table.count for _, table in old)
                writers.append(TableWriter(self._cipher, file, offset, width, count))
                sources: list[Iterable[bytes]] = [read(*each, width) for each in old]
                yield from writers[-1].pages(heapq.merge(sorted(new.values()), *sources))
            end = writers[-1].table.end
            if (size := self._cipher.padded(end)) > end:
                yield self._cipher.filler(size - end)

        self._files.write(file, pages())
        self.replaced.update(run.file for run in runs)
        self._places = {}
        self._add_run(Run(file, writers[0].table, writers[1].table))

    def _add_run(self, run: Run) -> None:
        self.pieces = {}
        self.added.insert(0, run)
        self.rebase(self.runs)


def _weight(size: int, places: int, pieces: int) -> int:
    """What it costs to fold a recent pack. With tiny files, its tables outweigh its blobs."""
    return size + places * PLACE.size + pieces * PIECE.size


def _run_weight(run: Run) -> int:
    return _weight(run.places.offset, run.places.count, run.pieces.count)


def _records(run: Run) -> int:
    return run.places.count + run.pieces.count
