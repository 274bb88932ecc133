"""The daemon of `run`, which lives as long as one command, and acts on how that ended.

`run` tells it through a socket. If that closes without a word, `run` was killed, and the job has
failed. The answer is a `Report`.
"""

import errno
import os
import shlex
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from msgspec import json
from msgspec.structs import replace

from backends import formats
from backends.amounts import listed
from backends.authors import own_author
from backends.common.urls import public_name
from backends.errors import Busy, Refused
from backends.facets import Jobs
from backends.store import Store
from fusefs.commands import revisions
from fusefs.commands.upkeep import Upkeep
from fusefs.common.failures import describe, printable
from fusefs.mount.daemon import access, control, encryption
from fusefs.mount.daemon.server import Daemon
from fusefs.mount.daemon.settings import NOT_ALONE, SUCCEEDED, Job, Report, Settings
from fusefs.worktree.moved_head import open_for_writing
from fusefs.worktree.node import Node

# For how long an atomic job waits for a writer that is no mount to let go of the branch.
WAIT_TO_START_SECONDS, WAIT_TO_LAND_SECONDS = 5.0, 600.0


class JobDaemon(Daemon):
    def __init__(self, settings: Settings, store: Store, format: str, job: Job) -> None:
        job.far_end.close()
        self._job, self._work = job, ""
        self._has_succeeded: bool | None = None  # None while the command runs
        self._was_cut_off = False
        self._unfinished: str | None = None  # why files may be half written
        if job.snapshot is not None:
            revisions.new_snapshot_name(store, job.snapshot)
        if settings.options.atomic:
            revisions.check_writable(store)
            if not store.traits.remote:
                with _lander(settings, store, WAIT_TO_START_SECONDS):
                    pass
            self._work = Jobs.of(store).begin_job(job.message)
        super().__init__(settings, store, format)
        self._appended = self._operations.appended = set[Node]() if self._work else None

    def run(self, on_ready: Callable[[], None]) -> None:
        watcher = threading.Thread(target=self._watch, name="job")

        def ready() -> None:
            # A scheduler signals every process of a job, and the command may yet save its state.
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                signal.signal(number, lambda *_: None)
            on_ready()
            watcher.start()

        try:
            super().run(ready)
        except Exception as error:
            self._failure = self._failure or describe(error)
            raise
        finally:
            self._has_ended.set()
            self._has_tried.set()
            if watcher.is_alive():
                self._job.channel.shutdown(socket.SHUT_RD)
                watcher.join()

    def _watch(self) -> None:
        word = b""
        with suppress(OSError):
            word = self._job.channel.recv(1)
        if word == NOT_ALONE and not self._settings.scratch:
            paths = open_for_writing(self._committer.tree)
            self._unfinished = f"a process was still writing {listed(paths)}" if paths else None
        self._has_succeeded = word in (SUCCEEDED, NOT_ALONE)
        self._stop_serving()
        try:
            notes, failure = self._outcome(), ""
        except Exception as error:
            notes, failure = [], describe(error)
        if self._was_cut_off:
            lost = "nothing" if self._work else "nothing that it wrote afterwards"
            cause = f"{self._settings.point} was unmounted under the command, so {lost} is stored"
            failure = "; ".join(filter(None, (cause, failure)))
        has_ended = self._has_ended.wait(1)
        report = Report(
            os.getpid() if has_ended else None, [*map(printable, notes)], printable(failure)
        )
        with suppress(OSError):
            self._job.channel.sendall(json.encode(report) + b"\n")

    def _last_commit(self) -> None:
        job, has_succeeded = self._job, self._has_succeeded
        self._was_cut_off = has_succeeded is None
        if not self._work:
            unnamed = self._unfinished
            if has_succeeded and not unnamed and job.snapshot is not None:
                try:
                    self._operations.upkeep.snapshot(job.snapshot, job.message)
                except Exception as error:
                    unnamed = f"no snapshot was taken: {describe(error)}"
            super()._last_commit()
            self._failure = self._failure or unnamed
        elif has_succeeded:
            super()._last_commit()
            if failure := self._failure or self._unfinished or self._land():
                unnamed = "no snapshot was taken" if job.snapshot is not None else None
                self._failure = "; ".join(filter(None, (failure, unnamed, self._keep())))
        else:
            self._rescuer.discard()

    def _land(self) -> str | None:
        """Returns why the work is not on its branch."""
        job, nodes = self._job, self._appended or ()
        appended = [os.fsdecode(node.path()) for node in nodes if node.names]
        while True:
            try:
                with _lander(self._settings, self._store, WAIT_TO_LAND_SECONDS) as land:
                    self._failure = land(
                        self._work, job.snapshot, job.message, own_author(), appended
                    )
                return None
            except control.Gone:
                pass  # The branch's mount has ended just now, so we can be its writer.
            except Exception as error:
                return f"the job was not committed: {describe(error)}"

    def _keep(self) -> str:
        """Returns where the work is."""
        store = Jobs.of(self._store)
        name = public_name(self._settings.store)
        work = "the job's earlier work" if self._rescuer.saved else "its work"
        try:
            branch = store.keep_job()
        except Exception as error:
            words = ["fusefs", "branch", name, "rescued", store.head.id]
            return (
                f"{work} could not be given a branch ({describe(error)}); "
                f"before gc frees it, run: {shlex.join(words)}"
            )
        if store.branch in store.branches():
            words = ["fusefs", "merge", "--branch", store.branch, name, branch]
        else:
            words = ["fusefs", "branch", name, store.branch, branch]
        return (
            f"{work} is on the new branch '{branch}'; start the job again, or to take that work "
            f"as it is, run: {shlex.join(words)}"
        )


@contextmanager
def _lander(
    settings: Settings, store: Store, seconds: float
) -> Iterator[Callable[[str, str | None, str, str, list[str]], str | None]]:
    """`Upkeep.land` of a writer of the job's branch.

    On a disk the branch has one writer, which trusts it not to move. So if that is a mount, the
    mount makes the commit, and shows it at once.
    """
    options = replace(settings.options, atomic=False, encrypt=None, branch=Jobs.of(store).branch)
    deadline = time.monotonic() + seconds
    while True:
        for daemon, status in (
            () if store.traits.remote else access.writers(settings.store, options)
        ):
            if status.mounted:
                yield partial(daemon.call, "land")
                return
        try:
            writer = formats.open_store(settings.store, options, "got")
            break
        except Busy as busy:
            if time.monotonic() > deadline:
                raise Refused(errno.EBUSY, f"{busy}; wait for it to finish") from None
            time.sleep(0.05)
    with writer:
        encryption.check(settings.store, options, writer)
        yield Upkeep(writer).land
        writer.finish()
