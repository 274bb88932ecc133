"""Reading a file's content, with a cache of blobs and read-ahead."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from blake3 import blake3

from backends.common.ahead import Run
from backends.common.cache import Cache
from backends.common.counts import COUNTS
from backends.errors import Damaged
from backends.got.blobs import Blobs, MemoryBlobs, Part, Ref
from backends.got.bounds import covers
from backends.got.fs.ahead import SpansAhead
from backends.got.fs.compare import Extents, unshared_spans
from backends.got.fs.keys import extent_key, extents_end, tail
from backends.got.fs.stream import Streams
from backends.got.fs.values import Span, decode_extent, decode_info
from backends.got.kv import GotKV
from backends.got.kv.nodes import Node
from backends.tree import BLOCK, Bytes, Reader, clipped

CACHE_BYTES = 64 << 20
_LARGE = 1 << 20  # a smaller file is not worth fetching ahead
_NOTHING = Span(0, 0, b"", 0)


class DataCache:
    """Verified blobs of file data, shared by all readers."""

    def __init__(self, blobs: Blobs) -> None:
        self.blobs = blobs
        self._cache = Cache[Ref, Part](CACHE_BYTES)
        blobs.clear_after_gc(self._cache)
        self.streams = Streams(blobs) if blobs.decodes_in_place else None

    def get(self, ref: Ref, start: int, end: int) -> bytes:
        """The blob, of which only that range may be used."""
        part = self._cache.get(ref)
        if part is None or not covers(part.bounds, start, end):
            part = self.blobs.part(ref, (start, end))
            COUNTS.cache_misses += 1
            self._cache.discard(ref)
            self._cache.put(ref, part, len(part.data) + 256)
        else:
            COUNTS.cache_hits += 1
        return part.data

    def close(self) -> None:
        if self.streams:
            self.streams.close()
        self._cache.clear()


def spans(kv: GotKV, root: Ref, key: bytes, offset: int) -> Iterator[Span]:
    """The extents of the file at `key` that end after `offset`."""
    for found, value in kv.items(root, extent_key(key, offset + 1), extents_end(key)):
        yield decode_extent(found, value)


class FileReader(Reader):
    """A gc elsewhere may free its root. It then goes on from its `leaves`, or in a later root."""

    is_dense = False  # It is known to have no holes.

    def __init__(
        self,
        kv: GotKV,
        data: DataCache,
        root: Ref,
        key: bytes,
        size: int,
        span: Span | None,
        successor: Callable[[Ref], Ref],
    ) -> None:
        self.size, self._successor = size, successor
        self._tree, self._data, self.key = (kv, root), data, key
        self._span = span or _NOTHING
        self.leaves: list[Node] | None = None  # that have all its extents
        self._later: Ref | None = None  # the newest root in which it was seen unchanged
        self._run = Run()
        self._stream: object = None  # a key that does not keep the reader alive
        self._ahead = (
            SpansAhead(data.blobs, size) if size > _LARGE and data.blobs.is_distant else None
        )

    def read(self, offset: int, size: int) -> Bytes:
        end = min(offset + size, self.size)
        if offset >= end:
            return b""
        run = self._run.note(offset, end)
        if self._ahead:
            self._ahead.on_read(offset, run, self.spans)
        if run >= BLOCK and (streams := self._data.streams):
            stream = self._stream = self._stream or object()
            if streamed := streams.read(stream, offset, end, self.spans, self._slice):
                return streamed
        span = self._span
        if span.start <= offset and end <= span.end:
            return self._slice(span, offset, end)
        parts: list[Bytes] = []
        for span in self.spans(offset):
            if span.start >= end:
                break
            if span.start > offset:
                parts.append(bytes(span.start - offset))
                offset = span.start
            parts.append(self._slice(span, offset, min(span.end, end)))
            self._span, offset = span, span.end
            if offset >= end:
                break
        if offset < end:
            parts.append(bytes(end - offset))
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        start = end = 0
        for span in self.spans(0):
            if span.start >= self.size:
                break
            if span.start > end:
                if end:
                    yield start, end
                start = span.start
            end = min(span.end, self.size)
        if end:
            yield start, end

    def data_within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        parts = ((span.start, span.end) for span in self.spans(start))
        return clipped([(0, self.size)] if self.is_dense else parts, start, min(end, self.size))

    def extends(self, older: Reader) -> bool:
        if not isinstance(older, FileReader):
            return False
        inodes = {self.inode(), older.inode()} - {0}
        return len(inodes) < 2 and self.starts_with(older)

    def is_stored_as(self, other: Reader) -> bool:
        return (
            isinstance(other, FileReader)
            and other.size == self.size
            and next(unshared_spans(self.extents(), other.extents()), None) is None
        )

    def fingerprint(self) -> bytes:
        digest = blake3(self.size.to_bytes(8))
        for span in self.spans(0):
            digest.update(b"%b %d %d %d;" % (span.ref, span.offset, span.start, span.end))
        return digest.digest()

    def starts_with(self, other: "FileReader") -> bool:
        """Reads only the extents that the two do not share, up to the first difference."""
        if other.size > self.size:
            return False
        for span in unshared_spans(self.extents(), other.extents()):
            size = min(span.end, other.size) - span.start
            if size <= 0:
                break  # they come by their ends, so all the rest was appended too
            if bytes(self.read(span.start, size)) != bytes(other.read(span.start, size)):
                return False
        return True

    def extents(self) -> Extents:
        return Extents(*self._tree, self.key)

    def extents_are_in(self, kv: GotKV) -> bool:
        return self._tree[0] is kv

    def inode(self) -> int:
        """0 if it has none, or is detached."""
        kv, root = self._tree
        value = kv.get(root, self.key)
        return decode_info(value).inode if value else 0

    @property
    def root(self) -> Ref:
        return self._tree[1]

    def hold_leaves(self, at_most: int) -> None:
        """Keep them in memory, unless there are more."""
        kv, root = self._tree
        root = root if isinstance(kv.nodes.blobs, MemoryBlobs) else self._later or root
        leaves, end = list[Node](), extents_end(self.key)
        upper: bytes | None = self.key
        with suppress(Damaged):  # A read finds that out, if it needs that part.
            while upper is not None and upper < end:
                if len(leaves) == at_most:
                    return
                leaf, upper = kv.leaf(root, upper)
                leaves.append(leaf)
            self.leaves = leaves

    def follow(self, root: Ref) -> bool:
        """Fall back on that root from now on, if the file has the same extents there."""
        kv, own = self._tree
        if isinstance(kv.nodes.blobs, MemoryBlobs):
            return False
        old, new = Extents(kv, self._later or own, self.key), Extents(kv, root, self.key)
        if next(unshared_spans(old, new), None) is not None:
            return False
        self._later = root
        return True

    def detach(self) -> list[Span]:
        """Copy the extents into memory, so as to need no tree. Returns them."""
        start, end = extent_key(self.key, 0), extents_end(self.key)
        while not isinstance((tree := self._tree)[0].nodes.blobs, MemoryBlobs):
            kv, root = tree
            pairs = kv.items(root, start, end)
            if self.leaves:
                held = (x for leaf in self.leaves for x in zip(leaf.keys, leaf.values, strict=True))
                pairs = (pair for pair in held if start <= pair[0] < end)
            own = GotKV(MemoryBlobs(), tail, kv.nodes.cache)
            try:
                self._tree = own, own.edit_sorted(own.empty(), pairs)
            except Damaged:
                if not self._leave(tree):
                    raise
        return list(self.spans(0))

    def spans(self, offset: int) -> Iterator[Span]:
        """The extents that end after `offset`."""
        while True:
            tree = self._tree
            try:
                for span in spans(*tree, self.key, offset):
                    yield span
                    offset = span.end
                return
            except Damaged:
                if self.leaves and not isinstance(tree[0].nodes.blobs, MemoryBlobs):
                    self.detach()
                elif not self._leave(tree):
                    raise

    def _leave(self, lost: tuple[GotKV, Ref]) -> bool:
        """Whether there is another tree to try. gc may have detached the reader meanwhile."""
        (kv, root), later = lost, self._later
        is_stored = not isinstance(kv.nodes.blobs, MemoryBlobs)
        if later and later != root and is_stored and self._tree is lost:
            self._tree = kv, later
        elif is_stored and (new := self._successor(root)) != root:
            # A purge changes no file that it leaves. One that it took must not read as a hole.
            value = kv.get(new, self.key)
            if value and decode_info(value).is_file and self._tree is lost:
                self._tree, self._later = (kv, new), None
        return self._tree is not lost

    def _slice(self, span: Span, start: int, end: int) -> Bytes:
        shift = span.offset - span.start
        blob = self._data.get(span.ref, span.offset, shift + span.end)
        if end - start <= 32 << 10:
            # A copy, so that whoever keeps a few bytes does not keep the whole blob.
            return blob[shift + start : shift + end]
        return memoryview(blob)[shift + start : shift + end]
