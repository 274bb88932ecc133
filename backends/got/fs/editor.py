"""Applying a set of changes to a root, in one pass in key order.

A commit should cost as much as its changes, however large the tree. A directory's descendants are
one range of keys, so the editor gives the builder only new pairs and ranges of the old tree, and
the builder reuses whole nodes. Moving a directory copies its range under another prefix.

The builder needs keys in rising order, and a small file's extent needs the ref of the blob that
it shares, which is known only when that blob is full. So output queues in `_waiting` until then.
Likewise a file's Info comes before its extents, but says how many bytes those hold. It is put right
in the queue, or, for a file with so many extents that the queue has moved on, in a second pass.
"""

import errno
from collections.abc import Iterable
from operator import itemgetter

from msgspec import Struct
from msgspec.structs import replace

from backends.changes import Change, Content
from backends.errors import Damaged, Refused
from backends.got.blobs import Ref, ref_of
from backends.got.fs.content import (
    Chunk,
    Stretch,
    chunks,
    is_all_new,
    is_zeros,
    read_exactly,
    stretches,
)
from backends.got.fs.keys import extent_key, extents_end, info_key, subtree_end
from backends.got.fs.reader import spans
from backends.got.fs.values import PIECE_MAX, Span, decode_info, encode_extent, encode_info
from backends.got.kv import GotKV
from backends.got.kv.builder import KEY_MAX
from backends.tree import Bytes, Info, link_path

# A read of one small file decodes its whole blob. Larger blobs would compress under 2% better.
_SHARED_BLOB = 16 << 10
_WAITING_MAX = 8192


class _Range(Struct, frozen=True):
    """Old pairs, to be copied with the prefix `old` made `new`."""

    start: bytes
    end: bytes
    old: bytes
    new: bytes


class _Piece(Struct, frozen=True, gc=False):
    """An extent in the shared blob that is being filled, whose ref is not yet known."""

    key: bytes
    offset: int
    length: int


class _Directory(Struct, frozen=True):
    key: bytes
    source: bytes | None  # the old key whose descendants it has


class Editor:
    """Serves one call of `apply`."""

    def __init__(self, kv: GotKV, root: Ref) -> None:
        self._kv, self._root = kv, root
        self._blobs = kv.nodes.blobs
        self._builder = kv.builder()
        self._open = [_Directory(b"", b"")]  # the new or moved directories above the position
        self._position = b""  # all keys of the new tree below this are dealt with
        self._shared = bytearray()
        self._digests: dict[bytes, int] = {}  # the whole files in `_shared`, and their offsets
        self._waiting: list[tuple[bytes, bytes] | _Range | _Piece] = []
        self._corrections: dict[bytes, bytes] = {}

    def apply(self, changes: Iterable[Change]) -> Ref:
        keyed = sorted(((info_key(change.path), change) for change in changes), key=itemgetter(0))
        for key, change in keyed:
            if key >= self._position:
                self._advance(key)
                self._change(key, change)
            elif change.info is not None:
                raise Refused(errno.ENOTDIR, f"{change.path!r} is not in a directory")
        while len(self._open) > 1:
            self._leave()
        self._drain()
        root = self._builder.finish(self._root, self._position)
        return self._kv.edit(root, self._corrections) if self._corrections else root

    def _advance(self, key: bytes) -> None:
        while not key.startswith(self._open[-1].key):
            self._leave()
        self._keep_until(key)

    def _leave(self) -> None:
        directory = self._open[-1]
        if directory.source is not None:
            start = directory.source + self._position[len(directory.key) :]
            self._emit(
                _Range(start, subtree_end(directory.source), directory.source, directory.key)
            )
        self._position = subtree_end(self._open.pop().key)

    def _keep_until(self, key: bytes) -> None:
        new, old = self._open[-1].key, self._open[-1].source
        if old is not None:
            self._emit(_Range(old + self._position[len(new) :], old + key[len(new) :], old, new))

    def _change(self, key: bytes, change: Change) -> None:
        info = change.info
        self._position = subtree_end(key)
        if info is None:
            return
        if len(key) > KEY_MAX - 9:
            raise Refused(errno.ENAMETOOLONG, f"a path has grown to over {KEY_MAX >> 20} MiB")
        if info.link and not change.path.startswith(b"/"):
            self._emit((key, encode_info(Info(info.mode & 0o170000, link=info.link))))
            return
        source = None if change.source is None else self._source_key(change.source)
        if info.is_file:
            self._file(key, info, change.content, source)
            return
        self._emit((key, self._encode(info, None)))
        if info.is_dir:
            # A directory that does not move is not split off at its end, since that would read a
            # node that may be damaged.
            above = self._open[-1]
            if above.source is None or source != above.source + key[len(above.key) :]:
                self._open.append(_Directory(key, source))
            self._position = extents_end(key)

    def _file(self, key: bytes, info: Info, content: Content | None, source: bytes | None) -> None:
        if content is not None and 0 < content.size <= PIECE_MAX and is_all_new(content):
            self._small_file(key, info, read_exactly(content, 0, content.size))
            return
        if content is not None:
            parts = stretches(content)
        else:
            parts = [] if source is None else [Stretch(0, info.size, False)]
        kept = [part for part in parts if not part.is_new]
        if kept and source is None:
            raise Refused(errno.EINVAL, "a change keeps old bytes but has no source")
        allocated = self._allocated(source, kept, content is None) if source and kept else 0
        if allocated is not None:
            allocated += sum(part.end - part.start for part in parts if part.is_new)
        queue, index, zeros = self._waiting, len(self._waiting), 0
        self._emit((key, self._encode(info, allocated)))
        for part in parts:
            if part.is_new and content:
                zeros += self._write(key, content, part)
            elif source:
                self._keep_bytes(key, source, part.start, part.end)
        if zeros and allocated is not None:
            value = self._encode(info, allocated - zeros)
            if queue is self._waiting:
                queue[index] = key, value
            else:
                self._corrections[key] = value

    def _small_file(self, key: bytes, info: Info, data: Bytes) -> None:
        """The most common change, with none of the questions that others raise."""
        allocated = 0 if is_zeros(data) else len(data)
        self._emit((key, self._encode(info, allocated)))
        if allocated:
            self._store(extent_key(key, allocated), data, is_whole_file=True)

    def _encode(self, info: Info, allocated: int | None) -> bytes:
        is_same = info.allocated == allocated
        return encode_info(info if is_same else replace(info, allocated=allocated))

    def _allocated(self, source: bytes, kept: list[Stretch], is_unchanged: bool) -> int | None:
        """How much of the kept ranges is data. An edit looks only at the extents that it drops."""
        try:
            old = decode_info(self._kv.get(self._root, source) or b"")
            if is_unchanged and kept[0].end == old.size:
                return old.allocated
            if old.allocated == old.size:
                return sum(max(min(part.end, old.size) - part.start, 0) for part in kept)
            if old.allocated is None:
                return sum(self._data_in(source, part.start, part.end) for part in kept)
            starts, ends = [0, *(x.end for x in kept)], [*(x.start for x in kept), old.size]
            dropped = (self._data_in(source, *gap) for gap in zip(starts, ends, strict=True))
            return max(old.allocated - sum(dropped), 0)
        except Damaged:
            return None  # a count is no reason to refuse a change

    def _data_in(self, source: bytes, start: int, end: int) -> int:
        total = 0
        for span in spans(self._kv, self._root, source, start) if start < end else ():
            total += max(min(span.end, end) - max(span.start, start), 0)
            if span.end >= end:
                break
        return total

    def _source_key(self, path: bytes) -> bytes:
        value = self._kv.get(self._root, info_key(path))
        if value is None:
            raise Refused(errno.ENOENT, f"{path!r} is not in the tree")
        link = decode_info(value).link
        return info_key(link_path(link) if link else path)

    def _write(self, key: bytes, content: Content, part: Stretch) -> int:
        """Returns how many bytes were zeros, and so became holes."""
        zeros, start = 0, part.start
        for extent in content.within(start, part.end):
            chunk, length = extent.data, extent.end - extent.start
            if isinstance(chunk, Chunk) and length == chunk.size and chunk.link(self._blobs):
                zeros += self._cut(key, content, start, extent.start)
                start = extent.end
                if chunk.ref:
                    value = encode_extent(chunk.ref, chunk.offset, length)
                    self._emit((extent_key(key, start), value))
                else:
                    zeros += length
        return zeros + self._cut(key, content, start, part.end)

    def _cut(self, key: bytes, content: Content, start: int, end: int) -> int:
        zeros = 0
        for stop, data in chunks(content, start, end) if start < end else ():
            if is_zeros(data):
                zeros += len(data)
            else:
                self._store(extent_key(key, stop), data, len(data) == content.size)
        return zeros

    def _keep_bytes(self, key: bytes, source: bytes, start: int, end: int) -> None:
        """Only the two extents at the edges are looked at; those between go as one range."""
        first = next(spans(self._kv, self._root, source, start), None) if start < end else None
        if first is None:
            return
        self._keep_part(key, first, start, end)
        if first.end < end:
            low, high = extent_key(source, first.end + 1), extent_key(source, end + 1)
            self._emit(_Range(low, high, source, key))
            if last := next(spans(self._kv, self._root, source, end), None):
                self._keep_part(key, last, start, end)

    def _keep_part(self, key: bytes, span: Span, start: int, end: int) -> None:
        start, end = max(start, span.start), min(end, span.end)
        if start < end:
            value = encode_extent(span.ref, span.offset + start - span.start, end - start)
            self._emit((extent_key(key, end), value))

    def _store(self, key: bytes, data: Bytes, is_whole_file: bool) -> None:
        length = len(data)
        if length > PIECE_MAX:
            self._emit((key, encode_extent(self._blobs.put(data, compress=True), 0, length)))
            return
        offset = len(self._shared)
        if is_whole_file:
            digest = ref_of(data)
            if digest not in self._digests and (known := self._blobs.find_piece(digest, data)):
                self._emit((key, encode_extent(*known, length)))
                return
            offset = self._digests.setdefault(digest, offset)
        if offset == len(self._shared):
            self._shared += data
        self._emit(_Piece(key, offset, length))

    def _emit(self, item: tuple[bytes, bytes] | _Range | _Piece) -> None:
        self._waiting.append(item)
        if len(self._shared) >= _SHARED_BLOB or len(self._waiting) >= _WAITING_MAX:
            self._drain()

    def _drain(self) -> None:
        ref = self._blobs.put(self._shared, compress=True) if self._shared else b""
        for digest, offset in self._digests.items():
            self._blobs.note_piece(digest, ref, offset)
        for item in self._waiting:
            if isinstance(item, tuple):
                self._builder.put(*item)
            elif isinstance(item, _Piece):
                self._builder.put(item.key, encode_extent(ref, item.offset, item.length))
            else:
                self._builder.copy(self._root, item.start, item.end, item.old, item.new)
        self._shared, self._digests, self._waiting = bytearray(), {}, []
