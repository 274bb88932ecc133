"""GotFS's operations. Each takes a root, and each change returns a new one.

Paths are those of `backends.tree`: bytes, with no slash at either end, and `b""` for the root.
"""

import errno
import os
import stat
import time
import weakref
from bisect import bisect_right
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress

from msgspec.structs import replace

from backends.changes import Change, Content
from backends.errors import Damaged, Refused, StoreError
from backends.got.blobs import Blobs, Ref
from backends.got.fs.editor import Editor
from backends.got.fs.keys import (
    extent_key,
    extents_end,
    info_key,
    path_of,
    split_key,
    subtree_end,
    tail,
)
from backends.got.fs.listing import LAST_NAME, Listing
from backends.got.fs.reader import DataCache, FileReader
from backends.got.fs.values import SIZE_MAX, decode_extent, decode_info
from backends.got.kv import GotKV
from backends.got.kv.nodes import NodeCache
from backends.tree import Bytes, BytesReader, Info, Reader, link_path

PATH_MAX = 32 << 10
XATTRS_MAX = 1 << 20
# How many leaves of extents a reader holds from the start, on disk, and once its path is gone.
_LEAVES_AT_OPEN, _LEAVES_ONCE_GONE = 16, 1024
_HELD_AT_OPEN = 256 << 20  # A larger file is sure to have more.


def new_info(mode: int, size: int = 0) -> Info:
    """The Info of something that this user makes now."""
    now = time.time_ns()
    return Info(mode, size, os.getuid(), os.getgid(), now, now, now)


def admit(path: bytes, info: Info) -> None:
    if len(path) > PATH_MAX:
        raise Refused(errno.ENAMETOOLONG, f"a path in a Got store may have {PATH_MAX} bytes")
    if info.size > SIZE_MAX:
        raise Refused(errno.EFBIG)
    if info.xattrs and sum(len(name) + len(value) for name, value in info.xattrs) > XATTRS_MAX:
        raise Refused(errno.ENOSPC, "a file in a Got store may have 1 MiB of extended attributes")


class GotFS:
    """Safe from several threads, if `blobs` is."""

    def __init__(self, blobs: Blobs, cache: NodeCache | None = None) -> None:
        self.kv = GotKV(blobs, tail, cache)
        blobs.clear_after_gc(self.kv.nodes.cache)
        self._data = DataCache(blobs)
        # Gives the root in which to go on, if a purge has replaced one that is being read.
        self.successor: Callable[[Ref], Ref] = lambda root: root
        # Not a WeakSet, which cannot be gone through while another thread adds to it.
        self._readers: set[weakref.ref[FileReader]] = set()
        self._following: set[weakref.ref[FileReader]] = set()  # those that hold no leaves

    def close(self) -> None:
        """Stop reading ahead."""
        self._data.close()

    def stat(self, root: Ref, path: bytes) -> Info | None:
        value = None if 0 in path else self.kv.get(root, info_key(path))
        if value is None:
            return None
        info = decode_info(value)
        return self._hard_linked(root, info.link) if info.link else info

    def list(self, root: Ref, path: bytes) -> Iterator[tuple[bytes, Info]]:
        """A directory's entries, in the order of their keys.

        If a node is damaged, the entries after it still come, and then `Damaged` is raised.
        """
        return Listing(self.kv, root, info_key(path), self._hard_linked, self.successor)

    def open(self, root: Ref, path: bytes) -> FileReader:
        key = info_key(path)
        node = self.kv.leaf(root, key)[0]
        keys, index = node.keys, bisect_right(node.keys, key)
        if not index or keys[index - 1] != key or 0 in path:
            raise Refused(errno.ENOENT)
        info, span = decode_info(node.values[index - 1]), None
        if info.link:
            info, key = self._hard_linked(root, info.link), info_key(link_path(info.link))
        elif index < len(keys) and keys[index] == extent_key(key, info.size):
            span = decode_extent(keys[index], node.values[index])  # a small file has no other
        if not info.is_file:
            raise Refused(errno.EISDIR if info.is_dir else errno.EINVAL)
        reader = FileReader(self.kv, self._data, root, key, info.size, span, self.successor)
        reader.is_dense = info.allocated == info.size
        self._readers.add(weakref.ref(reader, self._readers.discard))
        if span or (keys[index - 1] == key and keys[-1] >= extents_end(key)):
            reader.leaves = [node]
        elif info.size <= _HELD_AT_OPEN and not self.kv.nodes.blobs.is_distant:
            reader.hold_leaves(_LEAVES_AT_OPEN)
        if reader.leaves is None:
            self._following.add(weakref.ref(reader, self._following.discard))
        return reader

    def follow_head(self, root: Ref) -> None:
        """Make the open files independent of the older roots, which any gc may now free."""
        for each in self._following.copy():
            with suppress(StoreError, OSError):  # It is tried again with the next head.
                if (reader := each()) and not reader.follow(root):
                    self._following.discard(each)
                    if self.kv.get(root, reader.key) is None:  # It may have been renamed.
                        reader.hold_leaves(_LEAVES_ONCE_GONE)

    def readers(self) -> Iterator[FileReader]:
        """Those that `open` gave, and that are still in use."""
        return filter(None, (each() for each in self._readers.copy()))

    def read(self, root: Ref, path: bytes) -> bytes:
        return b"".join(self.open(root, path).blocks())

    def changed_paths(self, old: Ref, new: Ref, with_hard_links: bool = True) -> Iterator[bytes]:
        """Each path whose Info or extents differ, once."""
        seen: set[bytes] = set()
        links: set[bytes] = set()
        for delta in self.kv.diff(old, new):
            path = path_of(delta.key)
            if path.startswith(b"/"):
                links.add(path)
            elif path not in seen:
                seen.add(path)
                yield path
        # A hard-linked file's names are in the diff if it was added or removed. If it only
        # changed, they have to be searched for.
        links = {path for path in links if self.stat(old, path) and self.stat(new, path)}
        if links and with_hard_links:
            yield from (path for path in self.link_names(new, links) if path not in seen)

    def link_names(self, root: Ref, link_paths: Container[bytes]) -> Iterator[bytes]:
        """The names of some hard-linked files. Reads the whole tree."""
        for key, value in self.kv.items(root, b"/", subtree_end(b"/")):
            link = decode_info(value).link if split_key(key)[1] is None else 0
            if link and link_path(link) in link_paths:
                yield path_of(key)

    def apply(self, root: Ref, changes: Iterable[Change]) -> Ref:
        """Many changes at once. The caller sees to it that each entry has its directory."""
        return Editor(self.kv, root).apply(changes)

    def require_edges(self, root: Ref, path: bytes) -> None:
        """Raise `Damaged` unless the nodes that `apply` must cut to change an entry can be read."""
        key = info_key(path)
        self.kv.seek(root, extent_key(key, 0), extents_end(key))
        self.kv.leaf(root, subtree_end(key))

    def empty(self) -> Ref:
        """A root that is an empty directory."""
        return self.apply(self.kv.empty(), [Change(b"", new_info(stat.S_IFDIR | 0o755))])

    def mkdir(self, root: Ref, path: bytes, permissions: int = 0o755) -> Ref:
        if self.stat(root, path):
            raise Refused(errno.EEXIST)
        return self.put(root, path, new_info(stat.S_IFDIR | permissions))

    def write(self, root: Ref, path: bytes, data: Bytes | Reader, permissions: int = 0o644) -> Ref:
        """Put a file in place of whatever is at `path`, even the root."""
        reader = data if isinstance(data, Reader) else BytesReader(data)
        info = new_info(stat.S_IFREG | permissions, reader.size)
        return self.put(root, path, info, Content.of(reader))

    def put(self, root: Ref, path: bytes, info: Info, content: Content | None = None) -> Ref:
        """Put an entry of any type in place of whatever is at `path`."""
        self._check_place(root, path, info)
        return self.apply(root, [*self._unlink(root, path), Change(path, info, content=content)])

    def remove(self, root: Ref, path: bytes) -> Ref:
        """Remove an entry, with all below it."""
        self._existing(root, path)
        if not path:
            raise Refused(errno.EINVAL, "the root cannot be removed")
        return self.apply(root, [*self._unlink(root, path), Change(path, None)])

    def rename(self, root: Ref, source: bytes, path: bytes) -> Ref:
        """Move an entry, with all below it, to a path that is free."""
        info = self._existing(root, source)
        if self.stat(root, path):
            raise Refused(errno.EEXIST)
        if info_key(path).startswith(info_key(source)):
            raise Refused(errno.EINVAL, "a directory cannot move into itself")
        self._check_place(root, path, info)
        return self.apply(root, [Change(source, None), Change(path, info, source)])

    def _existing(self, root: Ref, path: bytes) -> Info:
        info = self.stat(root, path)
        if info is None:
            raise Refused(errno.ENOENT)
        return info

    def _hard_linked(self, root: Ref, link: int) -> Info:
        value = self.kv.get(root, info_key(link_path(link)))
        if value is None or (info := decode_info(value)).is_dir or info.link != link:
            raise Damaged("a hard link has lost its file")
        return info

    def _check_place(self, root: Ref, path: bytes, info: Info) -> None:
        admit(path, info)
        if path:
            parent, _, name = path.rpartition(b"/")
            if path.startswith(b"/") or not LAST_NAME.fullmatch(name + b"/"):
                raise Refused(errno.EINVAL, f"{path!r} is not a valid path")
            if not self._existing(root, parent).is_dir:
                raise Refused(errno.ENOTDIR)

    def _unlink(self, root: Ref, path: bytes) -> Iterator[Change]:
        """What the shared files become when the hard links at and below `path` go."""
        key, lost = info_key(path), dict[int, int]()
        for found, value in self.kv.items(root, key, subtree_end(key)):
            if 0 not in found and (link := decode_info(value).link):
                lost[link] = lost.get(link, 0) + 1
        for link, count in lost.items():
            info, place = self._hard_linked(root, link), link_path(link)
            left = replace(info, nlink=info.nlink - count) if info.nlink > count else None
            yield Change(place, left, place, in_place=True)
