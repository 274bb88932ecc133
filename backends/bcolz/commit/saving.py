"""From the bytes of a `.npy` file to chunks, keeping those that did not change."""

from collections.abc import Iterator

from msgspec.structs import replace

from backends.bcolz.attrs import parse_attributes
from backends.bcolz.commit.edits import NewArray
from backends.bcolz.format import npy
from backends.bcolz.format.chunks import ArrayReader
from backends.bcolz.format.grid import boxes, gather
from backends.bcolz.format.metadata import Storage
from backends.bcolz.view import ATTRS, NPY, TABLE_ATTRS
from backends.changes import Content
from backends.tree import Bytes, Reader

# Longer attributes would take too long to parse every few seconds.
_MOST_PARSED = 256 << 10


def is_complete(name: bytes, file: Reader) -> bool:
    """False for what may yet become an array or attributes, and would now be stored plain.

    The store is not consulted, since the dataset may be under another name until the commit.
    """
    if name.endswith(ATTRS) or name == TABLE_ATTRS:
        return file.size <= _MOST_PARSED and parse_attributes(file) is not None
    if not name.endswith(NPY):
        return True
    header = npy.read_header(file)
    if header is None:
        return npy.header_span(file) is not None  # a kind of array that is always stored plain
    # Further rows await their new header. Further arrays, saved to the same file, await nothing.
    return header.file_size == file.size or file.read(header.file_size, len(npy.MAGIC)) == npy.MAGIC


def complete_header(file: Reader) -> npy.Header | None:
    """The `.npy` header of a file that has exactly as many bytes as it declares."""
    header = npy.read_header(file)
    return header if header and header.file_size == file.size else None


def from_npy(file: Reader, header: npy.Header, storage: Storage) -> NewArray:
    grid, start = storage.grid, len(header.raw)

    def read(offset: int, size: int) -> Bytes:
        return file.read(start + offset, size)

    def chunk(index: int) -> Bytes:
        if grid.is_linear and (not header.fortran_order or len(grid.shape) == 1):
            return read(index * grid.chunk_bytes, grid.stored_bytes(index))
        box = grid.box(index)
        return grid.pack(gather(read, grid.shape, grid.element, box, header.fortran_order))

    return NewArray(storage, header, chunk)


def from_edited_npy(file: Reader, header: npy.Header, old: ArrayReader) -> NewArray | None:
    """`file` as an edit of the array `old`. None if the old chunks cannot be reused."""
    was = old.array.header
    if file is old:
        return replace(from_npy(file, header, old.array.storage), old=old)
    if not (isinstance(file, Content) and isinstance(file.old, ArrayReader)):
        return None
    # Unchanged bytes keep their offsets, so they are the same elements only if the type, the
    # header's length and the row shape are unchanged. Fortran order needs the whole shape.
    fixed = 0 if header.fortran_order and len(header.shape) > 1 else 1
    forms = [
        (each.dtype, each.shape[fixed:], each.fortran_order, len(each.raw))
        for each in (was, header)
    ]
    is_same_array = (file.old.anchor.path, file.old.array.header) == (old.anchor.path, was)
    grid = replace(old.grid, shape=header.shape)
    storage = replace(old.array.storage, grid=grid)
    if forms[0] != forms[1] or not is_same_array or storage.has_too_many_files(old.grid.count):
        return None
    changed: set[int] = set()
    for start, end in _new_ranges(file, len(header.raw)):
        first, last = start // grid.itemsize, -(-end // grid.itemsize)
        for box in boxes(grid.shape, first, last, header.fortran_order):
            changed.update(grid.touching(box))
    return replace(from_npy(file, header, storage), old=old, changed=changed)


def _new_ranges(content: Content, origin: int) -> Iterator[tuple[int, int]]:
    """The byte ranges that do not come from the old file, counted from `origin`."""
    position = origin
    for extent in content.extents:
        if extent.data is None:
            if extent.start > position:
                yield position - origin, extent.start - origin
            position = max(position, extent.end)
    if position < content.size:
        yield position - origin, content.size - origin
