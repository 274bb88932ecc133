"""Any store as a zarr-python 3 `Store`."""

import asyncio
import inspect
import os
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import astuple, replace
from types import TracebackType
from typing import Any, Self, TypeVar

from backends import formats
from backends.common.urls import public_name
from backends.errors import MissingExtra, Unsupported
from backends.tree import Bytes
from fusefs.api.history import History
from fusefs.api.keytree import Address, KeyTree, Mode, check_mode
from fusefs.api.new_keys import NewKeys
from fusefs.api.shared_writers import WRITERS
from fusefs.api.staged_keys import StagedKeys
from fusefs.api.transaction import Guest, Ticket, Transaction, join

try:
    from zarr.abc.store import (
        ByteRequest,
        OffsetByteRequest,
        RangeByteRequest,
        Store,
        SuffixByteRequest,
    )
    from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(str(MissingExtra("fusefs.zarr", "zarr")), name=missing.name) from None

__all__ = ["ZarrStore"]

R = TypeVar("R")

_LARGE = 16 << 10  # a longer value may be hashed and synced as it is written
_LARGE_READ = 256 << 10  # checking this much takes longer than handing it to a thread


class ZarrStore(Store, History):
    """Takes the arguments of `fusefs.open`. Commits on `close()`, on a timer, and at exit.

    As a `transaction` it commits once: in `commit()`, or at the clean end of its `with` block.
    """

    supports_writes = True
    supports_deletes = True
    supports_listing = True

    _transaction: Transaction | Guest | None
    _own: Transaction | None  # the one that this object, and no copy, ends by closing

    def __init__(
        self,
        store: str | os.PathLike[str],
        mode: Mode = "r",
        *,
        format: str | None = None,
        at: str | None = None,
        read_only: bool = False,
        password: str | bytes | None = None,
        anonymous: bool = False,
        branch: str | None = None,
        transaction: bool = False,
    ) -> None:
        check_mode(mode, at)
        location = formats.canonical(os.fspath(store))
        address = Address(location, format, at, password, anonymous, branch)
        self._begin(address, read_only or mode == "r")
        writer = WRITERS.open.get(address.writer)
        if writer and writer.store.traits.is_encrypted:
            address.open().close()  # sharing the open store would let any password pass
        mode = "w+" if read_only and mode == "w" else mode
        if mode == "r":
            self._tree()
        elif transaction:
            self._transaction = self._own = Transaction(address, mode)
        else:
            WRITERS.acquire(address, mode, self._token)
            if read_only:
                WRITERS.release(address.writer, self._token)

    def _begin(self, address: Address, read_only: bool) -> None:
        """Opens nothing, so that a copy takes the writer's lock only if it writes."""
        super().__init__(read_only=read_only)
        self._address, self._location = replace(address, root=None), address.location
        self._is_remote = bool(formats.scheme_of(self._location))
        self._root = address.root if read_only else None  # the version that it stays at
        self._token, self._reads_large = object(), False
        self._transaction = self._own = None
        self._reader: KeyTree | None = None
        self._closes_seen, self._fresh_until = WRITERS.closes[address.writer], 0.0

    def __getstate__(self) -> tuple[Any, ...]:
        root = ticket = None
        if self._transaction:
            ticket = tuple(self._transaction.here().share())
        if self._live():
            pass  # the ticket has the version
        elif writer := self._writer():
            writer.commit()  # another process can see only what is committed
            root = writer.store.head.id or None
        elif self.read_only:
            root = self._version() or self._tree().store.head.id or None
        location, format, at, *access = astuple(replace(self._address, root=root))
        return location, format, at, self.read_only, *access, ticket

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        location, format, at, read_only, *more = state  # an older release sends only four
        self._begin(Address(location, format, at, *more[:4]), read_only)
        if any(more[4:]):
            self._transaction = join(self._address, Ticket(*more[4]))
        elif not self.read_only:
            WRITERS.outlive_a_pool()  # now, as the first write will come on zarr's own thread

    def with_read_only(self, read_only: bool = False) -> Self:
        check_mode("r" if read_only else "r+", self._address.at)
        copy = type(self).__new__(type(self))
        copy._begin(replace(self._address, root=self._version()), read_only)
        copy._transaction = self._transaction
        return copy

    def _identity(self) -> tuple[object, ...]:
        return self._address.writer, self._address.at

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrStore) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        given = {"at": self._address.at, "branch": self._address.branch}
        options = "".join(f", {name}={value!r}" for name, value in given.items() if value)
        return f"ZarrStore({public_name(self._location)!r}{options})"

    def _writer(self) -> KeyTree | None:
        return None if self._address.at else WRITERS.open.get(self._address.writer)

    def _version(self) -> str | None:
        """The root that it stays at, unless a writer in this process has come and gone since."""
        closes = WRITERS.closes[self._address.writer]
        if self._closes_seen != closes and not self._address.at:
            self._closes_seen, self._reader, self._root = closes, None, None
        return self._root

    def _tree(self) -> KeyTree:
        """This process's writer if there is one, so that all copies show the same."""
        if writer := self._writer():
            return writer
        root = self._version()
        if (reader := self._reader) is None:
            reader = self._reader = replace(self._address, root=root).open()
            if self.read_only or self._transaction:
                self._root = reader.store.head.id or None
        staleness = reader.store.traits.staleness
        if staleness and not self._root and time.monotonic() > self._fresh_until:
            self._fresh_until = time.monotonic() + staleness
            reader.committer.refresh()
        return reader

    def _live(self) -> Transaction | Guest | None:
        transaction = self._transaction and self._transaction.here()
        return None if transaction is None or transaction.ticket.is_over else transaction

    def _keys(self) -> KeyTree | NewKeys | StagedKeys:
        return live.keys() if (live := self._live()) else self._tree()

    def _writing(self) -> AbstractContextManager[KeyTree | Transaction | Guest]:
        self._check_writable()
        if self._transaction:
            return nullcontext(self._transaction.here())
        return WRITERS.writing(self._address, self._token)

    @contextmanager
    def _history(self, to_change: bool) -> Iterator[KeyTree]:
        if not to_change:
            if writer := self._writer():
                writer.commit()
            yield self._tree()
        elif self._transaction:
            raise Unsupported("a transaction cannot move the head; open the store without one")
        else:
            self._check_writable()
            with WRITERS.writing(self._address, self._token) as keys:
                yield keys

    def _opened_here(self) -> Transaction:
        transaction = self._transaction and self._transaction.here()
        if transaction is None:
            raise Unsupported("there is no transaction; open the store with transaction=True")
        if not isinstance(transaction, Transaction):
            raise Unsupported("only the process that opened a transaction can end it")
        return transaction

    def commit(self, message: str | None = None) -> None:
        """Make all changes so far durable now. A message goes into a snapshot named by the time."""
        self._commit(None, message)

    def snapshot(self, name: str, message: str = "") -> str:
        """Commit, name the root, and return its id."""
        return self._commit(name, message)

    def _commit(self, name: str | None, message: str | None) -> str:
        if self._transaction:
            self._check_writable()
            root = self._opened_here().commit(message, name)
            self.refresh()
            return root
        if name is None and not message:
            self._tree().commit()
            return ""
        with self._history(True) as keys:
            return keys.snapshot(name, message or "")

    def abort(self) -> None:
        """End the transaction, and drop its changes."""
        self._opened_here().abort()

    def refresh(self) -> None:
        """Move a reader to the newest version, or to what its `at` now means."""
        self._reader = self._root = None
        if self.read_only and not self._transaction:
            self._tree()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if kind is None and self._own and self._own is self._live():
                self._own.commit()
                self.refresh()
        finally:
            self.close()

    def close(self) -> None:
        if self._own and self._own is self._live():
            self._own.abort()
        if not self.read_only and not self._transaction:
            WRITERS.release(self._address.writer, self._token)
        if self._reader is not None:
            self._reader.close()
            self._reader = None
        super().close()

    def get_sync(
        self,
        key: str,
        *,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        try:
            data = self._keys().read(key, *_bounds(byte_range), mapped=True)
        except KeyError:
            return None
        return (prototype or default_buffer_prototype()).buffer.from_bytes(data)

    def set_sync(self, key: str, value: Buffer) -> None:
        if not isinstance(value, Buffer):
            raise TypeError(f"the value must be a zarr Buffer, not {type(value).__name__}")
        with self._writing() as keys:
            keys.set(key, _bytes_of(value))

    def delete_sync(self, key: str) -> None:
        with self._writing() as keys, suppress(KeyError):
            keys.delete(key)

    def _delete_dir(self, key: str) -> None:
        with self._writing() as keys:
            if isinstance(keys, KeyTree) and not key:
                with keys.committer.turn:  # so that the timer does not come between the two
                    keys.clear()
                    keys.keep_replaced_head()
            else:
                keys.delete_prefix(key)

    def _set_if_missing(self, key: str, value: Buffer) -> None:
        with self._writing() as keys:
            if key not in self._keys():
                keys.set(key, value.as_buffer_like())

    def _begin_change(self, key: str) -> None:
        if isinstance(keys := self._keys(), StagedKeys):
            keys.begin_change(key)

    async def _run(self, call: Callable[..., R], *args: Any, **kwargs: Any) -> R:
        """A thread costs more than a small local chunk does."""
        self._is_open = True
        if self._is_remote:
            return await asyncio.to_thread(call, *args, **kwargs)
        return call(*args, **kwargs)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        if self._transaction and not self.read_only and _is_read_to_be_changed():
            await self._run(self._begin_change, key)
        # An array's chunks are alike, and asking for the size first would cost a small one much.
        run = asyncio.to_thread if self._reads_large else self._run
        value = await run(self.get_sync, key, prototype=prototype, byte_range=byte_range)
        self._reads_large = value is not None and len(value) > _LARGE_READ
        return value

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return bool(key) and await self._run(lambda: key in self._keys())

    async def getsize(self, key: str) -> int:
        try:
            return await self._run(lambda: self._keys().size(key))
        except KeyError:
            raise FileNotFoundError(key) from None

    async def set(self, key: str, value: Buffer) -> None:
        if self._transaction and isinstance(value, Buffer) and len(value) > _LARGE:
            self._is_open = True
            await asyncio.to_thread(self.set_sync, key, value)
        else:
            await self._run(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await self._run(self._set_if_missing, key, value)

    async def delete(self, key: str) -> None:
        await self._run(self.delete_sync, key)

    async def delete_dir(self, prefix: str) -> None:
        await self._run(self._delete_dir, prefix.removesuffix("/"))

    async def is_empty(self, prefix: str) -> bool:
        return await self._run(lambda: next(self._keys().list_prefix(prefix), None) is None)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await self._run(lambda: [*self._keys().list_prefix(prefix)]):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        keys, prefixes = await self._run(lambda: self._keys().list_dir(prefix))
        for key in sorted(keys | prefixes):
            yield key.rpartition("/")[2]


def _bytes_of(value: Buffer) -> Bytes:
    """What a codec has made is `bytes`, which cannot change, and so can be kept without a copy."""
    array = value.as_numpy_array()
    base: object = array.base
    if isinstance(base, bytes) and len(base) == len(array) and array.flags.c_contiguous:
        return base
    return value.as_buffer_like()


def _is_read_to_be_changed() -> bool:
    """Whether zarr reads a chunk or shard to write part of it, which only its stack shows."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name not in ("_read_key", "_encode_partial_single"):
        frame = frame.f_back
    return frame is not None


def _bounds(byte_range: ByteRequest | None) -> tuple[int | None, int | None]:
    match byte_range:
        case None:
            return None, None
        case RangeByteRequest(start, end):
            return start, end
        case OffsetByteRequest(offset):
            return offset, None
        case SuffixByteRequest(suffix):
            return (-suffix, None) if suffix else (0, 0)
    raise TypeError(f"Unexpected byte_range, got {byte_range!r}")
