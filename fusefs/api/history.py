"""The history commands as methods, which `KeyValueStore` and `ZarrStore` both have."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import timedelta
from numbers import Real
from typing import TypeVar

from backends.errors import StoreError
from backends.facets import Branches, History
from backends.merges import Strategy
from backends.store import Root, Store
from backends.tree import Tree
from fusefs.api.address import Address
from fusefs.api.handle import Handle
from fusefs.api.keys import Scope
from fusefs.commands.diff import differences
from fusefs.commands.log import Row, rows
from fusefs.commands.merge import MergeResult, merge
from fusefs.commands.messages import require_kept
from fusefs.commands.restore import restore
from fusefs.commands.revisions import check_message, check_new_name, resolve
from fusefs.commands.upkeep import Upkeep

T = TypeVar("T")


class HistoryMethods(ABC):
    _address: Address
    _scope: Scope

    @abstractmethod
    def _committed(self, commits_timed: bool = True) -> tuple[Store, Tree]:
        """The store, and the last commit or the version that is open."""

    @abstractmethod
    def _commit(self, then: Callable[[Store], object] | None = None, message: str = "") -> str: ...

    @abstractmethod
    def _handle(self) -> Handle:
        """Raises unless this process may commit."""

    def _upkeep(self, call: Callable[[Upkeep], T]) -> T:
        """It takes effect at once, and is no part of a transaction."""
        return self._handle().upkeep(
            lambda session: session.beside_changes(lambda store: call(Upkeep(store)))
        )

    def _store_to_change(self) -> Store:
        """For finding what is wrong with a request before anything is committed."""
        self._handle()
        return self._committed(commits_timed=False)[0]

    def commit(self, message: str | None = None, *, snapshot: bool = True) -> str:
        """Make the changes so far durable as one step, and give the root's id.

        A message goes into a snapshot that is named by the time, and on Got into the log as well.
        With `snapshot=False` it goes only there, and so pins nothing.
        """
        if not message:
            return self._commit()
        store = self._store_to_change()
        if not snapshot:
            require_kept(store, message)
            return self._commit(message=message)
        check_message(message)
        for_log = message if Branches.find(History.of(store)) else ""
        return self._commit(lambda store: Upkeep(store).snapshot(None, message), for_log)

    def snapshot(self, name: str | None, message: str = "", *, at: str | None = None) -> str:
        """Commit, name the root, and return its id. With `at`, only name that revision."""
        if at is not None:
            return self._upkeep(lambda upkeep: upkeep.snapshot(name, message, at))
        store = self._store_to_change()
        check_message(message)
        history = History.of(store)
        if name is not None:
            check_new_name(history, name)
        return self._commit(lambda store: Upkeep(store).snapshot(name, message))

    def delete_snapshot(self, name: str) -> None:
        self._upkeep(lambda upkeep: upkeep.delete_snapshot(name))

    def branches(self) -> dict[str, Root]:
        return dict(Branches.of(self._committed()[0]).branches())

    def create_branch(self, name: str, at: str | None = None) -> None:
        """Commit, and start a branch there. With `at`, only start it at that revision."""
        if at is not None:
            self._upkeep(lambda upkeep: upkeep.add_branch(name, at))
        else:
            check_new_name(Branches.of(self._store_to_change()), name)
            self._commit(lambda store: Upkeep(store).add_branch(name, None))

    def delete_branch(self, name: str, force: bool = False) -> None:
        """Without `force`, one with work that no other branch has is refused."""
        self._upkeep(lambda upkeep: upkeep.delete_branch(name, force))

    def gc(
        self,
        keep: timedelta | float = timedelta(days=7),
        *,
        dry_run: bool = False,
        drop_lost: bool = False,
    ) -> int:
        """Free what no head, snapshot or head of the last `keep` seconds needs. Gives the bytes."""
        seconds = keep.total_seconds() if isinstance(keep, timedelta) else keep
        if not isinstance(seconds, Real):
            raise TypeError(f"keep must be a timedelta or a number of seconds, not {keep!r}")
        if not 0 <= float(seconds) < math.inf:
            raise ValueError(f"keep must be finite and not negative, not {keep!r}")
        keep_ns = int(seconds * 10**9)
        if dry_run:
            self._committed()
            # A store of its own, since one that has given up its lost roots remembers that.
            with self._address.open() as store:
                return max(Upkeep(store).forecast_gc(keep_ns, drop_lost)[0], 0)
        freed = self._handle().upkeep(
            lambda session: session.collect(lambda store: Upkeep(store).gc(keep_ns, drop_lost))
        )
        return max(freed, 0)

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
