"""Fetching tree nodes many at a time, where each would cost a round trip."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from threading import Lock

from msgspec import Struct

from backends.common.ahead import Access
from backends.common.cache import Recent
from backends.common.forks import freed_in_child
from backends.errors import Damaged
from backends.got.blobs import Ref
from backends.got.kv.nodes import Node, Nodes

_GUESSES_A_USE = 4
_MOST_PARENTS = 64
_MOST_NODES = 128  # of one level, for a scan


class Scan(Struct, frozen=True):
    """What a caller is going to read: keys below `end`, in the ranges that `needs` accepts."""

    end: bytes
    needs: Callable[[bytes, bytes], bool]


class _Children(Struct):
    used: set[Ref]
    guessed: set[Ref]


class NodesAhead:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._parents = Recent[Ref, _Children](_MOST_PARENTS)  # by the first child
        self._lock = freed_in_child(Lock())

    def on_miss(self, parent: Node, index: int) -> None:
        """Guess at its siblings, the later ones first: a few for each child needed, after two."""
        with self._lock:
            children, ref = self._children(parent), parent.values[index]
            children.used.add(ref)
            allowed = _GUESSES_A_USE * (len(children.used) - 2) - len(children.guessed)
            if allowed < len(children.guessed):
                allowed = 0  # until there are enough to share a request
            known = children.used | children.guessed
            siblings = parent.values[index:] + parent.values[:index][::-1]
            others = (each for each in siblings if each not in known)
            guesses = list(islice(others, allowed))
            unplaced = self._nodes.blobs.expect([ref, *guesses], Access.SPARSE)
            children.guessed.update(set(guesses).difference(unplaced))

    def load(self, root: Node, start: bytes, scan: Scan) -> None:
        """The next nodes that a scan needs, a level at a time."""
        level = [(root, scan.end)]
        while level and level[0][0].level:
            found = (each for node, end in level for each in _needed(node, start, end, scan))
            needed = list(islice(found, _MOST_NODES))
            unplaced = [
                parent.values[index]
                for parent, index, _ in needed
                if not self._nodes.has_child(parent, index)
            ]
            level = []
            for parent, index, end in needed:
                if parent.values[index] in unplaced:
                    unplaced = list(self._nodes.blobs.expect(unplaced, Access.SPARSE))
                with suppress(Damaged):  # the scan will come to it
                    level.append((self._nodes.child(parent, index), end))
                with self._lock:
                    self._children(parent).used.add(parent.values[index])

    def _children(self, parent: Node) -> _Children:
        children = self._parents.get(parent.values[0])
        # Each commit gives a parent other children, so what is known of it must not grow for ever.
        if children is None or len(children.used) > len(parent.values):
            children = _Children(set(), set())
            self._parents.put(parent.values[0], children)
        return children


def _needed(node: Node, start: bytes, end: bytes, scan: Scan) -> Iterator[tuple[Node, int, bytes]]:
    keys = node.keys
    stop = max(bisect_left(keys, end), 1)
    for index in range(bisect_right(keys, start, 1) - 1, stop):
        upper = keys[index + 1] if index + 1 < stop else end
        if scan.needs(max(keys[index], start), upper):
            yield node, index, upper
