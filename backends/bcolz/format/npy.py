"""The header of a `.npy` file, and the element types that a dataset can hold.

numpy reads headers. We write our own, since its writer's output differs between releases.
"""

import math
import re
import struct
import warnings
from functools import lru_cache
from io import BytesIO

import numpy as np
from msgspec import Struct
from numpy.lib.format import read_array_header_1_0, read_array_header_2_0

from backends.tree import Reader

MAX_DIMENSIONS = 32
MAX_BYTES = 1 << 62
MAX_HEADER = 1 << 16

MAGIC = b"\x93NUMPY"
_PREAMBLES = {1: struct.Struct("<6sBBH"), 2: struct.Struct("<6sBBI"), 3: struct.Struct("<6sBBI")}
_TYPE_NAME = re.compile(r"[<>|=]?(\?|[A-Za-z_]+\d{0,9}(\[\d{0,9}[A-Za-z]+\])?)")


@lru_cache(256)
def simple_dtype(name: str) -> np.dtype | None:
    """The type of that name, if it is one without fields."""
    if not _TYPE_NAME.fullmatch(name):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            dtype: np.dtype = np.dtype(name)
    except (TypeError, ValueError, OverflowError):
        return None
    return dtype if dtype.kind in "biufcmMSUVO" and dtype.itemsize > 0 else None


class Header(Struct, frozen=True):
    dtype: np.dtype
    shape: tuple[int, ...]
    fortran_order: bool
    raw: bytes

    @property
    def file_size(self) -> int:
        return len(self.raw) + math.prod(self.shape) * self.dtype.itemsize

    @classmethod
    def usual(cls, dtype: np.dtype, shape: tuple[int, ...]) -> "Header":
        """As `np.save` writes it: with room for the length to grow, and padded to 64 bytes."""
        text = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': {shape}, }}"
        text += " " * (21 - len(str(shape[0])))
        text += " " * (64 - (_PREAMBLES[1].size + len(text) + 1) % 64) + "\n"
        raw = _PREAMBLES[1].pack(MAGIC, 1, 0, len(text)) + text.encode()
        return cls(dtype, shape, False, raw)


def header_span(file: Reader) -> range | None:
    """Where the header's text is. None unless the file starts as `.npy` and has all of it."""
    start = bytes(file.read(0, 12))
    preamble = _PREAMBLES.get(start[6]) if len(start) == 12 else None
    if preamble is None:
        return None
    magic, _, minor, length = preamble.unpack_from(start)
    end = preamble.size + length
    return range(preamble.size, end) if magic == MAGIC and not minor and end <= file.size else None


def read_header(file: Reader) -> Header | None:
    """None unless the file starts like an array of one or more dimensions and a simple type."""
    span = header_span(file)
    if span is None or span.stop > MAX_HEADER:
        return None
    raw = bytes(file.read(0, span.stop))
    parse = read_array_header_1_0 if raw[6] == 1 else read_array_header_2_0
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, stated = parse(BytesIO(raw[8:]), MAX_HEADER)
    except Exception:  # Python's parser and numpy's types raise many kinds
        return None
    dtype = simple_dtype(stated.str)
    if dtype is None or dtype != stated or dtype.hasobject or not is_within_limits(shape, dtype):
        return None
    is_valid = all(type(length) is int and length >= 0 for length in shape)
    return Header(dtype, shape, fortran_order, raw) if is_valid else None


def is_within_limits(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    if not 0 < len(shape) <= MAX_DIMENSIONS:
        return False
    return math.prod(max(length, 1) for length in shape) * dtype.itemsize < MAX_BYTES
