"""The history commands as methods, which `KeyValueStore` and `ZarrStore` both have."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

from backends import facets
from backends.errors import StoreError
from backends.merges import Strategy
from backends.store import Root
from fusefs.api.keys import split_prefix
from fusefs.api.keytree import KeyTree
from fusefs.commands.diff import candidates, differences
from fusefs.commands.log import Row, rows
from fusefs.commands.merge import MergeResult, merge
from fusefs.commands.restore import restore
from fusefs.commands.revisions import resolve
from fusefs.worktree.moved_head import follow_restore

T = TypeVar("T")


class History(ABC):
    @abstractmethod
    def _history(self, to_change: bool) -> AbstractContextManager[KeyTree]: ...

    def log(self, path: str = "") -> list[Row]:
        """The roots, or those that changed `path`, newest first."""
        with self._history(False) as keys:
            return list(rows(keys.whole_store, _path(path)))

    def snapshots(self) -> dict[str, Root]:
        with self._history(False) as keys:
            return dict(facets.History.of(keys.whole_store).snapshots())

    def diff(self, old: str, new: str | None = None, path: str = "") -> list[tuple[str, str]]:
        """("A", "M" or "D", path) for each difference, by default up to the root that is open."""
        with self._history(False) as keys:
            store, top = keys.whole_store, _path(path)
            trees = resolve(store, old), keys.store.head if new is None else resolve(store, new)
            if not any(tree.stat(top) for tree in trees):
                raise StoreError(f"neither revision has {path!r}")
            return [(each.kind, os.fsdecode(each.path)) for each in differences(*trees, top)]

    def restore(self, revision: str, *paths: str) -> None:
        """Commit, and bring back that revision, or only those paths of it."""
        with self._history(True) as keys:
            tree, tops = resolve(keys.whole_store, revision), [*map(_path, paths)]
            _move_head(keys, lambda: restore(keys.store, tree, tops))

    def merge(
        self, revision: str, strategy: Strategy | None = None, dry_run: bool = False
    ) -> MergeResult:
        """Commit, and bring in what that revision has changed. Raises if clashes are left."""
        with self._history(not dry_run) as keys:
            if dry_run:
                return merge(keys.whole_store, revision, strategy, dry_run=True)
            result = _move_head(keys, lambda: merge(keys.store, revision, strategy))
        if not result.merged:
            first = repr(os.fsdecode(result.clashes[0].path))
            raise StoreError(
                f"nothing was merged: {len(result.clashes)} paths clash, the first being {first}; "
                "give a strategy, or see them all with dry_run=True"
            )
        return result


def _path(prefix: str) -> bytes:
    return b"/".join(split_prefix(prefix))


def _move_head(keys: KeyTree, move: Callable[[], T]) -> T:
    with keys.committer.turn, keys.tree.lock:
        keys.check_writable()
        keys.commit()
        keys.committer.refresh()
        old = keys.store.head
        result = move()
        pairs = candidates(old, keys.store.head)
        follow_restore(keys.tree, [(path, now) for path, was, now in pairs if was != now])
        return result
