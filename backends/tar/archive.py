"""One version of the archive's file."""

import errno
import io
import os
import time
from typing import Any

from backends.errors import Refused

Version = tuple[int, int, int, int]


def version_of(status: os.stat_result) -> Version:
    """With the ctime, since a program that overwrites a file may put its mtime back."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Archive:
    """It is read only by `pread`, since a forked child shares the descriptor's position."""

    def __init__(self, path: str) -> None:
        self.path, self._file = path, io.FileIO(path)
        self.status = os.fstat(self._file.fileno())
        self.version = version_of(self.status)
        # A change within the same tick of the file system's clock would leave the times alone.
        tick = 0.02 if self.status.st_ctime_ns % 10**9 else 2
        if 0 <= (age := time.time() - self.status.st_ctime) < tick:
            time.sleep(tick - age)

    @property
    def same_file(self) -> bytes:
        """A path that opens this very file anew, whatever has become of its name."""
        return b"/proc/self/fd/%d" % self._file.fileno()

    def read(self, offset: int, size: int) -> bytes:
        parts = []
        while size and (part := os.pread(self._file.fileno(), size, offset)):
            parts.append(part)
            offset, size = offset + len(part), size - len(part)
        self.require_unchanged()
        return b"".join(parts)

    def require_unchanged(self) -> None:
        if version_of(os.fstat(self._file.fileno())) != self.version:
            raise Refused(errno.EIO, f"{self.path} has changed since it was opened; open it again")

    def close(self) -> None:
        self._file.close()


class Cursor(io.RawIOBase):
    """The archive as a file with a position of its own, for libraries."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._position = archive, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._archive.status.st_size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._archive.read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
