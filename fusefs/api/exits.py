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
from contextlib import suppress

from backends.common.libc import libc
from backends.common.urls import public_name
from fusefs.api.session import UNFINISHED, Rule, Session, SetAside
from fusefs.api.writer import WRITERS
from fusefs.common.failures import describe

_has_begun = threading.Event()
_PATIENCE_SECONDS = 1.0


def can_wait(rule: Rule) -> bool:
    """False if a change must be committed before it returns, as nothing would do that later."""
    if _has_begun.is_set():
        return rule is Rule.NEVER
    return rule is not Rule.TIMER or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL


def catch_sigterm(catches: bool) -> None:
    """Leaves a program's own choice alone. Only the main thread can set a handler."""
    old, new = (signal.SIG_DFL, _on_sigterm)[:: 1 if catches else -1]
    if signal.getsignal(signal.SIGTERM) == old:
        with suppress(ValueError):
            signal.signal(signal.SIGTERM, new)


def _on_sigterm(*_: object) -> None:
    def commit_and_die() -> None:
        try:
            for session in [each for each in list(UNFINISHED) if each.rule is Rule.TIMER]:
                session.lock.acquire()  # for good, so that no write returns after the commit
                _finish(session, has_crashed=True)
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


def _finish_all(has_crashed: bool) -> bool:
    _has_begun.set()
    is_whole = True
    for session in list(UNFINISHED):
        is_whole &= _finish(session, has_crashed)
        session.close()
    for writer in list(WRITERS.values()):
        with writer.lock, suppress(Exception):  # its commits are safe already
            writer.close()
    return is_whole


def _at_exit() -> None:
    # A prompt survives its exceptions, and remembers the last one all the same.
    if not _finish_all(hasattr(sys, "last_value") and not hasattr(sys, "ps1")):
        # Python has no way to change the status now, and `os._exit` would skip the hooks that are
        # left, and leave the program's own files unflushed. The C library's hooks come after those.
        libc["__cxa_atexit"](libc["_exit"], ctypes.c_void_p(1), None)


def _at_end_of_worker() -> None:
    """A child of multiprocessing runs no exit hooks, and only its stack has its status."""
    if multiprocessing.parent_process() is not None:
        frames = (each.frame.f_locals for each in inspect.stack(0) if each.function == "_bootstrap")
        if not _finish_all(any(each.get("exitcode") for each in frames)):
            for stream in (sys.stdout, sys.stderr):
                with suppress(Exception):
                    stream.flush()
            os._exit(1)


def _forget_in_child() -> None:
    _INHERITED.extend(UNFINISHED)
    UNFINISHED.clear()
    catch_sigterm(False)


_INHERITED: list[Session] = []  # kept, so that no finaliser acts on what the parent is using
atexit.register(_at_exit)
threading._register_atexit(_at_end_of_worker)  # type: ignore[attr-defined]
os.register_at_fork(after_in_child=_forget_in_child)
