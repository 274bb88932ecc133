"""Reading a rescue folder of any version. One that makes no sense is refused here, whole."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import TypeVar

from backends.common.paths import split, traced
from backends.errors import Refused, StoreError
from backends.store import Problem
from backends.tree import Info, Tree, join
from fusefs.commands.paths import inside
from fusefs.worktree.commit import rescue_list as rows
from fusefs.worktree.commit.rescue_list import RECORD

R = TypeVar("R", bound=rows.Row)


class RescueFolder:
    """Its rows by kind and path. `deleted`, `before` and the values of `renamed` are old paths."""

    def __init__(self, tree: Tree) -> None:
        self._list = found = rows.decode(b"".join(tree.open(RECORD).blocks()))
        # A commit may hold more files than there are descriptors, so each is opened when read.
        self.open = lru_cache(maxsize=8)(tree.open)
        self.before = {_path(path): each for path, each in found.before.items()}
        self.renamed = {x: _name(row.old_path) for x, row in self._rows(rows.Renamed).items()}
        self.linked = {x: _path(row.to) for x, row in self._rows(rows.Linked).items()}
        self.written, self.metadata = self._rows(rows.Written), self._rows(rows.Metadata)
        self.touched = self._rows(rows.Touched)
        self.deleted = [self._old_path(row) for row in self._rows(rows.Deleted).values()]
        paths = {_name(row.saved_as): x for x, row in self._rows(rows.Saved).items()}
        # For each path, the name and the Info of what is saved for it.
        self.entries: dict[bytes, tuple[bytes, Info]] = {}
        for name, info in tree.walk():
            if name != RECORD:
                self.entries[paths.get(name, name)] = name, info
        # Version 1 does not say what its changes were made to, so its own time must do.
        top = tree.stat(b"")
        self.made_at_ns = top.mtime_ns if top and found.version == 1 else None
        self._check()

    def _rows(self, kind: type[R]) -> dict[bytes, R]:
        has_name = kind in (rows.Renamed, rows.Linked, rows.Deleted)
        parse = _name if has_name else _path
        return {parse(row.path): row for row in self._list.changes if isinstance(row, kind)}

    def _old_path(self, row: rows.Deleted) -> bytes:
        if row.old_path is not None:
            return _name(row.old_path)
        directory, name = split(_name(row.path))
        return join(traced(directory, self.renamed) or b"", name)

    def _check(self) -> None:
        if len(set(self.renamed.values())) < len(self.renamed):
            raise _nonsense("it renames one entry twice")
        for path, row in self.written.items():
            info = self.entries[path][1] if path in self.entries else None
            is_there = info and info.is_file and all(a < b <= info.size for a, b in row.unread)
            if row.is_partial or not is_there:
                raise Refused(
                    errno.EINVAL,
                    f"the rescue folder lacks {'a part of ' * bool(info)}'{row.path}'; "
                    "copy it to a new folder, and take what it has by hand",
                )


def incomplete_files(tree: Tree) -> Iterator[Problem]:
    """For a copy of the folder's files alone, which has zeros for what could not be saved."""
    reason = "it has zeros for bytes that could not be read; applied to its store, it gets them"
    with suppress(StoreError):  # a list that cannot be read is no reason to leave the files
        for row in rows.decode(b"".join(tree.open(RECORD).blocks())).changes:
            if isinstance(row, rows.Written) and (row.unread or row.is_partial):
                yield Problem(os.fsencode(row.path), reason, repaired=True)


def _path(text: str) -> bytes:
    """That of an entry, of the root, or of a file that hard links share."""
    return text.encode() if re.fullmatch("(/[0-9a-f]{16})?", text) else _name(text)


def _name(text: str) -> bytes:
    try:
        if text and (path := inside(b"", text)) == os.fsencode(text):
            return path
    except (Refused, UnicodeError):
        pass
    raise _nonsense(f"{text!r} is not a path inside a store")


def _nonsense(why: str) -> Refused:
    return Refused(errno.EINVAL, f"{RECORD.decode()} cannot be applied, as {why}; mend it")
