"""Buffers: those that a program hands over, and new ones."""

import ctypes
import mmap
import re
from typing import Any

_new_bytearray = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)


def unfilled(size: int) -> memoryview:
    """Memory whose every byte the caller will write. Zeroing it would cost as much as a copy."""
    return memoryview(_new_bytearray(None, size))


def unfilled_like(start: int, end: int) -> memoryview:
    """The same for that range of a file, with its pages where the file's are.

    The kernel then copies each page of a reply in one piece rather than two.
    """
    memory = unfilled(end - start + mmap.PAGESIZE)
    lead = (start - ctypes.addressof(ctypes.c_char.from_buffer(memory))) % mmap.PAGESIZE
    return memory[lead : lead + end - start]


def flat_bytes(value: Any) -> memoryview:
    """Any buffer as one row of bytes, in C order. It is copied only if it must be."""
    try:
        view = memoryview(value)
    except ValueError:
        # numpy offers no buffer of dates and durations, nor of its strings of any length.
        if not hasattr(value, "dtype"):
            raise
        if value.dtype.hasobject:
            raise _not_data() from None
        return memoryview(value.tobytes())
    if "O" in view.format and "O" in re.sub(":[^:]*:", "", view.format):  # without fields' names
        raise _not_data()
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _not_data() -> TypeError:
    return TypeError(
        "an array of objects holds only their addresses; convert it first, as with astype('U')"
    )
