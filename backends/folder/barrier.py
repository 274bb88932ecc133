"""Making what was written durable, with few syncs however much it was.

A few entries get an `fsync` each. Many get one `syncfs`, but only on a local filesystem: elsewhere
that call may not reach the disk, so the entries are synced in batches.
"""

import errno
import os
import stat

from backends.folder import linux
from backends.folder.host import Host

# Up to here an fsync each beats a syncfs, which also waits for every other program's writes.
_MOST_SINGLE_SYNCS = 32


class SyncBarrier:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._held: dict[int, int] = {}  # descriptors by inode, as their paths may change
        self._everything = False

    def add(self, fd: int, *, is_path: bool = True) -> None:
        """Have the next `wait` cover this entry."""
        if self._everything:
            return
        found = os.fstat(fd)
        if found.st_ino in self._held:
            return
        if len(self._held) == _MOST_SINGLE_SYNCS:
            if self._host.is_native:
                self._everything = True
                return
            self.wait()
        if not (stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)):
            self._everything = True
            return
        try:
            own = os.open(linux.by_descriptor(fd), os.O_RDONLY) if is_path else os.dup(fd)
        except PermissionError:
            self._everything = True
        else:
            self._held[found.st_ino] = own

    def wait(self) -> None:
        if self._everything:
            linux.syncfs(self._host.fd)
        if not (self._everything and self._host.is_native):
            for fd in self._held.values():
                try:
                    os.fsync(fd)
                except OSError as error:
                    # Some network filesystems cannot sync a directory, and have no need to.
                    if error.errno != errno.EINVAL:
                        raise
        self.clear()

    def clear(self) -> None:
        self._everything = False
        while self._held:
            os.close(self._held.popitem()[1])
