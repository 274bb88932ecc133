"""Transactions from a real Dask cluster and a pool. Each ends with all the new data, or the old."""

import logging
import os
import signal
import sys

import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster, WorkerPlugin

import fusefs
from backends import formats
from backends.got.packs.bucket import BucketWriters
from backends.got.packs.writers import STAGED
from backends.store import Options
from fusefs.zarr import ZarrStore
from tests.mounting import run

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

WIDTH = 3000  # so that a chunk gets a pack of its own


def days(first, count, seed):
    values = np.random.default_rng(seed).random((count, WIDTH))
    return xr.Dataset({"v": (("day", "x"), values)}, {"day": np.arange(first, first + count)})


OLD, NEW = days(0, 4, 0), days(10, 4, 1)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["disk", pytest.param("bucket", marks=pytest.mark.soak)])
def location(request, client, tmp_path):
    made = request.getfixturevalue("s3").url("s") if request.param == "bucket" else tmp_path / "s"
    environment = dict(os.environ)

    class SameEnvironment(WorkerPlugin):  # a plugin, so that a restarted worker has it too
        def setup(self, worker):
            os.environ.clear()
            os.environ.update(environment)

    client.register_plugin(SameEnvironment(), name="environment")
    with ZarrStore(made, "w") as store:
        OLD.to_zarr(store, encoding={"v": {"chunks": (2, WIDTH)}})
    return str(made)


def assert_holds(location, expected):
    with ZarrStore(location) as store:
        xr.testing.assert_identical(xr.open_zarr(store, chunks=None).load(), expected)


@pytest.mark.parametrize("location", ["disk", "bucket"], indirect=True)
def test_a_whole_write_regions_and_two_appends(location):
    more, last, patch = days(14, 1, 2), days(15, 3, 3), days(10, 4, 4)
    before = xr.open_zarr(ZarrStore(location))
    with ZarrStore(location, "w", transaction=True) as store:
        NEW.chunk(day=2).to_zarr(store, compute=False).compute()
        xr.testing.assert_identical(xr.open_zarr(store).compute(), NEW)
        for part in (slice(0, 2), slice(2, 4)):
            patch.isel(day=part).chunk(day=2).to_zarr(store, region={"day": part})
        more.chunk(day=1).to_zarr(store, append_dim="day")
        last.chunk(day=(1, 2)).to_zarr(store, append_dim="day")  # into the same chunk
        assert_holds(location, OLD)
    assert_holds(location, xr.concat([patch, more, last], "day"))
    xr.testing.assert_identical(before.compute(), OLD)


def test_a_task_that_raises_and_one_that_comes_late(location):
    def fail_in_the_second(block, block_id):
        return block + 1 // (1 - block_id[0])

    with pytest.raises(ZeroDivisionError), ZarrStore(location, "w", transaction=True) as store:
        late = NEW.chunk(day=2).to_zarr(store, compute=False)
        source = NEW.v.chunk(day=2).data.map_blocks(fail_in_the_second, dtype="f8")
        dask.array.store(source, zarr.open_array(store, path="v"), lock=False)
    with pytest.raises(fusefs.StoreError, match="has ended"):
        late.compute()
    assert_holds(location, OLD)


OPENER = """
import os, sys, dask.array, distributed, zarr
from fusefs.zarr import ZarrStore
with distributed.Client(sys.argv[2]), ZarrStore(sys.argv[1], "w", transaction=True) as store:
    array = zarr.create_array(store, name="v", shape=(4, 30_000), chunks=(2, 30_000), dtype="f8")
    dask.array.store(dask.array.random.random(array.shape, chunks=array.chunks), array, lock=False)
    os.kill(os.getpid(), 9)
"""


def test_an_opener_that_is_killed_leaves_the_old_data_and_gc_frees_the_new(
    location, client, monkeypatch
):
    done = run(sys.executable, "-c", OPENER, location, client.scheduler.address, check=False)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert_holds(location, OLD)
    with formats.open_store(location, Options(writable=True)) as store:
        if store.traits.remote:
            assert store.gc(0, lambda _: None) < 100_000
            now = BucketWriters.now_ns
            monkeypatch.setattr(BucketWriters, "now_ns", lambda self: now(self) + 700 * 10**9)
        assert store.gc(0, lambda _: None) > 800_000
        assert store.repository.files.writers.list_pending(STAGED) == {}
    assert_holds(location, OLD)


def test_a_worker_that_is_killed_half_way_is_made_up_for(location, client, tmp_path):
    mark = tmp_path / "killed"

    def write(array, values):
        array[:2] = values[:2] if mark.exists() else -1
        if not mark.exists():
            mark.touch()
            os.kill(os.getpid(), 9)
        array[2:] = values[2:]

    client.wait_for_workers(2)
    with ZarrStore(location, "w", transaction=True) as store:
        NEW.chunk(day=2).to_zarr(store, compute=False)
        client.submit(write, zarr.open_array(store, path="v"), NEW.v.values).result()
    assert mark.exists()
    assert_holds(location, NEW)


POOL = """
import multiprocessing, sys, zarr
from fusefs.zarr import ZarrStore
def fill(row, given=None):
    (array if given is None else given)[row] = row + 1
with ZarrStore(sys.argv[1], "w", transaction=True) as store:
    array = zarr.create_array(store, shape=(3,), chunks=(1,), dtype="i4")
    array[0] = 1
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.starmap(fill, [(1,), (2, array)])
print(zarr.open_array(ZarrStore(sys.argv[1]))[:])
"""


def test_a_pool_writes_through_an_array_that_it_is_given_or_inherits(tmp_path):
    assert run(sys.executable, "-c", POOL, tmp_path / "s").stdout == "[1 2 3]\n"
