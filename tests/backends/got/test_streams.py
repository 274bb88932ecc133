"""Long reads of a local file, which bypass the cache of blobs."""

import mmap
import random
import tracemalloc
from collections import Counter

import numpy
import pytest

from backends import formats
from backends.changes import Change, Content, Extent
from backends.errors import Damaged
from backends.got.fs import reader as file_reader
from backends.store import Options
from backends.tree import BLOCK, BytesReader
from tests.trees import commit, put

MIB = 1 << 20
STEP = 128 << 10


@pytest.fixture(params=[False, True], ids=["plain", "encrypted"])
def store(request, tmp_path):
    options = Options(writable=True, password=lambda *_: b"secret", encrypt=request.param)
    formats.create(str(tmp_path / "s.got"), options)
    with formats.open_store(str(tmp_path / "s.got"), options) as store:
        yield store


def test_a_stream_gives_every_kind_of_extent(store):
    rng = random.Random(0)
    noise, text = rng.randbytes(7 * MIB), rng.randbytes(MIB).hex().encode()
    data = bytearray(noise + bytes(3 * MIB) + text + noise[::-1] + bytes(2 * MIB + 5))
    put(store, {b"f": bytes(data)})
    for start in sorted(rng.sample(range(BLOCK, len(data) - 99), 6)):
        data[start : start + 3] = b"new"
        middle = Extent(start, start + 3, BytesReader(b"new"))
        extents = [Extent(0, start), middle, Extent(start + 3, len(data))]
        content = Content(len(data), extents, store.head.open(b"f"))
        commit(store, Change(b"f", store.head.stat(b"f"), b"f", content, in_place=True))
    for step in (STEP, 100_001, BLOCK, len(data)):
        reader, offsets = store.head.open(b"f"), list(range(0, len(data), step))
        for at in range(0, len(offsets) - 1, 7):  # as the kernel sends them
            offsets[at], offsets[at + 1] = offsets[at + 1], offsets[at]
        parts = {offset: reader.read(offset, step) for offset in offsets}
        assert b"".join(parts[offset] for offset in sorted(parts)) == data


def test_damage_fails_only_the_reads_of_its_blob(store, tmp_path):
    data = random.Random(0).randbytes(14 * MIB)
    put(store, {b"f": data})
    (pack,) = (tmp_path / "s.got/packs").iterdir()
    with open(pack, "r+b") as file:
        file.seek(10 * MIB)
        file.write(b"rot")
    reader, failed = store.head.open(b"f"), 0
    for offset in range(0, len(data), STEP):
        try:
            assert reader.read(offset, STEP) == data[offset : offset + STEP]
        except Damaged:
            failed += 1
    assert 0 < failed <= MIB // STEP + 1


@pytest.mark.parametrize("count", [1, 20])
def test_each_stream_reads_a_blob_once(store, monkeypatch, count):
    """Streams share nothing, so each has a file of its own."""
    datas = {b"%d" % n: random.Random(n).randbytes(BLOCK + 3 * MIB) for n in range(count)}
    put(store, datas)
    files, reads = store.repository.files, Counter()
    real, read_into = files.read, files.read_into
    monkeypatch.setattr(files, "read", lambda *a: reads.update([a[:2]]) or real(*a))
    monkeypatch.setattr(files, "read_into", lambda *a: reads.update([a[:2]]) or read_into(*a))
    readers = {store.head.open(name): data for name, data in datas.items()}
    for offset in range(0, BLOCK + 3 * MIB, STEP):
        for reader, data in readers.items():
            assert reader.read(offset, STEP) == data[offset : offset + STEP]
    # The blob in which a reader becomes a stream has been read for the cache already.
    assert len(reads) >= 3 * count and reads.total() - len(reads) <= count


@pytest.mark.parametrize("step", [STEP, 3 * MIB, 9 * MIB])
def test_readers_that_stop_half_way_hold_little(store, step):
    put(store, {b"f": random.Random(0).randbytes(10 * MIB)})
    readers = [store.head.open(b"f") for _ in range(150)]
    tracemalloc.start()
    try:
        for reader in readers:
            for offset in range(0, 5 * MIB, step):
                reader.read(offset, step)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 45 * MIB


def test_a_read_that_is_overtaken_leaves_the_stream_going(store):
    data = random.Random(0).randbytes(30 * MIB)
    put(store, {b"f": data})
    reader, rng = store.head.open(b"f"), random.Random(1)
    for group in range(0, len(data), 3 * MIB):
        for offset in rng.sample(range(group, group + 3 * MIB, MIB), 3):
            assert reader.read(offset, MIB) == data[offset : offset + MIB]
    assert reader.read(BLOCK, BLOCK) == data[BLOCK : 2 * BLOCK]


def test_a_reader_that_goes_on_looks_its_blobs_up_many_at_a_time(store, monkeypatch):
    data = random.Random(0).randbytes(40 * MIB)
    put(store, {b"f": data})
    searches, found = [], []
    spans, filler = file_reader.spans, store.repository.filler
    monkeypatch.setattr(file_reader, "spans", lambda *a: searches.append(a) or spans(*a))
    monkeypatch.setattr(store.repository, "filler", lambda ref: found.append(ref) or filler(ref))
    reader = store.head.open(b"f")
    for offset in range(0, len(data), MIB):
        assert reader.read(offset, MIB) == data[offset : offset + MIB]
    assert 0 < len(searches) <= 8 and len(found) == len(set(found))

    found.clear()
    reader = store.head.open(b"f")
    hops = range(0, len(data), 4 * MIB)  # and one that skips looks up only what it reads
    for offset in hops:
        assert reader.read(offset, MIB) == data[offset : offset + MIB]
    every = spans(*searches[0][:-1], 0)
    met = {span.ref for span in every for at in hops if at < span.end and span.start < at + MIB}
    assert found and set(found) <= met


def test_damage_to_the_tree_ahead_fails_no_read_before_it(store, monkeypatch):
    data = random.Random(0).randbytes(20 * MIB)
    put(store, {b"f": data})
    real = file_reader.spans

    def spans(*arguments):
        for span in real(*arguments):
            if span.start >= 12 * MIB:
                raise Damaged("a node is lost")
            yield span

    monkeypatch.setattr(file_reader, "spans", spans)
    reader = store.head.open(b"f")
    for offset in range(0, 12 * MIB, MIB):
        assert reader.read(offset, MIB) == data[offset : offset + MIB]
    with pytest.raises(Damaged):
        reader.read(12 * MIB, 3 * MIB)


def test_a_stream_follows_blobs_that_gc_has_moved(store, tmp_path):
    rng = random.Random(0)
    data = rng.randbytes(12 * MIB)
    put(store, {b"f": data, b"waste": rng.randbytes(20 * MIB)})
    commit(store, Change(b"waste", None))
    packs = set((tmp_path / "s.got/packs").iterdir())
    reader = store.head.open(b"f")
    for offset in range(0, len(data), MIB):
        if offset == 7 * MIB:
            store.gc(0, lambda *_: None)
            assert not any(pack.exists() for pack in packs)
        assert reader.read(offset, MIB) == data[offset : offset + MIB]


def test_replies_begin_at_a_page(store):
    put(store, {b"f": random.Random(0).randbytes(10 * MIB)})
    reader = store.head.open(b"f")
    for offset in range(0, 10 * MIB, MIB):
        reply = reader.read(offset, MIB)
        if offset > BLOCK:
            assert numpy.frombuffer(reply, "u1").ctypes.data % mmap.PAGESIZE == 0
