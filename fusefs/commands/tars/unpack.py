"""Copying a tar's members into a store, in the order in which they come."""

import errno
import os
import stat
from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from backends.changes import Content
from backends.common.paths import ancestors, split
from backends.errors import Refused, StoreError
from backends.store import Problem, Progress, Store
from backends.tree import Info
from fusefs.commands.destination import Destination, Rules
from fusefs.commands.paths import inside
from fusefs.commands.tars.read import BadTar, Member, Tar
from fusefs.common.failures import describe
from fusefs.worktree.node import Node

_MAX_TARGET = 4095
_MAX_DEPTH = 2048


def copy_tar(tar: Tar, rules: Rules, store: Store, progress: Progress) -> list[Problem]:
    """Returns the members that could not be copied. A damaged tar ends it, with no last commit."""
    copy = _TarCopy(Destination(store, rules), progress)
    try:
        for member in tar:
            copy.add(member)
    except BadTar as error:
        if copy.destination.has_committed:
            raise BadTar(f"{error}, as {store.location} now holds a part of it") from None
        raise
    copy.finish(rules.delete and not tar.lacks_end)
    if rules.delete and tar.lacks_end:
        reason = f"whatever followed, if {tar.name} was cut short; so --delete removed nothing"
        copy.problems.append(Problem(None, reason))
    return copy.problems


class _TarCopy:
    def __init__(self, destination: Destination, progress: Progress) -> None:
        self.destination, self._tree, self._progress = destination, destination.tree, progress
        self.problems: list[Problem] = []
        self._directories = {b"": self._tree.root}
        # The names that the tar has in each directory, and whether they were copied.
        self._names: dict[bytes, dict[bytes, bool]] = {b"": {}}
        self._metadata: dict[bytes, Info] = {}  # of directories, to be set once they are full
        # A tar need not list its top.
        top = self._tree.root
        destination.set_metadata(destination.fitted(b"", top.info, top, False, False), top)

    def add(self, member: Member) -> None:
        try:
            self._add(_path(member.name), member)
        except BadTar:
            raise
        except StoreError as error:
            self.problems.append(Problem(member.name, describe(error)))
        self.destination.make_room()

    def _add(self, path: bytes, member: Member) -> None:
        info, (above, name) = member.info, split(path)
        if not path:
            if not info.is_dir:
                raise Refused(errno.EISDIR, "the root must be a directory")
            self._metadata[path] = self.destination.fitted(path, info, self._tree.root, True, True)
            return
        directory = self._directory(above)
        if directory is None or self.destination.is_excluded(path, info.is_dir):
            return
        self._names[above].setdefault(name, False)
        if info.is_symlink and not (0 < info.size <= _MAX_TARGET and 0 not in info.target):
            raise Refused(errno.EINVAL, f"a symlink's target must have 1 to {_MAX_TARGET} bytes")
        if path in self._directories and not info.is_dir:
            raise Refused(errno.EISDIR, "the tar has a directory of that name too")
        is_whole = not member.is_bare
        info = self.destination.fitted(path, info, directory, is_whole, is_whole)
        first_name = None if member.same_as is None else self._earlier(member.same_as)
        if first_name:
            info = first_name.info
        elif old := self._tree.lookup(directory, name):
            # A tar does not say how many names a file has. If they are to stay together, the
            # others follow as links; if not, they must not share a change.
            was = old.info.mode, old.info.uid, old.info.gid, old.info.mtime_ns
            if was == (info.mode, info.uid, info.gid, info.mtime_ns):
                info = replace(info, nlink=old.info.nlink)

        @cache
        def content() -> Content:
            return self.destination.spooled(info.size, self._counted(member))

        node = self.destination.put(path, info, directory, content, content, first_name)
        self._names[above][name] = True
        if info.is_dir:
            self._enter(path, node)
            self._metadata[path] = info

    def _counted(self, member: Member) -> Iterator[tuple[int, bytes]]:
        for offset, block in member.blocks:
            self._progress(len(block))
            yield offset, block

    def _enter(self, path: bytes, node: Node) -> None:
        self._directories[path] = node
        self._names.setdefault(path, {})

    def _directory(self, path: bytes) -> Node | None:
        """Made if need be, since a tar need not list directories. None if it is excluded."""
        for each in () if path in self._directories else (*ancestors(path), path):
            if each in self._directories:
                continue
            if self.destination.is_excluded(each, True):
                return None
            above, name = split(each)
            if self._names[above].get(name):
                raise Refused(errno.ENOTDIR, f"in the tar, '{os.fsdecode(each)}' is no directory")
            self._names[above][name] = False
            node = self._tree.lookup(self._directories[above], name)
            if node is None or not node.info.is_dir:
                info = Info(stat.S_IFDIR | 0o755, 0, os.getuid(), os.getgid())
                info = self.destination.fitted(each, info, self._directories[above], False, False)
                node = self.destination.put(each, info, self._directories[above], _none, _none)
                self._tree.set_info(node, uid=info.uid, gid=info.gid)
            self._enter(each, node)
        return self._directories[path]

    def _earlier(self, linked: bytes) -> Node:
        """Only what this tar has brought, never a file that the store had before."""
        above, name = split(_path(linked))
        is_copied = self._names.get(above, {}).get(name)
        node = self._tree.lookup(self._directories[above], name) if is_copied else None
        if node is None or node.info.is_dir:
            reason = f"it is a hard link to '{os.fsdecode(linked)}', which is no file of this copy"
            raise Refused(errno.ENOENT, reason)
        return node

    def finish(self, delete: bool) -> None:
        for path, node in self._directories.items():
            if delete:
                self.destination.delete_all_but(path, node, self._names[path])
            if path in self._metadata:
                self.destination.set_metadata(self._metadata[path], node)
            self.destination.make_room()
        self.destination.commit()


def _none() -> Content:
    return Content(0, [])


def _path(name: bytes) -> bytes:
    """As tar itself does, this drops a leading slash and refuses `..`."""
    names = name.split(b"/")
    if b".." in names:
        raise Refused(errno.EINVAL, "a name with '..' in it could lead out of DST")
    if len(names) > _MAX_DEPTH:
        raise Refused(errno.ENAMETOOLONG, f"it is over {_MAX_DEPTH} directories deep")
    return inside(b"", name)
