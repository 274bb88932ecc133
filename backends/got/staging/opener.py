"""The opener's side of a stage: keeping it alive, and beginning and ending its rounds."""

import errno
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from msgspec.structs import replace

from backends.errors import Damaged, Refused, StoreError
from backends.got.packs.files import FileId
from backends.got.packs.repository import Repository
from backends.got.packs.writers import STAGED, TAG_SIZE, Lease, PendingName
from backends.got.staging.appended import can_append
from backends.got.staging.records import STATE, WANTED, Records, save
from backends.got.staging.writes import APPENDED, CLAIMED, GotRound, GotStagedWrites, State
from backends.staging import Stage, StagedWrite
from backends.tree import Bytes

LEASE_SECONDS = 600  # for which a dead opener's writes stay in a bucket
_LOOK_SECONDS = 1.0


class GotStage(GotStagedWrites, Stage):
    def __init__(self, repository: Repository, lease: Callable[[], Lease]) -> None:
        """`lease` gives where the branch stands."""
        files, self._position = repository.files, lease
        self._lease = replace(lease(), seconds=LEASE_SECONDS)
        self._held = files.writers.as_new_writer(self._lease)
        self.ticket = self._held.tag + (APPENDED if can_append(files) else CLAIMED)
        super().__init__(repository, self.ticket)
        self._changed = threading.Condition()
        self._state: State | None = None  # None once it is closed
        self._saved: State | None = None
        self._given: set[FileId] = set()  # the packs that a commit may have linked
        self._records: Records | None = None  # of the round, as the opener holds it open
        self._count = 0  # of its records when it began
        self._closing = threading.Event()
        try:
            self._set(State())
        except BaseException:
            self._held.close()
            raise
        if files.remote:
            threading.Thread(target=self._keep_alive, name="got-stage", daemon=True).start()

    def _keep_alive(self) -> None:
        waited = 0.0
        while not self._closing.wait(_LOOK_SECONDS):
            waited += _LOOK_SECONDS
            with suppress(StoreError), self._changed:
                if self._state and self._state != self._saved:
                    self._set(self._state)
                if self._state and waited > LEASE_SECONDS / 10:
                    # A lapsed lease stays so, since gc may have freed some of the writes.
                    if not self._files.writers.is_writer(self._tag):
                        return
                    self._held.renew(self._lease)
                    waited = 0

    def _set(self, state: State) -> None:
        """Our own threads see it at once, and other processes when it has been saved."""
        with self._changed:
            self._state, self._saved = state, None
            self._changed.notify_all()
            save(self._files, self._tag, STATE, state)
            self._saved = state

    def _load_state(self) -> State | None:
        return self._state

    def _wait(self, state: State, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._state is not state)

    def is_wanted(self) -> bool:
        return self._files.load(PendingName(STAGED, self._tag, WANTED).path).data is not None

    def begin(
        self, root: str, removed: Iterable[bytes], writes: Iterable[tuple[bytes, Bytes | None]]
    ) -> None:
        assert self._state
        state, old = State(self._state.number + 1, root, frozenset(removed)), self._round
        if old is None:
            self._set(state)  # so that those who wait know that they have been heard
        else:
            self._lease = replace(self._position(), seconds=LEASE_SECONDS)
        round = GotRound(self._repository, self.ticket, state, lambda: True)
        self._records = round.records
        self._records.begin()
        for path, data in writes:
            round.put(path, data, 0)
        self._count = self._records.count()
        self._set(replace(state, is_open=True))
        self.round()
        if old:
            with suppress(StoreError, OSError):  # `close` tries again
                self._delete(lambda name: name.label.startswith(old.records.prefix))

    def remove(self, path: bytes) -> None:
        assert self._state
        self._set(replace(self._state, removed=self._state.removed | {path}))

    def has_writes(self) -> bool:
        return self._records is not None and self._records.count() != self._count

    def seal(self) -> Iterator[StagedWrite]:
        assert self._state
        assert self._round
        assert self._records
        self._set(replace(self._state, is_open=False))
        self._records.close()
        try:
            for write, is_contested in self._records.seal():
                self._given.update(at.file for _, at in (write.value.blobs if write.value else ()))
                yield self._round.shown(write, is_contested)
        except Damaged:
            self._require_alive()  # which is the likelier cause
            raise
        self._require_alive()

    def resume(self) -> None:
        assert self._state
        assert self._records
        self._records.hold()
        with suppress(StoreError):  # it is saved as soon as the bucket answers
            self._set(replace(self._state, is_open=True))

    def _require_alive(self) -> None:
        if not self._files.writers.is_writer(self._tag):
            raise Refused(
                errno.ESTALE,
                f"nothing was committed: the transaction was out of touch with "
                f"{self._files.location} for {LEASE_SECONDS} seconds; write it again",
            )

    def _delete(self, is_over: Callable[[PendingName], bool]) -> None:
        found = self._files.writers.list_pending(STAGED)
        self._files.writers.delete_pending(x for x in found if x.tag == self._tag and is_over(x))

    def close(self) -> None:
        self._closing.set()
        with self._changed:
            self._state = None
            self._changed.notify_all()
        files = self._files
        with suppress(OSError, StoreError):  # gc takes whatever is left behind
            # The state goes first, or a reader could take a deleted record for no write.
            files.writers.delete_pending([PendingName(STAGED, self._tag, STATE)])
        if self._records:
            self._records.close()
            with suppress(OSError, StoreError):
                self._delete(lambda _: True)
                files.delete({x for x in files.sizes() if x[:TAG_SIZE] == self._tag} - self._given)
        self._held.close()
