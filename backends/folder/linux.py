"""What Linux offers and the `os` module lacks."""

import ctypes
import errno
import os
import platform
import struct

from backends.common.libc import last_error, libc

# Alpha and MIPS number their system calls differently.
_OPENAT2 = None if platform.machine().startswith(("alpha", "mips")) else 437
_OPEN_HOW = struct.Struct("=QQQ")  # flags, mode, resolve
_NO_SYMLINKS_AND_BENEATH = 0x04 | 0x08

# These keep owners, modes and nanoseconds, and `syncfs` reaches their disk.
NATIVE = frozenset({"bcachefs", "btrfs", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"})


def open_beneath(directory: int, path: bytes, flags: int) -> int:
    """Open in one call, refusing every symlink. Gives the descriptor, or minus the errno."""
    if _OPENAT2 is None:
        return -errno.ENOSYS
    how = _OPEN_HOW.pack(flags | os.O_CLOEXEC, 0, _NO_SYMLINKS_AND_BENEATH)
    fd: int = libc.syscall(_OPENAT2, directory, path, how, ctypes.c_size_t(len(how)))
    return fd if fd >= 0 else -ctypes.get_errno()


def syncfs(fd: int) -> None:
    if libc.syncfs(fd):
        raise last_error()


def by_descriptor(fd: int) -> bytes:
    """A path to exactly what `fd` is open on, for the calls that refuse an O_PATH descriptor."""
    return b"/proc/self/fd/%d" % fd
