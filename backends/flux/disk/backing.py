"""What the two content stores on disk have in common."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence, Set
from contextlib import AbstractContextManager, suppress
from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from backends.common.durable import sync_name
from backends.common.lock import WriterLock
from backends.common.modes import most_for_new
from backends.errors import Damaged, Unsupported
from backends.flux.objects.treeobj import PARSE_ERRORS, Blobref
from backends.store import Progress, Root
from backends.tree import Bytes

RECORDS_VERSION = 1  # of our snapshots and history, which sit beside Flux's own records


class Versioned(Struct, frozen=True):
    version: int


class Checkpoint(Versioned, frozen=True):
    """Flux's record of a root. Our snapshots and history use it too."""

    rootref: Blobref
    sequence: Annotated[int, Meta(ge=0)] = 0
    timestamp: Annotated[float, Meta(ge=0, lt=9e9)] = 0.0
    message: bytes | UnsetType = UNSET  # only in a snapshot; bytes, as it need not be UTF-8

    @classmethod
    def now(cls, rootref: str, sequence: int, message: str = "") -> "Checkpoint":
        sequence %= 1 << 31  # Flux reads it as a C int
        text = message.encode(errors="surrogateescape")
        return cls(1, rootref, sequence, time.time(), text or UNSET)

    @classmethod
    def decode(cls, record: bytes) -> "Checkpoint":
        try:
            version = msgspec.json.decode(record, type=Versioned).version
            if version not in (0, 1):
                raise Unsupported(f"a checkpoint has version {version}; upgrade fusefs to read it")
            return msgspec.json.decode(record, type=cls)
        except PARSE_ERRORS:
            raise Damaged("a checkpoint cannot be parsed") from None

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    @property
    def root(self) -> Root:
        message = self.message.decode(errors="surrogateescape") if self.message else ""
        return Root(self.rootref, int(self.timestamp * 1e9), message)


def readable(record: bytes) -> Checkpoint | None:
    with suppress(Damaged, Unsupported):
        return Checkpoint.decode(record)
    return None


def check_version(version: object, location: str) -> None:
    if not isinstance(version, int):
        raise Damaged(f"the snapshots of {location} have no version")
    if version > RECORDS_VERSION:
        raise Unsupported(
            f"the snapshots of {location} have version {version}; upgrade fusefs to open it"
        )


def make_folder(path: str, is_store: bool = False) -> None:
    """With its parents, so that it survives a power cut."""
    if not os.path.isdir(path):
        make_folder(os.path.dirname(path) or ".")
        os.mkdir(path, most_for_new(path) if is_store else 0o777)
        sync_name(path)


def give_to_owner(file: int | str, folder: str) -> None:
    """Flux runs as the folder's owner, and could not start with a file of root's in its store."""
    if os.geteuid() == 0:
        owner = os.stat(folder)
        with suppress(PermissionError):  # NFS may take root for nobody
            os.chown(file, owner.st_uid, owner.st_gid)


class Backing(ABC):
    """Blobs and records. A *record* is an encoded checkpoint, which may be damaged."""

    measures_by_loading = False
    lock: WriterLock | None = None

    @abstractmethod
    def load(self, ref: str) -> bytes:
        """The blob, checked against its hash, or `Damaged`."""

    @abstractmethod
    def sizes(self, refs: Sequence[str]) -> dict[str, int]:
        """The sizes of those blobs that are there, without reading them."""

    @abstractmethod
    def checkpoint(self) -> bytes | None:
        """The record that Flux would start from."""

    @abstractmethod
    def history(self) -> list[bytes]:
        """That record and all the earlier ones, newest first."""

    @abstractmethod
    def snapshots(self) -> dict[str, bytes]: ...

    def find_snapshot(self, name: str) -> bytes | None:
        return self.snapshots().get(name)

    @abstractmethod
    def transaction(self) -> AbstractContextManager[None]:
        """Surrounds `put` and then `set_checkpoint`. They are durable once it ends."""

    @abstractmethod
    def put(self, ref: str, data: Bytes) -> None:
        """Store a blob. A damaged copy of it is replaced, never relied on."""

    @abstractmethod
    def set_checkpoint(self, record: bytes) -> None: ...

    @abstractmethod
    def set_snapshot(self, name: str, record: bytes | None) -> None:
        """Add a name or remove it, durably."""

    def listed(self) -> list[bytes]:
        """The records that Flux reads as it starts or collects, where there may be several."""
        return []

    def set_aside(self, records: Set[bytes]) -> None:  # noqa: B027
        """Move some of `listed` to our history, where Flux does not look."""

    @abstractmethod
    def written_after(self, named: Sequence[Checkpoint], most: int | None) -> list[tuple[str, int]]:
        """The last `most` blobs that seem newer than all these roots, oldest first.

        Each comes with its time in nanoseconds, or 0. The roots are there, and newest first.
        """

    @abstractmethod
    def lost(self) -> list[bytes]:
        """The records last given to `set_lost`."""

    @abstractmethod
    def set_lost(self, records: Sequence[bytes]) -> None:
        """Durably."""

    @abstractmethod
    def garbage_bytes(self, digests: Set[bytes]) -> int:
        """About how much room all blobs but `digests` take."""

    @abstractmethod
    def sweep(self, records: Set[bytes], digests: Set[bytes], progress: Progress) -> None:
        """Drop all history but `records`, and then all blobs but `digests`.

        If `progress` raises, each root that is still there is whole.
        """

    def is_taken(self) -> bool:
        """Whether a broker is known to have the store."""
        return False

    def faults(self) -> Iterator[str]:
        """Damage to the container itself."""
        return iter(())

    @abstractmethod
    def stored_bytes(self) -> int: ...

    @abstractmethod
    def close(self) -> None: ...
