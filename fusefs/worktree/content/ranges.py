"""The calls on a range of a file that need not read it: lseek, fallocate and copy_file_range."""

import errno
import os
from collections.abc import Callable
from functools import partial

from backends.changes import Content, Extent
from backends.errors import Refused
from backends.store import Store
from backends.tree import Reader
from fusefs.worktree.content.files import Files
from fusefs.worktree.node import Node

_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_MODES = (0, _KEEP_SIZE, _PUNCH_HOLE | _KEEP_SIZE, _ZERO_RANGE, _ZERO_RANGE | _KEEP_SIZE)

# Up to this, one request that copies is quicker than the kernel's read and write.
MOST_COPIED = 128 << 10
# Sharing costs a commit, which is dearer than copying less than this.
_LEAST_SHARED, _LEAST_SHARED_REMOTELY = 4 << 20, 16 << 20

# A file, and an offset in it.
Position = tuple[Files, Node, int]


def seek(files: Files, node: Node, offset: int, whence: int) -> int:
    """The file need not be open."""
    find = _next_data if whence == os.SEEK_DATA else _next_hole
    found = files.examine(node, find, offset) if offset >= 0 else None
    if found is None:
        raise Refused(errno.ENXIO)
    return found


def _next_data(reader: Reader, offset: int) -> int | None:
    return next((start for start, _ in reader.data_within(offset, reader.size)), None)


def _next_hole(reader: Reader, offset: int) -> int | None:
    """The end of a file counts as a hole."""
    if offset >= reader.size:
        return None
    for start, end in reader.data_within(offset, reader.size):
        if start > offset:
            break
        offset = end
    return offset


def allocate(files: Files, node: Node, mode: int, start: int, length: int) -> None:
    """No room is reserved, since nobody can tell how much the bytes will take in the store."""
    if mode not in _MODES:
        raise Refused(errno.EOPNOTSUPP)
    end = start + length
    if mode & _KEEP_SIZE:
        end = min(end, node.info.size)
    if mode & (_PUNCH_HOLE | _ZERO_RANGE):
        if start < end:
            files.splice(node, start, end, [])
    elif end > node.info.size:
        files.truncate(node, end)


def can_share(store: Store) -> bool:
    return store.writable and store.traits.shares_extents


def is_worth_sharing(store: Store, length: int) -> bool:
    return length >= (_LEAST_SHARED_REMOTELY if store.traits.remote else _LEAST_SHARED)


def copy(source: Position, target: Position, length: int) -> int:
    (files, node, start), (target_files, target_node, offset) = source, target
    if data := bytes(files.read(node, start, length)):
        target_files.write(target_node, offset, data)
    return len(data)


def share(
    store: Store, source: Position, target: Position, length: int, sync: Callable[[Node], None]
) -> int:
    """Give the target the source's extents. For a thread that may wait, and has the turn.

    Only a root keeps data from another process's gc, and the source's may go at any time. So the
    copy is committed before it is acknowledged. A file without a name never is, so shares nothing.
    On EOPNOTSUPP the kernel reads and writes.
    """
    (files, node, start), (target_files, target_node, offset) = source, target
    content = files.part(node, start, start + length)
    end = min(start + length, content.size)
    if start >= end:
        return 0
    if target_node.is_removed:
        raise Refused(errno.EOPNOTSUPP)
    adopt, shift = partial(_adopted, store, content), offset - start
    extents = [
        Extent(each.start + shift, each.end + shift, each.data, each.offset)
        for extent in content.within(start, end)
        for each in ([extent] if extent.data else adopt(extent))
    ]
    target_files.splice(target_node, offset, end + shift, extents)
    sync(target_node)
    return end - start


def _adopted(store: Store, content: Content, old: Extent) -> list[Extent]:
    assert content.old
    adopted = (store.origin or store).adopt(content.old, old.start, old.end)
    if adopted is None:
        raise Refused(errno.EOPNOTSUPP)
    return list(adopted.extents)
