"""Any store as keys and values, with no mount: the operations of Zarr's file system store."""

import builtins
import os
from collections.abc import Iterator
from typing import Self

from backends.common.buffers import flat_bytes
from backends.tree import Bytes
from fusefs.api.address import Address, Mode
from fusefs.api.face import Face
from fusefs.api.handle import Handle
from fusefs.api.session import Rule, Session
from fusefs.api.sharing.guest import Guest


def open(
    store: str | os.PathLike[str],
    mode: Mode = "r",
    *,
    format: str | None = None,
    at: str | None = None,
    password: str | bytes | None = None,
    encrypt: bool | None = None,
    anonymous: bool = False,
    branch: str | None = None,
    transaction: bool | None = None,
) -> "KeyValueStore":
    """Open a store: to read (`r`), to write (`r+`), making it if missing (`w+`), or empty (`w`).

    `store` may lead into one, as `lab.got/run42` does. Keys and modes are then about that folder.
    A `with` block is a transaction. Outside one, `close()` and the interpreter's exit commit.
    A Got store that is made with a `password`, or FUSEFS_PASSWORD, is encrypted, unless `encrypt`
    is False.
    """
    address = Address.of(store, format, at, anonymous, branch, password, encrypt)
    return KeyValueStore(address, mode, transaction)


class KeyValueStore(Face):
    """What `fusefs.open` returns. Safe from several threads."""

    _is_closed = False

    def __init__(self, address: Address, mode: Mode, transaction: bool | None) -> None:
        self._open_store(
            address, mode, Rule.TIMER if transaction is False else Rule.CLOSE, transaction
        )

    def _check_open(self) -> None:
        if self._is_closed:
            raise ValueError("the store is closed")

    def _session(self) -> Session | None:
        self._check_open()
        return super()._session()

    def _writable(self) -> Handle | Guest:
        self._check_open()
        return super()._writable()

    def __enter__(self) -> Self:
        self._check_open()
        return super().__enter__()

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes:
        """The value, or the part of it that `value[start:stop]` would give."""
        path = self._scope.key_path(key)
        data = self._ask(path, lambda keys: keys.read(path, start, stop))
        if data is None:
            raise KeyError(key)
        return bytes(data)

    def __contains__(self, key: str) -> bool:
        path = self._scope.key_path(key)
        return self._ask(path, lambda keys: keys.size(path)) is not None

    def set(self, key: str, value: Bytes) -> None:
        """Replace the file, as a rename would. Makes the directories that it needs."""
        path = self._scope.key_path(key)
        self._writable().set(path, value if isinstance(value, bytes) else flat_bytes(value))

    def delete(self, key: str) -> None:
        """Remove a file, or a directory with all below it."""
        path, writer = self._scope.key_path(key), self._writable()
        entry = self._ask(path, lambda keys: keys.entry(path))
        if key in self or (entry and not entry.is_dir):
            writer.set(path, None)
        elif entry or not self._ask(path, lambda keys: keys.is_empty(path)):
            writer.delete_prefix(path)
        else:
            raise KeyError(key)

    def list(self) -> Iterator[str]:
        return self.list_prefix("")

    def list_prefix(self, prefix: str) -> Iterator[str]:
        """Every key below a directory. Symlinks to directories within it are not entered."""
        top = self._scope.prefix_path(prefix)
        return map(self._scope.key_of, self._ask(top, lambda keys: keys.list_prefix(top)))

    def list_dir(self, prefix: str) -> tuple[builtins.set[str], builtins.set[str]]:
        """The keys and the prefixes directly below a directory: whole, with no end slash."""
        top = self._scope.prefix_path(prefix)
        keys, prefixes = self._ask(top, lambda keys: keys.list_dir(top))
        return {*map(self._scope.key_of, keys)}, {*map(self._scope.key_of, prefixes)}

    def close(self) -> None:
        """Commit, and release the store. Inside a block, that is left to its end."""
        self._is_closed = self._is_closed or self._close()
