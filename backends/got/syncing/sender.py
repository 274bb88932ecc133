"""Copying the blobs of logs and trees that another store lacks."""

from msgspec import Struct

from backends.got import history
from backends.got.blobs import Ref
from backends.got.bounds import include
from backends.got.fs.values import Span
from backends.got.fs.walk import needed_blobs
from backends.got.kv.nodes import Nodes
from backends.got.packs.refs import Branch
from backends.got.packs.remnants import key_of
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction
from backends.got.pieces import PieceFinder
from backends.store import Progress


class _Wanted(Struct):
    size: int | None  # of the blob, if the source has it whole
    bounds: list[int] = []
    spans: set[Span] = set()


class Sender:
    def __init__(self, source: Repository, transaction: GotTransaction, progress: Progress) -> None:
        self._source, self._transaction, self._progress = source, transaction, progress
        self._nodes = Nodes(source)
        self._pieces = PieceFinder(source, transaction)
        self._walked: set[Ref] = set()
        self._new_data: set[Ref] = set()
        # The blobs of data that the target lacks, and that are needed only in part so far.
        self._parts: dict[Ref, _Wanted] = {}
        self._merged: set[Ref] = set()
        self._last: Ref | None = None
        self.sent = 0

    def has_news(self) -> bool:
        """Whether blobs have been sent that the target's refs do not lead to yet."""
        return self._last is not None and not self._transaction.repository.has(self._last)

    def send_branch(self, branch: Branch) -> None:
        self.send_tree(branch.head.root)
        merged = self._send_log(branch)
        for other in merged:
            # A release that knows no merges may have freed it, which loses only a base.
            if other.log not in self._merged and self._source.has(other.log):
                self._merged.add(other.log)
                merged += self._send_log(other, is_merged=True)

    def _send_log(self, branch: Branch, is_merged: bool = False) -> list[Branch]:
        """Returns the logs that were merged into the part that was sent."""
        merged: list[Branch] = []
        ref: Ref | None = branch.log
        while ref is not None and (not is_merged or self._source.has(ref)):
            if not self._send(ref) and self._transaction.start.refs.whole:
                break
            page = history.load(self._source, ref)
            for entry in page.entries:
                if self._source.has(entry.root):
                    self.send_tree(entry.root)
            merged += page.merged
            ref = page.older
        return merged

    def send_tree(self, root: Ref) -> None:
        for item in needed_blobs(self._nodes, root, self._is_wanted):
            if not isinstance(item, Span):
                self._send(item)
                self._walked.add(item)
            elif item.ref in self._new_data:
                self._pieces.note(item)
            elif item.ref in self._parts or not self._transaction.has(item.ref):
                self._want(item)

    def _want(self, span: Span) -> None:
        """A blob is sent whole only once every byte of it has turned out to be needed."""
        ref, source = span.ref, self._source
        if (wanted := self._parts.get(ref)) is None:
            place = next(source.places(source.refs.runs, ref, []), None)
            wanted = self._parts[ref] = _Wanted(place.size if place else None)
        include(wanted.bounds, *span.bounds)
        wanted.spans.add(span)
        if wanted.bounds == [0, wanted.size]:
            self._send(ref)
            self._new_data.add(ref)
            for each in self._parts.pop(ref).spans:
                self._pieces.note(each)

    def send_parts(self) -> None:
        """After the last tree: of the other blobs, the extents that the target's remnants lack."""
        transaction, parts, self._parts = self._transaction, self._parts, {}
        for ref, wanted in parts.items():
            held = transaction.repository.part_in(transaction.packer.runs, ref, ())
            bounds: list[int] = []
            for span in wanted.spans:
                if not (held and held.has(span.bounds)):
                    include(bounds, *span.bounds)
            if bounds and not transaction.has(key_of(ref, bounds)):
                key, length = transaction.put_part(ref, self._source.part(ref, bounds), bounds)
                self._new_data.add(key)
                self._count(key, length)

    def _is_wanted(self, node: Ref) -> bool:
        if node in self._walked:
            return False
        # A blob with a node's bytes may have come as a file's data, without what is below it.
        trusted = self._transaction.start.refs.whole and node not in self._new_data
        return not (trusted and self._transaction.has(node))

    def _send(self, ref: Ref) -> bool:
        if self._transaction.has(ref):
            return False
        found = self._source.fetch(ref)
        self._transaction.packer.add(ref, found.stored, found.place.size)
        self._count(ref, len(found.stored))
        return True

    def _count(self, key: Ref, length: int) -> None:
        self._last = key
        self.sent += length
        self._progress(length)
