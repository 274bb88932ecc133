"""The header of a `.npy` file, and the element types that a dataset can hold.

numpy's own reader evaluates the header, and its writer's output differs between releases.
"""

import math
import re
import struct
import warnings
from functools import lru_cache

import numpy as np
from msgspec import Struct

from backends.tree import Reader

MAX_DIMENSIONS = 32
MAX_BYTES = 1 << 62
MAX_HEADER = 1 << 16

MAGIC = b"\x93NUMPY"
_PREAMBLES = {1: struct.Struct("<6sBBH"), 2: struct.Struct("<6sBBI"), 3: struct.Struct("<6sBBI")}
_NUMBER = rb"(?:0|[1-9]\d{0,18})L?"
_ITEM = re.compile(
    rb"""\s*(['"])(?:descr\1\s*:\s*(['"])(?P<descr>[^'"]*)\2"""
    rb"|fortran_order\1\s*:\s*(?P<fortran>True|False)"
    rb"|shape\1\s*:\s*\((?P<shape>\s*%b\s*,(?:\s*%b\s*,)*(?:\s*%b)?\s*)\))\s*(?:,|(?=}))"
    % (_NUMBER, _NUMBER, _NUMBER)
)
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
    text = raw[span.start :].strip()
    found: dict[str, bytes] = {}
    position = 1
    for _ in range(3):
        item = _ITEM.match(text, position)
        if item is None:
            return None
        found |= {key: value for key, value in item.groupdict().items() if value is not None}
        position = item.end()
    if len(found) < 3 or text[:1] != b"{" or text[position:].strip() != b"}":
        return None
    dtype = simple_dtype(found["descr"].decode("latin-1"))
    shape = tuple(map(int, re.findall(rb"\d+", found["shape"])))
    if dtype is None or dtype.hasobject or not is_within_limits(shape, dtype):
        return None
    return Header(dtype, shape, found["fortran"] == b"True", raw)


def is_within_limits(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    if not 0 < len(shape) <= MAX_DIMENSIONS:
        return False
    return math.prod(max(length, 1) for length in shape) * dtype.itemsize < MAX_BYTES
