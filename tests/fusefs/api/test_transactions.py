"""Transactions in one process, readers that stay on their version, and history."""

import os
import pickle
import re
import threading

import pytest
import zarr
from zarr.core import codec_pipeline
from zarr.core.buffer import cpu
from zarr.core.sync import sync

import fusefs
from backends import formats
from backends.got.packs.disk import DiskFiles
from backends.got.staging import opener
from backends.got.staging.appended import AppendedRecords
from backends.got.staging.claims import ClaimedRecords
from backends.store import Options
from fusefs.zarr import ZarrStore

OLD = {"a/1": b"old", "a/2": b"old", "b": b"old"}
LARGE = os.urandom(300_000) + bytes(3 << 20) + b"text" * 100_000


def put(store, key, value):
    store.set_sync(key, cpu.Buffer.from_bytes(value))


def seen(store):
    async def keys():
        return [key async for key in store.list()]

    return {key: store.get_sync(key).to_bytes() for key in sync(keys())}


def names_in(store):
    async def names():
        return [name async for name in store.list_dir("")]

    return sync(names())


def committed(location, **options):
    with fusefs.open(location, **options) as store:
        return {key: store.get(key) for key in store.list()}


def fill(location, values, mode="w", **options):
    with fusefs.open(location, mode, **options) as store:
        for key, value in values.items():
            store.set(key, value)
    return location


def guest_of(store):
    """A copy as another process has it."""
    copy = pickle.loads(pickle.dumps(store))
    copy._writer = store._writer.share()
    copy.get_sync("any")  # which has the opener share what it has
    return copy


@pytest.fixture
def got(tmp_path):
    return fill(tmp_path / "s.got", OLD)


@pytest.fixture(params=[AppendedRecords, ClaimedRecords])
def records(request, monkeypatch):
    """As on the machine's own disk, and as on a network's."""
    monkeypatch.setattr(opener, "can_append", lambda _: request.param is AppendedRecords)
    return request.param


@pytest.mark.parametrize("suffix", ["got", "zip", "sqlite", "zarr"])
def test_only_a_clean_end_commits(tmp_path, suffix):
    path = fill(tmp_path / f"s.{suffix}", OLD)
    mode, kept = ("a", OLD) if suffix == "zarr" else ("w", {})
    with pytest.raises(ZeroDivisionError), ZarrStore(path, mode, transaction=True) as store:
        put(pickle.loads(pickle.dumps(store)), "new", b"1")
        assert seen(store) == kept | {"new": b"1"}
        assert seen(ZarrStore(path)) == OLD
        raise ZeroDivisionError
    store = ZarrStore(path, mode, transaction=True)
    put(store, "new", b"1")
    store.abort()
    put(store, "new", b"1")
    with pytest.warns(RuntimeWarning, match="never committed"):
        store.close()
    assert committed(path) == seen(store) == OLD
    with ZarrStore(path, mode, transaction=True) as store:
        put(store, "new", b"2")
    with pytest.raises(fusefs.StoreError, match="has ended"):
        put(store, "late", b"")
    assert committed(path) == seen(store) == kept | {"new": b"2"}


@pytest.mark.parametrize("as_transaction", [False, True])
def test_a_snapshot_undoes_mode_w_on_a_zip(tmp_path, as_transaction):
    path = fill(tmp_path / "s.zip", OLD)
    with ZarrStore(path, "r+") as store:
        store.snapshot("old")
    with ZarrStore(path, "w", transaction=as_transaction) as store:
        put(store, "new", b"1")
    with ZarrStore(path, "r+") as store:
        assert seen(store) == {"new": b"1"}
        store.restore("HEAD~1")
        assert seen(store) == OLD


@pytest.mark.parametrize("password", [None, pytest.param("secret", marks=pytest.mark.soak)])
def test_every_copy_reads_the_finished_writes_and_the_last_one_counts(tmp_path, records, password):
    path = fill(tmp_path / "s.got", OLD | {"d/e/f": b"old"}, password=password)
    store = ZarrStore(path, "r+", transaction=True, password=password)
    put(store, "early", b"0")
    store.delete_sync("b")
    one, other = guest_of(store), guest_of(store)
    put(one, "a/1", b"first")
    put(other, "a/1", b"second")
    sync(store.delete_dir("a"))
    sync(other.delete_dir("d"))
    put(other, "a/3", LARGE)
    put(store, "late", b"1")
    expected = {"early": b"0", "a/3": LARGE, "late": b"1"}
    assert seen(store) == seen(one) == seen(other) == expected
    assert names_in(one) == ["a", "early", "late"]
    store.commit("by three")
    store.close()
    with pytest.raises(fusefs.StoreError, match="has ended"):
        put(one, "a/1", b"late")
    assert seen(one) == committed(path, password=password) == expected
    assert names_in(store) == ["a", "early", "late"]
    assert store.log()[0].message == "by three"


def test_the_opener_reads_a_copys_first_write_however_soon_that_comes(got, monkeypatch):
    begin, has_read = opener.GotStage.begin, threading.Event()
    monkeypatch.setattr(opener.GotStage, "begin", lambda *all: (begin(*all), has_read.wait(30)))
    with ZarrStore(got, "r+") as store:
        put(guest_of(store), "b", b"new")
        found = store.get_sync("b").to_bytes()
        has_read.set()
    assert found == b"new"


@pytest.mark.parametrize("second", [b"1", b"2"])
def test_overlapping_writes_fail_the_commit_if_they_differ(got, records, monkeypatch, second):
    store = ZarrStore(got, "r+", transaction=True)
    copies, both = [guest_of(store), guest_of(store)], threading.Barrier(2)
    add = records.add
    with monkeypatch.context() as patch:
        patch.setattr(records, "add", lambda *all: (both.wait(30), add(*all))[1])
        thread = threading.Thread(target=put, args=(copies[0], "a/1", b"1"))
        thread.start()
        put(copies[1], "a/1", second)
        thread.join()
    if second == b"1":
        store.commit()
    else:
        with pytest.raises(fusefs.StoreError, match="at the same time to 'a/1'"):
            store.commit()
    assert committed(got) == (OLD | {"a/1": b"1"} if second == b"1" else OLD)


@pytest.mark.parametrize("folder", ["a", "new"])
@pytest.mark.parametrize("name", ["1", "2"])
def test_a_clash_with_another_commit_names_the_keys(s3, folder, name):
    url, ours, theirs = fill(s3.url("s"), OLD), f"{folder}/1", f"{folder}/{name}"
    store = ZarrStore(url, "r+", transaction=True)
    put(store, ours, b"ours")
    fill(url, {theirs: b"theirs"}, "r+")
    if theirs != ours:
        store.commit()
    else:
        with pytest.raises(fusefs.StoreError, match=f"another commit has changed '{ours}';"):
            store.commit()
    assert committed(url) == OLD | {ours: b"ours"} | {theirs: b"theirs"}
    with formats.open_store(url, Options()) as opened:
        assert list(opened.branches()) == ["main"]


@pytest.mark.usefixtures("records")
def test_gc_spares_a_live_transaction_and_the_opener_reads_no_large_value(got, monkeypatch):
    with formats.open_store(str(got), Options(writable=True)) as opened:
        opened.add_branch("side", opened.head)
    store, read, sizes = ZarrStore(got, "w", transaction=True, branch="side"), DiskFiles.read, []
    put(guest_of(store), "large", LARGE)
    with formats.open_store(str(got), Options(writable=True)) as opened:
        opened.gc(0, lambda _: None)
        monkeypatch.setattr(DiskFiles, "read", lambda *all: sizes.append(all[3]) or read(*all))
        store.commit()
        assert sum(sizes) < 50_000
        opened.gc(0, lambda _: None)
        assert list(opened.check(False, lambda _: None)) == []
    assert (committed(got), committed(got, branch="side")) == (OLD, {"large": LARGE})


def test_a_worker_that_cannot_write_is_told_what_to_do(tmp_path):
    path = fill(tmp_path / "s.zip", OLD)
    with pytest.raises(fusefs.StoreError, match="Copies write to a Got"):  # noqa: SIM117
        with ZarrStore(path, "w", transaction=True) as store:
            copy = pickle.loads(pickle.dumps(store))
            copy._writer = store._writer.share()
            put(copy, "new", b"1")
    assert committed(path) == OLD


@pytest.mark.parametrize("suffix", ["got", "zip"])
def test_a_reader_and_its_copies_stay_until_refreshed(tmp_path, suffix):
    path = fill(tmp_path / f"s.{suffix}", OLD)
    reader = ZarrStore(path)
    fill(path, {"new": b"1"})
    ZarrStore(tmp_path / "other.got", "w").close()
    reader._version.expire()
    assert seen(reader) == OLD
    if suffix == "zip":  # of which mode "w" leaves nothing for a later copy to open
        with pytest.raises(fusefs.StoreError, match="no longer has the version"):
            seen(pickle.loads(pickle.dumps(reader)))
    else:
        assert seen(pickle.loads(pickle.dumps(reader))) == OLD
    reader.refresh()
    assert seen(reader) == seen(pickle.loads(pickle.dumps(reader))) == {"new": b"1"}
    with ZarrStore(path, "w", transaction=False) as writer:
        put(writer, "own", b"2")
        assert seen(reader) == {"own": b"2"}
    assert seen(reader) == {"own": b"2"}


def test_history_from_python(got):
    with fusefs.open(got, "a") as store:
        first = store.snapshot("v1")
        store.set("a/1", b"new")
        store.delete("b")
        store.commit()
        assert store.diff("v1") == [("M", "a/1"), ("D", "b")]
        assert store.diff("v1", path="a") == [("M", "a/1")]
        assert [row.snapshots for row in store.log("b")] == [[], ["v1"]]
        store.restore("v1", "b")
        assert (store.get("a/1"), store.get("b")) == (b"new", b"old")
        store.restore("v1")
        assert store.get("a/1") == b"old"
    with ZarrStore(got, at="v1") as reader:
        assert reader.snapshots()["v1"].id == reader.log()[0].id == first
        with pytest.raises(ValueError, match="read-only"):
            reader.restore("HEAD~1")


def test_merge_from_python(got):
    with formats.open_store(str(got), Options(writable=True)) as opened:
        opened.add_branch("side", opened.head)
    fill(got, {"a/1": b"side", "c": b"side"}, "r+", branch="side")
    with ZarrStore(got, "r+") as store:
        put(store, "a/1", b"main")
        store.commit()
        assert [clash.path for clash in store.merge("side", dry_run=True).clashes] == [b"a/1"]
        with pytest.raises(fusefs.StoreError, match="'a/1'"):
            store.merge("side")
        assert store.merge("side", "theirs").merged
        assert seen(store) == OLD | {"a/1": b"side", "c": b"side"}


PIPELINES = [
    each for each in dir(codec_pipeline) if re.fullmatch("(Batched|Fused).*Pipeline", each)
]


@pytest.fixture(params=PIPELINES)
def pipeline(request):
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


def overtake(slow, other):
    """Has `other` change the chunk just before `slow` next writes it."""
    theirs = zarr.create_array(
        {}, shape=(4,), chunks=(2,), shards=zarr.open(other).shards, dtype="i1"
    )
    theirs[:] = 9

    def overtaken(*arguments):
        del slow.set_sync
        other.set_sync("c/0", theirs.store.get_sync("c/0"))
        slow.set_sync(*arguments)

    slow.set_sync = overtaken


@pytest.mark.parametrize("shards", [None, (4,)])
@pytest.mark.parametrize("copy_of", [guest_of, lambda store: store.with_read_only(False)])
@pytest.mark.usefixtures("records", "pipeline")
def test_a_write_between_reading_a_chunk_and_writing_part_of_it_clashes(got, shards, copy_of):
    store = ZarrStore(got, "w", transaction=True)
    zarr.create_array(store, shape=(4,), chunks=(2,), shards=shards, dtype="i1")[:] = 1
    slow, other = copy_of(store), copy_of(store)
    array = zarr.open_array(slow)
    assert array[0] == 1
    if shards is None:  # zarr may read a shard even to write all of it
        overtake(slow, other)
    array[:] = 3  # a whole write does not rest on the read before it
    array[1] = 4
    store.commit()
    assert zarr.open_array(ZarrStore(got))[:].tolist() == [3, 4, 3, 3]
    overtake(slow, other)
    array[0] = 2
    with pytest.raises(fusefs.StoreError, match="at the same time to 'c/0'"):
        store.commit()
    assert zarr.open_array(ZarrStore(got))[:].tolist() == [3, 4, 3, 3]


@pytest.mark.parametrize("copy_of", [guest_of, lambda store: store.with_read_only(False)])
@pytest.mark.usefixtures("pipeline")
def test_under_the_timer_it_is_the_overtaken_write_that_fails(got, copy_of):
    store = ZarrStore(got, "w")
    zarr.create_array(store, shape=(4,), chunks=(2,), dtype="i1")[:] = 1
    array = zarr.open_array(slow := copy_of(store))
    overtake(slow, store)
    with pytest.raises(fusefs.StoreError, match="at the same time to 'c/0'"):
        array[0] = 2
    array[0] = 2
    store.close()
    assert zarr.open_array(ZarrStore(got))[:].tolist() == [2, 9, 1, 1]


def test_each_entry_that_python_writes_has_an_inode_number_of_its_own(tmp_path):
    for keys in (["a/1", "a/2", "b"], ["a/1", "c/d/3"]):
        with fusefs.open(tmp_path / "s.got", "a") as store:
            for key in keys:
                store.set(key, b"same")
    with formats.open_store(str(tmp_path / "s.got"), Options()) as store:
        numbers = [info.inode for path, info in store.head.walk() if path]
    assert len(set(numbers)) == len(numbers) == 7 and all(numbers)
