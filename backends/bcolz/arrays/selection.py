"""numpy's basic indexing, as a box of elements and the way to view it."""

import operator
from typing import Any

import numpy as np
from msgspec import Struct

from backends.bcolz.format.grid import Box


class Selection(Struct, frozen=True):
    box: Box
    flips: tuple[slice, ...]  # turns round the axes whose step is negative
    view: tuple[Any, ...]  # does that too, and drops the axes that an integer chose
    shape: tuple[int, ...]  # after `view`


def select(key: Any, shape: tuple[int, ...]) -> Selection:
    items = list(key) if isinstance(key, tuple) else [key]
    gaps = [position for position, item in enumerate(items) if item is Ellipsis]
    at = gaps[0] if gaps else len(items)
    items[at : at + 1] = [slice(None)] * (len(shape) - len(items) + bool(gaps))
    if len(items) > len(shape):
        raise IndexError(f"too many indices for an array of {len(shape)} dimensions")
    box, flips, lengths = [], [], []
    view: list[Any] = []
    for item, length in zip(items, shape, strict=True):
        if isinstance(item, slice):
            wanted = range(length)[item]
            flips.append(slice(None, None, 1 if wanted.step > 0 else -1))
            view.append(flips[-1])
            lengths.append(len(wanted))
            box.append(wanted[flips[-1]])
            continue
        if isinstance(item, bool) or not hasattr(item, "__index__") or np.ndim(item):
            raise IndexError("only integers, slices and one ellipsis can index a stored array")
        position = operator.index(item)
        if not -length <= position < length:
            raise IndexError(f"index {position} is out of bounds for an axis of size {length}")
        box.append(range(position % length, position % length + 1))
        flips.append(slice(None))
        view.append(0)
    return Selection(tuple(box), tuple(flips), tuple(view), tuple(lengths))
