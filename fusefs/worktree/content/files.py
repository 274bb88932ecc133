"""The half of the working tree that reads and writes files. `tree.py` has the names."""

import errno
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from threading import RLock
from typing import TypeVar

from msgspec.structs import replace

from backends.changes import Content, Extent
from backends.errors import Damaged, Refused
from backends.tree import Bytes, Info, Reader
from backends.waiting import WouldWait
from fusefs.worktree.clock import now_ns
from fusefs.worktree.conflicts import catch_up
from fusefs.worktree.content.compaction import Compaction
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.content.spool import Spool
from fusefs.worktree.content.uploads import LARGE_WRITE, STEP, Uploads
from fusefs.worktree.node import Node
from fusefs.worktree.overlay import Overlay
from fusefs.worktree.waits import answer

T = TypeVar("T")

MAX_INT64 = (1 << 63) - 1
_ADMITTED_AHEAD = 1 << 20


class Files:
    def __init__(self, overlay: Overlay, lock: RLock) -> None:
        self._overlay, self._lock, self._store = overlay, lock, overlay.store
        self._stale_reads = overlay.stale_reads
        traits = overlay.store.traits
        self._is_shared = traits.staleness is not None
        # No head of such a store changes unnoticed.
        self.has_fixed_heads = traits.immutable_roots or traits.remote
        self._keeps_old_heads = traits.immutable_roots and not traits.remote
        self._spool = Spool(traits.is_encrypted)
        self.compaction = Compaction(self._spool, overlay, lock)
        self.uploads = Uploads(overlay, lock)
        self.before_stat: Callable[[], None] | None = None  # may move the head
        self.head_never_moves = False  # so an edited file's old bytes can always be opened again

    def stat(self, node: Node) -> Info:
        if self.before_stat:
            self.before_stat()
        if node.home is not None and self._overlay.may_be_stale(node):
            with self._lock:
                catch_up(self._overlay, node, self._overlay.stat_home(node))
        return node.info

    def _bring_up_to_date(self, node: Node) -> None:
        """As `stat`, without asking a head what it has already said."""
        is_current = self.has_fixed_heads and node.checked == self._overlay.generation
        if not is_current or node.info.size_unknown:
            self.stat(node)

    def open(self, node: Node, writing: bool, truncating: bool = False) -> None:
        with self._lock:
            if self._is_shared and node.draft is None:
                self._bring_up_to_date(node)
            if writing:
                self._overlay.check_changeable(node)
            if truncating:
                self.truncate(node, 0)
            elif node.draft is None and node.reader is None:
                # So that a file that cannot be read fails here, even if it claims to be empty.
                self._overlay.reader(node)
            node.opens += 1
            node.writers += writing

    def open_again(self, node: Node) -> None:
        """Open for reading a file that was read whole, and so may not be read this time."""
        with self._lock:
            if self._is_shared and node.checked != self._overlay.generation:
                self.stat(node)
            if node.home is None or not self._keeps_old_heads:
                self.open(node, False)
            else:
                node.opens += 1
                self._overlay.unread.add(node)

    def close(self, node: Node, writing: bool) -> None:
        with self._lock:
            node.opens -= 1
            if not node.opens:
                self._overlay.unread.discard(node)
            node.writers -= writing
            if not node.writers:
                node.rewritten = 0
                if writing:
                    self._overlay.ledger.unpark(node)
            node.drop_reader(self.head_never_moves)

    def read_all(self, node: Node) -> Bytes:
        """A small file. If it is not open, `Node.drop_reader` must follow."""
        with self._lock:
            if not node.opens:
                self._bring_up_to_date(node)
            elif self._is_shared and not node.is_superseded:
                # The program's own read will be served by the kernel, and never reach us.
                self._stale_reads.on_read(node, self._overlay.generation, self._overlay.base)
            size = node.info.size
            return self._content(node, 0, size).read(0, size)

    def hold(self, node: Node) -> None:
        """Give a file that the head has lost a reader, which it keeps."""
        with self._lock:
            self.stat(node)
            self._overlay.reader(node)

    def read_unopened(self, node: Node) -> Bytes:
        """All of a small file of a read-only tree."""
        with self._lock:
            if self._is_shared and node.checked != self._overlay.generation:
                self.stat(node)
            reader = self._overlay.reader(node)
            node.drop_reader()
        return _read(node, reader, 0, reader.size)

    def read(self, node: Node, offset: int, size: int) -> Bytes:
        with self._lock:
            reader = self._content(node, offset, size)
            if self._is_shared and not node.is_superseded:
                self._stale_reads.on_read(node, self._overlay.generation, self._overlay.base)
            # Without history, a commit may change the bytes under a reader.
            if not self._store.traits.immutable_roots:
                return _read(node, reader, offset, size)
        return _read(node, reader, offset, size)

    def _content(self, node: Node, offset: int, size: int) -> Reader:
        if node.draft is None:
            if node.reader is None and node.opens:
                self.stat(node)  # or it might go on in another writer's version
            return node.reader or self._overlay.reader(node)
        extents = node.draft.overlapping(offset, offset + size)
        uses_old = any(extent.data is None for extent in extents)
        return Content(node.draft.size, extents, self._overlay.reader(node) if uses_old else None)

    def part(self, node: Node, start: int, end: int) -> Content:
        """An open file, with at least the extents of that range. It counts as a read."""
        with self._lock:
            reader = self._content(node, start, end - start)
            if self._is_shared and not node.is_superseded:
                self._stale_reads.on_read(node, self._overlay.generation, self._overlay.base)
            if node.draft and isinstance(reader, Content):
                return reader
            return Content(reader.size, [Extent(0, reader.size)], reader)

    def examine(self, node: Node, question: Callable[..., T], *arguments: int) -> T:
        """Call `question` with a reader of the whole file, which need not be open."""
        with self._lock:
            try:
                if draft := node.draft:
                    old = self._overlay.reader(node) if draft.uses_old else None
                    reader: Reader = Content(draft.size, draft.extents, old)
                else:
                    reader = self._content(node, 0, 0)
                try:
                    return question(reader, *arguments)
                except WouldWait:
                    call = partial(question, draft.content(old) if draft else reader, *arguments)
                    return answer((node, question, arguments), call)
            finally:
                node.drop_reader(self.head_never_moves)

    def open_committed(self, node: Node) -> Reader:
        """A file's bytes in the head, through a reader that the node does not keep."""
        with self._lock:
            return self._overlay.base.open(node.home_path() or node.path())

    def write(self, node: Node, offset: int, data: Bytes, must_keep: bool = False) -> None:
        add = self._spool.add_or_hold if must_keep else self._spool.add
        with self._lock:
            draft, end = node.draft, offset + len(data)
            if draft is None or end > draft.admitted or node.is_superseded:
                self._check_size(node, end)
                if draft is None and node.info.size:
                    self._overlay.reader(node)  # This may wait, so it comes before the spool.
                extents = add(offset, data)
                draft = self._draft(node, keeps_old=True)
                if draft.written:
                    self._admit_ahead(node, draft, end)
            else:
                extents = add(offset, data)
            if self._stale_reads.places and offset < node.stored.size:  # appending loses nothing
                self._stale_reads.on_overwrite(node.names, by=node)
            for extent in extents:
                draft.write(extent)
            self._wrote(node, draft, len(data))
            if len(data) >= LARGE_WRITE and end - draft.row_start >= 2 * STEP:
                self.uploads.offer(node)

    def note_refused_write(self, node: Node) -> None:
        """Move the file's time by the least step, as a sign that copies of its bytes are wrong."""
        with self._lock:
            node.info = replace(node.info, mtime_ns=min(node.info.mtime_ns + 1, MAX_INT64))

    def _admit_ahead(self, node: Node, draft: Draft, end: int) -> None:
        """So that the next small writes need not ask."""
        if self._store.traits.append_only:
            return  # the file's commit ends that
        with suppress(Refused, WouldWait):
            self._check_size(node, size := max(end, draft.size) + _ADMITTED_AHEAD)
            draft.admitted = size

    def truncate(self, node: Node, size: int) -> None:
        with self._lock:
            self._check_size(node, size)
            draft = self._draft(node, keeps_old=size > 0)
            if size < draft.size:
                self._stale_reads.on_overwrite(node.names, by=node)
            draft.truncate(size)
            self._wrote(node, draft, 0)

    def splice(self, node: Node, start: int, end: int, extents: list[Extent]) -> None:
        """Replace a range by extents that have their own data, with holes between."""
        with self._lock:
            self._check_size(node, end)
            dropped = self.examine(node, _count_data, start, end) if node.info.allocated else 0
            draft = self._draft(node, keeps_old=True)
            if start < node.stored.size:
                self._stale_reads.on_overwrite(node.names, by=node)
            draft.splice(start, end, extents)
            added = sum(each.end - each.start for each in extents)
            before = node.info.allocated or 0
            # The count is not exact, and `tar -S` takes a file without blocks for one hole.
            after = max(before - dropped + added, added, 1) if draft.extents else 0
            self._wrote(node, draft, after - before)

    def flush_spool(self) -> None:
        with self._lock:
            self._spool.flush()

    def spool_bytes(self) -> int:
        return self._spool.used()

    def spooled(self, data: Bytes, start: int = 0) -> Content:
        with self._lock:
            return Content(start + len(data), self._spool.add(start, data))

    def _check_size(self, node: Node, size: int) -> None:
        self._overlay.check_changeable(node)
        if size > MAX_INT64:
            raise Refused(errno.EFBIG)
        if (size > node.info.size or node.draft is None) and node.names:
            self._store.admit(node.path(), replace(node.info, size=size))

    def _draft(self, node: Node, keeps_old: bool) -> Draft:
        if node.draft is None:
            if keeps_old and node.info.size:
                if self._overlay.reader(node).intact is not None:
                    raise Damaged("a file that has lost a piece can be replaced, but not changed")
                self._overlay.old_files_edited += 1
            node.draft = Draft(node.info.size)
        return node.draft

    def _wrote(self, node: Node, draft: Draft, added: int) -> None:
        now, allocated = now_ns(), node.info.allocated
        if allocated is not None:
            # At most this. Counting the extents would cost too much for every write.
            allocated = min(allocated + added, draft.size)
        info = replace(node.info, size=draft.size, mtime_ns=now, ctime_ns=now, allocated=allocated)
        self._overlay.set_info(node, info)
        if draft.is_overgrown and not self._store.traits.append_only:
            self._overlay.ledger.make_due(node)


def _count_data(reader: Reader, start: int, end: int) -> int:
    return sum(high - low for low, high in reader.data_within(start, end))


def _read(node: Node, reader: Reader, offset: int, size: int) -> Bytes:
    if reader.intact is not None and offset < reader.intact:
        size = min(size, reader.intact - offset)  # the next read fails
    try:
        return reader.read(offset, size)
    except WouldWait:
        return answer((node, offset, size), partial(reader.read, offset, size))
