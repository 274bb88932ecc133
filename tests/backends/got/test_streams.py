"""Long reads of a local file, which are decoded a block at a time."""

import os
import random
import tracemalloc

import pytest

from backends import formats
from backends.changes import Change, Content, Extent
from backends.errors import Damaged
from backends.store import Options
from backends.tree import BLOCK, BytesReader
from tests.trees import commit, put, read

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


def test_many_streams_share_a_few_blocks_and_each_blob_is_read_once(store, monkeypatch):
    data = random.Random(0).randbytes(12 * MIB)
    put(store, {b"f": data})
    files, sizes = store.repository.files, []
    real, read_into = files.read, files.read_into
    monkeypatch.setattr(files, "read", lambda *a: sizes.append(a[2]) or real(*a))
    monkeypatch.setattr(files, "read_into", lambda *a: sizes.append(len(a[2])) or read_into(*a))
    reader = store.head.open(b"f")
    for offset in range(0, len(data), STEP):
        reader.read(offset, STEP)
    assert len(data) <= sum(sizes) <= 1.1 * len(data)

    readers = [store.head.open(b"f") for _ in range(20)]
    for offset in range(0, 6 * MIB, STEP):
        parts = [each.read(offset, STEP) for each in readers]
        assert all(part == data[offset : offset + STEP] for part in parts)
    held = [part for part in parts if isinstance(part, memoryview) and len(part.obj) > MIB]
    assert 0 < len(held) <= 4


def test_a_forked_reader_keeps_nothing_of_what_it_has_read(store):
    put(store, {b"f": random.Random(0).randbytes(2 * BLOCK)})
    read(store.head, b"f")  # which starts the helper
    if not (child := os.fork()):
        kept = 255
        try:
            tracemalloc.start()
            for _ in range(8):
                read(store.head, b"f")
            kept = min(tracemalloc.get_traced_memory()[0] // MIB, 255)
        finally:
            os._exit(kept)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) < 8
