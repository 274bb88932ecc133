"""The bytes of a value that a program hands over."""

import re
from typing import Any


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
