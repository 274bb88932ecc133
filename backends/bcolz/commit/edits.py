"""The changes to a host folder that a commit comes down to, and those that rewrite chunks."""

import os
import stat
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from backends.bcolz.format import blp, codec, npy, superchunk
from backends.bcolz.format.chunks import SAVED_HEADER, ArrayReader, file_name
from backends.bcolz.format.marker import SHIPPED
from backends.bcolz.format.metadata import Storage
from backends.bcolz.format.superchunk import Superchunk
from backends.changes import Change, Content
from backends.common.acl import plain_mode
from backends.common.durable import write_at
from backends.errors import Damaged, Unsupported
from backends.folder.files import Generated, write_content
from backends.folder.host import shown
from backends.folder.plan import Patch
from backends.folder.store import FolderStore
from backends.tree import Bytes, BytesReader, Info, join

# Patches wait in memory, with the bytes that they replace. Past this, files are rewritten.
_PATCH_BUDGET = 32 << 20
_CRC32 = superchunk.CHECKSUMS.index("crc32")


class NewArray(Struct, frozen=True):
    storage: Storage
    header: npy.Header
    chunk: Callable[[int], Bytes]  # the uncompressed bytes of one
    old: ArrayReader | None = None  # the array whose folder of chunks this takes over
    changed: Collection[int] = ()  # its chunks that differ, apart from those that a resize cuts


class CompressedSize:
    """A dataset's `cbytes`, summed as its chunks are written, for `meta/sizes` to record."""

    def __init__(self, start: int) -> None:
        self.cbytes = start


def file_info(info: Info) -> Info:
    return replace(info, mode=stat.S_IFREG | plain_mode(info) & 0o666 | stat.S_IRUSR, xattrs=())


def folder_info(info: Info) -> Info:
    permissions = plain_mode(info) & 0o666 | stat.S_IRUSR
    return replace(info, mode=stat.S_IFDIR | permissions | (permissions & 0o444) >> 2)


class Edits:
    """Collects the changes and patches to the host folder, and commits them as one."""

    def __init__(self, store: FolderStore) -> None:
        self._store = store
        self.folder = store.folder
        self._changes: dict[bytes, Change] = {}
        self._patches: list[Patch] = []
        self._budget = _PATCH_BUDGET

    def commit(self, pause: Callable[[], None]) -> None:
        # Sorted, parents come first and `data/` is written before `meta/`.
        changes = [self._changes[path] for path in sorted(self._changes)]
        self._store.commit_to_folder(changes, self._patches, pause)

    def add(self, change: Change) -> None:
        self._changes[change.path] = change

    def remove(self, path: bytes) -> None:
        """Remove `path`, unless this commit puts something else there."""
        self._changes.setdefault(path, Change(path, None))

    def write(self, path: bytes, info: Info, data: bytes) -> None:
        self.add(Change(path, file_info(info), content=Content.of(BytesReader(data))))

    def write_late(self, path: bytes, info: Info, data: Callable[[], bytes]) -> None:
        """Write a file whose bytes are known only once the files before it are written."""
        self._generate(path, info, lambda fd: write_at(fd, data(), 0))

    def copy(self, path: bytes, info: Info, source: bytes) -> None:
        self._generate(
            path, info, lambda fd: write_content(fd, Content.of(self.folder.open(source)))
        )

    def _generate(self, path: bytes, info: Info, write: Callable[[int], None]) -> None:
        self.add(Change(path, file_info(info), content=Generated(write)))

    def write_chunks(
        self, place: bytes, info: Info, array: NewArray, compressed: CompressedSize
    ) -> None:
        """Make `place` the array's folder of chunks. The folder bears the file's own metadata."""
        storage, old = array.storage, array.old
        per_file, grid = storage.per_file or 1, storage.grid
        self.add(Change(place, folder_info(info), old.array.data if old else None))
        if array.header != npy.Header.usual(storage.dtype, grid.shape):
            self.write(join(place, SAVED_HEADER), info, array.header.raw)
        elif old:
            self.remove(join(place, SAVED_HEADER))
        files: dict[int, set[int]] = defaultdict(set)
        for index in _chunks_to_write(array):
            files[index // per_file].add(index)
        if old and grid.count < old.grid.count:
            if grid.count % per_file:
                files.setdefault(grid.count // per_file, set())
            last = -(-grid.count // per_file)
            numbers = range(last, -(-old.grid.count // per_file))
            for name, found in self._old_files(old, numbers):
                compressed.cbytes -= found.size
                self.remove(join(place, name))
        for number, indices in files.items():
            name = file_name(storage, number)
            before = self.folder.stat(join(old.array.data, name)) if old else None
            compressed.cbytes -= before.size if before else 0
            if storage.layout == SHIPPED:
                write = partial(_write_blp, array, number, compressed)
            elif before and self._patch(array, number, indices, compressed):
                continue
            else:
                write = partial(_write_superchunk, array, number, indices, bool(before), compressed)
            self._generate(join(place, name), info, write)

    def _old_files(self, old: ArrayReader, numbers: range) -> Iterator[tuple[bytes, Info]]:
        """The numbered files that exist. They are listed, as damaged sizes may claim billions."""
        if numbers and self.folder.stat(old.array.data):
            for name, found in self.folder.list(old.array.data):
                digits = name.strip(b"_.blpin")
                for number in (int(digits), int(digits) - 1) if digits.isdigit() else ():
                    if number in numbers and name == file_name(old.array.storage, number):
                        yield name, found

    def _patch(
        self, array: NewArray, number: int, indices: set[int], compressed: CompressedSize
    ) -> bool:
        """Plan to change chunks inside their superchunk. False if the file must be rewritten."""
        storage, old = array.storage, array.old
        if old is None or len(indices) * storage.grid.chunk_bytes > self._budget:
            return False
        path = join(old.array.data, file_name(storage, number))
        found = self._store.host.status(path)
        is_allowed = os.access(path, os.W_OK, dir_fd=self._store.host.fd, effective_ids=True)
        # A file with another hard link may be in a backup made by `cp -l`, which must not change.
        if found is None or found.st_nlink > 1 or not is_allowed:
            return False
        held = _held_by(storage, number)
        try:
            file = old.superchunk(number)
            checksum = file.header.checksum
            records = {at - held.start: _record(array, at, checksum) for at in sorted(indices)}
            amended = file.amend(records, len(held), storage.grid.stored_bytes(held[-1]))
        except (Damaged, Unsupported):
            return False
        if amended:
            self._patches.append(Patch(path, *amended))
            self._budget -= sum(map(len, records.values()))
            compressed.cbytes += amended[1]
        return amended is not None


def _chunks_to_write(array: NewArray) -> Iterable[int]:
    grid, old = array.storage.grid, array.old
    if old is None:
        return range(grid.count)
    resized = range(0)
    if grid.shape != old.grid.shape:
        whole = min(grid.shape[0], old.grid.shape[0]) // grid.chunkshape[0]
        resized = range(whole * (grid.count // grid.counts[0]) if grid.count else 0, grid.count)
    return {*array.changed, *resized}


def _held_by(storage: Storage, number: int) -> range:
    per_file = storage.per_file or 1
    return range(number * per_file, min((number + 1) * per_file, storage.grid.count))


def _compress_chunk(array: NewArray, index: int) -> bytes:
    return array.storage.compression.compress(array.chunk(index), array.storage.dtype)


def _record(array: NewArray, index: int, checksum: int) -> bytes:
    packed = _compress_chunk(array, index)
    return packed + superchunk.digest(checksum, packed)


def _write_blp(array: NewArray, index: int, compressed: CompressedSize, fd: int) -> None:
    data = blp.HEADER + _compress_chunk(array, index)
    write_at(fd, data, 0)
    compressed.cbytes += len(data)


def _write_superchunk(
    array: NewArray,
    number: int,
    indices: set[int],
    exists: bool,
    compressed: CompressedSize,
    fd: int,
) -> None:
    storage, held = array.storage, _held_by(array.storage, number)
    old: Superchunk | None = None
    checksum, metadata = _CRC32, b""
    if array.old and exists and held.start < array.old.grid.count:
        try:
            old = array.old.superchunk(number)
            checksum, metadata = old.header.checksum, old.metadata()
        except (Damaged, Unsupported) as error:
            # The chunks that we do not write may be intact, and replacing the file would lose them.
            if len(indices) < len(held):
                path = join(array.old.array.data, file_name(storage, number))
                raise Damaged(
                    f"{shown(path)}: {error}; mend or remove it, or write all of its chunks"
                ) from None

    def record(index: int) -> Bytes | None:
        if index in indices:
            return _record(array, index, checksum)
        # An unchanged chunk is copied with its checksum, unverified. A damaged one then stays
        # detectable, and does not fail the commit.
        with suppress(Damaged):
            return old.record(index - held.start) if old else None
        return None

    header = superchunk.new_header(
        checksum,
        codec.typesize(storage.dtype),
        storage.grid.chunk_bytes,
        storage.grid.stored_bytes(held[-1]),
        len(held),
    )
    capacity = min(storage.per_file or 1, max(2 * len(held), 512))
    compressed.cbytes += superchunk.write(fd, header, metadata, capacity, map(record, held))
