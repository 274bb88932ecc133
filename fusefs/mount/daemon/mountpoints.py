"""Mount points: what is mounted there, whether one may be used, and clearing one."""

import errno
import os
import shutil
import subprocess
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from backends.common.mounts import Mounted, mounts
from backends.errors import Refused

TYPE = "fuse.fusefs"
_MOST_LINKS = 40


def mounted_at(point: str) -> Mounted | None:
    return next((each for each in reversed(mounts()) if each.point == point), None)


def is_ours(point: str) -> bool:
    mounted = mounted_at(point)
    return mounted is not None and mounted.type == TYPE


def first_on_the_way(path: str) -> str | None:
    """The first mount point of ours that a path leads through. It asks no daemon anything."""
    points = {each.point for each in mounts() if each.type == TYPE}
    here, links = "/", 0
    with suppress(OSError):
        rest = deque(Path(path).absolute().parts if points else ())
        while rest and links <= _MOST_LINKS:
            below = os.path.normpath(os.path.join(here, rest.popleft()))
            if below in points:
                return below
            if os.path.islink(below):
                rest.extendleft(reversed(Path(os.readlink(below)).parts))
                links += 1
            else:
                here = below
    return None


def is_dead(point: str) -> bool:
    """True of a mount whose daemon has gone."""
    try:
        os.statvfs(point)  # never answered from a cache
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def check_fuse() -> None:
    if not os.path.exists("/dev/fuse"):
        raise Refused(
            errno.ENODEV,
            "/dev/fuse is missing; run 'modprobe fuse', or start the container with that device",
        )
    if not shutil.which("fusermount3"):
        raise Refused(errno.ENOENT, "fusermount3 is missing; install the package fuse3")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise Refused(
            errno.EACCES, "you may not open /dev/fuse; ask root for 'chmod 666 /dev/fuse'"
        )


def check_mount_point(point: str, store: str, tell: Callable[[str], None]) -> None:
    """Both are canonical. Clears away a dead mount of ours; `point` need not exist."""
    if Path(point).is_relative_to(store):
        raise Refused(errno.EINVAL, f"{point} is inside the store {store}; mount it elsewhere")
    if Path(store).is_relative_to(point):
        raise Refused(errno.EINVAL, f"the store {store} is inside {point}; mount it elsewhere")
    while (dead := mounted_at(point)) and dead.type == TYPE and is_dead(point):
        detach(point, lazily=True)
        if not dead.is_read_only:
            tell(
                f"cleared a mount of {dead.source} whose daemon had died; "
                "anything written after its last commit is lost"
            )
    # An automounter keeps a mount of its own at the point, on top of which ours is to go.
    if (mounted := mounted_at(point)) and mounted.type != "autofs":
        raise Refused(
            errno.EBUSY, f"{point} is busy: {mounted.source} is mounted there; unmount it first"
        )
    if os.path.lexists(point) and not os.path.isdir(point):
        raise Refused(errno.ENOTDIR, f"{point} is not a directory; choose another mount point")
    if os.path.isdir(point) and os.listdir(point):
        raise Refused(errno.ENOTEMPTY, f"{point} is not empty; choose another mount point")


def detach(point: str, lazily: bool = False) -> None:
    command = ["fusermount3", "-uz" if lazily else "-u", point]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"LC_ALL": "C"})
    if done.returncode == 0:
        return
    if b"resource busy" in done.stderr:
        names = ", ".join(users(point)) or "another user's process"
        raise Refused(errno.EBUSY, f"{point} is in use by {names}; close it there, or use --force")
    raise Refused(errno.EPERM, os.fsdecode(done.stderr).strip())


def users(point: str) -> list[str]:
    """The processes that have something in the mount open, mapped or as their directory."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            lines = os.fsdecode((process / "maps").read_bytes()).splitlines()
            paths = [line.split(maxsplit=5)[-1] for line in lines]
            for link in (process / "cwd", process / "root", *(process / "fd").iterdir()):
                with suppress(OSError):
                    paths.append(os.readlink(link))
            is_inside = any(path == point or path.startswith(point + "/") for path in paths)
            if is_inside and process.name != str(os.getpid()):
                name = os.fsdecode((process / "comm").read_bytes()).strip()
                found.append(f"{name} (pid {process.name})")
    return found
