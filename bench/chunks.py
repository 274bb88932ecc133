"""One run against Icechunk: `python -m bench.chunks fusefs|icechunk FOLDER SMALL LARGE MIB`.

SMALL and LARGE count chunks, and MIB of memory is touched before a job of large ones.
It prints {job: seconds}. It is a program, as each contender has an interpreter of its own.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any

import dask.array
import numpy as np
import zarr
from distributed import Client, LocalCluster

from bench.memory import back_memory

WIDTHS = {"small": 128, "large": 131_072}  # a row of doubles is a chunk
TASKS = 16
REPEATS = {"small": 1, "large": 3}  # a job of a second or two is at the mercy of one stall


class Fusefs:
    def __init__(self, path: str) -> None:
        from fusefs.zarr import ZarrStore

        self._path, self._open = path, ZarrStore

    @contextmanager
    def writing(self) -> Iterator[Any]:
        with self._open(self._path, "w", transaction=True) as store:
            yield store

    def scatter(self, source: Any, store: Any) -> None:
        dask.array.store(source, zarr.open_array(store), lock=False)

    def reading(self) -> Any:
        return self._open(self._path)


class Icechunk:
    def __init__(self, path: str) -> None:
        import icechunk.dask

        icechunk.set_logs_filter("error")
        self._library, self._storage = icechunk, icechunk.local_filesystem_storage(path)

    @contextmanager
    def writing(self) -> Iterator[Any]:
        self._session = self._library.Repository.create(self._storage).writable_session("main")
        yield self._session.store
        self._session.commit("written")
        os.sync()  # a commit of ours is durable

    def scatter(self, source: Any, store: Any) -> None:
        if self._library.__version__.startswith("1."):
            self._session.commit("made")  # that release forks only a clean session
            self._session = self._library.Repository.open(self._storage).writable_session("main")
        targets = [zarr.open_array(self._session.fork().store)]
        self._session.merge(self._library.dask.store_dask(sources=[source], targets=targets))

    def reading(self) -> Any:
        return self._library.Repository.open(self._storage).readonly_session("main").store


def race(
    contender: Any, shape: tuple[int, int], on_cluster: bool, backed_mib: int = 0
) -> tuple[float, float]:
    def begin() -> float:
        if backed_mib:
            back_memory(backed_mib)
        return time.perf_counter()

    blocks = (max(shape[0] // TASKS, 1), shape[1])
    source = dask.array.random.default_rng(0).random(shape, chunks=blocks)
    source = source.persist() if on_cluster else source.compute(scheduler="synchronous")
    expected = np.asarray(source.sum(axis=1))
    os.sync()
    start = begin()
    with contender.writing() as store:
        array = zarr.create_array(store, shape=shape, chunks=(1, shape[1]), dtype="f8")
        if on_cluster:
            contender.scatter(source, store)
        else:
            array[:] = source
    write = time.perf_counter() - start
    start = begin()
    array = zarr.open_array(contender.reading(), mode="r")
    found = dask.array.from_array(array, blocks) if on_cluster else array[:]
    found = np.asarray(found.sum(axis=1))
    read = time.perf_counter() - start
    if not np.allclose(found, expected, rtol=1e-12):
        raise SystemExit("the array came back wrong")
    return write, read


def main(name: str, folder: str, small: str, large: str, mib: str) -> None:
    kind, seconds = {"fusefs": Fusefs, "icechunk": Icechunk}[name], {}

    def run(where: str) -> None:
        race(kind(f"{folder}/warm-{where}"), (TASKS, 128), where == "cluster")  # for the imports
        for size, count, backed in (("small", small, int(mib) // 4), ("large", large, int(mib))):
            shape = int(count), WIDTHS[size]
            paths = (f"{folder}/{size}-{where}-{number}" for number in range(REPEATS[size]))
            times = [race(kind(path), shape, where == "cluster", backed) for path in paths]
            write, read = map(median, zip(*times, strict=True))
            seconds.update({f"write {size}, {where}": write, f"read {size}, {where}": read})

    run("process")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        run("cluster")
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
