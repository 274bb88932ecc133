"""Getting bytes and names onto a disk."""

import os
from collections.abc import Iterable

from backends.tree import Bytes

_MOST_PARTS, _MOST_BYTES = 1024, 4 << 20  # of one call; the first is the kernel's limit


def write_at(fd: int, data: Bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        count = os.pwrite(fd, rest, offset)
        rest, offset = rest[count:], offset + count


def write_parts(fd: int, parts: Iterable[Bytes]) -> None:
    """From the start of the file, many in one call. No part may change once it has been given."""
    batch: list[Bytes] = []
    start = end = 0
    for part in parts:
        batch.append(part)
        end += len(part)
        if len(batch) == _MOST_PARTS or end - start >= _MOST_BYTES:
            _write_batch(fd, batch, start)
            batch, start = [], end
    _write_batch(fd, batch, start)


def _write_batch(fd: int, parts: list[Bytes], offset: int) -> None:
    done = offset + (os.pwritev(fd, parts, offset) if len(parts) > 1 else 0)
    for part in parts:
        if offset + len(part) > done:
            written = max(done - offset, 0)
            write_at(fd, memoryview(part)[written:], offset + written)
        offset += len(part)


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
