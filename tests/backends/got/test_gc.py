"""What gc costs, and what goes on beside it: commits, open files and a full disk."""

import errno
import os
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from backends import got
from backends.changes import Change, Content
from backends.got.gc import collection
from backends.got.packs import bucket, packer
from backends.got.packs.disk import DiskFiles
from backends.store import Options
from fusefs.commands.log import rows
from fusefs.mount.fuse.upkeep import MountUpkeep
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.backends.got.buckets.simulated import Client, Service
from tests.backends.got.corpus import ignore, noise, small_files
from tests.backends.got.test_crashes import small_disk  # noqa: F401
from tests.contract import moved, written
from tests.fusefs.worktree.model import opened
from tests.mounting import fusefs
from tests.trees import commit, contents, info, put, stored_size

URL = "s3://simulated/store"
MIB, DAY = 1 << 20, 86400 * 10**9


def problems(store):
    return list(store.check(False, ignore))


def packs(location):
    return {each.name for each in (location / "packs").iterdir()}


@pytest.fixture
def service(monkeypatch):
    service = Service()
    monkeypatch.setattr(bucket, "Remote", service.connect)
    got.create(URL, Options())
    return service


@pytest.mark.parametrize("size", [300, 40_000, 150_000])
@pytest.mark.parametrize("is_overwritten", [True, False])
def test_gc_works_on_a_disk_that_small_commits_have_filled(small_disk, size, is_overwritten):  # noqa: F811
    (small_disk / "other").write_bytes(bytes(4 * MIB))
    got.create(str(small_disk / "s"), Options())
    with got.open_store(str(small_disk / "s"), Options(writable=True)) as store:
        files = {}
        with pytest.raises(OSError) as caught:
            for number in range(1000):
                # Every other file stays, so that gc has no room to move all that is live.
                name = b"state" if is_overwritten or number % 2 else b"%d" % number
                put(store, {name: noise(size, number)})
                files[name] = noise(size, number)
        assert caught.value.errno == errno.ENOSPC
        store.gc(0, ignore)
        live = sum(map(len, files.values()))
        assert shutil.disk_usage(small_disk).free > 2 * MIB - live - 200_000
        assert contents(store.head) == files and problems(store) == []


def test_gc_and_the_log_of_a_path_fetch_little_of_a_bucket(service, tmp_path, monkeypatch):
    with got.open_store(URL, Options(writable=True)) as store:
        put(store, {b"README": b"never changed"})
        for hour in range(40):
            put(store, {b"obs/%d" % hour: noise(500_000, hour)})
    fetched, view = [], Client.view

    def counted(*given, **named):
        data, meta = view(*given, **named)
        fetched.append(len(data))
        return data, meta

    monkeypatch.setattr(Client, "view", counted)
    jobs = {
        "log": lambda store: list(rows(store, b"README")),
        "forecast": lambda store: store.forecast_gc(1),
        "gc": lambda store: store.gc(1, ignore),
    }
    done = {}
    for name, job in jobs.items():
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
        with got.open_store(URL, Options(writable=True)) as store:
            fetched.clear()
            done[name] = job(store), sum(fetched)
    assert len(done["log"][0]) == 1 and done["log"][1] < 3 * MIB
    forecast, looked_at = done["forecast"]
    assert looked_at < 3 * MIB and forecast.moved < 6 * MIB
    assert done["gc"][1] < forecast.moved + 3 * MIB


def test_a_pack_is_rewritten_only_if_that_frees_enough(store, location):
    for name, junk in ((b"little", MIB // 2), (b"much", 3 * MIB)):
        put(store, {name: noise(5 * MIB, junk), name + b".junk": noise(junk, junk + 1)})
    commit(store, Change(b"little.junk", None), Change(b"much.junk", None))
    before = packs(location)
    assert store.forecast_gc(1).moved == pytest.approx(5 * MIB, rel=0.02)
    assert store.gc(1, ignore) == pytest.approx(3 * MIB, rel=0.05)
    assert len(before) == 2 and len(before & packs(location)) == 1
    assert store.gc(0, ignore) == pytest.approx(MIB // 2, rel=0.05)
    assert not before & packs(location) and problems(store) == []


def test_repair_does_not_bring_back_a_root_that_gc_left_in_a_pack(store, location, reopen):
    put(store, {b"junk": noise(5 * MIB, 1)})
    put(store, {b"stays": noise(5 * MIB)})
    commit(store, Change(b"junk", None))
    assert store.gc(1, ignore) > 4 * MIB
    store.close()
    shutil.rmtree(location / "index")
    store = reopen(writable=True)
    assert list(store.check(True, ignore))
    assert problems(store) == [] and [root.id for root in store.log()] == [store.head.id]
    store.gc(DAY, ignore)


def test_small_packs_are_merged(store, location, monkeypatch):
    files = {b"%d" % number: noise(300_000, number) for number in range(30)}
    with monkeypatch.context() as patch:
        patch.setattr(packer, "RECENT_MAX", 100_000)
        for name, data in files.items():
            put(store, {name: data})
    assert len(packs(location)) == 30
    store.gc(DAY, ignore)
    assert len(packs(location)) == 1 and store.forecast_gc(DAY).moved == 0
    assert contents(store.head) == files and problems(store) == []


@pytest.mark.parametrize("extents", [3, 300, 2000])
@pytest.mark.parametrize("is_renamed", [False, True])
def test_a_gc_elsewhere_leaves_an_open_file_readable(store, reopen, extents, is_renamed):
    size = 8192 * extents
    content = Content(size, [written(at, noise(100, at)) for at in range(0, size, 8192)])
    store.add_branch("other", store.head)
    commit(store, Change(b"db", info(0o100644, size), content=content))
    reader = store.head.open(b"db")
    for number in range(2):
        put(store, {b"a": b"%d" % number, b"z": b"%d" % number})
    if is_renamed:
        commit(store, moved(store, b"db", b"new"), Change(b"db", None))
    reopen(writable=True, branch="other").gc(0, ignore)
    store.refresh()
    assert not store.repository.has(reader.root)
    assert b"".join(reader.blocks()) == b"".join(content.blocks())


def test_gc_stores_next_to_nothing_while_it_has_the_turn(store, location):
    put(store, {b"stays": noise(20 * MIB), b"junk": noise(9 * MIB, 1)})
    commit(store, Change(b"junk", None))
    added = []

    @contextmanager
    def turn():
        before = store.repository.files.sizes()
        yield
        after = store.repository.files.sizes()
        added.append(sum(after[file] for file in after.keys() - before.keys()))

    def commit_once(count):
        if count and store.head.stat(b"late") is None:
            put(store, {b"late": noise(MIB, 2)})

    assert store.gc_beside_commits(0, commit_once, turn) > 8 * MIB
    assert added and max(added) < 50_000
    assert contents(store.head) == {b"stays": noise(20 * MIB), b"late": noise(MIB, 2)}
    assert stored_size(location) < 23 * MIB and problems(store) == []


def test_a_sync_ends_while_a_mounts_gc_is_copying(store):
    put(store, {b"stays": noise(MIB), b"junk": noise(MIB, 1)})
    commit(store, Change(b"junk", None))
    tree, synced = WorkTree(store), []
    committer = Committer(tree, for_mount=True)
    upkeep = MountUpkeep(committer, None, None, b"")

    def sync_once(count):
        if count and not synced:
            node = opened(tree, b"again", b"")
            tree.files.write(node, 0, noise(MIB, 1))
            synced.append(pool.submit(committer.sync, node).result(60))

    upkeep.progress = sync_once
    with ThreadPoolExecutor() as pool:
        upkeep.gc(0)
    assert contents(store.head) == {b"stays": noise(MIB), b"again": noise(MIB, 1)}
    assert problems(store) == []


def test_synced_writes_that_race_gc_in_a_mount_are_all_kept(location, mount, reopen):
    point, rng, files = mount(location), random.Random(0), {}
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(fusefs, "gc", "--keep", "0", location) for _ in range(3)]
        while not all(each.done() for each in runs):
            name = b"%d" % rng.randrange(4)
            files[name] = noise(rng.choice([2000, 200_000, 5 * MIB]), rng.randrange(2))
            with open(point / name.decode(), "wb", 0) as file:
                file.write(files[name])
                os.fsync(file.fileno())
    assert all(each.result().stdout.startswith("freed") for each in runs)
    point.unmount()
    assert contents(reopen().head) == files and problems(reopen()) == []


def test_gc_starts_again_if_a_commit_folds_a_pack_that_it_had_no_room_to_move(store, monkeypatch):
    files = {b"a": noise(300_000), b"b": noise(300_000, 1)}
    put(store, {b"a": files[b"a"], b"junk": b"1"})
    commit(store, Change(b"junk", None))
    monkeypatch.setattr(DiskFiles, "room", lambda _: 100_000)
    before = set(store.repository.files.sizes())

    def commit_once(count):
        if count and store.head.stat(b"b") is None:
            monkeypatch.undo()
            put(store, {b"b": files[b"b"]})
            assert not before & set(store.repository.files.sizes())

    store.gc(1, commit_once)
    assert contents(store.head) == files and problems(store) == []


def test_gc_spares_the_packs_of_a_commit_that_was_under_way_when_it_looked(store, monkeypatch):
    put(store, {b"junk": noise(MIB)})
    commit(store, Change(b"junk", None))
    lock, sizes, swap = threading.Lock(), DiskFiles.sizes, DiskFiles.swap_refs
    is_written, is_listed = threading.Event(), threading.Event()

    def write():
        with lock:
            put(store, {b"new": noise(5 * MIB, 1)})

    def listing(files):
        if not is_listed.is_set():
            writer.start()
            assert is_written.wait(60)
        found = sizes(files)
        is_listed.set()
        return found

    def late_swap(*given):
        is_written.set()
        assert is_listed.wait(60)
        return swap(*given)

    writer = threading.Thread(target=write)
    monkeypatch.setattr(DiskFiles, "sizes", listing)
    monkeypatch.setattr(DiskFiles, "swap_refs", late_swap)
    store.gc_beside_commits(0, ignore, lambda: lock)
    writer.join()
    assert contents(store.head) == {b"new": noise(5 * MIB, 1)} and problems(store) == []


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.soak) for n in range(2, 12))]
)
@pytest.mark.parametrize("place", ["disk", "full disk", "bucket"])
def test_commits_that_race_gc_in_one_process_lose_nothing(place, seed, request, monkeypatch):
    """Contents come back again and again, so commits reuse blobs that gc has found dead."""
    rng, lock, failures = random.Random(seed), threading.Lock(), []
    for module in (packer, collection):
        monkeypatch.setattr(module, "PACK_SIZE", 300_000)
    if place == "bucket":
        request.getfixturevalue("service")
    url = URL if place == "bucket" else str(request.getfixturevalue("location"))
    if place == "full disk":
        # Only for gc, which then leaves blobs in the recent packs that commits go on folding.
        def room(_):
            return 100_000 if threading.current_thread().name == "gc" else 1 << 40

        monkeypatch.setattr(DiskFiles, "room", room)
    store, model, held = got.open_store(url, Options(writable=True)), {}, []
    request.addfinalizer(store.close)
    asked, answered, is_over = threading.Semaphore(0), threading.Semaphore(0), threading.Event()
    pauses = random.Random(seed)

    def pause(_=None):
        """Lets a commit start here, and sometimes waits for its end."""
        if not in_turn and pauses.random() < 0.15:
            asked.release()
            if pauses.random() < 0.5:
                answered.acquire(timeout=1)

    in_turn = []

    @contextmanager
    def turn():
        pause()
        with lock:
            in_turn.append(True)
            try:
                yield
            finally:
                in_turn.pop()

    def collect():
        try:
            for number in range(12):
                asked.release()
                store.gc_beside_commits(1 if place == "full disk" else number % 2, pause, turn)
        except BaseException as error:
            failures.append(error)
        is_over.set()
        asked.release()

    def change():
        name = b"%d" % rng.randrange(8)
        if name in model and rng.random() < 0.4:
            if rng.random() < 0.3:
                held.append((store.head.open(name), model[name]))
            commit(store, Change(name, None))
            del model[name]
        else:
            names = {name, b"%d" % rng.randrange(8)}
            sizes = [500, 3000, 3000, 90_000, 400_000]
            new = {each: noise(rng.choice(sizes), rng.randrange(3)) for each in sorted(names)}
            put(store, new)
            model.update(new)

    put(store, small_files(b"d", 20))
    model.update(contents(store.head))
    collector = threading.Thread(target=collect, name="gc")
    collector.start()
    try:
        while asked.acquire() and not is_over.is_set():
            with lock:
                change()
            answered.release()
    finally:
        collector.join()
    assert failures == []
    store.fs.close()
    assert all(b"".join(reader.blocks()) == data for reader, data in held)
    with got.open_store(url, Options()) as fresh:
        assert contents(fresh.head) == model and problems(fresh) == []
