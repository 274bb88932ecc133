"""Reading blobs out of a store's files, while writers fold and collect those files.

Readers take no locks, so a file that the refs named a moment ago may have been deleted. A writer
deletes a file only after new refs give its blobs another place. So a failed read loads the refs
again and retries, and counts as damage only if they have not changed.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from threading import Lock, local
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from msgspec import Struct
from msgspec.structs import replace

from backends.common.ahead import Access
from backends.common.cache import Recent
from backends.common.forks import freed_in_child
from backends.errors import Damaged, Refused, Unsupported
from backends.got.blobs import BLOB_MAX, Blobs, Filler, Part, Ref, whole_with
from backends.got.bounds import Bounds
from backends.got.packs import marker, remnants
from backends.got.packs.encoding.codec import Compression
from backends.got.packs.files import REFS, SPARE_REFS, FileId, Files, FileState
from backends.got.packs.journal.frames import Tables
from backends.got.packs.journal.tip import Journal, Tip, live_journal, read_tip, with_live_journal
from backends.got.packs.journal.writer import JournalWriter
from backends.got.packs.pack import PIECE, PLACE, Place
from backends.got.packs.pending import Inline
from backends.got.packs.refs import Refs, Run, decode_refs, encode_refs
from backends.got.packs.salvage import Salvage
from backends.got.packs.sparse import SparseReads
from backends.tree import Bytes
from backends.waiting import before_waiting

T = TypeVar("T")
_Finder = Callable[[bytes], Iterable[Place]]  # gives the places whose keys start so

_TIP_TRIES, _TIP_PAUSE = 3, 0.002


class LoadedRefs(Struct, frozen=True):
    refs: Refs
    version: FileState
    fault: str | None = None  # why `refs` had to come from the spare copy
    journal: Journal | None = None
    tip: Tip | None = None  # of that journal, unless it is damaged; `refs` has it applied


class VerifiedBlob(Struct, frozen=True, gc=False):
    place: Place
    stored: bytes
    data: bytes


class Repository(Blobs):
    """Safe from several threads. Writing goes through a `GotTransaction`."""

    decodes_in_place = True

    def __init__(self, files: Files, state: LoadedRefs | None = None) -> None:
        self.files = files
        self.tables = Tables(files)
        self._caches = WeakValueDictionary[int, Recent[Any, Any]]()
        self.clear_after_gc(self.tables.cache)
        self.clear_after_gc(self.tables.journals)
        self.journal_writer = JournalWriter(files)
        self.is_distant = files.remote
        self.unfoldable: set[FileId] = set()  # runs that a writer found it could not read
        self._last_run = 0
        self._ranking: tuple[Sequence[Run], list[int], list[int]] = (), [], []
        self._lock = freed_in_child(Lock())
        self._salvage = Salvage(files)
        self._sparse, self._thread = SparseReads(files), local()
        self.state = state or self._load(files.load(REFS))
        self.compression = Compression()
        with suppress(Refused):  # none was chosen, or one that only a later release has
            self.compression = Compression.parse(self.refs.compress)

    @property
    def refs(self) -> Refs:
        return self.state.refs

    @property
    def has_own_journal(self) -> bool:
        return self.journal_writer.owns(self.state.journal)

    def reload(self) -> LoadedRefs:
        """The state now, which is the same object if nothing has changed."""
        if self.files.remote:
            before_waiting()
        with self._lock:
            old = self.state
            version = self.files.load(REFS, old.version)
            if version is not old.version or self._has_tip_moved(old):
                self._move_to(self._load(version))
                if self.state.refs.epoch != old.refs.epoch:
                    self.files.release_space()
            return self.state

    def _has_tip_moved(self, state: LoadedRefs) -> bool:
        try:
            return (
                state.journal is not None and read_tip(self.files, state.journal.file) != state.tip
            )
        except Damaged:
            return state.tip is not None

    def upgrade(self, old: Refs, refs: Refs) -> Refs:
        """What is to replace `old`, which has an earlier format version, in place of `refs`."""
        marker.write(self.files)
        # An older release that has the store open takes newer refs for damaged ones. If it could
        # read the spare, it would commit on top of that and undo our commit.
        self.files.replace(SPARE_REFS, self._encode(replace(old, version=marker.VERSION)))
        return replace(refs, version=marker.VERSION)

    def swap(self, old: LoadedRefs, refs: Refs) -> bool:
        """Replace the refs, unless the store has moved on from `old`."""
        journal = live_journal(refs)
        tip = read_tip(self.files, journal.file) if journal else None
        with self.files.refs_locked():
            if self._has_tip_moved(old):
                return False
            version = self.files.swap_refs(old.version, self._encode(refs))
            if version:
                self.journal_writer.adopt(journal)
                self._advance(LoadedRefs(refs, version, None, journal, tip))
        return version is not None

    def append(
        self, old: LoadedRefs, refs: Refs, blobs: Sequence[Inline], pieces: Sequence[bytes]
    ) -> bool:
        """The same through our journal, for refs that differ only in its branch."""
        assert old.journal and old.tip
        with self.files.refs_locked():
            if self.reload() is not old or not self.has_own_journal:
                return False
            tip = self.journal_writer.append(old.tip, refs, blobs, pieces)
            refs = with_live_journal(old.refs, old.journal, tip)
            self.files.overwrite_spare(self._encode(refs))
            self._advance(replace(old, refs=refs, tip=tip))
        return True

    def _advance(self, state: LoadedRefs) -> None:
        with self._lock:
            if self.refs.generation <= state.refs.generation:
                self._move_to(state)

    def _move_to(self, state: LoadedRefs) -> None:
        old, self.state = self.state, state
        if state.refs.epoch != old.refs.epoch:
            # Asking which blobs are left would cost more than reading the live ones again.
            for ref in self._caches.valuerefs():
                if (cache := ref()) is not None:
                    cache.clear()

    def clear_after_gc(self, cache: Recent[Any, Any]) -> None:
        self._caches[id(cache)] = cache

    def _encode(self, refs: Refs) -> bytes:
        return self.files.cipher.seal_padded(REFS.encode(), encode_refs(refs))

    def _decode(self, data: bytes | None, name: str) -> Refs:
        try:
            plain = None if data is None else self.files.cipher.open_padded(REFS.encode(), data)
        except Damaged:
            raise Damaged(f"{name} fails authentication") from None
        return decode_refs(plain, name)

    def _load(self, version: FileState) -> LoadedRefs:
        tries = 0
        while True:
            state = self._load_refs(version)
            if not (journal := live_journal(state.refs)):
                return state
            try:
                tip = read_tip(self.files, journal.file)
            except Damaged as error:
                # Since the refs were read, it may have been folded, or be half overwritten.
                version = self.files.load(REFS, version)
                if version is state.version:
                    if (tries := tries + 1) == _TIP_TRIES:
                        return self._without_tip(replace(state, journal=journal), error)
                    time.sleep(_TIP_PAUSE)
            else:
                refs = with_live_journal(state.refs, journal, tip)
                return replace(state, refs=refs, journal=journal, tip=tip)

    def _without_tip(self, state: LoadedRefs, error: Damaged) -> LoadedRefs:
        with suppress(Damaged):
            spare = self._decode(self.files.load(SPARE_REFS).data, SPARE_REFS)
            if spare.generation >= state.refs.generation:
                return replace(state, refs=spare, fault=f"{error}, so the spare refs are in use")
        return replace(state, fault=f"{error}, and the commits in that journal are lost")

    def _load_refs(self, version: FileState) -> LoadedRefs:
        try:
            return LoadedRefs(self._decode(version.data, REFS), version)
        except Damaged as error:
            try:
                spare = self._decode(self.files.load(SPARE_REFS).data, SPARE_REFS)
            except Damaged as second:
                where = self.files.location
                raise Damaged(f"{where} is damaged: {error}, and {second}") from None
            return LoadedRefs(spare, version, f"{error}, so its spare copy is in use")

    def put(self, data: Bytes, compress: bool = False) -> Ref:
        raise Unsupported("blobs can be added only inside a transaction")

    def get(self, ref: Ref) -> bytes:
        return self.fetch(ref).data

    def filler(self, ref: Ref) -> Filler:
        return partial(self._fill, next(self.places(self.refs.runs, ref, []), None))

    def _fill(self, place: Place | None, out: memoryview) -> bool:
        try:
            return place is not None and place.read_into(self.files, out)
        except Damaged:
            return False  # `get` tries the other places, and says what is wrong

    def expect(self, refs: Sequence[Ref], access: Access) -> Sequence[Ref]:
        places: list[Place] = []
        unplaced: list[Ref] = []
        runs = self.refs.runs
        for number in self._search_order(runs):
            run, elsewhere, unknown = runs[number], [], []
            for ref in refs:
                home = ref[: remnants.HOME_SIZE]  # so as to find its remnants too
                records = self.tables.peek(run.file, run.places, PLACE.size, home)
                if records is None:
                    unknown.append(ref)
                elif records:
                    places += {each.ref: each for each in map(Place.of, records[::-1])}.values()
                else:
                    elsewhere.append(ref)
            if unknown:
                self.tables.expect(run.file, run.places, unknown)
            refs, unplaced = elsewhere, unplaced + unknown
        overhead = self.files.cipher.overhead
        ranges = [
            (each.file, each.offset, min(each.length, BLOB_MAX) + overhead) for each in places
        ]
        self.files.expect(ranges, access)
        return unplaced

    def fetch(self, ref: Ref) -> VerifiedBlob:
        """A verified copy of a whole blob, from wherever one can be had."""
        return self._search(ref, lambda find, errors: self.first_sound(find(ref), errors))

    def part(self, ref: Ref, bounds: Bounds) -> Part:
        return self._search(ref, partial(self._part, ref, bounds))

    def part_in(self, runs: Sequence[Run], ref: Ref, bounds: Bounds) -> Part | None:
        """As `part`, but only through those runs."""
        return self._part(ref, bounds, lambda key: self.places(runs, key, []), [])

    def _part(self, ref: Ref, bounds: Bounds, find: _Finder, errors: list[Damaged]) -> Part | None:
        if found := self.first_sound(find(ref), errors):
            return whole_with(found.data, bounds)
        sound = self._each_sound(find(remnants.prefix_of(ref)), errors)
        part = remnants.join(ref, (each.data for each in sound))
        return part if part.has(bounds) else None

    def has_part(self, ref: Ref, bounds: Bounds) -> bool:
        """Whether the store should have those ranges. Remnants are read to tell."""
        return self.has(ref) or self.part_in(self.refs.runs, ref, bounds) is not None

    def sound_remnants(self, ref: Ref) -> list[VerifiedBlob]:
        """For repair: all that can be had, also those that no table lists."""
        prefix, state = remnants.prefix_of(ref), self.state
        places = list(self.places(state.refs.runs, prefix, []))
        if self._is_in_doubt(state, prefix):
            places += self._salvage.places(prefix, state.refs)
        return self._each_sound(places, [])

    def _each_sound(self, places: Iterable[Place], errors: list[Damaged]) -> list[VerifiedBlob]:
        found: dict[Ref, VerifiedBlob] = {}
        for place in places:
            if place.ref not in found and (sound := self.first_sound([place], errors)):
                found[place.ref] = sound
        return list(found.values())

    def _search(self, ref: Ref, look: Callable[[_Finder, list[Damaged]], T | None]) -> T:
        """What `look` finds through the newest tables or, if those are in doubt, in the packs."""
        state = self.state
        while True:
            errors: list[Damaged] = []
            if found := look(partial(self.places, state.refs.runs, errors=errors), errors):
                return found
            old, state = state, self.reload()
            if state is old:
                break
        if self._is_in_doubt(state, ref) or self._is_in_doubt(state, remnants.prefix_of(ref)):
            salvaged = partial(self._salvage.places, refs=state.refs)
            if found := look(salvaged, errors):
                return found
        raise errors.pop(0) if errors else Damaged(f"blob {ref.hex()[:16]} is not in the store")

    def has(self, ref: Ref) -> bool:
        """Whether the store should have the blob. It may still be damaged."""
        state = self.state
        while True:
            errors: list[Damaged] = []
            if any(self.places(state.refs.runs, ref, errors)):
                return True
            if not errors:
                return False
            old, state = state, self.reload()
            if state is old:
                return bool(self._salvage.places(ref, state.refs))

    def places(self, runs: Sequence[Run], ref: Ref, errors: list[Damaged]) -> Iterator[Place]:
        for number in self._search_order(runs):
            run = runs[number]
            try:
                for record in self.tables.find(run.file, run.places, PLACE.size, ref):
                    self._last_run = number
                    yield Place.of(record)
            except Damaged as error:
                errors.append(_detached(error))

    def pieces(self, runs: Sequence[Run], digest: bytes) -> list[bytes]:
        found = []
        for run in runs:
            try:
                found += self.tables.find(run.file, run.pieces, PIECE.size, digest)
            except Damaged:
                continue  # the file is then merely stored again
        return found

    @contextmanager
    def reading_trees(self) -> Iterator[None]:
        """Inside this, the thread fetches the blobs that it reads and little around them."""
        self._thread.is_sparse = self.files.remote
        try:
            yield
        finally:
            self._thread.is_sparse = False

    def first_sound(self, places: Iterable[Place], errors: list[Damaged]) -> VerifiedBlob | None:
        for place in places:
            length = min(place.length, BLOB_MAX) + self.files.cipher.overhead
            if getattr(self._thread, "is_sparse", False):
                self._sparse.expect(place.file, place.offset, length)
            # The second try bypasses any cached block or open file.
            for is_last in (False, True):
                try:
                    stored = place.read(self.files)
                    return VerifiedBlob(place, stored, place.verify(stored))
                except Damaged as error:
                    if is_last:
                        errors.insert(0, _detached(error))
                    else:
                        self.files.forget(place.file, place.offset, length)
        return None

    def _is_in_doubt(self, state: LoadedRefs, ref: Ref) -> bool:
        """Whether the tables may have lost track of a blob that is in some pack."""
        errors: list[Damaged] = []
        list(self.places(state.refs.runs, ref, errors))
        return bool(errors or state.fault or not state.refs.whole)

    def _search_order(self, runs: Sequence[Run]) -> Iterable[int]:
        """Each table that lacks the blob costs a page, so the likeliest come first.

        Those of a single page have the latest commits, and are read only once. Then, what a blob
        leads to was mostly written with it. Failing that, the largest table has the best chance.
        """
        ranked, tiny, by_size = self._ranking
        if ranked is not runs:
            tiny = [number for number, run in enumerate(runs) if run.places.pages == 1]
            by_size = sorted(range(len(runs)), key=lambda number: -runs[number].places.count)
            self._ranking = runs, tiny, by_size
        last = self._last_run
        return dict.fromkeys((*tiny, last, *by_size) if last < len(runs) else (*tiny, *by_size))


def _detached(error: Damaged) -> Damaged:
    """A traceback would form a cycle that keeps the caller's reader, and so its data from gc."""
    return Damaged(str(error))
