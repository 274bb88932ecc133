"""What the main jobs cost in bytes, files, reads and syncs."""

import os
import random
import subprocess
import sys
import tracemalloc
from collections import Counter

import pytest

from backends import got
from backends.changes import Change, Content, Extent
from backends.errors import Refused
from backends.got.kv.nodes import Nodes
from backends.got.packs import packer
from backends.got.packs.table import PAGE
from backends.got.packs.transaction import GotTransaction
from backends.store import Options
from tests import trees
from tests.backends.got.corpus import small_files
from tests.contract import edited, moved, written
from tests.trees import commit, contents, info, new_dir, new_file, put, read, stored_size


@pytest.fixture
def costs(monkeypatch):
    counts = Counter()

    def count(owner, name, size=None, label=None):
        real, label = getattr(owner, name), label or name

        def counted(*arguments):
            result = real(*arguments)
            counts[label] += 1
            counts[f"{label} bytes"] += size(result) if size else 0
            return result

        monkeypatch.setattr(owner, name, counted)

    count(os, "pread", len)
    count(os, "preadv", int)
    count(os, "pwrite", int)
    count(os, "pwritev", int, "pwrite")
    count(os, "fsync")
    count(os, "fdatasync")
    count(Nodes, "save")
    return counts


def file_count(location):
    return sum(path.is_file() for path in location.rglob("*"))


def test_a_tree_of_20000_files(store, reopen, location, costs, monkeypatch):
    put(store, small_files(b"top", 20_000))
    size = stored_size(location)
    assert file_count(location) <= 200

    costs.clear()
    tree = reopen().head
    for path, each in tree.walk():
        assert not each.is_file or len(read(tree, path)) == each.size
    assert costs["pread"] < 20_000 / 4  # each blob once
    assert costs["pread bytes"] < 1.2 * size

    store.close()
    store = reopen(writable=True)
    # With equal times even the tree nodes would be shared, which no real copy has.
    monkeypatch.setattr(trees, "TIME", trees.TIME + 1)
    put(store, small_files(b"second", 20_000))
    growth = stored_size(location) / size - 1
    assert growth <= 0.1

    costs.clear()
    commit(store, Change(b"top", None), moved(store, b"top", b"renamed"))
    assert costs["save"] <= 50
    print(f"second copy: {growth:.1%}, files: {file_count(location)}, nodes: {costs['save']}")


@pytest.mark.parametrize("mib", [32, pytest.param(256, marks=pytest.mark.soak)])
def test_edits_of_a_large_file_reuse_its_blobs(store, location, costs, mib):
    rng = random.Random(0)
    data = b"".join(rng.randbytes(1 << 20) for _ in range(mib))
    put(store, {b"f": data})
    size = stored_size(location)
    assert size < 1.01 * len(data)
    put(store, {b"f": b"!" + data})
    assert stored_size(location) - size <= 4 << 20
    print(f"one byte inserted {stored_size(location) - size}")

    costs.clear()
    middle, size = len(data) // 2, len(data) + 1
    extents = [Extent(0, middle), written(middle, b"?"), Extent(middle + 1, size)]
    commit(store, edited(store, b"f", b"f", size, extents))
    assert 0 < costs["pwrite bytes"] < 100_000
    assert costs["pread bytes"] < 3 << 20
    assert read(store.head, b"f") == b"!" + data[: middle - 1] + b"?" + data[middle:]


def test_holes_and_written_zeros_take_no_room(store, location):
    size = 1 << 40
    content = Content(size, [written(0, bytes(8 << 20)), written(size // 2, b"x")])
    commit(store, Change(b"sparse", info(0o100644, size), content=content))
    assert stored_size(location) < 1 << 20
    reader = store.head.open(b"sparse")
    assert (reader.size, reader.read(size // 2 - 1, 3)) == (size, b"\0x\0")
    assert list(reader.data_ranges()) == [(size // 2, size // 2 + 4096)]
    print(f"sparse {stored_size(location)}")


def test_text_is_compressed(store, location):
    put(store, {b"f": b"".join(b"line %d of the log\n" % number for number in range(200_000))})
    assert stored_size(location) < store.head.stat(b"f").size / 2


def test_many_small_commits_leave_few_files_and_a_cheap_open(store, reopen, location, costs):
    rng, files = random.Random(0), {}
    for number in range(300):
        files[b"f%d" % (number % 50)] = data = rng.randbytes(4096)
        commit(store, new_file(b"f%d" % (number % 50), data))
    assert costs["fsync"] + costs["fdatasync"] <= 2 * 300 + 30
    assert file_count(location) <= 16
    assert len(list(store.log())) == 301
    costs.clear()
    again = reopen()
    assert read(again.head, b"f7") == files[b"f7"]
    assert costs["pread"] <= 16
    assert contents(again.head) == files


def test_small_commits_do_not_copy_the_large_tables_of_many_tiny_files(store, costs):
    put(store, {b"f%d" % number: b"%d" % number for number in range(10_000)})
    rng = random.Random(0)
    costs.clear()
    commit(store, new_file(b"more", rng.randbytes(150_000)))
    assert costs["pwrite bytes"] < 250_000


def test_the_parents_of_a_new_node_are_not_sought(store, monkeypatch):
    put(store, small_files(b"top", 3000))
    real, sought = GotTransaction.has, []
    monkeypatch.setattr(GotTransaction, "has", lambda *a, **k: sought.append(a[1]) or real(*a, **k))
    commit(store, new_file(b"zzz", b"new"))
    assert sought and bytes.fromhex(store.head.id) not in sought


def test_an_edit_of_a_leaf_that_was_just_built_looks_at_few_of_its_pairs():
    looked_at, pairs = [], {b"%06d" % n: b"%030d" % n for n in range(2000)}
    kv = got.GotKV(got.MemoryBlobs(), lambda key: looked_at.append(key) or key)
    root, rng = kv.edit(kv.empty(), pairs), random.Random(0)
    looked_at.clear()
    for _ in range(200):
        key = b"%06d" % rng.randrange(3000)
        pairs[key] = rng.choice([None, rng.randbytes(30), rng.randbytes(3000)])
        root = kv.edit(root, {key: pairs[key]})
    assert len(looked_at) <= 200 * 10
    assert root == kv.edit(kv.empty(), pairs)


def test_a_commit_too_large_for_memory_spills_its_index(store, reopen, location, monkeypatch):
    monkeypatch.setattr(packer, "RECORDS_MAX", 100)
    monkeypatch.setattr(packer, "PACK_SIZE", 200_000)
    files = small_files(b"a", 1500) | small_files(b"b", 1500)
    put(store, files)
    assert len(list((location / "index").iterdir())) <= 4
    assert stored_size(location) < 0.6 * sum(map(len, files.values()))
    again = reopen()
    assert {path: read(again.head, path) for path in files} == files
    assert list(again.check(False, lambda _: None)) == []


def test_a_stream_reads_each_blob_once_and_keeps_few(store, reopen, costs):
    size, step = 64 << 20, 128 << 10
    put(store, {b"f": random.Random(0).randbytes(size)})
    reader = reopen().head.open(b"f")
    costs.clear()
    tracemalloc.start()
    try:
        for offset in range(0, size, step):
            reader.read(offset, step)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()
    assert size <= costs["pread bytes"] + costs["preadv bytes"] < 1.01 * size


def test_reading_imports_nothing_heavy(store, location):
    put(store, {b"f": b"compressible " * 9999})
    program = (
        "import sys; from backends import got, store;"
        "tree = got.open_store(sys.argv[1], store.Options()).head;"
        "print(len(tree.open(b'f').read(0, 1 << 20)), {'numpy', 'obstore'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, location]) == b"129987 set()\n"


def grown_costs(location, count, costs):
    """Reads and written bytes of each job, in a store that has just been opened."""
    got.create(location, Options())
    with got.open_store(location, Options(writable=True)) as store:
        # The root's time would else decide which hashes share a page.
        commit(store, Change(b"", info(0o40755)), new_dir(b"top"))
        for start in range(0, count, 20_000):
            numbers = range(start, min(start + 20_000, count))
            folders = {b"top/d%d" % (number // 200) for number in numbers}
            files = (new_file(b"top/d%d/f%d" % (n // 200, n), b"%d" % n) for n in numbers)
            commit(store, *map(new_dir, sorted(folders)), *files)

    def diff(store):
        assert len(list(store.head.changed_since(store.tree(roots[-2])))) == 1

    def rename(store):
        [(name, _)] = store.head.list(b"")
        commit(store, Change(name, None), moved(store, name, name + b"x"))

    def place():
        number = rng.randrange(count)
        return b"top/d%d/f%d" % (number // 200, number)

    rng, roots, found = random.Random(0), [], {}
    jobs = {
        "open": lambda store: store.head.stat(b""),
        "lookup": lambda store: read(store.head, place()),
        "commit": lambda store: commit(store, new_file(place(), rng.randbytes(9))),
        "diff": diff,
        "snapshot": lambda store: store.add_snapshot(rng.randbytes(4).hex()),
        "rename": rename,
    }
    for name, job in jobs.items():
        costs.clear()
        for _ in range(12):
            with got.open_store(location, Options(writable=True)) as store:
                job(store)
                roots += [store.head.id] * (name == "commit")
        found[name] = (costs["pread bytes"] + costs["pwrite bytes"]) // 12
    return found


@pytest.mark.parametrize("count", [60_000, pytest.param(1_000_000, marks=pytest.mark.soak)])
def test_costs_hardly_grow_with_the_store(tmp_path, costs, count):
    small = grown_costs(str(tmp_path / "small"), 20_000, costs)
    large = grown_costs(str(tmp_path / "large"), count, costs)
    print(f"{small} {large}")
    # The pages allow for where the tables happen to stand in their cycle of merges.
    assert [job for job, cost in large.items() if cost > 2 * small[job] + 2 * PAGE] == []


def test_compression_is_chosen_for_a_store_or_for_one_writer(tmp_path):
    files, sizes = small_files(b"d", 200), {}
    for made, opened in [
        (None, None),
        (None, "zstd:15"),
        ("lz4", None),
        ("lz4", "zstd"),
        ("none", None),
        ("zstd", "lz4:1"),
    ]:
        location = str(tmp_path / f"{made}-{opened}")
        got.create(location, Options(compress=made))
        with got.open_store(location, Options(writable=True, compress=opened)) as store:
            put(store, files)
        with got.open_store(location, Options()) as store:
            assert files.items() <= contents(store.head).items()
        sizes[opened or made] = stored_size(location)
    assert sizes["zstd:15"] < sizes["zstd"] < sizes["lz4"] < sizes["lz4:1"] <= sizes["none"]
    assert abs(sizes["zstd"] - sizes[None]) < 5000 and sizes["none"] > sum(map(len, files.values()))


@pytest.mark.parametrize("text", ["", "gzip", "zstd:", "zstd:0", "zstd:23", "lz4:x", "none:1"])
def test_a_wrong_compression_is_refused_before_anything_is_made(tmp_path, location, text):
    with pytest.raises(Refused, match=r"use zstd, lz4 or none|level"):
        got.create(str(tmp_path / "new"), Options(compress=text))
    assert not (tmp_path / "new").exists()
    with pytest.raises(Refused):
        got.open_store(str(location), Options(writable=True, compress=text))
