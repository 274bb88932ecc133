"""`meta/sizes` and `meta/storage`, in both layouts."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from backends.bcolz.format import documents, npy
from backends.bcolz.format.codec import MAX_CHUNK, SHUFFLES, Compression
from backends.bcolz.format.documents import Document
from backends.bcolz.format.grid import Grid, choose_chunkshape
from backends.bcolz.format.marker import SHIPPED, SUPERCHUNK
from backends.bcolz.format.superchunk import MAX_CHUNKS
from backends.errors import Damaged, Unsupported

SIZES, STORAGE = "meta/sizes", "meta/storage"
MAX_ROW = 32 << 20  # the shipped layout cannot cut a row, and a chunk is held in memory
MAX_FILES = 1 << 20  # of a new array; each costs memory until it is committed
CHUNKS_PER_FILE = 64

Field = tuple[str, ...]  # a column's names from the top; () for the data of a plain array
Fields = dict[str, Any]  # each name's type name, or more fields


class Storage(Struct, frozen=True):
    """How one array, or one column, is stored."""

    layout: str
    dtype: np.dtype
    grid: Grid
    compression: Compression
    per_file: int | None = 1  # None: the files must tell
    default: Any = None  # the value that growing fills in

    def has_too_many_files(self, old_chunks: int = 0) -> bool:
        """Whether growing from `old_chunks` would need more files than one commit may write."""
        return self.grid.count - old_chunks > MAX_FILES * (self.per_file or 1)


class Metadata(Struct, frozen=True):
    sizes: Document
    storage: Document
    shape: tuple[int, ...]
    columns: dict[Field, Storage]

    @property
    def layout(self) -> str:
        return _layout(self.storage.values)

    @property
    def fields(self) -> Fields | None:
        dtype = self.storage.values["dtype"]
        return dtype if isinstance(dtype, dict) else None

    @property
    def cbytes(self) -> int:
        cbytes = self.sizes.values.get("cbytes")
        return cbytes if isinstance(cbytes, int) else 0

    def column(self, dtype: np.dtype, length: int) -> Storage | None:
        """How this dataset would store such a column, if it can."""
        try:
            storage = _superchunk_storage(self.storage.values, dtype, (length, *self.shape[1:]))
        except (Damaged, Unsupported):
            return None
        storage = replace(storage, per_file=storage.per_file or CHUNKS_PER_FILE)
        return None if storage.has_too_many_files() else storage


def parse(sizes: bytes, storage: bytes) -> Metadata:
    is_small = len(sizes) + len(storage) < 4096
    outcome = (_small_outcomes if is_small else _large_outcomes)(sizes, storage)
    if isinstance(outcome, str):
        raise Damaged(outcome)
    return outcome


def _outcome(sizes: bytes, storage: bytes) -> Metadata | str:
    try:
        return _parse(sizes, storage)
    except (Damaged, Unsupported) as error:
        return str(error)


# Every lookup below a dataset reads its metadata, and YAML is slow to accept or to refuse.
_small_outcomes = lru_cache(1024)(_outcome)
_large_outcomes = lru_cache(2)(_outcome)


def _parse(sizes_text: bytes, storage_text: bytes) -> Metadata:
    sizes, storage = documents.parse(sizes_text, SIZES), documents.parse(storage_text, STORAGE)
    values = storage.values
    shape = _lengths(sizes.values.get("shape"), f"{SIZES}: 'shape'", 0)
    dtype = values.get("dtype")
    if dtype is None:
        raise Damaged(f"{STORAGE}: 'dtype' is missing")
    if _layout(values) == SHIPPED:
        return Metadata(
            sizes, storage, shape, {(): _shipped_storage(values, _dtype(dtype, {}), shape)}
        )
    longer = sizes.values.get("lengths", {})
    if not isinstance(longer, dict):
        raise Damaged(f"{SIZES}: 'lengths' must be a mapping")
    columns = {}
    for field, name in leaves(dtype):
        length = _number(longer.get("/".join(field), shape[0]), f"{SIZES}: 'lengths'", 0)
        columns[field] = _superchunk_storage(values, _dtype(name, values), (length, *shape[1:]))
    return Metadata(sizes, storage, shape, columns)


def leaves(dtype: Any, above: Field = ()) -> Iterator[tuple[Field, Any]]:
    if not isinstance(dtype, dict):
        yield above, dtype
        return
    for name, inner in dtype.items():
        if not is_column_name(name):
            raise Damaged(f"{STORAGE}: {name[:40]!r} cannot be the name of a column's folder")
        yield from leaves(inner, (*above, name))


def is_column_name(name: str) -> bool:
    is_plain = name not in ("", ".", "..") and not re.search("[/\0\ud800-\udfff]", name)
    return is_plain and len(name.encode()) <= 251


def _layout(storage: dict[str, Any]) -> str:
    return SHIPPED if "chunklen" in storage else SUPERCHUNK


def _shipped_storage(values: dict[str, Any], dtype: np.dtype, shape: tuple[int, ...]) -> Storage:
    chunklen = _number(values["chunklen"], f"{STORAGE}: 'chunklen'", 1)
    cparams = _mapping(values, "cparams")
    shuffle = cparams.get("shuffle", 1)
    compression = Compression(
        str(cparams.get("cname", "blosclz")),
        _level(cparams.get("clevel")),
        (SHUFFLES[int(shuffle)] if shuffle in (0, 1, 2) else str(shuffle),),
    )
    grid = _grid(shape, (chunklen,), dtype, False)
    return Storage(SHIPPED, dtype, grid, compression, 1, values.get("dflt"))


def _superchunk_storage(values: dict[str, Any], dtype: np.dtype, shape: tuple[int, ...]) -> Storage:
    chunkshape = _lengths(values.get("chunkshape"), f"{STORAGE}: 'chunkshape'", 1)
    order = str(values.get("order", "C")).strip().upper()
    if order not in ("C", "F", "FORTRAN"):
        raise Damaged(f"{STORAGE}: 'order' must be C or F")
    per_file = values.get("superchunksize")
    if per_file is not None:
        per_file = _number(per_file, f"{STORAGE}: 'superchunksize'", 1, MAX_CHUNKS)
    settings = _mapping(values, "compression")
    filters = settings.get("filters", ["shuffle"]) or []
    compression = Compression(
        str(settings.get("library", "blosclz")),
        _level(settings.get("level")),
        tuple(map(str, filters if isinstance(filters, list) else [filters])),
    )
    grid = _grid(shape, chunkshape, dtype, order != "C")
    return Storage(SUPERCHUNK, dtype, grid, compression, per_file)


def _grid(shape: tuple[int, ...], steps: tuple[int, ...], dtype: np.dtype, fortran: bool) -> Grid:
    if len(steps) > len(shape):
        raise Damaged(f"{STORAGE}: 'chunkshape' has more axes than the shape")
    if not npy.is_within_limits(shape, dtype):
        raise Damaged(f"{SIZES}: the shape is over the limit of 2**62 bytes")
    whole = (max(length, 1) for length in shape[len(steps) :])
    grid = Grid(shape, (*steps, *whole), dtype.itemsize, fortran)
    if grid.chunk_bytes > MAX_CHUNK:
        raise Unsupported(f"{STORAGE}: its chunks are over the limit of {MAX_CHUNK >> 20} MiB")
    return grid


def _dtype(name: Any, values: dict[str, Any]) -> np.dtype:
    dtype = npy.simple_dtype(name.strip()) if isinstance(name, str) and len(name) < 99 else None
    if dtype is None:
        raise Damaged(f"{STORAGE}: 'dtype' is {str(name)[:40]!r}, which is not a simple numpy type")
    if dtype.hasobject:
        raise Unsupported("its dtype is object, so it holds pickles, which are never loaded")
    endianness = str(values.get("endianness", "little")).strip().lower()
    if endianness not in ("little", "big"):
        raise Damaged(f"{STORAGE}: 'endianness' must be little or big")
    if name.strip()[0] in "<>":
        return dtype
    return dtype.newbyteorder("<" if endianness == "little" else ">")


def _level(value: Any) -> int:
    """Only writing needs it, so a bad one must not hide the data."""
    try:
        return _number(value, "level", 0, 9)
    except Damaged:
        return Compression().level


def _mapping(values: dict[str, Any], key: str) -> dict[str, Any]:
    found = values.get(key) or {}
    if not isinstance(found, dict):
        raise Damaged(f"{STORAGE}: '{key}' must be a mapping")
    return found


def _number(value: Any, what: str, least: int, most: int = npy.MAX_BYTES) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,19}L?\s*", value):
        value = int(value.strip().rstrip("L"))
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or not least <= value <= most:
        raise Damaged(f"{what} must hold whole numbers from {least} to {most}")
    return value


def _lengths(value: Any, what: str, least: int) -> tuple[int, ...]:
    if value is None:
        raise Damaged(f"{what} is missing")
    if isinstance(value, str):
        # The proposal writes Python's tuples, which to YAML are text.
        inner = re.fullmatch(r"\((.*)\)", value.strip(), re.DOTALL)
        value = inner[1].strip().removesuffix(",").split(",") if inner else value
    items = value if isinstance(value, list) else [value]
    if not 0 < len(items) <= npy.MAX_DIMENSIONS:
        raise Damaged(f"{what} must have 1 to {npy.MAX_DIMENSIONS} axes")
    return tuple(_number(item, what, least) for item in items)


def choose_storage(layout: str, header: npy.Header, like: Storage | None = None) -> Storage | None:
    """How to store a new array, as `like` was if that fits. None if the layout cannot hold it."""
    shape, dtype = header.shape, header.dtype
    is_fortran = header.fortran_order and len(shape) > 1
    row = math.prod(shape[1:]) * dtype.itemsize
    if not row or dtype.itemsize > MAX_ROW or (layout == SHIPPED and (is_fortran or row > MAX_ROW)):
        return None
    # Large chunks keep the files few where each has its own.
    aim = 1 << 20 if layout == SHIPPED and row * shape[0] >= 64 << 20 else 256 << 10
    if layout == SHIPPED:
        chunkshape = (max(1, aim // row), *shape[1:])
    elif is_fortran and shape[0]:
        *steps, last = choose_chunkshape(shape[::-1], dtype.itemsize, aim)[::-1]
        chunkshape = (*steps, min(last, shape[-1]))
    else:
        chunkshape = choose_chunkshape(shape, dtype.itemsize, aim)
    grid = Grid(shape, chunkshape, dtype.itemsize, is_fortran)
    per_file = 1 if layout == SHIPPED else CHUNKS_PER_FILE
    compression, default = Compression(), None
    if like and like.layout == layout:
        compression, per_file = like.compression, like.per_file or per_file
        if (like.dtype, like.grid.shape[1:]) == (dtype, shape[1:]):
            default = like.default
            kept = Grid(shape, like.grid.chunkshape, dtype.itemsize, like.grid.fortran_order)
            # Chunks that were sized for a small array would make countless files of a large one.
            if kept.count <= max(4096, 2 * like.grid.count) and kept.fortran_order >= is_fortran:
                grid = kept
    storage = Storage(layout, dtype, grid, compression, per_file, default)
    return None if storage.has_too_many_files() else storage


def storage_document(storage: Storage, old: Metadata | None = None) -> Document:
    """`meta/storage` for an array, keeping any keys of `old` that we do not know."""
    old = old if old and old.layout == storage.layout else None
    before = old.storage.values if old else {}
    is_yaml = old.storage.is_yaml if old else storage.layout == SUPERCHUNK
    dtype, grid, compression = storage.dtype, storage.grid, storage.compression
    if storage.layout == SHIPPED:
        cparams = {"clevel": compression.level, "shuffle": compression.shuffle}
        zero = {"S": "", "U": "", "b": False, "f": 0.0}.get(dtype.kind, 0)
        values = {
            "dtype": str(dtype),
            "cparams": {"quantize": 0}
            | (before.get("cparams") or {})
            | cparams
            | {"cname": compression.library},
            "chunklen": grid.chunkshape[0],
            "expectedlen": grid.shape[0],
            "dflt": zero if storage.default is None else storage.default,
        }
    else:
        values = {
            "dtype": _type_name(dtype),
            "chunkshape": _tuple(grid.chunkshape, is_yaml),
            "superchunksize": storage.per_file,
            "endianness": "big" if dtype.str[0] == ">" else "little",
            "order": "F" if grid.fortran_order else "C",
            "compression": {
                "library": compression.library,
                "level": compression.level,
                "filters": list(compression.filters),
            },
        }
    return Document(before | values, is_yaml)


def sizes_document(
    like: Document, columns: dict[Field, Storage], shape: tuple[int, ...], cbytes: int
) -> Document:
    """The shape is the shortest column's, so that other readers see only complete rows."""
    lengths = {"/".join(field): each.grid.shape[0] for field, each in columns.items()}
    rows = min(lengths.values(), default=0)
    values = like.values | {
        "shape": _tuple((rows, *shape[1:]), like.is_yaml),
        "nbytes": sum(each.grid.nbytes for each in columns.values()),
        "cbytes": max(cbytes, 0),
        "lengths": {name: length for name, length in lengths.items() if length != rows},
    }
    if not values["lengths"]:
        del values["lengths"]
    return Document(values, like.is_yaml)


def type_name(dtype: np.dtype, storage: Document) -> str:
    """A column's type, with its byte order only if that is not the dataset's."""
    name = _type_name(dtype)
    return name if _dtype(name, storage.values) == dtype else dtype.str


def _type_name(dtype: np.dtype) -> str:
    return dtype.str[1:] if dtype.kind in "SUV" else dtype.name


def _tuple(lengths: tuple[int, ...], is_yaml: bool) -> str | list[int]:
    return str(lengths) if is_yaml else list(lengths)
