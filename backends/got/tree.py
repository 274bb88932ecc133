"""One GotFS root, as the store protocol sees it."""

import errno
import os
import stat
from collections.abc import Iterator

from msgspec.structs import replace

from backends.changes import Change
from backends.common.buffers import unfilled
from backends.errors import Damaged, Refused
from backends.got.blobs import Ref
from backends.got.fs import GotFS
from backends.got.fs.content import CHUNK_MIN
from backends.got.fs.keys import extents_end, info_key, subtree_end
from backends.got.fs.reader import spans
from backends.got.kv import LostRange
from backends.tree import Bytes, Info, Reader, Tree

LONE_FILE = b"file"  # the name under which a root that is no directory is shown


class GotTree(Tree):
    def __init__(self, fs: GotFS, root: Ref, may_change: bool = False) -> None:
        self.fs, self.root, self._may_change = fs, root, may_change
        self._top: tuple[Info | None] | None = None

    @property
    def id(self) -> str:
        return self.root.hex()

    # Not a cached_property: in Python 3.11 all trees would share its lock while one of them waits.
    @property
    def _root_file(self) -> Info | None:
        if self._top is None:
            try:
                info = self.fs.stat(self.root, b"")
            except Damaged:
                info = None
            self._top = (None if info is None or info.is_dir else info,)
        return self._top[0]

    def stat(self, path: bytes) -> Info | None:
        if root_file := self._root_file:
            return {b"": _folder_for(root_file), LONE_FILE: root_file}.get(path)
        try:
            info = self.fs.stat(self.root, path)
        except LostRange as error:
            # A directory whose own Info is lost is made up, so that its entries can be rescued.
            # No commit could change it, so a writer is not shown it.
            key = info_key(path)
            if self._may_change or not extents_end(key) <= (error.upper or b"") < subtree_end(key):
                raise
            return Info(stat.S_IFDIR | 0o500, uid=os.getuid(), gid=os.getgid())
        if info is None and not path:
            raise Damaged(f"root {self.id[:16]} holds no filesystem")
        return info

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        if root_file := self._root_file:
            return iter([] if path else [(LONE_FILE, root_file)])
        return self.fs.list(self.root, path)

    def open(self, path: bytes) -> Reader:
        if self._root_file and path != LONE_FILE:
            raise Refused(errno.ENOENT)
        return self.fs.open(self.root, b"" if self._root_file else path)

    def read_once(self, path: bytes, size: int) -> Bytes:
        reader, blobs = self.open(path), self.fs.kv.nodes.blobs
        if size <= CHUNK_MIN or not blobs.decodes_in_place:
            return reader.read(0, size)
        # Each blob goes straight into the result, so is not copied and fills no cache. The reader
        # gives the rest: holes, parts of blobs, and a hard link, whose extents lie elsewhere.
        data, done = unfilled(size), 0
        for span in spans(self.fs.kv, self.root, info_key(path), 0):
            place = data[done : span.end]
            is_whole = (span.start, span.end, span.offset) == (done, done + len(place), 0)
            if not (is_whole and blobs.filler(span.ref)(place)):
                place[:] = reader.read(done, len(place))
            done += len(place)
        data[done:] = reader.read(done, size - done)
        return data.toreadonly()

    def changed_since(self, older: Tree, with_hard_links: bool = True) -> Iterator[bytes] | None:
        if (
            not isinstance(older, GotTree)
            or older.fs is not self.fs
            or self._root_file
            or older._root_file
        ):
            return None
        return self.fs.changed_paths(older.root, self.root, with_hard_links)

    def as_directory(self, fs: GotFS) -> Ref:
        """A root that really holds what this tree shows, for changes to be applied to."""
        if root_file := self._root_file:
            moves = [Change(b"", _folder_for(root_file)), Change(LONE_FILE, root_file, b"")]
            return fs.apply(self.root, moves)
        return self.root


def _folder_for(file: Info) -> Info:
    return replace(
        file,
        mode=stat.S_IFDIR | 0o755,
        size=0,
        target=b"",
        rdev=0,
        xattrs=(),
        inode=0,
        allocated=None,
    )
