"""The stores that this process keeps open for writing on behalf of `ZarrStore`s.

A store has one writer, but zarr copies its store objects freely, so they share. Each is committed
on a timer, when an owner closes it, before a fork, and when the interpreter exits.
"""

import atexit
import concurrent.futures.thread  # noqa: F401 (see _commit_at_exit)
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fusefs.api.keytree import Address, KeyTree, Mode
from fusefs.common.failures import describe
from fusefs.common.folders import rescue_folder
from fusefs.worktree.commit.rescue import rescue


class Writers:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.open: dict[str, KeyTree] = {}
        self.closes = 0  # lets a reader know that it may be behind
        self._commits_each_change = False  # set once no later commit can be counted on
        self._owners: dict[str, set[object]] = {}

    def acquire(self, address: Address, mode: Mode, owner: object) -> KeyTree:
        location = address.location
        with self.lock:
            keys = self.open.get(location)
            if keys is None:
                keys = self.open[location] = address.open(mode)
                keys.committer.start()
                if not self.outlive_a_pool():
                    self._commits_each_change = True
            elif mode == "w":
                keys.start_empty()
            self._owners.setdefault(location, set()).add(owner)
            return keys

    def release(self, location: str, owner: object) -> None:
        """If the commit fails, the store stays open with its changes, to be tried again."""
        with self.lock:
            keys = self.open.get(location)
            if keys is None:
                return
            if self._owners[location] - {owner}:
                keys.commit()
                self._owners[location].discard(owner)
                return
            keys.commit_and_close()
            keys.committer.stop()
            del self.open[location], self._owners[location]
            self.closes += 1

    @contextmanager
    def writing(self, address: Address, owner: object) -> Iterator[KeyTree]:
        """For one change, during which no other thread can close the store."""
        with self.lock:
            keys = self.open.get(address.location) or self.acquire(address, "r+", owner)
            if keys.committer.is_crowded:
                keys.committer.make_room()
            yield keys
            if self._commits_each_change:
                keys.commit()

    def outlive_a_pool(self) -> bool:
        """multiprocessing ends a pool's workers with SIGTERM, which runs no exit hook.

        False if that needs a handler, and this is not the main thread, which alone may set one.
        """
        is_worker = multiprocessing.parent_process() is not None
        if is_worker and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            try:
                signal.signal(signal.SIGTERM, self._on_sigterm)
            except ValueError:
                return False
        return True

    def _on_sigterm(self, *_: object) -> None:
        def commit_and_die() -> None:
            self.commit_or_rescue()
            os.kill(os.getpid(), signal.SIGTERM)

        # On a thread, since this one may have been interrupted half way through a change.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        threading.Thread(target=commit_and_die).start()

    def commit_before_fork(self) -> None:
        for keys in list(self.open.values()):
            with suppress(Exception):  # the timer tries again, and logs it
                keys.commit()

    def disown(self) -> None:
        """In a forked child: the parent is still the writer."""
        _inherited.extend(self.open.values())
        self.lock, self.open, self._owners = threading.RLock(), {}, {}
        self.closes += 1

    def commit_or_rescue(self) -> None:
        self._commits_each_change = True
        for location, keys in list(self.open.items()):
            try:
                keys.commit()
            except Exception as error:
                self.open.pop(location, None)
                folder = rescue_folder()
                try:
                    rescue(keys.tree, folder)
                    fate = f"the changed files are in {folder}"
                except OSError as second:
                    fate = f"nor save the changed files ({describe(second)})"
                print(
                    f"fusefs: cannot commit {location} ({describe(error)}); {fate}", file=sys.stderr
                )


# Held so that their finalisers never act on what the parent is using.
_inherited: list[KeyTree] = []

WRITERS = Writers()


def _commit_at_exit() -> None:
    # Thread pools stop taking work before `atexit` runs, and a multiprocessing child skips it.
    # These hooks run last first, so ours precedes that of the module imported above.
    threading._register_atexit(WRITERS.commit_or_rescue)  # type: ignore[attr-defined]
    atexit.register(WRITERS.commit_or_rescue)


_commit_at_exit()
os.register_at_fork(before=WRITERS.commit_before_fork, after_in_child=WRITERS.disown)
