"""From a path as a person writes it to an entry of a tree."""

import errno
import os
from collections import deque
from collections.abc import Iterator

from backends.common.paths import split
from backends.errors import Refused
from backends.tree import NAME_MAX, Info, Reader, Tree, join

_MAX_LINKS = 40


def inside(start: bytes, text: str | bytes) -> bytes:
    """The path that `text` names from the directory `start`, or with a leading / from the root."""
    raw = os.fsencode(text)
    path = b"" if raw.startswith(b"/") else start
    for name in raw.split(b"/"):
        if (name == b".." and not path) or len(name) > NAME_MAX or 0 in name:
            raise Refused(errno.EINVAL, f"'{os.fsdecode(raw)}' is not a path inside the store")
        if name == b"..":
            path = split(path)[0]
        elif name not in (b"", b"."):
            path = join(path, name)
    return path


def find(tree: Tree, path: bytes, follow_last: bool) -> tuple[bytes, Info]:
    """Where a path leads, as it would in a mount. Symlinks are followed within the store."""
    shown, here, rest, links = os.fsdecode(path), b"", deque(path.split(b"/")), 0
    outside = Refused(errno.ENOENT, f"'{shown}' goes through a symlink that leaves the store")
    info = tree.stat(here)
    while rest and info:
        name = rest.popleft()
        if not info.is_dir:
            raise Refused(errno.ENOTDIR, f"'{os.fsdecode(here)}' is not a directory")
        if name == b".." and not here:
            raise outside
        below = inside(here, name)
        entry = tree.stat(below)
        if entry and entry.is_symlink and (rest or follow_last):
            links += 1
            if links > _MAX_LINKS:
                raise Refused(errno.ELOOP, f"'{shown}' goes through over {_MAX_LINKS} symlinks")
            if entry.target.startswith(b"/"):
                raise outside
            rest.extendleft(reversed(entry.target.split(b"/")))
        else:
            here, info = below, entry
    if info is None:
        raise Refused(errno.ENOENT, f"there is no '{shown}'; see 'fusefs ls'")
    return here, info


class Subtree(Tree):
    """One directory of a tree, as a tree."""

    def __init__(self, tree: Tree, top: bytes) -> None:
        self._tree, (self._top, info) = tree, find(tree, top, follow_last=True)
        if not info.is_dir:
            raise Refused(errno.ENOTDIR, f"'{os.fsdecode(top)}' is not a directory")
        self.has_owners = tree.has_owners

    def has_mode(self, path: bytes) -> bool:
        return self._tree.has_mode(self._whole(path))

    def _whole(self, path: bytes) -> bytes:
        return join(self._top, path) if path else self._top

    def stat(self, path: bytes) -> Info | None:
        return self._tree.stat(self._whole(path))

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        return self._tree.list(self._whole(path))

    def open(self, path: bytes) -> Reader:
        return self._tree.open(self._whole(path))

    def expect(self, path: bytes) -> None:
        self._tree.expect(self._whole(path))

    def salvage(self, path: bytes) -> tuple[Reader, str] | None:
        return self._tree.salvage(self._whole(path))
