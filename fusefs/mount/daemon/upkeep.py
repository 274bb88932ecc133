"""What changes a mounted store other than commits: snapshots, `gc`, `restore`, `merge`, branches.

Each takes the committer's turn, so it falls between two commits while programs go on.
"""

import errno
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache

from msgspec.structs import replace

from backends.errors import Refused
from backends.facets import Branches, History
from backends.merges import Merged, Strategy
from backends.tree import Tree
from fusefs.commands import revisions
from fusefs.commands.diff import candidates, same_content
from fusefs.commands.merge import as_json, merge_trees, summary
from fusefs.commands.prune import automatic_time
from fusefs.commands.restore import restore
from fusefs.common.failures import describe, is_expected
from fusefs.mount.daemon.settings import Settings
from fusefs.mount.fuse.invalidation import invalidate
from fusefs.mount.fuse.operations import Operations
from fusefs.worktree import moved_head

log = logging.getLogger(__name__)

# `--gc` collects when that would free half of the store, and at least this.
WORTH_COLLECTING = 8 << 20
# It looks when we have added that much, and otherwise this often: on disk, and in a bucket.
_LOOK_SECONDS, _REMOTE_LOOK_SECONDS = 30.0, 1800.0


class Upkeep:
    def __init__(self, operations: Operations, settings: Settings) -> None:
        self._operations, self._settings = operations, settings
        self._committer = operations.committer
        self._tree, self._store = self._committer.tree, self._committer.tree.store
        self._subdir = os.fsencode(settings.subdir or "")
        self._helpers = [
            each for each in (operations.invalidator, self._tree.files.uploads) if each
        ]
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self.failures: dict[str, str] = {}  # of what runs by itself, for `status`

    # On request.

    def snapshot(self, name: str | None, message: str = "") -> str:
        self._operations.writeback.run()
        return revisions.commit_and_snapshot(self._committer, name, message).id

    def delete_snapshot(self, name: str) -> None:
        with self._committer.turn:
            revisions.delete_snapshot(self._store, name)

    def add_branch(self, name: str, revision: str | None) -> None:
        self._operations.writeback.run()
        with self._committer.turn:
            Branches.of(self._store)
            if revision is None:
                self._committer.commit()
            revisions.add_branch(self._store, name, revision)

    def delete_branch(self, name: str) -> None:
        with self._committer.turn:
            revisions.delete_branch(self._store, name)

    def gc(self, keep_ns: int, drops_lost: bool = False) -> int:
        with self._committer.turn:
            # So that what was just deleted is freed. On a full disk it is gc that must come first.
            with suppress(Exception):
                self._committer.commit_as_timer()
            self._committer.refresh()
            try:
                return revisions.collect(self._store, keep_ns, drops_lost, self._go_on)
            finally:
                moved_head.follow_collection(self._tree)
                if self._operations.snapshots:
                    self._operations.snapshots.follow_collection()

    def _go_on(self, size: int) -> None:
        if self._stopping.is_set():
            raise Refused(errno.EINTR, "gc was given up, as the store is being unmounted")

    def restore(self, revision: str, paths: Sequence[str] = ()) -> None:
        tops = [os.fsencode(path) for path in paths]
        self._operations.writeback.run()
        with self._committer.turn:
            tree = revisions.resolve(self._store, revision)

            def would_change(path: bytes) -> bool:
                is_meant = any((path + b"/").startswith(top + b"/") or not top for top in tops)
                return (is_meant or not tops) and not _is_same(self._store.head, tree, path)

            if self._subdir and would_change(self._subdir):
                self._require_mounted_folder(tree, f"{revision} lacks")
            tell_kernel = self._move_head(would_change, lambda: restore(self._store, tree, tops))
        tell_kernel()

    def merge(self, revision: str, strategy: Strategy | None) -> dict[str, object]:
        self._operations.writeback.run()
        done: list[Merged] = []

        @cache
        def planned() -> Tree | None:
            return merge_trees(self._store, revision, strategy, dry_run=True).after

        def would_change(path: bytes) -> bool:
            tree = planned()
            return tree is not None and not _is_same(self._store.head, tree, path)

        def move() -> None:
            if self._subdir and (tree := planned()):
                self._require_mounted_folder(tree, f"{revision} removes")
            done.append(merge_trees(self._store, revision, strategy, dry_run=False))

        with self._committer.turn:
            Branches.of(self._store)
            tell_kernel = self._move_head(would_change, move)
        tell_kernel()
        return as_json(summary(done[0]))

    def _require_mounted_folder(self, tree: Tree, otherwise: str) -> None:
        if not ((top := tree.stat(self._subdir)) and top.is_dir):
            raise Refused(errno.EBUSY, f"{otherwise} the mounted folder; unmount first")

    def _move_head(
        self, would_change: Callable[[bytes], bool], move: Callable[[], object]
    ) -> Callable[[], None]:
        """Commit, let `move` give the store another head, and show that.

        Returns what tells the kernel. That waits for requests, some of which may need the turn.
        """
        self._committer.commit()  # most of it, while programs can still go on
        with self._tree.lock:
            self._committer.commit()
            self._committer.refresh()
            writing = moved_head.open_for_writing(self._tree)
            for path in filter(would_change, sorted(writing)):
                name = os.fsdecode(path)
                raise Refused(errno.EBUSY, f"{name} is open for writing; close it first")
            moved_head.hold_open_files(self._tree)
            old = self._store.head
            move()
            pairs = candidates(old, self._store.head)
            changed = [
                (path, after)
                for path, before, after in pairs
                if before != after and path not in writing
            ]
            names, directories = moved_head.follow_restore(self._tree, changed)
            entries = [(directory.number, name) for directory, name in names]
            inodes = [directory.number for directory in directories]
        return lambda: self._operations.writeback.while_mounted(invalidate, entries, inodes)

    # By itself.

    def start(self) -> None:
        jobs = {
            self._keep_collecting: self._settings.gc_keep_ns,
            self._keep_taking_snapshots: self._settings.snapshot_every_ns,
        }
        for job, setting in jobs.items():
            if setting is not None:
                self._threads.append(threading.Thread(target=job, args=[setting], daemon=True))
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

    def _keep_collecting(self, keep_ns: int) -> None:
        committer, store = self._committer, self._store
        pause = _REMOTE_LOOK_SECONDS if store.traits.remote else _LOOK_SECONDS
        look_at, seen, enough = time.monotonic() + pause, 0, WORTH_COLLECTING

        def look() -> None:
            nonlocal enough
            stored, free = store.stored_bytes(), History.of(store).collectable(keep_ns)
            if free >= max(stored // 2, WORTH_COLLECTING):
                self.gc(keep_ns)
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
        def take() -> None:
            self._operations.writeback.run()
            with self._committer.turn:
                # As the timer does, so that a file that is being rewritten is not caught half done.
                self._committer.commit_as_timer()
                taken = History.of(self._store).snapshots()
                ours = [root for name, root in taken.items() if automatic_time(name, root.message)]
                last = max(ours, key=lambda root: root.time_ns).id if ours else at_first
                name = f"auto-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
                if self._store.head.id != last and name not in taken:
                    History.of(self._store).add_snapshot(name)

        every, at_first = every_ns / 1e9, self._store.head.id
        while not self._stopping.wait(min(every, threading.TIMEOUT_MAX)):
            self._try("--snapshot-every", take)


def _is_same(old: Tree, new: Tree, path: bytes) -> bool:
    before, after = old.stat(path), new.stat(path)
    if before is None or after is None or before == after:
        return before == after
    if replace(before, stamp=None) != replace(after, stamp=None):
        return False
    return not before.is_file or same_content(old.open(path), new.open(path))
