"""Noticing that a program is about to overwrite what it has not seen.

A program reads a file, another machine changes it, and the program saves what it read plus its own
edit. By then this mount may well show the newer version, so the save looks like any other, and the
other machine's change would be lost without a word. So a name is noted here when the file that was
read under it changes, until it is read again. Overwriting it meanwhile is a clash.

The note is kept by name, since the changed file becomes a new node.
"""

from backends.common.cache import Recent
from fusefs.worktree.node import Node, Place

MOST = 100_000


class StaleReads:
    def __init__(self) -> None:
        self.places = Recent[Place, bool](MOST)

    def on_changed_by_others(self, node: Node) -> None:
        if node.was_read:
            for place in node.names:
                self.places.put(place, True)

    def on_read(self, node: Node) -> None:
        node.was_read = True
        if self.places:
            for place in node.names:
                self.places.discard(place)

    def on_overwrite(self, places: tuple[Place, ...], by: Node) -> None:
        for place in places:
            if self.places.discard(place):
                by.is_contested = by.was_read = True
