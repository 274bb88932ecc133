"""The keys of a transaction that several processes take part in: staged writes over its base."""

import builtins
import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

from backends.common.buffers import flat_bytes
from backends.common.paths import upwards
from backends.errors import Refused
from backends.staging import StagedWrites, StageState
from backends.tree import Bytes, Info, Reader
from fusefs.api.keys import split_key, split_prefix
from fusefs.api.keytree import KeyTree, read_range


def too_late() -> Refused:
    return Refused(
        errno.ESTALE,
        "the transaction has ended, so this write is in no commit; "
        "write, and call compute(), inside its 'with' block",
    )


class StagedKeys:
    """Has the methods of `KeyTree` that zarr needs. Safe from several threads."""

    def __init__(self, writes: StagedWrites, base: KeyTree, head: Callable[[], KeyTree]) -> None:
        """`head` opens what is read instead, once the transaction is over."""
        self._writes, self._base, self._head = writes, base, cache(head)
        self._read_at: dict[bytes, list[int]] = {}  # turns, for the writes that are to follow
        self._lock = threading.Lock()

    def begin_change(self, key: str) -> None:
        """Before reading a value to alter it, so that another write meanwhile is a clash."""
        written = self._writes.get(path := b"/".join(split_key(key)))
        with self._lock:
            self._read_at.setdefault(path, []).append(written.turn if written else 0)

    def _holder(self, key: str) -> Reader | KeyTree:
        path = b"/".join(split_key(key))
        written, state = self._writes.get(path), self._writes.state()
        if state is None:
            return self._head()
        if written and written.content:
            return written.content
        if written or _is_removed(state, key):
            raise KeyError(key)
        return self._base

    def read(self, key: str, start: int | None, stop: int | None, mapped: bool) -> Bytes:
        holder = self._holder(key)
        if isinstance(holder, KeyTree):
            return holder.read(key, start, stop, mapped)
        return read_range(holder, start, stop)

    def size(self, key: str) -> int:
        holder = self._holder(key)
        return holder.size(key) if isinstance(holder, KeyTree) else holder.size

    def __contains__(self, key: str) -> bool:
        with suppress(KeyError):
            return self.size(key) >= 0
        return False

    def set(self, key: str, value: Bytes) -> None:
        path, data = (
            b"/".join(split_key(key)),
            value if isinstance(value, bytes) else flat_bytes(value),
        )
        self._base.whole_store.admit(path, Info(0o100644, len(data)))
        self._put(path, data)

    def delete(self, key: str) -> None:
        # A listing for each would be too dear, as zarr deletes every empty chunk.
        if self._base.is_prefix(key):
            self.delete_prefix(key)
        else:
            self._put(b"/".join(split_key(key)), None)

    def delete_prefix(self, prefix: str) -> None:
        if prefix and prefix in self:
            return
        below = [*self.list_prefix(prefix)]
        # Directories too, which the commit removes if they hold no key by then.
        for key in (*below, *([prefix] if prefix else sorted(self.list_dir("")[1]))):
            self._put(os.fsencode(key), None)

    def _put(self, path: bytes, data: Bytes | None) -> None:
        with self._lock:
            turns = self._read_at.pop(path, [])
            after = turns.pop(0) if turns else None
            if turns:
                self._read_at[path] = turns
        if not self._writes.put(path, data, after):
            raise too_late()

    def _staged_below(self, prefix: str) -> tuple[dict[str, bool], StageState | None]:
        top = b"".join(name + b"/" for name in split_prefix(prefix))
        paths = self._writes.paths()
        below = {os.fsdecode(path): paths[path] for path in paths if path.startswith(top)}
        return below, self._writes.state()

    def list_prefix(self, prefix: str) -> Iterator[str]:
        staged, state = self._staged_below(prefix)
        if state is None:
            yield from self._head().list_prefix(prefix)
            return
        yield from (key for key, exists in staged.items() if exists)
        yield from self._left_in_base(prefix, staged, state)

    def _left_in_base(
        self, prefix: str, staged: dict[str, bool], state: StageState
    ) -> Iterator[str]:
        if not _is_removed(state, prefix):
            keys = self._base.list_prefix(prefix)
            yield from (key for key in keys if key not in staged and not _is_removed(state, key))

    def list_dir(self, prefix: str) -> tuple[builtins.set[str], builtins.set[str]]:
        staged, state = self._staged_below(prefix)
        if state is None:
            return self._head().list_dir(prefix)
        keys, prefixes = self._base.list_dir(prefix)
        keys = {key for key in keys if key not in staged and not _is_removed(state, key)}
        prefixes = {each for each in prefixes if any(self._left_in_base(each, staged, state))}
        start = len(prefix.removesuffix("/")) + 1 if prefix else 0
        for key in (key for key, exists in staged.items() if exists):
            end = key.find("/", start)
            if end < 0:
                keys.add(key)
            else:
                prefixes.add(key[:end])
        return keys, prefixes


def _is_removed(state: StageState, key: str) -> bool:
    return not state.removed.isdisjoint((b"", *upwards(os.fsencode(key))))
