"""Where an archive's bytes come from."""

import fcntl
import os
import stat
import struct
import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable
from contextlib import suppress
from functools import cache

from msgspec import Struct

from backends.errors import NotAStore

_LOCK = struct.Struct("hhqqi4x")  # type, whence, start, length and pid
# Far beyond any data, so that it is in the way of no program that locks a part of the file.
_READERS_BYTE = 1 << 62


class Version(Struct, frozen=True):
    """Differs whenever the archive has been written to."""

    size: int
    mtime_ns: int
    tag: Hashable


class Source(ABC):
    location: str
    is_remote = False

    @abstractmethod
    def read(self, offset: int, size: int) -> bytes:
        """Fewer bytes than asked for only at the end."""

    @abstractmethod
    def version(self) -> Version: ...

    @abstractmethod
    def current(self) -> "Source":
        """What is at the location now: this source, unless it has been replaced."""

    def is_hole(self, start: int, end: int) -> bool:
        """True if the range is known to be zeros without reading it."""
        return False


class FileSource(Source):
    """Read with pread, as a mapping faults once someone truncates the file.

    The descriptor lives as long as any reader does, so readers outlast `gc` and `close`.
    It holds a shared lock, by which a writer knows not to overwrite dead entries. The kernel keeps
    that lock for as long as a mapping or a forked child has the open file.
    """

    def __init__(self, path: str, writable: bool = False, location: str | None = None) -> None:
        """`location` is the name that the file is about to get, if it is not `path`."""
        self.location = location or path
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise NotAStore(f"{path} is not a ZIP archive: it is not a regular file")
        self.fd = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
        # Keep the descriptor open at exit, when a store that was never closed may still commit.
        weakref.finalize(self, os.close, self.fd).atexit = False
        _announce(self.fd)

    def has_other_readers(self) -> bool:
        """Of ours, in any process. One that comes later reads only the last commit."""
        if _locks_clash(os.fstat(self.fd).st_dev):
            return True
        # Change to a new open file, so that mappings and children are alone with the old one.
        fresh = os.open(f"/proc/self/fd/{self.fd}", os.O_RDWR)
        try:
            _announce(fresh)
            os.dup2(fresh, self.fd, inheritable=False)
        finally:
            os.close(fresh)
        return _lock(self.fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK

    def read(self, offset: int, size: int) -> bytes:
        if offset >> 62:
            return b""
        data = os.pread(self.fd, size, offset)
        while len(data) < size and (
            more := os.pread(self.fd, size - len(data), offset + len(data))
        ):
            data += more
        return data

    def version(self) -> Version:
        status = os.fstat(self.fd)
        return Version(status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def current(self) -> Source:
        same = os.path.samestat(os.fstat(self.fd), os.stat(self.location))
        return self if same else FileSource(self.location)

    def is_hole(self, start: int, end: int) -> bool:
        try:
            return os.lseek(self.fd, start, os.SEEK_DATA) >= end
        except OSError:
            return False


def _lock(fd: int, command: int, kind: int) -> int:
    answer = fcntl.fcntl(fd, command, _LOCK.pack(kind, os.SEEK_SET, _READERS_BYTE, 1, 0))
    return int(_LOCK.unpack(answer)[0])


def _announce(fd: int) -> None:
    # Reading must work without locks too. A writer's question then fails, and it compacts.
    with suppress(OSError):
        if not _locks_clash(os.fstat(fd).st_dev):
            _lock(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK)


@cache
def _locks_clash(device: int) -> bool:
    """NFS and SMB make the writer's flock a lock on every byte, so a reader would keep it out."""
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    with open("/proc/self/mountinfo", "rb") as mounts:
        kinds = [each.partition(b" - ")[2] for each in mounts if each.split()[2] == number]
    return any(each.startswith((b"nfs", b"cifs", b"smb")) for each in kinds)
