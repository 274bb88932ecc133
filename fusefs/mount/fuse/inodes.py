"""What the kernel holds: the inodes that it has looked up, and their attributes."""

from typing import Any

import pyfuse3
from msgspec import Struct
from pyfuse3 import EntryAttributes

from backends.tree import Info
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

# Every change goes through the kernel, so what it has cached stays true.
FOREVER = 365 * 24 * 3600.0
# Programs size their buffers by st_blksize: large for writing, small for reading here and there.
_WRITE_BLOCK, _READ_BLOCK = 1 << 20, 4096


class Inode(Struct, eq=False, gc=False):
    """A node that the kernel knows. A mount shows several trees: the head, and each snapshot."""

    tree: WorkTree
    node: Node
    lookups: int = 1
    is_prefetched: bool = False


class Inodes(dict[int, Inode]):
    """By number. For the event loop alone."""

    def __init__(self, tree: WorkTree) -> None:
        tree.root.number = pyfuse3.ROOT_INODE
        self.count_lookup(tree, tree.root)

    def count_lookup(self, tree: WorkTree, node: Node) -> None:
        if inode := self.get(node.number):
            inode.lookups += 1
        else:
            self[node.number] = Inode(tree, node)

    def forget(self, number: int, lookups: int) -> None:
        inode = self[number]
        inode.lookups -= lookups
        if inode.lookups <= 0 and number != pyfuse3.ROOT_INODE:
            del self[number]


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
