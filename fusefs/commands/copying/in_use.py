"""Stores and mounts below a destination folder, which a copy must leave as they are."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from backends import formats
from backends.common.mounts import mounts
from backends.common.paths import upwards
from backends.errors import Refused, StoreError


def guard(folder: str, mount_type: str) -> Callable[[bytes], None]:
    """It refuses a path at or in a mount, or a store that is mounted or has a writer."""
    ours = [each for each in mounts() if each.type == mount_type]
    mounted = {place for each in ours for place in (each.point, each.source)}
    rows = (line.split() for line in Path("/proc/locks").read_text().splitlines())
    locked = {row[5] for row in rows if row[1] == "FLOCK" and row[3] == "WRITE"}

    def is_locked(path: str) -> bool:
        found = os.lstat(path)
        device = f"{os.major(found.st_dev):02x}:{os.minor(found.st_dev):02x}"
        return f"{device}:{found.st_ino}" in locked

    def has_writer(path: str) -> bool:
        if not os.path.isdir(path) or os.path.islink(path):
            return is_locked(path) and formats.is_store(path)
        # A store with branches has a lock for each, on a file inside it.
        folders = os.walk(path) if formats.is_store(path) else ()
        inner = (os.path.join(top, name) for top, *names in folders for name in names[0] + names[1])
        return is_locked(path) or any(map(is_locked, inner))

    @lru_cache(maxsize=4096)
    def use_of(path: bytes) -> str | None:
        whole = os.path.join(folder, os.fsdecode(path))
        if whole in mounted:
            return f"{whole} is mounted; unmount it, or leave it out with --exclude"
        with suppress(OSError, StoreError):
            if has_writer(whole):
                return f"{whole} is being written; wait for that, or leave it out with --exclude"
        return None

    def check(path: bytes) -> None:
        if reason := next(filter(None, map(use_of, upwards(path))), None):
            raise Refused(errno.EBUSY, reason)

    return check
