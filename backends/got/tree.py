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
from backends.got.fs.reader import FileReader, spans
from backends.got.kv import LostRange
from backends.tree import Bytes, Info, Tree

LONE_FILE = b"file"  # the name under which a root that is no directory is shown


class GotTree(Tree):
    def __init__(self, fs: GotFS, root: Ref, may_change: bool = False) -> None:
        self.fs, self.root, self._may_change = fs, root, may_change
        self._top: tuple[Info | None] | None = None
        self._shown = root  # or its successor, once a purge has replaced it

    @property
    def id(self) -> str:
        return self.root.hex()

    def _follow_purge(self, lost: Ref) -> bool:
        """Whether there is another root to read in place of one that has failed."""
        if (later := self.fs.successor(lost)) != lost:
            self._shown, self._top = later, None
        return later != lost

    # Not a cached_property: in Python 3.11 all trees would share its lock while one of them waits.
    @property
    def _root_file(self) -> Info | None:
        if self._top is None:
            try:
                info = self.fs.stat(self._shown, b"")
            except Damaged:
                info = None
            self._top = (None if info is None or info.is_dir else info,)
        return self._top[0]

    def stat(self, path: bytes) -> Info | None:
        if root_file := self._root_file:
            return {b"": _folder_for(root_file), LONE_FILE: root_file}.get(path)
        root = self._shown
        try:
            info = self.fs.stat(root, path)
        except Damaged as error:
            if self._follow_purge(root):
                return self.stat(path)
            if not isinstance(error, LostRange):
                raise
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
        return self.fs.list(self._shown, path)

    def open(self, path: bytes) -> FileReader:
        if self._root_file and path != LONE_FILE:
            raise Refused(errno.ENOENT)
        root = self._shown
        try:
            return self.fs.open(root, b"" if self._root_file else path)
        except Damaged:
            if self._follow_purge(root):
                return self.open(path)
            raise

    def read_once(self, path: bytes, size: int) -> Bytes:
        reader, blobs = self.open(path), self.fs.kv.nodes.blobs
        if size <= CHUNK_MIN or not blobs.decodes_in_place:
            return reader.read(0, size)
        # Each blob goes straight into the result, so is not copied and fills no cache. The reader
        # gives the rest: holes, parts of blobs, and a hard link, whose extents lie elsewhere.
        data, done = unfilled(size), 0
        for span in spans(self.fs.kv, reader.root, info_key(path), 0):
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
            or any(self.fs.successor(each.root) != each.root for each in (older, self))
        ):
            return None
        return self.fs.changed_paths(older.root, self.root, with_hard_links)

    def as_directory(self, fs: GotFS, root: Ref) -> Ref:
        """A root that really holds what this tree shows. `root` is its own, or the successor."""
        if root_file := (self if root == self.root else GotTree(fs, root))._root_file:
            moves = [Change(b"", _folder_for(root_file)), Change(LONE_FILE, root_file, b"")]
            return fs.apply(root, moves)
        return root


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
