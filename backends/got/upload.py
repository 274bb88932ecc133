"""Storing bytes ahead of their commit, in packs that the commit lists and need not read.

The packs carry a tag that is held for the purpose, and gc leaves every pack of such a tag as it is.
In a bucket the tag is a lease, which can lapse. gc then removes the lease, changes the epoch and
deletes the packs, in that order. So a commit that finds the lease still there is safe: it either
moves the refs before gc does, or starts again and looks once more.
"""

import threading
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from msgspec import Struct
from msgspec.msgpack import encode

from backends.changes import Adopted, Content, Extent, Upload
from backends.errors import StoreError
from backends.got.blobs import Blobs, Ref, ref_of
from backends.got.fs.content import Chunk, chunks, is_zeros
from backends.got.fs.reader import FileReader
from backends.got.fs.values import PIECE_MAX, Span
from backends.got.packs.encoding.compressing import Compressing
from backends.got.packs.files import FileId, FileKind, new_id
from backends.got.packs.pack import Place
from backends.got.packs.packer import PackBuilder
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction
from backends.got.packs.writers import TAG_SIZE, Lease, Writers
from backends.tree import Bytes, BytesReader

# Up to this size a value lies in its record, and the commit packs it together with others. In a
# pack of its own it would cost its writer two syncs, and every later reader a request.
SMALL_MAX = 16 << 10
_LEASE = Lease(b"", 0, 3600)


class _PackedChunk(Chunk):
    def __init__(
        self, size: int, ref: Ref, read: Callable[[], Bytes], link: Callable[[GotTransaction], bool]
    ) -> None:
        self.size, self.ref, self._read, self._link = size, ref, read, link
        self.original: Content | None = None  # It ends with these bytes.

    def read(self, offset: int, size: int) -> Bytes:
        reader = self.original or BytesReader(self._read())
        return reader.read(reader.size - self.size + offset, size)

    def link(self, blobs: Blobs) -> bool:
        return isinstance(blobs, GotTransaction) and self._link(blobs)


class _AdoptedChunk(Chunk, Adopted):
    """An extent of a file that the store has already."""

    def __init__(self, reader: FileReader, span: Span, location: str) -> None:
        self.size = span.end - span.start
        self.ref, self.offset = span.ref, span.offset
        self._reader, self._start, self._location = reader, span.start, location

    def read(self, offset: int, size: int) -> Bytes:
        return self._reader.read(self._start + offset, min(size, self.size - offset))

    def link(self, blobs: Blobs) -> bool:
        # A blob may have lost some of its ranges, but none that a kept root needs.
        return (
            isinstance(blobs, GotTransaction)
            and blobs.repository.files.location == self._location
            and blobs.has(self._reader.root)
        )


def adopted(reader: FileReader, location: str, start: int, end: int) -> Content:
    extents, end = [], min(end, reader.size)
    for span in reader.spans(start):
        low, high = max(span.start, start), min(span.end, end)
        if low >= high:
            break
        part = Span(low, high, span.ref, span.offset + low - span.start)
        extents.append(Extent(low, high, _AdoptedChunk(reader, part, location)))
    return Content(reader.size, extents)


class _Unwritten(Struct, frozen=True):
    stored: Bytes
    size: int


class GotUpload(Upload):
    """After a pack's write has failed, it keeps that pack's blobs in memory and takes no more."""

    def __init__(self, repository: Repository, keeps_originals: bool) -> None:
        self._repository, self._files = repository, repository.files
        self._keeps_originals = keeps_originals
        self._lock = threading.Lock()
        self._builder = PackBuilder(repository)
        self._held: Writers | None = None
        self._blobs: dict[Ref, Place | _Unwritten] = {}
        # The packs that each commit has linked, or None if it found that the lease had lapsed.
        self._linked: dict[GotTransaction, set[FileId] | None] = {}
        self._has_failed = self._is_closed = False

    def add(self, content: Content, start: int, end: int, is_last: bool = True) -> list[Extent]:
        if start == end or not self._is_taking():
            return content.within(start, end)
        extents: list[Extent] = []
        compression, is_declined = self._repository.compression, True
        with closing(Compressing(compression, self._pack)) as compressing:
            for stop, data in chunks(content, start, end):
                if stop == end and not is_last:
                    break  # The range has cut this chunk, and its bytes have not.
                ref = None if is_zeros(data) else ref_of(data)
                # Only a commit can reuse a blob of the store's, as it has the bytes if gc frees
                # that. A short last chunk goes the way of the one before it.
                if len(data) > PIECE_MAX or not is_declined:
                    is_declined = bool(ref and ref not in self._blobs and self._repository.has(ref))
                if is_declined:
                    extents += content.within(start, stop)
                else:
                    extents.append(Extent(start, stop, self._chunk(ref, content, start, stop)))
                    if ref and ref not in self._blobs and ref not in compressing.blobs:
                        if compression.is_worth_trying(data):
                            compressing.put(ref, data)
                        else:
                            self._pack(ref, data, len(data))
                start = stop
            compressing.flush()
        return extents

    def _chunk(self, ref: Ref | None, content: Content, start: int, end: int) -> Chunk:
        if ref is None:
            return Chunk(end - start)
        chunk = _PackedChunk(end - start, ref, partial(self._read, ref), partial(self._link, ref))
        if self._keeps_originals:
            chunk.original = Content(end, content.within(start, end), content.old)
        return chunk

    def _is_taking(self) -> bool:
        # A commit that is under way copies the blobs of the pack that is being filled.
        is_copied = not all(each.is_closed for each in list(self._linked))
        return not (self._has_failed or self._is_closed or is_copied)

    def _pack(self, ref: Ref, stored: Bytes, size: int) -> None:
        with self._lock:
            if ref in self._blobs:
                return
            if not self._builder.has_room(stored) and self._is_taking():
                try:
                    self._held = self._held or self._files.writers.as_new_writer(_LEASE)
                    self._builder.send(new_id(self._held.tag, FileKind.PACKS), self._on_written)
                except (StoreError, OSError):
                    self._has_failed = True  # The commit meets that too, and can report it.
            self._blobs[ref] = _Unwritten(self._builder.append(ref, stored, size), size)

    def _on_written(self, places: list[Place]) -> None:
        self._blobs.update({place.ref: place for place in places})

    def _read(self, ref: Ref) -> Bytes:
        blob = self._blobs[ref]
        if isinstance(blob, _Unwritten):
            return Place(ref, bytes(12), 0, len(blob.stored), blob.size).verify(bytes(blob.stored))
        return _read_at(self._repository, blob)

    def _link(self, ref: Ref, transaction: GotTransaction) -> bool:
        with self._lock:
            if self._is_closed or transaction.repository is not self._repository:
                return False
            if transaction not in self._linked:
                with suppress(StoreError, OSError):
                    self._builder.wait(0)
                has_lapsed = self._held and not self._files.writers.is_writer(self._held.tag)
                self._linked[transaction] = None if has_lapsed else set()
                transaction.uploads.append(self._link)
            blob, linked = self._blobs.get(ref), self._linked[transaction]
            if blob is None or linked is None:
                return False
            if isinstance(blob, Place):
                linked.add(blob.file)
                transaction.link(blob)
            elif not transaction.packer.holds(ref):
                transaction.packer.add(ref, blob.stored, blob.size)
            return True

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._builder.close()
            held, self._held = self._held, None
            linked, self._linked = self._linked, {}
        if held:
            unused = set(self._builder.sent)
            for transaction, files in linked.items():
                if transaction.may_be_published or not transaction.is_closed:
                    unused -= files or set()
            with suppress(OSError, StoreError):  # gc takes whatever is left behind.
                self._files.delete(unused)
            if running := [each for each in linked if not each.is_closed]:
                running[-1].at_close.callback(held.close)  # gc must spare that commit's packs.
            else:
                held.close()


def _read_at(repository: Repository, place: Place) -> bytes:
    """gc may have moved the blob, once a commit had linked it."""
    return (repository.first_sound([place], []) or repository.fetch(place.ref)).data


class Value(Struct, frozen=True, array_like=True):
    """A file's bytes, as one process describes them to another."""

    size: int
    small: bytes = b""
    blobs: tuple[tuple[int, Place], ...] = ()  # each with its end in the value; the rest is zeros


def identity(value: Value | None) -> bytes:
    """The same for equal values, wherever they lie."""
    return encode(value and (value.size, value.small, [(end, at.ref) for end, at in value.blobs]))


def store_value(repository: Repository, tag: bytes, data: Bytes) -> Value:
    """Store it durably, under a tag that `as_new_writer` gave to any process.

    It reuses no blob of the store's, since gc could free that one before the commit.
    """
    if len(data) <= SMALL_MAX:
        return Value(len(data), bytes(data))
    compression, ends, places = repository.compression, [], dict[Ref, Place]()
    with closing(PackBuilder(repository)) as builder:

        def end_pack() -> None:
            blobs = builder.take(file := new_id(tag, FileKind.PACKS))
            places.update((place.ref, place) for place, _ in blobs)
            builder.write(file, blobs)

        for end, chunk in chunks(Content.of(BytesReader(data)), 0, len(data)):
            if not is_zeros(chunk):
                ends.append((end, ref := ref_of(chunk)))
                if ref not in places and ref not in builder.blobs:
                    shrinks = compression.is_worth_trying(chunk)
                    stored = compression.shrink(chunk) if shrinks else chunk
                    if not builder.has_room(stored):
                        end_pack()
                    builder.append(ref, stored, len(chunk))
        if builder.blobs:
            end_pack()
    return Value(len(data), blobs=tuple((end, places[ref]) for end, ref in ends))


def content_of(repository: Repository, value: Value) -> Content:
    """A commit links its extents unread, and is refused if their tag is no longer held."""
    if len(value.small) == value.size:
        return Content.of(BytesReader(value.small))

    def link(place: Place, transaction: GotTransaction) -> bool:
        if transaction.repository.files.location != repository.files.location:
            return False
        transaction.needed_tags.add(place.file[:TAG_SIZE])
        transaction.link(place)
        return True

    extents, done = [], 0
    for end, place in value.blobs:
        if (start := end - place.size) > done:
            extents.append(Extent(done, start, Chunk(start - done)))
        read = partial(_read_at, repository, place)
        chunk = _PackedChunk(place.size, place.ref, read, partial(link, place))
        extents.append(Extent(start, done := end, chunk))
    if done < value.size:
        extents.append(Extent(done, value.size, Chunk(value.size - done)))
    return Content(value.size, extents)
