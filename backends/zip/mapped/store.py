"""An append-only mapping from keys to the entries of a ZIP archive, served from one memory map."""

import errno
import math
import operator
import os
import stat
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, Self

from backends.common.buffers import flat_bytes
from backends.common.durable import sync_name
from backends.common.forks import freed_in_child
from backends.common.lock import WriterLock
from backends.errors import Refused
from backends.store import Options
from backends.tree import BytesReader
from backends.zip.format import records as r
from backends.zip.format.names import RESERVED, normalised
from backends.zip.format.source import FileSource
from backends.zip.mapped.pending import PendingCommit
from backends.zip.read.contents import is_plain
from backends.zip.read.mapping import FileMapping
from backends.zip.write.archive import Archive
from backends.zip.write.plan import new_entry
from backends.zip.write.writer import Replacement, create_empty, undone_on_failure

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray


class KeyExists(Refused, KeyError, ValueError):
    """The key, or a directory or file in its way, is already in the archive."""

    def __init__(self, message: str) -> None:
        super().__init__(errno.EEXIST, message)

    def __str__(self) -> str:
        return str(self.args[0])


class ArchiveFull(Refused, ValueError):
    """The append would take the file past `max_file_size`."""


class MmapZipStore(Mapping[str, memoryview]):
    """Modes: `r` reads, `r+` also appends, `w+` creates a missing archive, `w` starts afresh."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        mode: str = "r",
        max_file_size: int = 1 << 40,
        *,
        password: bytes | None = None,
    ) -> None:
        if mode not in ("r", "r+", "w+", "w"):
            raise ValueError(f"the mode must be 'r', 'r+', 'w+' or 'w', not {mode!r}")
        max_file_size = operator.index(max_file_size)
        self.path, self.mode, self.max_file_size = os.path.realpath(path), mode, max_file_size
        if mode != "r" and max_file_size < r.TAIL_SIZE:
            raise ArchiveFull(errno.EFBIG, f"max_file_size must be at least {r.TAIL_SIZE}")
        self._lock = freed_in_child(threading.RLock())
        self._batches = 0
        self._batch_failed = False
        options = Options(writable=mode != "r", password=(lambda: password) if password else None)
        archive = _open(self.path, mode, options)
        try:
            if mode != "r":
                archive.writer.check_untouched()  # refuses an encrypted archive
            source = archive.contents.source
            assert isinstance(source, FileSource)
            self._fd, size = source.fd, source.version().size
            length = size if mode == "r" else max(size, max_file_size)
            archive.contents.mapping = FileMapping(self._fd, 0, length)
        except BaseException:
            archive.close()
            raise
        self._pending = PendingCommit(archive)
        self._opened: Archive | None = archive

    @property
    def _archive(self) -> Archive:
        if self._opened is None:
            raise ValueError(f"the store of {self.path} is closed")
        return self._opened

    def close(self) -> None:
        """Drops an unfinished reservation. Views stay valid, and keep the mapping alive."""
        with self._lock:
            if self._opened:
                try:
                    self._abort()
                finally:
                    self._opened.close()
                    self._opened = None
                    del self._pending  # it holds the archive, and so the mapping

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        # Closing detaches any reservation, whose view must not reach the file once the lock is free
        # for another writer.
        if getattr(self, "_opened", None):
            self.close()

    # Reading.

    def _entry(self, key: object) -> r.Entry | None:
        archive = self._archive
        if not isinstance(key, str) or key.endswith("/") or "\0" in key:
            return None
        name = _encoded(key)
        return self._pending.entries.get(name) or archive.catalog.entry(name)

    def __contains__(self, key: object) -> bool:
        with self._lock:
            return self._entry(key) is not None

    def __iter__(self) -> Iterator[str]:
        with self._lock:
            index, pending = self._archive.catalog.index, list(self._pending.entries)
        for names in ((name for name, _ in index.items()), pending):
            for name in names:
                if not name.endswith(b"/"):
                    yield name.decode(errors="surrogateescape")

    def __len__(self) -> int:
        with self._lock:
            return self._archive.catalog.index.count_without(b"/") + len(self._pending.entries)

    def __getitem__(self, key: str) -> memoryview:
        """A read-only view: of the mapping if the entry is stored and committed, else of a copy."""
        with self._lock:
            if (entry := self._entry(key)) is None:
                raise KeyError(key)
            name, contents = _encoded(key), self._archive.contents
            if name in self._pending.reserved:
                return self._pending.reserved[name].view.toreadonly()
            if name in self._pending.entries:
                # A view would fault, or show other bytes, if the batch were rolled back.
                with self._aborting():
                    self._pending.flush()
                return memoryview(contents.read(name, entry))
        view = contents.view(name, entry)
        return memoryview(contents.read(name, entry)) if view is None else view

    def try_mmap_as(
        self, key: str, dtype: "DTypeLike", shape: int | Sequence[int]
    ) -> "NDArray[Any] | None":
        """The entry as an array, without a copy. None if absent, packed, missized or unaligned."""
        import numpy

        kind = numpy.dtype(dtype)
        dimensions = tuple(int(each) for each in numpy.atleast_1d(shape))
        with self._lock:
            entry = self._entry(key)
            if not entry or not is_plain(entry):
                return None
            if entry.size != math.prod(dimensions) * kind.itemsize:
                return None
            reservation = self._pending.reserved.get(_encoded(key))
            view = reservation.view if reservation else self[key]
            if self._archive.contents.data_start(entry) % kind.alignment:
                return None
        return numpy.frombuffer(view, kind).reshape(dimensions)

    # Appending.

    def __setitem__(self, key: str, data: Any) -> None:
        """Append anything that offers a buffer, and commit unless this is in a batch."""
        flat = flat_bytes(data)
        # The output holds small pieces back, and the caller may change its buffer meanwhile.
        content = BytesReader(bytes(flat) if len(flat) <= 1 << 20 else flat)
        with self._lock:
            entry = self._admit(key, content.size)
            with self._aborting():
                self._pending.add(entry, content)
                self._commit_if_due()

    def __delitem__(self, key: str) -> None:
        raise Refused(errno.EPERM, f"cannot delete {key!r}: an MmapZipStore is append-only")

    def reserve(self, key: str, size: int) -> memoryview:
        """Zeroed, writable room for an entry, which `patch_crc` finishes."""
        # Convert to int, or a numpy integer would spread into every later offset.
        if (size := operator.index(size)) < 0:
            raise ValueError(f"cannot reserve {size} bytes")
        with self._lock:
            entry = self._admit(key, size)
            with self._aborting():
                return self._pending.reserve(entry, self._fd)

    def patch_crc(self, key: str) -> None:
        """Finish a reservation. Later writes through its view no longer reach the archive."""
        with self._lock:
            name = _encoded(key)
            if self._entry(key) is None:
                raise KeyError(key)
            if name not in self._pending.reserved:
                raise ValueError(f"{key!r} is not a reservation that is waiting to be finished")
            _ = self._archive.writer  # refuses a forked child, even in a batch
            with self._aborting():
                self._pending.finish(name)
                self._commit_if_due()

    @contextmanager
    def batch(self) -> Iterator[Self]:
        """Commit all appends of the block at its end, or none if it raises."""
        with self._lock:
            self._check_appendable()
            self._batches += 1
        try:
            yield self
        except BaseException:
            with self._lock, suppress(OSError):
                self._abort()
            raise
        finally:
            with self._lock:
                self._batches -= 1
                failed = self._batch_failed
                self._batch_failed = failed and self._batches > 0
        with self._lock, self._aborting():
            if failed or self._opened is None:
                raise ValueError("the batch was rolled back before its end")
            if not self._batches:
                self._check_appendable()
            self._commit_if_due()

    def _check_appendable(self) -> None:
        _ = self._archive.writer
        if self._batch_failed:
            raise ValueError("the batch was rolled back; leave it before appending more")
        if self._pending.reserved and not self._batches:
            waiting = os.fsdecode(next(iter(self._pending.reserved)))
            raise ValueError(f"the reservation {waiting!r} was not finished with patch_crc")

    def _admit(self, key: str, size: int) -> r.Entry:
        """The entry for a new key. A refusal leaves a batch as it was."""
        self._check_appendable()
        name = _encoded(key)
        if name.endswith(b"/") or normalised(name) != name or name.startswith(RESERVED + b"/"):
            raise ValueError(f"{key!r} is not a key: it must be a plain relative path")
        if self._entry(key):
            raise KeyExists(f"{key!r} is already in {self.path}, which is append-only")
        if self._pending.would_clash(name):
            raise KeyExists(f"{key!r} would make one path in {self.path} a file and a directory")
        entry = new_entry(name, size, stat.S_IFREG | 0o644, time.time_ns())
        entry.zip64, entry.needed = True, r.ZIP64_VERSION  # as its specification has it
        if (end := self._pending.size_with(entry)) > self.max_file_size:
            raise ArchiveFull(
                errno.EFBIG,
                f"{key!r} would grow {self.path} to {end} bytes, "
                f"past its max_file_size of {self.max_file_size}",
            )
        return entry

    def _commit_if_due(self) -> None:
        if not self._batches and not self._pending.reserved:
            self._pending.commit()
            self._pending = PendingCommit(self._archive)

    def _aborting(self) -> AbstractContextManager[None]:
        return undone_on_failure(self._abort)

    def _abort(self) -> None:
        self._batch_failed = self._batches > 0
        if self._opened:
            dropped, self._pending = self._pending, PendingCommit(self._opened)
            dropped.abort()


def _encoded(key: str) -> bytes:
    if not isinstance(key, str):
        raise TypeError(f"a key is a str, not {type(key).__name__}")
    return key.encode(errors="surrogateescape")


def _open(path: str, mode: str, options: Options) -> Archive:
    if mode in ("w", "w+"):
        with suppress(FileExistsError):
            create_empty(path, zip64=True)
            return Archive.open(path, options, zip64=True)
    if mode == "w" or (mode == "w+" and not os.path.getsize(path)):
        # A new file, because truncating would fault the views that others have of the old one.
        FileSource(path)
        old_lock = WriterLock(path)
        try:
            with closing(Replacement(path)) as new:
                new.output.write(r.pack_tail(0, 0, 0, b"", zip64=True))
                source, lock = new.install()
        finally:
            old_lock.release()
        sync_name(path)
        return Archive(source, options, lock, zip64=True)
    return Archive.open(path, options, zip64=True)
