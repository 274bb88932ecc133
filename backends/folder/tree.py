"""A host folder as a tree, with the journal hidden.

A reader must keep giving its file's bytes after a commit renames or removes the file. Most readers
hold a descriptor, which does that. An array has too many files for it, and descriptors run out, so
the others hold an `Anchor`: a path that each commit updates, even into a slot of the journal.
"""

import copy
import errno
import fcntl
import os
import stat
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from weakref import WeakSet

from backends.common.forks import freed_in_child
from backends.common.paths import traced
from backends.errors import Refused
from backends.folder.files import FileReader, can_hold_descriptor
from backends.folder.host import ABSENT, Descriptor, Host, shown
from backends.folder.inode import describe
from backends.folder.linux import by_descriptor
from backends.folder.plan import JOURNAL, find_unfinished, is_in_journal
from backends.folder.rewound import Rewound
from backends.tree import Info, Reader, Tree, join

# A FIFO that took a file's place must not block us.
_READING = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY


class Anchor:
    """An entry's path, kept true as commits move it. While held, the entry is not deleted."""

    def __init__(self, path: bytes) -> None:
        self.path = path


class FolderTree(Tree):
    def __init__(self, host: Host) -> None:
        self._host = host
        self._anchors: WeakSet[Anchor] = WeakSet()
        self._rewound: Rewound | None = None
        self._with_links = False
        # A commit holds this until it has updated the anchors.
        self.moving = freed_in_child(threading.RLock())

    def with_hard_links(self) -> Tree:
        tree = copy.copy(self)
        tree._with_links = True
        return tree

    def stat(self, path: bytes) -> Info | None:
        if is_in_journal(path):
            return None
        rewound = self._still_rewound()
        try:
            with self._host.entry(self._locate(path)) as fd:
                info = describe(fd, with_links=self._with_links)
        except ABSENT:
            return None
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                return None
            raise
        return rewound.info(path, info) if rewound else info

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        # All at once, so that a suspended listing holds no descriptor and no commit disturbs it.
        rewound = self._still_rewound()
        entries = []
        with self._host.directory(self._locate(_visible(path))) as fd:
            try:
                names = os.listdir(by_descriptor(fd))
            except OSError as error:
                error.filename = os.path.join(self._host.location, os.fsdecode(path))
                raise
            if rewound:
                for name in {*names, *rewound.departed(path)}:
                    if info := self.stat(join(path, name)):
                        entries.append((name, info))
                return iter(entries)
            for name in names:
                try:
                    if path or name != JOURNAL:
                        entries.append((name, describe(fd, name, self._with_links)))
                except FileNotFoundError:
                    continue
        return iter(entries)

    def open(self, path: bytes) -> Reader:
        return self._open(_visible(path))

    def anchor(self, path: bytes) -> Anchor:
        anchor = Anchor(path)
        with self.moving:
            self._anchors.add(anchor)
        return anchor

    def open_below(self, anchor: Anchor, path: bytes) -> Reader:
        with self.moving:
            return self._open(join(anchor.path, path))

    def _open(self, path: bytes) -> Reader:
        rewound = self._still_rewound()
        try:
            fd = self._host.open(self._locate(path), _READING)
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENXIO):
                raise _not_regular(path) from None
            raise
        found = os.fstat(fd)
        if not stat.S_ISREG(found.st_mode):
            os.close(fd)
            raise _not_regular(path)
        if can_hold_descriptor():
            reader = FileReader(path, found, fd)
        else:
            os.close(fd)
            reader = FileReader(path, found, partial(self._reopen, self.anchor(path)))
        return rewound.reader(path, reader) if rewound else reader

    def _reopen(self, anchor: Anchor) -> int:
        with self.moving:
            self._still_rewound()
            return self._host.open(self._locate(anchor.path), _READING)

    def follow(self, moves: Mapping[bytes, bytes]) -> None:
        """Tell the anchors where a commit has moved entries."""
        for anchor in self._anchors if moves else ():
            anchor.path = traced(anchor.path, moves) or anchor.path

    def slots_in_use(self) -> set[bytes]:
        with self.moving:
            paths = [anchor.path for anchor in self._anchors]
        return {path.split(b"/")[1] for path in paths if is_in_journal(path)}

    @property
    def is_rewound(self) -> bool:
        return self._still_rewound() is not None

    def rewind(self) -> None:
        """If a commit was cut short, show the state before it until a writer has undone it."""
        rewound = None
        # A live writer holds the lock, and will finish in a moment.
        with (
            suppress(*ABSENT, BlockingIOError),
            Descriptor(self._host.open(JOURNAL, os.O_RDONLY | os.O_DIRECTORY)) as fd,
        ):
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
            if unfinished := find_unfinished(self._host):
                rewound = Rewound(self._host, unfinished)
        self._rewound = rewound

    def _still_rewound(self) -> Rewound | None:
        rewound = self._rewound
        if rewound and self._host.status(rewound.record) is None:
            self.rewind()
        return self._rewound

    def _locate(self, path: bytes) -> bytes:
        rewound = self._rewound
        place = rewound.locate(path) if rewound else path
        if place is None:
            raise _missing(path)
        return place


def _visible(path: bytes) -> bytes:
    if is_in_journal(path):
        raise _missing(path)
    return path


def _missing(path: bytes) -> OSError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fsdecode(path))


def _not_regular(path: bytes) -> Refused:
    return Refused(errno.EINVAL, f"{shown(path)} is not a regular file")
