"""Copying a tree into a store, without a mount."""

import errno
import os
import weakref
from collections.abc import Iterator
from functools import lru_cache

from msgspec import Struct

from backends.changes import Content, Extent
from backends.errors import Damaged, Refused, StoreError
from backends.store import Problem, Progress, Store
from backends.tree import Bytes, Info, Reader, Tree, join
from fusefs.commands.diff import same_content
from fusefs.common.failures import describe
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.conflicts import same_entry
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

# Looking for holes costs an open, and in a smaller file could save little.
_SPARSE_FROM = 1 << 20
_MAX_SPOOLED = 256 << 20
_SECOND = 10**9


class Plan(Struct, frozen=True):
    source: Tree
    delete: bool = False
    leave_out: bytes | None = None  # the destination itself, when it lies in the source


def copy_tree(plan: Plan, store: Store, progress: Progress) -> list[Problem]:
    """Returns what could not be copied. All the rest is, so a damaged store can be salvaged."""
    first = _Copy(plan, store, progress, read_first=False)
    try:
        return first.run()
    except (StoreError, OSError):
        if not first.source_has_failed:
            raise
    # The slow way, in which each file fails alone: it goes through the spool.
    return _Copy(plan, store, progress, read_first=True).run()


class _Copy:
    def __init__(self, plan: Plan, store: Store, progress: Progress, read_first: bool) -> None:
        self._plan, self._read_first = plan, read_first
        self.source, self.progress = plan.source, progress
        self._spooled_bytes = 0
        self.source_has_failed = False
        # A commit may hold more files than there are descriptors, so each is opened when read.
        self.open = lru_cache(maxsize=8)(plan.source.open)
        self._tree = WorkTree(store)
        self._committer = Committer(self._tree)
        self._links: dict[int, Node] = {}
        self._problems: list[Problem] = []

    def run(self) -> list[Problem]:
        root = self.source.stat(b"")
        assert root is not None
        # A stack of unfinished directories, since trees may be deeper than Python's own.
        pending = [self._directory(b"", root, self._tree.root)]
        while pending:
            if below := next(pending[-1], None):
                pending.append(self._directory(*below))
            else:
                pending.pop()
        self._committer.commit()
        return self._problems

    def _directory(self, path: bytes, info: Info, into: Node) -> Iterator[tuple[bytes, Info, Node]]:
        """Copy its entries, handing each directory among them back to `run`."""
        try:
            entries = dict(self.source.list(path))
        except (StoreError, OSError) as error:
            self._problems.append(Problem(path, describe(error)))
            return
        if self._plan.delete:
            for name in [name for name, _ in self._tree.entries(into) if name not in entries]:
                self._tree.remove_all(into, name)
        for name, entry in entries.items():
            below = join(path, name)
            if below == self._plan.leave_out:
                continue
            try:
                node = self._entry(below, entry, into, name)
            except (StoreError, OSError) as error:
                self._problems.append(Problem(below, describe(error)))
                continue
            if self._committer.is_crowded or self._spooled_bytes > _MAX_SPOOLED:
                self._spooled_bytes = 0
                self._committer.commit()
            if entry.is_dir:
                yield below, entry, node
        self._copy_metadata(info, into)

    def _entry(self, path: bytes, info: Info, directory: Node, name: bytes) -> Node:
        tree = self._tree
        old = tree.lookup(directory, name)
        first_name = self._links.get(info.link)
        if old is not None and first_name in (None, old) and self._is_unchanged(path, info, old):
            node = old
        else:
            tree.store.admit(path, info)
            content = self._content(path, info) if info.is_file and not first_name else None
            if old is not None:
                self._clear(directory, name, old)
            if first_name:
                tree.link(first_name, directory, name)
                return first_name
            blank = Info(info.mode, len(info.target), target=info.target, rdev=info.rdev)
            node = tree.create(directory, name, blank)
            if content is not None:
                tree.set_content(node, content)
        if info.link:
            self._links[info.link] = node
        if not info.is_dir:
            self._copy_metadata(info, node)
        return node

    def _clear(self, directory: Node, name: bytes, old: Node) -> None:
        if old.info.is_dir and not self._plan.delete and next(self._tree.entries(old), None):
            raise Refused(errno.EISDIR, "a directory is in the way; use --delete to replace it")
        self._tree.remove_all(directory, name)

    def _is_unchanged(self, path: bytes, info: Info, node: Node) -> bool:
        old = node.info
        if old.mode >> 12 != info.mode >> 12 or (old.target, old.rdev) != (info.target, info.rdev):
            return False
        if old.nlink > info.nlink:
            return False  # or its metadata would also go to names that the source keeps apart
        if not info.is_file:
            return True
        if old.size != info.size or node.draft is not None:
            return False
        # Whole seconds are too coarse to trust, and are what formats without times give.
        if old.mtime_ns == info.mtime_ns and info.mtime_ns % _SECOND:
            return True
        try:
            ours = self._tree.open_committed(node)
            return same_content(self.open(path), ours)
        except Damaged:
            return False

    def _content(self, path: bytes, info: Info) -> Content:
        if self._read_first:
            return self._spooled(self.source.open(path))
        ranges = [(0, info.size)] if info.size else []
        if not 0 < info.size < _SPARSE_FROM:
            ranges = list(self.open(path).data_ranges())
        reader = _SourceFile(self, path, info)
        extents = [Extent(start, min(end, info.size), reader, start) for start, end in ranges]
        return Content(info.size, [extent for extent in extents if extent.start < extent.end])

    def _spooled(self, reader: Reader) -> Content:
        extents: list[Extent] = []
        for start, end in reader.data_ranges():
            for block in reader.blocks(start, end):
                extents += self._tree.spooled(block, start).extents
                start += len(block)
                self._spooled_bytes += len(block)
                self.progress(len(block))
        return Content(reader.size, extents)

    def _copy_metadata(self, info: Info, node: Node) -> None:
        tree, old = self._tree, node.info
        # A format that rounds times would otherwise look out of date for ever.
        is_rounded = not tree.store.keeps_metadata and tree.state(node) is State.COMMITTED
        slack = 2 * _SECOND if is_rounded else 0
        is_same = (old.mode, old.uid, old.gid) == (info.mode, info.uid, info.gid)
        if not is_same or abs(old.mtime_ns - info.mtime_ns) > slack:
            times = {"atime_ns": info.atime_ns, "mtime_ns": info.mtime_ns}
            tree.set_info(node, mode=info.mode, uid=info.uid, gid=info.gid, **times)
        if tree.store.keeps_xattrs and old.xattrs != info.xattrs:
            for name, value in (dict.fromkeys(dict(old.xattrs)) | dict(info.xattrs)).items():
                tree.set_xattr(node, name, value)


class _SourceFile(Reader):
    """A file that is read only when the commit gets to it, by when it may have changed."""

    def __init__(self, copy: _Copy, path: bytes, info: Info) -> None:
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
