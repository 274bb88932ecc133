"""The records of a transaction's writes, as each process that takes part sees them.

A path has one record, named by its hash, so that a read takes one request. A write replaces it,
with a turn that is one more than the turn that it found there. It then leaves a *claim*: an empty
record whose name has the path's hash, that turn and the value's hash. Writes that overlapped in
time claim the same turn, which the commit sees from one listing. No lock or clock is needed.

The opener alone writes the record of the transaction's state. A write looks at that last, and the
commit closes it before it lists, so a write that has returned is in the commit.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from backends.got.blobs import parse, ref_of
from backends.got.packs import pending
from backends.got.packs.files import STAGED, PendingName
from backends.got.packs.repository import Repository
from backends.got.pool import Pool
from backends.got.staging.values import PackedValue, Value, store_value
from backends.store import StagedWrite, StagedWrites, StageState
from backends.tree import Bytes, BytesReader

STATE = "state"
_LEASE_LOOK_SECONDS = 30  # in a bucket, where a look is a request
_AT_ONCE = 256

Claim = tuple[int, str]


class Write(Struct, frozen=True, array_like=True):
    path: bytes
    turn: int
    digest: str
    value: Value | None  # None removes the path


_WRITE, _STATE = Decoder(Write), Decoder(StageState)


class GotStagedWrites(StagedWrites):
    def __init__(self, repository: Repository, tag: bytes) -> None:
        self._repository, self._files, self._tag = repository, repository.files, tag
        self._alive_at = -math.inf
        self._listed: dict[str, tuple[set[Claim], bytes, bool]] = {}

    def state(self) -> StageState | None:
        data = self._load(STATE)
        if data is None:
            return None
        if not self._files.remote or time.monotonic() > self._alive_at + _LEASE_LOOK_SECONDS:
            if not self._files.is_writer(self._tag):
                return None
            self._alive_at = time.monotonic()
        return parse(_STATE, data, "a transaction's state")

    def put(self, path: bytes, data: Bytes | None, after: int | None = None) -> bool:
        label = self._hash(path)
        if after is None:
            after = before.turn if (before := self._write_at(label)) else 0
        value = None if data is None else store_value(self._repository, self._tag, data)
        digest = "removed" if data is None else self._hash(ref_of(data))
        write = Write(path, after + 1, digest, value)
        self._save(label, write)
        self._files.write_pending(self._name(f"{label}_{write.turn}_{digest}"), b"")
        state = self.state()
        return state is not None and state.is_open

    def get(self, path: bytes) -> StagedWrite | None:
        write = self._write_at(self._hash(path))
        return self._shown(write) if write else None

    def paths(self) -> dict[bytes, bool]:
        # A record is read again only if its claims have changed.
        claims, known = self._claims(), dict(self._listed)
        new = [each for each in claims if each not in known or known[each][0] != claims[each]]
        for label, write in self._writes_at(new):
            known[label] = claims[label], write.path, write.value is not None
        self._listed = known
        return {path: exists for _, path, exists in known.values()}

    def _shown(self, write: Write) -> StagedWrite:
        value = write.value
        if value is None:
            return StagedWrite(write.path, None, write.turn)
        if len(value.small) == value.size:
            return StagedWrite(write.path, BytesReader(value.small), write.turn)
        return StagedWrite(write.path, PackedValue(self._files, value), write.turn)

    def _claims(self) -> dict[str, set[Claim]]:
        """By the label of each path's record. One whose writer was killed may have none."""
        claims: dict[str, set[Claim]] = defaultdict(set)
        for name in self._files.list_pending(STAGED):
            if name.tag == self._tag and name.label != STATE:
                label, *claim = name.label.split("_")
                claims[label].update([(int(claim[0]), claim[1])] if claim else ())
        return claims

    def _writes_at(self, labels: list[str]) -> Iterator[tuple[str, Write]]:
        rest = iter(labels)
        with Pool(2 * self._files.parallel or 1, "got-staged") as pool:
            each = pool.map if self._files.parallel else map
            while some := list(islice(rest, _AT_ONCE)):
                found = zip(some, each(self._write_at, some), strict=True)
                yield from ((label, write) for label, write in found if write)

    def _write_at(self, label: str) -> Write | None:
        data = self._load(label)
        return None if data is None else parse(_WRITE, data, "a staged write")

    def _hash(self, data: bytes) -> str:
        return self._files.cipher.digest(data)[:16].hex()

    def _name(self, label: str) -> PendingName:
        return PendingName(STAGED, self._tag, label)

    def _load(self, label: str) -> bytes | None:
        record = pending.load(self._files, self._name(label))
        return None if record is None else record.change

    def _save(self, label: str, change: Write | StageState) -> None:
        record = pending.Pending(1, b"", (), (), (), encode(change))
        pending.save(self._files, self._name(label), record)
