"""A mount's life: serve until unmounted or told to stop, then see the last commit through."""

import logging
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress

import pyfuse3
import trio
from msgspec.structs import asdict

from backends.errors import StoreError
from backends.store import Store
from fusefs.commands import revisions
from fusefs.commands.sizes import sizes
from fusefs.common.failures import describe, printable
from fusefs.common.folders import rescue_folder
from fusefs.mount.daemon import control, tuning
from fusefs.mount.daemon.logs import start_log
from fusefs.mount.daemon.settings import Settings
from fusefs.mount.fuse import session
from fusefs.mount.fuse.operations import Operations, XattrOperations
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.rescue import rescue
from fusefs.worktree.tree import WorkTree

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0


class Daemon:
    def __init__(self, settings: Settings, store: Store, format: str) -> None:
        self._settings, self._store, self._format = settings, store, format
        self._log = start_log(settings.point, settings.debug, settings.foreground)
        self._committer = Committer(WorkTree(store), remember=True)
        self._operations = (XattrOperations if settings.xattr else Operations)(self._committer)
        self._rescue_folder = rescue_folder()
        self._first_branch = store.branch
        self._is_serving = False
        self._token: trio.lowlevel.TrioToken | None = None
        self._told_to_stop = threading.Event()
        self._has_tried = threading.Event()  # the last commit, at least once
        self._has_ended = threading.Event()
        self._failure: str | None = None

    def run(self, on_ready: Callable[[], None]) -> None:
        tuning.tune_process()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            # nohup ignores SIGHUP on purpose.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda *_: threading.Thread(target=self._stop).start())
        commands: dict[str, Callable[..., object]] = {
            "status": lambda: asdict(self._status()),
            "sizes": lambda: sizes(self._store),
            "commit": self._commit,
            "snapshot": self._snapshot,
            "delete_snapshot": self._delete_snapshot,
            "outcome": self._outcome,
            "stop": self._stop_and_wait,
        }
        settings, read_only = self._settings, not self._store.writable
        session.attach(
            self._operations, settings.store, settings.point, read_only, settings.kernel_options
        )
        self._is_serving = True
        try:
            self._operations.writeback.start(self._settings.point)
            server = control.Listener(self._settings.store, self._settings.point, commands)
            log.info(
                "mounted %s at %s", *map(printable, (self._store.location, self._settings.point))
            )
            self._committer.start()
            on_ready()
            trio.run(self._serve)
        finally:
            self._is_serving = False
            self._operations.writeback.end()
            pyfuse3.close(unmount=True)
            self._committer.stop()
            self._last_commit()
            self._has_tried.set()
            self._has_ended.set()
        server.finish()
        if self._failure:
            raise StoreError(self._failure)

    async def _serve(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        if not self._told_to_stop.is_set():
            await self._operations.loop.run()

    def _last_commit(self) -> None:
        while True:
            try:
                self._committer.commit()
            except Exception as error:
                self._failure = (
                    f"the last commit failed ({describe(error)}); process {os.getpid()} keeps "
                    "trying: see 'fusefs status'"
                )
                if self._told_to_stop.is_set() and self._rescue(describe(error)):
                    return
            else:
                self._failure = None
                log.info("unmounted")
                return
            self._has_tried.set()
            self._told_to_stop.wait(RETRY_SECONDS)

    def _rescue(self, reason: str) -> bool:
        try:
            incomplete = rescue(self._committer.tree, self._rescue_folder)
        except OSError as error:
            log.error("staying, as the changes cannot be saved either: %s", describe(error))
            self._told_to_stop.clear()
            return False
        for path in incomplete:
            log.error("saved only in part: %s", printable(path))
        self._failure = (
            f"could not commit ({reason}); the changed files are in {self._rescue_folder}"
        )
        return True

    # Commands, each on a thread of its own.

    def _commit(self) -> None:
        self._operations.writeback.run()
        self._committer.commit()

    def _snapshot(self, name: str | None) -> str:
        self._operations.writeback.run()
        return revisions.commit_and_snapshot(self._committer, name).id

    def _delete_snapshot(self, name: str) -> None:
        with self._committer.turn:
            revisions.delete_snapshot(self._store, name)

    def _stop(self) -> None:
        self._operations.writeback.run(for_the_last_time=True)
        self._told_to_stop.set()
        if self._token is not None:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(pyfuse3.terminate)

    def _stop_and_wait(self) -> list[str]:
        self._stop()
        while self._told_to_stop.is_set() and not self._has_ended.wait(0.1):
            pass
        return self._outcome()

    def _outcome(self) -> list[str]:
        """Wait for the last commit. Returns what the user must hear: that it is on a new branch."""
        self._has_tried.wait()
        if self._failure:
            raise StoreError(self._failure)
        return self._store.notes() if self._store.branch != self._first_branch else []

    def _status(self) -> control.Status:
        settings, store, error = self._settings, self._store, self._committer.error
        entries, size = self._committer.uncommitted()
        return control.Status(
            pid=os.getpid(),
            mount_point=settings.point,
            mounted=self._is_serving and session.is_connected(),
            store=settings.store,
            format=self._format,
            read_only=not store.writable,
            at=settings.at,
            branch=store.branch,
            namespace=settings.options.namespace,
            head=store.head.id or None,
            uncommitted_entries=entries,
            uncommitted_bytes=size,
            last_error=str(error) if error else None,
            notes=store.notes(),
            log=str(self._log),
            rescue_folder=str(self._rescue_folder),
            requests=dict(self._operations.requests),
        )
