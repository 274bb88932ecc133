"""A stage's writes, as each process that takes part sees them.

The opener alone writes the record of the stage's state, and chooses how the writes are recorded.
Its ticket is its tag, and one more byte that tells that choice.
"""

import errno
import math
import time
from collections.abc import Callable
from functools import partial

from msgspec import Struct
from msgspec.msgpack import Decoder

from backends.errors import Refused
from backends.got.blobs import parse
from backends.got.packs.repository import Repository
from backends.got.packs.writers import STAGED, TAG_SIZE, PendingName
from backends.got.staging.appended import AppendedRecords
from backends.got.staging.claims import ClaimedRecords
from backends.got.staging.records import STATE, WANTED, Records, Write, load
from backends.got.upload import content_of, store_value
from backends.staging import Round, StagedWrite, StagedWrites
from backends.tree import Bytes

APPENDED, CLAIMED = b"a", b"c"
ANSWER_SECONDS = 120  # for the opener to notice that a first round is wanted
_LEASE_LOOK_SECONDS = 30  # in a bucket, where a look is a request


class State(Struct, frozen=True, array_like=True):
    number: int = 0  # of the round; 0 before the first
    root: str = ""
    removed: frozenset[bytes] = frozenset()
    is_open: bool = False


_STATE = Decoder(State)


class GotRound(Round):
    def __init__(
        self, repository: Repository, ticket: bytes, state: State, is_open: Callable[[], bool]
    ) -> None:
        self._repository, self._tag = repository, ticket[:TAG_SIZE]
        self.state, self.root, self.removed = state, state.root, state.removed
        self.records: Records = (
            AppendedRecords(repository.files, self._tag, state.number)
            if ticket[TAG_SIZE:] == APPENDED
            else ClaimedRecords(repository.files, self._tag, state.number, is_open)
        )

    def turn(self, path: bytes) -> int:
        return self.records.turn(path)

    def put(self, path: bytes, data: Bytes | None, after: int | None = None) -> bool:
        after = self.turn(path) if after is None else after
        value = None if data is None else store_value(self._repository, self._tag, data)
        return self.records.add(Write(path, after, value))

    def get(self, path: bytes) -> StagedWrite | None:
        write = self.records.last(path)
        return self.shown(write) if write else None

    def paths(self) -> dict[bytes, bool]:
        return self.records.paths()

    def shown(self, write: Write, is_contested: bool = False) -> StagedWrite:
        content = content_of(self._repository, write.value) if write.value else None
        return StagedWrite(write.path, content, is_contested)


class GotStagedWrites(StagedWrites):
    def __init__(self, repository: Repository, ticket: bytes) -> None:
        self._repository, self._files = repository, repository.files
        self._ticket, self._tag = ticket, ticket[:TAG_SIZE]
        self._round: GotRound | None = None
        self._alive_at = -math.inf

    def round(self) -> GotRound | None:
        began = time.monotonic()
        while (state := self._load_state()) and not state.is_open:
            self._wait(state, time.monotonic() - began)
        if state is None:
            return None
        round = self._round
        if round is None or round.state != state:
            is_open = partial(self._is_open, state.number)
            round = self._round = GotRound(self._repository, self._ticket, state, is_open)
        return round

    def _wait(self, state: State, seconds: float) -> None:
        if not state.number:
            if seconds > ANSWER_SECONDS:
                raise Refused(
                    errno.ETIMEDOUT,
                    f"the process that opened {self._files.location} does not answer; "
                    "see that it still runs, or open the store in this process",
                )
            self._files.writers.write_pending(PendingName(STAGED, self._tag, WANTED), b"")
        time.sleep(min(max(seconds / 4, 0.1 if self._files.remote else 0.005), 1))

    def _load_state(self) -> State | None:
        data = load(self._files, self._tag, STATE)
        if data is None:
            return None
        if not self._files.remote or time.monotonic() > self._alive_at + _LEASE_LOOK_SECONDS:
            if not self._files.writers.is_writer(self._tag):
                return None
            self._alive_at = time.monotonic()
        return parse(_STATE, data, "a transaction's state")

    def _is_open(self, number: int) -> bool:
        state = self._load_state()
        return state is not None and state.is_open and state.number == number
