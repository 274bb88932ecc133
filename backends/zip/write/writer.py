"""The commit protocol. At every moment the last end record in the file is that of a whole commit.

1. Park a copy of the old directory beyond all that will be written, and sync.
2. Write the new entries and directory where the old directory was, and sync.
3. Truncate the parked copy away, and sync. This is the commit.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from isal.isal_zlib import crc32

from backends.common.durable import sync_name, write_at
from backends.common.lock import WriterLock
from backends.errors import Refused, StoreError
from backends.zip.format import records as r
from backends.zip.format.directory import MAX_SIZE, Directory
from backends.zip.format.locate import REACH, Layout, locate
from backends.zip.format.source import FileSource
from backends.zip.write.output import Output

_PAGE = 4096
_ZEROS = 1 << 20


class Writer:
    """The holder of the lock calls `begin`, adds entries, and then `commit` or `abort`."""

    def __init__(self, source: FileSource, layout: Layout, directory: Directory) -> None:
        self._source, self._fd = source, source.fd
        self._layout, self._directory = layout, directory
        self._version = source.version()
        self._overwritten: list[tuple[int, int]] = []  # ranges past `free` that may not be zeros

    @property
    def directory_start(self) -> int:
        return self._layout.start

    @property
    def free(self) -> int:
        """Where the next entry goes."""
        return self._layout.free

    def recover(self) -> bool:
        """Remove what a crash left. Returns whether there was anything."""
        crashed = self._layout.misplaced or self._version.size != self._layout.end
        if crashed:
            self._cut_torn_copy()
            self.abort()
        return crashed

    def begin(self, expected: int) -> Output:
        """`expected` bytes of entries and their records will come, or more at some cost."""
        self.check_untouched()
        if expected > 64 * _ZEROS:
            space = os.fstatvfs(self._fd)
            if space.f_blocks and expected > space.f_bfree * space.f_frsize:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self._source.location)
        self._overwritten.append((self._layout.free, self._layout.end))
        tail = r.TAIL_SIZE + len(self._layout.comment)
        self._make_room(self._layout.free + expected + self._directory.size + tail)
        return Output(self._fd, self._layout.free, self._make_room)

    def allocate(self, output: Output, size: int) -> None:
        """Make the next `size` bytes zeros that are on the disk, so a mapping cannot fault."""
        start, end = output.position, output.position + size
        output.skip(size)
        self._make_room(end)
        if size:
            os.posix_fallocate(self._fd, start, size)
        for low, high in self._overwritten:
            for at in range(max(low, start), min(high, end), _ZEROS):
                write_at(self._fd, bytes(min(_ZEROS, high - at, end - at)), at)

    def overwrite(self, offset: int, data: bytes) -> None:
        """For bytes that the last commit does not use."""
        write_at(self._fd, data, offset)

    def commit(self, output: Output, directory: Directory) -> None:
        if directory.size > MAX_SIZE:
            raise Refused(errno.EFBIG, f"a central directory has at most {MAX_SIZE >> 30} GiB")
        start, comment = output.position, self._layout.comment
        tail = r.pack_tail(directory.count, start, directory.size, comment)
        self._finish(output, directory, tail)
        self._directory = directory
        self._layout = Layout(
            start=start, tail=tail, comment=comment, free=start, end=output.position
        )

    def abort(self) -> None:
        """Put the old directory back. If this fails too, the parked copy still serves."""
        layout = self._layout
        if layout.misplaced:
            output = Output(self._fd, layout.start, self._make_room)
            self._finish(output, self._directory, layout.tail)

    def _finish(self, output: Output, directory: Directory, tail: bytes) -> None:
        layout = self._layout
        output.write_all(directory.chunks())
        output.write(tail)
        output.flush()
        os.fdatasync(self._fd)
        parked, layout.parked = layout.parked, None
        try:
            os.ftruncate(self._fd, output.position)
        except OSError:
            layout.parked = parked
            raise
        layout.end = output.position
        os.fdatasync(self._fd)
        layout.misplaced = False
        self._overwritten.clear()
        self._version = self._source.version()

    def _make_room(self, end: int) -> None:
        layout, directory = self._layout, self._directory
        if layout.parked is not None:
            if end <= layout.parked:
                return
            # Twice as far each time, or a long batch would copy the directory again and again.
            end += end - layout.free
        # The gap of zeros tells a torn copy from padding. On a page boundary, the park record
        # shares its sector with the directory's start, so neither reaches the disk alone.
        home_end = layout.free + directory.size + r.TAIL_SIZE + REACH
        at = max(end, home_end, layout.end + REACH)
        at += -at % _PAGE
        crc = 0
        for chunk in directory.chunks():
            crc = crc32(chunk, crc)
        crc = r.park_crc(crc, layout.comment, layout.free)
        was_misplaced, layout.misplaced = layout.misplaced, True
        self._cut_torn_copy()
        copy = Output(self._fd, at)
        try:
            copy.write(r.PARK.pack(r.PARK_SIGNATURE, r.PARK_VERSION, at, layout.free, crc))
            copy.write_all(directory.chunks())
            copy.write(
                r.pack_tail(directory.count, at + r.PARK.size, directory.size, layout.comment)
            )
            copy.flush()
            os.fdatasync(self._fd)
        except BaseException:
            with suppress(OSError):
                self._cut_torn_copy()
                layout.misplaced = was_misplaced
            raise
        layout.parked, layout.end = at, copy.position
        self._overwritten.append((at, copy.position))

    def _cut_torn_copy(self) -> None:
        if os.fstat(self._fd).st_size > self._layout.end:
            os.ftruncate(self._fd, self._layout.end)
            os.fdatasync(self._fd)
            self._version = self._source.version()

    def check_untouched(self, by_name: bool = False) -> None:
        """The lock binds only fusefs, and we must not write over the work of another program.

        Commits follow a file that was renamed. Replacing it is safe only `by_name`.
        """
        source = self._source
        if not os.fstat(self._fd).st_nlink or (by_name and source.current() is not source):
            raise StoreError(
                f"{source.location} was removed or replaced by another program; "
                "copy your changes out and open it again"
            )
        if not self._layout.misplaced and source.version() != self._version:
            layout, found, version = locate(source)
            if layout != self._layout or found.records != self._directory.joined():
                raise StoreError(
                    f"{source.location} was changed by another program; "
                    "copy your changes out and open it again"
                )
            self._version = version


@contextmanager
def undone_on_failure(abort: Callable[[], None]) -> Iterator[None]:
    """The caller hears of the first failure, even if `abort` meets another."""
    try:
        yield
    except BaseException:
        with suppress(OSError):
            abort()
        raise


def draft_path(path: str) -> str:
    folder, name = os.path.split(os.fsencode(path))
    return os.fsdecode(os.path.join(folder, b".%b.%08x.fusefs-new" % (name[:200], crc32(name))))


def create_empty(path: str) -> None:
    """Raises FileExistsError rather than overwrite."""
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        write_at(fd, r.pack_tail(0, 0, 0, b""), 0)
        os.fsync(fd)
    except BaseException:
        os.unlink(path)
        raise
    finally:
        os.close(fd)
    sync_name(path)


class Replacement:
    """A new file beside an archive whose lock we hold. Readers of the old one keep it."""

    def __init__(self, path: str) -> None:
        self._path, self._draft = path, draft_path(path)
        with suppress(FileNotFoundError):
            os.unlink(self._draft)
        self._fd = os.open(self._draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self.output = Output(self._fd, 0)

    def install(self) -> WriterLock:
        """Returns the lock on the new file. The caller syncs the folder."""
        self.output.flush()
        old = os.stat(self._path)
        with suppress(OSError):
            os.fchown(self._fd, old.st_uid, old.st_gid)
        with suppress(OSError):
            for name in os.listxattr(self._path):
                os.setxattr(self._fd, name, os.getxattr(self._path, name))
        with suppress(PermissionError):
            os.fchmod(self._fd, stat.S_IMODE(old.st_mode))
        os.fsync(self._fd)
        lock = WriterLock(self._draft, self._path)
        os.rename(self._draft, self._path)
        return lock

    def close(self) -> None:
        os.close(self._fd)
        with suppress(FileNotFoundError):
            os.unlink(self._draft)
