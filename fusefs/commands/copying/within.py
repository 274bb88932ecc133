"""A copy from one of a store's own trees to its head, which a mount's daemon can make too.

It names nothing outside the store, so the daemon reads and writes nothing else for its caller.
"""

import os
from collections.abc import Iterator
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from backends.facets import History
from backends.store import Store
from backends.tree import Info, Reader, Tree, join
from fusefs.commands.copy import CopyJob, copy_tree
from fusefs.commands.copying.sources import OneFile, place_of_file, source_tree
from fusefs.commands.destination import Rules
from fusefs.commands.exclude import matcher
from fusefs.commands.paths import inside
from fusefs.commands.revisions import resolve
from fusefs.common.permissions import Defaults


class Request(Struct, frozen=True):
    revision: str | None  # None is the head
    path: str
    into: str
    name: str  # for a lone file
    wants_folder: bool
    leave_out: list[str]
    exclude: list[str]
    delete: bool
    force: bool
    follows: bool
    ceiling: int


class Copy:
    def __init__(self, store: Store, request: Request) -> None:
        self._store, self._request = History.of(store), request
        self.top = inside(b"", request.into)
        self._tree = None if request.revision is None else resolve(store, request.revision)

    def run(self, changes: dict[bytes, str] | None = None) -> dict[str, Any]:
        """Returns the counts and the problems. With `changes`, it only lists them there."""
        ask, into, head = self._request, self.top, self._store.head
        path, name = inside(b"", ask.path), os.fsencode(ask.name)
        source = source_tree(self._tree or head, path, name, ask.follows)
        if isinstance(source, OneFile):
            into, source.name = place_of_file(head, into, name, ask.wants_folder)
        rules = Rules(
            ask.delete,
            matcher(ask.exclude) if ask.exclude else None,
            None
            if changes is None
            else lambda kind, path: changes.update({join(into, path): kind}),
            force=ask.force,
            defaults=Defaults(ask.ceiling, False),
            into=into,
            adopts=True,
        )
        leave_out = set(map(os.fsencode, ask.leave_out))
        problems = copy_tree(CopyJob(source, rules, leave_out), self._store, lambda _: None)
        return {
            "counts": asdict(rules.counts),
            "problems": [(os.fsdecode(each.path or b""), each.reason) for each in problems],
        }

    def outline(self) -> Tree:
        """The head, without the files that the copy would replace and what it would remove."""
        changes: dict[bytes, str] = {}
        self.run(changes)
        gone = {path for path, kind in changes.items() if kind != "A"}
        return _Without(self._store.head, gone)


class _Without(Tree):
    def __init__(self, tree: Tree, gone: set[bytes]) -> None:
        self._tree, self._gone = tree, gone

    def stat(self, path: bytes) -> Info | None:
        return None if path in self._gone else self._tree.stat(path)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        return (each for each in self._tree.list(path) if join(path, each[0]) not in self._gone)

    def open(self, path: bytes) -> Reader:
        return self._tree.open(path)
