"""Which node is at a place, for as long as something else holds that node."""

from collections.abc import Iterator
from weakref import ref

from fusefs.worktree.node import Node, Place


class _Ref(ref[Node]):
    __slots__ = ("place",)
    place: Place


class Loaded:
    """Cheaper than a `WeakValueDictionary`, whose cost a listing would pay for every entry.

    Use it under the tree's lock. Nodes die on any thread, so their places are cleared later.
    """

    def __init__(self) -> None:
        self._refs: dict[Place, _Ref] = {}
        self._dead: list[_Ref] = []
        self._on_death = self._dead.append

    def get(self, place: Place) -> Node | None:
        found = self._refs.get(place)
        return None if found is None else found()

    def put(self, place: Place, node: Node) -> None:
        if self._dead:
            self._sweep()
        self._refs[place] = new = _Ref(node, self._on_death)
        new.place = place

    def pop(self, place: Place) -> Node | None:
        found = self._refs.pop(place, None)
        return None if found is None else found()

    def nodes(self) -> Iterator[Node]:
        self._sweep()
        return (node for each in self._refs.values() if (node := each()))

    def _sweep(self) -> None:
        while self._dead:
            dead = self._dead.pop()
            if self._refs.get(dead.place) is dead:
                del self._refs[dead.place]
            del dead  # its place may be all that holds a directory
