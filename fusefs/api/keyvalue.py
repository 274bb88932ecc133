"""Any store as keys and values, with no mount: the operations of Zarr's file system store."""

import builtins
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from types import TracebackType
from typing import Self

from backends.tree import Bytes
from fusefs.api.history import History
from fusefs.api.keytree import Address, KeyTree, Mode


def open(
    store: str | os.PathLike[str],
    mode: Mode = "r",
    *,
    format: str | None = None,
    at: str | None = None,
    password: str | bytes | None = None,
    anonymous: bool = False,
    branch: str | None = None,
) -> "KeyValueStore":
    """Open a store: to read (`r`), to write (`r+`), making it if missing (`w+`), or empty (`w`).

    A store that is made with a `password` is encrypted.
    """
    address = Address(os.fspath(store), format, at, password, anonymous, branch)
    return KeyValueStore(address.open(mode))


class KeyValueStore(History):
    """What `fusefs.open` returns. Safe from several threads; each call is one step.

    It is the part of `KeyTree` that programs may rely on.
    """

    def __init__(self, keys: KeyTree) -> None:
        self._keys = keys

    def _history(self, to_change: bool) -> AbstractContextManager[KeyTree]:
        self._keys.check_open()
        return nullcontext(self._keys)

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes:
        """The value, or the part of it that `value[start:stop]` would give."""
        return bytes(self._keys.read(key, start, stop, mapped=False))

    def __contains__(self, key: str) -> bool:
        return key in self._keys

    def set(self, key: str, value: Bytes) -> None:
        """Replace the file, as a rename would. Makes the directories that it needs."""
        self._keys.set(key, value)

    def delete(self, key: str) -> None:
        """Remove a file, or a directory with all below it."""
        self._keys.delete(key)

    def list(self) -> Iterator[str]:
        return self._keys.list_prefix("")

    def list_prefix(self, prefix: str) -> Iterator[str]:
        """Every key below a directory. Symlinks to directories within it are not entered."""
        return self._keys.list_prefix(prefix)

    def list_dir(self, prefix: str) -> tuple[builtins.set[str], builtins.set[str]]:
        """The keys and the prefixes directly below a directory: whole, with no end slash."""
        return self._keys.list_dir(prefix)

    def commit(self) -> None:
        """Make all changes so far durable, as one step."""
        self._keys.commit()

    def snapshot(self, name: str) -> str:
        """Commit, name the root, and return its id."""
        return self._keys.snapshot(name)

    def close(self) -> None:
        """Release the store. Changes since the last commit are dropped."""
        self._keys.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if kind is None and not self._keys.is_closed:
                self._keys.commit_and_close()
        finally:
            self.close()
