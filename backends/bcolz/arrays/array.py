"""A dataset as an array, with no mount. Each change is one atomic, durable commit."""

import errno
import json
import operator
import os
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from backends.bcolz.arrays.creation import Settings, field_of, write_new
from backends.bcolz.arrays.rows import as_rows
from backends.bcolz.arrays.selection import select
from backends.bcolz.attrs import attributes_paths, encode_attributes, load_attributes
from backends.bcolz.commit import datasets
from backends.bcolz.commit.edits import Edits, NewArray
from backends.bcolz.format import metadata, npy
from backends.bcolz.format.chunks import ArrayReader, StoredArray
from backends.bcolz.format.codec import Compression
from backends.bcolz.format.documents import Document
from backends.bcolz.format.grid import Box, overlap
from backends.bcolz.format.marker import MARKER, SHIPPED
from backends.bcolz.format.metadata import Field
from backends.bcolz.store import BcolzStore
from backends.bcolz.view import ROOTDIRS, Directory
from backends.common.lock import WriterLock
from backends.common.paths import ancestors
from backends.errors import Damaged, NotAStore, Refused, Unsupported
from backends.folder.host import ABSENT
from backends.folder.store import make_folder
from backends.tree import Info, join

PathLike = str | os.PathLike[str]


def create_array(
    path: PathLike,
    data: ArrayLike,
    *,
    layout: str = SHIPPED,
    chunkshape: Sequence[int] | None = None,
    superchunksize: int | None = None,
    order: Literal["C", "F"] = "C",
    library: str = "lz4",
    level: int = 5,
    filters: Sequence[str] = ("shuffle",),
) -> "Array":
    """Make a dataset in a new or empty folder. A structured dtype gives one column a field."""
    compression = Compression(library, level, tuple(filters))
    steps = None if chunkshape is None else tuple(chunkshape)
    values = np.asarray(data)
    columns = Settings(layout, steps, superchunksize, order, compression).columns(values)
    location = os.path.realpath(path)
    top, base = _enclosing_store(location)
    if os.path.lexists(location) and (not os.path.isdir(location) or os.listdir(location)):
        raise Refused(errno.EEXIST, f"{location} already exists; choose another name")
    if not base:
        make_folder(location)
    with BcolzStore(top, writable=True) as store, _locked(top, [base]):
        edits = Edits(store)
        write_new(edits, base, store.new_file(), values, columns)
        edits.commit(lambda: None)
    return Array(location, writable=True)


def open_array(path: PathLike, mode: Literal["r", "r+"] = "r") -> "Array":
    if mode not in ("r", "r+"):
        raise ValueError(f"the mode must be 'r' or 'r+', not {mode!r}")
    array = Array(os.path.realpath(path), writable=mode == "r+")
    with array._open():
        return array


def _enclosing_store(location: str) -> tuple[str, bytes]:
    """The store to lock and to commit through, so that a mount of it sees no half change."""
    top = above = location
    while above != (above := os.path.dirname(above)):
        if os.path.exists(os.path.join(above, MARKER.decode())):
            top = above
            break
    if top == location and os.path.exists(os.path.join(location, "..", ROOTDIRS.decode())):
        top = os.path.dirname(location)
    return top, b"" if top == location else os.fsencode(os.path.relpath(location, top))


@contextmanager
def _locked(top: str, bases: Iterable[bytes]) -> Iterator[None]:
    """Lock each folder between `top` and the datasets, as any may be mounted as a store."""
    with ExitStack() as locks:
        for path in {each for base in bases for each in (*ancestors(base), base) if each}:
            with suppress(*ABSENT):
                locks.callback(WriterLock(os.path.join(top, os.fsdecode(path))).release)
        yield


class _Opened:
    """A dataset as it is at one moment."""

    def __init__(self, store: BcolzStore, base: bytes, location: str) -> None:
        self.store, self.base, view = store, base, store.view
        info = store.folder.stat(base)
        self.folder = found = view.classify_folder(base, info) if info else Directory(base, Info(0))
        self.columns: dict[Field, StoredArray] = {}
        if found.problem:
            raise Damaged(f"{location} cannot be read, because {found.problem}")
        if found.dataset:
            self.columns = {
                at: view.column(base, found.dataset, at) for at in found.dataset.columns
            }
        for name in found.table.values["names"] if found.table else ():
            column = view.array(found, name.encode()) if metadata.is_column_name(name) else None
            if column is None:
                raise Damaged(f"the column {name!r} of {location} cannot be read")
            self.columns[name,] = column
        if not self.columns:
            raise NotAStore(f"{location} is not a bcolz array, or a table with columns")
        shapes = [column.header.shape for column in self.columns.values()]
        self.layout = found.dataset.layout if found.dataset else SHIPPED
        self.shape = (min(shape[0] for shape in shapes), *(() if found.table else shapes[0][1:]))
        self.dtype = self._dtype(())

    def _dtype(self, at: Field) -> np.dtype:
        if column := self.columns.get(at):
            cell = column.header.shape[len(self.shape) :]
            return np.dtype((column.storage.dtype, cell)) if cell else column.storage.dtype
        names = dict.fromkeys(field[len(at)] for field in self.columns if field[: len(at)] == at)
        return np.dtype([(name, self._dtype((*at, name))) for name in names])

    def narrow(self, name: str) -> None:
        """Leave out all but one column, or one group of them."""
        if self.dtype.names is None:
            raise IndexError(f"only a table has columns, so {name!r} is no index here")
        if name not in self.dtype.names:
            raise KeyError(name)
        self.columns = {at: each for at, each in self.columns.items() if at[0] == name}
        self.dtype = self._dtype(())

    def write(self, rows: int | None, box: Box = (), values: np.ndarray | None = None) -> None:
        """Resize to `rows` if given, then put `values` in the box."""
        store, dataset = self.store, self.folder.dataset
        edits, now = Edits(store), store.new_file().mtime_ns
        nested = None
        if dataset and dataset.fields is not None:
            nested = datasets.NestedDataset(edits, dataset, self.base, self.base)
        for field, column in self.columns.items():
            column.storage.compression.check_writable()
            part = None if values is None else field_of(values, field)
            array = _changed(ArrayReader(store.folder, column), rows, box, part)
            info = replace(store.datasets.describe(column), mtime_ns=now)
            if nested:
                nested.write(field, info, array)
            else:
                datasets.write_array(edits, column.base, info, array, None)
        if nested:
            nested.finish()
        edits.commit(lambda: None)


def _changed(old: ArrayReader, rows: int | None, box: Box, values: np.ndarray | None) -> NewArray:
    was, dtype = old.array, old.array.storage.dtype
    shape = was.header.shape if rows is None else (rows, *was.header.shape[1:])
    if not npy.is_within_limits(shape, dtype):
        raise Unsupported("an array can hold at most 2**62 bytes")
    grid = replace(old.grid, shape=shape)
    storage = replace(was.storage, grid=grid)
    if storage.has_too_many_files(old.grid.count):
        raise Unsupported(f"one change can add at most {metadata.MAX_FILES} files to an array")
    box = (*box, *map(range, shape[len(box) :]))
    changed = set() if values is None else set(grid.touching(box))

    def chunk(index: int) -> bytes:
        held = grid.box(index)
        elements = np.zeros(tuple(map(len, held)), dtype)
        in_box, in_chunk = overlap(box, held) if index in changed else ((), None)
        if in_chunk is None or elements[in_chunk].size < elements.size:
            kept = range(held[0].start, min(held[0].stop, old.grid.shape[0]))
            if was.storage.default and len(kept) < len(elements):
                elements[len(kept) :] = was.storage.default
            elements[: len(kept)] = old.elements((kept, *held[1:])).view(dtype)
        if values is not None and in_chunk is not None:
            elements[in_chunk] = values[in_box]
        return grid.pack(elements.view(grid.element))

    header = was.header if shape == was.header.shape else npy.Header.usual(dtype, shape)
    return NewArray(storage, header, chunk, old, changed)


class Array:
    """A stored array or table, indexed like a numpy array.

    It holds no lock and no file between calls, so it needs no closing and sees others' changes.
    """

    def __init__(self, location: str, *, writable: bool) -> None:
        self.location, self._writable = location, writable
        self._top, self._base = _enclosing_store(location)

    @contextmanager
    def _open(self, *, to_write: bool = False) -> Iterator[_Opened]:
        if to_write and not self._writable:
            raise Refused(errno.EROFS, f"{self.location} is open read-only; use mode='r+'")
        with BcolzStore(self._top, to_write) as store:
            opened = _Opened(store, self._base, self.location)
            bases = [column.base for column in opened.columns.values()] if to_write else []
            with _locked(self._top, bases):
                yield opened

    @property
    def shape(self) -> tuple[int, ...]:
        with self._open() as opened:
            return opened.shape

    @property
    def dtype(self) -> np.dtype:
        with self._open() as opened:
            return opened.dtype

    @property
    def layout(self) -> str:
        with self._open() as opened:
            return opened.layout

    @property
    def attrs(self) -> MutableMapping[str, Any]:
        return _Attrs(self)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Any:
        with self._open() as opened:
            name = key if isinstance(key, str) else None
            if name is not None:
                opened.narrow(name)
            chosen = select(key if name is None else ..., opened.shape)
            found = np.empty(tuple(map(len, chosen.box)), opened.dtype)
            for field, column in opened.columns.items():
                box = (*chosen.box, *map(range, column.header.shape[len(chosen.box) :]))
                elements = ArrayReader(opened.store.folder, column).elements(box)
                if not field:
                    return elements.view(opened.dtype)[chosen.view]
                field_of(found, field)[...] = elements.view(column.storage.dtype)
            return found[chosen.view if name is None else name]

    def __setitem__(self, key: Any, value: ArrayLike) -> None:
        with self._open(to_write=True) as opened:
            if isinstance(key, str):
                opened.narrow(key)
                rows = np.empty(opened.shape, opened.dtype)
                rows[key] = as_rows(value, opened.dtype[key].base)
                key, value = ..., rows
            chosen = select(key, opened.shape)
            values = np.broadcast_to(as_rows(value, opened.dtype), chosen.shape)
            opened.write(
                None, chosen.box, values.reshape(tuple(map(len, chosen.box)))[chosen.flips]
            )

    def append(self, rows: ArrayLike) -> None:
        """Add one row, or several, along the first axis."""
        with self._open(to_write=True) as opened:
            values, (length, *row) = as_rows(rows, opened.dtype), opened.shape
            values = values[np.newaxis] if values.shape == tuple(row) else values
            if values.shape[1:] != tuple(row) or not values.ndim:
                raise ValueError(f"cannot append shape {values.shape} to {opened.shape}")
            if len({column.header.shape[0] for column in opened.columns.values()}) > 1:
                raise Unsupported(f"the columns of {self.location} differ in length; resize first")
            opened.write(length + len(values), (range(length, length + len(values)),), values)

    def resize(self, length: int) -> None:
        """Cut or extend the first axis. New rows are zero, or the dataset's `dflt`."""
        if length < 0:
            raise ValueError("a length cannot be negative")
        with self._open(to_write=True) as opened:
            opened.write(operator.index(length))


class _Attrs(MutableMapping[str, Any]):
    def __init__(self, array: Array) -> None:
        self._array = array

    def _load(self, opened: _Opened) -> tuple[dict[str, Any], Document]:
        found = load_attributes(opened.store.folder, opened.base, opened.layout)
        if found is None:
            return {}, Document({}, opened.layout != SHIPPED)
        if found.text is None:
            raise Damaged(f"{self._array.location}: {found.problem}")
        return found.values, found.stored

    def _values(self) -> dict[str, Any]:
        with self._array._open() as opened:
            return self._load(opened)[0]

    def _change(self, change: Callable[[dict[str, Any]], object]) -> None:
        with self._array._open(to_write=True) as opened:
            values, stored = self._load(opened)
            change(values)
            values = json.loads(json.dumps(values, default=_as_json))
            data = encode_attributes(values, opened.layout, stored)
            if data is None:
                raise Unsupported("the attributes are too large, or nested too deeply")
            edits = Edits(opened.store)
            path = join(opened.base, attributes_paths(opened.layout)[0])
            new = opened.store.new_file()
            info = replace(opened.store.folder.stat(path) or new, mtime_ns=new.mtime_ns)
            datasets.write_attributes(edits, opened.base, opened.layout, info, data)
            edits.commit(lambda: None)

    def __getitem__(self, name: str) -> Any:
        return self._values()[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self._change(lambda values: values.update({name: value}))

    def __delitem__(self, name: str) -> None:
        self._change(lambda values: values.pop(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._values())

    def __len__(self) -> int:
        return len(self._values())


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"an attribute cannot be of type {type(value).__name__}")
