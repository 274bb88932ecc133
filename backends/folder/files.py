"""The content of host files: readers that outlive commits, and writing new files."""

import errno
import os
import resource
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

from backends.changes import Content
from backends.common import libc
from backends.common.durable import write_at
from backends.errors import Refused
from backends.folder.host import Descriptor, shown
from backends.tree import BLOCK, Reader, clipped

# Readers share a quarter of the process's descriptors. Any further reader opens for each read.
_held: set[int] = set()
_NO_KERNEL_COPY = {errno.EXDEV, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM, errno.EINTR}


def can_hold_descriptor() -> bool:
    return len(_held) < resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4


class FileReader(Reader):
    """A file as a descriptor, which the reader then owns, or as a way to get one."""

    def __init__(self, path: bytes, found: os.stat_result, source: int | Callable[[], int]) -> None:
        self._source = source
        if isinstance(source, int):
            _held.add(source)
        self._path = path
        self._identity = (found.st_dev, found.st_ino)
        self._is_sparse = found.st_blocks * 512 < found.st_size
        self.size = found.st_size

    def __del__(self) -> None:
        if isinstance(self._source, int):
            _held.discard(self._source)
            os.close(self._source)

    def _opened(self) -> AbstractContextManager[int]:
        if isinstance(self._source, int):
            return nullcontext(self._source)
        try:
            fd = self._source()
        except FileNotFoundError:
            raise self._changed() from None
        found = os.fstat(fd)
        if (found.st_dev, found.st_ino) != self._identity:
            os.close(fd)
            raise self._changed()
        return Descriptor(fd)

    def _changed(self) -> Refused:
        return Refused(errno.ESTALE, f"another program changed {shown(self._path)} as it was read")

    def read(self, offset: int, size: int) -> bytes:
        size = min(size, self.size - offset)
        if size <= 0:
            return b""
        with self._opened() as fd:
            data = os.pread(fd, size, offset)
            while len(data) < size:
                more = os.pread(fd, size - len(data), offset + len(data))
                if not more:
                    raise self._changed()
                data += more
        return data

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        return self._data_from(0)

    def data_within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        return clipped(self._data_from(start), start, end)

    def _data_from(self, end: int) -> Iterator[tuple[int, int]]:
        if not self._is_sparse:
            yield from super().data_ranges()
            return
        while end < self.size:
            with self._opened() as fd:
                try:
                    start = os.lseek(fd, end, os.SEEK_DATA)
                    end = min(os.lseek(fd, start, os.SEEK_HOLE), self.size)
                except OSError as error:
                    if error.errno != errno.ENXIO:
                        raise
                    if os.fstat(fd).st_size < self.size:
                        raise self._changed() from None
                    return
            if start < end:
                yield start, end

    def copy_to(self, target: int, offset: int, start: int, end: int) -> int:
        """Have the kernel copy or share bytes from `offset` on. Returns how far `target` got."""
        with self._opened() as fd:
            try:
                while start < end:
                    count = libc.copy_file_range(fd, target, end - start, offset, start)
                    if not count:
                        break
                    start, offset = start + count, offset + count
            except OSError as error:
                if error.errno not in _NO_KERNEL_COPY:
                    raise
        return start


class Generated(Content):
    """A file whose size is known only once it is written, as with compressed data."""

    def __init__(self, write: Callable[[int], None]) -> None:
        super().__init__(0, ())
        self.write = write


def write_content(fd: int, content: Content) -> None:
    if isinstance(content, Generated):
        content.write(fd)
        return
    end = 0
    for start, end in content.data_ranges():
        index = bisect_right(content.extents, start, key=lambda extent: extent.end)
        for extent in content.extents[index : index + 1]:
            source = content.old if extent.data is None else extent.data
            offset = start if extent.data is None else extent.offset + start - extent.start
            if isinstance(source, FileReader):
                start = source.copy_to(fd, offset, start, min(end, extent.end))
        for offset in range(start, end, BLOCK):
            write_at(fd, content.read(offset, min(BLOCK, end - offset)), offset)
    if end < content.size:
        os.ftruncate(fd, content.size)
