"""Upkeep of a mounted store, which falls between two commits while programs go on."""

import errno
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from backends.common.paths import upwards
from backends.errors import Refused, StoreError
from backends.facets import Turn
from backends.tree import Tree, join
from fusefs.commands.diff import candidates, same_content
from fusefs.commands.upkeep import Upkeep
from fusefs.mount.fuse.invalidation import invalidate
from fusefs.mount.fuse.snapshots import PLACE, SnapshotFolder
from fusefs.mount.fuse.writeback import Writeback
from fusefs.worktree import moved_head
from fusefs.worktree.commit.committer import Committer


class MountUpkeep(Upkeep):
    def __init__(
        self,
        committer: Committer,
        writeback: Writeback,
        snapshots: SnapshotFolder | None,
        subdir: bytes,
    ) -> None:
        super().__init__(committer.tree.store)
        self._committer, self._tree = committer, committer.tree
        self._writeback, self._snapshots, self._subdir = writeback, snapshots, subdir
        self._collecting = threading.Lock()  # It is taken before the turn.
        # The names and inodes that a move of the head has outdated in the kernel.
        self._outdated: tuple[list[tuple[int, bytes]], list[int]] | None = None

    def gc(self, keep_ns: int, drops_lost: bool = False) -> int:
        with self._collecting:
            with self._committer.turn:
                # So that what was just deleted is freed. On a full disk, gc must come first.
                with suppress(Exception):
                    self._committer.commit_as_timer()
                self._committer.refresh()
            return super().gc(keep_ns, drops_lost)

    def wait_for_gc(self) -> None:
        with self._collecting:
            pass

    @contextmanager
    def _gc_turn(self) -> Iterator[None]:
        with self._committer.turn:
            try:
                yield
            finally:
                moved_head.follow_collection(self._tree)
                if self._snapshots:
                    self._snapshots.follow_collection()

    @contextmanager
    def _purging(self, paths: Sequence[bytes]) -> Iterator[Turn]:
        @contextmanager
        def turn() -> Iterator[None]:
            with self._committer.turn:
                with self._gc_turn():
                    yield
                moved_head.hold_open_files(self._tree)

        with self._collecting:
            with self._between_commits():
                for path in sorted(moved_head.open_for_writing(self._tree)):
                    if any(each in paths for each in upwards(path)):
                        name = os.fsdecode(path)
                        raise Refused(errno.EBUSY, f"{name} is open for writing; close it first")
                self._committer.commit_what_can_be()
            try:
                yield turn
            finally:
                self.follow_purge()  # The command that asked may have been killed.

    def follow_purge(self) -> None:
        with self._between_commits(will_commit=False), self._tree.lock:
            # What is pending builds on the old head, so it must be stored before that is left.
            if self._store.writable:
                self._committer.commit_what_can_be()
            self._committer.refresh()
            if self._store.origin:
                self._store.origin.refresh()
            names = moved_head.follow_purge(self._tree)
            self._outdated = [(directory.number, name) for directory, name in names], []
        with suppress(StoreError, OSError):
            stale = self._snapshots.drop_deleted() if self._snapshots else []
            folder = self._snapshots.root.number if self._snapshots else 0
            self._writeback.while_mounted(invalidate, [(folder, name) for name in stale], [])

    def delete_snapshot(self, name: str, by_rmdir: bool = False) -> None:
        super().delete_snapshot(name)
        if not by_rmdir:
            self.forget_deleted_snapshots()

    def forget_deleted_snapshots(self) -> None:
        """The kernel would keep their inodes, and so our nodes, until it ran short of memory."""
        with suppress(StoreError, OSError):  # It is tried again later.
            names = self._snapshots.drop_deleted() if self._snapshots else []
            self._writeback.look_up([join(PLACE[1], name) for name in names])

    @contextmanager
    def _between_commits(self, will_commit: bool = True) -> Iterator[None]:
        # The kernel is called outside the turn, as it waits for requests that may need the turn.
        if will_commit:
            self._writeback.run()
        with self._committer.turn:
            yield
            outdated, self._outdated = self._outdated, None
        if outdated:
            self._writeback.while_mounted(invalidate, *outdated)

    def _commit(self) -> None:
        self._committer.commit()

    def _follow_head(self) -> None:
        self._tree.follow_head()

    @contextmanager
    def _moving_head(
        self, outcome: Callable[[], Tree | None], tops: Sequence[bytes], cause: str
    ) -> Iterator[None]:
        store, subdir = self._store, self._subdir

        def changing(path: bytes) -> Tree | None:
            """The outcome, if it changes that path."""
            is_meant = any(not top or (path + b"/").startswith(top + b"/") for top in tops)
            new = outcome() if is_meant else None
            return new if new and not _is_same(store.head, new, path) else None

        self._commit()  # most of it, while programs can still go on
        with self._tree.lock:
            self._commit()
            self._committer.refresh()
            if (
                subdir
                and (new := changing(subdir))
                and not ((at := new.stat(subdir)) and at.is_dir)
            ):
                raise Refused(errno.EBUSY, f"{cause} the mounted folder; unmount first")
            writing = moved_head.open_for_writing(self._tree)
            for path in filter(changing, sorted(writing)):
                name = os.fsdecode(path)
                raise Refused(errno.EBUSY, f"{name} is open for writing; close it first")
            moved_head.hold_open_files(self._tree)
            old = store.head
            yield
            changed = [
                (path, after)
                for path, before, after in candidates(old, store.head)
                if before != after and path not in writing
            ]
            names, directories = moved_head.follow_restore(self._tree, changed)
            entries = [(directory.number, name) for directory, name in names]
            self._outdated = entries, [directory.number for directory in directories]


def _is_same(old: Tree, new: Tree, path: bytes) -> bool:
    before, after = old.stat(path), new.stat(path)
    if before is None or after is None or before == after:
        return before == after
    if replace(before, stamp=None) != replace(after, stamp=None):
        return False
    return not before.is_file or same_content(old.open(path), new.open(path))
