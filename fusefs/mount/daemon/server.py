"""A mount's life: serve until unmounted or told to stop, then see the last commit through."""

import errno
import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

import trio
from msgspec.structs import asdict

from backends.common.budget import BUDGET
from backends.common.counts import COUNTS
from backends.common.remote.contact import CONTACT
from backends.common.urls import public_name
from backends.errors import Refused, StoreError
from backends.facets import branch_of, missing_work
from backends.store import Store
from fusefs.commands.sizes import sizes
from fusefs.commands.upkeep import Upkeep
from fusefs.common.failures import describe, printable
from fusefs.mount.connection import session
from fusefs.mount.daemon import control, tuning
from fusefs.mount.daemon.background import Background
from fusefs.mount.daemon.health import SILENCE_SECONDS, Health
from fusefs.mount.daemon.logs import start_log
from fusefs.mount.daemon.rescuer import Rescuer
from fusefs.mount.daemon.settings import Settings
from fusefs.mount.fuse.operations import Operations
from fusefs.mount.fuse.owners import Owners
from fusefs.mount.fuse.xattrs import XattrOperations
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.scratch import ScratchCommitter
from fusefs.worktree.tree import WorkTree

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0
# How long after it is told to stop a daemon waits for a store that is known to be failing.
_OUTAGE_SECONDS = 8.0
# How long `unmount --force` lets commits run.
FORCE_SECONDS = 20.0
_DAMAGE_SECONDS = 600  # for which damage that a program has met is reported


class Daemon:
    def __init__(self, settings: Settings, store: Store, format: str) -> None:
        self._settings, self._store, self._format = settings, store, format
        self._log = start_log(settings.point, settings.debug, settings.foreground)
        kind = ScratchCommitter if settings.scratch else Committer
        self._committer = kind(tree := WorkTree(store), for_mount=True)
        self._committer.on_clash = "branch" if settings.options.on_conflict else "keep-both"
        root = tree.directory_at(os.fsencode(settings.subdir or ""))
        if root is None:
            raise Refused(
                errno.ENOENT, f"the store has no folder '{settings.subdir}'; see 'fusefs ls'"
            )
        has_xattrs = store.traits.keeps_xattrs and settings.xattr is not False
        self._operations = (XattrOperations if has_xattrs else Operations)(self._committer, root)
        is_private = "allow_other" not in settings.kernel_options
        self._operations.owners = Owners.of(store, is_private, **settings.shown)
        if store.traits.takes_reads_ahead:
            lengthen = partial(tuning.lengthen_read_ahead, settings.point)
            self._operations.before_first_open = lengthen
        self._background = Background(self._operations, settings)
        self._parting_notes: list[str] = []
        self._must_end = False  # even if the changes can be neither committed nor saved
        self._rescuer = Rescuer(tree)
        self._health = Health(self._committer, self._on_loop)
        self._first_branch = branch_of(store)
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
            "address": lambda: (self._settings.store, self._settings.options.anonymous),
            "sizes": lambda: sizes(self._store),
            "commit_what_can_be": self._commit_what_can_be,
            "outcome": self._outcome,
            "stop": self._stop_and_wait,
        }
        for name in vars(Upkeep):
            if not name.startswith("_"):
                commands[name] = getattr(self._operations.upkeep, name)
        settings, read_only = self._settings, not self._store.writable
        self._operations.complete_table()
        session.attach(
            self._operations,
            public_name(settings.store),
            settings.point,
            read_only,
            settings.kernel_options,
        )
        self._is_serving = True
        try:
            self._operations.writeback.start(self._settings.point)
            self._listener = control.Listener(
                settings.store,
                settings.point,
                commands,
                settings.scratch or settings.options.atomic,
            )
            log.info(
                "mounted %s at %s", *map(printable, (self._store.location, self._settings.point))
            )
            self._committer.start()
            self._background.start()
            tuning.keep_memory_level(lambda: self._committer.growth + COUNTS.bytes_received)
            on_ready()
            trio.run(self._serve)
        finally:
            self._is_serving = False
            self._operations.writeback.end()
            session.detach()
            self._background.stop()
            self._operations.upkeep.wait_for_gc()
            self._committer.stop()
            self._last_commit()
            self._has_tried.set()
            self._has_ended.set()
        self._listener.finish()
        if self._failure:
            raise StoreError(self._failure)

    async def _serve(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        self._health.start()
        if not self._told_to_stop.is_set():
            await self._operations.loop.run()

    def _last_commit(self) -> None:
        while True:
            try:
                self._committer.commit_what_can_be()
            except Exception as error:
                reason, gives_up = describe(error), self._told_to_stop.is_set()
            else:
                if self._committer.error is None:
                    self._rescuer.discard()
                    untidy = None
                    try:
                        with self._committer.turn:
                            self._parting_notes = self._store.finish()
                    except StoreError as error:
                        untidy = describe(error)
                    self._failure = self._what_is_missing() or untidy
                    log.info("unmounted")
                    return
                # Waiting will not help what is set aside.
                reason, gives_up = describe(self._committer.error), True
            self._failure = (
                f"the last commit failed ({reason}); process {os.getpid()} keeps "
                "trying: see 'fusefs status'"
            )
            if gives_up and self._rescue(reason):
                return
            self._has_tried.set()
            self._told_to_stop.wait(RETRY_SECONDS)

    def _what_is_missing(self) -> str | None:
        """Why commits that have succeeded are not where the user will look for them."""
        try:
            if self._committer.growth:
                self._store.require_in_place()
        except (StoreError, OSError) as error:
            return f"{describe(error)}, and may lack what this mount had committed"
        rejected = self._store.rejected(only_ours=True)
        lines = (f"{printable(each.path or b'')}: {each.reason}" for each in rejected)
        return missing_work(self._store) or "; ".join(lines) or None

    def _rescue(self, reason: str) -> bool:
        """False if the daemon has to stay, as it has the only copy."""
        if self._rescuer.save() or self._rescuer.saved:
            folder = self._rescuer.saved
            self._failure = f"could not commit ({reason}); the changed files are in {folder}"
            return True
        if self._must_end:
            obstacle = self._rescuer.obstacle
            self._failure = f"could not commit ({reason}) nor save ({obstacle}); changes are lost"
            return True
        self._told_to_stop.clear()
        CONTACT.given_up = None
        return False

    def _rescue_in_time(self) -> None:
        """Whoever told us to stop may kill us before a request to the store has been given up.

        So requests to a store that is failing end now. One that is silent may only be slow, so its
        commit goes on, and the changes are saved beside it in case it does not end in time.
        """
        began, precaution = time.monotonic(), None
        while not self._has_ended.wait(0.5) and self._told_to_stop.is_set():
            waited = time.monotonic() - began
            if waited > _OUTAGE_SECONDS and (failure := CONTACT.failure):
                CONTACT.given_up = failure
            if not precaution and min(waited, self._health.silent_seconds) > SILENCE_SECONDS:
                # On a thread, since it may have to wait for a request that we are yet to end.
                precaution = threading.Thread(target=self._save_as_precaution, daemon=True)
                precaution.start()

    def _save_as_precaution(self) -> None:
        with (rescuer := self._rescuer).lock:
            is_needed = not rescuer.saved and self._committer.oldest_change_seconds()
            if is_needed and rescuer.save(may_wait=False):
                log.warning("the last commit is late; the changes are in %s", rescuer.saved)

    # Commands, each on a thread of its own.

    def _commit_what_can_be(self) -> None:
        self._operations.writeback.run()
        self._committer.commit_what_can_be()

    def _stop(self) -> None:
        self._stop_serving()
        threading.Thread(target=self._rescue_in_time, name="rescue", daemon=True).start()

    def _stop_serving(self) -> None:
        self._operations.writeback.run(for_the_last_time=True)
        self._told_to_stop.set()
        self._on_loop(self._operations.loop.stop)

    def _on_loop(self, function: Callable[[], None]) -> None:
        if self._token is not None:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(function)

    def _stop_and_wait(self) -> list[str]:
        self._must_end = True
        self._stop()
        deadline = time.monotonic() + FORCE_SECONDS
        while self._told_to_stop.is_set() and not self._has_ended.wait(0.1):
            if time.monotonic() > deadline:
                self._cut_commit_short()
                deadline = time.monotonic() + RETRY_SECONDS
        return self._outcome()

    def _cut_commit_short(self) -> None:
        """Save the changes and exit, which every store survives. Returns if they are not saved."""
        committer, rescuer = self._committer, self._rescuer
        with ExitStack() as locks:
            locks.enter_context(rescuer.lock)
            locks.enter_context(committer.tree.lock)
            if not committer.is_committing or not rescuer.save(not self._store.traits.remote):
                return
            locks.pop_all()  # They stay taken, so that nothing changes once it has been saved.
        failure = f"ended a commit that took too long; the changed files are in {rescuer.saved}"
        log.error("%s", failure)
        threading.Thread(target=self._exit_after_replies).start()
        raise StoreError(failure)

    def _exit_after_replies(self) -> None:
        self._listener.finish()
        os._exit(1)

    def _outcome(self) -> list[str]:
        """Wait for the last commit. Returns what the user must hear."""
        self._has_tried.wait()
        notes = [*self._status().clash_lines(), *self._parting_notes]
        if self._failure:
            raise StoreError("; ".join(dict.fromkeys([self._failure, *notes])))
        return notes

    def _store_error(self) -> str | None:
        try:
            self._store.require_in_place()
        except (StoreError, OSError) as error:
            return describe(error)
        return self._health.store_error

    def _status(self) -> control.Status:
        settings, store, error = self._settings, self._store, self._committer.error
        entries, size = self._committer.uncommitted()
        store_error = self._store_error()
        met_at, damage = self._operations.damage or (0, None)
        outage = [f"out of touch with its store: {store_error}"] if store_error else []
        committed_at, now = self._committer.committed_at, time.time()
        return control.Status(
            pid=os.getpid(),
            mount_point=settings.point,
            mounted=self._is_serving and session.is_connected(),
            store=public_name(settings.store),
            format=self._format,
            read_only=not store.writable,
            scratch=settings.scratch,
            atomic=settings.options.atomic,
            at=settings.at,
            branch=branch_of(store),
            namespace=settings.options.namespace,
            head=store.head.id or None,
            uncommitted_entries=entries,
            uncommitted_bytes=size,
            last_error=str(error) if error else None,
            notes=[*outage, *store.notes(), *session.notes(), *self._background.failures.values()],
            log=str(self._log),
            rescue_folder=str(self._rescuer.first_choice),
            requests=dict(self._operations.requests),
            spool_bytes=self._committer.tree.files.spool_bytes(),
            memory_bytes=BUDGET.used,
            memory_limit_bytes=BUDGET.limit,
            inodes=self._operations.count_inodes(),
            set_aside=self._committer.set_aside(),
            waiting=self._committer.waiting(),
            subdir=settings.subdir,
            set_beside=self._committer.set_beside(),
            home_branch=self._first_branch,
            missing_work=self._what_is_missing(),
            store_error=store_error,
            damage=damage if time.monotonic() < met_at + _DAMAGE_SECONDS else None,
            is_stuck=self._is_serving and self._health.is_loop_stuck,
            last_commit_time=committed_at and round(now - time.monotonic() + committed_at, 3),
            last_contact_time=round(now - self._health.silent_seconds, 3),
            oldest_uncommitted_seconds=round(self._committer.oldest_change_seconds(), 3),
            cache_hits=COUNTS.cache_hits,
            cache_misses=COUNTS.cache_misses,
            bucket_requests=COUNTS.requests,
            bucket_bytes_sent=COUNTS.bytes_sent,
            bucket_bytes_received=COUNTS.bytes_received,
        )
