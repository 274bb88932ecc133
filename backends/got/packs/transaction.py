"""Adding blobs and moving the refs, as one step that happens or does not.

Several writers and gc may work on one store with no server between them. So a transaction first
writes new files, which nothing names yet, and then replaces the refs only if they are unchanged.
The refs therefore never lead to a blob that is not durable, and a crash leaves only unused files.

If another writer got in first, the update is worked out again on the new refs, with the same
files. If gc got in first, the epoch has changed and a blob that we reused may be gone, so
`transact` starts the work again, keeping the full packs. When it is unknown whether the refs moved,
the new files stay.
"""

import errno
import random
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import TypeVar

from msgspec.structs import replace

from backends.common.cache import Cache
from backends.errors import Damaged, Refused, StoreError
from backends.got.blobs import BLOB_MAX, Blobs, Ref, ref_of
from backends.got.packs.pack import PIECE
from backends.got.packs.packer import Packer
from backends.got.packs.pending import Pending
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.got.pool import Pool
from backends.tree import Bytes

T = TypeVar("T")

_TRIES = 200
_COMPRESSING_MAX = 8


class _EpochChanged(Exception):
    """gc ran meanwhile, so blobs that were taken to be there may be gone."""


class Transaction(Blobs):
    """For one thread. One that `rebuilds` starts with no tables, and replaces the store's."""

    def __init__(self, repository: Repository, rebuilds: bool = False) -> None:
        self.repository = repository
        self.start = repository.state
        self._rebuilds, self._compression = rebuilds, repository.compression
        self.packer = Packer(repository, () if rebuilds else self.start.refs.runs, rebuilds)
        self._compressing: dict[Ref, tuple[Future[Bytes], bytes]] = {}
        self._pool = Pool(2, "got-compress")
        self._shared = Cache[Ref, bytes](8 << 20)
        self.may_be_published = self.has_added = self.has_swapped = False
        self._has_exported_runs = False
        self._version = 1

    def get(self, ref: Ref) -> bytes:
        if ref in self._compressing:
            return self._compressing[ref][1]
        if self.packer.holds(ref):
            return self.packer.read(ref)
        found = self.repository.first_sound(self.repository.places(self.packer.runs, ref, []), [])
        return found.data if found else self.repository.get(ref)

    def has(self, ref: Ref, verify: bool = False) -> bool:
        if ref in self._compressing or self.packer.holds(ref):
            return True
        places = self.repository.places(self.packer.runs, ref, [])
        return self.repository.first_sound(places, []) is not None if verify else any(places)

    def put(self, data: Bytes, compress: bool = False) -> Ref:
        if len(data) > BLOB_MAX:
            raise Refused(errno.EFBIG, f"a blob may have {BLOB_MAX >> 20} MiB")
        ref = ref_of(data)
        # On disk the old copy is read back, so that new data never rests on a rotten blob.
        if self.has(ref, verify=not self.repository.files.remote):
            return ref
        self.has_added = True
        if self.packer.adopt_sent(ref):
            return ref
        shrink = self._compression.shrink
        if not compress or not self._compression.is_worth_trying(data):
            self.packer.add(ref, data, len(data))
        elif len(data) < 64 << 10:
            self.packer.add(ref, shrink(data), len(data))
        else:
            data = bytes(data)
            self._compressing[ref] = self._pool.submit(shrink, data), data
            self._take_compressed(_COMPRESSING_MAX)
        return ref

    def note_version(self, version: int) -> None:
        self._version = max(self._version, version)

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

    def _take_compressed(self, at_most: int) -> None:
        while len(self._compressing) > at_most:
            ref = next(iter(self._compressing))
            stored, data = self._compressing.pop(ref)
            self.packer.add(ref, stored.result(), len(data))

    def export(self, change: bytes) -> Pending:
        """All that was put, as a record for another process to `take`. Its files now stay."""
        self._take_compressed(0)
        epoch, packer = self.start.refs.epoch, self.packer
        if packer.inline:
            blobs, pieces = packer.inline
            return Pending(self._version, epoch, tuple(blobs), tuple(pieces), (), change)
        packer.flush(folds=False)
        self.may_be_published = self._has_exported_runs = True
        runs = tuple(run for run in packer.added if run.file not in packer.replaced)
        return Pending(self._version, epoch, (), (), runs, change)

    def take(self, record: Pending, is_shared: bool = False) -> None:
        """Have a record's blobs.

        If it `is_shared`, another may take it first, so its runs last for one call of `update`.
        """
        self.note_version(record.version)
        for blob in record.blobs:
            if not self.has(blob.ref):
                self.packer.add(blob.ref, blob.stored, blob.size)
        for piece in record.pieces:
            self.packer.add_piece(piece)
        if is_shared:
            self.packer.foreign += record.runs
        elif record.runs:
            self.packer.added += record.runs
            self.packer.inline = None
        self.packer.rebase(self.packer.runs)

    def follow(self, spoilt: "Transaction") -> None:
        """Go on from a try that gc got in the way of, unless its files may be in the refs."""
        if not spoilt.may_be_published:
            self.packer.take_over(spoilt.packer)

    def note_refused(self, refs: Refs) -> None:
        """These refs lack what was sent, so it never arrived, unless on a branch deleted since."""
        is_same_epoch = refs.epoch == self.start.refs.epoch
        if self.start.refs.branches.keys() <= refs.branches.keys():
            self.may_be_published = self._has_exported_runs and is_same_epoch

    def publish(
        self, update: Callable[[Refs], Refs | None], before_try: Callable[[int], None] | None = None
    ) -> None:
        """Move the refs to what `update` makes of them.

        It is called again each time that another writer gets in first. It returns None if there is
        nothing left to do, and must do so if it finds its own change: a reply can be lost.
        `before_try` is told how many tries have failed, and takes the place of a random pause.
        """
        repository, state = self.repository, self.repository.state
        for tries in range(_TRIES):
            if before_try:
                before_try(tries)
                state = repository.state
            if not self._rebuilds:
                self.packer.foreign = ()
                self.packer.rebase(state.refs.runs)
            refs = update(state.refs)
            if refs is None:
                return
            if state.refs.epoch != self.start.refs.epoch:
                self.note_refused(state.refs)
                raise _EpochChanged
            self._take_compressed(0)
            self.packer.flush()
            version, generation = max(refs.version, self._version), refs.generation + 1
            refs = replace(refs, version=version, generation=generation, runs=self.packer.runs)
            if state.fault:
                # The spare may be a step behind, and name runs that have been folded since.
                refs = replace(refs, whole=refs.whole and self._rebuilds)
            self.may_be_published = True
            try:
                is_done = repository.swap(state, refs)
            except OSError:
                self.may_be_published = repository.files.remote
                raise
            if is_done:
                self.has_swapped = True
                with suppress(OSError, StoreError):  # gc takes whatever is left behind
                    repository.files.delete_soon(self.packer.replaced)
                return
            self.may_be_published = repository.files.remote
            if repository.files.remote and not before_try:
                time.sleep(random.uniform(0, min(0.02 * tries, 1)))
            old, state = state, repository.reload()
            if state.version == old.version:
                raise StoreError(f"{repository.files.location} refused a valid conditional put")
        raise StoreError(f"other writers keep changing {repository.files.location}; try again")

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.packer.close()
        if not self.may_be_published:
            with suppress(OSError, StoreError):
                self.repository.files.delete(self.packer.written)


def transact(
    repository: Repository,
    work: Callable[[Transaction], T],
    rebuilds: bool = False,
    is_fresh: bool = False,
) -> T:
    """Run `work`, which ends by publishing. It is run again if gc gets in between.

    `is_fresh` saves the first look at the refs, at the price of a second try if they have moved.
    """
    spoilt: Transaction | None = None
    for tries in range(_TRIES):
        with ExitStack() as closing:
            if spoilt:
                closing.callback(spoilt.close)
            if tries or not is_fresh:
                repository.reload()
            transaction = Transaction(repository, rebuilds)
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
            closing.pop_all()
            if spoilt:
                spoilt.close()
            spoilt = transaction
    if spoilt:
        spoilt.close()
    raise StoreError(f"gc keeps running on {repository.files.location}; try again")
