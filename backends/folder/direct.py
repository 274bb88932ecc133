"""Changing a folder by plain system calls, with no journal. Only each file is replaced whole."""

import os
import secrets
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from backends.changes import Change
from backends.common.paths import split
from backends.errors import StoreError
from backends.folder.host import ABSENT, Descriptor, Host, lacks
from backends.folder.inode import assign
from backends.folder.linux import by_descriptor
from backends.folder.store import FolderStore
from backends.store import Problem
from backends.tree import Info, Reader


def is_move(change: Change) -> bool:
    """Which `apply` cannot do. A file's move is a copy and a removal, which it can."""
    is_file = change.info is not None and change.info.is_file
    return change.source is not None and not change.in_place and not is_file


def apply(store: FolderStore, changes: Sequence[Change]) -> list[Problem]:
    """Returns the changes that failed. All others are made."""
    host, problems = store.host, list[Problem]()
    # These are opened first, since a source is a path of the old tree.
    copied = {
        each.path: store.head.open(each.source)
        for each in changes
        if each.source is not None and each.content is None and not each.in_place
    }

    @contextmanager
    def alone(path: bytes) -> Iterator[None]:
        try:
            yield
        except (StoreError, OSError) as error:
            problems.append(Problem(path, getattr(error, "strerror", None) or str(error)))

    for change in changes:
        with alone(change.path):
            _change(store, change, change.content or copied.get(change.path))
    for change in reversed(changes):
        if change.info and change.info.is_dir:
            with alone(change.path), host.entry(change.path) as fd:
                assign(fd, change.info)
    return problems


def _change(store: FolderStore, change: Change, content: Reader | None) -> None:
    host, path, info = store.host, change.path, change.info
    old = host.status(path)
    if info and change.in_place and content is None:
        if info.is_dir:
            return
        if not (info.is_file and old and old.st_nlink > 1):
            with host.entry(path) as fd:
                assign(fd, info)
            return
        content = store.head.open(path)  # Its other names must keep their metadata.
    with _parent(host, path) as (directory, name):
        if old and (info is None or info.is_dir or stat.S_ISDIR(old.st_mode)):
            host.remove(path)
            old = None
        if info and info.is_dir:
            os.mkdir(name, 0o700, dir_fd=directory)
        elif info:
            _make(directory, name, _spare_name() if old else name, info, content)


def _make(directory: int, name: bytes, first: bytes, info: Info, content: Reader | None) -> None:
    """It is made under the name `first`, and gets `name` once it is whole."""
    flags = os.O_PATH | os.O_NOFOLLOW
    if info.is_file:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    elif info.is_symlink:
        os.symlink(info.target, first, dir_fd=directory)
    else:
        os.mknod(first, stat.S_IFMT(info.mode) | 0o600, info.rdev, dir_fd=directory)
    # The file stays open until it has its name, since a mount is slow to commit an open file.
    with Descriptor(os.open(first, flags, 0o600, dir_fd=directory)) as fd:
        try:
            if content:
                _write(fd, content)
            assign(fd, info, is_new_file=info.is_file)
            if first != name:
                os.rename(first, name, src_dir_fd=directory, dst_dir_fd=directory)
        except BaseException:
            with suppress(OSError):
                os.unlink(first, dir_fd=directory)
            raise


def _write(fd: int, content: Reader) -> None:
    offset = 0
    for offset, end in content.data_ranges():
        for block in content.blocks(offset, end):
            rest = memoryview(block)
            while rest:
                written = os.pwrite(fd, rest, offset)
                rest, offset = rest[written:], offset + written
    if offset < content.size:
        os.ftruncate(fd, content.size)


def link(host: Host, existing: bytes, path: bytes) -> bool:
    """Replace whatever file is at `path`. False if the filesystem refuses."""
    above, first = split(existing)
    try:
        with host.directory(above) as source, _parent(host, path) as (directory, name):
            before, spare = os.fstat(directory), _spare_name()
            os.link(first, spare, src_dir_fd=source, dst_dir_fd=directory, follow_symlinks=False)
            try:
                os.rename(spare, name, src_dir_fd=directory, dst_dir_fd=directory)
            finally:
                with suppress(*ABSENT):
                    os.unlink(spare, dir_fd=directory)
            with suppress(PermissionError):
                os.utime(by_descriptor(directory), ns=(before.st_atime_ns, before.st_mtime_ns))
    except OSError:
        return False
    return True


@contextmanager
def _parent(host: Host, path: bytes) -> Iterator[tuple[int, bytes]]:
    """The directory of a path, writable for now if it is ours, and the name in it."""
    above, name = split(path)
    with host.directory(above) as fd:
        found = os.fstat(fd)
        if is_shut := lacks(found, stat.S_IRWXU):
            os.chmod(by_descriptor(fd), stat.S_IMODE(found.st_mode) | stat.S_IRWXU)
        try:
            yield fd, name
        finally:
            if is_shut:
                os.chmod(by_descriptor(fd), stat.S_IMODE(found.st_mode))


def _spare_name() -> bytes:
    return b".fusefs-" + secrets.token_hex(8).encode()
