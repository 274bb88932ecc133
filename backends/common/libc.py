"""The C library, for the calls that the `os` module lacks. Nothing else loads it.

conda builds Python against an old C library, so its `os` also lacks the later calls here.
"""

import ctypes
import os

libc = ctypes.CDLL(None, use_errno=True)

_KEEP_SIZE_AND_PUNCH_HOLE = 0x03
_MFD_CLOEXEC = 1
_PIDFD_OPEN = 434  # the same on every architecture
libc.fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


def last_error() -> OSError:
    """What the last call that failed on this thread has left in `errno`."""
    code = ctypes.get_errno()
    return OSError(code, os.strerror(code))


def _checked(result: int) -> int:
    if result < 0:
        raise last_error()
    return result


def pidfd_open(pid: int) -> int:
    return _checked(libc.syscall(_PIDFD_OPEN, pid, 0))


def memfd_create(name: bytes) -> int:
    return _checked(libc.memfd_create(name, _MFD_CLOEXEC))


def copy_file_range(source: int, target: int, count: int, offset: int, start: int) -> int:
    """From `offset` in `source` to `start` in `target`."""
    count = min(count, 1 << 30)  # so that the result fits the int that ctypes returns
    there, here = (ctypes.byref(ctypes.c_int64(each)) for each in (offset, start))
    return _checked(libc.copy_file_range(source, there, target, here, ctypes.c_size_t(count), 0))


def reserve(fd: int, start: int, length: int) -> bool:
    """Have the disk set room aside. False if it has none, or its filesystem cannot."""
    return bool(libc.fallocate(fd, 0, start, length) == 0)


def punch_hole(fd: int, start: int, length: int) -> bool:
    """Give a range's room back to the disk. False on a filesystem that cannot."""
    return bool(libc.fallocate(fd, _KEEP_SIZE_AND_PUNCH_HOLE, start, length) == 0)
