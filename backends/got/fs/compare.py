"""Finding where two versions of a file may differ, without reading the nodes that they share."""

from collections.abc import Iterator

from backends.got.blobs import Ref
from backends.got.fs.keys import extent_key, extents_end
from backends.got.fs.values import Span, decode_extent
from backends.got.kv import GotKV
from backends.got.kv.nodes import Node


class Extents:
    """What is left to compare of one file's extents, as a stack of subtrees and pairs."""

    def __init__(self, kv: GotKV, root: Ref, key: bytes) -> None:
        self._nodes, self._key = kv.nodes, key
        # (end offset, negated level, value, key), so that the taller of two subtrees is first.
        # The offset is empty for a subtree that starts before the file.
        self.stack: list[tuple[bytes, int, bytes, bytes]] = []
        self._push(kv.nodes.root(root))

    def _push(self, node: Node) -> None:
        low, high = extent_key(self._key, 0), extents_end(self._key)
        for key, value in zip(reversed(node.keys), reversed(node.values), strict=True):
            if key < low:
                if node.level:
                    self.stack.append((b"", -node.level, value, key))
                return
            if key < high:
                self.stack.append((key[-8:], -node.level, value, key))

    def step(self) -> Span | None:
        """Take the next extent, or open the next subtree."""
        _, depth, value, key = self.stack.pop()
        if not depth:
            return decode_extent(key, value)
        self._push(self._nodes.load(value, key, -depth - 1))
        return None


def unshared_spans(one: Extents, other: Extents) -> Iterator[Span]:
    """The extents that only one of the two has. Outside them, the bytes are equal."""
    left, right = one.stack, other.stack
    while left or right:
        if left and right and left[-1][0] and left[-1][:3] == right[-1][:3]:
            del left[-1], right[-1]
            continue
        side = one if not right or (left and left[-1][:2] <= right[-1][:2]) else other
        if span := side.step():
            yield span
