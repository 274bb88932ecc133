"""When commits happen, and what follows when one fails."""

import errno
import logging
import os
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from math import inf

from backends.common.paths import upwards
from backends.errors import Refused, StoreError
from backends.facets import missing_work
from backends.merges import OnClash
from backends.tree import Tree, join
from fusefs.common.failures import describe, errno_of, is_expected, plain, printable
from fusefs.worktree.commit.batch import Batch, is_loss, paths_to_compare
from fusefs.worktree.commit.isolation import NO_ROOM, Isolation
from fusefs.worktree.commit.selection import Purpose, places_leading_to
from fusefs.worktree.ledger import Unit
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

log = logging.getLogger(__name__)

# With the commit's own time, a closed file is safe within about five seconds.
INTERVAL = 4.0
# What is set aside is tried again after this, then ever less often, unless it changes.
RETRY_SECONDS, LONGEST_RETRY_SECONDS = 8.0, 3600.0
# Writers wait for a commit past these: the first bounds memory, the second descriptors.
MAX_CHANGES = 100_000
MAX_OLD_FILES = 500
_STRICT_LOOK_SECONDS = 1.0
_MOST_LISTED = 100
_COST_OF_A_COMMIT = 16 << 10


class Committer:
    """Commits run one at a time, and each takes all that it may of what is pending.

    So callers that queue up behind a commit are all served by the next one.
    """

    def __init__(self, tree: WorkTree, for_mount: bool = False) -> None:
        """A mount serves many programs, so there one change that fails is set aside and the rest is
        stored. And metadata that the store cannot keep lasts as long as the tree.
        """
        self.tree, self._overlay, self._ledger = tree, tree.overlay, tree.overlay.ledger
        self.error: Exception | None = None  # why changes are stuck; None when none are
        self.turn = threading.RLock()  # held by whoever is changing the store
        self.growth = 0  # about how many bytes our commits have added to the store or made garbage
        self.has_committed = threading.Event()  # for whoever watches `growth`, and clears it
        self.on_clash: OnClash | None = None  # if not as the store was opened
        self._for_mount = for_mount
        self._set_beside: dict[bytes, bytes] = {}  # others' versions, with the paths that they had
        self._is_out_of_room = False
        self._waiting: list[tuple[bytes, str]] = []
        self._retry_at, self._retry_seconds = 0.0, RETRY_SECONDS
        # These three are by the monotonic clock. Opening the store was the first look at it.
        self.looked_at = time.monotonic()
        self.looking_since: float | None = None
        self.committed_at: float | None = None
        self.look_error: str | None = None  # why the last look at the head failed
        self._stopping = threading.Event()
        self._timer: threading.Thread | None = None

    def commit(self) -> None:
        """Make all changes durable. Raises if one was set aside, though the rest is then stored."""
        with self.turn:
            self.commit_what_can_be()
            if self.error:
                raise plain(self.error)

    def commit_what_can_be(self) -> None:
        with self.turn:
            self._commit(Purpose.EVERYTHING, retries=True)

    def commit_as_timer(self) -> None:
        with self.turn:
            retries = self._ledger.is_worth_retrying or time.monotonic() >= self._retry_at
            self._commit(Purpose.TIMER, retries)

    def sync(self, node: Node) -> None:
        """Make a file durable with its names, or the names in a directory."""
        with self.tree.lock:
            self._ledger.begin_sync(node)
        try:
            with self.turn:
                self._commit(Purpose.SYNC, retries=self._obstacle(node) is not None)
                if obstacle := self._obstacle(node):
                    raise plain(obstacle)
        finally:
            with self.tree.lock:
                self._ledger.end_sync(node)

    @property
    def has_nothing_to_sync(self) -> bool:
        """True if all is durable already. It never waits."""
        if not self.tree.lock.acquire(blocking=False):
            return False
        try:
            return self.error is None and self._ledger.is_settled
        finally:
            self.tree.lock.release()

    @property
    def is_committing(self) -> bool:
        """Whether changes wait while another thread has the turn. Hold the tree's lock."""
        if self.turn.acquire(blocking=False):
            self.turn.release()
            return False
        return not self._ledger.is_settled

    def _obstacle(self, node: Node) -> StoreError | None:
        """Why the node, or a name that leads to it, is set aside."""
        aside = self._ledger.set_aside
        if not aside:
            return None
        with self.tree.lock:
            units: list[Unit] = [node]
            for name, entry in (node.edits or {}).items():
                # An open file's name is not promised by a sync of its directory.
                units += (entry,) if entry and not entry.writers else ((node, name),)
            for directory, _ in places_leading_to(node):
                if directory.names and directory.home != directory.names[0]:
                    units.append(directory)
            return next((aside[unit] for unit in units if unit in aside), None)

    def _commit(self, purpose: Purpose, retries: bool) -> None:
        ledger = self._ledger
        if self._for_mount and missing_work(self.tree.store):
            # If the work has been merged by now, this commit belongs on the mount's own branch.
            with suppress(StoreError):
                self.refresh()
        had_some = bool(ledger.set_aside)
        attempt = Isolation(self.tree, partial(self._commit_batch, purpose), self._for_mount)
        try:
            # Apart, so that the search for the bad change need not go through the good ones.
            attempt.commit()
            if had_some and retries:
                self._retry_seconds = min(2 * self._retry_seconds, LONGEST_RETRY_SECONDS)
                attempt.retry_set_aside()
        except Exception as error:
            self._note(error)
            raise
        self._is_out_of_room = False
        if retries or not had_some:
            self._retry_at = time.monotonic() + self._retry_seconds
        with self.tree.lock:
            first = next(iter(ledger.set_aside.items()), None)
        if first:
            self._note(plain(first[1], f"{printable(_path(first[0]))}: "))
        else:
            self.error, self._retry_seconds = None, RETRY_SECONDS

    def _commit_batch(
        self, purpose: Purpose, only: Collection[Unit] | None, failed: list[Unit]
    ) -> bool:
        """True if the store was changed. If it fails, its units are put in `failed`."""
        tree, ledger, store = self.tree, self._ledger, self.tree.store
        if store.traits.remote:
            with tree.lock:
                paths = paths_to_compare(self._overlay)
            _have_cached(self._overlay.base, paths)
        with tree.lock:
            if not ledger.pending and not ledger.edits:
                self._waiting = []
                return False
            batch = Batch(self._overlay, purpose, only)
            if purpose is not Purpose.SYNC:
                waiting = list(batch.selection.waiting.items())[:_MOST_LISTED]
                self._waiting = [(_path(unit), reason) for unit, reason in waiting]
        with ExitStack() as paused:

            def pause() -> None:
                paused.enter_context(tree.lock)

            try:
                if batch.changes:
                    store.commit(batch.changes, pause, self.on_clash)
            except BaseException as error:
                with tree.lock:
                    batch.abandon()
                    failed[:] = batch.units() if self._for_mount else ()
                paused.close()
                for node in batch.unreadable() if is_loss(error) else ():
                    with tree.lock:
                        ledger.put_aside(node, plain(error))
                raise
            if store.traits.remote:
                _have_cached(store.head, (change.path for change in batch.changes))
            with tree.lock:
                batch.settle(remember=self._for_mount)
        if batch.changes:
            self.growth += _COST_OF_A_COMMIT + batch.growth
            self.committed_at, self.look_error = time.monotonic(), None
            self.has_committed.set()
            self._note_clashes(batch)
            store.require_in_place()
        return bool(batch.changes)

    def _note_clashes(self, batch: Batch) -> None:
        """A version is named until it is removed or renamed here."""
        with self.tree.lock:
            if self._set_beside:
                gone = {change.path for change in batch.changes if change.info is None}
                for kept_as in [x for x in self._set_beside if not gone.isdisjoint(upwards(x))]:
                    del self._set_beside[kept_as]
            for clash in self.tree.store.clashes:
                if clash.kept_as:
                    self._set_beside[clash.kept_as] = clash.path
                    log.info("kept another writer's version as %s", printable(clash.kept_as))

    def _note(self, error: Exception) -> None:
        # Without a timer, every commit has a caller, who hears of the error.
        if self._timer and (self.error is None or describe(self.error) != describe(error)):
            log.error("commit failed: %s", describe(error), exc_info=not is_expected(error))
        self._is_out_of_room = errno_of(error) in NO_ROOM
        self.error = plain(error)

    # Keeping pending changes within bounds.

    @property
    def is_crowded(self) -> bool:
        """True if `make_room` must come before more is written."""
        return self._needs_a_commit or self.tree.files.compaction.is_due

    @property
    def _needs_a_commit(self) -> bool:
        return (
            self._is_out_of_room
            or len(self._ledger.pending) > MAX_CHANGES
            or self._overlay.old_files_edited > MAX_OLD_FILES
        )

    def make_room(self) -> None:
        if self.tree.files.compaction.is_due:
            self._compact_spool()
        if self._needs_a_commit:
            with self.turn:
                if self._needs_a_commit:
                    self.commit_as_timer()

    def _compact_spool(self) -> None:
        # On a full disk the write that follows fails too, and `write_into_room` is called.
        with suppress(OSError, StoreError):
            self.tree.files.compaction.run()

    def write_into_room(self, write: Callable[[], None]) -> None:
        """The spool's disk was full. The store may be on another, so move open files there too.

        The write is part of this, or other writers would take the room first.
        """
        uploads = self.tree.files.uploads
        with self.turn:
            if self._is_out_of_room:
                raise Refused(errno.ENOSPC)
            uploads.let_go()
            with suppress(OSError):  # The commit that it has waited for may have made room.
                return write()
            self.commit_what_can_be()
            uploads.let_go()
            return write()

    # For `status`.

    def uncommitted(self) -> tuple[int, int]:
        """How many entries have changed, and how many new bytes they hold."""
        with self.tree.lock:
            nodes = self._ledger.uncommitted()
            return len(nodes), sum(node.draft.new_bytes() for node in nodes if node.draft)

    def oldest_change_seconds(self) -> float:
        with self.tree.lock:
            oldest = self._ledger.oldest_change()
        return 0.0 if oldest is None else time.monotonic() - oldest

    def set_aside(self) -> list[dict[str, str]]:
        with self.tree.lock:
            first = list(self._ledger.set_aside.items())[:_MOST_LISTED]
            return _rows((_path(unit), str(reason)) for unit, reason in first)

    def set_beside(self) -> list[dict[str, str]]:
        with self.tree.lock:
            return [
                {"path": os.fsdecode(path), "kept_as": os.fsdecode(kept_as)}
                for kept_as, path in self._set_beside.items()
            ]

    def waiting(self) -> list[dict[str, str]]:
        return _rows(self._waiting)

    # The timer.

    def start(self) -> None:
        self._timer = threading.Thread(target=self._keep_time, name="commits", daemon=True)
        self._timer.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._timer is not None:
            self._timer.join()

    def _keep_time(self) -> None:
        overlay, staleness = self._overlay, self.tree.store.traits.staleness
        # At 0 every lookup looks for itself, but a file that is held open has none.
        look_every = staleness or _STRICT_LOOK_SECONDS
        next_commit = time.monotonic() + INTERVAL
        next_look = inf if staleness is None else time.monotonic() + look_every
        generation = overlay.generation
        while not self._stopping.wait(min(next_commit, next_look) - time.monotonic()):
            if time.monotonic() >= next_commit:
                next_commit = time.monotonic() + INTERVAL
                with suppress(Exception):  # it has been logged, and kept for `status`
                    self.commit_as_timer()
                self._compact_spool()
                next_commit = max(next_commit, time.monotonic() + INTERVAL / 4)
            if time.monotonic() >= next_look:
                try:
                    # Unless a commit has just looked, since a look at a bucket is a request.
                    if generation == overlay.generation:
                        self.refresh()
                except Exception as error:
                    log.debug("no refresh: %s", describe(error), exc_info=not is_expected(error))
                next_look, generation = time.monotonic() + look_every, overlay.generation

    def refresh(self) -> None:
        """See what others have committed by now. Callers that queue up share one look."""
        asked_at = time.monotonic()
        with self.turn:
            if self.looked_at < asked_at:
                started_at = self.looking_since = time.monotonic()
                try:
                    self.tree.store.refresh()
                except Exception as error:
                    self.look_error = describe(error)
                    raise
                finally:
                    self.looking_since = None
                self.tree.follow_head()
                self.looked_at, self.look_error = started_at, None


def _have_cached(tree: Tree, paths: Iterable[bytes]) -> None:
    """Wait for the network now, rather than under the working tree's lock."""
    with suppress(StoreError, OSError):
        for path in paths:
            tree.stat(path)


def _path(unit: Unit) -> bytes:
    if isinstance(unit, Node):
        return unit.path() or b"."
    directory, name = unit
    return join((directory.home_path() or b"") if directory.is_removed else directory.path(), name)


def _rows(reasons: Iterable[tuple[bytes, str]]) -> list[dict[str, str]]:
    return [{"path": os.fsdecode(path), "reason": reason} for path, reason in reasons]
