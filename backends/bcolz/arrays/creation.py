"""A new dataset from an array in memory, with the settings that its maker chose."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from backends.bcolz.commit import datasets
from backends.bcolz.commit.edits import CompressedSize, Edits, NewArray, folder_info
from backends.bcolz.format import metadata, npy
from backends.bcolz.format.chunks import data_folder
from backends.bcolz.format.codec import Compression
from backends.bcolz.format.documents import Document
from backends.bcolz.format.marker import SHIPPED, Marker
from backends.bcolz.format.metadata import Field, Storage
from backends.bcolz.view import ROOTDIRS
from backends.changes import Change
from backends.errors import Damaged, Unsupported
from backends.tree import Info, join


class Settings(Struct, frozen=True):
    layout: str
    chunkshape: tuple[int, ...] | None
    superchunksize: int | None
    order: str
    compression: Compression

    def columns(self, values: np.ndarray) -> dict[Field, Storage]:
        """How each part of `values` is to be stored. Raises if it cannot be."""
        Marker(self.layout)
        self.compression.check_writable()
        if self.compression.level not in range(10):
            raise ValueError("the level must be from 0 to 9")
        if self.order not in ("C", "F"):
            raise ValueError(f"the order must be 'C' or 'F', not {self.order!r}")
        parts = {field: field_of(values, field) for field in _fields(values.dtype, ())}
        if not values.ndim or not parts:
            raise Unsupported("a dataset needs at least one axis, and one field if it has any")
        if self.layout == SHIPPED:
            is_tiled = self.chunkshape and self.chunkshape[1:] not in ((), values.shape[1:])
            is_nested = any(len(field) > 1 or (field and values.ndim > 1) for field in parts)
            if is_tiled or is_nested or self.superchunksize or self.order == "F":
                raise Unsupported(
                    "tiles, superchunks, Fortran order and nested fields need layout='superchunk'"
                )
            return {field: self._storage(part) for field, part in parts.items()}
        if any(part.shape != values.shape for part in parts.values()):
            raise Unsupported("a field with a shape of its own needs layout='shipped'")
        widest = self._storage(max(parts.values(), key=lambda part: part.itemsize))
        shared = replace(self, chunkshape=widest.grid.chunkshape)
        return {field: shared._storage(part) for field, part in parts.items()}

    def _storage(self, values: np.ndarray) -> Storage:
        dtype, storage = npy.simple_dtype(values.dtype.str), None
        if dtype is not None and not dtype.hasobject:
            storage = metadata.choose_storage(self.layout, npy.Header.usual(dtype, values.shape))
        if storage is None:
            raise Unsupported(
                f"the {self.layout} layout cannot hold {values.dtype} in the shape {values.shape}"
            )
        steps = self.chunkshape or storage.grid.chunkshape
        steps = (*steps, *values.shape[len(steps) :])
        storage = replace(
            storage,
            grid=replace(storage.grid, chunkshape=steps, fortran_order=self.order == "F"),
            compression=self.compression,
            per_file=storage.per_file if self.superchunksize is None else self.superchunksize,
        )
        # What could not be read back must not be written.
        sizes = Document({"shape": values.shape}).encode()
        try:
            storage = metadata.parse(sizes, metadata.storage_document(storage).encode()).columns[()]
        except Damaged as error:
            raise ValueError(str(error).removeprefix(f"{metadata.STORAGE}: ")) from None
        if storage.has_too_many_files():
            raise Unsupported(
                f"the array would need over {metadata.MAX_FILES} files; choose larger chunks"
            )
        return storage


def _fields(dtype: np.dtype, above: Field) -> Iterator[Field]:
    if dtype.names is None:
        yield above
    for name in dtype.names or ():
        if not metadata.is_column_name(name) or name.startswith(("__", ".")):
            raise Unsupported(f"{name!r} cannot be the name of a column's folder")
        yield from _fields(dtype[name], (*above, name))


def field_of(values: np.ndarray, field: Field) -> np.ndarray:
    for name in field:
        values = values[name]
    return values


def write_new(
    edits: Edits, base: bytes, info: Info, values: np.ndarray, columns: dict[Field, Storage]
) -> None:
    arrays = {field: _array(field_of(values, field), each) for field, each in columns.items()}
    layout = next(iter(columns.values())).layout
    if base:
        edits.add(Change(base, folder_info(info)))
    datasets.write_attributes(edits, base, layout, info)
    if () in arrays:
        datasets.write_array(edits, base, info, arrays[()], None)
    elif layout == SHIPPED:
        names = [name for (name,) in columns]
        edits.write(join(base, ROOTDIRS), info, Document({"names": names}).encode())
        for (name,), storage in columns.items():
            write_new(edits, join(base, name.encode()), info, values[name], {(): storage})
    else:
        _write_nested(edits, base, info, arrays)


def _write_nested(edits: Edits, base: bytes, info: Info, arrays: dict[Field, NewArray]) -> None:
    columns = {field: array.storage for field, array in arrays.items()}
    first, compressed = next(iter(columns.values())), CompressedSize(0)
    document = metadata.storage_document(first)
    fields: dict[str, Any] = {}
    edits.add(Change(join(base, b"meta"), folder_info(info)))
    for field, array in arrays.items():
        group = fields
        for depth, name in enumerate(field):
            edits.add(Change(data_folder(base, field[:depth]), folder_info(info)))
            if depth + 1 < len(field):
                group = group.setdefault(name, {})
        group[field[-1]] = metadata.type_name(array.storage.dtype, document)
        edits.write_chunks(data_folder(base, field), info, array, compressed)
    document = Document(document.values | {"dtype": fields}, document.is_yaml)
    edits.write(join(base, datasets.STORAGE), info, document.encode())
    datasets.write_sizes(
        edits, base, info, Document({}, True), columns, first.grid.shape, compressed
    )


def _array(values: np.ndarray, storage: Storage) -> NewArray:
    grid = storage.grid

    def chunk(index: int) -> bytes:
        part = values[tuple(slice(each.start, each.stop) for each in grid.box(index))]
        return grid.pack(part.view(grid.element))

    return NewArray(storage, npy.Header.usual(storage.dtype, grid.shape), chunk)
