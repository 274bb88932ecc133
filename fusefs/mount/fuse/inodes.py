"""What the kernel holds: the inodes that it has looked up, and their attributes."""

from typing import Any

import pyfuse3
from msgspec import Struct
from pyfuse3 import EntryAttributes

from backends.common.acl import plain_mode
from backends.tree import Info
from fusefs.mount.fuse.listing import Listing
from fusefs.worktree.node import Node
from fusefs.worktree.numbers import derive, lasting_number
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
    is_prefetched: bool = False  # or that was tried
    was_read_whole: bool = False
    next_file: int = 0  # the number of the file that was listed after this one
    listing: Listing | None = None  # a directory's latest
    listed_at: float = 0  # when the kernel was last given a part of it, by the monotonic clock
    keeps_listing: bool = False  # whether it is true until we say otherwise


class Inodes(dict[int, Inode]):
    """By number, which is both `st_ino` and the kernel's name for a node. For the loop alone."""

    def __init__(self, tree: WorkTree, root: Node) -> None:
        self.count_lookup(pyfuse3.ROOT_INODE, tree, root)

    def number_for(self, tree: WorkTree, node: Node, seed: int | None = None) -> int:
        """The node's lasting number, unless the kernel knows it or another node by one."""
        if node.number:
            return node.number
        number = lasting_number(node, seed)
        if tree.label:
            number = derive(tree.label, number)
        while number in self:
            number = derive(b"", number)
        return number

    def count_lookup(self, number: int, tree: WorkTree, node: Node) -> Inode:
        if node.number:
            inode = self[number]
            inode.lookups += 1
        else:
            node.number = number
            inode = self[number] = Inode(tree, node)
        return inode

    def forget(self, number: int, lookups: int) -> Inode | None:
        """Returns the inode, if that was the last of it."""
        inode = self[number]
        inode.lookups -= lookups
        if inode.lookups <= 0 and number != pyfuse3.ROOT_INODE:
            del self[number]
            inode.node.number = 0
            return inode
        return None


def attributes(node: Node, info: Info, timeout: float) -> EntryAttributes:
    entry = blank(timeout)
    fill(entry, node.number, node, info)
    return entry


def blank(timeout: float) -> EntryAttributes:
    """As it is, it says that a name does not exist, in a way that the kernel may cache."""
    entry = EntryAttributes()
    entry.entry_timeout = entry.attr_timeout = timeout
    return entry


def fill(entry: Any, number: int, node: Node, info: Info) -> None:
    # Untyped, since pyfuse3's NewTypes would each cost a call for every entry of a listing.
    entry.st_ino = number
    entry.st_mode = plain_mode(info)
    entry.st_nlink = info.nlink
    entry.st_uid = info.uid
    entry.st_gid = info.gid
    entry.st_rdev = info.rdev
    entry.st_size = size = info.size
    entry.st_blksize = _READ_BLOCK if node.draft is None else _WRITE_BLOCK
    entry.st_blocks = ((size if info.allocated is None else info.allocated) + 511) >> 9
    entry.st_atime_ns = info.atime_ns
    entry.st_mtime_ns = info.mtime_ns
    entry.st_ctime_ns = info.ctime_ns
