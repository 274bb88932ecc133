"""Archives that bend the format, as real programs wrote them."""

import struct
import zlib

import pytest

from backends.changes import Change
from backends.errors import Damaged
from tests.backends.zip.archives import (
    assembled,
    by_zipfile,
    opened,
    problems,
    prose,
    raw_entry,
    shown,
    zipped,
)
from tests.contract import moved
from tests.trees import commit, contents, info, put, read

GIB = 1 << 30


def test_a_comment_shorter_than_its_length_is_no_truncation(tmp_path):
    path = zipped(tmp_path / "a.zip", {"f": "1"}, comment=b"a long note")
    path.write_bytes(path.read_bytes()[:-5])
    with opened(path, writable=True) as store:
        put(store, {b"g": b"2"})
    assert by_zipfile(path) == {b"f": b"1", b"g": b"2"}
    assert path.read_bytes().endswith(b"\6\0a long")


def deflated(data, flush=zlib.Z_FINISH):
    packer = zlib.compressobj(wbits=-15)
    return packer.compress(data) + packer.flush(flush)


TEXT = prose(600)


@pytest.mark.parametrize(
    "packed",
    [deflated(TEXT, zlib.Z_SYNC_FLUSH), deflated(TEXT + b"more"), deflated(TEXT) + b"junk"],
    ids=["no last block", "runs on", "bytes after its end"],
)
def test_a_loose_deflate_stream_reads_as_far_as_its_size(tmp_path, packed):
    with opened(assembled(tmp_path / "a.zip", raw_entry(b"f", TEXT, packed, 8))) as store:
        assert read(store.head, b"f") == TEXT
        assert not problems(store)


def test_a_read_and_a_check_agree_on_each_changed_byte_of_a_short_stream(tmp_path):
    good, refused = deflated(TEXT), 0
    for at in range(len(good)):
        packed = good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]
        with opened(assembled(tmp_path / "a.zip", raw_entry(b"f", TEXT, packed, 8))) as store:
            if problems(store):
                refused += 1
                with pytest.raises(Damaged):
                    read(store.head, b"f")
            else:
                assert read(store.head, b"f") == TEXT
    assert refused > 0.9 * len(good)


def pkware_link(name, target, mode):
    field = struct.pack("<HHIIHH", 13, 12 + len(target), 10**9, 10**9, 0, 0) + target
    return raw_entry(name, b"", host=3, external=mode << 16, extra=field)


@pytest.mark.parametrize("change", ["touch", "rename", "remove the target"])
def test_pkware_links_are_read_and_outlast_changes(tmp_path, change):
    links = pkware_link(b"d/soft", b"data", 0o120777), pkware_link(b"d/hard", b"data", 0o100644)
    path = assembled(tmp_path / "a.zip", raw_entry(b"data", b"text"), *links)
    with opened(path, writable=True) as store:
        expected = {b"d": None, b"d/soft": ("link", b"data"), b"d/hard": b"text", b"data": b"text"}
        assert contents(store.head) == expected
        if change == "touch":
            new = {b"d/soft": info(0o120777, 4, target=b"data"), b"d/hard": info(0o100600, 4)}
            commit(store, *(Change(k, v, k, in_place=True) for k, v in new.items()))
        elif change == "rename":
            commit(store, Change(b"d", None), moved(store, b"d", b"e"))
            expected = {k if k == b"data" else b"e" + k[1:]: v for k, v in expected.items()}
        else:
            commit(store, Change(b"data", None))
            del expected[b"data"]
    assert shown(path) == expected


def wrapped(path, *entries):
    """Each entry has a name, a method, a size, and its packed data or None for a hole."""
    directory = b""
    with open(path, "wb") as file:
        for name, method, size, data in entries:
            at, packed = file.tell() % (4 * GIB), size if data is None else len(data)
            sizes = (zlib.crc32(data or b""), packed % (4 * GIB), size % (4 * GIB), len(name), 0)
            shared = struct.pack("<HHHIIIIHH", 20, 0, method, 0, *sizes)
            file.write(b"PK\3\4" + shared + name)
            file.seek(size, 1) if data is None else file.write(data)
            directory += b"PK\1\2\x15\3" + shared + struct.pack("<10xI", at) + name
        end = (len(entries), len(entries), len(directory), file.tell() % (4 * GIB), 0)
        file.write(directory + b"PK\5\6" + struct.pack("<4xHHIIH", *end))
    return path


def test_offsets_and_sizes_that_wrapped_at_4_gib(tmp_path):
    sizes = {b"first": 5, b"a": 3 * GIB, b"b": 9 * GIB, b"last": 4}
    entries = [(name, 0, size, name if size < 9 else None) for name, size in sizes.items()]
    path = wrapped(tmp_path / "a.zip", *entries)
    for added in ({}, {b"new": 1}):
        with opened(path, writable=True) as store:
            assert {name: each.size for name, each in store.head.list(b"")} == sizes | added
            assert (read(store.head, b"first"), read(store.head, b"last")) == (b"first", b"last")
            put(store, {b"new": b"1"})
    path.unlink()


@pytest.mark.soak
def test_a_deflated_size_that_wrapped(tmp_path):
    deflater = zlib.compressobj(9, wbits=-15)
    block = deflater.compress(bytes(1 << 20)) + deflater.flush(zlib.Z_FULL_FLUSH)
    path = wrapped(tmp_path / "a.zip", (b"big", 8, 4097 << 20, block * 4097 + deflater.flush()))
    with opened(path) as store:
        assert store.head.stat(b"big").size == 4097 << 20


def test_a_wrapped_size_that_the_directory_hides_is_named_when_read(tmp_path):
    data = zlib.compress(bytes(5 << 20), 0, -15)
    path = wrapped(tmp_path / "a.zip", (b"big", 8, (5 << 20) - 9, data))
    with opened(path) as store, pytest.raises(Damaged, match="without ZIP64"):
        read(store.head, b"big")
