"""Keeping a working tree right when its store is restored, collected or changed under it.

The first two run between commits, so the caller holds the committer's turn.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from backends.errors import StoreError
from backends.tree import Info, Tree, join, link_path
from fusefs.worktree.conflicts import supersede
from fusefs.worktree.node import Node, Place
from fusefs.worktree.tree import WorkTree


def open_for_writing(tree: WorkTree) -> set[bytes]:
    with tree.lock:
        places = (
            place for node in tree.overlay.loaded.nodes() if node.writers for place in node.names
        )
        return {join(directory.path(), name) for directory, name in places}


def hold_open_files(tree: WorkTree) -> None:
    """Have every open file read through a reader of its own, which outlasts the head."""
    with tree.lock:
        for node in [node for node in tree.overlay.loaded.nodes() if node.opens]:
            with suppress(StoreError, OSError):
                tree.overlay.reader(node)


def follow_collection(tree: WorkTree) -> None:
    """Let go of what was read before `gc`, or an open file could keep the freed space in use."""
    with tree.lock:
        tree.follow_head()
        if tree.store.traits.staleness is None:
            for node in tree.overlay.loaded.nodes():
                if node.home is not None:
                    node.reader = None


def follow_restore(
    tree: WorkTree, changed: Iterable[tuple[bytes, Info | None]]
) -> tuple[list[Place], list[Node]]:
    """Show a head that has these new entries. Nothing may be pending, and the lock must be held.

    Returns the names that now lead elsewhere, and the directories whose Info has changed.
    """
    overlay, old = tree.overlay, tree.overlay.base
    found = [(place, info) for path, info in changed for place in _place_at(tree, path)]
    tree.follow_head()
    names, directories = [], [tree.root]
    tree.root.info = tree.root.stored = overlay.base.stat(b"") or tree.root.info
    for place, info in found:
        node = overlay.loaded.get(place)
        if node and info and node.info.is_dir and info.is_dir:
            node.info = node.stored = info
            directories.append(node)
        elif node and (node.info.link or node.home != place):
            overlay.unload(place)  # the file may stay under its other names
            names.append(place)
        else:
            names += node.names if node else (place,)
            if node:
                supersede(overlay, node)
    for link, node in list(overlay.linked.items()):
        if not node.names or old.stat(link_path(link)) != overlay.base.stat(link_path(link)):
            names += node.names
            supersede(overlay, node)
    return names, directories


def follow_purge(tree: WorkTree) -> list[Place]:
    """Forget the entries that the head has lost, and return their names."""
    overlay = tree.overlay
    with tree.lock:
        tree.follow_head()
        lost = [
            (node, place)
            for node in list(overlay.loaded.nodes())
            for place in node.names
            if place not in overlay.ledger.edits and overlay.stat_in_head(place) is None
        ]
        for node, place in lost:
            if node.info.link and overlay.base.stat(link_path(node.info.link)):
                overlay.unload(place)
            elif not node.is_superseded:
                supersede(overlay, node)
        # A hard link's other names may be loaded, though the purged one is not.
        for link, node in list(overlay.linked.items()):
            if (info := overlay.base.stat(link_path(link))) and node.info == node.stored:
                node.info = node.stored = info
    return [place for _, place in lost]


def changed_places(
    tree: WorkTree, moves: Iterable[tuple[Tree, Tree]], most: int
) -> set[Place] | None:
    """The names in loaded directories that may differ after these moves. Without the lock.

    None if there are over `most` changes, or the changes cannot be told.
    """
    with suppress(StoreError, OSError):
        diffs = [new.changed_since(old, with_hard_links=False) for old, new in moves]
        paths = list(islice(chain.from_iterable(filter(None, diffs)), most + 1))
        if None not in diffs and len(paths) <= most:
            with tree.lock:
                return {place for path in paths for place in _place_at(tree, path)}
    return None


def loaded_places(tree: WorkTree, changed: set[Place] | None) -> dict[Place, Node]:
    """Of those, or else all. With every name of a hard link, since a diff leaves those out."""
    with tree.lock:
        loaded = tree.overlay.loaded
        nodes = loaded.nodes() if changed is None else list(tree.overlay.linked.values())
        found = {place: node for node in nodes for place in node.names}
        return found | {place: node for place in changed or () if (node := loaded.get(place))}


def without_places(tree: WorkTree) -> list[Node]:
    """The root, and each hard-linked file, which may be open after its known names have gone."""
    with tree.lock:
        return [tree.root, *tree.overlay.linked.values()]


def _place_at(tree: WorkTree, path: bytes) -> Iterator[Place]:
    """The place of a path, if its directory is loaded. If not, nobody knows of it."""
    *above, name = path.split(b"/")
    directory: Node | None = tree.root
    for each in above:
        directory = directory and tree.overlay.loaded.get((directory, each))
    if directory and name:
        yield directory, name
