"""Keeping a table's `__rootdirs__` true to the arrays in its folder."""

import os
from collections.abc import Mapping

from backends.bcolz.commit.datasets import column_name, in_old_order
from backends.bcolz.format.marker import SHIPPED
from backends.bcolz.format.metadata import Storage


def columns_after(
    listed: list[str], kept: list[str], arrays: Mapping[bytes, Storage], renamed: dict[str, str]
) -> list[str]:
    """Those `kept` of the `listed` names, and the other arrays that fit in with them.

    bcolz cannot read a table whose columns differ in length, so an array that would make it so
    waits in the folder, unlisted, until the lengths agree.
    """
    lengths = {
        name: storage.grid.shape[0]
        for stem, storage in sorted(arrays.items())
        if storage.layout == SHIPPED and (name := column_name(stem))
    }
    kept = [name for name in kept if name in lengths or os.fsencode(name) not in arrays]
    kept += (now for was, now in renamed.items() if was in listed and now in lengths)
    fitting = {lengths[name] for name in kept if name in lengths}
    if not kept:
        fitting = set([*lengths.values()][:1])
    names = [*kept, *(name for name, length in lengths.items() if length in fitting)]
    return in_old_order(list(dict.fromkeys(names)), listed, renamed)


def could_be_table(arrays: Mapping[bytes, Storage]) -> bool:
    return bool(arrays) and len(columns_after([], [], arrays, {})) == len(arrays)
