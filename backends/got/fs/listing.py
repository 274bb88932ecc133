"""The entries of one directory."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator

from backends.errors import Damaged
from backends.got.blobs import Ref
from backends.got.fs.keys import extents_end, subtree_end
from backends.got.fs.values import decode_info
from backends.got.kv import GotKV, LostRange, Scan
from backends.tree import NAME_MAX, Info

LAST_NAME = re.compile(rb"(?!\.\.?/)[^/\0]{1,%d}/" % NAME_MAX)


class Listing(Iterator[tuple[bytes, Info]]):
    """Goes on where it was after any exception. A generator would seem to have reached the end."""

    def __init__(
        self,
        kv: GotKV,
        root: Ref,
        key: bytes,
        hard_linked: Callable[[Ref, int], Info],
        successor: Callable[[Ref], Ref],
    ) -> None:
        self._successor = successor
        self._kv, self._root, self._key, self._hard_linked = kv, root, key, hard_linked
        self._position, self._end = extents_end(key), subtree_end(key)
        # What is left of the current leaf, and where the next one starts.
        self._keys: list[bytes] = []
        self._values: list[bytes] = []
        self._index = self._stop = 0
        self._upper = self._position
        self._lost: str | None = None

    def __next__(self) -> tuple[bytes, Info]:
        while self._index < self._stop or self._next_leaf():
            index, skip = self._index, len(self._key)
            key, info = self._keys[index], None
            if not LAST_NAME.fullmatch(key, skip):
                raise Damaged("a directory holds a malformed name")
            try:
                found = decode_info(self._values[index])
                info = self._hard_linked(self._root, found.link) if found.link else found
            except Damaged as error:
                self._lost = str(error)
            self._position = key[:-1] + b"0"
            self._index = bisect_left(self._keys, self._position, index + 1)
            if info:
                return key[skip:-1], info
        if self._lost:
            raise Damaged(self._lost)
        raise StopIteration

    def _may_list(self, start: bytes, end: bytes) -> bool:
        """Whether a range of keys may hold an entry, and not only what lies inside one."""
        key = start[: start.find(b"/", len(self._key)) + 1]
        return not key or key == start or end > subtree_end(key)

    def _next_leaf(self) -> bool:
        end = self._end
        while (position := max(self._position, self._upper)) < end:
            try:
                node, upper = self._kv.leaf(self._root, position, Scan(end, self._may_list))
            except Damaged as error:
                old, self._root = self._root, self._successor(self._root)
                if self._root != old:
                    continue
                if not isinstance(error, LostRange):
                    raise
                self._lost, self._upper = str(error), min(error.upper or end, end)
                # The next node may start inside an entry whose own Info is gone.
                key = self._key + self._upper[len(self._key) :].partition(b"/")[0] + b"/"
                if self._upper not in (end, key):
                    self._upper = subtree_end(key)
                continue
            self._keys, self._values, self._upper = node.keys, node.values, upper or end
            self._index, self._stop = bisect_left(node.keys, position), bisect_left(node.keys, end)
            if self._index < self._stop:
                return True
        return False
