"""Mappings that may be longer than their file, and that last as long as any view of them.

Python's mmap can do neither that nor MAP_FIXED.
"""

import ctypes
import mmap
import os
import weakref

from backends.common.libc import libc

_MAP_FIXED = 0x10
_MAP_NORESERVE = 0x4000
_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE

libc.mmap.restype = ctypes.c_ssize_t
libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long)
libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)


def _map(address: int | None, size: int, protection: int, flags: int, fd: int, offset: int) -> int:
    result: int = libc.mmap(address, size, protection, flags, fd, offset)
    if result == -1:
        code = ctypes.get_errno()
        raise OSError(code, f"cannot map {size} bytes: {os.strerror(code)}")
    return result


class FileMapping:
    """A shared mapping. Pages beyond the end of the file become usable as the file grows."""

    def __init__(self, fd: int, offset: int, size: int, writable: bool = False) -> None:
        lead = offset % mmap.PAGESIZE
        self.size = size
        self._fd, self._offset, self._length = fd, offset - lead, max(lead + size, 1)
        protection = _READ_WRITE if writable else mmap.PROT_READ
        self._address = _map(None, self._length, protection, mmap.MAP_SHARED, fd, self._offset)
        memory = (ctypes.c_ubyte * self._length).from_address(self._address)
        # Do not unmap at exit, when other threads and handlers may still hold views.
        weakref.finalize(memory, libc.munmap, self._address, self._length).atexit = False
        self._memory = memory
        view = memoryview(memory).cast("B")[lead : lead + size]
        self.view = view if writable else view.toreadonly()

    def detach(self, keep_content: bool) -> None:
        """From now on, writing through a view no longer reaches the file."""
        flags = mmap.MAP_PRIVATE | _MAP_FIXED | _MAP_NORESERVE
        if keep_content:
            _map(self._address, self._length, _READ_WRITE, flags, self._fd, self._offset)
        else:
            _map(self._address, self._length, _READ_WRITE, flags | mmap.MAP_ANONYMOUS, -1, 0)
