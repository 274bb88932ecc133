"""Getting bytes and names onto a disk."""

import os

from backends.tree import Bytes


def write_at(fd: int, data: Bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        count = os.pwrite(fd, rest, offset)
        rest, offset = rest[count:], offset + count


def sync_path(path: str) -> None:
    """A file's content, or a folder's names."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def sync_name(path: str) -> None:
    """So that `path` is still found after a power cut."""
    sync_path(os.path.dirname(os.path.abspath(path)))
