"""Finding the nodes in a directory: one by its name, or all of them."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from threading import RLock

from backends.tree import Info
from backends.waiting import WouldWait
from fusefs.worktree.conflicts import catch_up, same_entry
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Overlay
from fusefs.worktree.waits import answer

_PAGE = 1024
_Stored = tuple[bytes, Info]


def find(overlay: Overlay, directory: Node, name: bytes) -> Node | None:
    """Under the tree's lock."""
    if directory.edits and name in directory.edits:
        return directory.edits[name]
    if directory.is_removed:
        return None
    node = overlay.loaded.get(place := (directory, name))
    if node is not None and not overlay.may_be_stale(node):
        return node
    return _node_for(overlay, place, node, overlay.stat_in_head(place))


def _node_for(overlay: Overlay, place: Place, node: Node | None, info: Info | None) -> Node | None:
    """`info` is what the head has at `place`, and `node` what is loaded there."""
    if node is not None:
        # A further name of a file is not its home, and says nothing about it.
        is_home = node.home == place or node.info.link
        if overlay.store.traits.staleness is None or not is_home:
            return node
        if info and info.size_unknown:
            if same_entry(node.stored, info):
                return node
            info = overlay.stat_in_head(place)
        if node.info.link and (info is None or info.link != node.info.link):
            overlay.unload(place)
        elif catch_up(overlay, node, info):
            return node
        elif successor := overlay.loaded.get(place):
            return successor
    return overlay.load(place, info) if info else None


class Entries(Iterator[tuple[bytes, Node]]):
    """Each entry that stays throughout comes once, whatever else changes meanwhile.

    Not a generator, since it has to go on from where it was after `Unanswered`.
    """

    def __init__(self, overlay: Overlay, lock: RLock, directory: Node, needs_sizes: bool) -> None:
        self._overlay, self._lock, self._directory = overlay, lock, directory
        with lock:
            self._edited = deque(directory.edits or ())
            self._path = None if directory.is_removed else directory.home_path()
            self._base, self._generation = overlay.base, overlay.generation
        self._done = set(self._edited)
        self._list = self._base.list if needs_sizes else self._base.list_names
        self._stored = _listing(self._list, self._path, 0)
        self._taken = 0  # from the head's listing
        self._ready: deque[_Stored] = deque()
        self._is_slow = self._has_ended = False

    def __next__(self) -> tuple[bytes, Node]:
        overlay, directory, ready = self._overlay, self._directory, self._ready
        with self._lock:
            while self._edited:
                node = find(overlay, directory, self._edited[0])
                name = self._edited.popleft()
                if node is not None:
                    return name, node
            while True:
                if not ready:
                    self._take_more()
                name, info = ready[0]
                if name in self._done:
                    node = None
                elif self._generation != overlay.generation or (
                    directory.edits and name in directory.edits
                ):
                    node = find(overlay, directory, name)
                elif node := overlay.loaded.get(place := (directory, name)):
                    node = _node_for(overlay, place, node, info)
                else:
                    node = overlay.load(place, info)
                ready.popleft()
                if node is not None:
                    return name, node

    def _take_more(self) -> None:
        if not self._is_slow:
            try:
                self._ready.append(next(self._stored))
                self._taken += 1
                return
            except WouldWait:
                # That has ended the store's iterator. From now on, threads read a page at a time.
                self._is_slow, self._stored = True, _listing(self._list, self._path, self._taken)
        if not self._has_ended:
            page, self._stored = answer((self._base, self._path, self._taken), self._next_page)
            self._ready += page
            self._taken += len(page)
            self._has_ended = len(page) < _PAGE
        if not self._ready:
            raise StopIteration

    def _next_page(self) -> tuple[list[_Stored], Iterator[_Stored]]:
        return list(islice(self._stored, _PAGE)), self._stored


def _listing(
    list_: Callable[[bytes], Iterator[_Stored]], path: bytes | None, start: int
) -> Iterator[_Stored]:
    if path is not None:
        yield from islice(list_(path), start, None) if start else list_(path)
