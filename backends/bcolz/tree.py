"""A folder of datasets as a tree of `.npy` and JSON files."""

import errno
import hashlib
import os
import stat
import time
from collections.abc import Iterator
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from backends.bcolz.attrs import Attributes
from backends.bcolz.format.chunks import ArrayReader, StoredArray
from backends.bcolz.format.documents import MAX_JSON
from backends.bcolz.view import TABLE_ATTRS, Directory, Entry, View
from backends.common.paths import split
from backends.errors import Refused, StoreError
from backends.folder.host import shown
from backends.tree import BytesReader, Info, Reader, Tree, join

# Only a look at every chunk shows that bcolz has changed one in place. For an array of many
# files that look is repeated once a second for each thousand of them.
_SECONDS_PER_FILE = 0.001
_MANY_FILES = 256
_MOST_SCANS = 4096
_MOST_NOTES = 20


class _ChunkScan(Struct, frozen=True):
    """What a listing of an array's chunk files showed, and how long to trust it."""

    fingerprint: int
    newest_ns: int
    folder: Info | None = None
    good_until: float = 0


class DatasetTree(Tree):
    def __init__(self, view: View) -> None:
        self._view = view
        self._scans: dict[bytes, _ChunkScan] = {}
        self._problem_paths: set[bytes] = set()

    def forget(self) -> None:
        self._scans = {}

    def stat(self, path: bytes) -> Info | None:
        entry = self._view.resolve(path)
        return None if entry is None else self._notice_and_describe(path, entry)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        folder = self._view.resolve(path)
        if not isinstance(folder, Directory):
            raise _failure(errno.ENOTDIR if folder else errno.ENOENT, path)
        entries = self._view.entries(folder).items()
        return iter(
            [(name, self._notice_and_describe(join(path, name), entry)) for name, entry in entries]
        )

    def _notice_and_describe(self, path: bytes, entry: Entry) -> Info:
        self.notice(path, entry)
        return self.describe(entry)

    def notice(self, path: bytes, entry: Entry | None) -> str | None:
        """Return what is wrong with an entry, and remember it for `problems_met`."""
        reason = entry.problem if isinstance(entry, Directory | Attributes) else None
        if reason and len(self._problem_paths) <= _MOST_NOTES:
            self._problem_paths.add(path)
        if reason and isinstance(entry, Directory):
            return f"the dataset is shown as its stored files, because {reason}"
        return reason

    def paths_met(self) -> set[bytes]:
        return set(self._problem_paths)

    def problems_met(self) -> Iterator[str]:
        """The problems that still exist among the entries seen so far. This walks nothing."""
        found = []
        for path in sorted({b"", *self._problem_paths}):
            self._problem_paths.discard(path)
            with suppress(OSError, StoreError):
                if reason := self.notice(path, self._view.resolve(path)):
                    found.append(f"{shown(path)}: {reason}")
        yield from found[:_MOST_NOTES]
        if len(found) > _MOST_NOTES:
            yield "and more; see 'fusefs check'"

    def open(self, path: bytes) -> Reader:
        with self._view.folder.moving:
            entry = self._view.resolve(path)
            if entry is None:
                raise _failure(errno.ENOENT, path)
            return self.reader(entry)

    def reader(self, entry: Entry) -> Reader:
        if isinstance(entry, StoredArray):
            return ArrayReader(self._view.folder, entry)
        if isinstance(entry, Attributes) and entry.text is not None:
            return BytesReader(entry.text)
        if isinstance(entry, Directory):
            raise Refused(errno.EISDIR)
        return self._view.folder.open(entry.place)

    def describe(self, entry: Entry) -> Info:
        if isinstance(entry, StoredArray):
            return self._describe_array(entry)
        is_attributes = isinstance(entry, Attributes)
        if is_attributes or (entry.info.is_file and TABLE_ATTRS in split(entry.place)[1]):
            # A JSON file moves into and out of a dataset as its array comes and goes. Its stamp
            # is a hash of its text, so that a mount does not take the move for an outside change.
            with suppress(OSError, StoreError):
                file = self.reader(entry)
                if isinstance(file, BytesReader) or file.size <= MAX_JSON:
                    stamp = hashlib.sha256(file.read(0, file.size)).digest()
                    return replace(entry.info, size=file.size, stamp=stamp, allocated=None)
        return entry.info

    def _describe_array(self, entry: StoredArray) -> Info:
        folder = self._view.folder.stat(entry.data)
        scan = _ChunkScan(0, 0)
        if folder and folder.is_dir:
            scan = self._scan(entry.data, folder)
        else:
            folder = self._view.folder.stat(entry.base) or Info(0o700)
        is_newer = scan.newest_ns > folder.ctime_ns
        return replace(
            folder,
            mode=stat.S_IFREG | folder.mode & 0o666,
            size=entry.header.file_size,
            allocated=None,
            mtime_ns=scan.newest_ns if is_newer else folder.mtime_ns,
            stamp=(entry.header.raw, entry.storage.grid, scan.fingerprint),
        )

    def _scan(self, data: bytes, folder: Info) -> _ChunkScan:
        scans, folder = self._scans, replace(folder, atime_ns=0)
        known = scans.get(data)
        if known and known.folder == folder and time.monotonic() < known.good_until:
            return known
        try:
            files = [info for _, info in self._view.folder.list(data)]
        except (PermissionError, FileNotFoundError):
            files = []
        scan = _ChunkScan(
            hash(frozenset(info.stamp for info in files)),
            max((min(info.mtime_ns, info.ctime_ns) for info in files), default=0),
            folder,
            time.monotonic() + len(files) * _SECONDS_PER_FILE,
        )
        if len(files) > _MANY_FILES:
            if len(scans) >= _MOST_SCANS:
                scans.clear()
            scans[data] = scan
        return scan


def _failure(code: int, path: bytes) -> OSError:
    return OSError(code, os.strerror(code), os.fsdecode(path))
