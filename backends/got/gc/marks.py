"""Which blobs a store must keep."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress

from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import BLOB_MAX, Ref
from backends.got.bounds import include
from backends.got.fs.reader import FileReader
from backends.got.fs.values import Span
from backends.got.fs.walk import needed_blobs
from backends.got.gc import summaries
from backends.got.kv.nodes import Nodes
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog, jobs
from backends.got.packs import remnants
from backends.got.packs.refs import Branch, Refs
from backends.got.packs.transaction import GotTransaction
from backends.got.packs.writers import Lease


class LiveBlobs:
    """The blobs that must stay. Each call of `mark` gives those that earlier calls did not."""

    def __init__(
        self,
        transaction: GotTransaction,
        cutoff_ns: int,
        leases: Collection[Lease],
        lenient: bool,
        nodes: Nodes | None = None,
    ) -> None:
        self._transaction, self._repository = transaction, transaction.repository
        self._cutoff_ns, self._leases, self._lenient = cutoff_ns, leases, lenient
        self._nodes = nodes or Nodes(self._repository)
        self._walked: set[Ref] = set()  # apart from `live`: a file may hold a node's very bytes
        self._logs: set[Ref] = set()
        self._merged: list[Branch] = []
        self._seen: set[Ref] = set()  # log pages, and other blobs that are no part of a tree
        self.live: dict[Ref, None] = {}  # in the order of the trees, which suits later reads
        self._complete: set[Ref] = set()  # nodes that a repair has found with all below them
        # A repair may give up pages that a summary lists, so it lets the summaries go.
        self._summaries = {} if lenient else summaries.noted(transaction.start.refs)
        self._kept_summaries: dict[Ref, Ref] = {}
        self._tails: list[summaries.Tail] = []  # that are to get a summary
        self._ranges: dict[Ref, list[int]] = {}  # of the blobs that extents name
        self.on_span: Callable[[Span], None] = lambda _: None
        self.ended_jobs: Collection[bytes] = ()  # The work of any other job stays.
        self.on_step: Callable[[], None] = lambda: None

    def mark(self, refs: Refs, *roots: Ref) -> list[Ref]:
        return self._add(self._needed(refs, roots))

    def mark_open_files(self, readers: Iterable[FileReader]) -> list[Ref]:
        """Of a file that is open in a root that is to go, only the data stays."""
        found, has = [], self._repository.has_part
        for reader in readers:
            if reader.root not in self._walked:
                # What the reader has lost already must not stop gc.
                with suppress(Damaged):
                    held = [span for span in reader.detach() if has(span.ref, span.bounds)]
                    found += self._add(map(self._need, held))
        return found

    def ranges(self, ref: Ref) -> list[int] | None:
        """The bounds of what is needed of a live blob, or None for a tree node or a log page."""
        return None if ref in self._walked or ref in self._seen else self._ranges.get(ref)

    def _need(self, span: Span) -> Ref:
        include(self._ranges.setdefault(span.ref, []), *span.bounds)
        return span.ref

    def _add(self, refs: Iterable[Ref]) -> list[Ref]:
        found = []
        for ref in refs:
            if ref not in self.live:
                self.live[ref] = None
                found.append(ref)
                if len(self.live) % 1024 == 0:
                    self.on_step()
        return found

    def changes(self, refs: Refs) -> bool:
        """Whether gc has a reason to write the refs, even if it frees no blob."""
        return bool(self._tails) or self._without_expired(refs) != refs

    def after_gc(self, refs: Refs) -> Refs:
        """Without the expired branches, and with the records that spare the next gc this walk."""
        blobs, noted = self._transaction, dict(self._kept_summaries)
        for tail in self._tails:
            if len(summary := tail.encode(blobs, self.live)) <= BLOB_MAX:
                noted[tail.pages[0]] = blobs.put(summary)
        refs = Ancestry(blobs, refs).with_bases_noted() if noted else refs
        return summaries.with_noted(self._without_expired(refs), noted)

    def _without_expired(self, refs: Refs) -> Refs:
        leased = {lease.branch for lease in self._leases} - refs.branches.keys()
        leased |= {x.name for x in refs.retired if jobs.is_job(x.name)}.difference(self.ended_jobs)
        kept = (old for old in refs.retired if old.time_ns > self._cutoff_ns or old.name in leased)
        return replace(refs, retired=tuple(kept))

    def _needed(self, refs: Refs, roots: Iterable[Ref]) -> Iterator[Ref]:
        named = [branch.head for branch in refs.branches.values()]
        named += [each.entry for each in catalog.snapshots(self._transaction, refs).values()]
        for root in (*roots, *(entry.root for entry in named)):
            yield from self._tree(root)
        yield from self._whole(catalog.needed_blobs(self._transaction, refs))
        for name, branch in refs.branches.items():
            yield from self._log(name, branch)
        for retired in self._without_expired(refs).retired:
            yield from self._log(retired.name, retired.branch)
        # What later merges need: the logs that were merged, and each root where two branches part.
        yield from (ref for ref, *_ in history.walk(self._transaction, self._merged, self._seen))
        for root in filter(self._repository.has, Ancestry(self._transaction, refs).base_roots()):
            yield from self._tree(root)

    def _log(self, name: bytes, branch: Branch) -> Iterator[Ref]:
        leased = min((each.position for each in self._leases if each.branch == name), default=None)
        if jobs.is_job(name):
            leased = branch.length - jobs.OWN_ENTRIES
        position, was_head_lately, tail = branch.length, True, summaries.Tail()

        def is_leased() -> bool:
            return leased is not None and position >= leased

        for ref, page in history.whole_pages(self._transaction, branch):
            summary = self._summary(ref)
            if summary and not (was_head_lately or is_leased() or self._has_young(summary)):
                tail.older = summary
                yield from self._whole(summary.pages)
                if not tail.is_worth_a_summary:
                    yield from self._keep_summary(ref)
                break
            if summary:
                yield from self._keep_summary(ref)  # A gc that keeps less can still use it.
            yield from self._whole([ref])
            self._merged += page.merged
            tail.add(ref, page)
            for entry in page.entries:
                is_young = entry.time_ns > self._cutoff_ns
                if was_head_lately or is_young or is_leased():
                    tail = summaries.Tail()
                    if self._is_stored(entry.root):
                        yield from self._tree(entry.root)
                position, was_head_lately = position - 1, is_young
            if (key := ref + name) in self._logs:
                return
            self._logs.add(key)
        if tail.is_worth_a_summary:
            self._tails.append(tail)

    def _is_stored(self, root: Ref) -> bool:
        """A search of the packs also finds roots that gc has freed, with parts of their trees."""
        repository = self._repository
        if not repository.has(root):
            return False
        if not self._lenient or any(repository.places(repository.refs.runs, root, [])):
            return True
        with suppress(Damaged):
            for item in needed_blobs(self._nodes, root, lambda ref: ref not in self._complete):
                if not isinstance(item, Span):
                    self._complete.add(item)
                elif not repository.has(item.ref):
                    left = (each.data for each in repository.sound_remnants(item.ref))
                    if not remnants.join(item.ref, left).has(item.bounds):
                        return False
            return True
        return False

    def _summary(self, page: Ref) -> summaries.Summary | None:
        ref = self._summaries.get(page)
        return summaries.load(self._repository, ref) if ref else None

    def _has_young(self, summary: summaries.Summary) -> bool:
        return summary.newest_ns > self._cutoff_ns

    def _keep_summary(self, page: Ref) -> Iterator[Ref]:
        self._kept_summaries[page] = self._summaries[page]
        return self._whole([self._summaries[page]])

    def _whole(self, refs: Iterable[Ref]) -> Iterator[Ref]:
        for ref in refs:
            self._seen.add(ref)
            yield ref

    def _tree(self, root: Ref) -> Iterator[Ref]:
        for item in needed_blobs(
            self._nodes, root, lambda ref: ref not in self._walked, self._lenient
        ):
            if isinstance(item, Span):
                yield self._need(item)
                self.on_span(item)
            else:
                self._walked.add(item)
                yield item
