"""The roots that a merge starts from: what each has changed, and whether two of them agree."""

import stat
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from backends.changes import Change
from backends.common.paths import above
from backends.got.blobs import Ref
from backends.got.fs.gotfs import GotFS
from backends.got.fs.keys import path_of, split_key, subtree_end
from backends.got.fs.reader import FileReader
from backends.got.fs.values import decode_info
from backends.got.kv import GotKV
from backends.tree import Info, Tree, link_path

_OWNERSHIP = ("mode", "uid", "gid")
_TIMES = ("atime_ns", "mtime_ns", "ctime_ns")


def changed_keys(kv: GotKV, old: Ref, new: Ref) -> list[bytes]:
    """The Info keys of the entries that differ in any way, in order."""
    return list(dict.fromkeys(split_key(delta.key)[0] for delta in kv.diff(old, new)))


class Side(Tree):
    """One root, or no tree at all. Beyond `Tree`, its entries are named by their Info keys."""

    def __init__(self, fs: GotFS, root: Ref | None, keys: Iterable[bytes] = ()) -> None:
        self._fs, self._kv, self.root = fs, fs.kv, root
        self.keys = list(keys)  # sorted: those that differ from the base, if only in times
        self.forced: set[bytes] = set()  # those that count as changed, whatever the base has

    def force(self, key: bytes) -> None:
        self.forced.add(key)
        self.include(key)

    def include(self, key: bytes) -> None:
        if not self.has_touched(key):
            insort(self.keys, key)

    def has_touched(self, key: bytes) -> bool:
        return self._first_from(key) == key

    def has_touched_within(self, key: bytes) -> bool:
        return self._first_from(key).startswith(key)

    def _first_from(self, key: bytes) -> bytes:
        index = bisect_left(self.keys, key)
        return self.keys[index] if index < len(self.keys) else b""

    def touched_within(self, key: bytes) -> list[bytes]:
        return self.keys[bisect_left(self.keys, key) : bisect_left(self.keys, subtree_end(key))]

    def info(self, key: bytes) -> Info | None:
        value = self.root and self._kv.get(self.root, key)
        return decode_info(value) if value else None

    def subtree(self, key: bytes) -> Iterator[tuple[bytes, Info]]:
        """The entry, if there is one, and all below it."""
        if (info := self.info(key)) and not info.is_dir:
            yield key, info
        elif info and self.root:
            for found, value in self._kv.items(self.root, key, subtree_end(key)):
                if 0 not in found:
                    yield found, decode_info(value)

    def has_content_of(self, other: "Side", key: bytes) -> bool:
        mine, theirs = self.info(key), other.info(key)
        if not (mine and theirs):
            return mine is theirs
        if _shape(mine) != _shape(theirs):
            return False
        path = path_of(key)
        return not (mine.is_file and mine.size) or self.open(path).starts_with(other.open(path))

    def has_changed(self, base: "Side", key: bytes) -> bool:
        """In more than its times and its inode number."""
        new, old = self.info(key), base.info(key)
        if new and old and any(getattr(new, x) != getattr(old, x) for x in (*_OWNERSHIP, "xattrs")):
            return True
        return key in self.forced or not self.has_content_of(base, key)

    def has_changed_within(self, base: "Side", key: bytes) -> bool:
        """Removals below it do not count, as they agree with removing all of it."""
        return any(
            (each == key or each in self.forced or self.info(each)) and self.has_changed(base, each)
            for each in self.touched_within(key)
        )

    def stat(self, path: bytes) -> Info | None:
        return self._fs.stat(self.root, path) if self.root else None

    def open(self, path: bytes) -> FileReader:
        assert self.root
        return self._fs.open(self.root, path)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        return self._fs.list(self.root, path) if self.root else iter(())


def _shape(info: Info) -> object:
    size = info.size if info.is_file else 0
    return stat.S_IFMT(info.mode), size, info.target, info.rdev, info.link


def merge_metadata(
    base: Info | None, head: Info, incoming: Info, winner: Info, content: Info
) -> tuple[Info, bool]:
    """`content` with the metadata of both, and whether they clash, as `winner` then decides.

    Without `base`, each made the entry. Its mode and owner then only tell of who did, and under
    which umask, so the head's stay.
    """
    clashes = False

    def choose(old: object, ours: object, theirs: object) -> Any:
        nonlocal clashes
        if ours == old or theirs in (old, ours):
            return theirs if ours == old else ours
        clashes = True
        return ours if winner is head else theirs

    fields = {}
    for name in _OWNERSHIP:
        ours = getattr(head, name)
        fields[name] = choose(getattr(base, name), ours, getattr(incoming, name)) if base else ours
    for name in _TIMES:
        old, both = base and getattr(base, name), (getattr(head, name), getattr(incoming, name))
        fields[name] = max((each for each in both if each != old), default=old)
    xattrs = [dict(each.xattrs if each else ()) for each in (base, head, incoming)]
    chosen = {name: choose(*(each.get(name) for each in xattrs)) for name in xattrs[1] | xattrs[2]}
    kept = tuple(sorted(pair for pair in chosen.items() if pair[1] is not None))
    inode = incoming.inode if base and base.inode == head.inode else head.inode
    return replace(content, xattrs=kept, inode=inode, **fields), clashes


def contested_paths(changes: Sequence[Change]) -> set[bytes]:
    """Where the head has what those changes overwrite unseen: also before a directory's move."""
    paths = {link_path(x.info.link) for x in changes if x.contested and x.info and x.info.link}
    moves = {x.path: x.source for x in changes if x.source and x.info and x.info.is_dir}
    for path in (change.path for change in changes if change.contested):
        paths.add(path)
        for directory in above(path):
            if source := moves.get(directory):
                paths.add(source + path[len(directory) :])
    return paths
