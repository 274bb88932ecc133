"""Any store as an fsspec file system, for pandas, pyarrow, duckdb and the like."""

import errno
import os
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import wraps
from typing import Any

from backends import formats
from backends.changes import Content, Extent
from backends.common.paths import upwards
from backends.errors import MissingExtra, NotAStore
from backends.tree import BLOCK, Bytes, Info
from fusefs.api.keys import split_key
from fusefs.api.keytree import Address, KeyTree, check_mode
from fusefs.worktree.content.spool import Spool

try:
    from fsspec.spec import AbstractBufferedFile, AbstractFileSystem
    from fsspec.transaction import Transaction
    from fsspec.utils import stringify_path
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        str(MissingExtra("fusefs.fsspec", "fsspec")), name=missing.name
    ) from None

__all__ = ["FusefsFileSystem"]

_READ_AHEAD = 256 << 10  # the stores have caches of their own


class _Transaction(Transaction):  # type: ignore[misc]
    """Is the store's writer from its start to its end, so that it makes one commit."""

    _keys: KeyTree | None = None

    def start(self) -> None:
        if self._keys is None:
            self._held = ExitStack()
            self._keys = self._held.enter_context(self.fs._writing(commits=False))
            super().start()

    def complete(self, commit: bool = True) -> None:
        with self._held:
            super().complete(commit)
            if commit and self._keys:
                self._keys.commit()


def _in_one_commit(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def whole(self: "FusefsFileSystem", *args: Any, **kwargs: Any) -> Any:
        with self._writing():
            return method(self, *args, **kwargs)

    return whole


class FusefsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Each call that changes it is one commit. Between calls it holds no lock on the store."""

    protocol = "fusefs"
    cachable = False  # an instance stays at its version, and a new one should see the newest
    transaction_type = _Transaction

    def __init__(
        self,
        store: str | os.PathLike[str],
        at: str | None = None,
        branch: str | None = None,
        password: str | bytes | None = None,
        format: str | None = None,
        anonymous: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        location = formats.canonical(os.fspath(store))
        self._address = Address(location, format, at, password, anonymous, branch)
        self._lock = threading.RLock()
        self._reader: KeyTree | None = None
        self._writer: KeyTree | None = None
        self._spool: Spool | None = None

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        names = stringify_path(path).removeprefix("fusefs://").split("/")
        return "/".join(name for name in names if name not in ("", "."))

    def _keys(self) -> KeyTree:
        with self._lock:
            if self._writer:
                return self._writer
            if self._reader is None:
                try:
                    self._reader = self._address.open()
                except NotAStore as error:
                    raise FileNotFoundError(errno.ENOENT, str(error)) from None
            return self._reader

    @contextmanager
    def _writing(self, commits: bool = True) -> Iterator[KeyTree]:
        """Only the outermost use commits. A transaction's lets other threads in meanwhile."""
        with ExitStack() as locked:
            locked.enter_context(self._lock)
            if self._writer:
                yield self._writer
                return
            keys = self._writer = self._address.open("w+")
            try:
                if not commits:
                    locked.close()
                yield keys
                if commits:
                    keys.commit()
            finally:
                with self._lock:
                    self._reader = self._writer = None
                    keys.close()

    def _spooled(self, start: int, data: Bytes) -> list[Extent]:
        """Keeps new bytes on disk, without the writer's lock, until their file is closed."""
        with self._lock:
            if self._spool is None:
                try:
                    self._spool = Spool(self._keys().whole_store.traits.is_encrypted)
                except FileNotFoundError:
                    self._spool = Spool(self._address.password is not None)
            return list(self._spool.add(start, data))

    def start_transaction(self) -> _Transaction:
        transaction: _Transaction = self.transaction
        transaction.start()
        return transaction

    def invalidate_cache(self, path: str | None = None) -> None:
        """Move to the newest version."""
        self._reader = None

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        key = self._strip_protocol(path)
        found = self._keys().info(key)
        if found is None:
            raise _failure(errno.ENOENT, key)
        return _details(key, found)

    def exists(self, path: str, **_: Any) -> bool:
        # fsspec's own would take a wrong password or damage for a missing file.
        try:
            return bool(self.info(path))
        except FileNotFoundError:
            return False

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        found = [top := self.info(path)]
        if top["type"] == "directory":
            found = [_details(*each) for each in sorted(self._keys().infos(top["name"]).items())]
        return found if detail else [each["name"] for each in found]

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        return _read(self._keys(), self._strip_protocol(path), start, end)

    def _open(
        self, path: str, mode: str = "rb", block_size: int | None = None, **options: Any
    ) -> "_File":
        return _File(self, self._strip_protocol(path), mode, block_size, **options)

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        if not create_parents and (parent := self._parent(path)) and not self.isdir(parent):
            raise _failure(errno.ENOENT, parent)
        self.makedirs(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if not self.exists(path):
            with self._writing() as keys:
                keys.make_prefix(self._strip_protocol(path))
        elif not (exist_ok and self.isdir(path)):
            raise _failure(errno.EEXIST, path)

    def rmdir(self, path: str) -> None:
        if self.info(path)["type"] != "directory":
            raise _failure(errno.ENOTDIR, path)
        self.rm_file(path)

    def rm_file(self, path: str) -> None:
        key = self._strip_protocol(path)
        with self._writing() as keys:
            if keys.infos(key):
                raise _failure(errno.ENOTEMPTY, key)
            try:
                if key:
                    keys.delete(key)
            except KeyError:
                raise _failure(errno.ENOENT, key) from None

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        with self._writing() as keys:
            if self.info(path1)["type"] == "directory":
                keys.make_prefix(self._strip_protocol(path2))
                return
            with self.open(path2, "wb", autocommit=True) as copy:
                copy.write_file(path1)

    def mv(self, path1: Any, path2: Any, recursive: bool = False, **options: Any) -> None:
        """It copies and then removes, so a source that is or holds its target would be lost."""
        with self._writing():
            targets = self._strip_protocol(path2 if isinstance(path2, list) else [path2])
            if self._strip_protocol(path1) == self._strip_protocol(path2):
                return
            sources = set(self.expand_path(path1))
            parents = {self._parent(each) for each in sources}
            for target in targets:
                holders = {"", *map(os.fsdecode, upwards(os.fsencode(target)))}
                if not sources.isdisjoint(holders) or target in parents:
                    raise OSError(errno.EINVAL, "cannot move a path onto or into itself", target)
            super().mv(path1, path2, recursive, **options)

    copy = _in_one_commit(AbstractFileSystem.copy)
    pipe = _in_one_commit(AbstractFileSystem.pipe)
    put = _in_one_commit(AbstractFileSystem.put)
    rm = _in_one_commit(AbstractFileSystem.rm)


class _File(AbstractBufferedFile):  # type: ignore[misc]
    """What is written waits in a spool, and replaces the stored one as a whole."""

    def __init__(
        self, fs: FusefsFileSystem, path: str, mode: str, block_size: int | None, **options: Any
    ) -> None:
        self._extents: list[Extent] | None = []  # None once it is committed or discarded
        if mode == "rb":
            self._source = fs._keys()
            options["size"], block_size = _size(self._source, path), block_size or _READ_AHEAD
        elif mode == "xb" and fs.exists(path):
            raise _failure(errno.EEXIST, path)
        else:
            check_mode("w+", fs._address.at)
            split_key(path)
        super().__init__(fs, path, mode, block_size or "default", **options)
        if mode == "ab" and fs.exists(path):
            try:
                self.write_file(path)
            except BaseException:
                self.discard()
                raise

    def _fetch_range(self, start: int, end: int) -> bytes:
        if self._source.is_closed:  # it was a transaction's
            self._source = self.fs._keys()
        return _read(self._source, self.path, start, end)

    def write_file(self, path: str) -> None:
        with self.fs.open(path) as source:
            while block := source.read(BLOCK):
                self.write(block)

    def _upload_chunk(self, final: bool = False) -> bool:
        assert self._extents is not None
        self._extents += self.fs._spooled(self.offset, self.buffer.getvalue())
        if final and self.autocommit:
            self.commit()
        return True

    def commit(self) -> None:
        if not (self.closed or self.forced):  # left open until its transaction ends
            self.close()
        extents, self._extents = self._extents, None
        if extents is not None:
            with self.fs._writing() as keys:
                if self.mode == "xb" and keys.info(self.path):
                    raise _failure(errno.EEXIST, self.path)
                keys.set(self.path, Content(extents[-1].end if extents else 0, extents))

    def discard(self) -> None:
        self._extents, self.closed = None, True

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind and self.writable():
            self.discard()
        self.close()


def _size(keys: KeyTree, key: str) -> int:
    info = keys.info(key)
    if info is None or not info.is_file:
        raise _failure(errno.EISDIR if info and info.is_dir else errno.ENOENT, key)
    return info.size


def _read(keys: KeyTree, key: str, start: int | None, end: int | None) -> bytes:
    _size(keys, key)
    return bytes(keys.read(key, start, end, mapped=False))


def _details(key: str, info: Info) -> dict[str, Any]:
    kind = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}.get(stat.S_IFMT(info.mode), "other")
    size = info.size if info.is_file else 0
    return {"name": key, "size": size, "type": kind, "mtime": info.mtime_ns / 1e9}


def _failure(code: int, path: str) -> OSError:
    return OSError(code, os.strerror(code), path)
