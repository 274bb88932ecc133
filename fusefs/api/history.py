"""The history commands as methods, which `KeyValueStore` and `ZarrStore` both have."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable

from backends.errors import StoreError
from backends.facets import Branches, History
from backends.merges import Strategy
from backends.store import Root, Store
from backends.tree import Tree
from fusefs.api.keys import Scope
from fusefs.commands.diff import differences
from fusefs.commands.log import Row, rows
from fusefs.commands.merge import MergeResult, merge
from fusefs.commands.restore import restore
from fusefs.commands.revisions import check_message, check_new_name, new_snapshot_name, resolve


class HistoryMethods(ABC):
    _scope: Scope

    @abstractmethod
    def _committed(self) -> tuple[Store, Tree]:
        """The store, and the last commit or the version that is open."""

    @abstractmethod
    def _commit(self, then: Callable[[Store], object] | None = None) -> str: ...

    @abstractmethod
    def _handle(self) -> object:
        """Raises unless this process may commit."""

    def commit(self, message: str | None = None) -> str:
        """Make the changes so far durable as one step, and give the root's id.

        A message goes into a snapshot that is named by the time.
        """
        return self._snapshot(None, message) if message else self._commit()

    def snapshot(self, name: str, message: str = "") -> str:
        """Commit, name the root, and return its id."""
        return self._snapshot(name, message)

    def _snapshot(self, name: str | None, message: str) -> str:
        # What is wrong with the request is found before anything is committed.
        self._handle()
        check_message(message)
        history = History.of(self._committed()[0])
        if name is not None:
            check_new_name(history, name)
        return self._commit(
            lambda store: History.of(store).add_snapshot(new_snapshot_name(store, name), message)
        )

    def log(self, path: str = "") -> list[Row]:
        """The roots, or those that changed `path`, newest first."""
        return list(rows(self._committed()[0], self._scope.prefix_path(path)))

    def snapshots(self) -> dict[str, Root]:
        return dict(History.of(self._committed()[0]).snapshots())

    def diff(self, old: str, new: str | None = None, path: str = "") -> list[tuple[str, str]]:
        """("A", "M" or "D", path) for each difference, by default up to the root that is open."""
        (store, shown), top = self._committed(), self._scope.prefix_path(path)
        trees = resolve(store, old), shown if new is None else resolve(store, new)
        if not any(tree.stat(top) for tree in trees):
            raise StoreError(f"neither revision has {path!r}")
        return [(each.kind, self._scope.key_of(each.path)) for each in differences(*trees, top)]

    def restore(self, revision: str, *paths: str) -> None:
        """Commit, and bring back that revision, or only those paths of it."""
        self._handle()
        root = resolve(self._committed()[0], revision).id
        tops = [*map(self._scope.prefix_path, paths or [""])]
        self._commit(lambda store: restore(store, History.of(store).tree(root), tops))

    def merge(
        self, revision: str, strategy: Strategy | None = None, dry_run: bool = False
    ) -> MergeResult:
        """Commit, and bring in what that revision has changed. Raises if clashes are left."""
        if dry_run:
            return merge(self._committed()[0], revision, strategy, dry_run=True)
        self._handle()
        resolve(Branches.of(self._committed()[0]), revision)
        results: list[MergeResult] = []
        self._commit(lambda store: results.append(merge(store, revision, strategy)))
        if not results[0].merged:
            clashes = results[0].clashes
            raise StoreError(
                f"nothing was merged: {len(clashes)} paths clash, the first being "
                f"{os.fsdecode(clashes[0].path)!r}; give a strategy, or see them all with "
                "dry_run=True"
            )
        return results[0]
