"""An entry's mode, owner, times and extended attributes, between the host and `Info`."""

import errno
import os
import stat
from collections.abc import Callable, Mapping
from contextlib import suppress

from cityhash import CityHash64

from backends.common import acl
from backends.folder.linux import by_descriptor
from backends.tree import Info

# How a filesystem says that it has no such attribute, or that this user may not set it.
_NOT_PERMITTED = {errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL}
# With this much free on the disk, it is not the disk that an attribute does not fit in.
_AMPLE_ROOM = 1 << 20


def describe(fd: int, name: bytes = b"", with_links: bool = False) -> Info:
    """The entry `name` of a directory, or without a name what `fd` itself is open on."""
    if name:
        found = os.stat(name, dir_fd=fd, follow_symlinks=False)
        xattrs = _xattrs(b"%b/%b" % (by_descriptor(fd), name), False)
    else:
        found = os.fstat(fd)
        xattrs = _xattrs(by_descriptor(fd), True)
    mode, size, target, stamp = found.st_mode, 0, b"", None
    if stat.S_ISREG(mode):
        size = found.st_size
        stamp = (found.st_dev, found.st_ino, size, found.st_mtime_ns)
    elif stat.S_ISLNK(mode):
        target = os.readlink(name, dir_fd=fd)
        size = len(target)
    is_shared = with_links and found.st_nlink > 1 and not stat.S_ISDIR(mode)
    return Info(
        mode,
        size,
        found.st_uid,
        found.st_gid,
        found.st_atime_ns,
        found.st_mtime_ns,
        found.st_ctime_ns,
        target,
        found.st_rdev,
        xattrs,
        link=CityHash64(b"%d %d" % (found.st_dev, found.st_ino)) >> 1 if is_shared else 0,
        nlink=found.st_nlink if is_shared else 1,
        stamp=stamp,
        allocated=min(size, 512 * found.st_blocks) if stat.S_ISREG(mode) else None,
    )


def _xattrs(path: bytes, follow: bool) -> tuple[tuple[bytes, bytes], ...]:
    found = []
    try:
        names = os.listxattr(path, follow_symlinks=follow)
    except OSError as error:
        if error.errno not in _NOT_PERMITTED:
            raise
        return ()
    for name in names:
        try:
            found.append((os.fsencode(name), os.getxattr(path, name, follow_symlinks=follow)))
        except OSError as error:
            if error.errno not in _NOT_PERMITTED and error.errno != errno.ENODATA:
                raise
    return tuple(sorted(found))


def assign(fd: int, info: Info, *, is_new_file: bool = False) -> None:
    """Give an entry as much of `info` as this user and this filesystem allow."""
    entry = fd if is_new_file else by_descriptor(fd)
    found = os.fstat(fd)
    mode, present = stat.S_IMODE(info.mode), stat.S_IMODE(found.st_mode)
    is_reowned = (found.st_uid, found.st_gid) != (info.uid, info.gid)
    if is_reowned and not _attempt(os.chown, entry, info.uid, info.gid):
        # The owner could not be kept. A setuid or setgid bit would now grant our own rights.
        has_group = _attempt(os.chown, entry, -1, info.gid)
        if info.is_file and found.st_uid != info.uid:
            mode &= ~stat.S_ISUID
        if info.is_file and not has_group:
            mode &= ~stat.S_ISGID
    if is_new_file:
        # It was made in the journal, whose default list is not that of the file's own folder.
        with suppress(OSError):
            os.removexattr(fd, acl.ACCESS)
    xattrs = () if is_new_file else _xattrs(by_descriptor(fd), True)
    is_relabelled = xattrs != info.xattrs
    if is_relabelled:
        if not info.is_symlink and not present & stat.S_IWUSR:
            _attempt(os.chmod, entry, present | stat.S_IWUSR)
        try:
            set_xattrs(entry, dict(xattrs), dict(info.xattrs))
        except OSError as error:
            # ext4 says ENOSPC when the inode is full. Waiting for room would not help with that.
            space = os.fstatvfs(fd)
            if error.errno == errno.ENOSPC and space.f_bavail * space.f_frsize >= _AMPLE_ROOM:
                raise OSError(errno.E2BIG, "its extended attributes are too large") from None
            raise
        if info.xattrs and acl.ACCESS not in dict(_xattrs(by_descriptor(fd), True)):
            mode &= acl.plain_mode(info)
    # The mode is set after the owner and the access list, because each of those changes it.
    if not info.is_symlink and (mode != present or is_reowned or is_relabelled):
        _attempt(os.chmod, entry, mode)
    times = (info.atime_ns, info.mtime_ns)
    if times != (found.st_atime_ns, found.st_mtime_ns):
        _attempt(os.utime, entry, ns=times)


def set_xattrs(entry: int | bytes, old: Mapping[bytes, bytes], new: Mapping[bytes, bytes]) -> None:
    """Those that go or shrink come first, since the others may need their room."""
    for name in old.keys() - new.keys():
        _attempt(os.removexattr, entry, name)
    for name in sorted(new, key=lambda name: len(new[name]) - len(old.get(name, b""))):
        _attempt(os.setxattr, entry, name, new[name])


def _attempt(call: Callable[..., None], *arguments: object, **keywords: object) -> bool:
    try:
        call(*arguments, **keywords)
    except OSError as error:
        if error.errno not in _NOT_PERMITTED:
            raise
        return False
    return True
