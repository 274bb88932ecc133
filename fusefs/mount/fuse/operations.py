"""The pyfuse3 operations class. Each handler finds a node, calls its tree and shapes the reply.

`flush`, `access` and `poll` are left out on purpose: the kernel then stops sending them.
"""

import errno
import os
import stat
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from mmap import PAGESIZE
from typing import cast

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, InodeT, RequestContext

from backends.errors import Refused, StoreError
from backends.facets import History
from backends.tree import NAME_MAX, Info
from backends.waiting import WouldWait
from fusefs.mount.connection import libfuse
from fusefs.mount.connection.libfuse import Feature
from fusefs.mount.connection.loop import once
from fusefs.mount.fuse import snapshots
from fusefs.mount.fuse.hidden import hidden_folders
from fusefs.mount.fuse.inodes import FOREVER, Inodes, attributes, blank, fill
from fusefs.mount.fuse.invalidation import Invalidator
from fusefs.mount.fuse.listing import DOTS, POSITION_BITS
from fusefs.mount.fuse.listings import Listings
from fusefs.mount.fuse.owners import Owners
from fusefs.mount.fuse.prefetch import FilePrefetch
from fusefs.mount.fuse.requests import Handlers, request
from fusefs.mount.fuse.unopened import UnopenedFiles
from fusefs.mount.fuse.upkeep import MountUpkeep
from fusefs.mount.fuse.writeback import Writeback
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.isolation import NO_ROOM
from fusefs.worktree.content import ranges
from fusefs.worktree.content.files import Files
from fusefs.worktree.content.spool import HELD
from fusefs.worktree.node import Node
from fusefs.worktree.numbers import seed_of
from fusefs.worktree.tree import WorkTree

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

    def __init__(self, committer: Committer, root: Node) -> None:
        """`root` is the directory to show at the mount point."""
        super().__init__(committer)
        self._tree = tree = committer.tree
        self._inodes = Inodes(tree, root)
        self._file_prefetch = FilePrefetch(self._inodes, self.loop)
        self._listings = Listings(self._inodes, self.loop)
        self._unopened: UnopenedFiles | None = None  # once it is settled that there are no opens
        self._handles = cast(Iterator[FileHandleT], count(1))
        self._files: dict[int, tuple[Files, Node, int]] = {}  # with the access mode
        self._read_write = Counter[Node]()  # how many of those have each node open for both
        self._miscached: set[int] = set()  # the inodes whose cached pages may hold a refused write
        traits = tree.store.traits
        # Without history, only an open keeps the version that a program has begun to read.
        self._needs_opens = tree.store.writable or not traits.immutable_roots or self.is_strict
        self.writeback = Writeback(self._mappable, root)
        follows = traits.staleness and not self._needs_opens
        self.invalidator = Invalidator(tree, self._inodes, self.writeback) if follows else None
        has_history = tree.store.traits.immutable_roots and History.find(tree.store)
        self.snapshots = snapshots.SnapshotFolder(tree.store, root.path()) if has_history else None
        self.upkeep = MountUpkeep(committer, self.writeback, self.snapshots, root.path())
        self.before_first_open: Callable[[], None] | None = None
        self.appended: set[Node] | None = None  # if set, it gathers the files opened to append
        self.owners: Owners | None = None
        self._hidden = {} if root.path() else hidden_folders(tree)

    def complete_table(self) -> None:
        """Before the session is made."""
        libfuse.set_hooks(features=self._choose_features, keeps_listing=self._keeps_listing)
        libfuse.set_hooks(
            lseek=self.hook(self.lseek, libfuse.reply_offset),
            fallocate=self.hook(self.fallocate, lambda call, _: libfuse.reply_error(call, 0)),
        )
        if ranges.can_share(self._tree.store):
            in_task = self.hook(self.copy_file_range, libfuse.reply_count)
            libfuse.set_hooks(copy_file_range=partial(self._copy_at_once, in_task))

    def _choose_features(self, capable: int, wanted: int) -> int:
        no_opens = Feature.NO_OPEN | Feature.NO_OPENDIR
        if not self._needs_opens and capable & no_opens == no_opens:
            self._unopened = UnopenedFiles(self._inodes, self.loop)
        # A symlink that changes becomes another inode.
        return wanted | capable & Feature.CACHE_SYMLINKS

    def _keeps_listing(self, number: int) -> bool:
        return number in self._inodes and self._timeout_in(self._inodes[number].tree) == FOREVER

    def count_inodes(self) -> int:
        return len(self._inodes)

    def _mappable(self) -> set[Node]:
        """The files that a program may have mapped to write. For any thread."""
        return {node for node in list(self._read_write) if not node.is_removed}

    def _find(self, number: int) -> tuple[WorkTree, Node]:
        inode = self._inodes[number]
        return inode.tree, inode.node

    def _is_snapshot_folder(self, number: int) -> bool:
        return number in self._inodes and self._inodes[number].tree is self.snapshots

    def _timeout_in(self, tree: WorkTree, of_missing: bool = False) -> float:
        """How long the kernel may keep what it is told."""
        if tree is self.snapshots:
            return 0  # They come and go without the kernel's knowing.
        staleness = tree.store.traits.staleness
        is_reported = tree is self._tree and self.invalidator and not of_missing
        if staleness is None or is_reported:
            return FOREVER
        return staleness

    def _entry(self, tree: WorkTree, node: Node) -> EntryAttributes:
        """`tree` is that of the directory in which the node was found."""
        own, inodes = tree.tree_of(node), self._inodes
        inode = inodes.count_lookup(inodes.number_for(own, node), own, node)
        if self._unopened:
            self._unopened.on_lookup(inode)
        return self._attributes(node, node.info, self._timeout_in(tree))

    def _attributes(self, node: Node, info: Info, timeout: float) -> EntryAttributes:
        entry = attributes(node, info, timeout)
        if timeout != FOREVER and self._unopened and info.is_dir:
            entry.attr_timeout = 0  # See `getattr`.
        if self.owners:
            self.owners.show(entry)
        return entry

    # Names.

    @request(finds=True)
    def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        tree, directory = self._find(parent)
        node = tree.lookup(directory, name)
        if node is None and self.snapshots and (parent, name) == snapshots.PLACE:
            return self._entry(self.snapshots, self.snapshots.root)
        if node is None and parent == pyfuse3.ROOT_INODE and name in self._hidden:
            return self._entry(self._hidden[name], self._hidden[name].root)
        if node is None and directory.is_lost:
            raise Refused(errno.ESTALE)
        return self._entry(tree, node) if node else blank(self._timeout_in(tree, of_missing=True))

    async def forget(self, inode_list: Sequence[tuple[InodeT, int]]) -> None:
        # What was prefetched may be a deleted file. Holding on to it would keep its space in use.
        self._file_prefetch.drop_guess()
        self._listings.prefetch.drop_guess()
        for number, lookups in inode_list:
            with suppress(KeyError):
                if (inode := self._inodes.forget(number, lookups)) and self._unopened:
                    self._unopened.forget(inode)

    def _make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        ctx: RequestContext,
        target: bytes = b"",
        rdev: int = 0,
    ) -> tuple[Node, EntryAttributes]:
        tree, directory = self._find(parent)
        info = Info(mode, len(target), ctx.uid, ctx.gid, target=target, rdev=rdev)
        node = tree.create(directory, name, info)
        if self.owners:
            self.owners.on_made(node)
        return node, self._entry(tree, node)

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
                is_theirs = error.errno == errno.EEXIST and not flags & os.O_EXCL
                raise Refused(errno.ESTALE) if is_theirs else error from None
            return self._open(self._tree, node, flags & ~os.O_TRUNC), entry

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
        if self._is_snapshot_folder(parent):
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
        self.upkeep.snapshot(os.fsdecode(name))

    async def rmdir(self, parent: InodeT, name: bytes, ctx: RequestContext) -> None:
        if self._is_snapshot_folder(parent):
            return await self.delete_snapshot(name)
        return await self.remove_directory(parent, name)

    @request()
    def remove_directory(self, parent: int, name: bytes) -> None:
        tree, directory = self._find(parent)
        tree.remove(directory, name, is_dir=True)

    @request(slow=True)
    def delete_snapshot(self, name: bytes) -> None:
        self.upkeep.delete_snapshot(os.fsdecode(name), by_rmdir=True)

    @request()
    def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        tree, directory = self._find(parent)
        tree.remove(directory, name, is_dir=False)

    @request(adds=True)
    def link(self, inode: int, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        tree, node, directory = self._in_one_tree(inode, parent)
        tree.link(node, directory, name)
        return self._entry(tree, node)

    @request()
    def rename(
        self, parent: int, name: bytes, to: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        tree, old, new = self._in_one_tree(parent, to)
        if flags == pyfuse3.RENAME_EXCHANGE:
            tree.exchange((old, name), (new, new_name))
        elif flags in (0, pyfuse3.RENAME_NOREPLACE):
            tree.rename((old, name), (new, new_name), overwrite=not flags)
        else:
            raise Refused(errno.EINVAL)

    def _in_one_tree(self, first: int, second: int) -> tuple[WorkTree, Node, Node]:
        one, other = self._inodes[first], self._inodes[second]
        if one.tree is not other.tree:
            raise Refused(errno.EXDEV)
        return one.tree, one.node, other.node

    # Directories.

    @request(finds=True)
    def opendir(self, inode: int, ctx: RequestContext) -> FileHandleT:
        if self._unopened:
            raise Refused(errno.ENOSYS)  # The kernel then sends no more, and keeps every listing.
        self._listings.open(handle := next(self._handles), self._inodes[inode])
        return handle

    @request()
    def readdir(self, handle: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        timeout = self._timeout_in((at := self._listings.inode_of(handle)).tree)
        at.keeps_listing = timeout == FOREVER
        listing = self._listings.find(handle, offset)
        first = listing.id << POSITION_BITS
        if listing.ends_at(start := offset and offset - first):
            return
        tree, usual, passing = listing.tree, blank(timeout), blank(0)
        must_ask_of_directories = self._unopened and not at.keeps_listing
        inodes, directory, done = self._inodes, listing.directory, start
        seed, subdirectories = seed_of(directory), []
        try:
            for position, name, node in listing.since(start):
                own, is_named_here = (
                    tree.tree_of(node),
                    node.names and node.names[0][0] is directory,
                )
                number = inodes.number_for(own, node, seed if is_named_here else None)
                info = node.info
                is_passing = info.size_unknown or (must_ask_of_directories and info.is_dir)
                entry = passing if is_passing else usual  # so that the kernel asks again
                fill(entry, number, node, info)
                if self.owners:
                    self.owners.show(entry)
                if not pyfuse3.readdir_reply(token, name, entry, first + position):
                    break
                done = position
                if position <= DOTS:
                    continue  # the kernel does not count "." and ".."
                inodes.count_lookup(number, own, node)
                if stat.S_ISDIR(info.mode):
                    subdirectories.append(number)
                else:
                    if last := inodes.get(listing.last_file):
                        last.next_file = number
                    listing.last_file = number
        except (Exception, WouldWait):
            # An error would void the entries so far; the next request meets it again.
            if done == start:
                raise
        self._listings.prefetch.on_listed(subdirectories)

    @request()
    def releasedir(self, handle: int) -> None:
        self._listings.close(handle)

    @request(slow=True, syncs=True)
    def fsyncdir(self, handle: int, datasync: bool) -> None:
        inode = self._listings.inode_of(handle)
        if inode.tree is self._tree:
            self.committer.sync(inode.node)

    # Metadata.

    @request()
    def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        tree, node = self._find(inode)
        info, timeout = tree.files.stat(node), self._timeout_in(tree)
        if timeout != FOREVER and self._unopened and self._inodes[inode].listing:
            # Without opens the kernel keeps every listing, but it asks this before it uses one.
            pyfuse3.invalidate_inode(InodeT(inode))
        return self._attributes(node, info, timeout)

    async def setattr(
        self,
        inode: InodeT,
        new: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: FileHandleT | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        # Pages that were changed in a mapping would come later, and move the time that is set now.
        # While it truncates, the kernel sends none, and that moves the time anyway.
        known = self._inodes.get(inode)
        if (
            fields.update_mtime
            and not fields.update_size
            and known
            and known.node in self._read_write
        ):
            await self.loop.in_thread(self.writeback.run_for, inode)
        return await self.set_attributes(inode, new, fields)

    @request()
    def set_attributes(
        self, inode: int, new: EntryAttributes, fields: pyfuse3.SetattrFields
    ) -> EntryAttributes:
        tree, node = self._find(inode)
        if fields.update_size:
            tree.files.truncate(node, new.st_size)
        changed = {
            name: getattr(new, f"st_{name}")
            for flag, name in _SETTABLE.items()
            if getattr(fields, flag)
        }
        tree.set_info(node, **(self.owners.to_store(node, changed) if self.owners else changed))
        return self._attributes(node, node.info, self._timeout_in(tree))

    @request()
    def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._inodes[inode].node.info.target

    @request()
    def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        space, reply = self._tree.store.space(), pyfuse3.StatvfsData()
        for name in ("bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail"):
            setattr(reply, f"f_{name}", getattr(space, f"f_{name}"))
        reply.f_namemax = NAME_MAX
        return reply

    # Files.

    @request()
    def open(self, number: int, flags: int, ctx: RequestContext) -> FileInfo:
        if first := self.before_first_open:
            self.before_first_open = None
            first()
        if self._unopened:
            raise Refused(errno.ENOSYS)  # The kernel then sends no more, and keeps every page.
        inode = self._inodes[number]
        tree, node = inode.tree, inode.node
        # Not in a snapshot, whose open files are spared by gc only through their readers.
        if inode.was_read_whole and tree is self._tree and not flags & _CHANGING:
            tree.files.open_again(node)
            self._files[handle := next(self._handles)] = tree.files, node, os.O_RDONLY
            opened = FileInfo(handle)
        else:
            opened = self._open(tree, node, flags)
        if number in self._miscached:
            self._miscached.discard(number)
            opened.keep_cache = False
        if not flags & _CHANGING:
            self._file_prefetch.on_open(inode)
        elif flags & os.O_TRUNC and ctx.uid != 0:
            self._drop_privileges(tree, node)
        return opened

    def _open(self, tree: WorkTree, node: Node, flags: int) -> FileInfo:
        access = flags & os.O_ACCMODE
        tree.files.open(node, access != os.O_RDONLY, truncating=bool(flags & os.O_TRUNC))
        handle = next(self._handles)
        self._files[handle] = tree.files, node, access
        if access == os.O_RDWR:
            self._read_write[node] += 1
        if flags & os.O_APPEND and self.appended is not None:
            self.appended.add(node)
        if node.reader and node.reader.intact is not None:
            # Through the page cache, the damage would take its whole page with it.
            return FileInfo(handle, direct_io=True)
        return FileInfo(handle)  # which keeps the cached pages

    def _drop_privileges(self, tree: WorkTree, node: Node) -> None:
        """The kernel does this for every change of content but O_TRUNC."""
        mode = node.info.mode
        lost = stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0)
        if mode & lost:
            tree.set_info(node, mode=mode & ~lost)
            pyfuse3.invalidate_inode(InodeT(node.number), attr_only=True)

    @request()
    def read(self, handle: int, offset: int, size: int) -> bytes:
        """Any buffer will do for the reply."""
        if self._unopened:
            return cast(bytes, self._unopened.read(self._inodes[handle], offset, size))
        files, node, _ = self._files[handle]
        return cast(bytes, files.read(node, offset, size))

    async def write(self, handle: FileHandleT, offset: int, data: bytes) -> int:
        try:
            try:
                return await self.write_data(handle, offset, data)
            except pyfuse3.FUSEError as error:
                if error.errno not in NO_ROOM:
                    raise
            return await self.write_into_room(handle, offset, data)
        except pyfuse3.FUSEError as error:
            return await self.write_if_mapped(handle, offset, data, error.errno)

    @request()
    def write_if_mapped(self, handle: int, offset: int, data: bytes, refusal: int) -> int:
        """The kernel offers a page of a shared mapping only once, so there is no refusing it.

        pyfuse3 does not say which writes those are. They are whole pages within the file.
        """
        files, node, access = self._files[handle]
        end, size = offset + len(data), node.info.size
        are_pages = not offset % PAGESIZE and (end == size or (end < size and not end % PAGESIZE))
        with suppress(StoreError, OSError):
            if access == os.O_RDWR and are_pages:
                files.write(node, offset, data, must_keep=True)
                return len(data)
        # The kernel has put the refused bytes in its cache already. It drops that when it sees a
        # new time, which it asks for before the next read, and when we say so at an open.
        files.note_refused_write(node)
        self._miscached.add(node.number)
        raise Refused(refusal)

    @request(adds=True)
    def write_data(self, handle: int, offset: int, data: bytes) -> int:
        files, node, _ = self._files[handle]
        files.write(node, offset, data)
        if len(data) > HELD:
            # After the reply, while the program fetches its next block on another core.
            self.loop.idle_task = once(files.flush_spool)
        return len(data)

    @request(slow=True)
    def write_into_room(self, handle: int, offset: int, data: bytes) -> int:
        files, node, _ = self._files[handle]
        self.committer.write_into_room(partial(files.write, node, offset, data))
        return len(data)

    async def lseek(self, inode: InodeT, offset: int, whence: int) -> int:
        # What a program has stored in a mapping may lie in what we still take for a hole.
        if (known := self._inodes.get(inode)) and known.node in self._read_write:
            await self.loop.in_thread(self.writeback.run_for, inode)
        return await self.seek(inode, offset, whence)

    @request()
    def seek(self, inode: int, offset: int, whence: int) -> int:
        tree, node = self._find(inode)
        return ranges.seek(tree.files, node, offset, whence)

    @request(adds=True)
    def fallocate(self, handle: int, mode: int, offset: int, length: int) -> None:
        ranges.allocate(*self._files[handle][:2], mode, offset, length)

    def _copy_at_once(self, in_task: Callable[..., None], call: int, *arguments: int) -> None:
        """A task costs more than a small file's copy, and so does the kernel's read and write."""
        handle, start, to, at, length = arguments
        if ranges.is_worth_sharing(self._tree.store, length):
            return in_task(call, *arguments)
        self.requests["copy_file_range"] += 1
        if length <= ranges.MOST_COPIED and not self.committer.is_crowded:
            with suppress(Exception, WouldWait):
                source, target = (*self._files[handle][:2], start), (*self._files[to][:2], at)
                return libfuse.reply_count(call, ranges.copy(source, target, length))
        # The kernel now reads and writes, and so meets any wait or error in the usual way.
        return libfuse.reply_error(call, errno.EOPNOTSUPP)

    @request(slow=True)
    def copy_file_range(self, handle: int, start: int, to: int, at: int, length: int) -> int:
        source, target = (*self._files[handle][:2], start), (*self._files[to][:2], at)
        with self.committer.turn:
            return ranges.share(self._tree.store, source, target, length, self.committer.sync)

    @request(slow=True, syncs=True)
    def fsync(self, handle: int, datasync: bool) -> None:
        if not self._unopened:
            self.committer.sync(self._files[handle][1])

    @request()
    def release(self, handle: int) -> None:
        files, node, access = self._files.pop(handle)
        if access == os.O_RDWR:
            self._read_write[node] -= 1
            if not self._read_write[node]:
                del self._read_write[node]
        files.close(node, access != os.O_RDONLY)
