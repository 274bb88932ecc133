"""What SRC names, as a tree: a directory, one file, or either with its symlinks followed."""

import errno
import os
from collections.abc import Callable, Iterator

from backends.common.paths import ancestors, split, traced
from backends.errors import Refused
from backends.tree import Info, Tree
from fusefs.commands.paths import Subtree, find


def source_tree(tree: Tree, path: bytes, name: bytes, follows: bool, is_host: bool = False) -> Tree:
    """`name` is what a lone file is to be called. With `is_host`, `tree` is the host's root."""

    def resolve(link: bytes) -> bytes:
        if is_host:
            return os.path.realpath(b"/" + link, strict=True)[1:]
        return find(tree, link, follow_last=True)[0]

    tree = tree.with_hard_links()
    if not (path or follows):
        return tree
    path, info = find(tree, path, follow_last=True)
    if not info.is_dir:
        return OneFile(tree, path, name)
    return Followed(tree, path, resolve) if follows else Subtree(tree, path)


def place_of_file(head: Tree, into: bytes, name: bytes, wants_folder: bool) -> tuple[bytes, bytes]:
    """The directory and name that a lone file gets, when it is copied to the path `into`."""
    old = head.stat(into)
    return (into, name) if wants_folder or (old and old.is_dir) else split(into)


class OneFile(Subtree):
    """The directory of a file, with nothing else in it."""

    def __init__(self, tree: Tree, path: bytes, name: bytes) -> None:
        super().__init__(tree, split(path)[0])
        self._path, self.name = path, name

    def _whole(self, path: bytes) -> bytes:
        return self._path if path else self._top

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        info = self.stat(self.name)
        if info is None:
            raise Refused(errno.ENOENT)
        yield self.name, info


class Followed(Subtree):
    """A directory in which each symlink, once `follow` has seen it, is what it leads to."""

    def __init__(self, tree: Tree, top: bytes, resolve: Callable[[bytes], bytes]) -> None:
        super().__init__(tree, top)
        self._resolve = resolve
        self._followed: dict[bytes, bytes] = {}

    def _whole(self, path: bytes) -> bytes:
        is_followed = any(each in self._followed for each in (path, *ancestors(path)))
        return (is_followed and traced(path, self._followed)) or super()._whole(path)

    def follow(self, path: bytes) -> Info:
        real = self._resolve(self._whole(path))
        way = map(self._whole, ancestors(path))
        if not real or any((each + b"/").startswith(real + b"/") for each in way):
            raise Refused(errno.ELOOP, "it is a symlink to a directory that it lies in")
        info = self._tree.stat(real)
        if info is None:
            raise Refused(errno.ENOENT)
        self._followed[path] = real
        return info
