"""The write side of the protocol: what a commit is given."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

from msgspec import Struct

from backends.tree import Bytes, Info, Reader


class Extent(Struct, frozen=True):
    """Bytes `start` to `end` of a changed file."""

    start: int
    end: int
    data: Reader | None = None  # None: the old file's bytes, at these same offsets
    offset: int = 0  # where in `data` they begin


class Uploaded(Reader):
    """The data of an extent that an `Upload` has stored."""


class Adopted(Reader):
    """The data of an extent that another file of the store has, so that it takes no room."""


class Upload(ABC):
    """Stores bytes ahead of their commit. Safe from several threads."""

    @abstractmethod
    def add(self, content: "Content", start: int, end: int, is_last: bool = True) -> list[Extent]:
        """Extents with the bytes of that range, which a commit of this store links unread.

        For a part that it declines, they point where those of `content` do. Without `is_last` they
        may stop short of `end`. They can be read until `close`, and afterwards if a commit has
        linked them or the upload keeps the originals.
        """

    @abstractmethod
    def close(self) -> None:
        """Undo what no commit has linked."""


class Content(Reader):
    """A changed file: extents in order, with holes between them.

    A simple backend reads it like any file. One that can keep old bytes looks at `extents`.
    """

    def __init__(self, size: int, extents: Sequence[Extent], old: Reader | None = None) -> None:
        self.size = size
        self.extents = extents
        self.old = old

    @classmethod
    def of(cls, reader: Reader) -> "Content":
        """All of `reader`, as new data."""
        ranges = reader.data_ranges()
        return cls(reader.size, [Extent(start, end, reader, start) for start, end in ranges])

    def within(self, start: int, end: int) -> list[Extent]:
        """The extents of a range, cut to fit it."""
        first = bisect_right(self.extents, start, key=lambda extent: extent.end)
        stop = bisect_left(self.extents, end, first, key=lambda extent: extent.start)
        found = []
        for each in self.extents[first:stop]:
            low = max(each.start, start)
            offset = each.offset + low - each.start if each.data else 0
            found.append(Extent(low, min(each.end, end), each.data, offset))
        return found

    def read(self, offset: int, size: int) -> Bytes:
        end = min(offset + size, self.size)
        parts: list[Bytes] = []
        index = bisect_right(self.extents, offset, key=lambda extent: extent.end)
        while offset < end and index < len(self.extents):
            extent = self.extents[index]
            if extent.start >= end:
                break
            if extent.start > offset:
                parts.append(bytes(extent.start - offset))
                offset = extent.start
            length = min(extent.end, end) - offset
            if extent.data is not None:
                parts.append(extent.data.read(extent.offset + offset - extent.start, length))
            else:
                assert self.old is not None
                parts.append(self.old.read(offset, length))
            offset += length
            index += 1
        if offset < end:
            parts.append(bytes(end - offset))
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        old = self.old.data_ranges() if self.old else iter(())
        low = high = 0
        for extent in self.extents:
            if extent.data is not None:
                yield extent.start, extent.end
                continue
            # An old extent may span holes of the old file.
            while low < extent.end:
                if high > extent.start:
                    yield max(low, extent.start), min(high, extent.end)
                if high > extent.end:
                    break
                low, high = next(old, (self.size, self.size))

    def data_within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        first = bisect_right(self.extents, start, key=lambda extent: extent.end)
        for index in range(first, len(self.extents)):
            extent = self.extents[index]
            low, high = max(extent.start, start), min(extent.end, end)
            if low >= high:
                break
            if extent.data is None and self.old:
                yield from self.old.data_within(low, high)
            else:
                yield low, high


class Change(Struct, frozen=True):
    """What one path is to become. A commit gets each path once, parents before their entries.

    `path` is a path of the new tree and `source` one of the old, so changes never chain: a swap is
    two changes, each with the other as its source. A move is a change with a source, and another
    for the name that it left, unless that went with its directory. A file may be the source of
    several changes, or also stay where it is; a directory ends up in one place.

    | Operation                     | info | source   | content | in_place |
    | ----------------------------- | ---- | -------- | ------- | -------- |
    | remove, with all below it     | None |          |         |          |
    | make, in place of whatever is | yes  | None     | a file  | False    |
    | chmod, utimens                | yes  | old path | None    | True     |
    | write, truncate               | yes  | old path | yes     | True     |
    | move or copy, perhaps changed | yes  | old path | perhaps | False    |

    A directory with a source brings along all its old descendants, and later changes apply on top.
    A removal may name a path that does not exist.

    Hard links reach only a store that has `hard_links`. A change at `link_path(id)` makes, alters
    or removes the shared file. One at any other path with `info.link` set only makes a name for it.
    """

    path: bytes
    info: Info | None
    source: bytes | None = None
    content: Content | None = None  # None: that of `source`; its old extents are from `source`
    in_place: bool = False  # `source` is here already, perhaps because its directory moved here
    contested: bool = False  # another writer changed this path after our change was begun
