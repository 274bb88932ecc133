"""What a forked child inherits: its parent's objects, but none of the threads that worked on them.

So a lock may be held for good, and work that was under way never ends.
"""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar
from weakref import WeakSet

from backends.errors import StoreError

L = TypeVar("L")

_FORKED_WITHOUT_EXEC = 0x40  # a flag in /proc/PID/stat


class Inherited(Protocol):
    def after_fork(self) -> None:
        """Forget what other threads were doing. It runs in the child, before all else."""


_inherited: WeakSet[Inherited] = WeakSet()
_locks: WeakSet[Any] = WeakSet()


def mend_in_child(inherited: Inherited) -> None:
    _inherited.add(inherited)


def freed_in_child(lock: L) -> L:
    """Gives the lock back. What it guards must be fit to use at every step."""
    _locks.add(lock)
    return lock


def never_finalise(client: object) -> None:
    """For a child, where closing a client would take the parent's locks or touch its sockets."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(client))


def require_own_runtime(name: str) -> None:
    """obstore has one runtime for the process. In a child it would hang, and crash the parent."""
    if _has_parents_runtime:
        raise StoreError(
            f"{name} cannot be reached from a fork of a process that has used a bucket; "
            "start workers with the 'spawn' method"
        )


def _runs_obstore() -> bool:
    """The program may use obstore itself, so only the runtime's threads can tell."""
    for path in Path("/proc/self/task").glob("*/comm") if "obstore" in sys.modules else ():
        with suppress(OSError):  # the thread has ended
            if path.read_bytes().startswith(b"tokio"):
                return True
    return False


def _is_fork() -> bool:
    flags = Path("/proc/self/stat").read_bytes().rpartition(b") ")[2].split()[6]
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def _before_fork() -> None:
    global _passes_on_runtime
    _passes_on_runtime = _has_parents_runtime or _runs_obstore()


def _in_child() -> None:
    global _has_parents_runtime
    _has_parents_runtime = _passes_on_runtime
    for lock in list(_locks):
        lock._at_fork_reinit()  # as the standard library does; `release` may refuse
    for each in list(_inherited):
        each.after_fork()


# A fork that came before this import may have brought a runtime too.
_has_parents_runtime = "obstore" in sys.modules and _is_fork() and not _runs_obstore()
_passes_on_runtime = False
os.register_at_fork(before=_before_fork, after_in_child=_in_child)
