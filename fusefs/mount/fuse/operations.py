"""The pyfuse3 operations class. Each handler finds a node, calls its tree and shapes the reply.

`flush`, `access` and `poll` are left out on purpose: the kernel then stops sending them.
"""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from typing import cast

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, InodeT, RequestContext

from backends.errors import Refused
from backends.tree import NAME_MAX, Info
from fusefs.mount.fuse import snapshots
from fusefs.mount.fuse.inodes import FOREVER, Inodes, attributes, blank, fill
from fusefs.mount.fuse.listings import Listing, Walk
from fusefs.mount.fuse.prefetch import Offers
from fusefs.mount.fuse.requests import Handlers, request
from fusefs.mount.fuse.writeback import Mappings
from fusefs.worktree.commit.committer import NO_ROOM, Committer
from fusefs.worktree.node import Node

_CHANGING = os.O_ACCMODE | os.O_TRUNC
_SETTABLE = {
    "update_mode": "mode",
    "update_uid": "uid",
    "update_gid": "gid",
    "update_atime": "atime_ns",
    "update_mtime": "mtime_ns",
}


class Operations(Handlers):
    supports_dot_lookup = False

    def __init__(self, committer: Committer) -> None:
        super().__init__(committer)
        self._tree = tree = committer.tree
        self._inodes = Inodes(tree.root)
        self._nodes = self._inodes.nodes
        self._offers = Offers(self._inodes, self.loop)
        self._walk = Walk(self._inodes, self.loop)
        self._handles = cast(Iterator[FileHandleT], count(1))
        self._files: dict[int, tuple[Node, int]] = {}  # with the access mode
        self._listings: dict[int, Listing] = {}
        self._timeout = tree.store.staleness or FOREVER
        self.mappings = Mappings(self._mappable)
        has_history = tree.store.has_history
        self._snapshots = snapshots.SnapshotFolder(tree.store).root if has_history else None

    def _mappable(self) -> set[Node]:
        """The files that a program may have mapped to write. For any thread."""
        files = list(self._files.values())
        return {node for node, access in files if access == os.O_RDWR and not node.is_removed}

    def _timeout_in(self, directory: Node) -> float:
        # Snapshots come and go without the kernel's knowing.
        return 0 if directory is self._snapshots else self._timeout

    def _entry(self, directory: Node, node: Node) -> EntryAttributes:
        entry = attributes(node, node.info, self._timeout_in(directory))
        self._inodes.count_lookup(node)
        return entry

    # Names.

    @request()
    def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        directory = self._nodes[parent]
        node = directory.tree.lookup(directory, name)
        if node is None and name == snapshots.NAME and parent == pyfuse3.ROOT_INODE:
            node = self._snapshots
        return self._entry(directory, node) if node else blank(self._timeout_in(directory))

    async def forget(self, inode_list: Sequence[tuple[InodeT, int]]) -> None:
        # Or a guess could keep a deleted file, and with it its space.
        self._offers.let_go()
        self._walk.let_go()
        for number, lookups in inode_list:
            with suppress(KeyError):
                self._inodes.forget(number, lookups)

    def _make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        ctx: RequestContext,
        target: bytes = b"",
        rdev: int = 0,
    ) -> tuple[Node, EntryAttributes]:
        directory = self._nodes[parent]
        info = Info(mode, len(target), ctx.uid, ctx.gid, target=target, rdev=rdev)
        node = directory.tree.create(directory, name, info)
        return node, self._entry(directory, node)

    @request(adds=True)
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        # One step, or the timer could commit it as an empty file that nobody has open.
        with self._tree.lock:
            try:
                node, entry = self._make(parent, name, mode, ctx)
            except Refused as error:
                # Another writer has made it since the kernel looked. This has it look again.
                is_news = error.errno == errno.EEXIST and not flags & os.O_EXCL
                raise Refused(errno.ESTALE) if is_news else error from None
            return self._open(node, flags & ~os.O_TRUNC), entry

    @request(adds=True)
    def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, mode, ctx, rdev=rdev)[1]

    @request(adds=True)
    def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, stat.S_IFLNK | 0o777, ctx, target)[1]

    async def mkdir(
        self, parent: InodeT, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        if self._nodes.get(parent) is self._snapshots:
            await self.take_snapshot(name)
            return await self.lookup(parent, name, ctx)
        return await self.make_directory(parent, name, mode, ctx)

    @request(adds=True)
    def make_directory(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, mode, ctx)[1]

    @request(slow=True)
    def take_snapshot(self, name: bytes) -> None:
        self.mappings.write_back()
        self.committer.snapshot(os.fsdecode(name))

    async def rmdir(self, parent: InodeT, name: bytes, ctx: RequestContext) -> None:
        if self._nodes.get(parent) is self._snapshots:
            return await self.delete_snapshot(name)
        return await self.remove_directory(parent, name)

    @request()
    def remove_directory(self, parent: int, name: bytes) -> None:
        directory = self._nodes[parent]
        directory.tree.remove(directory, name, is_dir=True)

    @request(slow=True)
    def delete_snapshot(self, name: bytes) -> None:
        self.committer.delete_snapshot(os.fsdecode(name))

    @request()
    def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        directory = self._nodes[parent]
        directory.tree.remove(directory, name, is_dir=False)

    @request(adds=True)
    def link(self, inode: int, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        node, directory = self._in_one_tree(inode, parent)
        node.tree.link(node, directory, name)
        return self._entry(directory, node)

    @request()
    def rename(
        self, parent: int, name: bytes, to: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        old, new = self._in_one_tree(parent, to)
        if flags == pyfuse3.RENAME_EXCHANGE:
            old.tree.exchange((old, name), (new, new_name))
        elif flags in (0, pyfuse3.RENAME_NOREPLACE):
            old.tree.rename((old, name), (new, new_name), overwrite=not flags)
        else:
            raise Refused(errno.EINVAL)

    def _in_one_tree(self, first: int, second: int) -> tuple[Node, Node]:
        one, other = self._nodes[first], self._nodes[second]
        if one.tree is not other.tree:
            raise Refused(errno.EXDEV)
        return one, other

    # Directories.

    @request()
    def opendir(self, inode: int, ctx: RequestContext) -> FileHandleT:
        handle = next(self._handles)
        self._listings[handle] = self._walk.open(self._nodes[inode])
        return handle

    @request()
    def readdir(self, handle: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        listing = self._listings[handle]
        entry = blank(self._timeout_in(listing.directory))
        if start == 0:
            listing.rewind()
        reply, count_lookup, done = pyfuse3.readdir_reply, self._inodes.count_lookup, start
        subdirectories = []
        try:
            for position, name, node in listing.since(start):
                fill(entry, node, info := node.info)
                if not reply(token, name, entry, position):
                    break
                done = position
                if position > 2:  # the kernel does not count "." and ".."
                    count_lookup(node)
                    if stat.S_ISDIR(info.mode):
                        subdirectories.append(node.number)
        except Exception:
            # An error would void the entries so far; the next request meets it again.
            if done == start:
                raise
        self._walk.on_listed(subdirectories)

    @request()
    def releasedir(self, handle: int) -> None:
        del self._listings[handle]

    @request(slow=True)
    def fsyncdir(self, handle: int, datasync: bool) -> None:
        self.committer.commit(open_files=False)

    # Metadata.

    @request()
    def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        node = self._nodes[inode]
        return attributes(node, node.tree.stat(node), self._timeout)

    @request()
    def setattr(
        self,
        inode: int,
        new: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        node = self._nodes[inode]
        if fields.update_size:
            node.tree.truncate(node, new.st_size)
        changed = {
            name: getattr(new, f"st_{name}")
            for flag, name in _SETTABLE.items()
            if getattr(fields, flag)
        }
        node.tree.set_info(node, **changed)
        return attributes(node, node.info, self._timeout)

    @request()
    def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._nodes[inode].info.target

    @request()
    def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        space, reply = self._tree.store.space(), pyfuse3.StatvfsData()
        for name in ("bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail"):
            setattr(reply, f"f_{name}", getattr(space, f"f_{name}"))
        reply.f_namemax = NAME_MAX
        return reply

    # Files.

    @request()
    def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        node = self._nodes[inode]
        opened = self._open(node, flags)
        if not flags & _CHANGING:
            self._offers.on_open(node)
        elif flags & os.O_TRUNC and ctx.uid != 0:
            self._drop_privileges(node)
        return opened

    def _open(self, node: Node, flags: int) -> FileInfo:
        access = flags & os.O_ACCMODE
        node.tree.open(node, access != os.O_RDONLY, truncating=bool(flags & os.O_TRUNC))
        handle = next(self._handles)
        self._files[handle] = node, access
        return FileInfo(handle)  # which keeps the cached pages

    def _drop_privileges(self, node: Node) -> None:
        """The kernel does this for every change of content but O_TRUNC."""
        mode = node.info.mode
        lost = stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0)
        if mode & lost:
            node.tree.set_info(node, mode=mode & ~lost)
            pyfuse3.invalidate_inode(InodeT(node.number), attr_only=True)

    @request(fetches=True)
    def read(self, handle: int, offset: int, size: int) -> bytes:
        node = self._files[handle][0]
        return cast(bytes, node.tree.read(node, offset, size))  # any buffer will do

    async def write(self, handle: FileHandleT, offset: int, data: bytes) -> int:
        try:
            return await self.write_data(handle, offset, data)
        except pyfuse3.FUSEError as error:
            if error.errno not in NO_ROOM:
                raise
        await self.empty_spool()
        return await self.write_data(handle, offset, data)

    @request(adds=True)
    def write_data(self, handle: int, offset: int, data: bytes) -> int:
        node = self._files[handle][0]
        node.tree.write(node, offset, data)
        return len(data)

    @request(slow=True)
    def empty_spool(self) -> None:
        self.committer.empty_spool()

    @request(slow=True)
    def fsync(self, handle: int, datasync: bool) -> None:
        self.committer.commit(open_files=False, file=self._files[handle][0])

    @request()
    def release(self, handle: int) -> None:
        node, access = self._files.pop(handle)
        node.tree.close(node, access != os.O_RDONLY)


class XattrOperations(Operations):
    """Apart, since with these handlers the kernel sends an extra request for every write."""

    @request()
    def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        value = dict(self._nodes[inode].info.xattrs).get(name)
        if value is None:
            raise Refused(errno.ENODATA)
        return value

    @request()
    def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return [name for name, _ in self._nodes[inode].info.xattrs]

    @request(adds=True)
    def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        # An ACL would be stored but not enforced. Refused, it makes `cp -a` set the mode instead.
        if name.startswith(b"system."):
            raise Refused(errno.ENOTSUP)
        node = self._nodes[inode]
        node.tree.set_xattr(node, name, value)

    @request()
    def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        node = self._nodes[inode]
        node.tree.set_xattr(node, name, None)
