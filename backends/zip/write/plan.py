"""From the changes of a commit to the entries that must be written.

The writer has to know how far a commit will reach before it starts, and a refused change must leave
the file alone. So a `CommitPlan` first works out the directory edits and their size without
writing, and its `write` then produces the entries.

Committed data is never changed, because snapshots and open readers point at it. New content is a
new entry. A rename copies the entry, because its name is also in the local header. A new mode or
time, and a removal, change the central directory alone.

Most archives are documents and packages, whose readers mind what an ordinary unzip does not. So an
entry keeps its place, its compression and the bytes of its name, and a directory that has no record
gets one only if something would be lost without.
"""

import errno
import os
import stat
from collections import deque
from collections.abc import Sequence
from contextlib import closing

from msgspec import Struct
from msgspec.structs import replace

from backends.changes import Change
from backends.common.paths import above
from backends.errors import Damaged, Refused, StoreError
from backends.tree import BytesReader, Info, Reader, join
from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog
from backends.zip.format.metadata import SECOND, mode_and_mtime, set_mode, set_mtime
from backends.zip.format.names import RESERVED, pin, set_name
from backends.zip.read.contents import Contents, is_plain
from backends.zip.read.tree import ZipTree
from backends.zip.write.compression import Compression, Policy
from backends.zip.write.leaders import LEADERS, is_in_front, must_move_to_front
from backends.zip.write.output import JAR_MARK, Output
from backends.zip.write.spelling import Spelling

MAX_FILE_SIZE = 1 << 44
# An upper estimate of an entry's local header and central record, without its name.
OVERHEAD = 256
_NOTHING = BytesReader(b"")
_LONGEST_MIMETYPE = 255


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


class _Write(Struct, frozen=True, gc=False):
    entry: r.Entry
    # The content, or the old path and entry that have it.
    content: Reader | tuple[bytes, r.Entry]
    compression: Compression | None = None
    is_copy: bool = False  # of the old entry's bytes as they are packed


class CommitPlan:
    def __init__(
        self, tree: ZipTree, changes: Sequence[Change], policy: Policy, append_only: bool
    ) -> None:
        self._tree, self._catalog, self._append_only = tree, tree.catalog, append_only
        self._policy, self._spelling = policy, Spelling(tree.catalog)
        self._changed = {change.path for change in changes}
        self._cleared: set[bytes] = set()
        self._emptied: set[bytes] = set()  # directories that lost an entry
        # Directories that have moved and have no record, with their Info and old path.
        self._implied: dict[bytes, tuple[Info, bytes | None]] = {}
        self._renamed: dict[bytes, bytes] = {}
        self.edits: dict[bytes, r.Entry | None] = {}
        self._writes: list[_Write] = []
        self.size = 0  # of what will be written, at most
        self.compressible = 0  # how much of that may turn out smaller
        self.only_appends = True  # leaves no dead bytes, and lists the entries in the file's order
        for change in changes:
            if change.path:
                self._take(change)
        self._keep_hard_links()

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
            self._add(path, info, BytesReader(info.target), source)
        elif (content := change.content) is not None:
            if stays:
                self._refuse_if_append_only(path)
            if content.old is not None and any(each.data is None for each in content.extents):
                # The new entry keeps some old bytes, so read the old one whole to check its CRC.
                # Otherwise damaged bytes would be stored under a new CRC that fits them.
                # The reader remembers a failure, so the caller can tell which file is at fault.
                deque(content.old.blocks(), maxlen=0)
            self._add(path, info, content, source)
        elif source is None:
            self._add(path, info, _NOTHING, None)
        elif source == path and path not in self._catalog.links:
            self._set_metadata(path, self._old(path), info, stays)
        else:
            if stays:
                self._refuse_if_append_only(path)
            self._copy(source, path, info)

    def _take_directory(self, path: bytes, info: Info, source: bytes | None, stays: bool) -> None:
        key = path + b"/"
        if source is not None and not stays:
            self._spelling.moves[path] = source
            self._move_directory(source, path, info)
            self._bring_descendants(source, path)
        elif old := self._catalog.entry(key) if stays else None:
            self._set_metadata(key, old, info, stays)
        elif source is None or self._needs_record(source, info):
            self._add(key, info, _NOTHING, source)

    def _needs_record(self, source: bytes, info: Info) -> bool:
        """A new time alone does not count, since any change to its entries gives it one."""
        old = self._tree.stat(source)
        return old is None or old.mode != info.mode or bool(self._catalog.entry(source + b"/"))

    def _move_directory(self, source: bytes, path: bytes, info: Info) -> None:
        if self._needs_record(source, info):
            self._add(path + b"/", info, _NOTHING, source)
        else:
            self._implied[path] = info, source

    def _bring_descendants(self, top: bytes, new_top: bytes) -> None:
        pending = [(top, new_top)]
        while pending:
            old_folder, folder = pending.pop()
            for name, info in self._tree.list(old_folder):
                source, path = join(old_folder, name), join(folder, name)
                if path in self._changed:
                    continue
                if info.is_dir:
                    self._move_directory(source, path, info)
                    pending.append((source, path))
                else:
                    self._copy(source, path, info)

    def _keep_hard_links(self) -> None:
        """One of PKWARE's links gets its own data before the entry that has it is changed."""
        for key in sorted(self._catalog.links - self.edits.keys()):
            if any(each in self.edits for each in self._tree.with_data(self._old(key))[0]):
                self._copy(key, key, self._tree.info(key, self._old(key), False))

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
        if old := self._catalog.entry(path):
            keys = [path]
            self._policy.note(path, old)
        elif self._catalog.index.has_prefix(path + b"/"):
            if not self._cleared.isdisjoint(above(path)):
                return
            self._cleared.add(path)
            keys = [key for key, _ in self._catalog.below(path + b"/")]
        else:
            return
        self._refuse_if_append_only(path)
        self._emptied.add(path.rpartition(b"/")[0])
        self.only_appends = False
        self.edits.update(dict.fromkeys(keys))

    def _is_leading_mimetype(self, key: bytes) -> bool:
        catalog = self._catalog
        return key == r.MIMETYPE and (is_in_front(catalog, key) or must_move_to_front(catalog, key))

    def _add(self, key: bytes, info: Info, content: Reader, source: bytes | None) -> None:
        old, compression = self._catalog.entry(key), None
        if self._is_leading_mimetype(key):
            if old and self._is_saved_again(old, content):
                # It stays at the start of the file, also where no compaction would put it back.
                self._set_metadata(key, old, info, False)
                return
        elif info.is_file:
            policy = self._policy
            compression = policy.in_place_of(key, old)
            if source not in (None, key) and not compression:
                compression = policy.in_place_of(key, self._catalog.entry(source or b""))
            compression = compression or policy.for_new
        entry = new_entry(key, content.size, info.mode, info.mtime_ns)
        self._put(key, source, old, _Write(entry, content, compression))

    def _is_saved_again(self, old: r.Entry, content: Reader) -> bool:
        if not is_plain(old) or not old.size == content.size <= _LONGEST_MIMETYPE:
            return False
        contents = self._tree.contents
        try:
            is_bare = contents.data_start(old) == old.offset + r.LOCAL.size + len(old.name)
            data = contents.read(old.name, old)
        except Damaged:
            return False
        return is_bare and data == content.read(0, content.size)

    def _put(self, key: bytes, source: bytes | None, old: r.Entry | None, write: _Write) -> None:
        """Plan an entry that takes the place of `old`."""
        entry = self.edits[key] = write.entry
        self._spelling.respell(entry, key, source)
        if source is not None:
            self._renamed[key] = source + b"/" if key.endswith(b"/") else source
        if old is not None:
            self.only_appends = False
            entry.comment = entry.comment or old.comment
            if JAR_MARK in old.extra:
                entry.extra = r.without_fields(entry.extra, (r.JAR_FIELD,)) + JAR_MARK
        if self._is_leading_mimetype(key):
            entry.extra = b""
        self._writes.append(write)
        self.size += OVERHEAD + 2 * len(key) + len(entry.extra) + entry.packed_size
        if write.compression:
            # The writer makes more room if it must, and a hole needs a thousandth of its size.
            ranges = () if isinstance(write.content, tuple) else write.content.data_ranges()
            data = sum(end - start for start, end in ranges)
            self.size -= entry.size - data
            self.compressible += data

    def _set_metadata(self, key: bytes, entry: r.Entry, info: Info, stays: bool) -> None:
        """New metadata goes into the directory alone."""
        mode, mtime_ns = mode_and_mtime(entry, info.is_dir)
        new_mode = mode != info.mode
        new_time = mtime_ns // SECOND != info.mtime_ns // SECOND
        if stays and not new_mode and not new_time:
            return
        # Programs such as cp -a set a directory's mode and time after filling it.
        if not info.is_dir:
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
        if entry.name == key and self._is_leading_mimetype(key):
            entry.extra = b""
        self.edits[key] = entry
        self.size += OVERHEAD + len(key)

    def _copy(self, source: bytes, path: bytes, info: Info) -> None:
        """The name is in the local header too, so an entry cannot move without its data."""
        old, replaced = self._old(source), self._catalog.entry(path)
        if source in self._catalog.links:
            if info.is_symlink:
                self._add(path, info, BytesReader(info.target), source)
                return
            old = self._tree.with_data(old)[1]
        # Editors save by renaming a new file over the old, whose method it should then have.
        compression, method = None, old.method
        if self._is_leading_mimetype(path):
            method = r.STORED
        elif info.is_file and (compression := self._policy.in_place_of(path, replaced)):
            method = compression.method
        if method != old.method and self._is_sound(source, old):
            entry = new_entry(path, old.size, info.mode, info.mtime_ns)
            self._put(path, source, replaced, _Write(entry, (source, old), compression))
            return
        entry = replace(old, flags=old.flags & ~r.HAS_DESCRIPTOR)
        entry.extra = r.without_fields(entry.extra, (r.ZIP64_FIELD,))
        entry.narrow()
        set_name(entry, path)
        # A symlink that cannot be read is shown as a file, and must not become one by moving.
        shown = self._tree.info(source, old, False).mode
        set_mode(entry, mode_and_mtime(old, False)[0] if info.mode == shown else info.mode)
        set_mtime(entry, info.mtime_ns)
        self._put(path, source, replaced, _Write(entry, (source, old), is_copy=True))
        # If damage prevents a copy, the new name points at the old bytes and stays damaged.
        if not can_copy(self._tree.contents, old):
            self._writes.pop()
            self.size -= entry.packed_size

    def _is_sound(self, path: bytes, entry: r.Entry) -> bool:
        try:
            self._tree.contents.verify(path, entry)
        except StoreError:
            return False
        return True

    def write(self, output: Output, catalog: Catalog) -> Catalog:
        """`catalog` is that of the tree, perhaps without records that are not shown."""
        leaders = [k for k in LEADERS if self.edits.get(k) and must_move_to_front(catalog, k)]
        if leaders:
            self.only_appends &= not catalog.directory.count
            ranks = {id(self.edits[key]): rank for rank, key in enumerate(leaders)}
            self._writes.sort(key=lambda each: ranks.get(id(each.entry), len(ranks)))
        self._write_entries(output)
        catalog = catalog.edited(self.edits, self._renamed, leaders)
        self.edits = {}
        # A directory without a record of its own would vanish with its last entry.
        for folder in self._emptied - self._cleared - {b""}:
            if self._cleared.isdisjoint(above(folder)) and (info := self._tree.stat(folder)):
                self._implied.setdefault(folder, (info, None))
        filled: set[bytes] = set()
        for folder, (info, source) in sorted(self._implied.items(), reverse=True):
            if folder not in filled and not catalog.index.has_prefix(folder + b"/"):
                self._add(folder + b"/", info, _NOTHING, source)
                filled.update(above(folder))
        self._write_entries(output)
        return catalog.edited(self.edits) if self.edits else catalog

    def _write_entries(self, output: Output) -> None:
        if not self._writes:
            return
        from backends.zip.write.packer import Packer

        contents, writes, self._writes = self._tree.contents, self._writes, []
        with closing(Packer(output)) as packer:
            for each in writes:
                if not isinstance(each.content, tuple):
                    packer.add(each.entry, each.content, each.compression)
                elif each.is_copy:
                    packer.copy(each.entry, contents.packed(*each.content))
                else:
                    packer.add(each.entry, contents.open(*each.content), each.compression)
            packer.flush()
