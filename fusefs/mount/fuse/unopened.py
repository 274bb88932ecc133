"""Reading files in a mount that has no opens, and so does not know which are in use.

A small file is not handed to the kernel ahead, as in `prefetch.py`: a program that we have not
heard of may hold its pages locked while it waits for us. It is decoded ahead instead.
"""

from collections import OrderedDict
from functools import partial
from stat import S_ISREG

from backends.errors import Damaged
from backends.tree import Bytes
from fusefs.mount.connection.loop import Loop, once
from fusefs.mount.fuse.inodes import Inode, Inodes
from fusefs.mount.fuse.prefetch import LIMIT

_MOST_READY = 16
_MOST_OPEN = 256


class UnopenedFiles:
    def __init__(self, inodes: Inodes, loop: Loop) -> None:
        self._inodes, self._loop = inodes, loop
        self._ready: dict[Inode, Bytes] = {}  # small files, whole
        # Large files that are being read. Their readers know what to fetch and decode next.
        self._open = OrderedDict[Inode, None]()
        self._expected = 0  # the file that was listed after the last one read
        self._unread = _MOST_READY  # lookups of small files since the last read of one

    def on_lookup(self, inode: Inode) -> None:
        """A program that only looks at files soon stops this."""
        if self._unread < _MOST_READY and self._is_worth_preparing(inode):
            self._unread += 1
            self._loop.idle_task = once(partial(self._load, inode))

    @staticmethod
    def _is_worth_preparing(inode: Inode) -> bool:
        info = inode.node.info
        return 0 < info.size <= LIMIT and S_ISREG(info.mode) and inode.tree.may_look_ahead

    def read(self, inode: Inode, offset: int, size: int) -> Bytes:
        node = inode.node
        if node.info.size > LIMIT:
            data = self._read_large(inode, offset, size)
        else:
            data = self._read_small(inode, offset, size)
        # The kernel would take that for the end of the file, where it is the start of damage.
        if len(data) < size and offset + len(data) < node.info.size:
            raise Damaged("a piece of the file is lost")
        return data

    def _read_small(self, inode: Inode, offset: int, size: int) -> Bytes:
        data = self._ready.get(inode)
        if data is None or len(data) != inode.node.info.size:
            try:
                data = self._load(inode)
            except Damaged:
                return self._read_large(inode, offset, size)  # That part may be sound.
        if offset + size >= len(data):
            del self._ready[inode]
        self._unread = 0
        if not offset:
            is_in_order, self._expected = inode.node.number == self._expected, inode.next_file
            following = self._inodes.get(inode.next_file) if is_in_order else None
            if following and self._is_worth_preparing(following):
                self._loop.idle_task = once(partial(self._load, following))
        return data if not offset and size >= len(data) else data[offset : offset + size]

    def _load(self, inode: Inode) -> Bytes:
        if len(self._ready) >= _MOST_READY:
            del self._ready[next(iter(self._ready))]
        data = self._ready[inode] = inode.tree.files.read_unopened(inode.node)
        return data

    def _read_large(self, inode: Inode, offset: int, size: int) -> Bytes:
        files, node = inode.tree.files, inode.node
        if inode in self._open:
            self._open.move_to_end(inode)
        else:
            files.open(node, writing=False)
            self._open[inode] = None
            if len(self._open) > _MOST_OPEN:
                self.forget(next(iter(self._open)))
        data = files.read(node, offset, size)
        if offset + size >= node.info.size:
            self.forget(inode)
        return data

    def forget(self, inode: Inode) -> None:
        self._ready.pop(inode, None)
        if inode in self._open:
            del self._open[inode]
            inode.tree.files.close(inode.node, writing=False)
