"""What a store needs from the place that holds its files, and how they are named."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from enum import IntEnum

from msgspec import Struct

from backends.got.packs.cipher import Cipher
from backends.tree import Bytes

MARKER = "gotfs.json"
REFS = "refs"
SPARE_REFS = "refs.spare"
SMALL_FILE_MAX = 64 << 20  # of those three, and of a key

FileId = bytes  # the writer's tag, seven random bytes, and the kind
TAG_SIZE = 4


class FileKind(IntEnum):
    """Each has the folder of its name."""

    PACKS = 0
    RECENT = 1
    INDEX = 2


def new_id(tag: bytes, kind: FileKind) -> FileId:
    return tag + os.urandom(7) + bytes([kind])


_FOLDERS = {kind.value: kind.name.lower() for kind in FileKind}


def name_of(file: FileId) -> str:
    return f"{_FOLDERS.get(file[-1], 'unknown')}/{file.hex()}"


def id_of(name: str) -> FileId | None:
    """None for a file that no writer of ours made."""
    try:
        file = bytes.fromhex(name.rpartition("/")[2])
    except ValueError:
        return None
    return file if len(file) == 12 and name_of(file) == name else None


class FileState(Struct, frozen=True):
    """One state of a small file. `data` is None if the file is absent."""

    data: bytes | None
    e_tag: str | None = None
    generation: str | None = None


class Lease(Struct, frozen=True, array_like=True):
    """A writer's claim that it may build on any root of a branch from that log position on."""

    branch: bytes
    position: int


class Files(ABC):
    """Safe from several threads. A file with an id never changes once written."""

    location: str
    remote = False
    # How many threads are worth reading ahead on. On a disk the kernel does that, and passing the
    # GIL to a thread takes as long as hashing a blob.
    parallel = 0
    tag = bytes(TAG_SIZE)  # starts the id of each file that this writer makes
    cipher = Cipher()  # for callers: the methods here take and give bytes as they are stored

    @property
    def is_encrypted(self) -> bool:
        return self.cipher.overhead > 0

    def prepare(self) -> None:  # noqa: B027
        """Make the place itself, for a new store."""

    @abstractmethod
    def replace(self, name: str, data: bytes) -> None:
        """Write a small file other than the refs, durably and in one step."""

    @abstractmethod
    def is_empty(self) -> bool: ...

    @abstractmethod
    def load(self, name: str, known: FileState | None = None) -> FileState:
        """A small file. Gives `known` itself if that is still what the file holds."""

    @abstractmethod
    def swap_refs(self, old: FileState, data: bytes) -> FileState | None:
        """Replace the refs durably if they are still `old`, and then the spare copy.

        After an `OSError` the refs are unchanged. After any other error they may have changed.
        In a bucket that holds for None too: a first try may have worked and lost its reply.
        """

    @abstractmethod
    def read(self, file: FileId, offset: int, length: int) -> bytes:
        """Exactly that range, or `Damaged`."""

    @abstractmethod
    def write(self, file: FileId, parts: Iterable[Bytes]) -> None:
        """Make a file, durably."""

    @abstractmethod
    def delete(self, files: Iterable[FileId]) -> None: ...

    def delete_soon(self, files: Iterable[FileId]) -> None:
        """Delete files that are in nobody's way, at the latest by `close`."""
        self.delete(files)

    @abstractmethod
    def sizes(self) -> dict[FileId, int]:
        """Every pack and index that is there, whether or not the refs lead to it."""

    @abstractmethod
    def space(self) -> os.statvfs_result: ...

    @abstractmethod
    def uncached(self) -> "Files":
        """The same files, read from where they are kept."""

    @abstractmethod
    def forget(self, file: FileId, offset: int, length: int) -> None:
        """Let go of any copy of a range that read badly."""

    def release_space(self) -> None:  # noqa: B027
        """Close the open files, which would hold on to the space that gc has freed."""

    @abstractmethod
    def lock(self, branch: bytes) -> AbstractContextManager[object]:
        """Keep other writers off a branch where that is possible, or raise `Busy`."""

    def enter(self, branch: bytes) -> None:  # noqa: B027
        """Hold that lock until `close`."""

    def renew(self, lease: Lease) -> None:  # noqa: B027
        """Keep gc off what this writer may build on, where others can move its branch."""

    @abstractmethod
    def other_writers(self, tidy: bool = True) -> dict[bytes, Lease | None]:
        """Those who may be writing now, by tag. `tidy` removes the traces of those who died."""

    @abstractmethod
    def close(self) -> None: ...

    def room(self) -> int:
        space = self.space()
        return space.f_bavail * space.f_frsize
