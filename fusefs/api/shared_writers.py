"""The stores that this process keeps open for writing on behalf of `ZarrStore`s.

A store has one writer, but zarr copies its store objects freely, so they share. Each is committed
on a timer, when an owner closes it, before a fork, and when the interpreter exits.
"""

import atexit
import concurrent.futures.thread  # noqa: F401 (see _commit_at_exit)
import errno
import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from backends.common.urls import public_name
from backends.errors import Refused
from fusefs.api.keytree import Address, KeyTree, Mode
from fusefs.api.transaction import ADVICE
from fusefs.common.failures import describe
from fusefs.common.folders import rescue_folder
from fusefs.worktree.commit.rescue import rescue

Writer = tuple[str, str]  # as in `Address.writer`


class Writers:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.open: dict[Writer, KeyTree] = {}
        self.closes = Counter[Writer]()  # lets a reader know that it may be behind
        self._commits_each_change = False  # set once no later commit can be counted on
        self._owners: dict[Writer, set[object]] = {}

    def acquire(self, address: Address, mode: Mode, owner: object) -> KeyTree:
        with self.lock:
            keys = self.open.get(address.writer)
            if keys is None:
                keys = address.open(mode)
                try:
                    keys.keep_replaced_head()
                except BaseException:
                    keys.close()
                    raise
                self.open[address.writer], self._owners[address.writer] = keys, set()
                keys.committer.start()
                if not self.outlive_a_pool():
                    self._commits_each_change = True
            elif mode == "w":
                with keys.committer.turn:  # so that the timer does not come between the two
                    keys.start_empty()
                    keys.keep_replaced_head()
            self._owners[address.writer].add(owner)
            return keys

    def release(self, writer: Writer, owner: object) -> None:
        """If the commit fails, the store stays open with its changes, to be tried again."""
        with self.lock:
            keys = self.open.get(writer)
            if keys is None:
                return
            if self._owners[writer] - {owner}:
                keys.commit()
                self._owners[writer].discard(owner)
                return
            keys.commit_and_close()
            keys.committer.stop()
            del self.open[writer], self._owners[writer]
            self.closes[writer] += 1

    @contextmanager
    def writing(self, address: Address, owner: object) -> Iterator[KeyTree]:
        """For one change, during which no other thread can close the store."""
        with self.lock:
            keys = self.open.get(address.writer) or self._acquire_for_copy(address, owner)
            if keys.committer.is_crowded:
                keys.committer.make_room()
            yield keys
            if self._commits_each_change:
                keys.commit()

    def _acquire_for_copy(self, address: Address, owner: object) -> KeyTree:
        try:
            return self.acquire(address, "r+", owner)
        except Refused as error:
            if error.errno != errno.EBUSY:
                raise
            raise Refused(errno.EBUSY, f"{error}. Or, {ADVICE}") from None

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
        self.closes.update(self.open.keys())
        self.lock, self.open, self._owners = threading.RLock(), {}, {}

    def commit_or_rescue(self) -> None:
        self._commits_each_change = True
        for writer, keys in list(self.open.items()):
            try:
                keys.commit()
            except Exception as error:
                self.open.pop(writer, None)
                location = public_name(writer[0])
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
