"""How a store's writers know of each other: their locks, leases and pending records."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext

from msgspec import Struct

from backends.got.packs.encoding.cipher import Cipher

TAG_SIZE = 4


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


class Writers(ABC):
    """The writers, as one of them sees them. Safe from several threads."""

    tag = bytes(TAG_SIZE)  # starts the id of each file that this writer makes
    cipher = Cipher()

    def lock(self, branch: bytes) -> AbstractContextManager[object]:
        """Keep other writers off a branch where that is possible, or raise `Busy`."""
        return nullcontext()

    def enter(self, branch: bytes) -> None:  # noqa: B027
        """Hold that lock until `close`."""

    def require_in_place(self) -> None:  # noqa: B027
        """Raise if the store that this writer has entered is no longer at its location."""

    def renew(self, lease: Lease) -> None:  # noqa: B027
        """Keep gc off what this writer may build on, where others can move its branch."""

    def now_ns(self) -> int:
        """The time by the clock of the place that holds the leases and pending records."""
        return time.time_ns()

    @abstractmethod
    def other_writers(self, tidy: bool = True) -> dict[bytes, Lease | None]:
        """Those who may be writing now, by tag. `tidy` removes the traces of those who died."""

    @abstractmethod
    def as_new_writer(self, lease: Lease) -> "Writers":
        """Hold a fresh tag, which counts as a writer's until the result is closed.

        If the process dies, that ends at once on a disk, and with the lease in a bucket.
        """

    @abstractmethod
    def is_writer(self, tag: bytes) -> bool:
        """Whether a tag from `as_new_writer` still counts."""

    @abstractmethod
    def write_pending(self, name: PendingName, data: bytes) -> None:
        """In one step, but not durably: no commit depends on it once it is taken in."""

    @abstractmethod
    def list_pending(self, folder: str, with_drafts: bool = False) -> dict[PendingName, int]:
        """With the time of each in nanoseconds, by the clock of the place that holds it."""

    @abstractmethod
    def delete_pending(self, names: Iterable[PendingName]) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Give up this writer's locks or lease."""
