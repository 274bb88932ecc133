"""A catalog as a tree."""

import errno
import os
import stat
from collections.abc import Hashable, Iterator, Mapping, Sequence

from backends.errors import Damaged, Refused, Unsupported
from backends.tree import BytesReader, Info, Reader, Tree
from backends.zip.format.catalog import Catalog
from backends.zip.format.central_directory import CentralDirectory
from backends.zip.format.metadata import holds_mode, link_name, mode_and_mtime
from backends.zip.format.names import normalised
from backends.zip.format.records import ENCRYPTED, Entry
from backends.zip.read.contents import Contents, Stamp

MAX_TARGET = 4095
_MAX_LINKS = 8


def digest(directory: CentralDirectory) -> str:
    from blake3 import blake3

    hasher = blake3()
    for chunk in directory.chunks():
        hasher.update(chunk)
    return hasher.hexdigest(16)


class ZipTree(Tree):
    has_owners = False

    def __init__(
        self,
        catalog: Catalog,
        contents: Contents,
        folder: Info,
        ids: Mapping[str, str],
        root_id: str = "",
    ) -> None:
        """`folder` describes directories that have no record of their own.

        `ids` leads from the digest of a root that gc has moved to the id that it had before.
        """
        self.catalog, self.contents, self._folder, self._ids = catalog, contents, folder, ids
        self._id = root_id
        contents.trees.add(self)

    @property
    def id(self) -> str:
        if not self._id:
            found = digest(self.catalog.visible())
            self._id = self._ids.get(found, found)
        return self._id

    def stat(self, path: bytes) -> Info | None:
        if not path:
            return self._folder
        catalog = self.catalog
        if entry := catalog.entry(path):
            return self.info(path, entry, False)
        if not catalog.index.has_prefix(path + b"/"):
            return None
        entry = catalog.entry(path + b"/")
        return self.info(path, entry, True) if entry else self._folder

    def has_mode(self, path: bytes) -> bool:
        entry = path and (self.catalog.entry(path) or self.catalog.entry(path + b"/"))
        return holds_mode(entry.made_by, entry.external) if entry else False

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        entry, info = self.catalog.directory.entry, self.info
        for name, is_dir, position in self.catalog.children(path + b"/" if path else b""):
            yield name, self._folder if position is None else info(name, entry(position), is_dir)

    def open(self, path: bytes) -> Reader:
        return self.contents.open(path, self._file(path))

    def open_by_stamp(self, stamp: Hashable) -> Reader | None:
        try:
            data = self.contents.read_small(stamp) if isinstance(stamp, Stamp) else None
        except Damaged:
            return None
        return None if data is None else BytesReader(data)

    def view(self, path: bytes) -> memoryview | None:
        return self.contents.view(path, self._file(path))

    def _file(self, path: bytes) -> Entry:
        if (entry := self.catalog.entry(path)) is None:
            raise Refused(errno.ENOENT, f"there is no file {os.fsdecode(path)!r}")
        return self.with_data(entry)[1] if path in self.catalog.links else entry

    def with_data(self, entry: Entry) -> tuple[Sequence[bytes], Entry]:
        """The keys that one of PKWARE's hard links leads through, and the entry with its data."""
        keys: tuple[bytes, ...] = ()
        while len(keys) < _MAX_LINKS and stat.S_ISREG(entry.external >> 16):
            key = normalised(name) if (name := link_name(entry)) else b"/"
            if key.endswith(b"/") or not (other := self.catalog.entry(key)):
                break
            keys, entry = (*keys, key), other
        return keys, entry

    def info(self, name: bytes, entry: Entry, is_dir: bool) -> Info:
        (mode, time), folder = mode_and_mtime(entry, is_dir), self._folder
        if is_dir:
            return Info(mode, 0, folder.uid, folder.gid, time, time, time)
        target = b""
        if stat.S_ISLNK(mode) and not (target := self._target(name, entry)):
            mode = stat.S_IFREG | 0o644
        if not entry.size and self.catalog.links:
            entry = self.with_data(entry)[1]
        # A CRC shows that it is not empty. The kernel asks only for bytes that it is told of, so
        # with a size of 0 no program would hear of the damage.
        size = entry.size or len(target) or int(entry.crc != 0)
        if size >> 63:
            size = (1 << 63) - 1
        stamp = None  # an encrypted entry gets none, since AES may leave out the CRC
        if not entry.flags & ENCRYPTED:
            stamp = Stamp(entry.offset, entry.packed_size, size, entry.crc, entry.method)
        return Info(mode, size, folder.uid, folder.gid, time, time, time, target, stamp=stamp)

    def _target(self, name: bytes, entry: Entry) -> bytes:
        """A symlink's target. Empty if unreadable or impossible; the entry then shows as a file."""
        if entry.size > MAX_TARGET:
            return b""
        try:
            target = link_name(entry) or self.contents.read(name, entry)
        except (Damaged, Refused, Unsupported):
            return b""
        return b"" if 0 in target or len(target) > MAX_TARGET else target
