"""Uncommitted changes: a record for each path that has changed, over a base tree.

A working tree is made for programs that hold files open, and a node in it costs a fifth of what
zarr spends on a small chunk. Here a file is replaced whole, so a record is all that it needs.
"""

import errno
import os
import re
import stat
import time
from collections.abc import Iterator, Sequence
from itertools import repeat
from operator import attrgetter
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.common.acl import ACCESS, inherited
from backends.common.paths import split
from backends.errors import Refused
from backends.store import Store
from backends.tree import Info, Reader, Tree, join, link_path
from fusefs.worktree.numbers import new_numbers


class Record(Struct, eq=False):
    """What a name is to hold. The fields are those of `Change`."""

    info: Info | None
    source: bytes | None = None
    content: Content | None = None
    # Of a directory. The root's also hold the files that hard links share, by their `link_path`.
    entries: "dict[bytes, Record] | None" = None
    is_changed: bool = True  # False for a directory that only leads to other records


class Records(Tree):
    """The tree that the next commit is to make. One thread at a time changes it; any may read.

    Its paths lead through no symlink. A call that raises has changed nothing.
    """

    def __init__(self, store: Store) -> None:
        self.store, self.base = store, store.head
        self.root = Record(self.base.stat(b""), b"", entries={}, is_changed=False)
        self.replaces_head = False
        # Where the base shows the files as they are now: what was there when we first changed it.
        self.found: dict[bytes, Info | None] = {}
        self._directories = {b"": self.root}  # a shortcut to their records
        self._numbers = new_numbers() if store.traits.keeps_inodes else repeat(0)
        self._owner = os.geteuid(), os.getegid()
        self.umask = _umask() if store.writable else 0

    @property
    def is_empty(self) -> bool:
        return not (self.root.entries or self.root.is_changed)

    def stat(self, path: bytes) -> Info | None:
        found = self._find(path)
        if isinstance(found, Record):
            return self._shown(found.info)
        return None if found is None else self._shown(self.base.stat(found))

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        record = self._record(path)
        own = dict(record.entries or {})
        for name, info in () if record.source is None else self.base.list(record.source):
            if name not in own:
                yield name, self._shown(info) or info
        for name, each in own.items():
            if each.info and not name.startswith(b"/"):
                yield name, self._shown(each.info) or each.info

    def open(self, path: bytes) -> Reader:
        record = self._file(path)
        return record.content or self.base.open(record.source or b"")

    def view(self, path: bytes) -> memoryview | None:
        record = self._file(path)
        return None if record.content else self.base.view(record.source or b"")

    def has_content(self, path: bytes) -> bool:
        """Whether new bytes have been written there."""
        return isinstance(found := self._find(path), Record) and found.content is not None

    def _find(self, path: bytes) -> Record | bytes | None:
        """Its record, or else the path at which the base would have it."""
        if not path:
            return self.root
        if path[0] == 0x2F:
            return _entries(self.root).get(path) or path
        directory, name = split(path)
        parent = self._directories.get(directory) or self._find(directory)
        if not isinstance(parent, Record):
            return parent and join(parent, name)
        if parent.entries is None:
            return None
        own = parent.entries.get(name)
        return own or (None if parent.source is None else join(parent.source, name))

    def _record(self, path: bytes) -> Record:
        """Of an entry that exists. If it has none, one that would leave it as it is."""
        found = self._find(path)
        if isinstance(found, Record):
            return found
        info = None if found is None else self.base.stat(found)
        if info is None:
            raise Refused(errno.ENOENT)
        return Record(info, found, None, {} if info.is_dir else None, is_changed=False)

    def _file(self, path: bytes) -> Record:
        record = self._record(path)
        return self._shared(record.info) or record

    def _shared(self, info: Info | None) -> Record | None:
        return _entries(self.root).get(link_path(info.link)) if info and info.link else None

    def _shown(self, info: Info | None) -> Info | None:
        return shared.info if info and info.link and (shared := self._shared(info)) else info

    def make(
        self,
        path: bytes,
        old: Info | None,
        mode: int,
        content: Content | None = None,
        target: bytes = b"",
    ) -> None:
        """Put a new entry in place of `old`, with the directories that it needs."""
        above, missing = self._directories_for(path)
        info = self._new_info(above, mode, content.size if content else len(target), target)
        if old and old.is_file and info.is_file:  # the same people may read the new value
            lists = tuple(each for each in old.xattrs if each[0] == ACCESS)
            info = replace(info, mode=mode, gid=old.gid, xattrs=lists)
        self._place(path, old, missing, Record(info, None, content, {} if info.is_dir else None))

    def _directories_for(self, path: bytes) -> tuple[Info, Sequence[tuple[bytes, Info]]]:
        """The nearest one that is there, and those to be made, from the top."""
        directory, missing = split(path)[0], []
        while (above := self.stat(directory)) is None:
            missing.append(directory)
            directory = split(directory)[0]
        mode = stat.S_IFDIR | 0o777 & ~self.umask
        return above, [(each, self._new_info(above, mode)) for each in reversed(missing)]

    def _new_info(self, above: Info, mode: int, size: int = 0, target: bytes = b"") -> Info:
        now, (uid, gid) = time.time_ns(), self._owner
        if above.mode & stat.S_ISGID:
            gid, mode = above.gid, mode | stat.S_ISGID * stat.S_ISDIR(mode)
        info = Info(mode, size, uid, gid, now, now, now, target, inode=next(self._numbers))
        return inherited(info, above)

    def alter(self, path: bytes, info: Info, content: Content | None = None) -> None:
        """Change an entry as it is, so under each of its names."""
        record = self._file(path)
        self._admit(path, info, content)
        self._admit_change(record)
        record.info, record.is_changed = replace(info, ctime_ns=time.time_ns()), True
        record.content = content or record.content
        if info.link and self.store.traits.hard_links:
            self._set_shared(info, record.content)
        elif path:
            self.put(path, record, is_new_name=False)

    def append(self, path: bytes, more: Content) -> None:
        record = self._file(path)
        assert record.info
        size, old = record.info.size, record.content
        if old is None:
            old = Content(size, [Extent(0, size)] if size else [], self.open(path))
        added = (Extent(size + x.start, size + x.end, x.data, x.offset) for x in more.extents)
        content = Content(size + more.size, [*old.extents, *added], old.old)
        self.alter(path, replace(record.info, size=content.size, mtime_ns=time.time_ns()), content)

    def move(self, source: bytes, path: bytes) -> None:
        record = self._record(source)
        self._admit_change(record)
        missing = self._directories_for(path)[1]
        self._place(path, self.stat(path), missing, replace(record, is_changed=True))
        self.put(source, Record(None))

    def remove(self, path: bytes) -> None:
        """With all below it. The root is only emptied."""
        if path:
            self._place(path, self.stat(path), (), Record(None))
            return
        names = [name for name, _ in self.list(b"")]
        for name in names:
            self._admit_change(self._record(name))
        for name in names:
            self.remove(name)
        self.replaces_head |= bool(names)

    def _place(
        self, path: bytes, old: Info | None, missing: Sequence[tuple[bytes, Info]], record: Record
    ) -> None:
        unlinked = []
        for directory, info in missing:
            self.store.admit(directory, info)
        if record.info:
            self._admit(path, record.info, record.content)
        if old:
            self._admit_change(self._record(path))
        if old and self.store.traits.hard_links:
            below = (info for _, info in self.walk(path)) if old.is_dir else (old,)
            unlinked = [info for info in below if info.link]
        for directory, info in missing:
            self.put(directory, Record(info, entries={}))
        self.put(path, record)
        for info in unlinked:
            shared = self._shared(info) or Record(info)
            if shared.info:
                self._set_shared(replace(shared.info, nlink=shared.info.nlink - 1), shared.content)

    def _admit(self, path: bytes, info: Info, content: Content | None) -> None:
        self.store.admit(path, info)
        if content:
            self.store.admit_content(path, content)

    def _admit_change(self, record: Record) -> None:
        if record.source and not record.source.startswith(b"/"):
            self.store.admit_change(record.source)

    def _set_shared(self, info: Info, content: Content | None) -> None:
        place = link_path(info.link)
        _entries(self.root)[place] = Record(info, place, content) if info.nlink else Record(None)

    def put(self, path: bytes, record: Record, is_new_name: bool = True) -> None:
        """Give a name that record, with no check. Its directory must exist."""
        directory, name = (b"", path) if path.startswith(b"/") else split(path)
        parent = self._directory(directory)
        if not self.store.traits.immutable_roots and path not in self.found:
            self.found[path] = self.base.stat(path)
        replaced = _entries(parent).get(name)
        if record.info or (parent.source is not None and self.base.stat(join(parent.source, name))):
            _entries(parent)[name] = record
        else:
            _entries(parent).pop(name, None)
        if replaced and replaced.entries is not None:
            self._directories = {b"": self.root}
        if is_new_name and not parent.is_changed and parent.info:
            now = time.time_ns()
            parent.info, parent.is_changed = replace(parent.info, mtime_ns=now, ctime_ns=now), True

    def _directory(self, path: bytes) -> Record:
        """Its record, which from now on is one of ours."""
        if path not in self._directories:
            directory, name = split(path)
            entries = _entries(self._directory(directory))
            self._directories[path] = entries[name] = entries.get(name) or self._record(path)
        return self._directories[path]

    def changes(self) -> Sequence[Change]:
        found = []
        pending: list[tuple[bytes, Record, bytes | None]] = [(b"", self.root, b"")]
        while pending:
            path, record, old = pending.pop()
            source = record.source
            if record.is_changed:
                is_in_place = source is not None and source == old
                found.append(Change(path, record.info, source, record.content, is_in_place))
            for name, each in record.entries.items() if record.entries else ():
                old = None if source is None else join(source, name)
                pending.append((join(path, name), each, old))
        return sorted(found, key=attrgetter("path"))


def _entries(directory: Record) -> dict[bytes, Record]:
    assert directory.entries is not None
    return directory.entries


def _umask() -> int:
    """Without `os.umask`, which changes it for a moment under other threads."""
    found = re.search(rb"Umask:\s*(\d+)", Path("/proc/self/status").read_bytes())
    return int(found[1], 8) if found else 0o022
