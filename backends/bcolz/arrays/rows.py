"""Values for a table's rows. numpy alone would match fields by position, whatever their names."""

from typing import Any

import numpy as np


def as_rows(value: Any, dtype: np.dtype) -> np.ndarray:
    """`value` as an array of `dtype`. A list has an item for each column, or else is of rows."""
    if dtype.names is None:
        return np.asarray(value, dtype)
    if isinstance(value, list | tuple):
        return _from_items(value, dtype, dtype.names)
    given = np.asarray(value)
    if given.dtype.names is None:
        if given.ndim:
            raise ValueError(f"give a table a structured array, or a list for {_listed(dtype)}")
        return np.asarray(value, dtype)
    if set(given.dtype.names) != set(dtype.names):
        raise ValueError(f"the values have {_listed(given.dtype)}, and the table {_listed(dtype)}")
    rows = np.empty(given.shape, dtype)
    for name in dtype.names:
        rows[name] = as_rows(given[name], dtype[name].base)
    return rows


def _from_items(items: Any, dtype: np.dtype, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(items, list) and all(isinstance(item, tuple | np.void) for item in items):
        return np.array([as_rows(item, dtype) for item in items], dtype)
    if len(items) != len(names):
        raise ValueError(f"{len(items)} values do not fit a table with {_listed(dtype)}")
    columns = {
        name: as_rows(item, dtype[name].base) for name, item in zip(names, items, strict=True)
    }
    shapes = {each.shape[: each.ndim - dtype[name].ndim] for name, each in columns.items()}
    if len(shapes) > 1:
        raise ValueError("the values for the table's columns differ in length")
    rows = np.empty(shapes.pop(), dtype)
    for name, column in columns.items():
        rows[name] = column
    return rows


def _listed(dtype: np.dtype) -> str:
    return f"the columns {', '.join(map(repr, dtype.names or ()))}"
