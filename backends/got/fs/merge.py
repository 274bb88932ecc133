"""Replaying one writer's changes on top of another's."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import groupby, zip_longest

from msgspec.structs import replace

from backends.got.blobs import Ref
from backends.got.fs.keys import extent_key, extents_end, info_key, path_of, split_key
from backends.got.fs.values import decode_info, encode_info
from backends.got.kv import GotKV
from backends.tree import Info


class _Conflict(Exception):
    pass


def merge(kv: GotKV, base: Ref, ours: Ref, theirs: Ref) -> Ref | None:
    """A root with both sets of changes since `base`, or None if they touch the same path."""
    if base in (ours, theirs) or ours == theirs:
        return theirs if base == ours else ours
    try:
        return kv.edit_sorted(theirs, _Merge(kv, base, ours, theirs).edits())
    except _Conflict:
        return None


class _Merge:
    def __init__(self, kv: GotKV, base: Ref, ours: Ref, theirs: Ref) -> None:
        self._kv, self._base, self._ours, self._theirs = kv, base, ours, theirs
        self._touched: set[bytes] = set()
        self._written: list[bytes] = []  # sorted: the keys that they added or altered
        self._inodes: set[int] = set()  # of the entries among those
        for delta in kv.diff(base, theirs):
            key, end = split_key(delta.key)
            self._touched.add(key)
            if delta.new is not None:
                self._written.append(delta.key)
                if end is None and (inode := decode_info(delta.new).inode):
                    self._inodes.add(inode)

    def edits(self) -> Iterator[tuple[bytes, bytes | None]]:
        deltas = self._kv.diff(self._base, self._ours)
        for key, group in groupby(deltas, lambda delta: split_key(delta.key)[0]):
            mine = self._info(self._ours, key)
            if mine is None or not mine.is_dir:
                self._require_nothing_new_below(key)
            if mine is not None:
                self._require_parent(key)
            if key not in self._touched:
                for delta in group:
                    if delta.key == key and mine and mine.inode in self._inodes:
                        # Both moved one entry, to different names. Only one can keep its number.
                        yield key, encode_info(replace(mine, inode=0))
                    else:
                        yield delta.key, delta.new
                continue
            other = self._info(self._theirs, key)
            if mine and other and mine.is_dir and other.is_dir:
                yield key, encode_info(_directory(self._info(self._base, key), mine, other))
            elif not self._is_same(key):
                raise _Conflict

    def _info(self, root: Ref, key: bytes) -> Info | None:
        value = self._kv.get(root, key)
        return None if value is None else decode_info(value)

    def _require_nothing_new_below(self, key: bytes) -> None:
        index = bisect_left(self._written, extents_end(key))
        if index < len(self._written) and self._written[index].startswith(key):
            raise _Conflict

    def _require_parent(self, key: bytes) -> None:
        path = path_of(key)
        parent = info_key(path.rpartition(b"/")[0])
        if path and parent in self._touched:
            info = self._info(self._theirs, parent)
            if info is None or not info.is_dir:
                raise _Conflict

    def _is_same(self, key: bytes) -> bool:
        roots = self._ours, self._theirs
        mine, other = (self._info(root, key) for root in roots)
        if mine and other:
            mine = replace(mine, inode=other.inode, allocated=other.allocated)
        extents = (self._kv.items(root, extent_key(key, 0), extents_end(key)) for root in roots)
        return mine == other and all(left == right for left, right in zip_longest(*extents))


def _directory(base: Info | None, ours: Info, theirs: Info) -> Info:
    """Any change inside a directory moves its times, so those never conflict."""
    is_new = base is None or not base.is_dir
    fields = {}
    for name in ("mode", "uid", "gid", "xattrs", "atime_ns", "mtime_ns", "ctime_ns"):
        mine, other = getattr(ours, name), getattr(theirs, name)
        old = None if is_new else getattr(base, name)
        if other == old:
            fields[name] = mine
        elif mine in (old, other):
            fields[name] = other
        elif name.endswith("_ns"):
            fields[name] = max(mine, other)
        else:
            raise _Conflict
    inode = ours.inode if base and base.inode == theirs.inode else theirs.inode
    return replace(theirs, inode=inode, **fields)
