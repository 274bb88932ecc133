"""Reading values by range, and writing them so that unchanged blobs stay."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, takewhile

from backends.changes import Content
from backends.errors import Damaged
from backends.flux.objects.blobs import BLOB_CACHE, Blobs
from backends.flux.objects.treeobj import MAX_INLINE, Val, Valref, encode, missing
from backends.tree import Bytes, BytesReader, Reader
from backends.waiting import before_waiting

VALUE_BLOB_SIZE = 1 << 20
MAX_VALUE = (2 << 30) - 1  # Flux adds up a value's size in a C int
# Past these, loading blobs or finding their sizes takes more than some milliseconds.
_QUICK_BYTES, _QUICK_BLOBS = BLOB_CACHE // 4, 2000

# Stores a blob and returns its blobref.
Put = Callable[[Bytes], str]


class WholeValue(BytesReader):
    """A value that is all in memory."""

    def extends(self, older: Reader) -> bool:
        return isinstance(older, WholeValue) and _starts_with(self, older)


class BlobValue(Reader):
    def __init__(self, blobs: Blobs, refs: Sequence[str]) -> None:
        if len(refs) > _QUICK_BLOBS:
            before_waiting()
        self.blobs = blobs
        blobs.pin(self, refs)
        sizes = leading_sizes(refs, blobs.proved_sizes(refs) or blobs.known_sizes(refs))
        self.refs = refs[: len(sizes)]
        self.offsets = [0, *accumulate(sizes)]
        self.size = self.offsets[-1]
        if len(sizes) < len(refs):
            self._lost = refs[len(sizes)]
            if not self.size:
                raise missing(self._lost)
            self.intact, self.size = self.size, self.size + 1
        self._checked = 0  # the sizes of the blobs before this index have been checked
        self._large: tuple[str, bytes] = ("", b"")

    def read(self, offset: int, size: int) -> Bytes:
        end = min(offset + size, self.size)
        if offset >= end:
            return b""
        if end > self.offsets[-1]:
            raise missing(self._lost)
        if end - offset == self.size <= VALUE_BLOB_SIZE and (whole := self._cached_whole()):
            return whole
        index = bisect_right(self.offsets, offset) - 1
        if bisect_left(self.offsets, end) - index > _QUICK_BLOBS:
            before_waiting()
        if index > self._checked:
            self._check_sizes_before(index)
        parts = []
        while offset < end:
            start, stop = self.offsets[index], self.offsets[index + 1]
            if stop > start:
                parts.append(memoryview(self._blob(index))[offset - start : end - start])
            offset = stop
            index += 1
        self._checked = max(self._checked, index)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def extends(self, older: Reader) -> bool:
        if self.intact is not None or older.intact is not None:
            return False
        if isinstance(older, BlobValue):
            return self.refs[: len(older.refs)] == older.refs
        return isinstance(older, WholeValue) and _starts_with(self, older)

    def _cached_whole(self) -> bytes | None:
        """A job's logs have a blob for each line, and the long way is slow for so many."""
        found = [*filter(None, map(self.blobs.cached, self.refs))]
        is_right = [*accumulate(map(len, found), initial=0)] == self.offsets
        return b"".join(found) if is_right else None

    def _blob(self, index: int) -> bytes:
        ref, large = self.refs[index], self._large
        if large[0] != ref and self._size_of(index) > _QUICK_BYTES:
            before_waiting()
        data = large[1] if large[0] == ref else self.blobs.load(ref)
        if len(data) > BLOB_CACHE // 4:
            self._large = ref, data  # too large for the cache; Flux does not split values
        self._check_size(index, len(data))
        return data

    def _check_sizes_before(self, index: int) -> None:
        """A wrong size of an earlier blob would shift good bytes to the wrong offset.

        Damage does not leave a blob at exactly the size of a full blob, so those are not read.
        """
        earlier = range(self._checked, index)
        doubtful = [at for at in earlier if self._size_of(at) not in (0, VALUE_BLOB_SIZE)]
        to_load = [self._size_of(at) for at in doubtful if not self.blobs.is_proved(self.refs[at])]
        if len(to_load) > _QUICK_BLOBS or sum(to_load) > _QUICK_BYTES:
            before_waiting()
        for at in doubtful:
            self._check_size(at, self.blobs.proved_size(self.refs[at]))

    def _size_of(self, index: int) -> int:
        return self.offsets[index + 1] - self.offsets[index]

    def _check_size(self, index: int, size: int) -> None:
        if size != self._size_of(index):
            raise Damaged(f"blob {self.refs[index]} does not have its recorded size")


def leading_sizes(refs: Sequence[str], sizes: Mapping[str, int]) -> list[int]:
    """Up to the first blob that is missing. Nothing says how long it was, so where the rest lie."""
    return [*map(sizes.__getitem__, takewhile(sizes.__contains__, refs))]


def salvaged(blobs: Blobs, refs: Sequence[str]) -> tuple[Reader, str] | None:
    """The blobs that can be read, end to end. Appends of whole lines make that a valid log."""
    kept, size, gaps = [], 0, []
    for ref in refs:
        try:
            size += len(blobs.load(ref))
        except Damaged:
            gaps.append(size)
        else:
            kept.append(ref)
    if not (size and gaps):
        return None
    where = f"at byte {gaps[0]}" if len(gaps) == 1 else f"the first at byte {gaps[0]}"
    return BlobValue(blobs, kept), f"it lacks {len(gaps)} of its {len(refs)} pieces, {where}"


def _starts_with(value: Reader, older: Reader) -> bool:
    return bytes(value.read(0, older.size)) == bytes(older.read(0, older.size))


def appended_at(content: Content) -> int | None:
    """The old size, if all that happened to the old value is that it grew."""
    old = content.old
    if old is None or content.size <= old.size:
        return None
    return old.size if next(_old_ranges(content), (0, 0)) == (0, old.size) else None


def write_value(content: Content, blobs: Blobs, put: Put, blob_size: int) -> bytes:
    """Store what is new in `content`, in blobs of up to `blob_size` bytes, and return its entry."""
    append = appended_at(content)
    if content.size <= MAX_INLINE and not append:
        return encode(Val(1, bytes(content.read(0, content.size))))
    refs: list[str] = []
    holes = _Holes(content, put)

    def store(start: int, end: int) -> None:
        for offset in range(start, end, blob_size):
            size = min(blob_size, end - offset)
            refs.append(holes.ref(offset, size) or put(content.read(offset, size)))

    done = 0
    if isinstance(content.old, BlobValue) and content.old.blobs is blobs:
        for start, end, kept in _kept_blobs(content, content.old):
            store(done, start)
            refs += kept
            done = end
    elif append:
        store(0, append)  # as Flux does, an inline value becomes a blob of its own
        done = append
    store(done, content.size)
    return encode(Valref(1, refs))


def _old_ranges(content: Content) -> Iterator[tuple[int, int]]:
    start = end = 0
    for extent in content.extents:
        if extent.data is None:
            if extent.start != end:
                if end:
                    yield start, end
                start = extent.start
            end = extent.end
    if end:
        yield start, end


def _kept_blobs(content: Content, old: BlobValue) -> Iterator[tuple[int, int, Sequence[str]]]:
    """(start, end, blobrefs) of each run of old blobs that no change has touched."""
    for start, end in _old_ranges(content):
        first = bisect_right(old.offsets, start - 1)
        last = bisect_right(old.offsets, end) - 1
        if first < last:
            yield old.offsets[first], old.offsets[last], old.refs[first:last]


class _Holes:
    """Spares a sparse file the hashing of the same zeros over and over."""

    def __init__(self, content: Content, put: Put) -> None:
        self._ranges = content.data_ranges()
        self._size, self._put = content.size, put
        self._start = self._end = 0
        self._zeros: dict[int, str] = {}

    def ref(self, offset: int, size: int) -> str | None:
        """The blobref of a range that lies in a hole. Offsets must rise from call to call."""
        while self._end <= offset:
            self._start, self._end = next(self._ranges, (self._size, self._size))
        if self._start < offset + size:
            return None
        if size not in self._zeros:
            self._zeros[size] = self._put(bytes(size))
        return self._zeros[size]
