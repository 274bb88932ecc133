"""Where an archive's bytes come from."""

import os
import stat
import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable

from msgspec import Struct

from backends.errors import NotAStore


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
    """

    def __init__(self, path: str, writable: bool = False, location: str | None = None) -> None:
        """`location` is the name that the file is about to get, if it is not `path`."""
        self.location = location or path
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise NotAStore(f"{path} is not a ZIP archive: it is not a regular file")
        self.fd = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
        # Keep the descriptor open at exit, when a store that was never closed may still commit.
        weakref.finalize(self, os.close, self.fd).atexit = False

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
