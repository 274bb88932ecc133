"""Any store as a zarr-python 3 `Store`."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, Self, TypeVar

from backends import arrays, formats
from backends.common.buffers import flat_bytes
from backends.common.cache import Recent
from backends.common.forks import freed_in_child
from backends.common.urls import public_name
from backends.errors import MissingExtra
from backends.tree import Bytes
from fusefs.api.address import Address, Mode
from fusefs.api.face import Face
from fusefs.api.handle import Handle
from fusefs.api.keys import digest
from fusefs.api.session import Rule, Ticket
from fusefs.api.sharing.guest import Guest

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
_MOST_READS = 1 << 15  # that are remembered; far more than zarr has under way at once


class ZarrStore(Face, Store):
    """Takes the arguments of `fusefs.open`. A `with` block is a transaction.

    Outside one it behaves as a folder does: a write is committed within seconds, and at any exit.
    """

    supports_writes = True
    supports_deletes = True
    supports_listing = True
    _follows_timer = True

    def __init__(
        self,
        store: str | os.PathLike[str],
        mode: Mode = "r",
        *,
        format: str | None = None,
        at: str | None = None,
        read_only: bool = False,
        password: str | bytes | None = None,
        encrypt: bool | None = None,
        anonymous: bool = False,
        branch: str | None = None,
        transaction: bool | None = None,
    ) -> None:
        address = Address.of(store, format, at, anonymous, branch, password, encrypt)
        address.check_mode(mode)
        if read_only and mode in ("w", "w+", "a"):
            Handle(address, "w+", Rule.CLOSE, None).close()  # which makes it if it is missing
        self._open_store(address, "r" if read_only else mode, Rule.TIMER, transaction)

    def _attach(
        self,
        address: Address,
        writer: Handle | Ticket | None,
        is_read_only: bool,
        root: str | None = None,
        is_owner: bool = False,
    ) -> None:
        Store.__init__(self, read_only=is_read_only)
        super()._attach(address, writer, is_read_only, root, is_owner)
        self._is_remote, self._reads_large = bool(formats.scheme_of(address.location)), False
        self._creating = freed_in_child(threading.Lock())
        # To change part of a chunk, zarr reads it and writes it back under the very same string,
        # where a plain read or write has a string of its own. So these are by the key's identity.
        self._reads = Recent[int, tuple[str, bytes]](_MOST_READS)

    def with_read_only(self, read_only: bool = False) -> Self:
        self._address.check_mode("r" if read_only else "r+")
        copy, writer = type(self).__new__(type(self)), self._writer
        if writer is None and not read_only:
            writer = Handle(self._address, None, Rule.TIMER, None)
        self._session()
        root = None if writer else self._version.known_root
        copy._attach(self._address, writer, read_only, root, is_owner=writer is not self._writer)
        return copy

    def _identity(self) -> tuple[object, ...]:
        return self._address.line, self._address.path, self._address.at

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrStore) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        given = {"at": self._address.at, "branch": self._address.branch}
        options = "".join(f", {name}={value!r}" for name, value in given.items() if value)
        return f"ZarrStore({public_name(self._address.name)!r}{options})"

    def _writable(self) -> Handle | Guest:
        self._check_writable()
        return super()._writable()

    def refresh(self) -> None:
        """Move a reader to the newest version, or to what its `at` now means."""
        self._show(None)
        if session := self._session():
            session.follow_head()
        elif self._writer is None:
            self._version.tree()

    def close(self) -> None:
        """Commit, and release the store. Inside a block, that is left to its end."""
        if self._close():
            Store.close(self)

    def get_sync(
        self,
        key: str,
        *,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        path, bounds = self._scope.key_path(key), _bounds(byte_range)
        if byte_range is None:
            data = self._ask(path, lambda keys: keys.read_whole(path))
            if arrays.is_metadata(path):
                self._note_document(path, data)
            elif not self.read_only:
                self._reads.put(id(key), (key, digest(data)))
        else:
            data = self._ask(path, lambda keys: keys.read(path, *bounds))
        return (
            None
            if data is None
            else (prototype or default_buffer_prototype()).buffer.from_bytes(data)
        )

    def _write(self, key: str, data: Bytes | None) -> None:
        read = self._reads.get(id(key))
        self._reads.discard(id(key))
        self._writable().set(path := self._scope.key_path(key), data, read[1] if read else None)
        if arrays.is_metadata(path):
            self._note_document(path, data)

    def _note_document(self, path: bytes, data: Bytes | None) -> None:
        if isinstance(access := self._access(), Handle):
            access.note_document(path, data)

    def set_sync(self, key: str, value: Buffer) -> None:
        if not isinstance(value, Buffer):
            raise TypeError(f"the value must be a zarr Buffer, not {type(value).__name__}")
        self._write(key, _bytes_of(value))

    def delete_sync(self, key: str) -> None:
        path, writer = self._scope.key_path(key), self._writable()
        # zarr deletes each empty chunk, and asking what lies below it may take a listing.
        is_chunk = key[-1].isdigit() and arrays.homes(path)
        if not is_chunk or self._ask(path, lambda keys: keys.entry(path)):
            writer.delete_prefix(path)
        self._write(key, None)

    def _set_if_missing(self, key: str, value: Buffer) -> None:
        self._writable()
        with self._creating:
            if self._size(key) is None:
                self.set_sync(key, value)

    def _size(self, key: str) -> int | None:
        path = self._scope.key_path(key)
        return self._ask(path, lambda keys: keys.size(path))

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
        return bool(key) and await self._run(self._size, key) is not None

    async def getsize(self, key: str) -> int:
        size = await self._run(self._size, key)
        if size is None:
            raise FileNotFoundError(key)
        return size

    async def set(self, key: str, value: Buffer) -> None:
        if isinstance(value, Buffer) and len(value) > _LARGE:
            self._is_open = True
            await asyncio.to_thread(self.set_sync, key, value)
        else:
            await self._run(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await self._run(self._set_if_missing, key, value)

    async def delete(self, key: str) -> None:
        await self._run(self.delete_sync, key)

    async def delete_dir(self, prefix: str) -> None:
        await self._run(self._writable().delete_prefix, self._scope.prefix_path(prefix))

    async def is_empty(self, prefix: str) -> bool:
        top = self._scope.prefix_path(prefix)
        return await self._run(self._ask, top, lambda keys: keys.is_empty(top))

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        top = self._scope.prefix_path(prefix)
        for path in await self._run(self._ask, top, lambda keys: keys.list_prefix(top)):
            yield self._scope.key_of(path)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        top = self._scope.prefix_path(prefix)
        files, folders = await self._run(self._ask, top, lambda keys: keys.list_dir(top))
        for path in sorted(files | folders):
            yield os.fsdecode(path.rpartition(b"/")[2])


def _bytes_of(value: Buffer) -> Bytes:
    """What a codec has made is `bytes`, which cannot change, and so can be kept without a copy."""
    array = value.as_numpy_array()
    base: object = array.base
    if isinstance(base, bytes) and len(base) == len(array) and array.flags.c_contiguous:
        return base
    return flat_bytes(array)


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
