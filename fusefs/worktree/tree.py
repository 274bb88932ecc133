"""POSIX operations on a store, the same for every format and with no FUSE in them."""

import errno
import stat
from collections.abc import Iterator
from itertools import repeat
from threading import RLock

from msgspec.structs import replace

from backends.changes import Content
from backends.common.acl import inherited
from backends.errors import Refused
from backends.store import Store
from backends.tree import NAME_MAX, Info, join
from fusefs.worktree.clock import now_ns
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.content.files import MAX_INT64, Files
from fusefs.worktree.entries import Entries, find
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node, Place
from fusefs.worktree.numbers import new_numbers
from fusefs.worktree.overlay import Overlay, Watcher

MAX_XATTR_BYTES = 64 << 10
# A directory that moves to a path this long has all the paths below it checked.
_DEEP = 2048


class WorkTree:
    """Safe from several threads. Hold `lock` to make several calls one step."""

    def __init__(self, store: Store, label: bytes = b"") -> None:
        """`label` keeps the inode numbers of trees apart that one mount shows."""
        self.store, self.label, self.lock = store, label, RLock()
        self.overlay = Overlay(store)  # for this package alone
        self.files = Files(self.overlay, self.lock)
        self._ledger, self._stale_reads = self.overlay.ledger, self.overlay.stale_reads
        self.root = self.overlay.root
        # Prefetching needs a head that never changes unnoticed, and hides reads from `StaleReads`.
        notes_reads = store.traits.shares_branch
        self.may_look_ahead = self.files.has_fixed_heads and not notes_reads
        self._numbers = new_numbers() if store.traits.keeps_inodes else repeat(0)

    def state(self, node: Node) -> State:
        with self.lock:
            return self._ledger.state(node)

    def follow_head(self) -> None:
        """Show the store's head, which something other than our commit has moved."""
        with self.lock:
            if self.overlay.base is not self.store.head:
                self.overlay.follow_head()

    def watch(self, watcher: Watcher) -> None:
        self.overlay.watcher = watcher

    def tree_of(self, entry: Node) -> "WorkTree":
        """The tree that an entry belongs to. Another one, where trees are shown as folders."""
        return self

    # Names.

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        if len(name) > NAME_MAX:
            raise Refused(errno.ENAMETOOLONG)
        with self.lock:
            return find(self.overlay, directory, name)

    def directory_at(self, path: bytes) -> Node | None:
        """Follows no symlink."""
        node: Node | None = self.root
        for name in filter(None, path.split(b"/")):
            node = self.lookup(node, name) if node and node.info.is_dir else None
        return node if node and node.info.is_dir else None

    def entries(self, directory: Node, needs_sizes: bool = True) -> Iterator[tuple[bytes, Node]]:
        """Without `needs_sizes`, a node may have `Info.size_unknown` until `lookup` or `stat`."""
        return Entries(self.overlay, self.lock, directory, needs_sizes)

    def version(self, directory: Node) -> object:
        """With history, a directory has the same entries for as long as this is equal."""
        return self.overlay.generation, self.overlay.names_set, directory.is_removed

    def create(self, directory: Node, name: bytes, info: Info) -> Node:
        """Make an entry of any type. `info` needs no times."""
        now = now_ns()
        with self.lock:
            mode, gid = info.mode, info.gid
            if directory.info.mode & stat.S_ISGID:
                mode, gid = mode | stat.S_ISGID if info.is_dir else mode, directory.info.gid
            info = replace(info, mode=mode, gid=gid, atime_ns=now, mtime_ns=now)
            return self._add(directory, name, info, now)

    def create_copy(self, directory: Node, name: bytes, like: Info, content: Content) -> Node:
        """Make a file with another's mode, owner and times.

        The extents of `content` are read only at the commit, so they must not change.
        """
        times = _clamped(like.atime_ns), _clamped(like.mtime_ns)
        info = Info(like.mode, content.size, like.uid, like.gid, *times)
        if content.size > MAX_INT64:
            raise Refused(errno.EFBIG)
        with self.lock:
            node = self._add(directory, name, info, now_ns())
            assert node.draft is not None
            node.draft.replace(content)
            return node

    def _add(self, directory: Node, name: bytes, info: Info, now: int) -> Node:
        self._check_vacant(directory, name)
        info, is_file = inherited(info, directory.info), info.is_file
        allocated = info.size if self.store.traits.keeps_holes and is_file else None
        info = replace(info, ctime_ns=now, inode=next(self._numbers), allocated=allocated)
        self.store.admit(join(directory.path(), name), info)
        node = Node(info, info, None)
        if is_file:
            node.draft = Draft(0)
        self._set_name((directory, name), node, now)
        self._ledger.change(node)
        if self._stale_reads.places and self._ledger.edits[directory, name].was:
            self._stale_reads.on_overwrite(node.names, by=node)
        return node

    def link(self, node: Node, directory: Node, name: bytes) -> None:
        with self.lock:
            self._check_vacant(directory, name)
            if node.info.is_dir:
                raise Refused(errno.EPERM)
            if node.is_removed:
                raise Refused(errno.ENOENT)
            self.overlay.check_changeable(node)
            self.store.admit(join(directory.path(), name), node.info)
            self._set_name((directory, name), node, now_ns())
            self.overlay.touch(node, nlink=node.info.nlink + 1)

    def remove(self, directory: Node, name: bytes, is_dir: bool) -> None:
        with self.lock:
            node = self._existing(directory, name)
            self._check_removable(node, is_dir)
            self._set_name((directory, name), None, now_ns())
            self.overlay.drop_link(node)

    def remove_all(self, directory: Node, name: bytes) -> None:
        """Remove an entry and all below it."""
        with self.lock:
            found = [(directory, name, self._existing(directory, name))]
            for _, _, node in found:
                self.overlay.check_changeable(node)
                if node.info.is_dir:
                    found += [(node, *entry) for entry in self.entries(node)]
            now = now_ns()
            for parent, each, node in reversed(found):
                self._set_name((parent, each), None, now)
                self.overlay.drop_link(node)

    def rename(self, old: Place, new: Place, overwrite: bool = True) -> None:
        with self.lock:
            node, target = self._existing(*old), self.lookup(*new)
            if target is not None and not overwrite:
                raise Refused(errno.EEXIST)
            if target is node:
                return
            self._check_movable(node, new)
            if target is not None:
                self._check_removable(target, node.info.is_dir)
            # The content is committed with the move. Otherwise a crash could leave a part of the
            # file, or its old bytes, under the new name.
            if target is not None or self.overlay.is_in_store(node):
                self._ledger.make_due(node)
            now = now_ns()
            self._set_name(old, None, now)
            self._set_name(new, node, now)
            self.overlay.touch(node)
            if target is not None:
                node.was_read |= target.was_read
                self.overlay.drop_link(target)
            if self._ledger.edits[new].was:
                self._stale_reads.on_overwrite((new,), by=node)

    def exchange(self, one: Place, other: Place) -> None:
        with self.lock:
            first, second = self._existing(*one), self._existing(*other)
            if first is second:
                return
            self._check_movable(first, other)
            self._check_movable(second, one)
            now = now_ns()
            self._set_name(one, None, now)
            self._set_name(other, first, now)
            self._set_name(one, second, now)
            for node in (first, second):
                self._ledger.make_due(node)
                self.overlay.touch(node)

    def _set_name(self, place: Place, node: Node | None, now: int) -> None:
        self.overlay.set_name(place, node)
        self.overlay.touch(place[0], mtime_ns=now, ctime_ns=now)

    def _existing(self, directory: Node, name: bytes) -> Node:
        node = self.lookup(directory, name)
        if node is None:
            raise Refused(errno.ENOENT)
        return node

    def _check_vacant(self, directory: Node, name: bytes) -> None:
        self.overlay.check_writable(directory)
        if directory.is_removed:
            raise Refused(errno.ENOENT)
        if self.lookup(directory, name) is not None:
            raise Refused(errno.EEXIST)

    def _check_removable(self, node: Node, is_dir: bool) -> None:
        self.overlay.check_changeable(node)
        if node.info.is_dir != is_dir:
            raise Refused(errno.ENOTDIR if is_dir else errno.EISDIR)
        if is_dir and next(self.entries(node), None):
            raise Refused(errno.ENOTEMPTY)

    def _check_movable(self, node: Node, to: Place) -> None:
        self.overlay.check_changeable(node)
        self.overlay.check_writable(to[0])
        if to[0].is_removed:
            raise Refused(errno.ENOENT)
        if to[0].is_within(node):
            raise Refused(errno.EINVAL)
        path = join(to[0].path(), to[1])
        self.store.admit(path, node.info)
        # Walking would make every move slow. What this misses is set aside at the commit.
        if node.info.is_dir and len(path) > max(_DEEP, len(node.path())):
            directories = [(path, node)]
            for above, directory in directories:
                for name, entry in self.entries(directory):
                    self.store.admit(join(above, name), entry.info)
                    if entry.info.is_dir:
                        directories.append((join(above, name), entry))

    # Metadata.

    def set_info(self, node: Node, **fields: int) -> None:
        """Set any of mode, uid, gid, atime_ns and mtime_ns."""
        with self.lock:
            # Tools set a directory's times after filling it, so that must work in any store.
            if node.info.is_dir:
                self.overlay.check_writable(node)
            else:
                self.overlay.check_changeable(node)
            if "mode" in fields:
                fields["mode"] = stat.S_IFMT(node.info.mode) | stat.S_IMODE(fields["mode"])
            for name in fields.keys() & {"atime_ns", "mtime_ns"}:
                fields[name] = _clamped(fields[name])
            self.overlay.touch(node, **fields)

    def set_xattr(self, node: Node, name: bytes, value: bytes | None) -> None:
        """None removes it."""
        with self.lock:
            self.overlay.check_changeable(node)
            xattrs = dict(node.info.xattrs)
            if value is not None:
                xattrs[name] = value
            elif xattrs.pop(name, None) is None:
                raise Refused(errno.ENODATA)
            if sum(len(key) + len(each) for key, each in xattrs.items()) > MAX_XATTR_BYTES:
                raise Refused(errno.ENOSPC)
            info = replace(node.info, xattrs=tuple(sorted(xattrs.items())))
            if value is not None:
                self.store.admit(node.path(), info)
            self.overlay.touch(node, xattrs=info.xattrs)


def _clamped(time_ns: int) -> int:
    return max(-MAX_INT64, min(time_ns, MAX_INT64))
