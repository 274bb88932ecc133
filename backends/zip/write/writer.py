"""Committing to an archive in place, so that a crash at any moment leaves a whole commit.

A ZIP archive ends with its central directory, and readers find that through the end record at the
end of the file. New entries belong where the directory is now, so a plain append destroys the only
list of the old entries before the new list exists.

The invariant: the last complete end record in the file leads to the directory of a whole commit.
Three steps keep it:

1. Write a copy of the old directory beyond all that the commit will write, and sync. We call this
   parking it. Readers now use the copy, so the original may be overwritten.
2. Write the new entries and the new directory where the old directory was, and sync.
3. Truncate the parked copy away, and sync. This is the commit.

A crash in step 1 leaves a torn copy, which `format.locate` passes over. A crash after it leaves an
ordinary archive with a gap before its directory. `Writer.recover` tidies up both.

The price is three syncs and a second write of the directory. Writing a new file and renaming it
would copy all the data for each commit. Appending after the old end record would leave a dead
directory behind each commit, and other programs could not open the file while one is under way.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from isal.isal_zlib import crc32

from backends.common.durable import sync_name, write_at
from backends.common.lock import WriterLock, require_in_place
from backends.errors import Refused, StoreError
from backends.zip.format import records as r
from backends.zip.format.central_directory import MAX_SIZE, CentralDirectory
from backends.zip.format.locate import END_SEARCH, Placement, locate
from backends.zip.format.source import FileSource
from backends.zip.write.output import Output

_PAGE = 4096
_ZEROS = 1 << 20


class Writer:
    """The holder of the lock calls `begin`, adds entries, and then `commit` or `abort`."""

    def __init__(
        self, source: FileSource, placement: Placement, directory: CentralDirectory, zip64: bool
    ) -> None:
        """With `zip64`, the end records have that form whether or not they need it."""
        self._source, self._fd, self._zip64 = source, source.fd, zip64
        self._placement, self._directory = placement, directory
        self._version = source.version()
        self._overwritten: list[tuple[int, int]] = []  # ranges past `free` that may not be zeros

    @property
    def directory_start(self) -> int:
        return self._placement.start

    @property
    def free(self) -> int:
        """Where the next entry goes."""
        return self._placement.free

    @property
    def tail(self) -> bytes:
        return self._placement.tail

    def recover(self) -> bool:
        """Remove what a crash left. Returns whether there was anything."""
        crashed = self._placement.misplaced or self._version.size != self._placement.end
        if crashed:
            self._cut_torn_copy()
            self.abort()
        return crashed

    def begin(self, expected: int, compressible: int = 0) -> Output:
        """Park the directory, and return the output for the new entries.

        `expected` estimates the bytes of the entries and their records. If more come, the directory
        is parked again, further out. The `compressible` among them may take no room at all.
        """
        self.check_untouched()
        if expected > 64 * _ZEROS:
            space = os.fstatvfs(self._fd)
            if space.f_blocks and expected - compressible > space.f_bfree * space.f_frsize:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self._source.location)
        self._overwritten.append((self._placement.free, self._placement.end))
        tail = r.TAIL_SIZE + len(self._placement.comment)
        self._make_room(self._placement.free + expected + self._directory.size + tail)
        return Output(self._fd, self._placement.free, self._make_room)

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

    def overwrite(self, offset: int, data: bytes | memoryview) -> None:
        """Write in place. The caller must know that the last commit does not use these bytes."""
        write_at(self._fd, data, offset)

    def sync(self) -> None:
        os.fdatasync(self._fd)

    def commit(self, output: Output, directory: CentralDirectory) -> None:
        if directory.size > MAX_SIZE:
            raise Refused(errno.EFBIG, f"a central directory has at most {MAX_SIZE >> 30} GiB")
        start, comment = output.position, self._placement.comment
        tail = self._tail_at(start, directory)
        self._finish(output, directory, tail)
        self._directory = directory
        self._placement = Placement(
            start=start, tail=tail, comment=comment, free=start, end=output.position
        )

    def _tail_at(self, start: int, directory: CentralDirectory) -> bytes:
        comment = self._placement.comment
        return r.pack_tail(directory.count, start, directory.size, comment, self._zip64)

    def abort(self) -> None:
        """Put the old directory back. If that fails too, readers still have the parked copy."""
        placement = self._placement
        if placement.misplaced:
            output = Output(self._fd, placement.start, self._make_room)
            self._finish(output, self._directory, placement.tail)

    def _finish(self, output: Output, directory: CentralDirectory, tail: bytes) -> None:
        """Steps 2 and 3: write the directory and its end records, then truncate the file there."""
        placement = self._placement
        output.write_all(directory.chunks())
        output.write(tail)
        output.flush()
        os.fdatasync(self._fd)
        parked, placement.parked = placement.parked, None
        try:
            os.ftruncate(self._fd, output.position)
        except OSError:
            placement.parked = parked
            raise
        placement.end = output.position
        os.fdatasync(self._fd)
        placement.misplaced = False
        self._overwritten.clear()
        self._version = self._source.version()

    def _make_room(self, end: int) -> None:
        """Step 1: see that a parked copy of the old directory lies at or beyond `end`."""
        placement, directory = self._placement, self._directory
        if placement.parked is not None:
            if end <= placement.parked:
                return
            # Double the room each time, so that a long batch parks the directory only a few times.
            end += end - placement.free
        # A long gap of zeros before the copy lets `locate` tell a torn copy from bytes that another
        # program put after the archive. The copy starts on a page boundary so that the park record
        # and the start of the directory share a sector, and neither reaches the disk alone.
        home_end = placement.free + directory.size + r.TAIL_SIZE + END_SEARCH
        at = max(end, home_end, placement.end + END_SEARCH)
        at += -at % _PAGE
        crc = 0
        for chunk in directory.chunks():
            crc = crc32(chunk, crc)
        crc = r.park_crc(crc, placement.comment, placement.free)
        was_misplaced, placement.misplaced = placement.misplaced, True
        self._cut_torn_copy()
        copy = Output(self._fd, at)
        try:
            copy.write(r.PARK.pack(r.PARK_SIGNATURE, r.PARK_VERSION, at, placement.free, crc))
            copy.write_all(directory.chunks())
            copy.write(self._tail_at(at + r.PARK.size, directory))
            copy.flush()
            os.fdatasync(self._fd)
        except BaseException:
            with suppress(OSError):
                self._cut_torn_copy()
                placement.misplaced = was_misplaced
            raise
        placement.parked, placement.end = at, copy.position
        self._overwritten.append((at, copy.position))

    def _cut_torn_copy(self) -> None:
        if os.fstat(self._fd).st_size > self._placement.end:
            os.ftruncate(self._fd, self._placement.end)
            os.fdatasync(self._fd)
            self._version = self._source.version()

    def check_untouched(self, by_name: bool = False) -> None:
        """The lock binds only fusefs, and we must not write over the work of another program.

        A commit may follow a file that was renamed. A caller that will rename a new file over the
        path passes `by_name`, which also requires that the path still leads to our file.
        """
        source = self._source
        require_in_place(self._fd, source.location, may_move=not by_name)
        if not self._placement.misplaced and source.version() != self._version:
            placement, found, version = locate(source)
            if placement != self._placement or found.records != self._directory.joined():
                raise StoreError(
                    f"{source.location} was changed by another program; "
                    "copy your changes out and open it again"
                )
            self._version = version


@contextmanager
def undone_on_failure(abort: Callable[[], None]) -> Iterator[None]:
    """Call `abort` if the block fails. The block's error is raised even if `abort` fails too."""
    try:
        yield
    except BaseException:
        with suppress(OSError):
            abort()
        raise


def replacement_path(path: str) -> str:
    folder, name = os.path.split(os.fsencode(path))
    return os.fsdecode(os.path.join(folder, b".%b.%08x.fusefs-new" % (name[:200], crc32(name))))


def create_empty(path: str, zip64: bool = False, mode: int = 0o666) -> None:
    """Raises FileExistsError rather than overwrite."""
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        write_at(fd, r.pack_tail(0, 0, 0, b"", zip64), 0)
        os.fsync(fd)
    except BaseException:
        os.unlink(path)
        raise
    finally:
        os.close(fd)
    sync_name(path)


class Replacement:
    """A new file that is written beside an archive and then renamed over it.

    The caller holds the archive's lock. Readers that have the old file open go on reading it.
    """

    def __init__(self, path: str, same_owner: bool = False) -> None:
        """With `same_owner` it fails, rather than give the archive another owner, group or mode."""
        self._path, self._new_path, self._same_owner = path, replacement_path(path), same_owner
        with suppress(FileNotFoundError):
            os.unlink(self._new_path)
        self._fd = os.open(self._new_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self.output = Output(self._fd, 0)

    def install(self) -> tuple[FileSource, WriterLock]:
        """Returns the new file, and its lock. The caller syncs the folder."""
        self.output.flush()
        source = FileSource(self._new_path, writable=True, location=self._path)
        old = os.stat(self._path)
        with suppress(OSError):
            os.fchown(self._fd, old.st_uid, old.st_gid)
        with suppress(OSError):
            for name in os.listxattr(self._path):
                os.setxattr(self._fd, name, os.getxattr(self._path, name))
        with suppress(PermissionError):
            os.fchmod(self._fd, stat.S_IMODE(old.st_mode))
        new = os.fstat(self._fd)
        is_same = (new.st_uid, new.st_gid, new.st_mode) == (old.st_uid, old.st_gid, old.st_mode)
        if self._same_owner and not is_same:
            raise Refused(errno.EPERM, "a new file could not be given its owner and mode")
        os.fsync(self._fd)
        lock = WriterLock(self._new_path, self._path)
        os.rename(self._new_path, self._path)
        return source, lock

    def close(self) -> None:
        os.close(self._fd)
        with suppress(FileNotFoundError):
            os.unlink(self._new_path)
