"""Handing small files to the kernel before it asks, which saves the request to read them."""

from stat import S_ISREG
from typing import Any

import pyfuse3

from backends.errors import StoreError
from backends.waiting import WouldWait
from fusefs.mount.connection.loop import Loop, once
from fusefs.mount.fuse.inodes import Inode, Inodes

LIMIT = 128 << 10

# Untyped, since it takes any buffer.
_notify_store: Any = pyfuse3.notify_store


class FilePrefetch:
    """A file goes when it is opened, or sooner if a program is working through its directory.

    `tar` and `cp -r` open files in the order in which they were listed.
    """

    def __init__(self, inodes: Inodes, loop: Loop) -> None:
        self._inodes, self._loop = inodes, loop
        self._expected = 0
        self._guess: Inode | None = None  # has its reader ready for the open that we expect

    def drop_guess(self) -> None:
        if inode := self._guess:
            self._guess = None
            with inode.tree.lock:
                inode.node.drop_reader()

    def on_open(self, inode: Inode) -> None:
        """For reading."""
        if inode is self._guess:
            self._guess = None
        else:
            self.drop_guess()
            # Another opener might hold a page locked while it waits for us.
            if inode.node.opens == 1 and (
                inode.tree.may_look_ahead or not inode.tree.store.traits.remote
            ):
                self._send(inode)
        if inode.node.number == self._expected and inode.tree.may_look_ahead:
            self._loop.idle_task = once(self._send_next)
        self._expected = inode.next_file

    def _send_next(self) -> None:
        inode = self._inodes.get(self._expected)
        if inode and S_ISREG((node := inode.node).info.mode) and not (node.opens or node.draft):
            self._guess = inode
            self._send(inode)

    def _send(self, inode: Inode) -> None:
        node = inode.node
        if 0 < node.info.size <= LIMIT and not inode.is_prefetched:
            inode.is_prefetched = True
            try:
                _notify_store(node.number, 0, inode.tree.files.read_all(node))
                inode.was_read_whole = True
            except (StoreError, OSError, WouldWait):
                return  # it fails again in `open` or `read`, which can report it
