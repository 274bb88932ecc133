"""Any store as an fsspec file system, for pandas, pyarrow, duckdb and the like."""

import errno
import os
import stat
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import UTC, datetime
from functools import partial, wraps
from glob import has_magic
from typing import Any, TypeVar

from msgspec.structs import replace

from backends.changes import Content
from backends.common.buffers import flat_bytes
from backends.common.urls import public_name
from backends.errors import MissingExtra, NotAStore, Unsupported
from backends.merges import Clashed
from backends.tree import Bytes, Info, Reader, Tree, join
from fusefs.api.address import Address
from fusefs.api.exits import OPEN_FILES
from fusefs.api.files import edits
from fusefs.api.files.given import Given, Reading, StaleSave, one_name
from fusefs.api.handle import commit_what_is_left
from fusefs.api.keys import Scope, failure, find, read_range
from fusefs.api.records import Records
from fusefs.api.session import Ticket
from fusefs.api.sharing.guest import guest_for
from fusefs.api.version import Version
from fusefs.api.writer import Writer

try:
    from fsspec.compression import compr
    from fsspec.core import get_compression
    from fsspec.spec import AbstractFileSystem
    from fsspec.utils import stringify_path, tokenize
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        str(MissingExtra("fusefs.fsspec", "fsspec")), name=missing.name
    ) from None

from fusefs.api.files.handles import Compressed, ReadFile, Text, WrittenFile
from fusefs.api.files.transaction import TRANSACTIONS, Transaction, Work

__all__ = ["FusefsFileSystem"]

T = TypeVar("T")

# fsspec and zarr pass these to any file system. None of them changes what this one does.
_GENERAL_OPTIONS = {"asynchronous", "auto_mkdir", "loop", "use_listings_cache"}
_GENERAL_OPTIONS |= {"listings_expiry_time", "max_paths"}
_MOST_TRIES = 200
# What fsspec strips from the address after "::", by its name for the protocol.
_SCHEMES = {"s3": "s3://", "s3a": "s3://", "gs": "gs://", "gcs": "gs://"}
_SCHEMES |= dict.fromkeys(("file", "local", "http", "https"), "")


class _WithoutSecrets(type(AbstractFileSystem)):  # type: ignore[misc]
    """fsspec keeps an instance's arguments, and puts them in its tokens and its JSON."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        files = super().__call__(*args, **kwargs)
        files.storage_args, files.storage_options = (), files.public_options()
        files._fs_token_ = tokenize(cls, files.storage_options)
        return files


def _in_one_commit(method: Callable[..., T]) -> Callable[..., T]:
    @wraps(method)
    def whole(self: "FusefsFileSystem", *args: Any, **kwargs: Any) -> T:
        return self._run(lambda _: method(self, *args, **kwargs))

    return whole


class FusefsFileSystem(AbstractFileSystem, metaclass=_WithoutSecrets):  # type: ignore[misc]
    """Behaves as `LocalFileSystem(auto_mkdir=True)`. Each call that changes it is one commit.

    Between calls it holds no lock on the store. Safe from several threads.
    """

    protocol = "fusefs"
    cachable = False  # an instance remembers what it has read, which is no other program's concern

    def __init__(
        self,
        store: str | os.PathLike[str] | None = None,
        at: str | None = None,
        branch: str | None = None,
        password: str | bytes | None = None,
        format: str | None = None,
        anonymous: bool = False,
        encrypt: bool | None = None,
        **options: Any,
    ) -> None:
        if "fo" in options and store is None:
            store, is_public = _chained(options)
            anonymous = anonymous or is_public
        if store is None or "fo" in options:
            raise TypeError(
                "name the store once: with the option store, or as fusefs://PATH::STORE"
            )
        if unknown := sorted(options.keys() - _GENERAL_OPTIONS):
            raise TypeError(
                f"fusefs has no option {unknown[0]!r}; it takes store, at, branch, password, "
                "encrypt, format and anonymous"
            )
        super().__init__(**options)
        self._attach(Address.of(store, format, at, anonymous, branch, password, encrypt))

    def _attach(self, address: Address, copied: Ticket | None = None) -> None:
        self._address, self._pid = address, os.getpid()
        self._copied = copied  # of a transaction of another process, in which this copy was made
        self._version, self._given = Version(address, follows=True), Given()
        self._transaction = Transaction(address)
        self._call = threading.local()  # has the `work` of the call that this thread is in
        self._writer: Writer | None = None

    def public_options(self) -> dict[str, Any]:
        names = "at", "branch", "format", "anonymous"
        given = {name: value for name in names if (value := getattr(self._address, name))}
        return {"store": public_name(self._address.name), **given}

    def __reduce__(self) -> tuple[Any, ...]:
        work = self.transaction.current()
        ticket = work.session.ticket(offers_stage=False) if work else self._copied
        return _copy, (type(self), self._address, work and work.id, ticket)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        names = stringify_path(path).removeprefix("fusefs://").split("/")
        return "/".join(name for name in names if name not in ("", "."))

    @property
    def _scope(self) -> Scope:
        return Scope(self._address.path)

    def _path(self, path: Any) -> bytes:
        return self._scope.prefix_path(self._strip_protocol(path))

    # Transactions, and the calls that are one of their own.

    @property
    def transaction(self) -> Transaction:
        self._work()
        return self._transaction

    def start_transaction(self) -> Transaction:
        return self.transaction.__enter__()

    def end_transaction(self) -> None:
        self.transaction.complete()

    def invalidate_cache(self, path: str | None = None) -> None:
        if path is None:
            self._version.expire()

    def _work(self) -> Work | None:
        if self._pid != os.getpid():
            work = self._transaction.current()
            self._inherited = vars(self).copy()  # so that no finaliser acts on the parent's
            self._attach(self._address, work.ticket if work else self._copied)
        return getattr(self._call, "work", None) or self._transaction.current()

    def _run(self, call: Callable[[Work], T]) -> T:
        """In the open transaction, or else as a commit, on the newest head."""
        self._address.check_mode("w+")
        if work := self._work():
            return call(work)
        if self._copied:
            raise Unsupported(
                "this copy of the file system was made in another process's transaction, and "
                "cannot write to it; compute with threads, or outside the transaction"
            )
        for tries_left in reversed(range(_MOST_TRIES)):
            work = self._call.work = Work(self._address)
            try:
                with closing(work.session):
                    if work.session.store.traits.shares_branch and self._writer is None:
                        # A bucket has no lock to give back, and opening it takes many requests.
                        self._writer = Writer.acquire(self._address, "w+", self._given)
                    result = call(work)
                    work.commit()
                    return result
            except Clashed as clash:
                # Another writer came in between, and the call is made again on top of its commit.
                if isinstance(clash, StaleSave) or not tries_left:
                    raise
            finally:
                self._call.work = None
        raise AssertionError

    def _edit(self, change: Callable[[Work, Records], None]) -> None:
        self._run(lambda work: work.session.edit(partial(change, work)))

    def _ask(self, path: bytes, question: Callable[[Tree], T]) -> T:
        if work := self._work():
            with work.session.lock:
                if not work.session.is_over:
                    return question(work.session.records)
        try:
            if self._copied:
                guest = guest_for(self._address, self._copied)
                guest.check_seen(path)
                return question(guest.version.tree())
            commit_what_is_left(self._address.line)
            return question(self._version.tree())
        except NotAStore as error:
            raise FileNotFoundError(errno.ENOENT, str(error)) from None

    # Reading.

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        def describe(tree: Tree) -> dict[str, Any]:
            own = edits.existing(tree, key, follows_last=False)[1]
            shown = edits.existing(tree, key)[1] if own.is_symlink else own
            return _details(self._scope.key_of(key), own, shown)

        return self._ask(key := self._path(path), describe)

    def _stat(self, path: str, follows_last: bool = True) -> Info | None:
        """fsspec's own `exists` and the like take a wrong password or damage for a missing file."""
        with suppress(FileNotFoundError):
            return self._ask(key := self._path(path), lambda tree: find(tree, key, follows_last)[1])
        return None

    def exists(self, path: str, **_: Any) -> bool:
        return self._stat(path) is not None

    def lexists(self, path: str, **_: Any) -> bool:
        return self._stat(path, follows_last=False) is not None

    def isfile(self, path: str) -> bool:
        return (info := self._stat(path)) is not None and info.is_file

    def isdir(self, path: str) -> bool:
        return (info := self._stat(path)) is not None and info.is_dir

    def islink(self, path: str) -> bool:
        return (info := self._stat(path, follows_last=False)) is not None and info.is_symlink

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        def describe(tree: Tree) -> list[dict[str, Any]]:
            place, top = edits.existing(tree, key)
            if not top.is_dir:
                return [self.info(path)]
            key_of, entries = self._scope.key_of, sorted(tree.list(place))
            return [_details(key_of(join(key, name)), info) for name, info in entries]

        found = self._ask(key := self._path(path), describe)
        return found if detail else [each["name"] for each in found]

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def _reader(self, path: str, is_given: bool = True) -> tuple[Reader, Reading | None]:
        def open_file(tree: Tree) -> tuple[Reader, Reading | None]:
            place, info = edits.existing(tree, key)
            if not info.is_file:
                raise failure(errno.EISDIR if info.is_dir else errno.EINVAL, key)
            reader, work, place = tree.open(place), self._work(), one_name(place, info)
            if (
                not is_given
                or self._address.at
                or self._copied
                or (work and work.has_written(place))
            ):
                return reader, None
            store = work.session.store if work else self._version.store
            return reader, self._given.begin(place, info, store.traits.keeps_metadata)

        return self._ask(key := self._path(path), open_file)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        reader, reading = self._reader(path)
        data = bytes(read_range(reader, start, end))
        if reading:
            reading.note(slice(start, end).indices(reader.size)[0], data)
        return data

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        if "r" in mode:
            return super().open(path, mode, block_size, cache_options, compression, **options)
        # fsspec's own wrappers would close the file, and so commit it, though its block has raised.
        text = {name: options.pop(name, None) for name in ("encoding", "errors", "newline")}
        raw_mode = mode.replace("t", "").replace("b", "") + "b"
        file = raw = self._open(path, raw_mode, block_size, **options)
        if name := compression and get_compression(self._strip_protocol(path), compression):
            file = Compressed(compr[name](raw, mode=mode[0]), raw)
        file = file if "b" in mode else Text(file, **text)
        OPEN_FILES.add(file)
        if work := self._work():
            work.add_file(file, raw)
        return file

    def _open(self, path: str, mode: str = "rb", block_size: int | None = None, **rest: Any) -> Any:
        name = self._strip_protocol(path)
        if mode == "rb":
            return ReadFile(self, name, *self._reader(name), block_size=block_size, **rest)
        self._address.check_mode("w+")
        key = self._path(path)
        with suppress(FileNotFoundError):  # the store is made when the file is closed
            self._ask(key, lambda tree: edits.check_writable(tree, key, mode))
        save = partial(self._save, key, mode)
        return WrittenFile(self, name, mode, save, block_size=block_size, **rest)

    # Changing.

    def _save(self, path: bytes, mode: str, data: Bytes | Content) -> None:
        def change(work: Work, records: Records) -> None:
            place = one_name(*edits.check_writable(records, path, mode))
            content = data if isinstance(data, Content) else work.session.keep(data)
            work.note_write(self._given, place, is_append=mode == "ab")
            edits.write(records, path, content, mode)

        self._edit(change)

    def pipe_file(self, path: str, value: Bytes, mode: str = "overwrite", **options: Any) -> None:
        if options.get("compression"):
            super().pipe_file(path, value, mode=mode, **options)
        else:
            self._save(self._path(path), "xb" if mode == "create" else "wb", flat_bytes(value))

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        self._save(self._path(path), "wb" if truncate else "ab", b"")

    @_in_one_commit
    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        if self.isdir(path1):
            self.makedirs(path2, exist_ok=True)
        else:
            self._save(self._path(path2), "wb", Content.of(self._reader(path1, is_given=False)[0]))

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        if not create_parents and (parent := self._parent(path)) and not self.isdir(parent):
            raise failure(errno.ENOENT, self._path(parent))
        self.makedirs(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        def make(_: Work, records: Records) -> None:
            info = find(records, key)[1]
            if not (exist_ok and info and info.is_dir):
                edits.make_directory(records, key)

        key = self._path(path)
        if not (exist_ok and self.isdir(path)):
            self._edit(make)

    def symlink(self, src: str, dst: str, **_: Any) -> None:
        self._edit(lambda _, records: edits.symlink(records, self._path(src), self._path(dst)))

    def chmod(self, path: str, mode: int) -> None:
        def change(_: Work, records: Records) -> None:
            place, info = edits.existing(records, self._path(path))
            records.alter(place, replace(info, mode=stat.S_IFMT(info.mode) | stat.S_IMODE(mode)))

        self._edit(change)

    def _remove(self, path: str, check: Callable[[Info], None], depth: int | None = None) -> None:
        def change(work: Work, records: Records) -> None:
            place, info = edits.existing(records, key, follows_last=False)
            check(info)
            edits.remove(records, key, depth)
            work.note_gone(self._given, place, info)

        key = self._path(path)
        self._edit(change)

    def rmdir(self, path: str) -> None:
        self._remove(path, partial(_require, True, failure(errno.ENOTDIR, self._path(path))), 0)

    def rm_file(self, path: str) -> None:
        self._remove(path, partial(_require, False, failure(errno.EISDIR, self._path(path))))

    def _matches(self, paths: Any) -> list[str]:
        """A name that is there is taken as it is, even if it could be a pattern."""
        found: list[str] = []
        for path in self._strip_protocol(paths if isinstance(paths, list) else [paths]):
            matches = self.glob(path) if has_magic(path) and not self.lexists(path) else [path]
            if not matches:
                raise failure(errno.ENOENT, self._path(path))
            found += matches
        return list(dict.fromkeys(found))

    @_in_one_commit
    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        refusal = ValueError("cannot delete a directory; set recursive=True")
        for each in sorted(self._matches(path), reverse=True):
            self._remove(each, partial(_require, None if recursive else False, refusal), maxdepth)

    @_in_one_commit
    def mv(self, path1: Any, path2: Any, recursive: bool = True, **_: Any) -> None:
        """A rename, so a directory goes whole, whatever `recursive` and `maxdepth` say."""

        def change(source: bytes, target: bytes, work: Work, records: Records) -> None:
            old, info = edits.existing(records, source, follows_last=False)
            place = edits.destination(records, source, target, into)
            if place != old:
                work.note_write(self._given, one_name(place, records.stat(place)), is_append=False)
                records.move(old, place)
                work.note_gone(self._given, old, info)

        if isinstance(path2, list):
            pairs, into = list(zip(path1, path2, strict=True)), False
        else:
            pairs = [(each, path2) for each in self._matches(path1)]
            is_one = [each for each, _ in pairs] == [self._strip_protocol(path1)]
            into = not is_one or stringify_path(path2).endswith("/")
        for source, target in pairs:
            self._edit(partial(change, self._path(source), self._path(target)))

    copy = _in_one_commit(AbstractFileSystem.copy)
    pipe = _in_one_commit(AbstractFileSystem.pipe)
    put = _in_one_commit(AbstractFileSystem.put)


def _chained(options: dict[str, Any]) -> tuple[str, bool]:
    """The store that fsspec found after "::", and whether it is public. Takes out its options."""
    store, scheme = options.pop("fo"), options.pop("target_protocol", "file")
    given = dict(options.pop("target_options", None) or {})
    is_public = bool(given.pop("anon", False))
    if given.get("token") == "anon":
        is_public = bool(given.pop("token"))
    if scheme not in _SCHEMES:
        raise ValueError(
            f"a store cannot be at {scheme}://; use a path, s3://, gs:// or http(s)://"
        )
    if given:
        # To pass over an endpoint or a key would reach another bucket than the one that is meant.
        raise TypeError(
            f"fusefs reaches the store by itself, and cannot use the {scheme} option "
            f"{min(given)!r}; set the endpoint and credentials in the environment"
        )
    return _SCHEMES[scheme] + store, is_public


def _copy(
    kind: type[FusefsFileSystem], address: Address, work: bytes | None, ticket: Ticket | None
) -> FusefsFileSystem:
    files = kind(address.name, address.at, address.branch, None, address.format, address.anonymous)
    files._attach(address, None if work in TRANSACTIONS else ticket)
    files.transaction.join(work)
    return files


def _require(is_dir: bool | None, refusal: Exception, info: Info) -> None:
    if is_dir not in (None, info.is_dir):
        raise refusal


def _details(name: str, own: Info, shown: Info | None = None) -> dict[str, Any]:
    info = shown or own
    kind = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}.get(stat.S_IFMT(info.mode), "other")
    details = {"name": name, "size": 0 if info.is_dir else info.size, "type": kind}
    details |= {"mode": info.mode, "mtime": info.mtime_ns / 1e9, "islink": own.is_symlink}
    return details | ({"destination": os.fsdecode(own.target)} if own.is_symlink else {})
