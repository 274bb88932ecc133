"""Which listing a request for entries means, and getting the next one ready for a tree walk."""

import errno
import time
from collections import Counter, deque
from weakref import WeakValueDictionary

from backends.common.cache import Cache
from backends.errors import Refused
from fusefs.mount.connection.loop import Loop
from fusefs.mount.fuse.inodes import Inode, Inodes
from fusefs.mount.fuse.listing import POSITION_BITS, Listing

_MOST_EXPECTED = 4096
_OUTDATED_BYTES, _NAME_BYTES = 64 << 20, 64


class Listings:
    """For the loop alone. A handle is that of an open directory, or else an inode's number."""

    def __init__(self, inodes: Inodes, loop: Loop) -> None:
        self._inodes, self.prefetch = inodes, ListingPrefetch(inodes, loop)
        self._by_id = WeakValueDictionary[int, Listing]()
        self._open: dict[int, tuple[Inode, Listing | None]] = {}  # with the last that it has read
        self._opens = Counter[Inode]()
        # A program may be halfway through the kernel's copy of one of these, unknown to us.
        self._outdated = Cache[int, Listing](_OUTDATED_BYTES)
        self._outdated_ids: dict[Inode, list[int]] = {}  # of the directories that are open

    def open(self, handle: int, inode: Inode) -> None:
        self._open[handle] = inode, inode.listing
        self._opens[inode] += 1

    def close(self, handle: int) -> None:
        inode, _ = self._open.pop(handle)
        self._opens[inode] -= 1
        if not self._opens[inode]:
            del self._opens[inode]
            for each in self._outdated_ids.pop(inode, ()):
                self._outdated.discard(each)
            if inode.listing and not (inode.listing.is_complete and inode.keeps_listing):
                inode.listing = None

    def inode_of(self, handle: int) -> Inode:
        return self._open[handle][0] if self._open else self._inodes[handle]

    def find(self, handle: int, offset: int) -> Listing:
        inode = self.inode_of(handle)
        inode.listed_at = time.monotonic()
        if not offset:
            inode.tree.files.stat(inode.node)
        # It may only have been renamed, and a program that is in it must not take it for empty.
        if inode.node.is_lost:
            raise Refused(errno.ESTALE)
        listing = self._by_id.get(offset >> POSITION_BITS) if offset else self._begin(inode)
        if listing is None or listing.directory is not inode.node:
            raise Refused(errno.ESTALE)
        if self._open:
            self._open[handle] = inode, listing
        return listing

    def _begin(self, inode: Inode) -> Listing:
        old, prepared = inode.listing, self.prefetch.on_begun(inode)
        if old and inode.keeps_listing and old.is_current:
            old.rewind()
            return old
        if old:
            cost = min(_NAME_BYTES * old.length + 1024, _OUTDATED_BYTES // 8)
            self._outdated.put(old.id, old, cost)
            if inode in self._opens:
                self._outdated_ids.setdefault(inode, []).append(old.id)
        new = inode.listing = prepared or Listing(inode.tree, inode.node)
        self._by_id[new.id] = new
        return new


class ListingPrefetch:
    """Follows `find`, `du` and their like, which go depth first and in the order listed."""

    def __init__(self, inodes: Inodes, loop: Loop) -> None:
        self._inodes, self._loop = inodes, loop
        self._expected: deque[int] = deque(maxlen=_MOST_EXPECTED)  # the next directory is the last
        self._found: list[int] = []
        self._is_followed, self._last = False, -1
        self._next: Listing | None = None

    def on_begun(self, inode: Inode) -> Listing | None:
        """Returns its listing, if that has been got ready."""
        directory = inode.node
        if directory.number == self._last:
            return None  # Such as a request that starts again, with what it had to wait for.
        self._last = directory.number
        self._expected.extend(reversed(self._found))
        self._found = []
        self._is_followed = bool(self._expected) and self._expected.pop() == directory.number
        if not self._is_followed:
            self._expected.clear()
        prepared = self._next
        self.drop_guess()
        is_meant = prepared and prepared.directory is directory and prepared.is_current
        return prepared if is_meant else None

    def drop_guess(self) -> None:
        if self._next:
            self._next = self._loop.idle_task = None

    def on_listed(self, subdirectories: list[int]) -> None:
        """After each part of a listing."""
        self._found += subdirectories[: _MOST_EXPECTED - len(self._found)]
        if self._is_followed and self._next is None and (self._found or self._expected):
            inode = self._inodes.get(self._found[0] if self._found else self._expected[-1])
            if inode and inode.tree.may_look_ahead:
                self._next = Listing(inode.tree, inode.node)
                self._loop.idle_task = self._next.prepare()
