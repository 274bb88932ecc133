"""The last commits: when the interpreter exits, and when SIGTERM ends the process."""

import atexit
import concurrent.futures.thread  # noqa: F401 (its hook must be older than ours, to run after it)
import ctypes
import inspect
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from weakref import WeakSet

from backends.common.libc import libc
from backends.common.urls import public_name
from fusefs.api.session import OPEN, UNFINISHED, Rule, Session, SetAside
from fusefs.api.writer import UNHEARD, WRITERS
from fusefs.common.failures import describe

OPEN_FILES = WeakSet[IO[Any]]()  # those that are being written; an exit closes them
_has_begun, _has_failed = threading.Event(), threading.Event()
_PATIENCE_SECONDS = 1.0


def needs_sigterm(rule: Rule) -> bool:
    """A pool ends its workers with SIGTERM, so in a worker that counts as an exit."""
    is_worker = multiprocessing.parent_process() is not None
    return rule is Rule.TIMER or (rule is Rule.CLOSE and is_worker)


def can_wait(rule: Rule) -> bool:
    """False if a change must be committed before it returns, as nothing would do that later."""
    if _has_begun.is_set():
        return rule is Rule.NEVER
    return not needs_sigterm(rule) or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL


def catch_sigterm(catches: bool) -> None:
    """Leaves a program's own choice alone. Only the main thread can set a handler."""
    old, new = (signal.SIG_DFL, _on_sigterm)[:: 1 if catches else -1]
    if signal.getsignal(signal.SIGTERM) == old:
        with suppress(ValueError):
            signal.signal(signal.SIGTERM, new)


def _on_sigterm(*_: object) -> None:
    def commit_and_die() -> None:
        try:
            for session in [each for each in list(UNFINISHED) if needs_sigterm(each.rule)]:
                session.lock.acquire()  # for good, so that no write returns after the commit
                _finish(session, has_crashed=not session.has_writes)
        finally:
            libc.signal(signal.SIGTERM, None)
            os.kill(os.getpid(), signal.SIGTERM)

    # On a thread, since this one may have been interrupted with a lock in its hands.
    _has_begun.set()
    thread = threading.Thread(target=commit_and_die)
    thread.start()
    thread.join(_PATIENCE_SECONDS)


def warn_of_dropping(session: Session) -> None:
    if session.has_changes:
        where = public_name(session.address.location)
        message = f"the changes to {where} were never committed, and have been dropped"
        warnings.warn(f"{message}; call commit(), or use a 'with' block", RuntimeWarning, 4)


def _finish(session: Session, has_crashed: bool) -> bool:
    """False if changes that were to be committed are not on their branch."""
    try:
        if session.rule is Rule.NEVER or (session.rule is Rule.CLOSE and has_crashed):
            with suppress(Exception):
                warn_of_dropping(session)
        elif not session.has_failed_openly and (
            session.has_writes or session.failure or not has_crashed
        ):
            session.commit(sets_aside=True)
        return True
    except Exception as error:
        fate = ""
        if not isinstance(error, SetAside):
            try:
                fate = f"; {session.set_aside(on_branch=False)}"
            except Exception as second:
                fate = f"; nor can the changed files be saved ({describe(second)})"
        where = public_name(session.address.location)
        print(f"fusefs: cannot commit {where}: {describe(error)}{fate}", file=sys.stderr)
        return False


def _finish_all(has_crashed: bool) -> None:
    _has_begun.set()
    for file in list(OPEN_FILES):
        with suppress(Exception), failure_counts():
            file.__exit__(None, InterruptedError() if has_crashed else None, None)
    for session in [*UNFINISHED, *OPEN]:
        if session in UNFINISHED and not _finish(session, has_crashed):
            _fail()
        with _closing():
            session.close()
    for writer in list(WRITERS.values()):
        with writer.lock, _closing():
            writer.close()
    while UNHEARD:
        print(f"fusefs: {UNHEARD.pop(0)}", file=sys.stderr)
        _fail()


@contextmanager
def _closing() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        UNHEARD.append(describe(error))


@contextmanager
def failure_counts(is_unheard: bool = False) -> Iterator[None]:
    """For a commit whose error the program may not hear: in a finaliser, or once it is exiting."""
    try:
        yield
    except Exception as error:
        if is_unheard or _has_begun.is_set():
            print(f"fusefs: a write is lost: {describe(error)}", file=sys.stderr)
            _fail()
        raise


def _fail() -> None:
    # Python has no way to change the status at exit, and `os._exit` would skip the hooks that are
    # left, and leave the program's own files unflushed. The C library's hooks come after those.
    libc["__cxa_atexit"](libc["_exit"], ctypes.c_void_p(1), None)
    _has_failed.set()


def _at_exit() -> None:
    # A prompt survives its exceptions, and remembers the last one all the same.
    _finish_all(hasattr(sys, "last_value") and not hasattr(sys, "ps1"))


def _at_end_of_worker() -> None:
    """A child of multiprocessing runs no exit hooks, and only its stack has its status."""
    if multiprocessing.parent_process() is not None:
        frames = (each.frame.f_locals for each in inspect.stack(0) if each.function == "_bootstrap")
        _finish_all(any(each.get("exitcode") for each in frames))
        if _has_failed.is_set():
            for stream in (sys.stdout, sys.stderr):
                with suppress(Exception):
                    stream.flush()
            os._exit(1)


def _forget_in_child() -> None:
    _INHERITED.extend(OPEN)
    for each in (UNFINISHED, OPEN, OPEN_FILES, _has_failed):
        each.clear()
    catch_sigterm(False)


_INHERITED: list[Session] = []  # kept, so that no finaliser acts on what the parent is using
atexit.register(_at_exit)
threading._register_atexit(_at_end_of_worker)  # type: ignore[attr-defined]
os.register_at_fork(after_in_child=_forget_in_child)
