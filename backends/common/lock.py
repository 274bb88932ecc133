"""The writer's lock: a flock on a file or folder that the store already has.

So it adds no file to the store, and dies with its process.
"""

import errno
import fcntl
import os
from weakref import WeakSet

from backends.errors import Busy, Refused, StoreError


class WriterLock:
    def __init__(self, path: str, location: str | None = None) -> None:
        """Lock `path`, or raise `Busy` about `location`, which defaults to it."""
        self._fd, self._path, self._location = -1, path, location
        while self._fd < 0:
            fd = _open_to_lock(path)
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The last holder may have renamed a new file over the one that we opened.
                if os.path.samestat(os.fstat(fd), os.stat(path)):
                    self._fd = fd
            except BlockingIOError:
                raise Busy(location or path, _holder(fd)) from None
            finally:
                if self._fd < 0:
                    os.close(fd)
        _held.add(self)

    def require_in_place(self) -> None:
        if self._fd >= 0:
            require_in_place(self._fd, self._path, self._location)

    def rename(self, path: str) -> None:
        os.rename(self._path, path)
        self._path = path

    def release(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)

    def unlock(self) -> None:
        """Release it for certain: also if a child that was forked just now has the descriptor."""
        if self._fd >= 0:
            fcntl.flock(self._fd, fcntl.LOCK_UN)
        self.release()

    __del__ = release


def require_in_place(
    fd: int, path: str, location: str | None = None, may_move: bool = False
) -> None:
    """Raise unless `path` still leads to the file or folder that a writer has open.

    The lock binds only fusefs, so rsync or rm can take a store away, and what is then written to
    the descriptor is lost. `may_move` is for a writer that needs no path, and so follows a store
    that was renamed, as long as nothing else has taken its name.
    """
    ours = os.fstat(fd)
    try:
        is_in_place = os.path.samestat(ours, os.stat(path))
    except (FileNotFoundError, NotADirectoryError):
        is_in_place = may_move and ours.st_nlink > 0
    except PermissionError:
        is_in_place = ours.st_nlink > 0
    if not is_in_place:
        raise StoreError(f"{location or path} was removed or replaced by another program")


class Opener:
    """The process that opened a store. A forked child has the store's objects, but not its lock."""

    def __init__(self, location: str) -> None:
        self._location, self._pid = location, os.getpid()

    @property
    def is_us(self) -> bool:
        return self._pid == os.getpid()

    def check(self) -> None:
        if not self.is_us:
            message = f"a forked process must open {self._location} itself to write"
            raise Refused(errno.EBUSY, message)


def _release_in_child() -> None:
    """A forked child shares its parent's locks, and would hold them after the parent let go."""
    for lock in list(_held):
        lock.release()


_held: WeakSet[WriterLock] = WeakSet()
os.register_at_fork(after_in_child=_release_in_child)


def _open_to_lock(path: str) -> int:
    # NFS grants an exclusive lock only on a file that is open for writing.
    try:
        return os.open(path, os.O_RDWR)
    except IsADirectoryError:
        return os.open(path, os.O_RDONLY)


def _holder(fd: int) -> int | None:
    inode = f":{os.fstat(fd).st_ino}"
    with open("/proc/locks") as locks:
        for line in locks:
            fields = line.split()
            if fields[1] == "FLOCK" and fields[5].endswith(inode):
                return int(fields[4])
    return None
