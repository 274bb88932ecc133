"""What is recorded of one round's writes, in either of the two ways to keep that."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from backends.got.blobs import parse
from backends.got.packs import pending
from backends.got.packs.files import Files
from backends.got.packs.writers import STAGED, PendingName
from backends.got.upload import Value

STATE, WANTED = "state", "wanted"


class Write(Struct, frozen=True, array_like=True, gc=False):
    path: bytes
    after: int  # the turn that it supersedes, with all before
    value: Value | None  # None removes the path


_WRITE = Decoder(Write)


def parse_write(data: bytes) -> Write:
    return parse(_WRITE, data, "a staged write")


class Records(ABC):
    """Safe from several threads and processes. A record is whole or absent, whoever is killed."""

    def __init__(self, files: Files, tag: bytes, round: int) -> None:
        self._files, self._tag, self.prefix = files, tag, f"{round}-"

    def begin(self) -> None:  # noqa: B027
        """For the opener, before the first write."""

    def hold(self) -> None:  # noqa: B027
        """For the opener: take writes again after `close`."""

    @abstractmethod
    def count(self) -> int:
        """A number that changes with each write, and if the records are deleted."""

    @abstractmethod
    def turn(self, path: bytes) -> int:
        """For a write that begins now: one that is after all that have finished."""

    @abstractmethod
    def add(self, write: Write) -> bool:
        """False if it is too late for the commit."""

    @abstractmethod
    def last(self, path: bytes) -> Write | None: ...

    @abstractmethod
    def paths(self) -> dict[bytes, bool]:
        """Each that was written, and whether it has content."""

    @abstractmethod
    def seal(self) -> Iterator[tuple[Write, bool]]:
        """For the opener: the last write of each path, and whether different values overlapped."""

    def close(self) -> None:  # noqa: B027
        """For the opener: take no more writes."""

    def _hash(self, data: bytes) -> bytes:
        return self._files.cipher.digest(data)[:16]

    def _name(self, label: str) -> PendingName:
        return PendingName(STAGED, self._tag, self.prefix + label)


def load(files: Files, tag: bytes, label: str) -> bytes | None:
    record = pending.load(files, PendingName(STAGED, tag, label))
    return None if record is None else record.change


def save(files: Files, tag: bytes, label: str, change: Struct) -> None:
    record = pending.Pending(1, b"", (), (), (), encode(change))
    pending.save(files, PendingName(STAGED, tag, label), record)
