"""The C library, for the calls that the `os` module lacks. Nothing else loads it."""

import ctypes
import os

libc = ctypes.CDLL(None, use_errno=True)

_KEEP_SIZE_AND_PUNCH_HOLE = 0x03
_PIDFD_OPEN = 434  # the same on every architecture
libc.fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


def last_error() -> OSError:
    """What the last call that failed on this thread has left in `errno`."""
    code = ctypes.get_errno()
    return OSError(code, os.strerror(code))


def pidfd_open(pid: int) -> int:
    """conda's builds of Python lack `os.pidfd_open`."""
    fd: int = libc.syscall(_PIDFD_OPEN, pid, 0)
    if fd < 0:
        raise last_error()
    return fd


def reserve(fd: int, start: int, length: int) -> bool:
    """Have the disk set room aside. False if it has none, or its filesystem cannot."""
    return bool(libc.fallocate(fd, 0, start, length) == 0)


def punch_hole(fd: int, start: int, length: int) -> bool:
    """Give a range's room back to the disk. False on a filesystem that cannot."""
    return bool(libc.fallocate(fd, _KEEP_SIZE_AND_PUNCH_HOLE, start, length) == 0)
