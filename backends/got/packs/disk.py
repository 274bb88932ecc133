"""A store's files in a folder."""

import errno
import fcntl
import os
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from backends.common.cache import Recent
from backends.common.durable import sync_name, sync_path, write_at, write_parts
from backends.common.lock import WriterLock
from backends.common.modes import close_to_others, most_for_new, take_after
from backends.errors import Busy, Damaged, StoreError
from backends.got.packs.files import (
    MARKER,
    REFS,
    SMALL_FILE_MAX,
    SPARE_REFS,
    FileId,
    FileKind,
    Files,
    FileState,
    id_of,
    name_of,
)
from backends.got.packs.writers import STAGED, TAG_SIZE, WAITING, Lease, PendingName, Writers
from backends.tree import Bytes

_OPEN_FILES = 128
_DRAFT = "-draft"
_HELD = ".held"  # ends the name of a lock that is not a branch's
_DAMAGE = (errno.ENOENT, errno.EIO, errno.EISDIR, errno.ENOTDIR, errno.EBADMSG, errno.EUCLEAN)


class _OpenFile:
    """Closed when dropped, so never under a thread that is still reading it."""

    fd = -1

    def __init__(self, path: str) -> None:
        self.fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)

    def __del__(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)


class DiskFiles(Files):
    def __init__(self, location: str) -> None:
        self.location = location
        self._open = Recent[FileId, _OpenFile](_OPEN_FILES)
        self.writers = DiskWriters(location)
        self._locker: int | None = None  # the thread that has locked the refs

    def prepare(self) -> None:
        with suppress(FileExistsError):
            os.mkdir(self.location, most_for_new(self.location))
            sync_name(self.location)
        close_to_others(self.location)

    def replace(self, name: str, data: bytes) -> None:
        with self.refs_locked():
            self._replace(name, data)

    def is_empty(self) -> bool:
        return not os.path.exists(self.location) or not os.listdir(self.location)

    def load(self, name: str, known: FileState | None = None) -> FileState:
        try:
            file = _OpenFile(self._path(name))
            data = os.read(file.fd, min(os.fstat(file.fd).st_size, SMALL_FILE_MAX))
        except OSError as error:
            if error.errno not in _DAMAGE:
                raise
            data = None
        return known if known and known.data == data else FileState(data)

    def swap_refs(self, old: FileState, data: bytes) -> FileState | None:
        with self.refs_locked():
            if self.load(REFS, old) is not old:
                return None
            self._replace(REFS, data)
            # The spare serves only if the refs are damaged later, so it is not worth a sync.
            with suppress(OSError):
                _remove(self._path(SPARE_REFS))
                _write(self.location, self._path(SPARE_REFS), [data], sync=False)
            return FileState(data)

    @contextmanager
    def refs_locked(self) -> Iterator[None]:
        if self._locker == threading.get_ident():
            yield
            return
        fd = os.open(_lock_file(self.location, REFS), os.O_RDWR)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX)
            try:
                self._locker = threading.get_ident()
                yield
            finally:
                self._locker = None
                # A child that was forked meanwhile has the descriptor too, and would keep the lock.
                fcntl.flock(fd, fcntl.LOCK_UN)
        finally:
            os.close(fd)

    def overwrite(self, file: FileId, offset: int, data: bytes) -> None:
        fd = os.open(self._path(name_of(file)), os.O_WRONLY)
        try:
            write_at(fd, data, offset)
            os.fdatasync(fd)
        finally:
            os.close(fd)

    def overwrite_spare(self, data: bytes) -> None:
        with suppress(OSError):
            path = self._path(SPARE_REFS)
            fd = (
                os.open(path, os.O_WRONLY) if os.path.exists(path) else _create(self.location, path)
            )
            try:
                write_at(fd, data, 0)
                if os.fstat(fd).st_size > len(data):
                    os.ftruncate(fd, len(data))
            finally:
                os.close(fd)

    def _replace(self, name: str, data: bytes) -> None:
        draft = self._path(name + ".new")
        _remove(draft)
        _write(self.location, draft, [data])
        try:
            os.rename(draft, self._path(name))
            sync_path(self.location)
        except OSError as error:
            raise StoreError(f"cannot sync {self.location}: {error.strerror}") from error

    def read(self, file: FileId, offset: int, length: int) -> bytes:
        try:
            opened = self._opened(file)
            data = os.pread(opened.fd, length, offset)
        except OSError as error:
            raise _as_damage(file, error) from None
        if len(data) < length:
            raise Damaged(f"{name_of(file)} is cut short")
        return data

    def read_into(self, file: FileId, offset: int, out: memoryview) -> None:
        try:
            opened = self._opened(file)
            length = os.preadv(opened.fd, [out], offset)
        except OSError as error:
            raise _as_damage(file, error) from None
        if length < len(out):
            raise Damaged(f"{name_of(file)} is cut short")

    def _opened(self, file: FileId) -> _OpenFile:
        opened = self._open.get(file)
        if opened is None:
            opened = _OpenFile(self._path(name_of(file)))
            self._open.put(file, opened, 1)
        return opened

    def write(self, file: FileId, parts: Iterable[Bytes]) -> None:
        path = self._path(name_of(file))
        folder = os.path.dirname(path)
        _make_folder(self.location, folder)
        _write(self.location, path, parts)
        sync_path(folder)

    def delete(self, files: Iterable[FileId]) -> None:
        for file in files:
            self._open.discard(file)
            _remove(self._path(name_of(file)))

    def sync_deletions(self) -> None:
        for name in (*(kind.name.lower() for kind in FileKind), WAITING, STAGED):
            with suppress(FileNotFoundError):
                sync_path(self._path(name))

    def sizes(self) -> dict[FileId, int]:
        found = {}
        for kind in FileKind:
            for name in _names(self._path(kind.name.lower())):
                path = f"{kind.name.lower()}/{name}"
                if file := id_of(path):
                    with suppress(FileNotFoundError):
                        found[file] = os.stat(self._path(path)).st_size
        return found

    def space(self) -> os.statvfs_result:
        return os.statvfs(self.location)

    def uncached(self) -> "DiskFiles":
        files = DiskFiles(self.location)
        files.writers.tag = self.writers.tag
        files.use_cipher(self.cipher)
        return files

    def forget(self, file: FileId, offset: int, length: int) -> None:
        self._open.discard(file)

    def release_space(self) -> None:
        self._open.clear()

    def close(self) -> None:
        self.writers.close()
        self._open.clear()

    def _path(self, name: str) -> str:
        return f"{self.location}/{name}"


class DiskWriters(Writers):
    def __init__(self, location: str) -> None:
        self.location, self._held = location, ExitStack()
        self._entered: WriterLock | None = None

    @contextmanager
    def lock(self, branch: bytes) -> Iterator[None]:
        lock = WriterLock(self._branch_lock(self._tag(branch)), self.location)
        try:
            yield
        finally:
            lock.release()

    def enter(self, branch: bytes) -> None:
        self._entered = WriterLock(self._branch_lock(self._tag(branch)), self.location)
        self._held.callback(self._entered.release)
        self.tag = self._tag(branch)

    def require_in_place(self) -> None:
        if self._entered:
            self._entered.require_in_place()

    def other_writers(self, tidy: bool = True) -> dict[bytes, Lease | None]:
        tags = {self._tag(b"main")}
        writers: dict[bytes, Lease | None] = {}
        for name in _names(self._path("locks")):
            with suppress(ValueError):
                tags.add(bytes.fromhex(name))
            if re.fullmatch(rf"[0-9a-f]{{8}}\{_HELD}", name):
                if self.is_writer(tag := bytes.fromhex(name[:8])):
                    writers[tag] = Lease(b"", 0, seconds=1)
                elif tidy:
                    _remove(self._path(f"locks/{name}"))
        for tag in tags - {self.tag}:
            try:
                WriterLock(self._branch_lock(tag)).release()
            except Busy:
                writers[tag] = None
            except OSError:
                if tidy:
                    raise  # else the caller only looks, and may have no right to take a lock
        return writers

    def as_new_writer(self, lease: Lease) -> "DiskWriters":
        new = DiskWriters(self.location)
        new.tag, new.cipher = os.urandom(TAG_SIZE), self.cipher
        # It gets its name only when it is locked, or gc could take it for a dead writer's.
        draft = _lock_file(self.location, new.tag.hex() + _DRAFT)
        path = draft.removesuffix(_DRAFT) + _HELD
        new._entered = WriterLock(draft, self.location)
        new._held.callback(new._entered.release)
        new._entered.rename(path)
        new._held.callback(_remove, path)
        return new

    def is_writer(self, tag: bytes) -> bool:
        try:
            file = _OpenFile(self._path(f"locks/{tag.hex()}{_HELD}"))
            # Shared, so that those who ask do not take one another for the writer.
            fcntl.flock(file.fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def write_pending(self, name: PendingName, data: bytes) -> None:
        _make_folder(self.location, self._path(name.folder))
        # The draft has the name of a record, so that gc removes one that a crash has left.
        draft = self._path(f"{name.path}-{os.urandom(4).hex()}{_DRAFT}")
        _write(self.location, draft, [data], sync=False)
        os.rename(draft, self._path(name.path))

    def list_pending(self, folder: str, with_drafts: bool = False) -> dict[PendingName, int]:
        found = {}
        for path in (f"{folder}/{each}" for each in _names(self._path(folder))):
            if (name := PendingName.of(path)) and (with_drafts or not path.endswith(_DRAFT)):
                with suppress(FileNotFoundError):
                    found[name] = os.stat(self._path(path)).st_mtime_ns
        return found

    def delete_pending(self, names: Iterable[PendingName]) -> None:
        for name in names:
            _remove(self._path(name.path))

    def close(self) -> None:
        self._held.close()

    def _path(self, name: str) -> str:
        return f"{self.location}/{name}"

    def _tag(self, branch: bytes) -> bytes:
        return self.cipher.digest(branch)[:TAG_SIZE]

    def _branch_lock(self, tag: bytes) -> str:
        return self.location if tag == self._tag(b"main") else _lock_file(self.location, tag.hex())


def _names(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


def _lock_file(location: str, name: str) -> str:
    path = f"{location}/locks/{name}"
    if not os.path.exists(path):
        _make_folder(location, os.path.dirname(path))
        with suppress(FileExistsError):
            os.close(_create(location, path))
    return path


def _as_damage(file: FileId, error: OSError) -> Exception:
    if error.errno not in _DAMAGE:
        return error
    reason = "is missing" if error.errno == errno.ENOENT else f"fails: {error.strerror}"
    return Damaged(f"{name_of(file)} {reason}")


def _make_folder(location: str, path: str) -> None:
    # On demand, because a copy that came through a bucket has no empty folders.
    if not os.path.isdir(path):
        with suppress(FileExistsError):
            os.mkdir(path, 0o770 & os.stat(location).st_mode | 0o700)
            take_after(path, location, location)
        sync_name(path)


def _create(location: str, path: str) -> int:
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        take_after(fd, f"{location}/{MARKER}", location)
    except BaseException:
        os.close(fd)
        _remove(path)
        raise
    return fd


def _write(location: str, path: str, parts: Iterable[Bytes], sync: bool = True) -> None:
    fd = _create(location, path)
    try:
        write_parts(fd, parts)
        if sync:
            os.fsync(fd)
    except BaseException:
        _remove(path)
        raise
    finally:
        os.close(fd)


def _remove(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path)
