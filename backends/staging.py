"""The facet by which other processes take part in a transaction."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct

from backends.changes import Change
from backends.facets import Facet
from backends.tree import Bytes, Reader


class StageState(Struct, frozen=True, array_like=True):
    root: str  # the id of the tree that the writes go on top of
    removed: frozenset[bytes] = frozenset()  # paths of that tree that are gone, with all below
    is_open: bool = True


class StagedWrite(Struct, frozen=True):
    path: bytes
    content: Reader | None  # None removes the path
    turn: int  # rises with each write of this path, and is never 0


class StagedWrites(ABC):
    """A transaction's writes, which any process may add to. Safe from several threads."""

    @abstractmethod
    def state(self) -> StageState | None:
        """None once the transaction is over. What was read before that answer may be incomplete."""

    @abstractmethod
    def put(self, path: bytes, data: Bytes | None, after: int | None = None) -> bool:
        """Supersede the finished writes of that path. False if it is too late for the commit.

        A value that was made from the one of turn `after`, or 0 for none, clashes with later ones.
        """

    @abstractmethod
    def get(self, path: bytes) -> StagedWrite | None: ...

    @abstractmethod
    def paths(self) -> dict[bytes, bool]:
        """Each that was written, and whether it has content."""


class Stage(StagedWrites):
    """Those writes, for the process that is to commit them."""

    @abstractmethod
    def share(self, removed: Iterable[bytes]) -> bytes:
        """Begin to take writes, or change `StageState.removed`. Returns the ticket to join with."""

    @abstractmethod
    def store_early(self, data: Bytes) -> Reader | None:
        """Begin to store a large value of the opener's. None if it is better left to the commit.

        A commit that is given the result, whole, need not read it. Safe from several threads.
        """

    @abstractmethod
    def include(self, changes: Sequence[Change]) -> None:
        """Have the commit make these new entries too, in place of any removal of their paths."""

    @abstractmethod
    def seal(self) -> Iterator[StagedWrite]:
        """Take no more writes, and give the last of each path. Raises at the end if some clash.

        A commit that is given such a content, whole, need not read it.
        """

    @abstractmethod
    def close(self) -> None:
        """Drop what was not committed."""


class Staging(Facet):
    lacking = "takes writes from one process only"

    @abstractmethod
    def stage(self) -> Stage: ...

    @abstractmethod
    def join_stage(self, ticket: bytes) -> StagedWrites:
        """Take part in another process's transaction. The store need not be writable."""
