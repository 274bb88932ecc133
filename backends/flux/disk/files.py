"""`content.files`: a folder with a file for each blob."""

import errno
import os
from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager, suppress

import msgspec

from backends.common.durable import sync_path
from backends.common.lock import WriterLock
from backends.common.modes import close_to_others, take_after
from backends.errors import Damaged, Refused
from backends.flux.disk.backing import (
    RECORDS_VERSION,
    Backing,
    Checkpoint,
    Versioned,
    check_version,
    give_to_owner,
    make_folder,
    readable,
)
from backends.flux.objects.treeobj import (
    BLOBREF,
    EMPTY_DIR,
    MAX_BLOB,
    PARSE_ERRORS,
    digest_of,
    missing,
    verified,
)
from backends.store import Progress
from backends.tree import Bytes

_CHECKPOINT = "kvs-primary"
_HISTORY = "fusefs-history"  # a record a line, oldest first
_SNAPSHOTS = "fusefs-snapshots"
_SCRATCH = "fusefs-scratch"
_LOST = "fusefs-lost"  # a record a line
_CLOCK_SLACK_NS = 60 * 10**9


class _Snapshots(Versioned, frozen=True):
    snapshots: dict[str, msgspec.Raw]


def holds_records(path: str) -> bool:
    """Whether a folder has a checkpoint or our history.

    The history is enough, since `restore` brings a lost checkpoint back from it.
    """
    return any(os.path.exists(os.path.join(path, name)) for name in (_CHECKPOINT, _HISTORY))


def create_files(path: str, first: Checkpoint) -> None:
    if not os.path.isdir(path):
        make_folder(path, is_store=True)
        give_to_owner(path, os.path.dirname(path) or ".")
    if os.listdir(path):
        raise Refused(errno.EEXIST, f"{path} already exists; choose another name")
    close_to_others(path)
    backing = FilesBacking(path, path, writable=True)
    try:
        with backing.transaction():
            backing.put(first.rootref, EMPTY_DIR)
            backing.set_checkpoint(first.encode())
    finally:
        backing.close()


class FilesBacking(Backing):
    def __init__(self, path: str, location: str, writable: bool) -> None:
        self._path, self._location = path + "/", location
        with suppress(Damaged):
            self.snapshots()  # refuses a newer version
        self.lock = WriterLock(path, location) if writable else None
        self._unsynced: dict[str, bool] = {}  # blobref: whether this transaction made its file
        self._logged: bytes | None = None

    def load(self, ref: str) -> bytes:
        data = self._read(ref)
        if data is None:
            raise missing(ref)
        return verified(ref, data)

    def sizes(self, refs: Sequence[str]) -> dict[str, int]:
        found = {}
        for ref in refs:
            with suppress(FileNotFoundError):
                found[ref] = os.stat(self._path + ref).st_size
        return found

    def checkpoint(self) -> bytes | None:
        return self._read(_CHECKPOINT)

    def history(self) -> list[bytes]:
        head = self.checkpoint()
        # A line without its closing brace is an append that a crash cut short.
        lines = [line for line in (self._read(_HISTORY) or b"").split(b"\n") if line[-1:] == b"}"]
        return [*dict.fromkeys([_one_line(head), *lines[::-1]] if head else lines[::-1])]

    def snapshots(self) -> dict[str, bytes]:
        data = self._read(_SNAPSHOTS)
        if data is None:
            return {}
        try:
            check_version(msgspec.json.decode(data, type=Versioned).version, self._location)
            found = msgspec.json.decode(data, type=_Snapshots).snapshots
        except PARSE_ERRORS:
            raise Damaged(f"{self._path}{_SNAPSHOTS} cannot be parsed") from None
        return {name: bytes(record) for name, record in found.items()}

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            yield
            self._sync_blobs()
        except BaseException:
            # On a full disk, what this attempt wrote is in the way of the next one.
            for ref, is_new in self._unsynced.items():
                if is_new:
                    with suppress(OSError):
                        os.unlink(self._path + ref)
            raise
        finally:
            self._unsynced = {}

    def put(self, ref: str, data: Bytes) -> None:
        if ref in self._unsynced:
            return
        stored = None
        with suppress(Damaged):
            stored = self._read(ref)
        # One that is already there may be left from a crash, and so needs its sync as well.
        self._unsynced[ref] = stored is None
        if stored != bytes(data):
            with open(self._path + ref, "wb", opener=self._opener) as file:
                file.write(data)

    def set_checkpoint(self, record: bytes) -> None:
        old = self.checkpoint()
        if old and old != self._logged:
            self._log(old)
        self._sync_blobs()
        self._replace(_CHECKPOINT, record)
        with suppress(OSError):  # the commit stands, and the next one logs this record
            self._log(record)

    def set_snapshot(self, name: str, record: bytes | None) -> None:
        records = {each: msgspec.Raw(old) for each, old in self.snapshots().items() if each != name}
        if record is not None:
            records[name] = msgspec.Raw(record)
        self._replace(_SNAPSHOTS, msgspec.json.encode(_Snapshots(RECORDS_VERSION, records)))

    def written_after(self, named: Sequence[Checkpoint], most: int | None) -> list[tuple[str, int]]:
        since = max((each.root.time_ns for each in named), default=0)
        found = []
        with os.scandir(self._path) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    if BLOBREF.match(entry.name) and (time_ns := entry.stat().st_mtime_ns) > since:
                        found.append((entry.name, time_ns))
        if named and dict(found).get(named[0].rootref, 0) > since + _CLOCK_SLACK_NS:
            return []  # a copy that did not keep the times, in which every old root looks new
        return sorted(found, key=lambda each: each[1])[-(most or 0) :]

    def lost(self) -> list[bytes]:
        return (self._read(_LOST) or b"").splitlines()

    def set_lost(self, records: Sequence[bytes]) -> None:
        self._replace(_LOST, b"\n".join(records))

    def garbage_bytes(self, digests: Set[bytes]) -> int:
        return sum(self.sizes(self._garbage(digests)).values())

    def sweep(self, records: Set[bytes], digests: Set[bytes], progress: Progress) -> None:
        history = self.history()
        kept = [record for record in reversed(history) if record in records]
        if len(kept) < len(history):
            self._replace(_HISTORY, b"\n".join(kept))
        garbage = {*self._garbage(digests)}
        # Roots go first, so that one cannot be restored after a part of it has gone.
        roots = garbage & {each.rootref for each in map(readable, history) if each}
        progress(sum(map(self._remove, roots)))
        for name in garbage - roots:
            progress(self._remove(name))

    def _garbage(self, digests: Set[bytes]) -> list[str]:
        return [
            name
            for name in os.listdir(self._path)
            if name == _SCRATCH or (BLOBREF.match(name) and digest_of(name) not in digests)
        ]

    def _remove(self, name: str) -> int:
        size = os.lstat(self._path + name).st_size
        os.unlink(self._path + name)
        return size

    def stored_bytes(self) -> int:
        return sum(self.sizes(os.listdir(self._path)).values())

    def close(self) -> None:
        if self.lock:
            self.lock.release()

    def _read(self, name: str) -> bytes | None:
        try:
            with open(self._path + name, "rb", buffering=0) as file:
                if os.fstat(file.fileno()).st_size > MAX_BLOB:
                    raise Damaged(f"{name} is over the limit of {MAX_BLOB >> 30} GiB")
                return file.readall()
        except FileNotFoundError:
            return None
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EISDIR):
                raise
            raise Damaged(f"{name} cannot be read: {error.strerror}") from None

    def _sync_blobs(self) -> None:
        for ref in self._unsynced:
            sync_path(self._path + ref)
        if self._unsynced:
            sync_path(self._path)
        self._unsynced = {}

    def _log(self, record: bytes) -> None:
        self._write(_HISTORY, "ab", b"\n" + _one_line(record))
        self._logged = record

    def _replace(self, name: str, data: bytes) -> None:
        self._write(_SCRATCH, "wb", data)
        os.rename(self._path + _SCRATCH, self._path + name)
        sync_path(self._path)

    def _opener(self, path: str, flags: int) -> int:
        fd = os.open(path, flags, 0o600)
        take_after(fd, self._path + _CHECKPOINT, self._path)
        give_to_owner(fd, self._path)
        return fd

    def _write(self, name: str, mode: str, data: bytes) -> None:
        with open(self._path + name, mode, opener=self._opener) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())


def _one_line(record: bytes) -> bytes:
    return record.replace(b"\n", b"")
