"""Freeing what no kept root needs.

gc does not stop other writers. What they commit meanwhile is taken in before the refs move, and
the new epoch makes each commit that is still under way start again. The commits of this process
share gc's tag and hold no lease against it, so gc takes a *turn* with them where that matters.

The files that this process has open keep their data, even if no root has them any more. Their tree
nodes go, since a node in the tables must imply all that is below it.

A blob of data that is needed only in part is cut down to a remnant when it is moved. A gc that
keeps no history is *thorough*: it rewrites every pack that has even one byte that is not needed.

A purge is a thorough gc that keeps all history, and that marks the refs as it has rewritten them.
"""

import errno
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import Protocol, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from backends.errors import Damaged, Refused
from backends.facets import Forecast, Turn
from backends.got.blobs import Ref
from backends.got.bounds import Bounds, total
from backends.got.gc.marks import LiveBlobs
from backends.got.kv.nodes import Nodes
from backends.got.naming import jobs
from backends.got.packs import remnants
from backends.got.packs.files import FileId, FileKind
from backends.got.packs.pack import PACK_SIZE, PIECE, PLACE, Place, header_size, read_header
from backends.got.packs.packer import padded_pack, tables_room
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.got.packs.table import table_size
from backends.got.packs.transaction import GotTransaction, transact
from backends.got.packs.writers import STAGED, TAG_SIZE, WAITING, Lease
from backends.got.tree import GotTree
from backends.store import Progress

T = TypeVar("T")

_WASTE = 4  # A pack is rewritten once more than one part in this many is garbage.
_SMALL = 8  # A pack is small if this many would fit in a full one.
_FEWEST_MERGED = 4  # small packs


class _Folded(Exception):
    """A commit has folded a run in which gc meant to leave blobs."""


class Rewriting(Protocol):
    """Makes the refs that are to replace the store's, and puts their new blobs in a transaction."""

    nodes: Nodes  # which reads those too

    @property
    def roots(self) -> Iterable[Ref]: ...

    def __call__(self, refs: Refs) -> Refs: ...


class Collected(Struct, frozen=True):
    freed: int  # by so many bytes the store is smaller
    spared: dict[FileId, int]  # the files that were left unseen for their writers, with sizes


def collect(
    repository: Repository,
    head: Callable[[], GotTree],
    keep_ns: int,
    progress: Progress,
    turn: Turn,
    rewrite: Callable[[GotTransaction], Rewriting] | None = None,
) -> Collected:
    is_purge, generation = rewrite is not None, repository.refs.generation
    spared: dict[FileId, int] = {}

    def sweep(transaction: GotTransaction) -> tuple[int, int]:
        nonlocal spared
        rewriting = rewrite(transaction) if rewrite else None
        collection = _Collection(transaction, head, keep_ns, progress, turn, is_purge, rewriting)
        freed, spared = collection.run(), collection.spared
        return freed, collection.postponed

    freed, postponed = _run(repository, sweep, "nothing is purged" if is_purge else None)
    rewrite = None  # What is committed at a purged path from now on is an ordinary file.
    if is_purge and repository.refs.generation > generation + 1:
        # The commits that came between have made files that the first pass never listed.
        more, postponed = _run(repository, sweep)
        freed += more
    repository.files.forget_deleted()
    # On a full disk, each pass makes the room for the next one.
    while postponed:
        before = postponed
        more, postponed = _run(repository, sweep)
        freed += more
        if postponed >= before:
            break
    if postponed and not keep_ns:
        raise Refused(
            errno.ENOSPC,
            f"gc has freed what it could, but deleted data remains in {postponed} of the "
            f"packs of {repository.files.location}, which there is no room to rewrite; "
            f"free 32 MiB of its disk and run {'purge' if is_purge else 'gc'} again",
        )
    return Collected(freed, spared)


def forecast(repository: Repository, head: GotTree, keep_ns: int) -> Forecast:
    return _run(repository, lambda each: _Collection(each, lambda: head, keep_ns).estimate())


def _run(
    repository: Repository, work: Callable[[GotTransaction], T], refusal: str | None = None
) -> T:
    try:
        while True:
            # This ends, since commits fold only while the disk has room.
            with suppress(_Folded):
                return transact(repository, work, rebuilds=True)
    except Damaged as error:
        raise Damaged(
            f"{refusal or 'gc frees nothing'} while the store is damaged: {error}; "
            "run 'fusefs check --repair', and delete the files and snapshots that it cannot mend"
        ) from None


class _Live(Struct, frozen=True, gc=False):
    """A blob that is needed."""

    ref: Ref
    place: Place | None  # of a copy or a remnant that has all that is needed, if one has
    bounds: Bounds | None = None  # what to cut it down to, unless that place has no more


class _Sweep(Struct, frozen=True):
    refs: Refs  # that it was made for
    chosen: list[_Live]
    files: set[FileId]  # all that go, unless they are worth keeping


class _Collection:
    def __init__(
        self,
        transaction: GotTransaction,
        head: Callable[[], GotTree],
        keep_ns: int,
        progress: Progress | None = None,
        turn: Turn = nullcontext,
        is_purge: bool = False,
        rewriting: Rewriting | None = None,
    ) -> None:
        """Without `progress`, it is only for `estimate`."""
        self._transaction, self._head, self._turn = transaction, head, turn
        self._is_purge, self._rewriting = is_purge, rewriting
        self._progress: Progress = progress or (lambda _: None)
        self._repository, self._files = transaction.repository, transaction.repository.files
        # Files are listed before writers. A writer that is still at work on a listed file, or on
        # an older head, is then sure to be among the writers.
        self._sizes = self._files.sizes()
        self._pending = [
            name
            for each in (WAITING, STAGED)
            for name in self._files.writers.list_pending(each, True)
        ]
        self._writers = self._files.writers.other_writers(tidy=progress is not None)
        with turn():
            pass  # A commit of ours that was at work on a listed file has now ended.
        leases = [lease for lease in self._writers.values() if lease]
        branches = transaction.start.refs.branches
        leases += [Lease(name, branch.length) for name, branch in branches.items()]
        cutoff_ns = -1 if is_purge else time.time_ns() - keep_ns
        nodes = rewriting.nodes if rewriting else None
        self._marks = LiveBlobs(transaction, cutoff_ns, leases, lenient=False, nodes=nodes)
        self._marks.on_step = partial(progress, 0) if progress else lambda: None
        at_work = {*self._writers, self._files.writers.tag}
        self._marks.ended_jobs = jobs.ended(transaction.start.refs, at_work)
        self._kept: set[FileId] = set()
        self._homes: set[FileId] = set()  # files whose blobs another file's table lists
        self._kept_runs: set[FileId] = set()  # kept files that a commit could still fold
        self._epoch = os.urandom(8)
        self._is_thorough = not keep_ns
        self._remnants = Counter[bytes]()  # how many the tables list, by prefix
        self._in_part: dict[Ref, Ref] = {}  # the blobs that stay as remnants, with their keys
        self.spared: dict[FileId, int] = {}
        self.postponed = 0  # packs that there was no room to rewrite

    def estimate(self) -> Forecast:
        plan = self._plan(*filter(self._repository.has, [self._head().root]))
        if plan is None:
            return Forecast(0, 0)
        cipher = self._files.cipher
        added = moved = sum(self._footprint(live) for live in plan.chosen if not self._stays(live))
        added += padded_pack(cipher, added % PACK_SIZE) - added % PACK_SIZE
        added += table_size(cipher, len(plan.chosen), PLACE.size)
        added += table_size(cipher, len(set(self._live_pieces(plan))), PIECE.size)
        deleted = sum(self._sizes.get(file, 0) for file in plan.files - self._kept)
        return Forecast(max(deleted - added, 0), moved)

    def run(self) -> int:
        plan = self._plan(self._head().root)
        if abandoned := [name for name in self._pending if name.tag not in self._writers]:
            with self._turn():
                self._files.writers.delete_pending(abandoned)
        if plan is None:
            return 0
        for live in plan.chosen:
            self._carry(live, self._stays(live))
        for record in self._live_pieces(plan):
            self._transaction.packer.add_piece(record)
        # So that the last step has to store only what is committed from here on.
        if self._repository.refs is not plan.refs:
            self._catch_up(plan, self._repository.refs)
        self._transaction.packer.flush()
        to_delete = set(plan.files)

        def update(refs: Refs) -> Refs | None:
            if refs.epoch == self._epoch:
                return None
            runs = {run.file for run in refs.runs}
            if not self._kept_runs <= runs:
                raise _Folded
            self._catch_up(plan, refs)
            to_delete.update(runs)
            return replace(
                self._marks.after_gc(self._rewritten(refs)), epoch=self._epoch, whole=True
            )

        with self._turn():
            self._transaction.publish(update)
            to_delete -= self._kept
            self._files.delete(to_delete)
            self._files.release_space()
            self._repository.unfoldable.clear()
        now = self._files.sizes()
        added = sum(now.get(file, 0) for file in self._transaction.packer.written)
        return max(sum(self._sizes.get(file, 0) for file in to_delete) - added, 0)

    def _catch_up(self, plan: _Sweep, refs: Refs) -> None:
        """Keep what has been committed or opened since the last look."""
        head = filter(self._repository.has, [self._head().root])
        for ref in (*self._mark(refs, *head), *self._outgrown()):
            if self._is_new(ref):
                continue
            live = self._find(ref)
            file = live.place.file if live.place else None
            is_new_pack = file and file[-1] == FileKind.PACKS and file not in plan.files
            self._carry(live, bool(is_new_pack) or self._stays(live))

    def _rewritten(self, refs: Refs) -> Refs:
        return self._rewriting(refs) if self._rewriting else refs

    def _is_new(self, ref: Ref) -> bool:
        """Whether the rewriting has stored the blob, so that there is none to carry over."""
        return self._rewriting is not None and self._transaction.has(ref)

    def _mark_trees(self, refs: Refs, *roots: Ref) -> list[Ref]:
        with self._repository.reading_trees():
            refs = self._rewritten(refs)
            if self._is_purge:
                # This process's head may be one of the roots that are to go.
                roots = tuple(self._rewriting.roots) if self._rewriting else ()
            return self._marks.mark(refs, *roots)

    def _mark(self, refs: Refs, *roots: Ref) -> list[Ref]:
        found = self._mark_trees(refs, *roots)
        with self._repository.reading_trees():
            return found + self._marks.mark_open_files(self._head().fs.readers())

    def _plan(self, *roots: Ref) -> _Sweep | None:
        """None if there is nothing to free."""
        if self._transaction.start.fault:
            raise Damaged(self._transaction.start.fault)
        self._mark_trees(self._transaction.start.refs, *roots)
        refs, places, listed = self._read_tables()
        self._mark(refs)
        self._remnants.update(map(remnants.prefix_of, filter(remnants.is_remnant, places)))
        chosen = [self._choose(ref, places) for ref in self._marks.live if not self._is_new(ref)]
        runs = {run.file for run in refs.runs}
        in_use = runs | listed
        orphans = set(filter(self._is_ownerless, self._sizes)) - in_use
        self._kept = self._worth_keeping(chosen, refs) | set(filter(self._is_held, listed))
        self._kept_runs = self._kept & runs
        self.spared = {
            file: size
            for file, size in self._sizes.items()
            if (self._is_held(file) if file in in_use else file not in orphans)
        }
        has_garbage = (
            self._rewriting is not None
            or len(places) > len(chosen)
            or bool(listed - runs - self._kept)
            or any(live.bounds and not self._stays(live) for live in chosen)
            # A commit that was cut off may have left its bytes behind a journal's last frame.
            or (self._is_thorough and any(file[-1] == FileKind.JOURNAL for file in in_use))
        )
        if not has_garbage and not orphans and not self._marks.changes(refs):
            return None
        return _Sweep(refs, chosen, in_use | orphans)

    def _is_ownerless(self, file: FileId) -> bool:
        """A commit that starts again keeps only its full packs, so a purge spares no other file."""
        return file[:TAG_SIZE] not in self._writers or (
            self._is_purge and file[-1] != FileKind.PACKS
        )

    def _is_held(self, file: FileId) -> bool:
        """Whether a later commit may link more of a pack, as it may of an open upload's.

        The writer of a pack that came after our listing is not known, so it may be such a one.
        """
        lease = self._writers.get(file[:TAG_SIZE])
        is_held = file not in self._sizes or bool(lease and lease.seconds)
        return is_held and file[-1] == FileKind.PACKS

    def _read_tables(self) -> tuple[Refs, dict[Ref, list[Place]], set[FileId]]:
        """Every place of every blob, and the packs that those are in."""
        places: dict[Ref, list[Place]] = {}
        done: set[FileId] = set()
        state = self._repository.reload()
        while True:
            try:
                # Recent packs come first, and so are read before a writer folds them.
                for run in state.refs.runs:
                    if run.file not in done:
                        for record in self._repository.tables.records(
                            run.file, run.places, PLACE.size
                        ):
                            place = Place.of(record)
                            places.setdefault(place.ref, []).append(place)
                            if place.file != run.file:
                                self._homes.add(place.file)
                        done.add(run.file)
                return state.refs, places, {each.file for row in places.values() for each in row}
            except Damaged:
                old, state = state, self._repository.reload()
                if state is old or state.refs.epoch != old.refs.epoch:
                    raise

    def _choose(self, ref: Ref, places: dict[Ref, list[Place]]) -> _Live:
        whole, bounds = places.get(ref, []), self._marks.ranges(ref)
        copies = len(whole) + self._remnants[remnants.prefix_of(ref)]
        if bounds is None or (whole and bounds == [0, whole[0].size]):
            if place := self._one_of(whole, copies):
                return _Live(ref, place)
        elif place := self._one_of(places.get(remnants.key_of(ref, bounds), []), copies):
            return _Live(ref, place)
        elif place := self._one_of(whole, copies):
            return _Live(ref, place, tuple(bounds))
        return self._find(ref)

    def _one_of(self, found: list[Place], copies: int) -> Place | None:
        cipher = self._files.cipher
        if found and copies == 1 and found[0].end(cipher) <= self._sizes.get(found[0].file, 0):
            return found[0]
        # Only one copy of the blob will stay, so verify it before choosing it.
        sound = self._repository.first_sound(found, [])
        return sound.place if sound else None

    def _find(self, ref: Ref) -> _Live:
        """As `_choose`, by reading the blob. Raises `Damaged` if what is needed of it is lost."""
        repository, bounds = self._repository, self._marks.ranges(ref)
        if bounds is None:
            return _Live(ref, repository.fetch(ref).place)
        if found := repository.first_sound(repository.places(repository.refs.runs, ref, []), []):
            return _Live(ref, found.place, None if bounds == [0, len(found.data)] else (*bounds,))
        repository.part(ref, bounds)
        return _Live(ref, None, tuple(bounds))

    def _outgrown(self) -> list[Ref]:
        """The blobs of which later commits, or files opened since, need more than was kept."""
        return [
            ref
            for ref, key in self._in_part.items()
            if (bounds := self._marks.ranges(ref)) is None or remnants.key_of(ref, bounds) != key
        ]

    def _stays(self, live: _Live) -> bool:
        return live.place is not None and live.place.file in self._kept

    def _footprint(self, live: _Live) -> int:
        """About how much of a pack it takes once it has been moved."""
        cipher, place = self._files.cipher, live.place
        if live.bounds is None:
            assert place
            return place.footprint(cipher)
        size = total(live.bounds)
        stored = size * place.length // max(place.size, size) if place else size
        return header_size(cipher) + stored + cipher.overhead

    def _has_waste(self, file: FileId, blobs: list[_Live], used: int) -> bool:
        cipher, size = self._files.cipher, self._sizes.get(file, 0)
        # A recent pack ends in its tables, which are not worth a rewrite.
        waste = 0 if file[-1] == FileKind.RECENT else size - padded_pack(cipher, used)
        if not self._is_thorough:
            return waste * _WASTE > size
        if waste > 0 or file[-1] == FileKind.JOURNAL or any(live.bounds for live in blobs):
            return True
        # What looks like padding may be blobs that an earlier gc has stopped listing.
        if max(live.place.end(cipher) for live in blobs if live.place) > used:
            return True
        if file not in self._sizes:
            return True  # It came after our listing, so its size is not known.
        try:
            return used + header_size(cipher) <= size and bool(read_header(self._files, file, used))
        except Damaged:
            return True  # A commit has folded it, or else moving its blobs finds the damage.

    def _worth_keeping(self, chosen: list[_Live], refs: Refs) -> set[FileId]:
        """Those that are not worth rewriting, and those that there is no room to rewrite."""
        packs: dict[FileId, list[_Live]] = {}
        for live in chosen:
            if live.place:
                packs.setdefault(live.place.file, []).append(live)
        used = {file: sum(map(self._footprint, blobs)) for file, blobs in packs.items()}
        free = [file for file in packs if not self._is_held(file)]
        recent = {file for file in free if file[-1] != FileKind.PACKS}
        small = {file for file in free if used[file] * _SMALL < PACK_SIZE} - recent
        merged = recent | small if len(small) >= _FEWEST_MERGED else recent
        room = (self._files.room() - tables_room(refs.runs)) // 2
        if sum(used.values()) <= room:
            free = [file for file in free if file not in merged]  # They all go, so need no look.
        wasteful = {file for file in free if self._has_waste(file, packs[file], used[file])}
        # A recent pack that the refs have ceased to name may be deleted at any moment.
        folded = recent - self._homes - {run.file for run in refs.runs}
        kept, wanted = packs.keys() - folded, (wasteful | merged) - folded
        for file in sorted(wanted, key=lambda file: (file not in wasteful, used[file])):
            if used[file] <= room:
                room -= used[file]
                kept.remove(file)
            else:
                self.postponed += file in wasteful
        return kept

    def _carry(self, live: _Live, stays: bool) -> None:
        repository, place = self._repository, live.place
        if place and stays:
            self._kept.add(place.file)
            self._transaction.packer.adopt(place)
            key, length = place.ref, place.length
        elif live.bounds:
            part = repository.part(live.ref, live.bounds)
            key, length = self._transaction.put_part(live.ref, part, live.bounds)
        else:
            assert place
            found = repository.first_sound([place], []) or repository.fetch(place.ref)
            self._transaction.packer.add(place.ref, found.stored, found.place.size)
            key, length = place.ref, place.length
        if key == live.ref:
            self._in_part.pop(key, None)
        else:
            self._in_part[live.ref] = key
        self._progress(length)

    def _live_pieces(self, plan: _Sweep) -> Iterator[bytes]:
        """Only those of whole blobs, since the hash of a deleted file would give it away."""
        whole = {
            live.ref
            for live in plan.chosen
            if live.place and live.place.ref == live.ref and (not live.bounds or self._stays(live))
        }
        for run in self._repository.refs.runs:
            with suppress(Damaged):  # piece records only save space, so losing some is harmless
                for record in self._repository.tables.records(run.file, run.pieces, PIECE.size):
                    if PIECE.unpack(record)[1] in whole:
                        yield record
