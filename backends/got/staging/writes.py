"""A transaction's writes, as each process that takes part sees them.

The opener alone writes the record of the transaction's state, and chooses how the writes are
recorded. Its ticket is its tag, and one more byte that tells that choice.
"""

import math
import time

from msgspec.msgpack import Decoder

from backends.got.blobs import parse
from backends.got.packs.files import TAG_SIZE
from backends.got.packs.repository import Repository
from backends.got.staging.appended import AppendedRecords
from backends.got.staging.claims import ClaimedRecords
from backends.got.staging.records import STATE, Found, Records, Write, load
from backends.got.upload import Value, content_of, store_value
from backends.staging import StagedWrite, StagedWrites, StageState
from backends.tree import Bytes, BytesReader

APPENDED, CLAIMED = b"a", b"c"
_LEASE_LOOK_SECONDS = 30  # in a bucket, where a look is a request

_STATE = Decoder(StageState)


class GotStagedWrites(StagedWrites):
    def __init__(self, repository: Repository, ticket: bytes) -> None:
        self._repository, self._files, self._tag = repository, repository.files, ticket[:TAG_SIZE]
        self._records: Records = (
            AppendedRecords(self._files, self._tag)
            if ticket[TAG_SIZE:] == APPENDED
            else ClaimedRecords(self._files, self._tag, self._is_open)
        )
        self._alive_at = -math.inf

    def _tag_for_packs(self) -> bytes:
        return self._tag

    def state(self) -> StageState | None:
        data = load(self._files, self._tag, STATE)
        if data is None:
            return None
        if not self._files.remote or time.monotonic() > self._alive_at + _LEASE_LOOK_SECONDS:
            if not self._files.is_writer(self._tag):
                return None
            self._alive_at = time.monotonic()
        return parse(_STATE, data, "a transaction's state")

    def _is_open(self) -> bool:
        state = self.state()
        return state is not None and state.is_open

    def put(self, path: bytes, data: Bytes | None, after: int | None = None) -> bool:
        if after is None:
            after = self._records.turn(path)
        return self._records.add(Write(path, after, None if data is None else self._store(data)))

    def _store(self, data: Bytes) -> Value:
        return store_value(self._repository, self._tag, data)

    def get(self, path: bytes) -> StagedWrite | None:
        found = self._records.last(path)
        return self._shown(found) if found else None

    def paths(self) -> dict[bytes, bool]:
        return self._records.paths()

    def _shown(self, found: Found) -> StagedWrite:
        path, value = found.write.path, found.write.value
        if value is None:
            return StagedWrite(path, None, found.turn)
        if len(value.small) == value.size:
            return StagedWrite(path, BytesReader(value.small), found.turn)
        return StagedWrite(path, content_of(self._repository, value), found.turn)
