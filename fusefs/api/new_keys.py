"""The keys that a transaction adds, kept beside its working tree.

A working tree is made for programs that rename, link and reopen files, and a node in it costs a
fifth of what zarr spends on a small chunk. An array's chunks are mostly new names that nothing
touches again. So those wait in a dictionary, and go straight into the commit. Whatever is less
plain, such as a symlink or the removal of a directory, first moves them all into the tree.
"""

import builtins
import os
import stat
import time
from collections.abc import Iterator, Sequence
from enum import Enum, auto

from backends.changes import Change, Content, Extent
from backends.tree import Bytes, Info
from fusefs.api.keys import split_key, split_prefix
from fusefs.api.keytree import KeyTree, read_range
from fusefs.worktree.numbers import new_numbers

HELD_MAX = 32 << 20  # of values in memory; any more go to the spool

Value = bytes | Content


class _Found(Enum):
    """What the working tree has at a path."""

    NOTHING = auto()  # and plain directories lead to the first name that is missing
    FILE = auto()
    DIRECTORY = auto()
    OTHER = auto()


class NewKeys:
    """Has the methods of `KeyTree` that zarr needs. Safe from several threads."""

    def __init__(self, keys: KeyTree) -> None:
        self._keys, self._lock = keys, keys.tree.lock
        # By directory, the paths of its new entries. A directory's value is None.
        self._entries: dict[bytes, dict[bytes, Value | None]] = {}
        self._directories: set[bytes] = set()  # the new ones
        self._held = 0

    def hold(self, data: Bytes) -> Value:
        """A copy that lasts until the commit."""
        self._held += len(data)
        return bytes(data) if self._held <= HELD_MAX else self._keys.tree.files.spooled(data)

    def set(self, key: str, value: Value) -> None:
        path = b"/".join(split_key(key))
        with self._lock:
            self._keys.check_writable()
            made = self._missing(path)
            if made is None:
                self._tree_for(path).set(key, value)
                return
            self._keys.store.admit(path, Info(stat.S_IFREG, _size(value)))
            self._directories.update(made)
            for each in made:
                self._entries.setdefault(_parent(each), {})[each] = None
            self._entries.setdefault(_parent(path), {})[path] = value

    def _missing(self, path: bytes) -> list[bytes] | None:
        """The directories to make for a new file, or None if it is a case for the tree."""
        if path in self._directories:
            self.settle()
            return None
        missing: list[bytes] = []
        above = _parent(path)
        while above not in self._directories:
            if self._value(above) is not None:
                self.settle()
                return None
            if not above:
                found, depth = self._walk(path)
                return missing[: len(missing) - depth] if found is _Found.NOTHING else None
            missing.append(above)
            above = _parent(above)
        return missing

    def _walk(self, path: bytes) -> tuple[_Found, int]:
        """Also gives how many of the path's names are directories of the tree."""
        tree, names = self._keys.tree, path.split(b"/") if path else []
        directory = tree.root
        for depth, name in enumerate(names):
            node = tree.lookup(directory, name)
            if node is None:  # what is made in a setgid directory inherits from it
                return _Found.OTHER if directory.info.mode & stat.S_ISGID else _Found.NOTHING, depth
            if not node.info.is_dir:
                is_it = node.info.is_file and depth == len(names) - 1
                return _Found.FILE if is_it else _Found.OTHER, depth
            directory = node
        return _Found.DIRECTORY, len(names)

    def _value(self, path: bytes) -> Value | None:
        entries = self._entries.get(_parent(path))
        return entries.get(path) if entries else None

    def _tree_for(self, path: bytes) -> KeyTree:
        """With our keys in it, if the path may lead to one by another name."""
        if self._entries and self._walk(path)[0] is _Found.OTHER:
            self.settle()
        return self._keys

    def _holder(self, key: str) -> Value | KeyTree:
        path = b"/".join(split_key(key))
        with self._lock:
            value = self._value(path)
            return self._tree_for(path) if value is None else value

    def read(self, key: str, start: int | None, stop: int | None, mapped: bool) -> Bytes:
        holder = self._holder(key)
        if isinstance(holder, KeyTree):
            return holder.read(key, start, stop, mapped)
        if isinstance(holder, bytes):
            return holder[start:stop]
        return read_range(holder, start, stop)

    def size(self, key: str) -> int:
        holder = self._holder(key)
        return holder.size(key) if isinstance(holder, KeyTree) else _size(holder)

    def __contains__(self, key: str) -> bool:
        holder = self._holder(key)
        return key in holder if isinstance(holder, KeyTree) else True

    def delete(self, key: str) -> None:
        path = b"/".join(split_key(key))
        with self._lock:
            if self._value(path) is not None:
                del self._entries[_parent(path)][path]
            else:
                self._tree_to_remove(path).delete(key)

    def delete_prefix(self, prefix: str) -> None:
        with self._lock:
            self._tree_to_remove(_directory(prefix)).delete_prefix(prefix)

    def _tree_to_remove(self, path: bytes) -> KeyTree:
        if path in self._directories or self._walk(path)[0] in (_Found.DIRECTORY, _Found.OTHER):
            self.settle()
        return self._keys

    def list_prefix(self, prefix: str) -> Iterator[str]:
        top = _directory(prefix)
        with self._lock:
            keys = self._tree_for(top)
            start = top and top + b"/"
            ours = [
                os.fsdecode(path)
                for directory, entries in self._entries.items()
                if directory == top or directory.startswith(start)
                for path, value in entries.items()
                if value is not None
            ]
        yield from ours
        given = frozenset(ours)  # which may have gone into the tree meanwhile
        yield from (key for key in keys.list_prefix(prefix) if key not in given)

    def list_dir(self, prefix: str) -> tuple[builtins.set[str], builtins.set[str]]:
        top = _directory(prefix)
        with self._lock:
            keys, prefixes = self._tree_for(top).list_dir(prefix)
            for path, value in self._entries.get(top, {}).items():
                (prefixes if value is None else keys).add(os.fsdecode(path))
        return keys, prefixes

    def settle(self) -> None:
        """Move all into the working tree. After a failure it can be done again."""
        with self._lock:
            for entries in self._entries.values():
                for path, value in entries.items():
                    if value is None:
                        self._keys.make_prefix(os.fsdecode(path))
                    else:
                        self._keys.set(os.fsdecode(path), value)
            self._entries, self._directories = {}, set()

    def changes(self) -> list[Change]:
        """For the tree's next commit, which must be its last. This touches their directories."""
        tree, now, numbers = self._keys.tree, time.time_ns(), new_numbers()
        rest = os.geteuid(), os.getegid(), now, now, now
        file_mode, directory_mode = self._keys.file_mode, self._keys.directory_mode
        changes = []
        with self._lock:
            for directory, entries in self._entries.items():
                if directory not in self._directories and (node := tree.directory_at(directory)):
                    tree.set_info(node, mtime_ns=now)
                for path, value in entries.items():
                    if value is None:
                        info, content = Info(directory_mode, 0, *rest, inode=next(numbers)), None
                    else:
                        content = value if isinstance(value, Content) else _Held(value)
                        size = content.size
                        info = Info(file_mode, size, *rest, inode=next(numbers), allocated=size)
                    changes.append(Change(path, info, None, content))
        return changes


class _Held(Content):
    """One object in place of six, as many thousands of those would set off Python's collector."""

    old = None

    def __init__(self, data: bytes) -> None:
        self._data, self.size = data, len(data)

    @property
    def extents(self) -> Sequence[Extent]:  # type: ignore[override]
        return (Extent(0, self.size, self),) if self.size else ()

    def read(self, offset: int, size: int) -> Bytes:
        return self._data[offset : offset + size]


def _size(value: Value) -> int:
    return len(value) if isinstance(value, bytes) else value.size


def _parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def _directory(prefix: str) -> bytes:
    return b"/".join(split_prefix(prefix))
