"""The short cuts of a transaction on Got: what they save, and that they change no result."""

import errno
import os
import pickle
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from zarr.core.buffer import cpu
from zarr.core.sync import sync

import fusefs
from backends import formats
from backends.common.mounts import Mounted
from backends.got.fs.reader import DataCache
from backends.got.packs import packer
from backends.got.packs.disk import DiskFiles
from backends.got.staging import appended
from backends.store import Options
from fusefs.worktree.content.spool import Spool
from fusefs.zarr import ZarrStore
from tests.fusefs.api.test_transactions import OLD, committed, fill, guest_of, put, seen
from tests.mounting import wait_until


def noise(count, size=200_000):
    return {f"c/{n}": random.Random(n).randbytes(size) for n in range(count)}


def files_in(path):
    return {each: each.stat().st_size for each in path.rglob("*") if each.is_file()}


def assert_sound(path, **options):
    with formats.open_store(str(path), Options(**options)) as store:
        assert list(store.check(False, lambda _: None)) == []


@pytest.fixture
def got(tmp_path, monkeypatch):
    monkeypatch.setattr(packer, "PACK_SIZE", 500_000)
    return fill(tmp_path / "s.got", OLD)


@pytest.fixture
def appending(monkeypatch):
    monkeypatch.setattr(
        "backends.common.mounts.mounts", lambda: [Mounted("/", "ext4", "", "", None)]
    )


def test_threads_of_the_opener_stage_nothing_until_another_process_asks(s3):
    url, chunks = fill(s3.url("s"), OLD), noise(40, 20_000)
    with ZarrStore(url, "r+") as store, ThreadPoolExecutor(4) as pool:
        copy = pickle.loads(pickle.dumps(store))
        s3.requests.clear()
        list(pool.map(lambda key: put(copy, key, chunks[key]), chunks))
        assert [each.path for each in s3.requests if each.method == "PUT"] == []
        assert guest_of(store).get_sync("c/7").to_bytes() == chunks["c/7"]
    assert committed(url) == OLD | chunks


@pytest.mark.parametrize("password", [None, pytest.param("secret", marks=pytest.mark.soak)])
def test_large_values_are_written_once_and_gc_spares_them(tmp_path, got, monkeypatch, password):
    path = fill(tmp_path / "other.got", OLD, password=password)
    options = {"password": password and password.encode}
    with formats.open_store(str(path), Options(writable=True, **options)) as opened:
        opened.add_branch("side", opened.head)
    large = noise(10) | {"same": noise(1)["c/0"], "text": b"text" * 100_000, "0": bytes(100_000)}
    store = ZarrStore(path, "w", transaction=True, branch="side", password=password)
    monkeypatch.setattr(Spool, "add", None)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: put(store, key, large[key]), large))
    wait_until(lambda: len(files_in(path / "packs")) == 4)
    with formats.open_store(str(path), Options(writable=True, **options)) as opened:
        opened.gc(0, lambda _: None)
    assert seen(store) == large
    store.commit()
    assert committed(path, branch="side", password=password) == large
    assert sum(files_in(path).values()) < 2_100_000
    assert_sound(path, **options)


def test_values_that_the_store_has_or_that_are_replaced_take_no_room(got):
    fill(got, noise(6))
    before = sum(files_in(got).values())
    with ZarrStore(got, "w", transaction=True) as store:
        for key, value in noise(6).items():
            put(store, key, value)
        for _ in range(5):
            put(store, "again", os.urandom(1 << 20))
        sync(store.delete("again"))
    assert committed(got) == noise(6)
    assert sum(files_in(got).values()) < before + 50_000


def test_an_abort_takes_back_the_packs(got):
    before, store = files_in(got), ZarrStore(got, "w", transaction=True)
    for key, value in noise(7).items():
        put(store, key, value)
    wait_until(lambda: sum(files_in(got).values()) > 1_000_000)
    store.abort()
    assert {each: size for each, size in files_in(got).items() if size} == {
        each: size for each, size in before.items() if size
    }


def test_a_pack_that_cannot_be_written_loses_no_earlier_value(got, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    large = noise(2)
    with ZarrStore(got, "w", transaction=True) as store:
        for key, value in large.items():
            put(store, key, value)
        with monkeypatch.context() as patch:
            patch.setattr(DiskFiles, "write", full)
            for key, value in (large := noise(16)).items():
                put(store, key, value)
    assert committed(got) == large
    assert_sound(got)


@pytest.mark.parametrize("size", [10, 200_000])
def test_an_array_may_be_changed_once_it_has_been_written(got, size):
    array = np.ones(size, "B")
    with ZarrStore(got, "w", transaction=True) as store:
        sync(store.set("k", cpu.Buffer.from_array_like(array)))
        array[:] = 2
    assert committed(got) == {"k": b"\1" * size}


@pytest.mark.parametrize(("size", "is_on_loop"), [(1000, True), (300_000, False)])
def test_only_small_values_hold_up_zarrs_event_loop(got, size, is_on_loop):
    async def loop_thread():
        return threading.current_thread()

    def noting(call):
        return lambda *args, **more: (
            threads.append(threading.current_thread()) or call(*args, **more)
        )

    threads, value = [], os.urandom(size)
    with ZarrStore(got, "w", transaction=True) as store:
        store.set_sync = noting(store.set_sync)
        sync(store.set("k", cpu.Buffer.from_bytes(value)))
    reader = ZarrStore(got)
    sync(reader.get("k"))
    reader.get_sync = noting(reader.get_sync)
    assert sync(reader.get("k")).to_bytes() == value
    assert [each is sync(loop_thread()) for each in threads] == [is_on_loop] * 2


def test_a_large_value_is_read_in_place_and_checked(got, monkeypatch):
    plain = os.urandom(1 << 20)
    large = {"plain": plain, "mixed": bytes(2 << 20) + plain + b"text" * 99_999 + bytes(2 << 20)}
    reader = ZarrStore(fill(got, large))
    assert seen(reader) == large
    with monkeypatch.context() as patch:
        patch.setattr(DataCache, "get", None)
        assert reader.get_sync("plain").to_bytes() == plain
    for file in files_in(got):
        if (at := (data := file.read_bytes()).find(plain[:20])) >= 0:
            file.write_bytes(data[:at] + bytes(20) + data[at + 20 :])
    with pytest.raises(fusefs.StoreError, match="hash is wrong"):
        ZarrStore(got).get_sync("plain")


def test_a_commit_copies_no_chunk_unless_its_block_would_take_too_much_memory(got, monkeypatch):
    parts, write = [], DiskFiles.write
    monkeypatch.setattr(packer, "_VIEWED_MAX", 4 << 20)
    monkeypatch.setattr(packer, "PACK_SIZE", 16 << 20)
    monkeypatch.setattr(
        DiskFiles,
        "write",
        lambda files, id, all: write(files, id, [parts.append(x) or x for x in all]),
    )
    large = noise(6, 1 << 20)
    fill(got, large)
    assert sum(len(each) for each in parts if isinstance(each, memoryview)) == 4 << 20
    assert committed(got) == large


@pytest.mark.usefixtures("appending")
def test_small_writes_of_other_processes_make_no_files(got):
    chunks = noise(50, 1000)
    with ZarrStore(got, "w", transaction=True) as store:
        guest = guest_of(store)
        before = files_in(got).keys()
        for key, value in chunks.items():
            put(guest, key, value)
        assert files_in(got).keys() == before
    assert committed(got) == chunks
    assert files_in(got / "staged") == {}


@pytest.mark.usefixtures("appending")
def test_half_a_record_is_passed_over(got, monkeypatch):
    write, cuts = os.write, [10]
    with ZarrStore(got, "w", transaction=True) as store:
        guest = guest_of(store)
        with monkeypatch.context() as patch:
            patch.setattr(
                os, "write", lambda fd, data: write(fd, data[: cuts.pop() if cuts else None])
            )
            put(guest, "k", b"whole" * 10)
        assert not cuts
    assert committed(got) == {"k": b"whole" * 10}


@pytest.mark.usefixtures("appending")
@pytest.mark.parametrize("label", ["list", "records"])
@pytest.mark.parametrize("position", [0, 17, -1, None])
def test_damage_to_the_records_fails_the_commit(got, label, position):
    store = ZarrStore(got, "w", transaction=True)
    put(guest_of(store), "k", b"value" * 10)
    (file,) = got.glob(f"staged/*-{label}")
    if position is None:
        file.unlink()
    else:
        data = bytearray(file.read_bytes())
        data[position] ^= 1
        file.write_bytes(data)
    with pytest.raises(fusefs.StoreError, match=r"checksum|deleted"):
        store.commit()
    assert committed(got) == OLD


@pytest.mark.parametrize(("kind", "can"), [("xfs", True), ("nfs4", False), ("lustre", False)])
def test_only_a_machines_own_disk_is_appended_to(tmp_path, monkeypatch, kind, can):
    points = {"/": "ext4", str(tmp_path.resolve()): kind, f"{tmp_path.resolve()}/s": "tmpfs"}
    table = [Mounted(point, kind, "", "", None) for point, kind in points.items()]
    monkeypatch.setattr("backends.common.mounts.mounts", lambda: table)
    assert appended.can_append(DiskFiles(str(tmp_path / "s.got"))) == can
