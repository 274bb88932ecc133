"""Noticing that a program is about to overwrite what it has not seen.

A program reads a file, another machine changes it, and the program saves what it read plus its own
edit. By then this mount may well show the newer version, so the save looks like any other, and the
other machine's change would be lost without a word. So a name is noted here when the file that was
read under it changes, until it is read again. Overwriting it meanwhile is a clash.

The note is kept by name, since the changed file becomes a new node.

A program reads a Zarr array's metadata once, and then writes chunks for hours. So for Zarr's
documents the head is kept in which they were last seen, and a commit compares the array with it.
"""

from collections.abc import Iterable

from backends import arrays
from backends.common.cache import Recent
from backends.common.paths import upwards
from backends.tree import Tree
from fusefs.worktree.node import Node, Place

MOST = 100_000


class StaleReads:
    def __init__(self) -> None:
        self.places = Recent[Place, bool](MOST)
        self._heads = Recent[bytes, tuple[int, Tree]](MOST)  # by path, with their generations

    def note_seen(self, path: bytes, generation: int, head: Tree) -> None:
        self._heads.put(path, (generation, head))

    def last_seen(self, document: bytes) -> Tree | None:
        """Consolidated metadata shows a document too, and so does a directory that we moved."""
        paths = (*upwards(document), *arrays.summaries_of([document]))
        found = filter(None, map(self._heads.get, paths))
        return max(found, key=lambda each: each[0], default=(0, None))[1]

    def on_changed_by_others(self, node: Node) -> None:
        if node.was_read:
            for place in node.names:
                self.places.put(place, True)

    def on_read(self, node: Node, generation: int, head: Tree) -> None:
        node.was_read = True
        if node.names and arrays.is_metadata(node.names[0][1]):
            self.note_seen(node.path(), generation, head)
        if self.places:
            for place in node.names:
                self.places.discard(place)

    def on_overwrite(self, places: Iterable[Place], by: Node) -> None:
        for place in places:
            if self.places.discard(place):
                by.is_contested = by.was_read = True
