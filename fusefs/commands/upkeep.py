"""What commands do to a store: snapshots, branches, `gc`, `restore` and the like.

A command calls these itself, or has the daemon of a mount call them. So the arguments and results
of the public methods are plain JSON, and an `author` is whoever ran the command.
"""

import errno
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

from msgspec import to_builtins

from backends.errors import Refused, StoreError, UnknownRevision, Unsupported
from backends.facets import Branches, History, Jobs, Recovery, Turn, missing_work
from backends.merges import Strategy
from backends.store import Progress, Store
from backends.tree import Tree
from fusefs.commands import messages, revisions
from fusefs.commands.copying import within
from fusefs.commands.merge import as_json, merge_trees, summary
from fusefs.commands.restore import restore
from fusefs.common.failures import describe


class Upkeep:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.progress: Progress = lambda _: None

    def check_message(self, message: str) -> None:
        """Refuses one that a commit could not keep."""
        messages.require_kept(self._store, message)
        if message:
            revisions.check_writable(self._store)

    def commit(self, message: str = "", author: str = "") -> None:
        self.check_message(message)
        with self._between_commits():
            with messages.recorded(self._store, message, author):
                self._commit()
            if message:
                self._follow_head()

    def snapshot(
        self, name: str | None, message: str = "", at: str | None = None, author: str = ""
    ) -> str:
        """Returns the root's id."""
        history = History.of(self._store)
        revisions.check_message(message)
        with self._between_commits(), messages.signed(history, "", author):
            name = revisions.new_snapshot_name(self._store, name)
            self._commit()
            if reason := missing_work(self._store):
                raise Refused(errno.ESTALE, f"no snapshot was taken: {reason}")
            root = None if at is None else revisions.past_root(history, at)
            return history.add_snapshot(name, message, root).id

    def delete_snapshot(self, name: str) -> None:
        history = History.of(self._store)
        with self._between_commits(will_commit=False):
            if name not in history.snapshots():
                raise UnknownRevision(
                    f"{history.location} has no snapshot '{name}'; see 'fusefs log'"
                )
            revisions.check_writable(self._store)
            history.delete_snapshot(name)

    def add_branch(self, name: str, revision: str | None, author: str = "") -> None:
        store = Branches.of(self._store)
        with self._between_commits(), messages.signed(store, "", author):
            revisions.check_new_name(store, name)
            if revision is None:
                self._commit()
            store.add_branch(name, revisions.at_revision(store, revision).head)

    def delete_branch(self, name: str, force: bool = False) -> None:
        store = Branches.of(self._store)
        with self._between_commits(will_commit=False):
            if name not in store.branches():
                raise UnknownRevision(
                    f"{store.location} has no branch '{name}'; see 'fusefs branch'"
                )
            store.delete_branch(name, force)

    def gc(self, keep_ns: int, drops_lost: bool = False) -> int:
        """Returns the bytes that were freed."""
        history = self._to_collect(drops_lost)
        return history.gc_beside_commits(keep_ns, self.progress, self._gc_turn) if history else 0

    def forecast_gc(self, keep_ns: int, drops_lost: bool = False) -> tuple[int, int | None]:
        """About how many bytes `gc` would free, and how many it would move if that is known."""
        if (history := self._to_collect(drops_lost)) is None:
            return 0, None
        forecast = history.forecast_gc(keep_ns)
        return forecast.freed, forecast.moved

    def _to_collect(self, drops_lost: bool) -> History | None:
        if drops_lost and (recovery := Recovery.find(self._store)):
            recovery.give_up_lost_roots()
        return History.find(self._store)

    def holders(self) -> list[str]:
        history = History.find(self._store)
        return history.holders() if history else []

    def purge(self, paths: Sequence[str], dry_run: bool) -> dict[str, Any]:
        """Returns the fields of `Purge`. Each mount of the store is then to `follow_purge`."""
        if (store := Branches.find(self._store)) is None:
            raise Unsupported(f"{self._store.location} cannot be purged, as only a Got store can")
        tops = [os.fsencode(path) for path in paths]
        with self._purging(tops) as turn:
            report: dict[str, Any] = to_builtins(store.purge(tops, dry_run, self.progress, turn))
        return report

    def follow_purge(self) -> None:
        """Let go of what is cached of purged paths, whoever has purged them."""

    def restore(
        self, revision: str, paths: Sequence[str], message: str = "", author: str = ""
    ) -> None:
        """The empty path is the whole tree."""
        self.check_message(message)
        tops = [os.fsencode(path) for path in paths]
        with self._between_commits():
            # This comes before the commit, so that HEAD is the root that the user has seen.
            tree = revisions.resolve(self._store, revision)
            with (
                self._moving_head(lambda: tree, tops, f"{revision} lacks"),
                messages.recorded(self._store, message, author),
            ):
                restore(self._store, tree, tops)

    def copy(self, request: dict[str, Any], message: str = "", author: str = "") -> dict[str, Any]:
        """From one of the store's trees to its head. Takes the fields of `within.Request`."""
        self.check_message(message)
        with self._between_commits():
            copy = within.Copy(self._store, within.Request(**request))
            with (
                self._moving_head(cache(copy.outline), [copy.top], "the copy removes"),
                messages.recorded(self._store, message, author),
            ):
                return copy.run()

    def merge(
        self,
        revision: str,
        strategy: Strategy | None,
        dry_run: bool,
        message: str = "",
        author: str = "",
    ) -> dict[str, Any]:
        store = Branches.of(self._store)
        run = partial(merge_trees, store, revision, strategy)
        outcome = cache(lambda: run(dry_run=True).after)
        with (
            self._between_commits(),
            self._moving_head(outcome, [b""], f"{revision} removes"),
            messages.signed(store, message, author),
        ):
            merged = run(dry_run=dry_run)
            if merged.after and not dry_run:
                store.keep_message()
        return as_json(summary(merged))

    def take_in(self, branch: str, incoming: str, author: str = "") -> dict[str, Any]:
        store = Branches.of(self._store)
        run = partial(store.take_in, branch, incoming)
        outcome = cache(lambda: run(dry_run=True).after)
        with (
            self._between_commits(),
            self._moving_head(outcome, [b""], "the sync removes"),
            messages.signed(store, "", author),
        ):
            merged = run()
        clashes = [os.fsdecode(each.path) for each in merged.clashes]
        return {"done": bool(merged.after), "merged": bool(merged.base), "clashes": clashes}

    def land(
        self, job: str, snapshot: str | None, message: str, author: str, appended: Sequence[str]
    ) -> str | None:
        """Commit an atomic job's work. Returns why it lacks the snapshot, if that alone fails."""
        store = Jobs.of(self._store)
        with self._between_commits():
            with self._moving_head(cache(partial(store.rehearse_job, job)), [b""], "it removes"):
                store.land_job(job, list(map(os.fsencode, appended)))
            try:
                if snapshot is not None:
                    revisions.check_new_name(store, snapshot)
                    with messages.signed(store, "", author):
                        store.add_snapshot(snapshot, message)
            except (StoreError, OSError) as error:
                return f"the job was committed, but no snapshot was taken: {describe(error)}"
        return None

    # A mount overrides these, since its programs go on using the store.

    def _between_commits(self, will_commit: bool = True) -> AbstractContextManager[None]:
        """Inside this, nothing else in the process changes the store."""
        return nullcontext()

    def _gc_turn(self) -> AbstractContextManager[None]:
        """Around each step of gc that no commit may overlap."""
        return nullcontext()

    def _purging(self, paths: Sequence[bytes]) -> AbstractContextManager[Turn | None]:
        """Around a purge. Gives the turn that it takes with commits."""
        return nullcontext()

    def _commit(self) -> None:
        """Store what programs have written."""

    def _follow_head(self) -> None:
        """Show programs the commits of other writers that the head has moved to."""

    def _moving_head(
        self, outcome: Callable[[], Tree | None], tops: Sequence[bytes], cause: str
    ) -> AbstractContextManager[None]:
        """Inside this, the head may become like `outcome` at and below `tops`.

        `cause` starts the message that refuses an outcome without the mounted folder.
        """
        return nullcontext()
