"""What the kernel holds: the inodes that it has looked up, and their attributes."""

from typing import Any

import pyfuse3
from pyfuse3 import EntryAttributes

from backends.tree import Info
from fusefs.worktree.node import Node

# Every change goes through the kernel, so what it has cached stays true.
FOREVER = 365 * 24 * 3600.0
# Programs size their buffers by st_blksize: large for writing, small for reading here and there.
_WRITE_BLOCK, _READ_BLOCK = 1 << 20, 4096


class Inodes:
    """For the event loop alone."""

    def __init__(self, root: Node) -> None:
        root.number = pyfuse3.ROOT_INODE
        self.nodes = {root.number: root}
        self.cached: set[int] = set()  # files whose content the kernel has been offered
        self._lookups = {root.number: 1}

    def count_lookup(self, node: Node) -> None:
        number = node.number
        self.nodes[number] = node
        self._lookups[number] = self._lookups.get(number, 0) + 1

    def forget(self, number: int, lookups: int) -> None:
        self._lookups[number] -= lookups
        if self._lookups[number] <= 0 and number != pyfuse3.ROOT_INODE:
            del self._lookups[number], self.nodes[number]
            self.cached.discard(number)


def attributes(node: Node, info: Info, timeout: float) -> EntryAttributes:
    entry = blank(timeout)
    fill(entry, node, info)
    return entry


def blank(timeout: float) -> EntryAttributes:
    """As it is, it says that a name does not exist, in a way that the kernel may cache."""
    entry = EntryAttributes()
    entry.entry_timeout = entry.attr_timeout = timeout
    return entry


def fill(entry: Any, node: Node, info: Info) -> None:
    # Untyped, since pyfuse3's NewTypes would each cost a call for every entry of a listing.
    entry.st_ino = node.number
    entry.st_mode = info.mode
    entry.st_nlink = info.nlink
    entry.st_uid = info.uid
    entry.st_gid = info.gid
    entry.st_rdev = info.rdev
    entry.st_size = size = info.size
    entry.st_blksize = _READ_BLOCK if node.draft is None else _WRITE_BLOCK
    entry.st_blocks = (size + 511) >> 9
    entry.st_atime_ns = info.atime_ns
    entry.st_mtime_ns = info.mtime_ns
    entry.st_ctime_ns = info.ctime_ns
