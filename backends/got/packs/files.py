"""What a store needs from the place that holds its files, and how they are named."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from enum import IntEnum

from msgspec import Struct

from backends.common.ahead import Access
from backends.got.packs.encoding.cipher import Cipher
from backends.got.packs.writers import Writers
from backends.tree import Bytes

MARKER = "gotfs.json"
REFS = "refs"
SPARE_REFS = "refs.spare"
SMALL_FILE_MAX = 64 << 20  # of those three, and of a key

FileId = bytes  # the writer's tag, seven random bytes, and the kind


class FileKind(IntEnum):
    """Each has the folder of its name."""

    PACKS = 0
    RECENT = 1
    INDEX = 2
    JOURNAL = 3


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


class Files(ABC):
    """Safe from several threads. A file with an id never changes once written, except a journal."""

    location: str
    remote = False
    parallel = 0  # how many threads are worth making requests on
    writers: Writers
    cipher = Cipher()  # for callers: the methods here take and give bytes as they are stored

    @property
    def is_encrypted(self) -> bool:
        return self.cipher.overhead > 0

    def use_cipher(self, cipher: Cipher) -> None:
        self.cipher = self.writers.cipher = cipher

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

    def refs_locked(self) -> AbstractContextManager[object]:
        """Make other writers' commits wait, where that is possible. A thread may nest this."""
        return nullcontext()

    def overwrite(self, file: FileId, offset: int, data: bytes) -> None:
        """Write into a journal, durably. Only where the files are not `remote`."""
        raise NotImplementedError

    def overwrite_spare(self, data: bytes) -> None:
        """Bring the spare refs up to a journal's tip, if that works, with the refs locked."""
        raise NotImplementedError

    @abstractmethod
    def read(self, file: FileId, offset: int, length: int) -> bytes:
        """Exactly that range, or `Damaged`."""

    def read_into(self, file: FileId, offset: int, out: memoryview) -> None:
        out[:] = self.read(file, offset, len(out))

    def expect(  # noqa: B027
        self, ranges: Iterable[tuple[FileId, int, int]], access: Access
    ) -> None:
        """These are about to be read. It neither waits nor fails."""

    @abstractmethod
    def write(self, file: FileId, parts: Iterable[Bytes]) -> None:
        """Make a file, durably."""

    @abstractmethod
    def delete(self, files: Iterable[FileId]) -> None: ...

    def delete_soon(self, files: Iterable[FileId]) -> None:
        """Delete files that are in nobody's way, at the latest by `close`."""
        self.delete(files)

    def cancel_deletions(self) -> None:  # noqa: B027
        """Leave to gc what `delete_soon` has not deleted yet."""

    def require_atomic_swaps(self) -> None:  # noqa: B027
        """Raise `Unsupported` if the place is seen to let two writers both win. Leaves no file."""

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

    def forget_deleted(self) -> None:  # noqa: B027
        """Remove this machine's copies of the files that are gone, whoever has deleted them."""

    def sync_deletions(self) -> None:  # noqa: B027
        """See to it that no power cut brings a deleted file back."""

    def stop_retrying(self) -> None:  # noqa: B027
        """For the last requests, which are not worth waiting out an outage."""

    @abstractmethod
    def close(self) -> None: ...

    def room(self) -> int:
        space = self.space()
        return space.f_bavail * space.f_frsize
