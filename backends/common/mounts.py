"""The kernel's table of mounts."""

import os
import re

from msgspec import Struct

_LOCAL_DISKS = frozenset(
    ("btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs")
)


class Mounted(Struct, frozen=True):
    point: str
    type: str
    source: str
    device: str  # major:minor
    owner: int | None  # of a FUSE mount
    is_read_only: bool = False  # through every mount of its filesystem


def mounts() -> list[Mounted]:
    """Of two at one point, the later one is on top."""
    found = []
    with open("/proc/self/mountinfo", "rb") as table:
        for line in table:
            before, after = (part.split(b" ") for part in line.split(b" - ", 1))
            owner = re.search(rb"\buser_id=(\d+)", after[2])
            point, kind, source = map(_unescape, (before[4], after[0], after[1]))
            device, is_read_only = before[2].decode(), after[2].startswith(b"ro")
            found.append(
                Mounted(point, kind, source, device, owner and int(owner[1]), is_read_only)
            )
    return found


def is_on_local_disk(folder: str) -> bool:
    """False if that cannot be told."""
    try:
        folder = os.path.join(os.path.realpath(folder), "")
        above = [each for each in mounts() if folder.startswith(os.path.join(each.point, ""))]
    except OSError:
        return False
    longest = sorted(above, key=lambda each: len(each.point))
    return bool(longest) and longest[-1].type in _LOCAL_DISKS


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))
