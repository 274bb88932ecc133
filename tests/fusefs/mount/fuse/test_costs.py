"""What the main jobs cost in requests and bytes, so that a regression fails without a clock."""

import os
import random
import sqlite3
from collections import Counter
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from tests.mounting import fusefs, run, wait_until
from tests.trees import stored_size

FILES, DIRECTORIES, MIB = 600, 6, 1 << 20
BIG = 48 * MIB


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    top, rng = tmp_path_factory.mktemp("source"), random.Random(0)
    for number in range(FILES):
        path = top / f"small/d{number % DIRECTORIES}/f{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(rng.randbytes(rng.randrange(1, 3000)).hex())
    (top / "big").write_bytes(rng.randbytes(BIG))
    (top / "text").write_text(rng.randbytes(BIG // 4).hex())
    return top


@pytest.fixture(scope="module", params=["s.got", "s.zip"])
def store(request, source, tmp_path_factory):
    store = tmp_path_factory.mktemp("store") / request.param
    if store.suffix == ".zip":
        run("sh", "-c", f"zip -qr1 {store} small text && zip -q0 {store} big", cwd=source)
    else:
        fusefs("copy", source, store)
    return store


@contextmanager
def counting(mounted):
    """Requests by handler, and the daemon's `rchar` and `wchar`, which include FUSE's own bytes."""

    def totals():
        lines = Path(f"/proc/{mounted.pid}/io").read_text().splitlines()
        io = {name: int(value) for name, value in (line.split(": ") for line in lines)}
        return Counter(mounted.status()["requests"] | io)

    before, spent = totals(), Counter()
    yield spent
    spent.update(totals() - before)


def test_a_walk_asks_for_directories_and_not_for_files(store, mount):
    mounted = mount(store)
    with counting(mounted) as spent:
        assert (
            len(run("find", mounted / "small", "-type", "f", "-size", "+0").stdout.split()) == FILES
        )
    assert spent["lookup"] + spent["getattr"] <= 3 * DIRECTORIES
    assert 0 < spent["readdir"] <= FILES / 10


def test_a_small_file_costs_an_open_and_a_release(store, mount):
    mounted, others = mount(store), []
    for _ in range(2):  # a kernel that is reclaiming memory asks again for what it has dropped
        with counting(mounted) as spent:
            run("sh", "-c", f"tar cf - -C {mounted} small | wc -c")
        assert spent["open"] == FILES
        others.append(spent["read"] + spent["lookup"] + spent["getattr"])
        mounted.remount()
    assert min(others) <= FILES / 10


def test_shuffled_reads_fetch_little_more_than_each_file_and_a_second_pass_nothing(store, mount):
    mounted = mount(store, "--read-only")
    paths = [mounted / f"small/d{number % DIRECTORIES}/f{number}" for number in range(FILES)]
    random.Random(0).shuffle(paths)
    paths[0].read_bytes()  # which imports the decoder
    with counting(mounted) as spent:
        size = sum(len(path.read_bytes()) for path in paths[20:40])
    assert spent["rchar"] < size + 20 * (20 << 10)
    assert (spent["open"], spent["read"]) == (0, 20)
    with counting(mounted) as spent:
        assert sum(len(path.read_bytes()) for path in paths[20:40]) == size
    assert spent["rchar"] < size / 2
    assert (spent["open"], spent["read"]) == (0, 0)


def test_a_large_file_is_fetched_once_and_then_cached(store, mount):
    mounted = mount(store)
    with counting(mounted) as spent:
        assert len((mounted / "big").read_bytes()) == BIG
    assert spent["read"] <= BIG / (100 << 10)
    passes = 2 if str(store).endswith(".zip") else 1  # the first is for the CRC
    assert BIG <= spent["rchar"] <= (passes + 0.1) * BIG
    with counting(mounted) as spent:
        (mounted / "big").read_bytes()
    assert spent["rchar"] < BIG / 2


def test_seeking_does_not_start_again_from_the_front(store, source, mount):
    mounted, rng, text = mount(store), random.Random(0), (source / "text").read_bytes()
    with counting(mounted) as spent, open(mounted / "text", "rb", buffering=0) as file:
        for _ in range(30):
            offset = file.seek(rng.randrange(len(text) - 100))
            assert file.read(100) == text[offset : offset + 100]
    assert 0 < spent["rchar"] < 2 * len(text)


@pytest.mark.parametrize("name", ["s.got", "s.zip"])
def test_writing_takes_few_requests_and_writes_each_byte_twice(name, source, mount, tmp_path):
    mounted = mount(tmp_path / name, "--create")
    with counting(mounted) as spent:
        run("cp", "-r", source / "small", mounted)
    assert spent["create"] == spent["write_data"] == FILES
    assert spent["lookup"] + spent["getattr"] + spent["set_attributes"] <= 2.2 * FILES
    run("sync", mounted)
    with counting(mounted) as spent:
        run("cp", source / "big", mounted)
        run("sync", mounted / "big")
    assert spent["write_data"] <= 2 * BIG / MIB
    assert BIG <= spent["wchar"] <= 2.1 * BIG  # to the spool, and to the store
    assert stored_size(mounted.store) < 1.01 * (BIG + stored_size(source / "small")) + MIB


def test_a_large_write_reaches_the_spool_with_no_help_from_the_next(mount, tmp_path):
    mounted = mount(tmp_path / "s.zip", "--create")
    with open(mounted / "f", "wb", buffering=0) as file:
        (mounted / "f").unlink()  # so that no commit empties the spool
        file.write(os.urandom(MIB // 2))
        wait_until(lambda: mounted.status()["spool_bytes"] >= MIB // 2)


@pytest.mark.parametrize("name", ["s.got", "s.zip"])
def test_small_writes_take_one_request_each_and_share_their_calls(name, source, mount, tmp_path):
    mounted, count = mount(tmp_path / name, "--create", "--no-xattr"), 1024
    with counting(mounted) as spent:
        run("dd", f"if={source}/big", f"of={mounted}/f", "bs=4k", f"count={count}", "conv=fsync")
    assert spent["write_data"] == count
    assert spent["syscw"] < 1.2 * count  # the replies, and little else
    assert spent["wchar"] < 2.1 * count * 4096


@pytest.mark.parametrize("name", ["s.got", "s.zip"])
def test_small_syncs_and_transactions_take_few_requests(name, mount, tmp_path):
    mounted, count = mount(tmp_path / name, "--create", "--no-xattr"), 40

    def requests(spent):
        return sum(spent[handler] for handler in mounted.status()["requests"]) / count

    with counting(mounted) as spent:
        for number in range(count):
            with open(mounted / f"f{number}", "wb", buffering=0) as file:
                file.write(b"small")
                os.fsync(file.fileno())
    assert spent["fsync"] == count and requests(spent) <= 6
    with closing(sqlite3.connect(mounted / "db")) as database:
        database.execute("create table t(value)")
        with counting(mounted) as spent:
            for number in range(count):
                database.execute("insert into t values(?)", [number])
                database.commit()
    assert spent["fsync"] >= 2 * count and requests(spent) <= 33
