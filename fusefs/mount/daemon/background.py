"""A mount's threads that work unasked, such as those of `--gc` and `--snapshot-every`."""

import errno
import logging
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

from backends.errors import Refused
from backends.facets import History
from backends.store import Root
from fusefs.commands.prune import automatic_time
from fusefs.common.failures import describe, is_expected
from fusefs.mount.daemon.settings import Settings
from fusefs.mount.fuse.operations import Operations

log = logging.getLogger(__name__)

# `--gc` collects when that would free half of the store, and at least this.
WORTH_COLLECTING = 8 << 20
# It looks when we have added that much, and otherwise this often: on disk, and in a bucket.
_LOOK_SECONDS, _REMOTE_LOOK_SECONDS = 30.0, 1800.0
_FORGET_SECONDS = 5.0


class Background:
    def __init__(self, operations: Operations, settings: Settings) -> None:
        self._operations, self._settings = operations, settings
        self._committer, tree = operations.committer, operations.committer.tree
        self._store = tree.store
        self._helpers = [each for each in (operations.invalidator, tree.files.uploads) if each]
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self.failures: dict[str, str] = {}  # for `status`
        operations.upkeep.progress = self._go_on

    def _go_on(self, size: int) -> None:
        if self._stopping.is_set():
            raise Refused(errno.EINTR, "gc was given up, as the store is being unmounted")

    def start(self) -> None:
        jobs = {
            self._keep_collecting: self._settings.gc_keep_ns,
            self._keep_taking_snapshots: self._settings.snapshot_every_ns,
        }
        for job, setting in jobs.items():
            if setting is not None:
                self._threads.append(threading.Thread(target=job, args=[setting], daemon=True))
        if self._operations.snapshots:
            self._threads.append(threading.Thread(target=self._keep_forgetting, daemon=True))
        self._threads += (threading.Thread(target=each.run, daemon=True) for each in self._helpers)
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._committer.has_committed.set()
        for helper in self._helpers:
            helper.stop()
        for thread in self._threads:
            thread.join()

    def _try(self, what: str, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            text = f"{what} failed: {describe(error)}"
            if self.failures.get(what) != text and not self._stopping.is_set():
                log.error("%s", text, exc_info=not is_expected(error))
            self.failures[what] = text
        else:
            self.failures.pop(what, None)

    def _keep_forgetting(self) -> None:
        """Other processes delete snapshots too."""
        while not self._stopping.wait(_FORGET_SECONDS):
            self._operations.upkeep.forget_deleted_snapshots()

    def _keep_collecting(self, keep_ns: int) -> None:
        committer, store = self._committer, History.of(self._store)
        pause = _REMOTE_LOOK_SECONDS if store.traits.remote else _LOOK_SECONDS
        look_at, seen, enough = time.monotonic() + pause, 0, WORTH_COLLECTING

        def look() -> None:
            nonlocal enough
            stored, free = store.stored_bytes(), store.collectable(keep_ns)
            if free >= max(stored // 2, WORTH_COLLECTING):
                self._operations.upkeep.gc(keep_ns)
                stored = store.stored_bytes()
            enough = max(stored // 2, WORTH_COLLECTING)

        while not self._stopping.is_set():
            start = time.monotonic()
            if committer.growth - seen >= enough or start >= look_at:
                seen = committer.growth
                self._try("--gc", look)
                now = time.monotonic()
                # Looking at a large store takes long, and must stay a small part of the time.
                look_at = now + max(pause, 50 * (now - start))
            committer.has_committed.wait(look_at - time.monotonic())
            committer.has_committed.clear()

    def _keep_taking_snapshots(self, every_ns: int) -> None:
        store = History.of(self._store)

        def take() -> None:
            self._operations.writeback.run()
            with self._committer.turn:
                # As the timer does, so that a file that is being rewritten is not caught half done.
                self._committer.commit_as_timer()
                taken, own = store.snapshots(), store.own_snapshots()
                ours = [root for name, root in own.items() if automatic_time(name, root.message)]
                latest = _latest(ours) or {at_first}
                name = f"auto-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
                if store.head.id not in latest and name not in taken:
                    store.add_snapshot(name)

        every, at_first = every_ns / 1e9, store.head.id
        while not self._stopping.wait(min(every, threading.TIMEOUT_MAX)):
            self._try("--snapshot-every", take)


def _latest(snapshots: list[Root]) -> set[str]:
    """The roots of those that may be the last one taken. A date in the future says nothing."""
    now = time.time_ns()
    ordered = sorted(snapshots, key=lambda root: root.time_ns)
    past = sum(root.time_ns <= now for root in ordered)
    return {root.id for root in ordered[max(past - 1, 0) :]}
