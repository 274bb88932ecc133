"""The facet by which other processes write into the commits of the one that opened a store.

The opener offers a stage, and keeps its changes to itself until another process asks for them.
From then on all write into a round, which the opener's next commit ends.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from msgspec import Struct

from backends.changes import Content
from backends.facets import Facet
from backends.tree import Bytes


class StagedWrite(Struct, frozen=True):
    path: bytes
    content: Content | None  # None removes the path. A commit need not read a large one
    is_contested: bool = False  # another value was written to the path at the same time


class Round(ABC):
    """The writes between two commits. Safe from several threads and processes."""

    CONTESTED = -1

    root: str  # the id of the tree that the writes go on top of
    removed: frozenset[bytes]  # directories of that tree that are gone, with all below

    @abstractmethod
    def turn(self, path: bytes) -> int:
        """A number that is after all the writes of that path that have finished."""

    @abstractmethod
    def put(self, path: bytes, data: Bytes | None, after: int | None = None) -> bool:
        """Supersede the finished writes of that path. False if the round may have ended first.

        A value that was made from what was there at turn `after` is contested by later ones.
        """

    @abstractmethod
    def get(self, path: bytes) -> StagedWrite | None: ...

    @abstractmethod
    def paths(self) -> dict[bytes, bool]:
        """Each that was written, and whether it has content."""


class StagedWrites(ABC):
    @abstractmethod
    def round(self) -> Round | None:
        """Waits until one is open. None once the stage is closed, or its opener has died.

        It is the same object for as long as nothing about the round has changed.
        """


class Stage(StagedWrites):
    """The opener's side. One thread at a time calls its own methods."""

    ticket: bytes  # to join with

    @abstractmethod
    def is_wanted(self) -> bool:
        """Whether another process has asked for a round."""

    @abstractmethod
    def begin(
        self, root: str, removed: Iterable[bytes], writes: Iterable[tuple[bytes, Bytes | None]]
    ) -> None:
        """Open a new round, which starts with these writes. Any earlier one is dropped."""

    @abstractmethod
    def remove(self, path: bytes) -> None:
        """Add to `Round.removed`."""

    @abstractmethod
    def has_writes(self) -> bool:
        """Whether the round has more than it began with."""

    @abstractmethod
    def seal(self) -> Iterator[StagedWrite]:
        """End the round, and give the last write of each path."""

    @abstractmethod
    def resume(self) -> None:
        """Go on with a sealed round, since its commit has failed."""

    @abstractmethod
    def close(self) -> None:
        """Drop what no commit has been given."""


class Staging(Facet):
    lacking = "takes writes from one process only"

    @abstractmethod
    def stage(self) -> Stage: ...

    @abstractmethod
    def join_stage(self, ticket: bytes) -> StagedWrites:
        """Take part in another process's commits. The store need not be writable."""
