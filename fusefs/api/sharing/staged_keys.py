"""The keys of a session that several processes take part in: staged writes over its base."""

import builtins
import errno
import stat
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

from backends.common.paths import upwards
from backends.errors import Refused
from backends.merges import Clashed
from backends.staging import Round, StagedWrites
from backends.store import Store
from backends.tree import Bytes, Info, Reader, Tree
from fusefs.api.keys import Keys, TreeKeys, failure, find, has_changed, resolve
from fusefs.api.version import tree_at

T = TypeVar("T")

OVERLAP = "different values were written at the same time to", "give each chunk to one task"


class Ended(Refused):
    def __init__(self) -> None:
        super().__init__(
            errno.ESTALE,
            "the transaction has ended, so this write is in no commit; write, and call compute(), "
            "while the store is open in the process that opened it, or open the store here",
        )


class StagedKeys(Keys):
    """Safe from several threads. Once the session is over, every call raises `Ended`."""

    def __init__(self, store: Store, writes: StagedWrites) -> None:
        self._store, self._writes = store, writes
        self._base = lru_cache(1)(lambda root: tree_at(store, root))
        self._last: Round | None = None

    def _view(self) -> "_View":
        round = self._last = self._last or self._writes.round()
        if round is None:
            raise Ended
        return _View(round, self._base(round.root))

    def _ask(self, question: Callable[["_View"], T]) -> T:
        """An answer counts only if the opener has not moved on to another round meanwhile."""
        while True:
            view = self._view()
            answer = question(view)
            self._last = self._writes.round()
            if self._last is view.round:
                return answer

    def open(self, path: bytes) -> Reader | None:
        return self._ask(lambda view: view.open(path))

    def list_prefix(self, top: bytes) -> list[bytes]:
        return self._ask(lambda view: view.list_prefix(top))

    def list_dir(self, top: bytes) -> tuple[builtins.set[bytes], builtins.set[bytes]]:
        return self._ask(lambda view: view.list_dir(top))

    def set(
        self, path: bytes, data: Bytes | None, expected: bytes | None = None, defers: bool = True
    ) -> None:
        """None removes a file. If it `defers`, a change since `expected` fails the commit."""
        self._store.admit(path, Info(stat.S_IFREG, len(data or b"")))
        while True:
            view = self._view()
            try:
                if view.put(path, data, expected, defers):
                    return
            except (Clashed, ValueError, IsADirectoryError, NotADirectoryError):
                if self._writes.round() is view.round:
                    raise
            self._last = None

    def delete_prefix(self, top: bytes) -> None:
        below = self.list_prefix(top)
        # Directories too, which the commit removes if they hold no key by then.
        for path in (*below, *([top] if top else sorted(self.list_dir(b"")[1]))):
            self.set(path, None)

    def entry(self, path: bytes) -> Info | None:
        """Only of the base, since zarr asks before it deletes each empty chunk."""
        return (
            self._ask(lambda view: view.entry(path))
            if TreeKeys(self._view().base).entry(path)
            else None
        )


class _View(Keys):
    def __init__(self, round: Round, base: Tree) -> None:
        self.round, self.base, self._old = round, base, TreeKeys(base)

    def _is_removed(self, path: bytes) -> bool:
        return not self.round.removed.isdisjoint((b"", *upwards(path)))

    def _is_gone(self, path: bytes) -> bool:
        """Whether the base's file or symlink at or above the path has been removed."""
        leaves = (x for x in upwards(path) if (info := self.base.stat(x)) and not info.is_dir)
        return self._is_removed(path) or any(map(self.round.get, leaves))

    def _place(self, path: bytes) -> bytes:
        """So that a key has one record, by whichever symlinks it is reached."""
        place = find(self.base, path, follows_last=False)[0]
        return path if place != path and self._is_gone(path) else place

    def open(self, path: bytes) -> Reader | None:
        if written := self.round.get(path := self._place(path)):
            return written.content
        place = find(self.base, path)[0]
        if place != path:
            return None if self._is_gone(path) else self.open(place)
        return None if self._is_removed(path) else self._old.open(path)

    def entry(self, path: bytes) -> Info | None:
        return None if self._is_removed(path) or self.round.get(path) else self._old.entry(path)

    def put(self, path: bytes, data: Bytes | None, expected: bytes | None, defers: bool) -> bool:
        path, after = self._place(path) if data is None else self._place_to_write(path), None
        if expected is not None:
            after = self.round.turn(path)
            if has_changed(self, path, expected, data):
                if not defers:
                    raise Clashed([path], *OVERLAP)
                after = Round.CONTESTED
        return self.round.put(path, data, after)

    def _place_to_write(self, path: bytes) -> bytes:
        """Checks it against the base. What only staged keys are in the way of fails the commit."""
        try:
            place, old = resolve(self.base, path, follows_last=False)
        except (ValueError, NotADirectoryError):
            if self._is_gone(path):
                return path
            raise
        if old and old.is_dir and self.list_prefix(path):
            raise failure(errno.EISDIR, path)
        return path if place != path and self._is_gone(path) else place

    def _staged_below(self, top: bytes) -> dict[bytes, bool]:
        start = top and top + b"/"
        return {
            path: is_key for path, is_key in self.round.paths().items() if path.startswith(start)
        }

    def _left(self, paths: list[bytes], staged: dict[bytes, bool]) -> list[bytes]:
        return [path for path in paths if path not in staged and not self._is_removed(path)]

    def list_prefix(self, top: bytes) -> list[bytes]:
        staged = self._staged_below(top)
        old = [] if self._is_removed(top) else self._old.list_prefix(top)
        return [*filter(staged.get, staged), *self._left(old, staged)]

    def list_dir(self, top: bytes) -> tuple[builtins.set[bytes], builtins.set[bytes]]:
        staged, (files, folders) = self._staged_below(top), self._old.list_dir(top)
        keys = {*self._left([*files], staged)}
        prefixes = {x for x in folders if self._left(self._old.list_prefix(x), staged)}
        for path in filter(staged.get, staged):
            end = path.find(b"/", len(top) + 1)
            keys.add(path) if end < 0 else prefixes.add(path[:end])
        return keys, prefixes
