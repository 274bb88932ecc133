"""Adding blobs and moving the refs, as one step that happens or does not.

Several writers and gc may work on one store with no server between them. So a transaction first
writes new files, which nothing names yet, and then replaces the refs only if they are unchanged.
The refs therefore never lead to a blob that is not durable, and a crash leaves only unused files.

If another writer got in first, the update is worked out again on the new refs, with the same
files. If gc got in first, the epoch has changed and a blob that we reused may be gone, so
`transact` starts the work again, keeping the full packs unless that gc was a purge.

A bucket may refuse a put only because it was sent twice, and the first one worked. By the time that
we look, others may have undone our change and still rely on our files. So files that a put has
named stay, unless the refs show another writer's put in the very place of ours.
"""

import errno
import random
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

from msgspec.structs import replace

from backends.common.cache import Cache
from backends.errors import Damaged, Refused, StoreError
from backends.got.blobs import BLOB_MAX, Blobs, Part, Ref, ref_of, whole_with
from backends.got.bounds import Bounds
from backends.got.packs import remnants
from backends.got.packs.encoding.compressing import Compressing
from backends.got.packs.files import FileId, FileKind, new_id
from backends.got.packs.journal.tip import journal_runs, without_live_journal
from backends.got.packs.journal.writer import COMMIT_MAX, ROOM_TO_FOLD, only_moved_branch
from backends.got.packs.marker import VERSION
from backends.got.packs.pack import PIECE, Place, scan
from backends.got.packs.packer import Packer
from backends.got.packs.pending import Pending
from backends.got.packs.refs import Refs, purges
from backends.got.packs.repository import LoadedRefs, Repository
from backends.tree import Bytes

T = TypeVar("T")
Update = Callable[[Refs], Refs | None]

_TRIES = 200
# After so many, others wait. A writer that commits without a pause would else always get in first.
_TRIES_WITHOUT_LOCK = 2
_PARENT_MAX = 64 << 10


class _EpochChanged(Exception):
    """gc ran meanwhile, so blobs that were taken to be there may be gone."""


class GotTransaction(Blobs):
    """For one thread. One that `rebuilds` starts with no tables, and replaces the store's."""

    def __init__(self, repository: Repository, rebuilds: bool = False) -> None:
        self.repository = repository
        self.start = repository.state
        self._rebuilds, self._compression = rebuilds, repository.compression
        self.packer = Packer(repository, () if rebuilds else self.start.refs.runs, rebuilds)
        self._compressing = Compressing(self._compression, self.packer.add)
        self._shared = Cache[Ref, bytes](8 << 20)
        self.has_added = self.has_swapped = self._has_exported_runs = False
        self._sent: list[Refs] = []  # each that may have replaced the store's
        self._last_added: Ref | None = None
        # Each links a blob, if its upload has it. A file may have bytes that are still on the way.
        self.uploads: list[Callable[[Ref, GotTransaction], bool]] = []
        self.needed_tags: set[bytes] = set()  # of linked packs that are the only copy
        self.at_close = ExitStack()
        self.is_closed = False

    def get(self, ref: Ref) -> bytes:
        if ref in self._compressing.blobs:
            return self._compressing.blobs[ref]
        if self.packer.holds(ref):
            return self.packer.read(ref)
        found = self.repository.first_sound(self.repository.places(self.packer.runs, ref, []), [])
        return found.data if found else self.repository.get(ref)

    def part(self, ref: Ref, bounds: Bounds) -> Part:
        if ref in self._compressing.blobs or self.packer.holds(ref):
            return whole_with(self.get(ref), bounds)
        found = self.repository.part_in(self.packer.runs, ref, bounds)
        return found or self.repository.part(ref, bounds)

    def put_part(self, ref: Ref, part: Part, bounds: Bounds) -> tuple[Ref, int]:
        """Store just those ranges of a blob. Returns their key, and how many bytes they take."""
        key, data = remnants.cut(ref, part, bounds)
        stored = self._compression.shrink(data) if self._compression.is_worth_trying(data) else data
        self.packer.add(key, stored, len(data))
        return key, len(stored)

    def has(self, ref: Ref, verify: bool = False) -> bool:
        if ref in self._compressing.blobs or self.packer.holds(ref):
            return True
        places = self.repository.places(self.packer.runs, ref, [])
        return self.repository.first_sound(places, []) is not None if verify else any(places)

    def _may_reuse(self, ref: Ref) -> bool:
        """On disk the old copy is read back, so that new data never rests on a rotten blob."""
        return self.has(ref, verify=not self.repository.files.remote)

    def _names_last_added(self, data: Bytes) -> bool:
        """Then it is new too, as a changed node's parents are, and need not be sought."""
        if self._last_added is None or len(data) > _PARENT_MAX:
            return False
        return isinstance(data, bytes) and self._last_added in data

    def put(self, data: Bytes, compress: bool = False) -> Ref:
        if len(data) > BLOB_MAX:
            raise Refused(errno.EFBIG, f"a blob may have {BLOB_MAX >> 20} MiB")
        ref = ref_of(data)
        if not self._names_last_added(data) and self._may_reuse(ref):
            return ref
        self.has_added, self._last_added = True, ref
        if self.packer.adopt_sent(ref) or any(link(ref, self) for link in self.uploads):
            return ref
        if compress and self._compression.is_worth_trying(data):
            self._compressing.put(ref, data)
        else:
            self.packer.add(ref, data, len(data))
        return ref

    def link(self, place: Place) -> None:
        """Have a blob where it is, in a pack that gc spares."""
        if not self.packer.holds(place.ref):
            self.has_added = True
            self.packer.adopt(place)

    def _require_tags(self) -> None:
        files = self.repository.files
        if not all(map(files.writers.is_writer, self.needed_tags)):
            raise Refused(
                errno.ESTALE,
                f"nothing was committed: the transaction has ended, or was out of touch with "
                f"{files.location} for so long that gc may have freed its writes; write it again",
            )

    def find_piece(self, digest: bytes, data: Bytes) -> tuple[Ref, int] | None:
        if record := self.packer.pieces.get(digest):
            return PIECE.unpack(record)[1:]
        for record in self.repository.pieces(self.packer.runs, digest):
            _, ref, offset = PIECE.unpack(record)
            if self.has(ref) if self.repository.files.remote else self._holds(ref, offset, data):
                return ref, offset
        return None

    def note_piece(self, digest: bytes, ref: Ref, offset: int) -> None:
        self.packer.add_piece(PIECE.pack(digest, ref, offset))

    def _holds(self, ref: Ref, offset: int, data: Bytes) -> bool:
        blob = self._shared.get(ref)
        if blob is None:
            blob = b""
            with suppress(Damaged):
                blob = self.get(ref) if self.has(ref) else b""
            self._shared.put(ref, blob, len(blob) + 256)
        return blob.startswith(data, offset)

    def export(self, change: bytes) -> Pending:
        """All that was put, as a record for another process to `take`. Its files now stay."""
        self._require_tags()
        self._compressing.flush()
        epoch, packer = self.start.refs.epoch, self.packer
        if packer.inline:
            blobs, pieces = packer.inline
            return Pending(VERSION, epoch, tuple(blobs), tuple(pieces), (), change)
        packer.flush(folds=False)
        self._has_exported_runs = True
        runs = tuple(run for run in packer.added if run.file not in packer.replaced)
        return Pending(VERSION, epoch, (), (), runs, change)

    def take(self, record: Pending, is_shared: bool = False) -> None:
        """Have a record's blobs.

        If it `is_shared`, another may take it first, so its runs last for one call of `update`.
        """
        for blob in record.blobs:
            if not self._may_reuse(blob.ref):
                self.packer.add(blob.ref, blob.stored, blob.size)
        for piece in record.pieces:
            self.packer.add_piece(piece)
        if is_shared:
            self.packer.foreign += record.runs
        elif record.runs:
            self.packer.added += record.runs
            self.packer.inline = None
        self.packer.rebase(self.packer.runs)

    def follow(self, spoilt: "GotTransaction") -> None:
        """Go on from a try that gc got in the way of, unless its files may be in the refs."""
        if not spoilt.may_be_published:
            self.packer.take_over(spoilt.packer)

    @property
    def may_be_published(self) -> bool:
        return bool(self._sent) or self._has_exported_runs

    def publish(self, update: Update, before_try: Callable[[int], None] | None = None) -> None:
        """Move the refs to what `update` makes of them.

        It is called again each time that another writer gets in first. It returns None if there is
        nothing left to do, and must do so if it finds its own change: a reply can be lost.
        `before_try` is told how many tries have failed, and takes the place of a random pause.
        """
        repository, state = self.repository, self.repository.state
        with ExitStack() as held:
            for tries in range(_TRIES):
                if before_try:
                    before_try(tries)
                    state = repository.state
                elif tries == _TRIES_WITHOUT_LOCK and not repository.files.remote:
                    held.enter_context(repository.files.refs_locked())
                    state = repository.reload()
                if self._try(state, update):
                    return
                if repository.files.remote and not before_try:
                    time.sleep(random.uniform(0, min(0.02 * tries, 1)))
                old, state = state, repository.reload()
                found = state.refs
                self._sent = [
                    x for x in self._sent if x.generation != found.generation or x == found
                ]
                if state.version == old.version and not old.journal:
                    location = repository.files.location
                    raise StoreError(f"{location} refused a valid conditional put")
        raise StoreError(f"other writers keep changing {repository.files.location}; try again")

    def _try(self, state: LoadedRefs, update: Update) -> bool:
        """False if another writer got in first."""
        if not self._rebuilds:
            self.packer.foreign = ()
            # A journal may have grown since an earlier try folded it.
            self.packer.replaced -= {run.file for run in journal_runs(state.refs.runs)}
            self.packer.rebase(state.refs.runs)
        refs = update(state.refs)
        if refs is None:
            return True
        if state.refs.epoch != self.start.refs.epoch:
            raise _EpochChanged
        self._require_tags()
        self._compressing.flush()
        repository, writer = self.repository, self.repository.journal_writer
        if refs.version < VERSION:
            refs = repository.upgrade(state.refs, refs)
        moved = only_moved_branch(state.refs, refs) if self._fits_a_journal(state) else None
        if moved and state.tip and writer.can_append(state.journal, state.tip, moved):
            assert self.packer.inline
            self.has_swapped = repository.append(state, refs, *self.packer.inline)
        else:
            refs = self._with_our_runs(state, refs)
            starts = moved is not None and writer.should_start(state.refs, moved)
            self.has_swapped = self._swap(state, refs, moved if starts else None)
        if self.has_swapped:
            writer.note_commit(state.refs.generation + 1, moved)
        return self.has_swapped

    def _fits_a_journal(self, state: LoadedRefs) -> bool:
        packer = self.packer
        if self.repository.files.remote or self._rebuilds or state.fault or packer.written:
            return False
        if packer.inline is None or packer.runs != state.refs.runs:
            return False
        return sum(len(blob.stored) for blob in packer.inline[0]) <= COMMIT_MAX

    def _with_our_runs(self, state: LoadedRefs, refs: Refs) -> Refs:
        """Write out all that was put, together with what the journals hold."""
        packer, unfoldable = self.packer, self.repository.unfoldable
        for run in journal_runs(packer.runs):
            if run.file not in unfoldable and self.repository.files.room() >= ROOM_TO_FOLD:
                try:
                    packer.fold(run)
                except Damaged:
                    unfoldable.add(run.file)  # another writer has folded it, or it needs repair
        packer.rebase(packer.runs)
        packer.flush()
        refs = replace(refs, generation=refs.generation + 1, runs=packer.runs)
        if state.fault:
            # The spare may be a step behind, and name runs that have been folded since.
            refs = replace(refs, whole=refs.whole and self._rebuilds)
        return without_live_journal(refs)

    def _swap(self, state: LoadedRefs, refs: Refs, journal_for: bytes | None) -> bool:
        files, journal = self.repository.files, None
        if journal_for:
            journal = new_id(files.writers.tag, FileKind.JOURNAL)
            with suppress(OSError):  # it only saves time, so is no reason for a commit to fail
                refs = self.repository.journal_writer.start(journal, refs, journal_for)
                self.packer.written.append(journal)
        self._sent.append(refs)
        try:
            is_done = self.repository.swap(state, refs)
        except OSError:
            if not files.remote:
                self._sent.pop()
            raise
        if is_done:
            with suppress(OSError, StoreError):  # gc takes whatever is left behind
                files.delete_soon(self.packer.replaced)
        else:
            if not files.remote:
                self._sent.pop()
            self.packer.replaced.update(filter(None, [journal]))
        return is_done

    @property
    def is_before_purge(self) -> bool:
        """Then its files may hold purged bytes, since it folds older packs into its own."""
        return purges(self.repository.refs) != purges(self.start.refs)

    def _is_in_use(self, file: FileId, size: int) -> bool:
        repository = self.repository
        runs, errors = repository.refs.runs, list[Damaged]()
        blobs = () if file[-1] == FileKind.INDEX else scan(repository.files, file, size)
        is_listed = any(each in repository.places(runs, each.ref, errors) for each in blobs)
        return is_listed or bool(errors) or any(run.file == file for run in runs)

    def close(self) -> None:
        self.is_closed = True
        self._compressing.close()
        self.packer.close()
        if not self.may_be_published:
            with suppress(OSError, StoreError):
                self.repository.files.delete(self.packer.written)
        elif not self.has_swapped and self.is_before_purge:
            with suppress(OSError, StoreError):
                files = self.repository.files
                ours = {x: size for x, size in files.sizes().items() if x in self.packer.written}
                files.delete([x for x, size in ours.items() if not self._is_in_use(x, size)])
        self.at_close.close()


def transact(
    repository: Repository,
    work: Callable[[GotTransaction], T],
    rebuilds: bool = False,
    is_fresh: bool = False,
) -> T:
    """Run `work`, which ends by publishing. It is run again if gc gets in between.

    `is_fresh` saves the first look at the refs, at the price of a second try if they have moved.
    """
    spoilt: GotTransaction | None = None
    for tries in range(_TRIES):
        with ExitStack() as closing:
            if spoilt:
                closing.callback(spoilt.close)
            if tries or not is_fresh:
                repository.reload()
            transaction = GotTransaction(repository, rebuilds)
            closing.callback(transaction.close)
            if spoilt and not rebuilds:
                transaction.follow(spoilt)
            try:
                return work(transaction)
            except _EpochChanged:
                pass
            except Damaged:
                if repository.reload().refs.epoch == transaction.start.refs.epoch:
                    raise
            if transaction.is_before_purge:
                spoilt = None
                continue
            closing.pop_all()
            if spoilt:
                spoilt.close()
            spoilt = transaction
    if spoilt:
        spoilt.close()
    raise StoreError(f"gc keeps running on {repository.files.location}; try again")
