"""From the changes of a commit to the entries that must be written.

The writer has to know how far a commit will reach before it starts, and a refused change must leave
the file alone. So a `Plan` first works out the directory edits and their size without writing, and
`Plan.write` then produces the entries.

Committed data is never changed, because snapshots and open readers point at it. New content is a
new entry. A rename copies the entry, because its name is also in the local header. A new mode or
time, and a removal, change the central directory alone.
"""

import errno
import os
import stat
from collections import deque
from collections.abc import Sequence

from backends.changes import Change
from backends.common.paths import above
from backends.errors import Damaged, Refused
from backends.tree import BytesReader, Info, Reader, join
from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog
from backends.zip.format.metadata import SECOND, mode_and_mtime, set_mode, set_mtime
from backends.zip.format.names import RESERVED, pin, set_name
from backends.zip.read.contents import Contents
from backends.zip.read.tree import ZipTree
from backends.zip.write.output import Output

MAX_FILE_SIZE = 1 << 44
# An upper estimate of an entry's local header and central record, without its name.
OVERHEAD = 256
_NOTHING = BytesReader(b"")


def admit(path: bytes, info: Info) -> None:
    if info.mode & 0o170000 not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
        raise Refused(errno.EPERM, "a ZIP archive cannot hold FIFOs, sockets or devices")
    if path.startswith(RESERVED) and path.partition(b"/")[0] == RESERVED:
        raise Refused(errno.EPERM, "the name .fusefs in the root of a ZIP archive is reserved")
    if len(path) >= r.SHORT:
        raise Refused(errno.ENAMETOOLONG, f"a path in a ZIP archive has under {r.SHORT} bytes")
    if info.size > MAX_FILE_SIZE:
        raise Refused(errno.EFBIG, f"a file in a ZIP archive has at most {MAX_FILE_SIZE >> 40} TiB")


def new_entry(key: bytes, size: int, mode: int, mtime_ns: int) -> r.Entry:
    entry = r.Entry(key, size, size)
    set_name(entry, key)
    set_mode(entry, mode)
    set_mtime(entry, mtime_ns)
    return entry


def can_copy(contents: Contents, entry: r.Entry) -> bool:
    """False if damage hides where the entry's data begins or ends."""
    try:
        return contents.data_start(entry) + entry.packed_size <= contents.end
    except Damaged:
        return False


class Plan:
    def __init__(self, tree: ZipTree, changes: Sequence[Change], append_only: bool) -> None:
        self._tree, self._catalog, self._append_only = tree, tree.catalog, append_only
        self._changed = {change.path for change in changes}
        self._cleared: set[bytes] = set()
        self._emptied: set[bytes] = set()  # directories that lost an entry
        self.edits: dict[bytes, r.Entry | None] = {}
        # An entry to write, with its content, or the old path and entry to copy that from.
        self._writes: list[tuple[r.Entry, Reader | tuple[bytes, r.Entry]]] = []
        self.size = 0
        for change in changes:
            if change.path:
                self._take(change)

    def _take(self, change: Change) -> None:
        path, info, source = change.path, change.info, change.source
        stays = source == path and self._cleared.isdisjoint(above(path))
        if info is None or not stays:
            self._clear(path)
        if info is None:
            return
        admit(path, info)
        if info.is_dir:
            self._take_directory(path, info, source, stays)
        elif info.is_symlink and not self._has_target(source, info.target):
            self._add(path, info, BytesReader(info.target))
        elif (content := change.content) is not None:
            if stays:
                self._refuse_if_append_only(path)
            if content.old is not None and any(each.data is None for each in content.extents):
                # The new entry keeps some old bytes, so read the old one whole to check its CRC.
                # Otherwise damaged bytes would be stored under a new CRC that fits them.
                # The reader remembers a failure, so the caller can tell which file is at fault.
                deque(content.old.blocks(), maxlen=0)
            self._add(path, info, content)
        elif source is None:
            self._add(path, info, _NOTHING)
        elif source == path:
            self._set_metadata(path, self._old(path), info, stays)
        else:
            self._copy(source, path, info)

    def _take_directory(self, path: bytes, info: Info, source: bytes | None, stays: bool) -> None:
        key = path + b"/"
        old = self._catalog.entry(key) if stays else None
        if old is None:
            self._add(key, info, _NOTHING)
        elif not self._append_only:
            # An append-only archive skips this change rather than refuse it, because programs such
            # as cp -a set a directory's mode and time after filling it.
            self._set_metadata(key, old, info, stays)
        if source is not None and not stays:
            self._bring_descendants(source, path)

    def _bring_descendants(self, top: bytes, new_top: bytes) -> None:
        pending = [(top, new_top)]
        while pending:
            old_folder, folder = pending.pop()
            for name, info in self._tree.list(old_folder):
                source, path = join(old_folder, name), join(folder, name)
                if path in self._changed:
                    continue
                if info.is_dir:
                    self._add(path + b"/", info, _NOTHING)
                    pending.append((source, path))
                else:
                    self._copy(source, path, None)

    def _old(self, path: bytes) -> r.Entry:
        if (entry := self._catalog.entry(path)) is None:
            raise Refused(errno.ENOENT, f"there is no file {os.fsdecode(path)!r}")
        return entry

    def _has_target(self, source: bytes | None, target: bytes) -> bool:
        old = None if source is None else self._tree.stat(source)
        return old is not None and old.target == target

    def _refuse_if_append_only(self, key: bytes) -> None:
        if self._append_only:
            raise Refused(
                errno.EPERM, f"the archive is append-only, and {os.fsdecode(key)!r} is committed"
            )

    def _clear(self, path: bytes) -> None:
        index = self._catalog.index
        if index.get(path) is not None:
            keys = [path]
        elif index.has_prefix(path + b"/"):
            if not self._cleared.isdisjoint(above(path)):
                return
            self._cleared.add(path)
            keys = [key for key, _ in self._catalog.below(path + b"/")]
        else:
            return
        self._refuse_if_append_only(path)
        self._emptied.add(path.rpartition(b"/")[0])
        self.edits.update(dict.fromkeys(keys))

    def _add(self, key: bytes, info: Info, content: Reader) -> None:
        entry = self.edits[key] = new_entry(key, content.size, info.mode, info.mtime_ns)
        self._writes.append((entry, content))
        self.size += OVERHEAD + 2 * len(key) + content.size

    def _set_metadata(self, key: bytes, entry: r.Entry, info: Info, stays: bool) -> None:
        """New metadata goes into the directory alone."""
        mode, mtime_ns = mode_and_mtime(entry, info.is_dir)
        new_mode = mode != info.mode
        new_time = mtime_ns // SECOND != info.mtime_ns // SECOND
        if stays and not new_mode and not new_time:
            return
        self._refuse_if_append_only(key)
        if new_mode:
            # Other programs use the entry's host system to decode a legacy name and to split it at
            # backslashes, so the host may become Unix only if the name needs neither.
            is_neutral = entry.name.isascii() and b"\\" not in entry.name
            set_mode(entry, info.mode, keep_host=not is_neutral)
        if key in self._catalog.displaced:
            pin(entry, key)
        if new_time or not entry.extra:
            set_mtime(entry, info.mtime_ns)
        self.edits[key] = entry
        self.size += OVERHEAD + len(key)

    def _copy(self, source: bytes, path: bytes, info: Info | None) -> None:
        """The name is in the local header too, so an entry cannot move without its data."""
        old, entry = self._old(source), self._old(source)
        set_name(entry, path)
        mode, mtime_ns = (info.mode, info.mtime_ns) if info else mode_and_mtime(old, False)
        set_mode(entry, mode)
        set_mtime(entry, mtime_ns)
        entry.flags &= ~r.HAS_DESCRIPTOR
        entry.needed, entry.zip64 = max(entry.needed, r.ZIP64_VERSION), True
        entry.extra = r.without_fields(entry.extra, (r.ZIP64_FIELD,))
        self.edits[path] = entry
        self.size += OVERHEAD + 2 * len(path) + len(entry.extra)
        # If damage prevents a copy, the new name points at the old bytes and stays damaged.
        if can_copy(self._tree.contents, old):
            self._writes.append((entry, (source, old)))
            self.size += entry.packed_size

    def write(self, output: Output) -> Catalog:
        self._write_entries(output)
        catalog = self._catalog.edited(self.edits)
        self.edits = {}
        # A directory without a record of its own would vanish with its last entry.
        for folder in sorted(self._emptied - self._cleared - {b""}):
            if not catalog.index.has_prefix(folder + b"/") and self._cleared.isdisjoint(
                above(folder)
            ):
                info = self._tree.stat(folder)
                assert info is not None
                self._add(folder + b"/", info, _NOTHING)
        self._write_entries(output)
        return catalog.edited(self.edits) if self.edits else catalog

    def _write_entries(self, output: Output) -> None:
        for entry, content in self._writes:
            if isinstance(content, tuple):
                output.begin(entry)
                output.write_all(self._tree.contents.packed(*content))
            else:
                output.add(entry, content)
        self._writes = []
