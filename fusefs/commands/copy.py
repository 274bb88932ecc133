"""Copying a tree into a store, without a mount."""

import os
import weakref
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import lru_cache, partial

from msgspec import Struct, field
from msgspec.structs import replace

from backends.changes import Content, Extent
from backends.common.paths import split
from backends.errors import Damaged, StoreError
from backends.store import Problem, Progress, Store
from backends.tree import Bytes, Info, Reader, Tree, join
from fusefs.commands.copying.sources import Followed, OneFile
from fusefs.commands.destination import Destination, Rules
from fusefs.common.failures import describe
from fusefs.worktree.conflicts import same_entry
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node

# Looking for holes costs an open, and in a smaller file could save little.
_SPARSE_FROM = 1 << 20


class CopyJob(Struct, frozen=True):
    source: Tree
    rules: Rules = field(default_factory=Rules)
    leave_out: Collection[bytes] = ()  # the destination itself, when it lies in the source
    salvages: bool = False  # copy what is left of a damaged file, as a `repaired` problem


def copy_tree(job: CopyJob, store: Store, progress: Progress) -> list[Problem]:
    """Returns what could not be copied. All the rest is, so a damaged store can be salvaged."""
    first = TreeCopy(job, store, progress)
    try:
        return first.run()
    except (StoreError, OSError):
        if not first.source_has_failed:
            raise
    job.rules.counts.reset()
    # The slow way, in which each file fails alone: it goes through the spool.
    return TreeCopy(job, store, progress, read_first=True).run()


class TreeCopy:
    def __init__(
        self, job: CopyJob, store: Store, progress: Progress, read_first: bool = False
    ) -> None:
        self._job, self._read_first = job, read_first
        self.source, self.progress = job.source, progress
        self.source_has_failed = False
        # A commit may hold more files than there are descriptors, so each is opened when read.
        self.open = lru_cache(maxsize=8)(job.source.open)
        self.destination = Destination(store, job.rules)
        self.problems: list[Problem] = []
        self._links: dict[int, Node] = {}
        # Further names of files, for a store that can link them only once it has the first.
        self._later: list[tuple[bytes, Info, Node, Node]] = []

    def run(self) -> list[Problem]:
        root = self.source.stat(b"")
        assert root is not None
        top = self.destination.tree.root
        root = top.info if isinstance(self.source, OneFile) else self._fitted(b"", root, top)
        self.destination.set_metadata(root, top)  # before a first commit can show anything below it
        for _ in self.fill(b"", root, top):
            self.destination.make_room()
        self.destination.commit()
        if self._later:
            self._link_the_rest()
        return self.problems

    def _link_the_rest(self) -> None:
        destination = self.destination
        store, is_dry = destination.tree.store, self._job.rules.report is not None
        head = store.head.with_hard_links()
        for path, info, directory, first in self._later:
            whole, was = destination.whole(path), directory.info
            try:
                old, shared = head.stat(whole), head.stat(first.path())
                is_stored = destination.tree.state(first) is State.COMMITTED
                if is_stored and old and shared and old.link and old.link == shared.link:
                    destination.note(None, path)
                    continue
                if self._job.rules.guard:
                    self._job.rules.guard(path)
                if not (old and old.is_dir) and (is_dry or store.link(first.path(), whole)):
                    destination.note("M" if old else "A", path)
                else:
                    self.put(path, replace(info, link=0), directory)
                    destination.set_metadata(was, directory)
            except (StoreError, OSError) as error:
                self.problems.append(Problem(path, describe(error)))
            destination.make_room()
        destination.commit()

    def fill(self, path: bytes, info: Info, into: Node) -> Iterator[None]:
        """Copy all below a directory. Yields after each entry, when a commit may be made."""
        # A stack of unfinished directories, since trees may be deeper than Python's own.
        pending = [self._directory(path, info, into)]
        while pending:
            if entry := next(pending[-1], None):
                yield
                if entry[1].is_dir:
                    pending.append(self._directory(*entry))
            else:
                pending.pop()

    def _directory(self, path: bytes, info: Info, into: Node) -> Iterator[tuple[bytes, Info, Node]]:
        """Copy its entries, handing each back to `fill`."""
        destination = self.destination
        try:
            entries = dict(self.source.list(path))
        except (StoreError, OSError) as error:
            self.problems.append(Problem(path, describe(error)))
            return
        if self._job.rules.delete and not isinstance(self.source, OneFile):
            destination.delete_all_but(path, into, entries)
        for name, entry in entries.items():
            below = join(path, name)
            try:
                if entry.is_symlink and isinstance(self.source, Followed):
                    entry = self.source.follow(below)
            except (StoreError, OSError) as error:
                if not destination.is_excluded(below, False):
                    self.problems.append(Problem(below, describe(error)))
                continue
            if below in self._job.leave_out or destination.is_excluded(below, entry.is_dir):
                continue
            try:
                entry = self._fitted(below, entry, into)
                node = self.put(below, entry, into)
            except (StoreError, OSError) as error:
                lack = self._salvage(below, entry, into) if isinstance(error, Damaged) else None
                self.problems.append(Problem(below, lack or describe(error), repaired=bool(lack)))
            else:
                yield below, entry, node
        destination.set_metadata(info, into)

    def _fitted(self, path: bytes, info: Info, directory: Node) -> Info:
        has_owner = self.source.has_owners
        has_mode = has_owner or self.source.has_mode(path)
        return self.destination.fitted(path, info, directory, has_owner, has_mode)

    def put(self, path: bytes, info: Info, directory: Node) -> Node:
        reader, content = partial(self.open, path), partial(self._content, path, info)
        first_name, traits = self._links.get(info.link), self.destination.tree.store.traits
        if first_name and traits.links_afterwards:
            self._later.append((path, info, directory, first_name))
            return first_name
        node = self.destination.put(path, info, directory, reader, content, first_name)
        if info.link and (traits.hard_links or traits.links_afterwards):
            self._links[info.link] = node
        return node

    def _salvage(self, path: bytes, info: Info, directory: Node) -> str | None:
        """Returns what the copy lacks. It replaces nothing, which may be an older, whole copy."""
        destination = self.destination
        with suppress(StoreError, OSError):
            is_wanted = self._job.salvages and not destination.tree.lookup(
                directory, split(path)[1]
            )
            if found := is_wanted and self.source.salvage(path):
                rest, lack = found
                content = partial(destination.spooled, rest.size, self._blocks(rest))
                destination.put(
                    path, replace(info, size=rest.size), directory, lambda: rest, content
                )
                return lack
        return None

    def _content(self, path: bytes, info: Info) -> Content:
        store = self.destination.tree.store
        if self._job.rules.adopts and (content := store.adopt(self.open(path))):
            return content
        if self._read_first:
            whole = self.source.open(path)
            return self.destination.spooled(whole.size, self._blocks(whole))
        ranges = [(0, info.size)] if info.size else []
        self.source.expect(path)
        if not 0 < info.size < _SPARSE_FROM:
            ranges = list(self.open(path).data_ranges())
        reader = _SourceFile(self, path, info)
        extents = [Extent(start, min(end, info.size), reader, start) for start, end in ranges]
        return Content(info.size, [extent for extent in extents if extent.start < extent.end])

    def _blocks(self, reader: Reader) -> Iterator[tuple[int, Bytes]]:
        for start, end in reader.data_ranges():
            for block in reader.blocks(start, end):
                yield start, block
                start += len(block)
                self.progress(len(block))


class _SourceFile(Reader):
    """A file that is read only when the commit gets to it, by when it may have changed."""

    def __init__(self, copy: TreeCopy, path: bytes, info: Info) -> None:
        self._copy, self._path, self._info, self.size = copy, path, info, info.size
        self._reader: weakref.ref[Reader] | None = None
        self._reached = 0

    def read(self, offset: int, size: int) -> Bytes:
        try:
            reader = self._copy.open(self._path)
            is_reopened = self._reader is not None and self._reader() is not reader
            self._reader = weakref.ref(reader)
            if reader.size != self.size or (is_reopened and not self._is_as_listed()):
                raise StoreError(f"{os.fsdecode(self._path)} changed while it was being copied")
            data = reader.read(offset, size)
        except (StoreError, OSError):
            self._copy.source_has_failed = True
            raise
        # A store may read some bytes twice.
        before, self._reached = self._reached, max(self._reached, offset + len(data))
        self._copy.progress(min(self._reached - before, len(data)))
        return data

    def _is_as_listed(self) -> bool:
        return same_entry(self._info, self._copy.source.stat(self._path))
