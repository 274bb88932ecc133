"""From keys to the nodes of a working tree. A key is a path from the root, and stays inside."""

import os
from collections import deque

from backends.tree import NAME_MAX
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

_MAX_LINKS = 40
_NO_NAMES = frozenset((b"", b".", b".."))


def split_key(key: str) -> list[bytes]:
    path = os.fsencode(key)
    names = path.split(b"/")
    is_too_long = len(path) > NAME_MAX and max(map(len, names)) > NAME_MAX
    if is_too_long or 0 in path or not _NO_NAMES.isdisjoint(names):
        raise ValueError(
            f"{key!r} is not a key: no part may be empty, '.', '..', or over {NAME_MAX} bytes, "
            "or hold NUL"
        )
    return names


def split_prefix(prefix: str) -> list[bytes]:
    """A prefix is a directory's key, with or without a slash after it, or "" for the root."""
    return split_key(prefix.removesuffix("/")) if prefix else []


def resolve(tree: WorkTree, start: Node, names: list[bytes]) -> Node | None:
    """Follows symlinks, as a mount would. None if nothing is there, or it is outside the store."""
    node, rest, links = start, deque(names), 0
    while rest:
        name = rest.popleft()
        if not node.info.is_dir:
            return None
        if name == b"..":
            if not node.names:
                return None
            node = node.names[0][0]
        elif name not in (b"", b"."):
            found = tree.lookup(node, name) if len(name) <= NAME_MAX else None
            if found is None:
                return None
            if not found.info.is_symlink:
                node = found
                continue
            links += 1
            if links > _MAX_LINKS or found.info.target.startswith(b"/"):
                return None
            rest.extendleft(reversed(found.info.target.split(b"/")))
    return node
