"""What a store needs from the place that holds its files, and how they are named."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from enum import IntEnum

from msgspec import Struct

from backends.common.access import Access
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


class Lease(Struct, frozen=True, array_like=True):
    """A writer's claim that it may build on any root of a branch from that log position on."""

    branch: bytes
    position: int
    # After so long it lapses, unless renewed. Only a tag from `as_new_writer` has a time of its
    # own, and gc leaves the packs of such a tag as they are. 0 stands for the usual seven days.
    seconds: int = 0


class PendingName(Struct, frozen=True):
    """Of a `Pending` record."""

    folder: str  # "waiting" for commits that any writer may take in, "staged" for the others
    tag: bytes  # of the writer whose life it shares
    label: str  # letters, digits, "-" and "_"

    @property
    def path(self) -> str:
        return f"{self.folder}/{self.tag.hex()}-{self.label}"

    @classmethod
    def of(cls, path: str) -> "PendingName | None":
        match = re.fullmatch(r"(waiting|staged)/([0-9a-f]{8})-([\w-]+)", path, re.ASCII)
        return match and cls(match[1], bytes.fromhex(match[2]), match[3])


WAITING, STAGED = "waiting", "staged"


class Files(ABC):
    """Safe from several threads. A file with an id never changes once written, except a journal."""

    location: str
    remote = False
    parallel = 0  # how many threads are worth making requests on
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
    def write_pending(self, name: PendingName, data: bytes) -> None:
        """In one step, but not durably: no commit depends on it once it is taken in."""

    @abstractmethod
    def list_pending(self, folder: str, with_drafts: bool = False) -> dict[PendingName, int]:
        """With the time of each in nanoseconds, by the clock of the place that holds it."""

    @abstractmethod
    def delete_pending(self, names: Iterable[PendingName]) -> None: ...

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
    def as_new_writer(self, lease: Lease) -> "Files":
        """The same files under a fresh tag, which counts as a writer's until their `close`.

        If the process dies, that ends at once on a disk, and with the lease in a bucket.
        """

    @abstractmethod
    def is_writer(self, tag: bytes) -> bool:
        """Whether a tag from `as_new_writer` still counts."""

    def stop_retrying(self) -> None:  # noqa: B027
        """For the last requests, which are not worth waiting out an outage."""

    @abstractmethod
    def close(self) -> None: ...

    def room(self) -> int:
        space = self.space()
        return space.f_bavail * space.f_frsize
