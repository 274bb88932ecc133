"""POSIX operations on a store, the same for every format and with no FUSE in them."""

import errno
import stat
import threading
import time
from collections.abc import Iterator

from msgspec.structs import replace

from backends.changes import Content
from backends.errors import Refused
from backends.store import Store
from backends.tree import NAME_MAX, Bytes, Info, Reader, join
from fusefs.worktree.conflicts import catch_up
from fusefs.worktree.draft import Draft
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Overlay
from fusefs.worktree.spool import Spool

MAX_INT64 = (1 << 63) - 1
MAX_XATTR_BYTES = 64 << 10


class WorkTree:
    """Safe from several threads. Hold `lock` to make several calls one step."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.lock = threading.RLock()
        self.overlay = Overlay(store)  # for this package alone
        self._ledger = self.overlay.ledger
        self.root = self.overlay.root
        # Prefetching needs a head that is cheap to read, and that never changes unnoticed.
        self.may_look_ahead = store.has_history and not store.remote
        self._is_shared = store.staleness is not None
        self._spool = Spool()

    def state(self, node: Node) -> State:
        with self.lock:
            return self._ledger.state(node)

    def follow_head(self) -> None:
        """Show the store's head, which something other than our commit has moved."""
        with self.lock:
            if self.overlay.base is not self.store.head:
                self.overlay.follow_head()

    def tree_of(self, entry: Node) -> "WorkTree":
        """The tree that an entry belongs to. Another one, where trees are shown as folders."""
        return self

    # Names.

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        if len(name) > NAME_MAX:
            raise Refused(errno.ENAMETOOLONG)
        place = (directory, name)
        with self.lock:
            if directory.edits and name in directory.edits:
                return directory.edits[name]
            if directory.is_removed:
                return None
            node = self.overlay.loaded.get(place)
            if node is not None and not self.overlay.may_be_stale(node):
                return node
            return self._node_for(place, node, self.overlay.stat_in_head(place))

    def _node_for(self, place: Place, node: Node | None, info: Info | None) -> Node | None:
        """`info` is what the head has at `place`, and `node` what is loaded there."""
        overlay = self.overlay
        if node is not None:
            # A further name of a file is not its home, and says nothing about it.
            is_home = node.home == place or node.info.link
            if not self._is_shared or not is_home:
                return node
            if node.info.link and (info is None or info.link != node.info.link):
                overlay.unload(place)
            elif catch_up(overlay, node, info):
                return node
            elif successor := overlay.loaded.get(place):
                return successor
        return overlay.load(place, info) if info else None

    def entries(self, directory: Node) -> Iterator[tuple[bytes, Node]]:
        """Each entry that stays throughout comes once, whatever else changes meanwhile."""
        overlay = self.overlay
        with self.lock:
            edited = list(directory.edits or ())
            path = None if directory.is_removed else directory.home_path()
            committed = iter(() if path is None else overlay.base.list(path))
            epoch = overlay.epoch
        for name in edited:
            if node := self.lookup(directory, name):
                yield name, node
        done = set(edited)
        while True:
            with self.lock:
                name, info = next(committed, (b"", None))
                if info is None:
                    return
                if name in done:
                    continue
                if epoch != overlay.epoch or (directory.edits and name in directory.edits):
                    node = self.lookup(directory, name)
                elif node := overlay.loaded.get(place := (directory, name)):
                    node = self._node_for(place, node, info)
                else:
                    node = overlay.load(place, info)
            if node is not None:
                yield name, node

    def version(self, directory: Node) -> object:
        """With history, a directory has the same entries for as long as this is equal."""
        return self.overlay.epoch, self.overlay.names_set, directory.is_removed

    def create(self, directory: Node, name: bytes, info: Info) -> Node:
        """Make an entry of any type. `info` needs no times."""
        now = time.time_ns()
        info = replace(info, atime_ns=now, mtime_ns=now, ctime_ns=now)
        with self.lock:
            self._check_vacant(directory, name)
            if directory.info.mode & stat.S_ISGID:
                mode = info.mode | stat.S_ISGID if info.is_dir else info.mode
                info = replace(info, mode=mode, gid=directory.info.gid)
            self.store.admit(join(directory.path(), name), info)
            node = Node(info, info, None)
            if info.is_file:
                node.draft = Draft(0)
            self._set_name((directory, name), node, now)
            self._ledger.change(node)
            return node

    def link(self, node: Node, directory: Node, name: bytes) -> None:
        with self.lock:
            self._check_vacant(directory, name)
            if node.info.is_dir:
                raise Refused(errno.EPERM)
            if node.is_removed:
                raise Refused(errno.ENOENT)
            self._check_changeable(node)
            self.store.admit(join(directory.path(), name), node.info)
            self._set_name((directory, name), node, time.time_ns())
            self.overlay.touch(node, nlink=node.info.nlink + 1)

    def remove(self, directory: Node, name: bytes, is_dir: bool) -> None:
        with self.lock:
            node = self._existing(directory, name)
            self._check_removable(node, is_dir)
            self._set_name((directory, name), None, time.time_ns())
            self.overlay.drop_link(node)

    def remove_all(self, directory: Node, name: bytes) -> None:
        """Remove an entry and all below it."""
        with self.lock:
            found = [(directory, name, self._existing(directory, name))]
            for _, _, node in found:
                self._check_changeable(node)
                if node.info.is_dir:
                    found += [(node, *entry) for entry in self.entries(node)]
            now = time.time_ns()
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
            if target is not None or self._is_in_store(node):
                self._ledger.make_due(node)
            now = time.time_ns()
            self._set_name(old, None, now)
            self._set_name(new, node, now)
            self.overlay.touch(node)
            if target is not None:
                self.overlay.drop_link(target)

    def exchange(self, one: Place, other: Place) -> None:
        with self.lock:
            first, second = self._existing(*one), self._existing(*other)
            if first is second:
                return
            self._check_movable(first, other)
            self._check_movable(second, one)
            now = time.time_ns()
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
        self._check_writable(directory)
        if directory.is_removed:
            raise Refused(errno.ENOENT)
        if self.lookup(directory, name) is not None:
            raise Refused(errno.EEXIST)

    def _check_removable(self, node: Node, is_dir: bool) -> None:
        self._check_changeable(node)
        if node.info.is_dir != is_dir:
            raise Refused(errno.ENOTDIR if is_dir else errno.EISDIR)
        if is_dir and next(self.entries(node), None):
            raise Refused(errno.ENOTEMPTY)

    def _check_movable(self, node: Node, to: Place) -> None:
        self._check_changeable(node)
        self._check_writable(to[0])
        if to[0].is_removed:
            raise Refused(errno.ENOENT)
        if to[0].is_within(node):
            raise Refused(errno.EINVAL)
        self.store.admit(join(to[0].path(), to[1]), node.info)

    def _check_writable(self, node: Node) -> None:
        if not self.store.writable:
            raise Refused(errno.EROFS)
        # The kernel may still have a name for it. On ESTALE it looks that up again and retries.
        if node.is_superseded:
            raise Refused(errno.ESTALE)

    def _check_changeable(self, node: Node) -> None:
        self._check_writable(node)
        if node.draft is None and (path := node.home_path()):
            self.store.admit_change(path)
        if self.store.append_only and self._is_in_store(node):
            raise Refused(errno.EPERM, "the store is append-only")

    def _is_in_store(self, node: Node) -> bool:
        """Whether the head has the node, or will when the running commit ends."""
        return node.home is not None or self._ledger.state(node) is State.COMMITTING

    # Metadata.

    def stat(self, node: Node) -> Info:
        if node.home is not None and self.overlay.may_be_stale(node):
            with self.lock:
                catch_up(self.overlay, node, self.overlay.stat_home(node))
        return node.info

    def set_info(self, node: Node, **fields: int) -> None:
        """Set any of mode, uid, gid, atime_ns and mtime_ns."""
        with self.lock:
            # Tools set a directory's times after filling it, so that must work in any store.
            (self._check_writable if node.info.is_dir else self._check_changeable)(node)
            if "mode" in fields:
                fields["mode"] = stat.S_IFMT(node.info.mode) | stat.S_IMODE(fields["mode"])
            for name in fields.keys() & {"atime_ns", "mtime_ns"}:
                fields[name] = max(-MAX_INT64, min(fields[name], MAX_INT64))
            self.overlay.touch(node, **fields)

    def set_xattr(self, node: Node, name: bytes, value: bytes | None) -> None:
        """None removes it."""
        with self.lock:
            self._check_changeable(node)
            xattrs = dict(node.info.xattrs)
            if value is not None:
                xattrs[name] = value
            elif xattrs.pop(name, None) is None:
                raise Refused(errno.ENODATA)
            if sum(len(key) + len(each) for key, each in xattrs.items()) > MAX_XATTR_BYTES:
                raise Refused(errno.ENOSPC)
            self.overlay.touch(node, xattrs=tuple(sorted(xattrs.items())))

    # Content.

    def open(self, node: Node, writing: bool, truncating: bool = False) -> None:
        with self.lock:
            if self._is_shared and node.draft is None:
                self.stat(node)
            if writing:
                self._check_changeable(node)
            if truncating:
                self.truncate(node, 0)
            elif node.draft is None and node.reader is None:
                # So that a file that cannot be read fails here, even if it claims to be empty.
                self.overlay.reader(node)
            node.opens += 1
            node.writers += writing

    def close(self, node: Node, writing: bool) -> None:
        with self.lock:
            node.opens -= 1
            node.writers -= writing
            node.drop_reader()

    def read_all(self, node: Node) -> Bytes:
        """A small file. If it is not open, `Node.drop_reader` must follow."""
        with self.lock:
            size = (node.info if node.opens else self.stat(node)).size
            return self._content(node, 0, size).read(0, size)

    def read(self, node: Node, offset: int, size: int) -> Bytes:
        with self.lock:
            reader = self._content(node, offset, size)
            # Without history, a commit may change the bytes under a reader.
            if not self.store.has_history:
                return reader.read(offset, size)
        return reader.read(offset, size)

    def _content(self, node: Node, offset: int, size: int) -> Reader:
        if node.draft is None:
            return node.reader or self.overlay.reader(node)
        extents = node.draft.overlapping(offset, offset + size)
        uses_old = any(extent.data is None for extent in extents)
        return Content(node.draft.size, extents, self.overlay.reader(node) if uses_old else None)

    def open_committed(self, node: Node) -> Reader:
        """A file's bytes in the head, through a reader that the node does not keep."""
        with self.lock:
            return self.overlay.base.open(node.home_path() or node.path())

    def view(self, node: Node) -> memoryview | None:
        """A whole committed file without a copy, if the format can map it."""
        with self.lock:
            path = None if node.draft else node.home_path()
            return None if path is None else self.overlay.base.view(path)

    def write(self, node: Node, offset: int, data: Bytes) -> None:
        with self.lock:
            self._check_size(node, offset + len(data))
            extents = list(self._spool.add(offset, data))
            draft = self._draft(node, keeps_old=True)
            for extent in extents:
                draft.write(extent)
            self._wrote(node, draft)

    def truncate(self, node: Node, size: int) -> None:
        with self.lock:
            self._check_size(node, size)
            draft = self._draft(node, keeps_old=size > 0)
            draft.truncate(size)
            self._wrote(node, draft)

    def set_content(self, node: Node, content: Content) -> None:
        """Replace all of a file. The extents are read only at the commit, so must not change."""
        with self.lock:
            self._check_size(node, content.size)
            draft = self._draft(node, keeps_old=False)
            draft.truncate(0)
            for extent in content.extents:
                draft.write(extent)
            draft.truncate(content.size)
            self._wrote(node, draft)

    def spooled(self, data: Bytes, start: int = 0) -> Content:
        with self.lock:
            return Content(start + len(data), list(self._spool.add(start, data)))

    def _check_size(self, node: Node, size: int) -> None:
        self._check_changeable(node)
        if size > MAX_INT64:
            raise Refused(errno.EFBIG)
        if (size > node.info.size or node.draft is None) and node.names:
            self.store.admit(node.path(), replace(node.info, size=size))

    def _draft(self, node: Node, keeps_old: bool) -> Draft:
        if node.draft is None:
            if keeps_old and node.info.size:
                self.overlay.reader(node)
                self.overlay.old_files_edited += 1
            node.draft = Draft(node.info.size)
        return node.draft

    def _wrote(self, node: Node, draft: Draft) -> None:
        now = time.time_ns()
        self.overlay.touch(node, size=draft.size, mtime_ns=now, ctime_ns=now)
        if draft.is_overgrown:
            self._ledger.make_due(node)
