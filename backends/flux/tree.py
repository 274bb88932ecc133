"""One root of a namespace, as a tree of files."""

import errno
import hashlib
import os
import stat
from collections.abc import Hashable, Iterator, Sequence

from msgspec import Raw, Struct

from backends.errors import Damaged, Refused
from backends.flux.objects.directory import Directories, Directory
from backends.flux.objects.links import text_of
from backends.flux.objects.treeobj import (
    DIRECTORIES,
    Link,
    Symlink,
    TreeObject,
    Val,
    Valref,
    decode,
    dirref,
)
from backends.flux.objects.value import BlobValue, WholeValue
from backends.tree import Info, Reader, Tree, join

_FILE, _DIR, _LINK = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, stat.S_IFLNK | 0o777
# The kernel would not ask for the content of an empty file, and so would not hear of the damage.
_DAMAGED_SIZE = 1
_BATCH = 500
_MAX_PATHS = 4096
_LONG = 4096
_SHORT = 128  # an entry with one blobref is no longer, and is its own stamp
_DIGEST_SIZE = 32  # of the stamp of a longer one


class View(Struct, frozen=True):
    """What all the trees of one open store have in common."""

    directories: Directories
    namespace: str
    time_ns: int  # Flux keeps no times, and one that moved would look like a change
    uid: int
    gid: int

    @classmethod
    def of(cls, directories: Directories, namespace: str, time_ns: int) -> "View":
        return cls(directories, namespace, time_ns, os.getuid(), os.getgid())


class FluxTree(Tree):
    def __init__(self, view: View, rootref: str) -> None:
        self.shared = view
        self.rootref = rootref
        self._root = dirref(rootref)
        self._directories = view.directories
        self._blobs = view.directories.blobs
        self._paths: dict[bytes, bytes] = {}

    @property
    def id(self) -> str:
        return self.rootref

    def stat(self, path: bytes) -> Info | None:
        entry = self.entry(path)
        if entry is None:
            return None
        if not path:
            return self._info(_DIR, 0, entry)
        node = understood(entry)
        sizes = self._sizes(node.data) if isinstance(node, Valref) else {}
        return self._describe(path, entry, node, sizes)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        directory = self.directory(path)
        if directory is None:
            raise Refused(errno.ENOENT if self.entry(path) is None else errno.ENOTDIR)
        return self._list(path, directory)

    def open(self, path: bytes) -> Reader:
        entry = self.entry(path)
        if entry is None:
            raise Refused(errno.ENOENT)
        node = decode(entry)
        if isinstance(node, Val):
            return WholeValue(node.data)
        if isinstance(node, Valref):
            return self._value(path, node)
        raise Refused(errno.ELOOP if isinstance(node, Symlink) else errno.EISDIR)

    def open_by_stamp(self, stamp: Hashable) -> Reader | None:
        if not isinstance(stamp, bytes) or len(stamp) == _DIGEST_SIZE:
            return None
        node = understood(stamp)
        if isinstance(node, Valref):
            return BlobValue(self._blobs, node.data)
        return WholeValue(node.data) if isinstance(node, Val) else None

    def entry(self, path: bytes) -> bytes | None:
        if not path:
            return self._root
        parent, _, name = path.rpartition(b"/")
        directory = self.directory(parent)
        found = None if directory is None else directory.get(directory.key_for(name))
        return None if found is None else bytes(found)

    def directory(self, path: bytes) -> Directory | None:
        entry = self._paths.get(path)
        if entry is None:
            entry, names = self._start(path)
            for name in names:
                if entry is None:
                    break
                directory = self._directories.open(entry)
                found = directory.get(directory.key_for(name))
                is_directory = found is not None and isinstance(decode(found), DIRECTORIES)
                entry = bytes(found) if found is not None and is_directory else None
            if entry is None:
                return None
            # An inline directory is as large as all that is in it, so only one is kept.
            if len(self._paths) >= _MAX_PATHS or len(entry) > _LONG:
                self._paths.clear()
            self._paths[path] = entry
        return self._directories.open(entry)

    def _start(self, path: bytes) -> tuple[bytes | None, Sequence[bytes]]:
        """A directory on the way to `path`, and the names that lead on from it."""
        parent, _, name = path.rpartition(b"/")
        if near := self._paths.get(parent):
            return near, [name] if name else []
        return self._root, path.split(b"/") if path else []

    def _list(self, path: bytes, directory: Directory) -> Iterator[tuple[bytes, Info]]:
        for batch in _batches(directory.items()):
            nodes = [understood(entry) for _, entry in batch]
            refs = [ref for node in nodes if isinstance(node, Valref) for ref in node.data]
            sizes = self._sizes(refs)
            for (key, entry), node in zip(batch, nodes, strict=True):
                name = directory.name_for(key)
                yield name, self._describe(join(path, name), bytes(entry), node, sizes)

    def _describe(
        self, path: bytes, entry: bytes, node: TreeObject | None, sizes: dict[str, int]
    ) -> Info:
        if isinstance(node, Valref):
            return self._info(_FILE, self._size(path, node, sizes), entry)
        if isinstance(node, Val):
            return self._info(_FILE, len(node.data), entry)
        if isinstance(node, Symlink):
            text = self._link_text(node.data, path)
            return self._info(_LINK, len(text), text, text)
        if node is None:
            return self._info(_FILE, _DAMAGED_SIZE, entry)
        return self._info(_DIR, 0, entry)

    def _info(self, mode: int, size: int, entry: bytes, target: bytes = b"") -> Info:
        view, time = self.shared, self.shared.time_ns
        return Info(mode, size, view.uid, view.gid, time, time, time, target, stamp=stamp_of(entry))

    def _sizes(self, refs: Sequence[str]) -> dict[str, int]:
        return self._blobs.known_sizes(refs)

    def _size(self, path: bytes, node: Valref, sizes: dict[str, int]) -> int:
        try:
            return sum(map(sizes.__getitem__, node.data))
        except KeyError:
            return _DAMAGED_SIZE

    def _value(self, path: bytes, node: Valref) -> Reader:
        return BlobValue(self._blobs, node.data)

    def _link_text(self, link: Link, path: bytes) -> bytes:
        return text_of(link, path, self.shared.namespace)


def understood(entry: bytes | Raw) -> TreeObject | None:
    try:
        return decode(entry)
    except Damaged:
        return None


def stamp_of(entry: bytes) -> bytes:
    return entry if len(entry) <= _SHORT else hashlib.sha256(entry).digest()


def _batches(items: Iterator[tuple[str, Raw]]) -> Iterator[Sequence[tuple[str, Raw]]]:
    """So that the sizes of many values take one request."""
    batch = []
    try:
        for item in items:
            batch.append(item)
            if len(batch) == _BATCH:
                yield batch
                batch = []
    except Damaged:
        yield batch
        raise
    yield batch
