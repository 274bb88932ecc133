"""Freeing what no kept root needs.

gc does not stop other writers. What they commit meanwhile is taken in before the refs move, and
the new epoch makes each commit that is still under way start again.

The files that this process has open keep their data, even if no root has them any more. Their tree
nodes go, since a node in the tables must imply all that is below it.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got.blobs import Ref
from backends.got.marks import LiveBlobs
from backends.got.packs.files import FileId, FileKind
from backends.got.packs.pack import PIECE, PLACE, Place
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.got.packs.table import table_size
from backends.got.packs.transaction import GotTransaction, transact
from backends.got.packs.writers import STAGED, TAG_SIZE, WAITING, Lease
from backends.got.tree import GotTree
from backends.store import Progress

_WASTE = 20  # a full pack is rewritten once more than one part in this many is garbage


def collect(repository: Repository, head: GotTree, keep_ns: int, progress: Progress) -> int:
    """Free what is not needed, and return how many bytes smaller the store is."""
    return _run(repository, lambda each: _Collection(each, head, keep_ns, progress).run())


def collectable(repository: Repository, head: GotTree, keep_ns: int) -> int:
    return _run(repository, lambda each: _Collection(each, head, keep_ns, None).estimate())


def _run(repository: Repository, work: Callable[[GotTransaction], int]) -> int:
    try:
        return transact(repository, work, rebuilds=True)
    except Damaged as error:
        raise Damaged(
            f"gc frees nothing while the store is damaged: {error}; run 'fusefs check --repair', "
            "and delete the files and snapshots that it cannot mend"
        ) from None


class _Sweep(Struct, frozen=True):
    chosen: list[Place]  # one for each blob that stays
    files: set[FileId]  # all that go, unless they are worth keeping


class _Collection:
    def __init__(
        self, transaction: GotTransaction, head: GotTree, keep_ns: int, progress: Progress | None
    ) -> None:
        """Without `progress`, it is only for `estimate`."""
        self._transaction, self._head = transaction, head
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
        leases = [lease for lease in self._writers.values() if lease]
        branches = transaction.start.refs.branches
        leases += [Lease(name, branch.length) for name, branch in branches.items()]
        self._marks = LiveBlobs(transaction, time.time_ns() - keep_ns, leases, lenient=False)
        self._marks.on_step = partial(progress, 0) if progress else lambda: None
        self._kept: set[FileId] = set()
        self._epoch = os.urandom(8)

    def estimate(self) -> int:
        plan = self._plan(*filter(self._repository.has, [self._head.root]))
        if plan is None:
            return 0
        moved = [place for place in plan.chosen if place.file not in self._kept]
        cipher = self._files.cipher
        added = sum(place.footprint(cipher) for place in moved)
        added += table_size(cipher, len(plan.chosen), PLACE.size)
        added += table_size(cipher, len(set(self._live_pieces())), PIECE.size)
        return max(sum(self._sizes.get(file, 0) for file in plan.files - self._kept) - added, 0)

    def run(self) -> int:
        plan = self._plan(self._head.root)
        self._files.writers.delete_pending(
            name for name in self._pending if name.tag not in self._writers
        )
        if plan is None:
            return 0
        for place in plan.chosen:
            self._carry(place, place.file in self._kept)
        for record in self._live_pieces():
            self._transaction.packer.add_piece(record)
        to_delete = set(plan.files)

        def update(refs: Refs) -> Refs | None:
            if refs.epoch == self._epoch:
                return None
            for ref in self._mark(refs):
                place = self._repository.fetch(ref).place
                self._carry(place, place.file[-1] == FileKind.PACKS)
            to_delete.update(run.file for run in refs.runs)
            return replace(self._marks.without_expired(refs), epoch=self._epoch, whole=True)

        self._transaction.publish(update)
        to_delete -= self._kept
        self._files.delete(to_delete)
        self._files.release_space()
        self._repository.unfoldable.clear()
        now = self._files.sizes()
        added = sum(now.get(file, 0) for file in self._transaction.packer.written)
        return max(sum(self._sizes.get(file, 0) for file in to_delete) - added, 0)

    def _mark(self, refs: Refs, *roots: Ref) -> list[Ref]:
        return self._marks.mark(refs, *roots) + self._marks.mark_open_files(self._head.fs.readers())

    def _plan(self, *roots: Ref) -> _Sweep | None:
        """None if there is nothing to free."""
        if self._transaction.start.fault:
            raise Damaged(self._transaction.start.fault)
        self._marks.mark(self._transaction.start.refs, *roots)
        refs, places, listed = self._read_tables()
        self._mark(refs)
        chosen = [self._choose(ref, places) for ref in self._marks.live]
        in_use = {run.file for run in refs.runs} | listed
        orphans = {file for file in self._sizes if file[:TAG_SIZE] not in self._writers} - in_use
        self._kept = self._worth_keeping(chosen, places) | set(filter(self._is_held, listed))
        has_garbage = len(places) > len(chosen) or any(
            file[-1] == FileKind.PACKS and file not in self._kept for file in listed
        )
        if not has_garbage and not orphans and self._marks.without_expired(refs) == refs:
            return None
        return _Sweep(chosen, in_use | orphans)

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
                        done.add(run.file)
                return state.refs, places, {each.file for row in places.values() for each in row}
            except Damaged:
                old, state = state, self._repository.reload()
                if state is old or state.refs.epoch != old.refs.epoch:
                    raise

    def _choose(self, ref: Ref, places: dict[Ref, list[Place]]) -> Place:
        found = places.get(ref, [])
        if len(found) == 1 and found[0].end(self._files.cipher) <= self._sizes.get(
            found[0].file, 0
        ):
            return found[0]
        # Only one copy of the blob will stay, so verify it before choosing it.
        sound = self._repository.first_sound(found, [])
        return (sound or self._repository.fetch(ref)).place

    def _worth_keeping(self, chosen: list[Place], places: dict[Ref, list[Place]]) -> set[FileId]:
        used: dict[FileId, int] = {}
        for place in chosen:
            if place.file[-1] == FileKind.PACKS:
                used[place.file] = used.get(place.file, 0) + place.footprint(self._files.cipher)
        # A dropped root must not stay in a pack, where a search of the packs would find it.
        tainted = {
            place.file
            for root in self._marks.dropped_roots - self._marks.live.keys()
            for place in places.get(root, ())
        }
        kept, room = set(), self._files.room() // 2
        for file in sorted(used, key=used.__getitem__):
            size = self._sizes.get(file, 0)
            if (file in tainted or (size - used[file]) * _WASTE > size) and used[file] <= room:
                room -= used[file]
            else:
                kept.add(file)
        return kept

    def _carry(self, place: Place, stays: bool) -> None:
        if stays:
            self._kept.add(place.file)
            self._transaction.packer.adopt(place)
        else:
            found = self._repository.first_sound([place], []) or self._repository.fetch(place.ref)
            self._transaction.packer.add(place.ref, found.stored, found.place.size)
        self._progress(place.length)

    def _live_pieces(self) -> Iterator[bytes]:
        for run in self._repository.refs.runs:
            with suppress(Damaged):  # piece records only save space, so losing some is harmless
                for record in self._repository.tables.records(run.file, run.pieces, PIECE.size):
                    if PIECE.unpack(record)[1] in self._marks.live:
                        yield record
