"""Paths below one host folder, resolved without ever following a symlink."""

import errno
import os
import stat
from contextlib import suppress
from functools import cached_property

from backends.common.mounts import mounts
from backends.common.paths import split
from backends.errors import NotAStore, Refused
from backends.folder import linux
from backends.folder.inode import set_xattrs
from backends.tree import join

DIRECTORY = os.O_PATH | os.O_DIRECTORY
_NAMELESS = os.O_TMPFILE | os.O_WRONLY
ABSENT = (FileNotFoundError, NotADirectoryError)


def is_confined(path: bytes) -> bool:
    return not path or not (b"\0" in path or {b"", b".", b".."} & set(path.split(b"/")))


def shown(path: bytes) -> str:
    """A path for a one-line message."""
    return repr(path.decode(errors="replace") or ".")


class Descriptor:
    __slots__ = ("_fd",)

    def __init__(self, fd: int) -> None:
        self._fd = fd

    def __enter__(self) -> int:
        return self._fd

    def __exit__(self, *_: object) -> None:
        os.close(self._fd)


class Host:
    fd = -1

    def __init__(self, location: str) -> None:
        self.location = location
        try:
            self.fd = os.open(location, os.O_RDONLY | os.O_DIRECTORY)
        except ABSENT:
            raise NotAStore(f"{location} is not a folder") from None
        types = {os.fsencode(each.point): each.type for each in mounts()}
        top = os.fsencode(location).rstrip(b"/") + b"/"
        holder = max((at for at in types if top.startswith(at.rstrip(b"/") + b"/")), default=b"")
        self.is_native = types.get(holder) in linux.NATIVE
        self.inner_mounts = tuple(at[len(top) :] + b"/" for at in types if at.startswith(top))

    def __del__(self) -> None:
        # The descriptor outlives the store, or a reader on another thread could use its number
        # after that was given to another file.
        if self.fd >= 0:
            os.close(self.fd)

    def open(self, path: bytes, flags: int) -> int:
        if not is_confined(path):
            raise Refused(errno.EINVAL, f"{shown(path)} is not a path inside {self.location}")
        flags |= os.O_NOFOLLOW
        fd = linux.open_beneath(self.fd, path or b".", flags)
        if fd == -errno.ENOENT:
            raise FileNotFoundError(-fd, os.strerror(-fd), f"{self.location}/{os.fsdecode(path)}")
        return fd if fd >= 0 else self._open_by_steps(path, flags)

    def _open_by_steps(self, path: bytes, flags: int) -> int:
        """Works on every kernel and beyond PATH_MAX, and gives the true reason for a failure."""
        *directories, name = path.split(b"/")
        at = self.fd
        try:
            for directory in directories:
                above, at = at, os.open(directory, DIRECTORY | os.O_NOFOLLOW, dir_fd=at)
                if above != self.fd:
                    os.close(above)
            return os.open(name or b".", flags, dir_fd=at)
        except OSError as error:
            error.filename = os.path.join(self.location, os.fsdecode(path))
            raise
        finally:
            if at != self.fd:
                os.close(at)

    def directory(self, path: bytes) -> Descriptor:
        return Descriptor(self.open(path, DIRECTORY))

    def entry(self, path: bytes) -> Descriptor:
        """The entry itself, whatever its type and permissions."""
        return Descriptor(self.open(path, os.O_PATH) if path else os.dup(self.fd))

    def status(self, path: bytes) -> os.stat_result | None:
        try:
            with self.entry(path) as fd:
                return os.fstat(fd)
        except ABSENT:
            return None

    def names(self, path: bytes) -> list[bytes]:
        with self.directory(path) as fd:
            return os.listdir(linux.by_descriptor(fd))

    @cached_property
    def largest_file(self) -> int:
        """The filesystem's limit on file size, found by seeking in a nameless file.

        Where such a file cannot be made, no limit is assumed.
        """
        low, high = 0, 2**63 - 1
        with suppress(OSError), Descriptor(os.open(".", _NAMELESS, 0o600, dir_fd=self.fd)) as fd:
            while low < high:
                middle = (low + high + 1) // 2
                try:
                    low = os.lseek(fd, middle, os.SEEK_SET)
                except OSError:
                    high = middle - 1
        return high

    def try_xattrs(self, xattrs: tuple[tuple[bytes, bytes], ...]) -> None:
        """Raise what the filesystem says to these attributes, by setting them on a nameless file.

        Where such a file cannot be made, only a commit finds out.
        """
        try:
            nameless = Descriptor(os.open(".", _NAMELESS, 0o600, dir_fd=self.fd))
        except OSError:
            return
        with nameless as fd:
            set_xattrs(fd, {}, dict(xattrs))

    def grant(self, path: bytes, bits: int) -> None:
        """Give ourselves permissions on a directory of ours that lacks them."""
        with self.entry(path) as fd:
            found = os.fstat(fd)
            if lacks(found, bits):
                os.chmod(linux.by_descriptor(fd), stat.S_IMODE(found.st_mode) | bits)

    def remove(self, top: bytes) -> None:
        """Delete a whole tree, however deep or read-only, but nothing that is mounted in it."""
        device = os.fstat(self.fd).st_dev
        directory, name = split(top)
        emptied: list[bytes] = []
        pending = [(directory, [name])]
        while pending:
            directory, names = pending.pop()
            with self.directory(directory) as fd:
                inner = [join(directory, name) for name in names if not _unlink(fd, name)]
            for path in inner:
                found = self.status(path)
                if found and found.st_dev == device:
                    self.grant(path, stat.S_IRWXU)
                    pending.append((path, self.names(path)))
                emptied.append(path)
        for path in reversed(emptied):
            directory, name = split(path)
            with self.directory(directory) as fd:
                os.rmdir(name, dir_fd=fd)


def lacks(found: os.stat_result, bits: int) -> bool:
    """Whether this is a directory whose mode keeps us, its owner, out."""
    user = os.geteuid()
    is_ours = user != 0 and found.st_uid == user and stat.S_ISDIR(found.st_mode)
    return is_ours and found.st_mode & bits != bits


def _unlink(directory: int, name: bytes) -> bool:
    try:
        os.unlink(name, dir_fd=directory)
    except IsADirectoryError:
        return False
    return True
