"""GotKV's operations. Each takes a root, and each change returns a new one."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping

from msgspec import Struct

from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref
from backends.got.kv.ahead import NodesAhead, Scan
from backends.got.kv.builder import Builder
from backends.got.kv.nodes import EMPTY, Node, NodeCache, Nodes


class Delta(Struct, frozen=True):
    key: bytes
    old: bytes | None
    new: bytes | None


class LostRange(Damaged):
    """A node cannot be read. The keys from `upper` on are not in it."""

    def __init__(self, message: str, upper: bytes | None) -> None:
        super().__init__(message)
        self.upper = upper


class GotKV:
    """Safe from several threads, if `blobs` is.

    `tail` gives the part of a key that may decide where nodes end. Ranges whose tails do not
    depend on their prefix can move under another prefix without being rewritten.
    """

    def __init__(
        self, blobs: Blobs, tail: Callable[[bytes], bytes] = bytes, cache: NodeCache | None = None
    ) -> None:
        self.nodes = Nodes(blobs, cache)
        self._tail = tail
        # `blobs` may have only `get` and `put`.
        self._ahead = NodesAhead(self.nodes) if getattr(blobs, "is_distant", False) else None
        # Neighbouring keys are usually asked for together: (root, lower bound, leaf, upper bound).
        self._recent: tuple[Ref | None, bytes, Node, bytes | None] = None, b"", EMPTY, None

    def builder(self) -> Builder:
        return Builder(self.nodes, self._tail)

    def empty(self) -> Ref:
        return self.builder().finish()

    def leaf(self, root: Ref, key: bytes, scan: Scan | None = None) -> tuple[Node, bytes | None]:
        """The leaf where `key` belongs, and the first key after that leaf."""
        recent, lower, node, upper = self._recent
        if recent == root and lower <= key and (upper is None or key < upper):
            return node, upper
        node, lower, upper = self.nodes.root(root), b"", None
        while node.level:
            keys = node.keys
            index = bisect_right(keys, key, 1)
            if self._ahead and not self.nodes.has_child(node, index - 1):
                self._ahead.on_miss(node, index - 1)
                if scan:
                    self._ahead.load(self.nodes.root(root), key, scan)
                    scan = None
            if index < len(keys):
                upper = keys[index]
            if index > 1:
                lower = keys[index - 1]
            try:
                node = self.nodes.load(node.values[index - 1], keys[index - 1], node.level - 1)
            except Damaged as error:
                raise LostRange(str(error), upper) from None
            if upper is not None and node.keys[-1] >= upper:
                raise Damaged("two tree nodes overlap")
        self._recent = root, lower, node, upper
        return node, upper

    def forget_leaf(self) -> None:
        """Let go of the one that was asked for last."""
        self._recent = None, b"", EMPTY, None

    def get(self, root: Ref, key: bytes) -> bytes | None:
        node = self.leaf(root, key)[0]
        index = bisect_left(node.keys, key)
        return node.values[index] if index < len(node.keys) and node.keys[index] == key else None

    def seek(self, root: Ref, key: bytes, end: bytes | None = None) -> tuple[bytes, bytes] | None:
        """The first pair at or after `key`, and before `end`."""
        return next(self.items(root, key, end), None)

    def items(
        self, root: Ref, start: bytes = b"", end: bytes | None = None
    ) -> Iterator[tuple[bytes, bytes]]:
        """The pairs from `start` up to `end`, in order."""
        position: bytes | None = start
        while position is not None and (end is None or position < end):
            node, upper = self.leaf(root, position)
            keys = node.keys
            for index in range(bisect_left(keys, position), len(keys)):
                if end is not None and keys[index] >= end:
                    return
                yield keys[index], node.values[index]
            position = upper

    def put(self, root: Ref, key: bytes, value: bytes) -> Ref:
        return self.edit(root, {key: value})

    def delete(self, root: Ref, key: bytes) -> Ref:
        return self.edit(root, {key: None})

    def delete_range(self, root: Ref, start: bytes, end: bytes | None) -> Ref:
        if end is not None and end <= start:
            return root
        builder = self.builder()
        builder.copy(root, b"", start)
        return builder.finish() if end is None else builder.finish(root, end)

    def edit(self, root: Ref, edits: Mapping[bytes, bytes | None]) -> Ref:
        """Set many keys at once. None deletes."""
        return self.edit_sorted(root, sorted(edits.items()))

    def edit_sorted(self, root: Ref, edits: Iterable[tuple[bytes, bytes | None]]) -> Ref:
        """The same for a stream of edits in key order, in bounded memory."""
        builder, position = self.builder(), b""
        for key, value in edits:
            if key < position:
                raise ValueError("edits must come in rising order")
            builder.copy(root, position, key)
            if value is not None:
                builder.put(key, value)
            position = key + b"\0"
        return builder.finish(root, position)

    def diff(self, old: Ref, new: Ref) -> Iterator[Delta]:
        """The keys whose values differ, in order. Subtrees that both have are not read."""
        left, right = _entries(self.nodes.root(old)), _entries(self.nodes.root(new))
        while left or right:
            if left and right and left[-1] == right[-1]:
                del left[-1], right[-1]
                continue
            side = left if not right or (left and left[-1][:2] <= right[-1][:2]) else right
            key, depth, value = side.pop()
            if depth:
                side += _entries(self.nodes.load(value, key, -depth - 1))
            elif side is right:
                yield Delta(key, None, value)
            else:
                yield Delta(key, value, right.pop()[2] if right and right[-1][0] == key else None)


def _entries(node: Node) -> list[tuple[bytes, int, bytes]]:
    """A node's entries as a stack. Levels are negated, so the taller of two subtrees is first."""
    pairs = zip(reversed(node.keys), reversed(node.values), strict=True)
    return [(key, -node.level, value) for key, value in pairs]
