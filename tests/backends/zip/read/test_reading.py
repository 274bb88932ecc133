import errno
import hashlib
import json
import os
import random
import stat
import struct
import tracemalloc
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import zstandard

from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.zip.format.source import FileSource
from backends.zip.read import streams
from tests.backends.zip.archives import (
    assembled,
    files_of,
    flip,
    noise,
    opened,
    problems,
    prose,
    raw_entry,
    shown,
    tool,
    zipped,
)
from tests.trees import SHARED, needs_samples, read

SAMPLES = SHARED / "samples" / "zip"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text()) if SAMPLES.is_dir() else {}
TEXT = prose(3_000_000)
FILES = {b"empty": b"", b"large": TEXT, b"small": TEXT[:5000]}
STEP = 128 << 10


@pytest.fixture
def bytes_read(monkeypatch):
    counted, real = [], FileSource.read

    def counting(self, offset, size):
        counted.append(len(data := real(self, offset, size)))
        return data

    monkeypatch.setattr(FileSource, "read", counting)
    return counted


def packed_by(tmp_path, *command, files=FILES):
    (tmp_path / "in").mkdir()
    for name, data in files.items():
        (tmp_path / "in" / name.decode()).write_bytes(data)
    tool(*command, tmp_path / "a.zip", *map(os.fsdecode, files), cwd=tmp_path / "in")
    return tmp_path / "a.zip"


@needs_samples
@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample_shows_what_it_should(name):
    expected, found = EXPECTED[name], {}
    with opened(SAMPLES / name, password=lambda: expected["password"].encode()) as store:
        for path, info in store.head.walk():
            if info.is_file and path.decode() not in expected.get("may_fail", ()):
                found[path.decode()] = hashlib.sha256(read(store.head, path)).hexdigest()
    for path, file in expected["files"].items():
        assert path in expected.get("may_fail", ()) or found.pop(path) == file["sha256"]
    assert sorted(found.values()) == sorted(expected.get("also_somewhere", []))


@pytest.mark.parametrize(
    "command",
    [
        "zip -q0",
        "zip -q1",
        "zip -q1 -fz -fd",
        "zip -q1 -Z bzip2",
        "zip -q1 -P secret",
        "7z a -tzip -mx1 -mm=Deflate64",
        "7z a -tzip -mx1 -mm=LZMA",
        "7z a -tzip -mx1 -mm=XZ",
        "7z a -tzip -mx1 -mem=AES128 -psecret",
        "7z a -tzip -mx0 -mem=AES256 -psecret",
    ],
)
def test_each_method_and_cipher_reads_in_any_order(tmp_path, command):
    files = FILES | {b"large": TEXT[:1_500_000]}
    path = packed_by(tmp_path, *command.split(), files=files)
    with opened(path, password=lambda: b"secret") as store:
        reader = store.head.open(b"large")
        for offset in (1_400_000, 7, 900_001):
            assert reader.read(offset, 200_000) == files[b"large"][offset : offset + 200_000]
        assert {name: read(store.head, name) for name in files} == files


def test_zstandard_reads_across_frames(tmp_path):
    frames = zstandard.compress(TEXT[:999]) + zstandard.compress(TEXT[999:])
    path = assembled(tmp_path / "a.zip", raw_entry(b"z", TEXT, frames, method=93))
    assert shown(path) == {b"z": TEXT}


@pytest.mark.parametrize("method", ["Deflate", "Deflate64", "BZip2", "LZMA"])
def test_a_huge_ratio_streams_in_bounded_memory(tmp_path, method):
    size = (8 if method == "BZip2" else 48) << 20
    path = packed_by(tmp_path, "7z", "a", "-mx1", f"-mm={method}", files={b"zeros": bytes(size)})
    with opened(path) as store:
        tracemalloc.start()
        try:
            reader = store.head.open(b"zeros")
            total = sum(len(reader.read(at, STEP)) for at in range(0, size, STEP))
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert total == size
    assert peak < size / 3 + (4 << 20)


def test_deflate64_does_not_keep_its_input(tmp_path):
    data = bytes(byte & 63 for byte in noise(2_000_000))
    with opened(
        packed_by(tmp_path, "7z", "a", "-mx1", "-mm=Deflate64", files={b"f": data})
    ) as store:
        assert problems(store) == []
        tracemalloc.start()
        try:
            assert problems(store) == []
            assert tracemalloc.get_traced_memory()[0] < 100_000
        finally:
            tracemalloc.stop()


def test_another_method_is_listed_and_named(tmp_path):
    path = assembled(tmp_path / "a.zip", raw_entry(b"odd", method=98), raw_entry(b"fine"))
    with opened(path) as store:
        assert store.head.stat(b"odd").size == 1
        assert read(store.head, b"fine") == b"x"
        with pytest.raises(Unsupported, match=r"'odd'.*98 \(PPMd\)"):
            store.head.open(b"odd")
        assert ["PPMd" in note for note in store.notes()] == [True]
        assert [(each.path, "PPMd" in each.reason) for each in problems(store)] == [(b"odd", True)]


def test_no_wrong_password_gets_through_zipcrypto(tmp_path):
    path = packed_by(tmp_path, "zip", "-qP", "secret", files={b"empty": b"", b"f": b"content"})
    for guess in range(1000):
        with pytest.raises(Refused, match="wrong password"):
            opened(path, password=lambda guess=guess: b"%d" % guess)


def test_the_password_is_asked_only_for_an_encrypted_archive(tmp_path):
    with opened(zipped(tmp_path / "a.zip", {"f": "1"}), password=pytest.fail) as store:
        assert read(store.head, b"f") == b"1"


@pytest.mark.parametrize("size", [100, 2_000_000])
def test_aes_checks_its_authentication_code(tmp_path, size):
    command = ("7z", "a", "-mx0", "-mem=AES256", "-psecret")
    path = packed_by(tmp_path, *command, files={b"a": noise(size), b"b": b"1"})
    flip(path, 120)
    with opened(path, password=lambda: b"secret") as store, pytest.raises(Damaged, match="authent"):
        read(store.head, b"a")


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("order", ["forward", "backward", "shuffled", "reopened"])
def test_damage_is_reported_by_the_read_that_completes_the_entry(tmp_path, method, order):
    path = zipped(tmp_path / "a.zip", {"bad": noise(3_000_000), "good": TEXT}, method)
    flip(path, 1_000_000)
    offsets = list(range(0, 3_000_000, STEP))
    if order != "forward":
        offsets.reverse() if order == "backward" else random.Random(1).shuffle(offsets)
    with opened(path) as store:
        reader = store.head.open(b"bad")
        with pytest.raises(Damaged, match=r"'bad'.*CRC") as caught:
            for offset in offsets:
                reader = store.head.open(b"bad") if order == "reopened" else reader
                reader.read(offset, STEP)
        assert caught.value.errno == errno.EIO
        with pytest.raises(Damaged):
            store.head.open(b"bad").read(2_999_000, 1)
        assert read(store.head, b"good") == TEXT
        assert [each.path for each in problems(store)] == [b"bad"]


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("size", [5000, 3_000_000])
def test_damage_or_truncation_after_a_good_read_is_noticed(tmp_path, method, size):
    path = zipped(tmp_path / "a.zip", {"a": noise(size), "b": noise(size)}, method)
    with opened(path) as store:
        assert read(store.head, b"a") == read(store.head, b"b") == noise(size)
        flip(path, 2000)
        os.truncate(path, size + 3000)
        store.refresh()
        for name in (b"a", b"b"):
            with pytest.raises(Damaged):
                read(store.head, name)
        assert "truncated" in store.notes()[0]
        if method == zipfile.ZIP_STORED:
            with pytest.raises(Damaged):
                store.head.view(b"b")


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.usefixtures("checked_only_as_read")
def test_reads_a_little_out_of_order_cost_one_pass(tmp_path, bytes_read, method):
    data = TEXT * 4
    path = zipped(tmp_path / "a.zip", {"f": data}, method)
    with opened(path) as store:
        reader = store.head.open(b"f")
        for number in range(len(data) // STEP + 2):
            offset = (number ^ 1 if number % 8 < 2 else number) * STEP
            assert reader.read(offset, STEP) == data[offset : offset + STEP]
    assert sum(bytes_read) < 1.2 * path.stat().st_size


def test_a_small_entry_takes_one_read(tmp_path, bytes_read):
    with opened(zipped(tmp_path / "a.zip", {"f": TEXT[:9000]}, zipfile.ZIP_DEFLATED)) as store:
        bytes_read.clear()
        assert read(store.head, b"f") == TEXT[:9000]
    assert len(bytes_read) == 1


@pytest.mark.usefixtures("checked_only_as_read")
def test_seeking_in_deflate_starts_from_a_checkpoint(tmp_path, bytes_read):
    data, rng = TEXT * 8, random.Random(2)
    path = zipped(tmp_path / "a.zip", {"f": data}, zipfile.ZIP_DEFLATED)
    with opened(path) as store:
        for _ in range(60):
            offset = rng.randrange(len(data))
            assert store.head.open(b"f").read(offset, 4096) == data[offset : offset + 4096]
    assert sum(bytes_read) < 2.5 * path.stat().st_size


def test_checkpoints_hold_little_input_where_the_ratio_changes(tmp_path):
    data = bytes(24 << 20) + random.Random(0).randbytes(8 << 20)
    with opened(zipped(tmp_path / "a.zip", {"f": data}, zipfile.ZIP_DEFLATED)) as store:
        reader = store.head.open(b"f")
        for offset in (len(data) - 9, 12 << 20, 25 << 20):
            assert reader.read(offset, 9) == data[offset : offset + 9]
    held = [len(each.decoder._inflater.unconsumed_tail) for each in reader._checkpoints._saved]
    assert len(held) > 8
    assert max(held) <= 32 << 10


def test_threads_share_readers_and_a_budget_of_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "CHECKPOINTS_IN_ALL", 6)
    data = TEXT * 2
    with opened(zipped(tmp_path / "a.zip", dict.fromkeys("ab", data), 8)) as store:

        def browse(seed):
            rng, reader = random.Random(seed), store.head.open(b"ab"[seed % 2 :][:1])
            for _ in range(5):
                start = rng.randrange(len(data))
                for at in range(start, start + rng.choice([1, 12]) * STEP, STEP):
                    assert reader.read(at, STEP) == data[at : at + STEP]
            return reader

        with ThreadPoolExecutor(6) as pool:
            readers = set(pool.map(browse, range(6)))
    assert 0 < sum(len(each._checkpoints._saved) for each in readers) <= 6


def test_modes_links_and_times(tmp_path):
    unix_time = struct.pack("<HHBi", 0x5455, 5, 1, -5)
    ticks = (11_644_473_600 + 1_600_000_000) * 10**7 + 3
    ntfs_time = struct.pack("<HHIHHQQQ", 10, 32, 0, 1, 24, ticks, 0, 0)
    link = {"host": 3, "external": 0o120777 << 16}
    path = assembled(
        tmp_path / "a.zip",
        raw_entry(b"typeless", host=3, external=0o640 << 16, extra=unix_time),
        raw_entry(b"fifo", host=3, external=0o10600 << 16),
        raw_entry(b"windows", external=1, extra=ntfs_time),
        raw_entry(b"unmarked", b"", external=0x10),
        raw_entry(b"closed/", b"", host=3, external=0o600 << 16),
        raw_entry(b"link", b"../target", **link),
        raw_entry(b"no link", b"a\0b", **link),
    )
    with opened(path) as store:
        infos = dict(store.head.list(b""))
    assert {name: stat.filemode(info.mode) for name, info in infos.items()} == {
        b"typeless": "-rw-r-----",
        b"fifo": "-rw-------",
        b"windows": "-r--r--r--",
        b"unmarked": "drwxr-xr-x",
        b"closed": "drwx------",
        b"link": "lrwxrwxrwx",
        b"no link": "-rw-r--r--",
    }
    assert infos[b"link"].target == b"../target"
    assert infos[b"typeless"].mtime_ns == -5 * 10**9
    assert infos[b"windows"].mtime_ns == 1_600_000_000 * 10**9 + 300
    assert abs(infos[b"fifo"].mtime_ns / 10**9 - 315_532_800) <= 14 * 3600


@pytest.mark.parametrize(
    ("front", "back"),
    [(b"#!/bin/sh\nPK\3\4", b""), (b"", bytes(3000)), (b"", b"signed"), (b"x", bytes(200_000))],
    ids=["program", "padding", "trailer", "both"],
)
def test_bytes_around_the_archive_do_not_matter(tmp_path, front, back):
    inner = zipped(tmp_path / "inner.zip", {"inner": "1"}).read_bytes()
    path = zipped(tmp_path / "a.zip", {"f": inner})
    path.write_bytes(front + path.read_bytes() + back)
    assert shown(path) == {b"f": inner}


@pytest.mark.parametrize("front", [b"", b"#!/bin/sh\n"])
def test_a_download_cut_anywhere_is_refused_and_untouched(tmp_path, front):
    inner = zipped(tmp_path / "inner.zip", {"inner": "1"}).read_bytes()
    empty = zipped(tmp_path / "empty.zip", {}).read_bytes()
    path = zipped(
        tmp_path / "a.zip", {"a.zip": inner, "e.zip": empty, "z": bytes(9)}, comment=b"hi"
    )
    whole = front + path.read_bytes()
    for length in range(len(front) + 6, len(whole) - len(b"hi")):
        path.write_bytes(whole[:length])
        with pytest.raises(StoreError, match="truncated"):
            opened(path, writable=True)
        assert path.read_bytes() == whole[:length]


def test_each_end_of_a_split_archive_is_named(tmp_path):
    path = packed_by(tmp_path, "zip", "-q0", "-s", "64k", files={b"f": noise(150_000)})
    for part in (path, path.with_suffix(".z01")):
        with pytest.raises(StoreError, match="split archive"):
            opened(part, writable=True)


@pytest.mark.parametrize("data", [b"", b"PK", b"some text\n", noise(3 << 20)], ids=len)
def test_another_kind_of_file_is_refused_without_reading_it_all(tmp_path, bytes_read, data):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(StoreError, match="not a ZIP archive"):
        opened(tmp_path / "f", writable=True)
    assert sum(bytes_read) < 2 << 20


@pytest.mark.parametrize(("size", "cause"), [(1 << 30, "smaller than"), (3 << 30, "over 2 GiB")])
def test_a_huge_declared_directory_is_refused_without_reading_it(tmp_path, bytes_read, size, cause):
    with open(tmp_path / "a.zip", "wb") as file:
        file.write(b"PK\1\2")
        file.seek(size)
        file.write(b"PK\5\6" + struct.pack("<4xHHIIH", 9, 9, size, 0, 0))
    with pytest.raises(StoreError, match=cause):
        opened(tmp_path / "a.zip")
    assert sum(bytes_read) < 4 << 20


def test_a_tar_that_ends_in_a_zip_is_not_taken_for_it(tmp_path):
    zipped(tmp_path / "a.zip", {"f": "1"})
    tool("tar", "cf", "a.tar", "a.zip", cwd=tmp_path)
    with pytest.raises(StoreError, match="not a ZIP archive"):
        opened(tmp_path / "a.tar")


def test_a_unicode_path_field_counts_only_for_its_own_name(tmp_path):
    def field(name):
        return struct.pack("<HHBI", 0x7075, 7, 1, zlib.crc32(name)) + "Ω".encode()

    entries = raw_entry(b"?", extra=field(b"?")), raw_entry(b"renamed", extra=field(b"?"))
    assert set(files_of(shown(assembled(tmp_path / "a.zip", *entries)))) == {
        "Ω".encode(),
        b"renamed",
    }
