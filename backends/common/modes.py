"""The modes of the files that make up a store, in a format that holds many users' files in one."""

import os
import stat
from contextlib import suppress

from backends.common.acl import ACCESS


def most_for_new(path: str) -> int:
    """A new store is its owner's alone. A setgid folder says that the group is to share it."""
    folder = path if os.path.isdir(path) else os.path.dirname(path) or "."
    return 0o770 if os.stat(folder).st_mode & stat.S_ISGID else 0o700


def close_to_others(folder: str) -> None:
    """For an empty folder that becomes a store. One that is not ours stays as it is."""
    with suppress(OSError):
        os.chmod(folder, os.stat(folder).st_mode & (0o7000 | most_for_new(folder)))


def take_after(file: int | str, model: str, folder: str) -> None:
    """Give a new part of the store in `folder` the rights of `model`, whatever the umask.

    The first files, which have no model yet, take theirs from the folder.
    """
    try:
        like = os.stat(model)
        mode = stat.S_IMODE(like.st_mode)
    except FileNotFoundError:
        like = os.stat(model := folder)
        mode = like.st_mode & 0o666 & most_for_new(folder)
    found = os.stat(file)
    uid = like.st_uid if os.geteuid() == 0 else found.st_uid
    if (found.st_uid, found.st_gid) != (uid, like.st_gid):
        try:
            os.chown(file, uid, like.st_gid)
        except OSError:
            mode &= ~0o070 | (mode & 0o007) << 3  # the bits were meant for another group
    # Some filesystems keep no lists, or no modes.
    with suppress(OSError):
        os.setxattr(file, ACCESS, os.getxattr(model, ACCESS))
    with suppress(OSError):
        os.chmod(file, mode | 0o600)
