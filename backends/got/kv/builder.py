"""Making a tree from left to right, out of single pairs and whole ranges of other trees.

Where a node ends depends only on its own entries. So the same pairs always give the same tree, and
an old subtree can be taken unread whenever the builder stands at a boundary of its level.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from itertools import accumulate
from zlib import crc32

from backends.errors import Damaged
from backends.got.blobs import Ref
from backends.got.kv.nodes import Layout, Node, Nodes, step

KEY_MAX = 1 << 20
VALUE_MAX = 4 << 20

_WEIGHT_MIN = 3072
_WEIGHT_MAX = 32768
_ENTRY_WEIGHT = 8
_CHILD_WEIGHT = 96


class _Level:
    def __init__(self) -> None:
        self.keys: list[bytes] = []
        self.values: list[bytes] = []
        self.weight = 0
        self.layout = Layout()  # only of leaves


class Builder:
    """Keys must arrive in rising order."""

    def __init__(self, nodes: Nodes, tail: Callable[[bytes], bytes]) -> None:
        self._nodes = nodes
        self._tail = tail
        self._levels = [_Level()]
        self._last: bytes | None = None

    def put(self, key: bytes, value: bytes) -> None:
        if len(key) > KEY_MAX or len(value) > VALUE_MAX:
            raise ValueError(f"a key may have {KEY_MAX} bytes, and a value {VALUE_MAX}")
        self._add_pair(key, value)

    def copy(
        self, root: Ref, start: bytes, end: bytes | None, old: bytes = b"", new: bytes = b""
    ) -> None:
        """Add the pairs of `root` from `start` up to `end`, with the prefix `old` made `new`."""
        if end is None or start < end:
            self._copy(self._nodes.root(root), None, start, end, len(old), new, False)

    def finish(self, root: Ref | None = None, start: bytes = b"") -> Ref:
        """The new root. If `root` is given, its pairs from `start` on are added first."""
        if root is not None:
            self._copy(self._nodes.root(root), None, start, None, 0, b"", True)
        if self._last is None:
            return self._nodes.save_root(0, b"", b"")
        height = 0
        while True:
            level = self._levels[height]
            if 0 < height == len(self._levels) - 1 and len(level.keys) == 1:
                return self._nodes.save_root(height - 1, level.keys[0], level.values[0])
            self._cut(height)
            height += 1

    def _copy(
        self,
        node: Node,
        upper: bytes | None,
        start: bytes,
        end: bytes | None,
        strip: int,
        new: bytes,
        is_last: bool,
    ) -> None:
        keys, values = node.keys, node.values
        stop = len(keys) if end is None else bisect_left(keys, end)
        if not node.level:
            index = bisect_left(keys, start)
            stays = index < stop and keys[index][:strip] == keys[stop - 1][:strip] == new
            while index < stop:
                self._add_pair(new + keys[index][strip:], values[index])
                index += 1
                if stays and node.layout:
                    index = self._add_known(node, node.layout, index, stop)
            return
        aligned = False
        for index in range(max(bisect_right(keys, start) - 1, 0), stop):
            first = keys[index]
            bound = keys[index + 1] if index + 1 < len(keys) else upper
            inside = first >= start and (end is None or (bound is not None and bound <= end))
            # A tree's rightmost nodes do not end at a boundary, so they are reused only at the end.
            closed = bound is not None or (is_last and self._last is not None)
            aligned = aligned or not any(level.keys for level in self._levels[: node.level])
            if not (inside and closed and aligned):
                try:
                    child = self._nodes.child(node, index)
                except Damaged:
                    if not inside:
                        raise
                    # Carry it over unread, so that damage does not block changes beside it.
                    for height in range(node.level):
                        self._cut(height)
                else:
                    self._copy(child, bound, start, end, strip, new, is_last)
                    aligned = False
                    continue
            first = new + first[strip:]
            self._advance(first)
            self._add_child(node.level, first, values[index])

    def _advance(self, key: bytes) -> None:
        if self._last is not None and key <= self._last:
            raise ValueError("keys must be added in rising order")
        self._last = key

    def _add_pair(self, key: bytes, value: bytes) -> None:
        self._advance(key)
        level = self._levels[0]
        layout, tail = level.layout, self._tail(key)
        drop, suffix = step(level.keys[-1], key) if level.keys else (0, b"")
        weight = _ENTRY_WEIGHT + len(tail) + len(value)
        # The value is hashed too, or a tree with few distinct names would have no boundaries.
        may_end = crc32(value, crc32(tail)) & 4095 < weight
        level.keys.append(key)
        level.values.append(value)
        layout.drops.append(drop)
        layout.suffixes.append(suffix)
        layout.weights.append(weight)
        layout.may_end.append(may_end)
        level.weight += weight
        if level.weight >= (_WEIGHT_MIN if may_end else _WEIGHT_MAX):
            self._cut(0)

    def _add_known(self, leaf: Node, known: Layout, start: int, stop: int) -> int:
        """Take a leaf's next pairs at once. Returns the first that may end our leaf, or `stop`."""
        level = self._levels[0]
        if not level.keys:
            return start
        if (found := known.may_end.find(1, start, stop)) >= 0:
            stop = found
        totals = list(accumulate(known.weights[start:stop], initial=level.weight))
        count = bisect_left(totals, _WEIGHT_MAX) - 1
        part = slice(start, start + count)
        level.keys += leaf.keys[part]
        level.values += leaf.values[part]
        level.layout.drops.extend(known.drops[part])
        level.layout.suffixes.extend(known.suffixes[part])
        level.layout.weights.extend(known.weights[part])
        level.layout.may_end.extend(known.may_end[part])
        level.weight, self._last = totals[count], level.keys[-1]
        return start + count

    def _add_child(self, height: int, first: bytes, ref: Ref) -> None:
        while len(self._levels) <= height:
            self._levels.append(_Level())
        level = self._levels[height]
        level.keys.append(first)
        level.values.append(ref)
        level.weight += _CHILD_WEIGHT
        if level.weight >= _WEIGHT_MIN and (
            crc32(ref) & 4095 < _CHILD_WEIGHT or level.weight >= _WEIGHT_MAX
        ):
            self._cut(height)

    def _cut(self, height: int) -> None:
        if height < len(self._levels) and (level := self._levels[height]).keys:
            self._levels[height] = _Level()
            layout = None if height else level.layout
            ref = self._nodes.save(Node(height, level.keys, level.values, layout))
            self._add_child(height + 1, level.keys[0], ref)
