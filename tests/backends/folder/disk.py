"""A model of the disk under a folder, which keeps only what was synced for certain."""

import os
import stat
from contextlib import contextmanager

import pytest

from backends.common import libc
from backends.folder import linux

_CHANGING = ("rename", "link", "symlink", "mkdir", "rmdir", "unlink", "pwrite", "ftruncate")
_OTHERS = ("open", "chmod", "utime", "fsync")


@contextmanager
def intercepted(around):
    """Calls `around(name, call, arguments)` in place of each system call that alters a folder."""
    busy = False

    def wrap(name, real):
        def wrapper(*args, **options):
            nonlocal busy
            if busy or (name == "open" and not args[1] & os.O_CREAT):
                return real(*args, **options)
            busy = True
            try:
                return around(name, lambda: real(*args, **options), args)
            finally:
                busy = False

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        for name in (*_CHANGING, *_OTHERS):
            patch.setattr(os, name, wrap(name, getattr(os, name)))
        patch.setattr(libc, "copy_file_range", wrap("copy_file_range", libc.copy_file_range))
        patch.setattr(linux, "syncfs", wrap("syncfs", linux.syncfs))
        yield


class Disk:
    """Call it from `intercepted`. `moments` then has the disk's state after each call."""

    def __init__(self, top, skipped_syncs=()):
        self._top, self._skipped = os.fsencode(top), skipped_syncs
        self._pinned = {}  # so that no inode number is used twice
        self._entries, self._values = {}, {}
        self._root = os.stat(top).st_ino
        self._scan()
        self._first, self._synced = dict(self._entries), dict(self._values)
        self._steps = []  # (changes to entries, directories not synced since)
        self.moments, self.syncs = [], 0

    def close(self):
        for fd in self._pinned.values():
            os.close(fd)

    def _scan(self):
        entries, pending = {}, [(self._top, self._root)]
        self._values = self._values | {self._root: None}
        while pending:
            path, parent = pending.pop()
            for entry in list(os.scandir(path)):
                inode = entries[parent, entry.name] = entry.inode()
                if inode not in self._pinned:
                    self._pinned[inode] = os.open(entry.path, os.O_PATH | os.O_NOFOLLOW)
                mode = os.fstat(self._pinned[inode]).st_mode
                if stat.S_ISDIR(mode):
                    self._values[inode] = None
                    pending.append((entry.path, inode))
                elif stat.S_ISLNK(mode):
                    self._values[inode] = ("link", os.readlink(entry.path))
                else:
                    with open(entry.path, "rb") as file:
                        self._values[inode] = file.read()
        old, self._entries = self._entries, entries
        differing = (key for key in old | entries if old.get(key) != entries.get(key))
        return {key: (old.get(key), entries.get(key)) for key in differing}

    def __call__(self, name, call, args):
        if name in ("fsync", "syncfs"):
            if self.syncs not in self._skipped:
                inodes = {os.fstat(args[0]).st_ino} if name == "fsync" else set(self._values)
                self._synced = self._synced | {inode: self._values[inode] for inode in inodes}
                self._steps = [(step, waiting - inodes) for step, waiting in self._steps]
            self.syncs += 1
            result = None
        else:
            result = call()
            if name in ("chmod", "utime"):
                return result
            if step := self._scan():
                self._steps = [*self._steps, (step, {directory for directory, _ in step})]
        self.moments.append((self._steps, self._synced, self._values))
        return result

    def after_cut(self, moment, rng):
        """A state as a sorted tuple. Without `rng`, that after a kill, which loses nothing."""
        steps, synced, values = moment
        entries = dict(self._first)
        for step, waiting in steps:
            leaving = ((key, old) for key, (old, new) in step.items() if new is None)
            is_possible = all(entries.get(key) == old for key, old in leaving)
            if is_possible and not (rng and waiting and rng.random() < 0.5):
                entries |= {key: new for key, (_, new) in step.items()}
        state, pending = [], [(b"", self._root)]
        while pending:
            path, parent = pending.pop()
            for (directory, name), inode in entries.items():
                if directory == parent and inode is not None:
                    value = values[inode]
                    if (
                        rng
                        and isinstance(value, bytes)
                        and value != (old := synced.get(inode, b""))
                    ):
                        cut = rng.randrange(len(value) + 1)
                        value = rng.choice([old, value, value[:cut] + old[cut:]])
                    state.append((os.path.join(path, name), value))
                    if value is None:
                        pending.append((os.path.join(path, name), inode))
        return tuple(sorted(state, key=lambda entry: entry[0]))


def build(top, state):
    os.mkdir(top)
    for path, value in state:
        path = os.path.join(os.fsencode(top), path)
        if value is None:
            os.mkdir(path)
        elif isinstance(value, bytes):
            with open(path, "wb") as file:
                file.write(value)
        else:
            os.symlink(value[1], path)
