"""One root of a namespace, as a tree of files."""

import errno
import hashlib
import os
import stat
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice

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
from backends.flux.objects.value import BlobValue, WholeValue, leading_sizes, salvaged
from backends.tree import Info, Reader, Tree, join

# Flux keeps no modes, so any value may have been private when it was written.
_FILE, _DIR, _LINK = stat.S_IFREG | 0o600, stat.S_IFDIR | 0o700, stat.S_IFLNK | 0o777
# The kernel would not ask for the content of an empty file, and so would not hear of the damage.
_DAMAGED_SIZE = 1
_BATCH = 500
_MAX_PATHS = 4096
_LARGE_ENTRY = 4096
_MAX_PLAIN_STAMP = 128  # an entry with one blobref fits in this, and is used as its own stamp
_DIGEST_SIZE = 32  # a longer entry's stamp is its SHA-256


class TreeContext(Struct, frozen=True):
    """What all the trees of one open store have in common."""

    directories: Directories
    namespace: str
    time_ns: int  # fixed, as Flux keeps no times and a new one would look like a change
    uid: int
    gid: int

    @classmethod
    def of(cls, directories: Directories, namespace: str, time_ns: int) -> "TreeContext":
        return cls(directories, namespace, time_ns, os.getuid(), os.getgid())


class FluxTree(Tree):
    """The trees of a running instance override `start_of`, `blob_sizes`, `value_size`,
    `open_value` and `link_text`.
    """

    has_owners = False

    def __init__(self, context: TreeContext, rootref: str) -> None:
        self.context = context
        self.rootref = rootref
        self._root = dirref(rootref)
        self._directories = context.directories
        self._blobs = context.directories.blobs
        self._paths: dict[bytes, bytes] = {}

    @property
    def id(self) -> str:
        return self.rootref

    def has_mode(self, path: bytes) -> bool:
        return False

    def stat(self, path: bytes) -> Info | None:
        entry = self.entry(path)
        if entry is None:
            return None
        if not path:
            return self._info(_DIR, 0, entry)
        node = try_decode(entry)
        sizes = self.blob_sizes(node.data, path) if isinstance(node, Valref) else {}
        return self.describe(path, entry, node, sizes)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        return self.list_from(path, self.listed(path), 0)

    def listed(self, path: bytes) -> Directory:
        """The directory to list, or the error for a path that is none."""
        directory = self.directory(path)
        if directory is None:
            raise Refused(errno.ENOENT if self.entry(path) is None else errno.ENOTDIR)
        return directory

    def open(self, path: bytes) -> Reader:
        entry = self.entry(path)
        if entry is None:
            raise Refused(errno.ENOENT)
        node = decode(entry)
        if isinstance(node, Val):
            return WholeValue(node.data)
        if isinstance(node, Valref):
            return self.open_value(path, node)
        raise Refused(errno.ELOOP if isinstance(node, Symlink) else errno.EISDIR)

    def open_by_stamp(self, stamp: Hashable) -> Reader | None:
        if not isinstance(stamp, bytes) or len(stamp) == _DIGEST_SIZE:
            return None
        node = try_decode(stamp)
        if isinstance(node, Valref):
            return BlobValue(self._blobs, node.data)
        return WholeValue(node.data) if isinstance(node, Val) else None

    def salvage(self, path: bytes) -> tuple[Reader, str] | None:
        node = try_decode(self.entry(path) or b"")
        return salvaged(self._blobs, node.data) if isinstance(node, Valref) else None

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
            entry, names = self.start_of(path)
            for name in names:
                if entry is None:
                    break
                directory = self._directories.open(entry)
                found = directory.get(directory.key_for(name))
                is_directory = found is not None and isinstance(decode(found), DIRECTORIES)
                entry = bytes(found) if found is not None and is_directory else None
            if entry is None:
                return None
            self.remember(path, entry)
        return self._directories.open(entry)

    def remember(self, path: bytes, directory: bytes) -> None:
        # An inline directory is as large as all that is in it, so only one is kept.
        if len(self._paths) >= _MAX_PATHS or len(directory) > _LARGE_ENTRY:
            self._paths.clear()
        self._paths[path] = directory

    def start_of(self, path: bytes) -> tuple[bytes | None, Sequence[bytes]]:
        """A directory on the way to `path`, and the names that lead on from it."""
        parent, _, name = path.rpartition(b"/")
        if near := self._paths.get(parent):
            return near, [name] if name else []
        return self._root, path.split(b"/") if path else []

    def list_from(
        self, path: bytes, directory: Directory, start: int
    ) -> Iterator[tuple[bytes, Info]]:
        for batch in _batches(islice(directory.items(), start, None)):
            nodes = [try_decode(entry) for _, entry in batch]
            refs = [ref for node in nodes if isinstance(node, Valref) for ref in node.data]
            sizes = self.blob_sizes(refs, None)
            for (key, entry), node in zip(batch, nodes, strict=True):
                name = directory.name_for(key)
                yield name, self.describe(join(path, name), bytes(entry), node, sizes)

    def describe(
        self, path: bytes, entry: bytes, node: TreeObject | None, sizes: dict[str, int]
    ) -> Info:
        if isinstance(node, Valref):
            return self._info(_FILE, self.value_size(path, node, sizes), entry)
        if isinstance(node, Val):
            return self._info(_FILE, len(node.data), entry)
        if isinstance(node, Symlink):
            text = self.link_text(node.data, path)
            return self._info(_LINK, len(text), text, text)
        if node is None:
            return self._info(_FILE, _DAMAGED_SIZE, entry)
        return self._info(_DIR, 0, entry)

    def _info(self, mode: int, size: int, entry: bytes, target: bytes = b"") -> Info:
        context, time = self.context, self.context.time_ns
        return Info(
            mode, size, context.uid, context.gid, time, time, time, target, stamp=stamp_of(entry)
        )

    def blob_sizes(self, refs: Sequence[str], path: bytes | None) -> dict[str, int]:
        """`path` is that of their value, if they are all of one."""
        return self._blobs.known_sizes(refs)

    def value_size(self, path: bytes, node: Valref, sizes: dict[str, int]) -> int:
        try:
            return sum(map(sizes.__getitem__, node.data))
        except KeyError:
            return sum(leading_sizes(node.data, sizes)) + _DAMAGED_SIZE

    def open_value(self, path: bytes, node: Valref) -> Reader:
        return BlobValue(self._blobs, node.data)

    def link_text(self, link: Link, path: bytes) -> bytes:
        return text_of(link, path, self.context.namespace)


def try_decode(entry: bytes | Raw) -> TreeObject | None:
    """The tree object, or None if it is damaged or of an unknown version or type."""
    try:
        return decode(entry)
    except Damaged:
        return None


def stamp_of(entry: bytes) -> bytes:
    return entry if len(entry) <= _MAX_PLAIN_STAMP else hashlib.sha256(entry).digest()


def _batches(items: Iterator[tuple[str, Raw]]) -> Iterator[Sequence[tuple[str, Raw]]]:
    """Group entries, so that one request finds the sizes of many values."""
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
