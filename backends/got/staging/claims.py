"""Records for a bucket or a network's disk, where a name is all that machines can agree on.

A path has one record, named by its hash, so that a read takes one request. A write replaces it,
with a turn that is one more than the turn that it found there. It then leaves a *claim*: an empty
record whose name has the path's hash, that turn and the value's hash. Writes that overlapped in
time claim the same turn, which the commit sees from one listing. No lock or clock is needed.

A write looks at the stage's state last, and the commit closes that before it lists, so a
write that has returned is in the commit.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice

from backends.common.pool import IO, Jobs
from backends.errors import Damaged
from backends.got.packs.files import Files
from backends.got.packs.writers import STAGED
from backends.got.staging.records import Records, Write, load, parse_write, save
from backends.got.upload import identity

_AT_ONCE = 256

Claim = tuple[int, str]


class ClaimedRecords(Records):
    def __init__(self, files: Files, tag: bytes, round: int, is_open: Callable[[], bool]) -> None:
        super().__init__(files, tag, round)
        self._is_open = is_open
        self._listed: dict[str, tuple[set[Claim], bytes, bool]] = {}

    def turn(self, path: bytes) -> int:
        return write.after + 1 if (write := self.last(path)) else 0

    def count(self) -> int:
        return sum(len(each) + 1 for each in self._claims().values())

    def add(self, write: Write) -> bool:
        label, (turn, digest) = self._hash(write.path).hex(), self._claim(write)
        save(self._files, self._tag, self.prefix + label, write)
        self._files.writers.write_pending(self._name(f"{label}_{turn}_{digest}"), b"")
        return self._is_open()

    def last(self, path: bytes) -> Write | None:
        return self._write_at(self._hash(path).hex())

    def paths(self) -> dict[bytes, bool]:
        # A record is read again only if its claims have changed.
        claims, known = self._claims(), dict(self._listed)
        new = [each for each in claims if each not in known or known[each][0] != claims[each]]
        for label, write in self._writes_at(new):
            known[label] = claims[label], write.path, write.value is not None
        self._listed = known
        return {path: exists for _, path, exists in known.values()}

    def seal(self) -> Iterator[tuple[Write, bool]]:
        claims = self._claims()
        for label, write in self._writes_at(list(claims)):
            have_overlapped = _have_overlapped(self._claim(write), claims.pop(label))
            yield write, have_overlapped
        if claims:
            raise Damaged(f"{len(claims)} of the transaction's writes have been deleted")

    def _claim(self, write: Write) -> Claim:
        return write.after + 1, self._hash(identity(write.value)).hex()

    def _claims(self) -> dict[str, set[Claim]]:
        """By the label of each path's record. One whose writer was killed may have none."""
        claims: dict[str, set[Claim]] = defaultdict(set)
        for name in self._files.writers.list_pending(STAGED):
            if name.tag == self._tag and name.label.startswith(self.prefix):
                label, *claim = name.label.removeprefix(self.prefix).split("_")
                claims[label].update([(int(claim[0]), claim[1])] if claim else ())
        return claims

    def _writes_at(self, labels: list[str]) -> Iterator[tuple[str, Write]]:
        rest = iter(labels)
        with closing(Jobs(IO, 2 * self._files.parallel)) as jobs:
            while some := list(islice(rest, _AT_ONCE)):
                found = zip(some, jobs.map(self._write_at, some), strict=True)
                yield from ((label, write) for label, write in found if write)

    def _write_at(self, label: str) -> Write | None:
        data = load(self._files, self._tag, self.prefix + label)
        return None if data is None else parse_write(data)


def _have_overlapped(last: Claim, claims: set[Claim]) -> bool:
    """Whether one turn has two values, or a slow write has replaced another value's later turn."""
    claims = claims | {last}
    return len(dict(claims)) < len(claims) or min(claims)[0] == 0 or max(claims)[1] != last[1]
