"""Any store as a zarr-python 3 `Store`."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import astuple
from typing import Any, Self, TypeVar

from backends import formats
from backends.common.urls import public_name
from backends.errors import MissingExtra
from fusefs.api.keytree import Address, KeyTree, Mode, check_mode
from fusefs.api.shared_writers import WRITERS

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


class ZarrStore(Store):
    """Takes the arguments of `fusefs.open`. Commits on `close()`, on a timer, and at exit."""

    supports_writes = True
    supports_deletes = True
    supports_listing = True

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
    ) -> None:
        check_mode(mode, at)
        address = Address(formats.canonical(os.fspath(store)), format, at, password, anonymous)
        self._begin(address, read_only or mode == "r")
        writer = WRITERS.open.get(self._location)
        if writer and writer.store.is_encrypted:
            address.open().close()  # sharing the open store would let any password pass
        if mode == "r":
            self._keys()
            return
        WRITERS.acquire(address, "w+" if read_only and mode == "w" else mode, self._token)
        if read_only:
            WRITERS.release(self._location, self._token)

    def _begin(self, address: Address, read_only: bool) -> None:
        """Opens nothing, so that a copy takes the writer's lock only if it writes."""
        super().__init__(read_only=read_only)
        self._address, self._location, self._at = address, address.location, address.at
        self._token = object()
        self._reader: KeyTree | None = None
        self._closes_seen, self._fresh_until = 0, 0.0

    def __getstate__(self) -> tuple[Any, ...]:
        # Another process can see only what is committed.
        if writer := WRITERS.open.get(self._location):
            writer.commit()
        location, format, at, *access = astuple(self._address)
        return location, format, at, self.read_only, *access

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        location, format, at, read_only, *access = state  # an older release sends only four
        self._begin(Address(location, format, at, *access), read_only)
        if not self.read_only:
            WRITERS.outlive_a_pool()  # now, as the first write will come on zarr's own thread

    def with_read_only(self, read_only: bool = False) -> Self:
        check_mode("r" if read_only else "r+", self._at)
        copy = type(self).__new__(type(self))
        copy._begin(self._address, read_only)
        return copy

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrStore) and (self._location, self._at) == (
            other._location,
            other._at,
        )

    def __hash__(self) -> int:
        return hash((self._location, self._at))

    def __repr__(self) -> str:
        at = f", at={self._at!r}" if self._at else ""
        return f"ZarrStore({public_name(self._location)!r}{at})"

    def _keys(self) -> KeyTree:
        """This process's writer if there is one, so that all copies show the same."""
        if self._at is None and (writer := WRITERS.open.get(self._location)):
            return writer
        reader = self._reader
        if reader is None or self._closes_seen != WRITERS.closes:
            self._closes_seen = WRITERS.closes
            reader = self._reader = self._address.open()
        if (staleness := reader.store.staleness) and time.monotonic() > self._fresh_until:
            self._fresh_until = time.monotonic() + staleness
            reader.committer.refresh()
        return reader

    def _writing(self) -> AbstractContextManager[KeyTree]:
        self._check_writable()
        return WRITERS.writing(self._address, self._token)

    def commit(self) -> None:
        """Make all changes so far durable now."""
        self._keys().commit()

    def snapshot(self, name: str) -> str:
        """Commit, name the root, and return its id."""
        with self._writing() as keys:
            return keys.snapshot(name)

    def close(self) -> None:
        if not self.read_only:
            WRITERS.release(self._location, self._token)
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
            keys.set(key, value.as_buffer_like())

    def delete_sync(self, key: str) -> None:
        with self._writing() as keys, suppress(KeyError):
            keys.delete(key)

    def _delete_dir(self, key: str) -> None:
        with self._writing() as keys, suppress(KeyError):
            if not key:
                keys.clear()
            elif key not in keys:
                keys.delete(key)

    def _set_if_missing(self, key: str, value: Buffer) -> None:
        with self._writing() as keys:
            if key not in keys:
                keys.set(key, value.as_buffer_like())

    async def _run(self, call: Callable[..., R], *args: Any, **kwargs: Any) -> R:
        """A thread costs more than a local chunk does, so only a remote store gets one."""
        self._is_open = True
        if formats.scheme_of(self._location):
            return await asyncio.to_thread(call, *args, **kwargs)
        return call(*args, **kwargs)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        return await self._run(self.get_sync, key, prototype=prototype, byte_range=byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return bool(key) and await self._run(lambda: key in self._keys())

    async def getsize(self, key: str) -> int:
        try:
            return await self._run(lambda: self._keys().file(key).info.size)
        except KeyError:
            raise FileNotFoundError(key) from None

    async def set(self, key: str, value: Buffer) -> None:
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
