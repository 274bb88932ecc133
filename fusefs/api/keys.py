"""A tree as keys and values. A key is a path from the root, and stays inside."""

import builtins
import errno
import os
import stat
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator

from blake3 import blake3

from backends import arrays
from backends.changes import Content
from backends.common.paths import ancestors, split
from backends.errors import NotAStore
from backends.tree import NAME_MAX, Bytes, Info, Reader, Tree, join
from fusefs.api.records import Records

_MAX_LINKS = 40
_NO_NAMES = frozenset((b"", b".", b".."))


class LeadsNowhere(ValueError):
    """A symlink on the way leads to nothing in the store."""


def key_path(key: str) -> bytes:
    path = os.fsencode(key)
    names = path.split(b"/")
    is_too_long = len(path) > NAME_MAX and max(map(len, names)) > NAME_MAX
    if is_too_long or 0 in path or not _NO_NAMES.isdisjoint(names):
        raise ValueError(
            f"{key!r} is not a key: no part may be empty, '.', '..', or over {NAME_MAX} bytes, "
            "or hold NUL"
        )
    return path


def prefix_path(prefix: str) -> bytes:
    """A prefix is a directory's key, with or without a slash after it, or "" for the root."""
    return key_path(prefix.removesuffix("/")) if prefix else b""


class Scope:
    """The directory at which a program's keys start. All below the faces works from the root."""

    def __init__(self, top: bytes) -> None:
        self.top, self._start = top, top and top + b"/"

    def key_path(self, key: str) -> bytes:
        return self._start + key_path(key)

    def prefix_path(self, prefix: str) -> bytes:
        return self._start + prefix_path(prefix) if prefix else self.top

    def key_of(self, path: bytes) -> str:
        return os.fsdecode(path[len(self._start) :])


def failure(code: int, path: bytes) -> OSError:
    return OSError(code, os.strerror(code), os.fsdecode(path))


def resolve(tree: Tree, path: bytes, follows_last: bool = True) -> tuple[bytes, Info | None]:
    """Follow symlinks as a mount would. Gives where the entry is or would be, and what is there."""
    nearest = path
    while (info := tree.stat(nearest)) is None:
        nearest = nearest.rpartition(b"/")[0]
    if nearest is path and not (info.is_symlink and follows_last):
        return path, info
    if info.is_dir:
        return path, None
    rest = deque(path.split(b"/"))
    place, info, links, in_links = b"", tree.stat(b""), 0, 0
    while rest:
        if info and not info.is_dir:
            raise failure(errno.ENOTDIR, path)
        name, is_in_link, in_links = rest.popleft(), in_links > 0, max(in_links - 1, 0)
        if name in (b"", b"."):
            continue
        if name == b".." and not place:
            break
        directory, place = place, split(place)[0] if name == b".." else join(place, name)
        info = info and tree.stat(place)
        if info and info.is_symlink and (rest or follows_last):
            links += 1
            if links > _MAX_LINKS or info.target.startswith(b"/"):
                break
            names = info.target.split(b"/")
            rest.extendleft(reversed(names))
            place, info, in_links = directory, tree.stat(directory), in_links + len(names)
        elif info is None and is_in_link and rest:
            break
    else:
        return place, info
    raise LeadsNowhere(f"{os.fsdecode(path)!r} goes through a symlink to nothing in the store")


def find(tree: Tree, path: bytes, follows_last: bool = True) -> tuple[bytes, Info | None]:
    """The same for a caller to whom a path that leads nowhere is simply missing."""
    try:
        return resolve(tree, path, follows_last)
    except (LeadsNowhere, NotADirectoryError):
        return path, None


def require_directory(tree: Tree, top: bytes, store: str) -> None:
    info = find(tree, top)[1]
    if not (info and info.is_dir):
        advice = "open the folder that it is in" if info else "check the path, or use mode 'w+'"
        raise NotAStore(f"{store} has no folder {os.fsdecode(top)!r}; {advice}")


def read_range(reader: Reader, start: int | None, stop: int | None) -> Bytes:
    start, stop, _ = slice(start, stop).indices(reader.size)
    return reader.read(start, max(stop - start, 0))


def digest(data: Bytes | None) -> bytes:
    return b"" if data is None else blake3(memoryview(data)).digest(16)


class Keys(ABC):
    """What the faces read."""

    @abstractmethod
    def open(self, path: bytes) -> Reader | None:
        """None if it is no file."""

    @abstractmethod
    def list_prefix(self, top: bytes) -> list[bytes]:
        """Every key below a directory. Symlinks to directories within it are not entered."""

    @abstractmethod
    def list_dir(self, top: bytes) -> tuple[builtins.set[bytes], builtins.set[bytes]]:
        """The keys and the prefixes directly below a directory."""

    @abstractmethod
    def entry(self, path: bytes) -> Info | None:
        """What has that very name, if it is no file: a directory, or a symlink to anything."""

    def is_empty(self, top: bytes) -> bool:
        return not self.list_prefix(top)

    def read(self, path: bytes, start: int | None, stop: int | None) -> Bytes | None:
        """What a slice with those bounds would give."""
        return read_range(reader, start, stop) if (reader := self.open(path)) else None

    def size(self, path: bytes) -> int | None:
        return reader.size if (reader := self.open(path)) else None

    def read_whole(self, path: bytes) -> Bytes | None:
        """Perhaps as a view of the store's own file."""
        return self.read(path, None, None)


class TreeKeys(Keys):
    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def entry(self, path: bytes) -> Info | None:
        info = find(self.tree, path, follows_last=False)[1]
        return None if info is None or info.is_file else info

    def open(self, path: bytes) -> Reader | None:
        place, info = find(self.tree, path)
        return self.tree.open(place) if info and info.is_file else None

    def size(self, path: bytes) -> int | None:
        info = find(self.tree, path)[1]
        return info.size if info and info.is_file else None

    def read_whole(self, path: bytes) -> Bytes | None:
        place, info = find(self.tree, path)
        return self.tree.read_once(place, info.size) if info and info.is_file else None

    def list_prefix(self, top: bytes) -> list[bytes]:
        return list(self._keys_below(top))

    def is_empty(self, top: bytes) -> bool:
        return next(self._keys_below(top), None) is None

    def _keys_below(self, top: bytes) -> Iterator[bytes]:
        pending = [top]
        while pending:
            for path, info, is_link in self._entries(pending.pop()):
                if info.is_file:
                    yield path
                elif info.is_dir and not is_link:
                    pending.append(path)

    def list_dir(self, top: bytes) -> tuple[builtins.set[bytes], builtins.set[bytes]]:
        found = list(self._entries(top))
        keys = {path for path, info, _ in found if info.is_file}
        return keys, {path for path, info, _ in found if info.is_dir}

    def _entries(self, top: bytes) -> Iterator[tuple[bytes, Info, bool]]:
        place, directory = find(self.tree, top)
        for name, entry in self.tree.list(place) if directory and directory.is_dir else ():
            if info := find(self.tree, join(place, name))[1] if entry.is_symlink else entry:
                yield join(top, name), info, entry.is_symlink


def has_changed(keys: Keys, path: bytes, expected: bytes | None, new: Bytes | None) -> bool:
    """Whether an array's chunk no longer has the digest with which it was read to be changed."""
    if (
        expected is None
        or (found := digest(keys.read_whole(path))) == expected
        or found == digest(new)
    ):
        return False
    documents = (join(top, name) for top in ancestors(path) for name in arrays.DEFINITIONS)
    return any(keys.size(each) is not None for each in documents)


def set_key(records: Records, path: bytes, content: Content) -> None:
    """Replace a file as a rename would, but keep its mode."""
    place, old = resolve(records, path, follows_last=False)
    if old and old.is_dir:
        raise failure(errno.EISDIR, path)
    mode = old.mode if old and old.is_file else stat.S_IFREG | 0o666 & ~records.umask
    records.make(place, old, mode, content)
