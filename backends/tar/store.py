"""A tar as a store, and its one tree."""

import errno
import os
from collections.abc import Callable, Hashable, Iterator, Sequence

from backends.changes import Change
from backends.errors import Damaged, Refused
from backends.merges import OnClash
from backends.store import Problem, Progress, Store, Traits
from backends.tar.archive import Archive
from backends.tar.content import Decoded, MemberReader
from backends.tar.extraction import Catalog
from backends.tar.index import load, scan
from backends.tree import Info, Reader, Tree


class TarTree(Tree):
    def __init__(self, catalog: Catalog, decoded: Decoded, version: Hashable) -> None:
        self._catalog, self._decoded, self._version = catalog, decoded, version

    def _find(self, path: bytes) -> int | None:
        # A hard link's id is its entry's number.
        return int(path[1:], 16) if path.startswith(b"/") else self._catalog.find(path)

    def _info(self, number: int) -> Info:
        entry = self._catalog.entries[number]
        time_ns, parts = entry.mtime_ns, entry.parts
        return Info(
            entry.mode,
            entry.size,
            entry.uid,
            entry.gid,
            time_ns,
            time_ns,
            time_ns,
            entry.target,
            entry.rdev,
            entry.xattrs,
            link=number if entry.nlink > 1 else 0,
            nlink=entry.nlink or 1,
            stamp=(self._version, number),
            allocated=None if parts is None else sum(end - start for start, end, _ in parts),
        )

    def stat(self, path: bytes) -> Info | None:
        number = self._find(path)
        return None if number is None else self._info(number)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        names = self._catalog.directories.get(path)
        if names is None:
            raise Refused(errno.ENOENT if self._find(path) is None else errno.ENOTDIR)
        return ((name, self._info(number)) for name, number in names.items())

    def open(self, path: bytes) -> Reader:
        if (number := self._find(path)) is None:
            raise Refused(errno.ENOENT)
        return MemberReader(self._decoded, self._catalog.entries[number])


class TarStore(Store):
    writable = False
    traits = Traits(
        immutable_roots=True,
        hard_links=True,
        keeps_metadata=True,
        keeps_xattrs=True,
        keeps_holes=True,
    )

    def __init__(self, location: str) -> None:
        self.location, self._archive = location, Archive(location)
        try:
            self._index, self._frames = load(self._archive)
        except BaseException:
            self._archive.close()
            raise
        self._read_only = f"{location} is an archive that can only be read"
        decoded = Decoded(self._archive, self._index, self._frames)
        self.head = TarTree(self._index.catalog, decoded, self._archive.version)
        self.head.has_owners = self._index.compression != "7z"

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        raise Refused(errno.EROFS, self._read_only)

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        try:
            catalog = scan(self._archive, None).catalog
        except Damaged as error:
            yield Problem(None, str(error))
            return
        progress(self.stored_bytes())
        if not self._index.compression:
            self.unverified = sum(bool(each.offset and each.nlink) for each in catalog.entries)
        yield from (Problem(name, reason) for name, reason in catalog.left_out)

    def stored_bytes(self) -> int:
        return self._archive.status.st_size

    def notes(self) -> list[str]:
        return [self._read_only, *self.guesses()]

    def guesses(self) -> list[str]:
        if not (left_out := self._index.catalog.left_out):
            return []
        name, reason = left_out[0]
        more = f", and {len(left_out) - 1} more that 'fusefs check' lists" if left_out[1:] else ""
        return [f"left out the member {os.fsdecode(name)!r} ({reason}){more}"]

    def close(self) -> None:
        self._archive.close()
        self._frames.close()
