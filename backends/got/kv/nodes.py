"""Tree nodes as blobs.

A node holds no whole key: its first is in its parent, and each later one is an edit of the one
before. So the same blob serves under any prefix.
"""

import errno
from itertools import accumulate
from operator import lt, sub
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder, encode

from backends.common.cache import Cache
from backends.errors import Damaged, Refused
from backends.got.blobs import REF_SIZE, Blobs, Ref, parse

LEVEL_MAX = 32
ENTRIES_MAX = 4096
KEY_BYTES_MAX = 64 << 20  # of all the keys of one node, spelled out
CACHE_BYTES = 24 << 20

_Level = Annotated[int, Meta(ge=0, le=LEVEL_MAX)]


class _StoredNode(Struct, array_like=True, forbid_unknown_fields=True, gc=False):
    level: _Level
    drops: list[Annotated[int, Meta(ge=0)]]
    suffixes: list[bytes]
    values: Annotated[list[bytes], Meta(min_length=1, max_length=ENTRIES_MAX)]


class _StoredRoot(Struct, array_like=True, forbid_unknown_fields=True, tag="gotkv"):
    level: _Level
    first: bytes
    top: bytes  # empty in an empty tree


_NODE = Decoder(_StoredNode)
_ROOT = Decoder(_StoredRoot)


class Layout(Struct, frozen=True, gc=False):
    """What building a leaf has worked out for each pair, so that an edit need not do it again."""

    drops: list[int] = []  # how its key follows from the one before; not for the first
    suffixes: list[bytes] = []
    weights: list[int] = []
    may_end: bytearray = bytearray()  # 1 if the leaf ends there once it is heavy enough


class Node(Struct, frozen=True, gc=False):
    """A leaf has level 0. Above that, the entries are each child's first key and its ref."""

    level: int
    keys: list[bytes]
    values: list[bytes]
    layout: Layout | None = None


EMPTY = Node(0, [], [])
NodeCache = Cache[tuple[Ref, bytes | None], Node]


class Nodes:
    def __init__(self, blobs: Blobs, cache: NodeCache | None = None) -> None:
        self.blobs = blobs
        self.cache = NodeCache(CACHE_BYTES) if cache is None else cache

    def root(self, ref: Ref) -> Node:
        """A root, as a node whose only child is the top of the tree."""
        node = self.cache.get((ref, None))
        if node is None:
            stored = parse(_ROOT, self.blobs.get(ref), f"root {ref.hex()[:16]}")
            if len(stored.top) not in (0, REF_SIZE):
                raise Damaged(f"root {ref.hex()[:16]} is malformed")
            node = self._remember_root(ref, stored.level, stored.first, stored.top)
        return node

    def child(self, parent: Node, index: int) -> Node:
        return self.load(parent.values[index], parent.keys[index], parent.level - 1)

    def has_child(self, parent: Node, index: int) -> bool:
        return self.cache.get((parent.values[index], parent.keys[index])) is not None

    def load(self, ref: Ref, first: bytes, level: int) -> Node:
        node = self.cache.get((ref, first))
        if node is None:
            node = _decode(self.blobs.get(ref), first, f"tree node {ref.hex()[:16]}")
            self._remember(ref, node)
        if node.level != level:
            raise Damaged(f"tree node {ref.hex()[:16]} is at the wrong level")
        return node

    def save(self, node: Node) -> Ref:
        if sum(map(len, node.keys)) > KEY_BYTES_MAX:
            raise Refused(errno.ENAMETOOLONG, "the keys are too long for one tree node")
        ref = self.blobs.put(_encode(node), compress=not node.level)  # hashes do not shrink
        self._remember(ref, node)
        return ref

    def save_root(self, level: int, first: bytes, top: Ref) -> Ref:
        ref = self.blobs.put(encode(_StoredRoot(level, first, top)))
        self._remember_root(ref, level, first, top)
        return ref

    def _remember_root(self, ref: Ref, level: int, first: bytes, top: Ref) -> Node:
        node = Node(level + 1, [first], [top]) if top else EMPTY
        self.cache.put((ref, None), node, 512 + len(first))
        return node

    def _remember(self, ref: Ref, node: Node) -> None:
        cost = 96 * len(node.keys) + sum(map(len, node.keys)) + sum(map(len, node.values))
        cost += 72 * len(node.keys) if node.layout else 0
        self.cache.put((ref, node.keys[0]), node, cost)


def step(previous: bytes, key: bytes) -> tuple[int, bytes]:
    """How many bytes to drop from the end of one key, and what to append, to get the next."""
    shared = len(previous)
    if not key.startswith(previous):
        # The highest bit that differs finds the common prefix without a loop over bytes.
        shared = min(shared, len(key))
        differing = int.from_bytes(previous[:shared]) ^ int.from_bytes(key[:shared])
        shared -= (differing.bit_length() + 7) >> 3
    return len(previous) - shared, key[shared:]


def _encode(node: Node) -> bytes:
    if node.layout:
        drops, suffixes = node.layout.drops[1:], node.layout.suffixes[1:]
    else:
        steps = list(map(step, node.keys, node.keys[1:]))
        drops, suffixes = [drop for drop, _ in steps], [suffix for _, suffix in steps]
    return encode(_StoredNode(node.level, drops, suffixes, node.values))


def _decode(data: bytes, key: bytes, what: str) -> Node:
    stored = parse(_NODE, data, what)
    if not len(stored.drops) == len(stored.suffixes) == len(stored.values) - 1:
        raise Damaged(f"{what} is malformed")
    if len(stored.values) * (len(key) + len(data)) > KEY_BYTES_MAX:
        growth = map(sub, map(len, stored.suffixes), stored.drops)
        if sum(map(abs, accumulate(growth, initial=len(key)))) > KEY_BYTES_MAX:
            raise Damaged(f"{what} has over {KEY_BYTES_MAX >> 20} MiB of keys")
    keys = [key]
    for drop, suffix in zip(stored.drops, stored.suffixes, strict=True):
        key = key[:-drop] + suffix if drop else key + suffix
        keys.append(key)
    if not all(map(lt, keys, keys[1:])):
        raise Damaged(f"{what} has keys out of order")
    if stored.level and set(map(len, stored.values)) != {REF_SIZE}:
        raise Damaged(f"{what} is malformed")
    return Node(stored.level, keys, stored.values)
