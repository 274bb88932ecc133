"""A working tree seen as keys and values. `fusefs.open` and `ZarrStore` are both faces of this."""

import builtins
import errno
import os
import re
import stat
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from backends.changes import Content
from backends.common.buffers import flat_bytes
from backends.common.lock import Opener
from backends.common.urls import public_name
from backends.errors import Refused, StoreError, UnknownRevision
from backends.facets import History
from backends.store import Options, Store
from backends.tree import Bytes, Info, Reader, join
from fusefs.api.keys import resolve, split_key, split_prefix
from fusefs.commands.revisions import at_revision, commit_and_snapshot
from fusefs.common.password import Password
from fusefs.mount.daemon import access
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.node import Node
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree

Mode = Literal["r", "r+", "w+", "w", "a"]


@dataclass(frozen=True)
class Address:
    """All that it takes to open a store, perhaps again, or in another process."""

    location: str = field(repr=False)  # a URL may hold a secret too
    format: str | None = None
    at: str | None = None
    password: str | bytes | None = field(default=None, repr=False)
    anonymous: bool = False
    branch: str | None = None
    root: str | None = None  # the id that a reader has been shown, and so must stay at

    @property
    def writer(self) -> tuple[str, str]:
        """What only one process at a time may write to."""
        return self.location, self.branch or "main"

    def open(self, mode: Mode = "r") -> "KeyTree":
        check_mode(mode, self.at)
        create = "got" if mode in ("w", "w+", "a") else None
        options = Options(
            writable=mode != "r",
            password=Password(value=self.password),
            encrypt=create is not None and self.password is not None,
            anonymous=self.anonymous,
            branch=self.branch,
        )
        opened = access.open_store(self.location, options, self.format, create)
        try:
            if options.writable and not opened.writable:
                raise Refused(errno.EROFS, "; ".join(opened.notes()))
            keys = KeyTree(self._shown(opened) if mode == "r" else opened, opened)
            if mode == "w":
                keys.start_empty()
        except BaseException:
            opened.close()
            raise
        return keys

    def _shown(self, store: Store) -> Store:
        if self.root is None:
            return at_revision(store, self.at)
        try:
            return Pinned(
                store,
                store.head if store.head.id == self.root else History.of(store).tree(self.root),
            )
        except UnknownRevision:
            raise UnknownRevision(
                f"{public_name(self.location)} has changed, and no longer has the version that "
                "was opened; call refresh(), or open it at a snapshot"
            ) from None


def check_mode(mode: str, at: str | None) -> None:
    if mode not in ("r", "r+", "w+", "w", "a"):
        raise ValueError(f"mode must be 'r', 'r+', 'w+', 'w' or 'a', not {mode!r}")
    if at is not None and mode != "r":
        raise ValueError("a store opened at a revision is read-only; use mode 'r'")


class KeyTree:
    """Safe from several threads; each call is one step."""

    def __init__(self, store: Store, whole_store: Store) -> None:
        """`store` is `whole_store`, or one of its revisions."""
        self.store, self.whole_store = store, whole_store
        self._replaces_head = False
        self._is_unchanging = store.traits.immutable_roots and not store.writable
        self.tree = WorkTree(store)
        self.committer = Committer(self.tree)
        self.is_closed = False
        self._opener = Opener(store.location)
        umask = _umask()
        self.file_mode = stat.S_IFREG | 0o666 & ~umask
        self.directory_mode = stat.S_IFDIR | 0o777 & ~umask
        self._last_used: Node | None = None  # keeps its directories loaded for the next key

    def read(self, key: str, start: int | None, stop: int | None, mapped: bool) -> Bytes:
        """With `mapped`, a whole value may be a view of the store's own file."""
        # Checking a view's CRC reads all of it, which a small range of a shard should not.
        tree, mapped = self.tree, mapped and start is None and stop is None
        if self._is_unchanging:
            # A plain file needs no node then, and making one costs more than reading a small file.
            self.check_open()
            head, path = self.store.head, b"/".join(split_key(key))
            if (info := head.stat(path)) and info.is_file:
                if mapped:
                    return head.read_once(path, info.size)
                return read_range(head.open(path), start, stop)
        with tree.lock:
            node = self.file(key)
            if mapped and (view := tree.files.view(node)) is not None:
                return view
            tree.files.open(node, writing=False)
            start, stop, _ = slice(start, stop).indices(node.info.size)
        try:
            data = tree.files.read(node, start, max(stop - start, 0))
            if start + len(data) < stop:  # it stops short of a lost piece, and this raises
                tree.files.read(node, start + len(data), 1)
            return data
        finally:
            tree.files.close(node, writing=False)

    def file(self, key: str) -> Node:
        node = self._find(split_key(key))
        if node is None or not node.info.is_file:
            raise KeyError(key)
        self._last_used = node
        return node

    def size(self, key: str) -> int:
        return self.file(key).info.size

    def is_prefix(self, key: str) -> bool:
        info = self.info(key)
        return info is not None and info.is_dir

    def info(self, key: str) -> Info | None:
        """Of an entry of any type, or for "" of the root."""
        node = self._find(split_prefix(key))
        return node.info if node else None

    def infos(self, prefix: str) -> dict[str, Info]:
        return {key: node.info for key, node, _ in self._children(*self._directory(prefix))}

    def _find(self, names: list[bytes]) -> Node | None:
        self.check_open()
        with self.tree.lock:
            return resolve(self.tree, self.tree.root, names)

    def __contains__(self, key: str) -> bool:
        node = self._find(split_key(key))
        return node is not None and node.info.is_file

    def set(self, key: str, value: Bytes | Content) -> None:
        tree, names = self.tree, split_key(key)
        data = value if isinstance(value, Content) else flat_bytes(value)
        size = data.size if isinstance(data, Content) else len(data)
        with tree.lock:
            self.check_writable()
            directory, missing = self._deepest_directory(key, names)
            old = tree.lookup(directory, missing[0])
            if old is not None and old.info.is_dir:
                raise IsADirectoryError(errno.EISDIR, "the key is a prefix of other keys", key)
            mode = old.info.mode if old and old.info.is_file else self.file_mode
            # All that can fail comes first, so that a failure changes nothing.
            path = directory.path()
            for name in missing[:-1]:
                path = join(path, name)
                self.store.admit(path, Info(stat.S_IFDIR))
            self.store.admit(join(path, missing[-1]), Info(mode, size))
            content = data if isinstance(data, Content) else tree.files.spooled(data)
            if old is not None:
                tree.remove(directory, missing[0], is_dir=False)
            for name in missing[:-1]:
                directory = self._create(directory, name, self.directory_mode)
            tree.files.set_content(self._create(directory, missing[-1], mode), content)

    def make_prefix(self, prefix: str) -> None:
        """Make a directory, with those above it, unless it is there."""
        with self.tree.lock:
            self.check_writable()
            directory, missing = self._deepest_directory(prefix, [*split_prefix(prefix), b""])
            for name in missing[:-1]:
                directory = self._create(directory, name, self.directory_mode)

    def _deepest_directory(self, key: str, names: list[bytes]) -> tuple[Node, list[bytes]]:
        """The last directory on the way to a key that exists, and the names after it."""
        directory = self.tree.root
        for depth, name in enumerate(names[:-1]):
            node = self.tree.lookup(directory, name)
            if node is None:
                return directory, names[depth:]
            if node.info.is_symlink and not (node := resolve(self.tree, directory, [name])):
                raise ValueError(f"{key!r} goes through a symlink to nothing in the store")
            if not node.info.is_dir:
                raise NotADirectoryError(errno.ENOTDIR, "a prefix of the key is a key", key)
            directory = node
        return directory, names[-1:]

    def _create(self, directory: Node, name: bytes, mode: int) -> Node:
        return self.tree.create(directory, name, Info(mode, 0, os.geteuid(), os.getegid()))

    def delete(self, key: str) -> None:
        *above, name = split_key(key)
        with self.tree.lock:
            self.check_writable()
            directory = self._find(above)
            if not directory or not directory.info.is_dir or not self.tree.lookup(directory, name):
                raise KeyError(key)
            self.tree.remove_all(directory, name)

    def delete_prefix(self, prefix: str) -> None:
        """Remove a directory if there is one, but no key of that name."""
        with self.tree.lock:
            if not prefix:
                self.clear()
            elif prefix not in self:
                with suppress(KeyError):
                    self.delete(prefix)

    def clear(self) -> None:
        with self.tree.lock:
            self.check_writable()
            self._replaces_head = self.store.traits.immutable_roots
            for name, _ in [*self.tree.entries(self.tree.root)]:
                self.tree.remove_all(self.tree.root, name)

    def start_empty(self) -> None:
        if not self.store.traits.immutable_roots and next(self.tree.entries(self.tree.root), None):
            raise Refused(
                errno.ENOTEMPTY,
                f"{self.store.location} is not empty, and keeps no history from which to get "
                "its files back; open it with mode 'w+', or delete it yourself",
            )
        self.clear()

    def list_prefix(self, prefix: str) -> Iterator[str]:
        return self._keys_below(*self._directory(prefix))

    def _keys_below(self, start: str, top: Node | None) -> Iterator[str]:
        pending = [(start, top)]
        while pending:
            for key, node, is_link in self._children(*pending.pop()):
                if node.info.is_file:
                    yield key
                elif node.info.is_dir and not is_link:
                    pending.append((key + "/", node))

    def list_dir(self, prefix: str) -> tuple[builtins.set[str], builtins.set[str]]:
        children = [*self._children(*self._directory(prefix))]
        keys = {key for key, node, _ in children if node.info.is_file}
        return keys, {key for key, node, _ in children if node.info.is_dir}

    def _directory(self, prefix: str) -> tuple[str, Node | None]:
        return prefix and prefix.removesuffix("/") + "/", self._find(split_prefix(prefix))

    def _children(self, start: str, directory: Node | None) -> Iterator[tuple[str, Node, bool]]:
        if directory is None or not directory.info.is_dir:
            return
        try:
            for name, entry in self.tree.entries(directory):
                is_link = entry.info.is_symlink
                if node := resolve(self.tree, directory, [name]) if is_link else entry:
                    yield start + os.fsdecode(name), node, is_link
        except StoreError:
            self.check_open()  # a closed store may look damaged
            raise

    def keep_replaced_head(self) -> None:
        """Before a commit that follows `clear`, so that `restore` can undo it."""
        if self._replaces_head:
            with self.committer.turn:
                History.of(self.store).keep_head()
                self._replaces_head = False

    def commit(self) -> None:
        self._check_ours()
        self.keep_replaced_head()
        self.committer.commit()

    def snapshot(self, name: str | None, message: str = "") -> str:
        self._check_ours()
        self.keep_replaced_head()
        return commit_and_snapshot(self.committer, name, message).id

    def close(self) -> None:
        with self.committer.turn:
            if not self.is_closed:
                self.is_closed = True
                self.store.close()

    def commit_and_close(self) -> None:
        # As one step, or another thread's `set` could fall between the two.
        with self.committer.turn, self.tree.lock:
            self.commit()
            self.close()

    def check_open(self) -> None:
        if self.is_closed:
            raise ValueError("the store is closed")

    def _check_ours(self) -> None:
        """A forked child has no lock, and would write over its parent's part of the spool."""
        self.check_open()
        if self.store.writable:
            self._opener.check()

    def check_writable(self) -> None:
        self._check_ours()
        if not self.store.writable:
            raise Refused(errno.EROFS, f"{self.store.location} is open read-only; use mode 'r+'")


def read_range(reader: Reader, start: int | None, stop: int | None) -> Bytes:
    """What a slice with those bounds would give."""
    start, stop, _ = slice(start, stop).indices(reader.size)
    return reader.read(start, max(stop - start, 0))


def _umask() -> int:
    """Without `os.umask`, which changes it for a moment under other threads."""
    found = re.search(rb"Umask:\s*(\d+)", Path("/proc/self/status").read_bytes())
    return int(found[1], 8) if found else 0o022
