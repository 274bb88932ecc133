"""The read side of the protocol: one root of a store, its entries and their bytes.

A path is bytes: names joined by `/`, with none at either end. The root is `b""`, and is always
a directory. A name has 1 to 255 bytes, holds no `/` or NUL, and is not `.` or `..`.
"""

import stat
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from typing import Literal

from msgspec import Struct

Bytes = bytes | bytearray | memoryview

BLOCK = 4 << 20
NAME_MAX = 255


class Info(Struct, frozen=True, gc=False):
    """All that is known of an entry, apart from its content."""

    mode: int  # type and permissions, as in st_mode
    size: int = 0  # of a file's content, or a link's target
    uid: int = 0
    gid: int = 0
    atime_ns: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0
    target: bytes = b""
    rdev: int = 0
    xattrs: tuple[tuple[bytes, bytes], ...] = ()  # sorted by name
    link: int = 0  # the 63-bit id that the names of a hard-linked file share; see `link_path`
    nlink: int = 1  # how many names have that id; without `Traits.hard_links`, always 1
    # Equal stamps mean equal content; on a directory, equal descendants. Comparable between trees
    # of one format, and never stored. A format without times must give one for each file.
    stamp: Hashable = None
    # With `Traits.keeps_inodes`, the number that the entry was made with; 0 if it was made without.
    # It is not content: comparisons ignore it, and a copy of an entry gets its own.
    inode: int = 0
    allocated: int | None = None  # of a file's bytes, those not in holes; ignored in a commit
    size_unknown: bool = False  # only from `Tree.list_names`

    @property
    def access(self) -> object:
        """What `chmod`, `chown` and `setxattr` change, for comparing."""
        return self.mode, self.uid, self.gid, self.xattrs

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self.mode)


class Difference(Struct, frozen=True):
    kind: Literal["A", "M", "D"]
    path: bytes


def join(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name


def link_path(link: int) -> bytes:
    """Where a store with hard links keeps the one file that all names with that id show.

    No listing has this path, and its leading slash keeps it apart from all others.
    """
    return b"/%016x" % link


def clipped(ranges: Iterable[tuple[int, int]], start: int, end: int) -> Iterator[tuple[int, int]]:
    """What lies between `start` and `end` of ranges that are in order."""
    for low, high in ranges if start < end else ():
        if max(low, start) < min(high, end):
            yield max(low, start), min(high, end)
        if high >= end:
            break


class Reader(ABC):
    """The content of one file. Safe from several threads, and released when dropped.

    It gives the same bytes after later commits have moved, replaced or removed the file. Only the
    ranges that a commit changed in place, in that same file, may change or fail. The `gc` of the
    store object that opened it spares its bytes. After another's `gc` it may raise `Damaged`.
    """

    size: int
    # If a piece of unknown length is lost: how many bytes come before it. `size` is then one more,
    # so that no program takes those for the whole file.
    intact: int | None = None

    @abstractmethod
    def read(self, offset: int, size: int) -> Bytes:
        """All the bytes asked for, fewer only at the end of the file."""

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        """(start, end) of each part that is not a hole, in order."""
        if self.size:
            yield 0, self.size

    def data_within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """As `data_ranges`, cut to fit a range. The parts may touch.

        A format with holes finds the first without going through those before it.
        """
        return clipped(self.data_ranges(), start, end)

    def extends(self, older: "Reader") -> bool:
        """True if this is known to be `older` with more appended, so `tail -f` can follow."""
        return False

    def equals(self, other: "Reader") -> bool | None:
        """Whether `other`, of this size, has these bytes. None if only reading ours would tell."""
        return None

    def is_stored_as(self, other: "Reader") -> bool:
        """True if the two are known, unread, to be the very same bytes of one store."""
        return False

    def fingerprint(self) -> bytes | None:
        """Found without reading the data. Files that have the same one have the same bytes."""
        return None

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Bytes]:
        """A range, by default everything, in pieces of bounded size."""
        end = self.size if end is None else end
        for offset in range(start, end, BLOCK):
            yield self.read(offset, min(BLOCK, end - offset))


class BytesReader(Reader):
    def __init__(self, data: Bytes) -> None:
        self._data = memoryview(data)
        self.size = len(self._data)

    def read(self, offset: int, size: int) -> Bytes:
        return self._data[offset : offset + size]


class Tree(ABC):
    """One root. Safe from several threads, also while its store commits.

    In a store with history it never changes. In one without, it shows the files as they are now.
    Once `gc` has freed it, its methods may raise `Damaged`, but never say that an entry is missing.
    """

    has_owners = True  # False if the format keeps none, so that every entry shows as the user's

    @property
    def id(self) -> str:
        """The root's id, or "" in a store without history."""
        return ""

    @abstractmethod
    def stat(self, path: bytes) -> Info | None:
        """None if nothing is there. Never follows a symlink, at any depth."""

    @abstractmethod
    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        """A directory's entries, in any order. The iterator may be resumed after a commit.

        A damaged entry is listed all the same where its name is known, and fails in `open`.
        """

    def has_mode(self, path: bytes) -> bool:
        """False if the entry's permissions are made up. Asked only of a tree without owners."""
        return True

    def with_hard_links(self) -> "Tree":
        """For a copy: this tree with `link` and `nlink`, where its store would not keep them up."""
        return self

    def list_names(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        """As `list`, for a caller that may not need sizes, in a format where they cost much.

        Only a store that has `staleness` and no history may leave them out.
        """
        return self.list(path)

    @abstractmethod
    def open(self, path: bytes) -> Reader:
        """The content of a regular file."""

    def open_by_stamp(self, stamp: Hashable) -> Reader | None:
        """A shortcut for `open`, given the stamp that this very tree gave the file.

        None if the format needs the path, also if only to say what is wrong with the file.
        """
        return None

    def expect(self, path: bytes) -> None:  # noqa: B027
        """This file is going to be read, after those that were named before it."""

    def salvage(self, path: bytes) -> tuple[Reader, str] | None:
        """What is left of a damaged file, and a line on what it lacks, if the format can tell."""
        return None

    def view(self, path: bytes) -> memoryview | None:
        """A whole file without a copy, if the format can map it."""
        return None

    def read_once(self, path: bytes, size: int) -> Bytes:
        """A whole file of that size, for a caller that takes any buffer and needs no cache."""
        view = self.view(path)
        return self.open(path).read(0, size) if view is None else view

    def walk(self, top: bytes = b"") -> Iterator[tuple[bytes, Info]]:
        """Every path below `top`, each directory before its entries."""
        pending = [top]
        while pending:
            directory = pending.pop()
            for name, info in self.list(directory):
                path = join(directory, name)
                yield path, info
                if info.is_dir:
                    pending.append(path)

    def changed_since(self, older: "Tree", with_hard_links: bool = True) -> Iterator[bytes] | None:
        """A shortcut for diff: every path that may differ from `older`, descendants included.

        None if the format has nothing better than walking both and comparing stamps. Without
        `with_hard_links`, it may leave out names of which only the shared file has changed.
        """
        return None
