"""The side of a copy that is written: making a store's entries equal to those of some source.

All of it goes through a working tree, which never follows a symlink. So whatever the source holds,
nothing is written outside the store.
"""

import errno
import os
import stat
from collections.abc import Callable, Collection, Iterable

from msgspec import Struct, field
from msgspec.structs import replace

from backends.amounts import amount
from backends.changes import Content, Extent
from backends.common.acl import plain_mode
from backends.common.paths import split
from backends.errors import Damaged, Refused
from backends.merges import Clashed
from backends.store import Store
from backends.tree import Bytes, Info, Reader, join
from fusefs.commands.diff import same_content
from fusefs.common.permissions import SET_ID, Defaults
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

_MAX_SPOOLED = 256 << 20
_SECOND = 10**9


class Counts(Struct):
    """Of entries, directories included."""

    added: int = 0
    changed: int = 0
    removed: int = 0
    unchanged: int = 0
    size: int = 0  # of the files that were added or replaced

    def reset(self) -> None:
        self.added = self.changed = self.removed = self.unchanged = self.size = 0

    def __str__(self) -> str:
        return (
            f"{self.added} added, {self.changed} changed, {self.removed} removed, "
            f"{self.unchanged} unchanged; {amount(self.size)} copied"
        )


class Rules(Struct, frozen=True):
    delete: bool = False
    # Given a path and whether it is a directory. What it is true of is neither copied nor removed.
    excludes: Callable[[bytes, bool], bool] | None = None
    # For a dry run, which commits nothing. It is told "A", "M" or "D", and a path.
    report: Callable[[str, bytes], None] | None = None
    # For some paths alone: compare bytes whatever the times say, and spare a file's other names.
    exact: bool = False
    force: bool = False  # delete even if the source is empty
    defaults: Defaults | None = None  # without them, a source's made-up modes and owners count
    admit: Callable[[Info], None] | None = None  # told of each entry before it is written
    into: bytes = b""  # the directory of the store that all paths start from; made if need be
    adopts: bool = False  # the source is a tree of this very store, so no file need be read
    guard: Callable[[bytes], None] | None = None  # may refuse to have a path replaced or removed
    counts: Counts = field(default_factory=Counts)


class Destination:
    def __init__(self, store: Store, rules: Rules) -> None:
        self.tree, self._rules = WorkTree(store), rules
        self.committer = Committer(self.tree)
        self.committer.on_clash = "raise"
        self.has_committed = False
        self._spooled_bytes = 0
        self._kept: set[Node] = set()  # hard-linked files that stand for one of the source's
        for name in filter(None, rules.into.split(b"/")):
            self.tree.root = self._enter(self.tree.root, name)

    def _enter(self, directory: Node, name: bytes) -> Node:
        if node := self.tree.lookup(directory, name):
            if not node.info.is_dir:
                raise Refused(errno.ENOTDIR, f"'{os.fsdecode(node.path())}' is not a directory")
            return node
        defaults = self._rules.defaults
        mode = stat.S_IFDIR | (defaults.ceiling if defaults else 0o755)
        if defaults:
            self._rules = replace(self._rules, defaults=replace(defaults, is_new=True))
        return self.tree.create(directory, name, Info(mode, 0, os.geteuid(), os.getegid()))

    def whole(self, path: bytes) -> bytes:
        """From the root of the store."""
        return join(self._rules.into, path)

    def note(self, kind: str | None, path: bytes) -> None:
        """Count an entry as "A", "M" or "D", or with None as unchanged."""
        counts = self._rules.counts
        counts.added += kind == "A"
        counts.changed += kind == "M"
        counts.removed += kind == "D"
        counts.unchanged += kind is None
        if kind and self._rules.report:
            self._rules.report(kind, path)

    def is_excluded(self, path: bytes, is_dir: bool) -> bool:
        return self._rules.excludes is not None and self._rules.excludes(path, is_dir)

    def fitted(
        self, path: bytes, info: Info, directory: Node, has_owner: bool, has_mode: bool
    ) -> Info:
        """A source's entry as it is to be here. `directory` holds it, or is the root itself."""
        defaults, store = self._rules.defaults, self.tree.store
        if defaults is None:
            return info
        if self._rules.admit and (path or has_mode):
            most = -1 if has_mode else ~0o777 | defaults.ceiling
            self._rules.admit(replace(info, mode=info.mode & most))
        if not store.traits.keeps_xattrs and info.xattrs:
            info = replace(info, mode=plain_mode(info), xattrs=())
        if not store.head.has_owners and info.mode & SET_ID:
            info = replace(info, mode=info.mode & ~SET_ID)
        if has_owner:
            return info
        old = self.tree.lookup(directory, split(path)[1]) if path else directory
        if not path and defaults.is_new:
            mode = directory.info.mode & (~0o777 | defaults.ceiling)
            return replace(defaults.filled(info, False, directory.info, directory.info), mode=mode)
        return defaults.filled(info, has_mode, old.info if old else None, directory.info)

    def put(
        self,
        path: bytes,
        info: Info,
        directory: Node,
        reader: Callable[[], Reader],
        content: Callable[[], Content],
        first_name: Node | None = None,
    ) -> Node:
        """Make the entry, unless it is there. `reader` is for comparing, and `content` to store.

        A directory's metadata is left for `set_metadata`, once it has been filled.
        """
        tree, name, report = self.tree, split(path)[1], self._rules.report
        old = tree.lookup(directory, name)
        if old is not None and (
            first_name is old or (not first_name and self._is_unchanged(info, old, reader))
        ):
            node = old
            if old.info.nlink > 1:
                self._kept.add(old)
            differs = _mode_and_owner(old.info) != _mode_and_owner(info)
            self.note("M" if differs and tree.store.traits.keeps_metadata else None, path)
        else:
            tree.store.admit(self.whole(path), info)
            if self._rules.guard:
                self._rules.guard(path)
            data = content() if info.is_file and not (first_name or report) else None
            if old is not None:
                self._clear(path, directory, old)
            self.note("A" if old is None else "M", path)
            self._rules.counts.size += info.size if info.is_file and not first_name else 0
            if first_name:
                tree.link(first_name, directory, name)
                return first_name
            if data is None:
                blank = Info(info.mode, len(info.target), target=info.target, rdev=info.rdev)
                node = tree.create(directory, name, blank)
            else:
                node = tree.create_copy(directory, name, info, data)
        if not info.is_dir:
            self.set_metadata(info, node)
        return node

    def _clear(self, path: bytes, directory: Node, old: Node) -> None:
        if old.info.is_dir and next(self.tree.entries(old), None):
            if not self._rules.delete:
                raise Refused(errno.EISDIR, "a directory is in the way; use --delete to replace it")
            self.delete_all_but(path, old, ())
        if self.is_excluded(path, old.info.is_dir) or (
            old.info.is_dir and next(self.tree.entries(old), None)
        ):
            raise Refused(errno.EEXIST, "something that is excluded is in the way")
        self.tree.remove_all(directory, split(path)[1])

    def _is_unchanged(self, info: Info, node: Node, reader: Callable[[], Reader]) -> bool:
        old, exact = node.info, self._rules.exact
        if old.mode >> 12 != info.mode >> 12 or (old.target, old.rdev) != (info.target, info.rdev):
            return False
        if old.nlink > info.nlink or node in self._kept:
            return False  # or its metadata would also go to names that the source keeps apart
        is_shared = old.nlink > 1 and (exact or self._rules.into)  # perhaps with a name outside
        if is_shared and (old.access, old.mtime_ns) != (info.access, info.mtime_ns):
            return False
        if not info.is_file:
            return True
        if old.size != info.size or node.draft is not None:
            return False
        # Whole seconds are too coarse to trust, and are what formats without times give.
        if not exact and old.mtime_ns == info.mtime_ns and info.mtime_ns % _SECOND:
            return True
        try:
            ours = self.tree.files.open_committed(node)
            if self._rules.adopts:
                return reader().is_stored_as(ours)
            return same_content(reader(), ours)
        except Damaged:
            return False

    def delete_all_but(self, path: bytes, directory: Node, names: Collection[bytes]) -> None:
        """Remove a directory's other entries. What is excluded stays, and so does the way to it."""
        tree = self.tree
        found = [
            (join(path, name), directory, node)
            for name, node in tree.entries(directory)
            if name not in names
        ]
        is_empty = not path and set(names) <= {b"lost+found"}  # which a new disk has
        if (
            is_empty
            and not self._rules.force
            and not all(self.is_excluded(below, node.info.is_dir) for below, _, node in found)
        ):
            # As a mount point is while nothing is mounted on it.
            raise Refused(
                errno.EINVAL, "SRC is empty, so --delete would empty DST; add --force to do that"
            )
        spared: set[bytes] = set()
        for below, _, node in found:
            if self.is_excluded(below, node.info.is_dir):
                spared.add(below)
                continue
            if self._rules.guard:
                self._rules.guard(below)
            if node.info.is_dir:
                found += [(join(below, name), node, each) for name, each in tree.entries(node)]
        for below, parent, _ in reversed(found):
            above, name = split(below)
            if below in spared:
                spared.add(above)
                continue
            tree.remove_all(parent, name)
            self.note("D", below)

    def set_metadata(self, info: Info, node: Node) -> None:
        tree, old = self.tree, node.info
        # A format that rounds times would otherwise look out of date for ever.
        is_rounded = not tree.store.traits.keeps_metadata and tree.state(node) is State.COMMITTED
        slack = is_rounded * (1000 if old.mtime_ns % (_SECOND // 100) else 2 * _SECOND)
        if (
            _mode_and_owner(old) != _mode_and_owner(info)
            or abs(old.mtime_ns - info.mtime_ns) > slack
        ):
            times = {"atime_ns": info.atime_ns, "mtime_ns": info.mtime_ns}
            tree.set_info(node, mode=info.mode, uid=info.uid, gid=info.gid, **times)
        if tree.store.traits.keeps_xattrs and old.xattrs != info.xattrs:
            for name, value in (dict.fromkeys(dict(old.xattrs)) | dict(info.xattrs)).items():
                tree.set_xattr(node, name, value)

    def spooled(self, size: int, blocks: Iterable[tuple[int, Bytes]]) -> Content:
        """A file that must be read now, from its blocks with their offsets."""
        extents: list[Extent] = []
        for start, block in blocks:
            extents += self.tree.files.spooled(block, start).extents
            self._spooled_bytes += len(block)
        return Content(size, extents)

    def make_room(self) -> None:
        if self.committer.is_crowded or self._spooled_bytes > _MAX_SPOOLED:
            self._spooled_bytes = 0
            self.commit()

    def commit(self) -> None:
        if self._rules.report:
            return
        try:
            self.committer.commit()
        except Clashed as clash:
            done = "only a part was" if self.has_committed else "nothing was"
            raise Refused(
                errno.ESTALE, f"{done} committed: {clash.cause}; run this again to replace that"
            ) from None
        self.has_committed = True


def _mode_and_owner(info: Info) -> tuple[int, int, int]:
    return info.mode, info.uid, info.gid
