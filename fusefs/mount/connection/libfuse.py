"""What libfuse has and pyfuse3 lacks, by way of `complete.c`.

That library takes effect only if it is loaded before pyfuse3 is, which importing this does.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import PYFUNCTYPE, c_int, c_int64, c_size_t, c_uint32, c_uint64, c_void_p
from enum import IntFlag
from importlib import import_module
from pathlib import Path
from typing import Any

LIBRARY = Path(__file__).with_name("libcomplete.so")


class Feature(IntFlag):
    """libfuse's FUSE_CAP_ flags."""

    NO_OPEN = 1 << 17
    HANDLE_KILLPRIV_V2 = 1 << 21  # from libfuse 3.17 on
    CACHE_SYMLINKS = 1 << 23
    NO_OPENDIR = 1 << 24


class _Hooks(ctypes.Structure):
    _fields_ = (
        ("new_session", c_void_p),
        ("new_versioned_session", c_void_p),
        ("features", PYFUNCTYPE(c_uint32, c_uint32, c_uint32)),
        ("keeps_listing", PYFUNCTYPE(c_int, c_uint64)),
        ("lseek", PYFUNCTYPE(None, c_void_p, c_uint64, c_int64, c_int)),
        ("fallocate", PYFUNCTYPE(None, c_void_p, c_uint64, c_int, c_int64, c_int64)),
        (
            "copy_file_range",
            PYFUNCTYPE(None, c_void_p, c_uint64, c_int64, c_uint64, c_int64, c_uint64),
        ),
        ("request", c_void_p),
        ("is_in_effect", c_int),
    )


_hooks = _Hooks()  # Without the library, these are never called.
with suppress(OSError):
    _hooks = _Hooks.in_dll(ctypes.PyDLL(str(LIBRARY), os.RTLD_GLOBAL), "fusefs_hooks")

# Its symbols are looked up in pyfuse3's own dependencies, so this is the libfuse that it uses.
_libfuse = ctypes.PyDLL(import_module("pyfuse3").__file__)
_hooks.new_session, _hooks.new_versioned_session = (
    ctypes.cast(getattr(_libfuse, name, 0), c_void_p)
    for name in ("fuse_session_new", "fuse_session_new_versioned")
)


def is_in_effect() -> bool:
    """Once a session has been made."""
    return bool(_hooks.is_in_effect)


def set_hooks(**functions: Callable[..., Any]) -> None:
    """For the next session. None of them may raise."""
    kinds: dict[str, Any] = {name: kind for name, kind, *_ in _Hooks._fields_}
    for name, function in functions.items():
        setattr(_hooks, name, kinds[name](function))  # The structure keeps it alive.


# The request that pyfuse3 was given last, if it is of a kind that the library notes.
noted_request = c_void_p.from_buffer(_hooks, _Hooks.request.offset)

_on_interrupt: dict[int, Callable[[], None]] = {}
_interrupted = PYFUNCTYPE(None, c_void_p, c_void_p)(lambda request, _: _on_interrupt[request]())
_libfuse.fuse_req_ctx.restype = ctypes.POINTER(c_uint32 * 3)  # a user, a group and a thread


@contextmanager
def on_interrupt(request: int, function: Callable[[], None]) -> Iterator[None]:
    """It is called at once if the interrupt has come already. The block must not reply."""
    _on_interrupt[request] = function
    _libfuse.fuse_req_interrupt_func(c_void_p(request), _interrupted, None)
    try:
        yield
    finally:
        _libfuse.fuse_req_interrupt_func(c_void_p(request), None, None)
        del _on_interrupt[request]


def caller_of(request: int) -> int:
    """A thread's id, or 0 for the kernel and for a thread outside our PID namespace."""
    return int(_libfuse.fuse_req_ctx(c_void_p(request)).contents[2])


def reply_error(request: int, code: int) -> None:
    """A code of 0 is a success with nothing to say."""
    _libfuse.fuse_reply_err(c_void_p(request), code)


def reply_offset(request: int, offset: int) -> None:
    _libfuse.fuse_reply_lseek(c_void_p(request), c_int64(offset))


def reply_count(request: int, count: int) -> None:
    _libfuse.fuse_reply_write(c_void_p(request), c_size_t(count))
