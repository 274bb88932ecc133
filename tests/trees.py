"""Making and reading whole trees, in stores and in folders."""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

import pytest

from backends.changes import Change, Content
from backends.tree import BytesReader, Info

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_samples = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/samples is absent")

TIME = 1_700_000_000_123_456_789


def info(mode, size=0, **fields):
    usual = {"uid": os.getuid(), "gid": os.getgid()}
    usual |= dict.fromkeys(("atime_ns", "mtime_ns", "ctime_ns"), TIME)
    return Info(mode, size, **usual | fields)


def new_file(path, data):
    return Change(path, info(0o100644, len(data)), content=Content.of(BytesReader(data)))


def new_dir(path):
    return Change(path, info(0o40755))


def new_symlink(path, target):
    return Change(path, info(0o120777, len(target), target=target))


def commit(store, *changes):
    store.commit(changes, lambda: None)


def put(store, files):
    """Commit {path: bytes}, with the directories that it needs."""
    changes = {}
    for path, data in files.items():
        parent = os.path.dirname(path)
        while parent and parent not in changes and store.head.stat(parent) is None:
            changes[parent] = new_dir(parent)
            parent = os.path.dirname(parent)
        changes[path] = new_file(path, data)
    commit(store, *(changes[path] for path in sorted(changes)))


def read(tree, path):
    return b"".join(tree.open(path).blocks())


def contents(tree):
    """{path: bytes of a file, None for a directory, or ("link", target)}."""
    return {
        path: read(tree, path) if each.is_file else ("link", each.target) if each.target else None
        for path, each in tree.walk()
    }


def folder_contents(top, digest=False):
    """The same for a folder or a mount; with `digest`, a file's SHA-256 stands for its bytes."""
    top, found = os.fsencode(top), {}
    pending = [top]
    while pending:
        for entry in list(os.scandir(pending.pop())):
            mode = entry.stat(follow_symlinks=False).st_mode
            value = None
            if stat.S_ISDIR(mode):
                pending.append(entry.path)
            elif stat.S_ISLNK(mode):
                value = ("link", os.readlink(entry.path))
            elif stat.S_ISREG(mode):
                with open(entry.path, "rb") as file:
                    value = hashlib.file_digest(file, "sha256").digest() if digest else file.read()
            found[entry.path[len(top) + 1 :]] = value
    return found


def stored_state(location):
    """A store's own files, for showing that nothing has touched them."""
    location = Path(location)
    return folder_contents(location, digest=True) if location.is_dir() else location.read_bytes()


def stored_size(location):
    location = Path(location)
    files = location.rglob("*") if location.is_dir() else [location]
    size = 0
    for file in files:
        with suppress(FileNotFoundError):  # a writer or gc may be at work
            size += file.stat().st_size if file.is_file() else 0
    return size
