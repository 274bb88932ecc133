import hashlib
import json
import shutil
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from zarr.core.buffer import cpu
from zarr.storage import LocalStore, MemoryStore, ZipStore
from zarr.testing.store import StoreTests

import fusefs
from fusefs.zarr import ZarrStore
from tests.fusefs.api.test_transactions import guest_of
from tests.mounting import COMMAND, SUFFIXES, run, wait_until
from tests.trees import SHARED, needs_samples

FORMATS = ["got", "zip", "flux", "dir"]
VALUES = np.arange(30 * 20, dtype="<f4").reshape(30, 20)


@pytest.fixture(params=FORMATS)
def path(request, tmp_path):
    return tmp_path / f"s{SUFFIXES[request.param]}"


class TestZarrsOwnSuite(StoreTests[ZarrStore, cpu.Buffer]):
    store_cls = ZarrStore
    buffer_cls = cpu.Buffer

    async def set(self, store, key, value):
        store._writer.set(key.encode(), value.to_bytes())

    async def get(self, store, key):
        store.commit()
        with fusefs.open(store._address.location) as committed:
            return self.buffer_cls.from_bytes(committed.get(key))

    @pytest.fixture
    def store_kwargs(self, path):
        return {"store": path, "mode": "w+"}

    def test_store_repr(self, store, path):
        assert repr(store) == f"ZarrStore({str(path)!r})"

    def test_store_supports_writes(self, store):
        assert store.supports_writes

    def test_store_supports_listing(self, store):
        assert store.supports_listing


class TestZarrsOwnSuiteInATransaction(TestZarrsOwnSuite):
    @pytest.fixture(params=["zip", "got", "got, shared"])
    def kind(self, request):
        return request.param

    @pytest.fixture
    def path(self, kind, tmp_path):
        return tmp_path / f"s.{kind[:3]}"

    @pytest.fixture
    def store_kwargs(self, path):
        return {"store": path, "mode": "w+", "transaction": True}

    @pytest.fixture
    async def store(self, kind, open_kwargs):
        store = await ZarrStore.open(**open_kwargs)
        if "shared" in kind:
            guest_of(store)
        return store


def write_group(store, version):
    # Not "w", with which LocalStore removes its folder, and no mount point can be removed.
    group = zarr.open_group(store, mode="a", zarr_format=version)
    inner = group.create_group("g", overwrite=True)
    array = inner.create_array("x", shape=(30, 20), chunks=(8, 8), dtype="<f4")
    array[:] = VALUES
    array[5:12, 3:9] = -1
    array.resize((40, 10))
    array.attrs["unit"] = "K"
    group.attrs["title"] = "tést"


def check_group(store):
    expected = np.zeros((40, 10), "<f4")
    expected[:30] = VALUES[:, :10]
    expected[5:12, 3:9] = -1
    group = zarr.open_group(store, mode="r")
    np.testing.assert_array_equal(group["g/x"][:], expected)
    assert (group.attrs["title"], group["g/x"].attrs["unit"]) == ("tést", "K")
    assert [name for name, _ in group.members()] == ["g"]


def check_foreign_readers(path):
    if path.suffix == ".zip":
        names = zipfile.ZipFile(path).namelist()
        assert len(names) == len(set(names))
        with ZipStore(path) as store:
            check_group(store)
    elif path.suffix == ".zarr":
        check_group(LocalStore(path))


@pytest.mark.parametrize("version", [2, 3])
def test_what_a_mount_wrote_zarrstore_reads_and_the_reverse(path, version, mount):
    mounted = mount(path, "--create")
    write_group(LocalStore(mounted.path), version)
    mounted.unmount()
    with ZarrStore(path, "r+") as store:
        check_group(store)
        zarr.core.sync.sync(store.clear())
        write_group(store, version)
    check_foreign_readers(path)
    mounted.mount()
    check_group(LocalStore(mounted.path))
    write_group(LocalStore(mounted.path), version)
    mounted.unmount()
    with ZarrStore(path) as store:
        check_group(store)
    check_foreign_readers(path)


@needs_samples
def test_the_sample_archives_give_their_arrays(mount, tmp_path):
    samples = json.loads((SHARED / "samples/zarr/expected.json").read_text())
    assert samples
    for name, expected in samples.items():
        path = shutil.copy(SHARED / "samples/zarr" / name, tmp_path)
        for store in (LocalStore(mount(path, "--read-only").path), ZarrStore(path)):
            group = zarr.open_group(store, mode="r")
            assert dict(group.attrs) == expected["attrs"]
            for key, array in expected["arrays"].items():
                found = group[key][...]
                digest = hashlib.sha256(found.tobytes()).hexdigest()
                assert {
                    "shape": list(found.shape),
                    "dtype": found.dtype.str,
                    "sha256": digest,
                } == array


@pytest.mark.parametrize("path", ["got", "zip", "flux"], indirect=True)
def test_an_array_at_a_snapshot_keeps_its_values(path):
    with ZarrStore(path, "w") as store:
        array = zarr.create_array(store, data=VALUES, chunks=(8, 8))
        store.snapshot("first")
        array[:] = 0
        np.testing.assert_array_equal(zarr.open_array(ZarrStore(path, at="first"))[:], VALUES)
    assert not zarr.open_array(ZarrStore(path))[:].any()


def test_a_sharded_array_is_read_by_ranges(path):
    with ZarrStore(path, "w") as store:
        zarr.create_array(store, data=VALUES, chunks=(5, 5), shards=(30, 20))
    np.testing.assert_array_equal(zarr.open_array(ZarrStore(path))[7:9, 11], VALUES[7:9, 11])


SCRIPT = """
import atexit, multiprocessing, sys, threading, time, numpy, zarr
multiprocessing.set_start_method('fork')
LAST = []
atexit.register(lambda: [call() for call in LAST])
from fusefs.zarr import ZarrStore
data = numpy.random.default_rng(0).random(1_500_000).round(2)
def write():
    zarr.create_array(ZarrStore(sys.argv[1], "w"), data=data, chunks=(700_000,), compressors=None)
ready = {}
zarr.create_array(ready, data=data, chunks=(700_000,), compressors=None)
def empty_array():
    store = ZarrStore(sys.argv[1], "w")
    return zarr.create_array(store, shape=data.shape, dtype=data.dtype, chunks=(700_000,))
def fill(given=None):  # the store is first written on zarr's own thread
    (inherited if given is None else given)[:] = data
def in_pool(*call):
    with multiprocessing.Pool(1) as pool:
        pool.apply(*call)
        pool.apply_async(keep_busy)
        busy.wait()  # an idle worker may exit by itself before the signal comes
busy = multiprocessing.Event()
def keep_busy():
    busy.set()
    time.sleep(99)
def write_late():  # when zarr's own threads have stopped
    store = ZarrStore(sys.argv[1], "w")
    for key, value in ready.items():
        store.set_sync(key, value)
"""


ENDINGS = [
    "write(); 1 / 0",
    "p = multiprocessing.Process(target=write); p.start(); p.join()",
    "in_pool(write)",
    "in_pool(fill, [empty_array()])",
    "inherited = empty_array(); in_pool(fill)",
    "threading.Thread(target=lambda: threading.main_thread().join() or write_late()).start()",
    "LAST.append(write_late)",
]


@pytest.mark.parametrize(
    ("path", "ending"),
    [*((format, "write()") for format in FORMATS), *(("got", ending) for ending in ENDINGS)],
    indirect=["path"],
)
def test_a_script_that_never_closes_its_store_loses_nothing(path, ending):
    done = run(sys.executable, "-c", SCRIPT + ending, path, check=False)
    assert "fusefs" not in done.stderr
    expected = np.random.default_rng(0).random(1_500_000).round(2)
    np.testing.assert_array_equal(zarr.open_array(ZarrStore(path))[:], expected)


@pytest.mark.parametrize("path", ["got"], indirect=True)
def test_the_timer_commits(path):
    ZarrStore(path, "w").set_sync("k", cpu.Buffer.from_bytes(b"v"))

    def is_committed():
        with fusefs.open(path) as store:
            return "k" in store

    assert wait_until(is_committed)


@pytest.mark.parametrize("path", ["zip"], indirect=True)
def test_a_stored_zip_entry_is_read_without_a_copy(path):
    with fusefs.open(path, "w") as store:
        store.set("k", bytes(range(256)))
    with ZarrStore(path) as store:
        first, second = (store.get_sync("k").as_numpy_array() for _ in range(2))
    assert np.shares_memory(first, second)
    assert first.tobytes() == bytes(range(256))


@pytest.mark.parametrize("path", ["zip"], indirect=True)
def test_localstore_leaves_few_dead_bytes_in_a_zip(path, mount, tmp_path):
    mounted = mount(path, "--create")
    data = np.random.default_rng(0).random((1000, 1000))
    zarr.create_array(LocalStore(mounted / "x"), data=data, chunks=(50, 50))
    mounted.unmount()
    size = path.stat().st_size
    run(COMMAND, "gc", "--keep", "0", path)
    assert data.nbytes * 0.8 < path.stat().st_size > size * 0.95


@pytest.mark.parametrize("path", ["zip"], indirect=True)
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_xarray_writes_appends_and_reads_on_a_mounted_zip(path, mount):
    import xarray

    def days(first):
        values = (("day", "x"), VALUES[first : first + 15])
        return xarray.Dataset({"t": values}, coords={"day": np.arange(first, first + 15)})

    mounted = mount(path, "--create")
    days(0).to_zarr(mounted / "d.zarr")
    mounted.remount()
    days(15).to_zarr(mounted / "d.zarr", append_dim="day")
    mounted.remount()
    xarray.testing.assert_equal(
        xarray.open_zarr(mounted / "d.zarr"), xarray.concat([days(0), days(15)], "day")
    )


@pytest.mark.parametrize("path", ["got"], indirect=True)
def test_writes_through_a_copy_survive_the_closing_of_the_original(path):
    store, value = ZarrStore(path, "w"), cpu.Buffer.from_bytes(b"v")
    copy = store.with_read_only(False)
    with ThreadPoolExecutor(1) as pool:
        writes = [pool.submit(copy.set_sync, f"k{number}", value) for number in range(300)]
        writes[20].result()
        store.close()
    copy.close()
    ZarrStore(path, "w", read_only=True).close()
    with fusefs.open(path) as keys:
        assert len(list(keys.list())) == 300


@pytest.mark.parametrize("path", ["zip"], indirect=True)
def test_delete_dir_spares_a_key_of_that_name(path):
    for store in (ZarrStore(path, "w"), MemoryStore()):
        for key in ("a", "b/c"):
            store.set_sync(key, cpu.Buffer.from_bytes(b"v"))
            zarr.core.sync.sync(store.delete_dir(key[0]))
        assert (store.get_sync("a").to_bytes(), store.get_sync("b/c")) == (b"v", None)


def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    script = """
import multiprocessing, sys, fusefs
store = fusefs.open(sys.argv[1], "w")
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply(int)
    store.close()
    fusefs.open(sys.argv[1], "r+").close()
    print("reopened")
"""
    assert run(sys.executable, "-c", script, tmp_path / "s.got").stdout == "reopened\n"
