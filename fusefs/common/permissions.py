"""Who may read what a copy writes, where one side keeps no mode or no owner."""

import errno
import os
import stat

from msgspec import Struct
from msgspec.structs import replace

from backends import formats
from backends.common import acl
from backends.errors import Refused
from backends.tree import Info

SET_ID = stat.S_ISUID | stat.S_ISGID


def umask() -> int:
    os.umask(found := os.umask(0o077))
    return found


def readers(mode: int, gid: int, new_gid: int) -> int:
    """All the bits of whoever may read an entry, for another whose group is `new_gid`."""
    wanted = 0o5 if stat.S_ISDIR(mode) else 0o4
    others, group = mode & wanted == wanted, mode >> 3 & wanted == wanted
    return 0o700 | 0o070 * (group and (others or gid == new_gid)) | 0o007 * others


def ceiling_of(location: str) -> int:
    """No more than the store or tar there allows, nor than the umask does."""
    if formats.scheme_of(location):
        return 0o700  # who else may read it cannot be known
    if not (os.path.isfile(location) or os.path.isdir(location)):
        return 0o777 & ~umask()  # a stream
    found = os.stat(location)
    return readers(found.st_mode, found.st_gid, os.getegid()) & ~umask()


class Defaults(Struct, frozen=True):
    """What stands in for a mode or an owner that the source does not have."""

    ceiling: int
    is_new: bool  # the destination was made for this copy, so its root's mode is nobody's choice

    def filled(self, info: Info, has_mode: bool, old: Info | None, directory: Info) -> Info:
        """For an entry without an owner, that is to replace `old` in `directory`."""
        if old and stat.S_IFMT(old.mode) == stat.S_IFMT(info.mode):
            mode = (info if has_mode else old).mode & ~SET_ID | old.mode & SET_ID * info.is_dir
            return replace(info, mode=mode, uid=old.uid, gid=old.gid, xattrs=old.xattrs)
        mode, gid = info.mode & ~SET_ID, os.getegid()
        if not (has_mode or info.is_symlink):
            mode &= ~0o777 | self.ceiling
        if directory.mode & stat.S_ISGID:
            mode, gid = mode | stat.S_ISGID * info.is_dir, directory.gid
        return acl.inherited(replace(info, mode=mode, uid=os.geteuid(), gid=gid), directory)


class Wrapper:
    """A store that is one file, whose mode is kept to that of the most private thing put in it."""

    def __init__(self, path: str, is_new: bool) -> None:
        """A new one has been made private, and is opened up by `finish`."""
        self._path, self._is_new, found = path, is_new, os.stat(path)
        self._before = 0o666 & ~umask() if is_new else stat.S_IMODE(found.st_mode)
        self._mode, self._gid = self._before, found.st_gid

    def admit(self, info: Info) -> None:
        """Before any of the entry is written."""
        mode = self._mode & (0o7000 | readers(acl.plain_mode(info), info.gid, self._gid))
        if info.is_symlink or mode == self._mode:
            return
        if not (self._is_new or self._set(mode)):
            raise Refused(
                errno.EPERM, f"it is more private than {self._path}, whose mode cannot be changed"
            )
        self._mode = mode

    def finish(self) -> list[str]:
        if self._is_new:
            self._set(self._mode)
        elif self._mode != self._before:
            return [f"{self._path} now holds something private, so its mode is {self._mode:o}"]
        return []

    def _set(self, mode: int) -> bool:
        try:
            os.chmod(self._path, mode)
        except OSError:
            # A filesystem without modes refuses the owner too, and there nothing can be done.
            return os.stat(self._path).st_uid == os.geteuid()
        return True
