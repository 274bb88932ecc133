"""One file or directory of the working tree."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Literal

from msgspec import Struct

from backends.tree import Info, Reader
from fusefs.worktree.content.draft import Draft

# A name in a directory.
Place = tuple["Node", bytes]
# The same, or with no directory a whole path: that of the root, or of a hard-linked file.
Home = tuple["Node | None", bytes]


_FEW_NAMES = 8


class ManyNames:
    """In place of a tuple, which each new or removed hard link would copy. It is never empty."""

    def __init__(self, places: Iterable[Place]) -> None:
        self._places = OrderedDict.fromkeys(places)
        self._first = next(iter(self._places))

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, place: object) -> bool:
        return place in self._places

    def __iter__(self) -> Iterator[Place]:
        """Names may come and go meanwhile."""
        return iter(tuple(self._places))

    def __getitem__(self, index: Literal[0]) -> Place:
        return self._first

    def add(self, place: Place) -> None:
        self._places[place] = None

    def discard(self, place: Place) -> None:
        self._places.pop(place, None)
        self._first = next(iter(self._places))


class Node(Struct, eq=False, weakref=True):
    """It has two positions: `names`, where it is now, and `home`, where the head has it.

    Both are relative to another node, so moving or committing a directory touches one node,
    however many lie below it. A node lives while something holds it: the kernel, an open file,
    a node below it, or an uncommitted change.
    """

    info: Info
    stored: Info  # what the head has; meaningless without a home
    home: Home | None  # once the node is made, only the ledger writes this
    names: tuple[Place, ...] | ManyNames = ()  # of a committed hard link, only those seen so far
    checked: int = -1  # the generation of the head that `stored` was last compared with
    number: int = 0  # by which the kernel knows it, while it does
    edits: "dict[bytes, Node | None] | None" = None  # uncommitted names; None is a removal
    draft: Draft | None = None
    reader: Reader | None = None  # of the committed content
    is_superseded: bool = False  # another writer has replaced or removed it
    was_read: bool = False
    is_contested: bool = False  # it overwrites a version that this tree has not read
    opens: int = 0
    writers: int = 0
    rewritten: int = 0  # the bytes of it that the timer has stored since it was opened

    def __repr__(self) -> str:
        return f"<Node {self.number} {self.path()!r}>"

    @property
    def is_removed(self) -> bool:
        return self.info.nlink == 0

    @property
    def is_lost(self) -> bool:
        """Whether another writer has taken it away, or a directory above it."""
        node = self
        while node.names:
            node = node.names[0][0]
        return node.is_superseded

    def add_name(self, place: Place) -> None:
        if isinstance(self.names, ManyNames):
            self.names.add(place)
        elif len(self.names) < _FEW_NAMES:
            self.names += (place,)
        else:
            self.names = ManyNames((*self.names, place))

    def drop_name(self, place: Place) -> None:
        if isinstance(self.names, ManyNames) and len(self.names) > _FEW_NAMES:
            self.names.discard(place)
        else:
            self.names = tuple(each for each in self.names if each != place)

    def drop_reader(self, head_never_moves: bool = False) -> None:
        """Unless the file is open, or nothing else could give its old bytes."""
        if self.opens or not self.home:
            return
        if head_never_moves or not (self.draft and self.draft.uses_old):
            self.reader = None

    def home_path(self) -> bytes | None:
        """Its path in the head, if it has one."""
        parts = []
        node: Node | None = self
        while node is not None:
            if node.home is None:
                return None
            node, name = node.home
            parts.append(name)
        if len(parts) > 1:
            parts.pop()
        return b"/".join(reversed(parts))

    def path(self) -> bytes:
        """Its path now, by its first name."""
        parts = []
        node = self
        while node.names:
            node, name = node.names[0]
            parts.append(name)
        return b"/".join(reversed(parts))

    def is_within(self, directory: "Node") -> bool:
        node = self
        while node is not directory and node.names:
            node = node.names[0][0]
        return node is directory
