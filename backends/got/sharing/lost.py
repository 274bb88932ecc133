"""Putting back commits that the server acknowledged and then lost.

A server whose conditional put is not atomic can tell two writers that each has replaced the same
refs. One that is restored from a backup does the same in effect. A branch's log only grows, so a
writer can tell: the head that it last saw is no longer in the log. Its files are still there,
though no table lists them, so it copies what is missing and merges that head in again.
"""

from itertools import islice

from msgspec import Struct

from backends.errors import Unsupported
from backends.got import history
from backends.got.blobs import REF_SIZE, Blobs, Part, Ref
from backends.got.bounds import Bounds
from backends.got.fs.values import Span
from backends.got.fs.walk import needed_blobs
from backends.got.heads import Head
from backends.got.kv.nodes import Nodes
from backends.got.merging.ancestry import Ancestry
from backends.got.packs.files import FileKind
from backends.got.packs.refs import Branch, Entry, Refs, Run
from backends.got.packs.repository import Repository, VerifiedBlob
from backends.got.packs.transaction import GotTransaction
from backends.tree import Bytes

_MOST_LOST = 1000


class Seen(Struct, frozen=True):
    """A head that the store has had, and the runs that led to its blobs then."""

    head: Head
    runs: tuple[Run, ...]


class _Earlier(Blobs):
    def __init__(self, repository: Repository, runs: tuple[Run, ...]) -> None:
        self._repository, self._runs = repository, runs

    def fetch(self, ref: Ref) -> VerifiedBlob:
        found = self._repository.first_sound(self._repository.places(self._runs, ref, []), [])
        return found or self._repository.fetch(ref)

    def has(self, ref: Ref) -> bool:
        return any(self._repository.places(self._runs, ref, [])) or self._repository.has(ref)

    def part(self, ref: Ref, bounds: Bounds) -> Part:
        found = self._repository.part_in(self._runs, ref, bounds)
        return found or self._repository.part(ref, bounds)

    def get(self, ref: Ref) -> bytes:
        return self._repository.get(ref) if self._repository.has(ref) else self.fetch(ref).data

    def put(self, data: Bytes, compress: bool = False) -> Ref:
        raise Unsupported("blobs can be added only inside a transaction")


def last_kept(repository: Repository, seen: Seen, refs: Refs) -> Head | None:
    """If the branch has lost the head that was seen, the newest of its ancestors that it has.

    A branch that shares no entry with it was deleted and made anew, and has lost nothing.
    """
    old, current = seen.head.branch, refs.branches.get(seen.head.name)
    if current is None or history.was_added(repository, current, old.head, old.length - 1):
        return None
    # A sync may have put a log in its place that has merged this one.
    if Ancestry(repository, refs).includes(current, old):
        return None
    count = max(current.length - old.length, 0) + _MOST_LOST
    kept = set(islice(history.readable_entries(repository, current), count))
    log = history.readable_entries(_Earlier(repository, seen.runs), old)
    ours, unknown = list(islice(log, _MOST_LOST)), bytes(REF_SIZE)
    for back, entry in enumerate(ours):
        if entry in kept:
            # Its log page is not needed to merge from it.
            return Head(seen.head.name, Branch(entry, old.length - back, unknown))
    if len(ours) < old.length and any(entry.time_ns < ours[-1].time_ns for entry in kept):
        # The log has gone too, but the branch is not a new one. No merge can start from this.
        return Head(seen.head.name, Branch(Entry(unknown, 0), 0, unknown))
    return None


def bring_back_blobs(transaction: GotTransaction, seen: Seen) -> None:
    """Those of the head that was seen. Raises `Damaged` if one is gone."""
    repository = transaction.repository
    earlier = _Earlier(repository, seen.runs)
    root = seen.head.branch.head.root
    for item in needed_blobs(Nodes(earlier), root, lambda ref: not transaction.has(ref)):
        ref = item.ref if isinstance(item, Span) else item
        if isinstance(item, Span) and not (transaction.has(ref) or earlier.has(ref)):
            # gc has left only remnants of that blob, unless its table has gone.
            if not repository.part_in(transaction.packer.runs, ref, item.bounds):
                transaction.put_part(ref, earlier.part(ref, item.bounds), item.bounds)
        elif not transaction.has(ref):
            found = earlier.fetch(ref)
            # Another writer's pack is not safe from gc while nothing lists it.
            is_ours = found.place.file.startswith(repository.files.writers.tag)
            if is_ours and found.place.file[-1] == FileKind.PACKS:
                transaction.packer.adopt(found.place)
            else:
                transaction.packer.add(ref, found.stored, found.place.size)
