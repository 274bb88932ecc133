"""Plain objects as a tree: one listing of them, and their bytes."""

import errno
import hashlib
import re
from collections.abc import Callable, Iterator
from functools import cached_property

from backends.common.ahead import Access
from backends.common.budget import BUDGET
from backends.common.paths import split
from backends.common.remote import Absent, Changed, Meta
from backends.common.remote.ranges import Ranges
from backends.common.remote.reader import ObjectReader
from backends.dir.listing import Directories, directory_info, files_at
from backends.errors import Refused
from backends.tree import BytesReader, Info, Reader, Tree

_MOST_AHEAD, _BYTES_AHEAD = 192, 32 << 20
_START = 4 << 20  # of a larger object, whose reader then reads ahead by itself
_NEAR = 4  # how many files a walk may pass over
_PART_MIB = (16, 8, 5)  # in the multipart uploads of fusefs, the AWS tools and rclone


class ObjectTree(Tree):
    has_owners = False

    def __init__(self, ranges: Ranges, directories: Directories) -> None:
        self._ranges, self.directories = ranges, directories
        times = (each.mtime_ns for each in directories[b""].values())
        self._root = directory_info(max(times, default=0))
        self._expected = _Walk(ranges, [], _MOST_AHEAD)

    def has_mode(self, path: bytes) -> bool:
        return False

    def stat(self, path: bytes) -> Info | None:
        parent, name = split(path)
        return self.directories.get(parent, {}).get(name) if path else self._root

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        if path not in self.directories:
            raise Refused(errno.ENOTDIR if self.stat(path) else errno.ENOENT)
        return iter(sorted(self.directories[path].items()))

    def open(self, path: bytes) -> Reader:
        info = self.stat(path)
        if info is None or info.is_dir:
            raise Refused(errno.EISDIR if info else errno.ENOENT)
        if isinstance(info.stamp, bytes):  # a document that a writer is holding back
            return BytesReader(info.stamp)
        assert isinstance(info.stamp, Meta)
        return _File(self._ranges, info.stamp, self._note_start)

    def expect(self, path: bytes) -> None:
        if (info := self.stat(path)) and isinstance(info.stamp, Meta) and info.size:
            self._expected.add(info.stamp)

    def _note_start(self, meta: Meta) -> None:
        (self._expected if meta in self._expected.places else self._walk).note(meta)

    @cached_property
    def _walk(self) -> "_Walk":
        stamps = (info.stamp for _, info in files_at(self.directories, b"", self._root))
        return _Walk(self._ranges, [x for x in stamps if isinstance(x, Meta) and x.size], 0)


class _Walk:
    """Fetches ahead of whoever reads files in order. Threads may race, which at worst miscounts."""

    def __init__(self, ranges: Ranges, objects: list[Meta], least_ahead: int) -> None:
        self._ranges, self._objects, self._least_ahead = ranges, objects, least_ahead
        self.places = {each: place for place, each in enumerate(objects)}
        self._last, self._run, self._asked = -_NEAR - 1, 0, 0

    def add(self, meta: Meta) -> None:
        self.places[meta] = len(self._objects)
        self._objects.append(meta)

    def note(self, meta: Meta) -> None:
        place = self.places.get(meta, self._last)
        step, self._last = place - self._last, place
        if 0 < step <= _NEAR:
            self._run = min(self._run + 1, _MOST_AHEAD)
        elif step:
            # A walk may take directories in another order than ours, so one jump does not end it.
            self._run, self._asked = self._run // 4, place
        room, wanted = BUDGET.scaled(_BYTES_AHEAD), []
        reach = min(max(8 * self._run, self._least_ahead), _MOST_AHEAD)
        for ahead in range(place + 1, place + 1 + reach):
            if ahead == len(self._objects) or room <= 0:
                break
            each = self._objects[ahead]
            room -= (size := min(each.size, _START))
            if ahead > self._asked:
                self._asked = ahead
                wanted.append((each, 0, size))
        self._ranges.expect(wanted, Access.DENSE)


class _File(ObjectReader):
    def __init__(self, ranges: Ranges, meta: Meta, on_start: Callable[[Meta], None]) -> None:
        super().__init__(ranges, meta)
        self._object, self._on_start = meta, on_start
        self._tag = (meta.stamp.e_tag or "").strip('"')

    def read(self, offset: int, size: int) -> bytes:
        if not offset:
            self._on_start(self._object)
        try:
            return super().read(offset, size)
        except Absent:
            # Not ENOENT, which Zarr would take for a chunk that holds only the fill value.
            raise Changed(f"{self._object.name} has been removed since it was listed") from None

    def equals(self, other: Reader) -> bool | None:
        """An ETag is as a rule the MD5 of the object, or of the MD5s of its parts."""
        if not self.size or (isinstance(other, _File) and self._tag and self._tag == other._tag):
            return True
        if re.fullmatch(r"[0-9a-f]{32}", self._tag):
            return _md5(other, 0, self.size).hex() == self._tag
        for part in (mib << 20 for mib in _PART_MIB):
            starts = range(0, self.size, part)
            if self._tag.endswith(f"-{len(starts)}"):
                sums = b"".join(_md5(other, at, min(at + part, self.size)) for at in starts)
                if self._tag.startswith(_md5(BytesReader(sums), 0, len(sums)).hex()):
                    return True
        return None


def _md5(reader: Reader, start: int, end: int) -> bytes:
    digest = hashlib.md5(usedforsecurity=False)
    for block in reader.blocks(start, end):
        digest.update(block)
    return digest.digest()
