import errno
import gc
import os
import shutil
import struct
import sys
import zipfile
import zlib
from pathlib import Path

import numpy
import pytest

from backends.errors import Busy, Damaged, StoreError
from backends.zip import ArchiveFull, KeyExists, MmapZipStore
from tests.backends.zip.archives import by_zipfile, flip, noise, passes_every_tool, shown, zipped
from tests.mounting import run
from tests.trees import SHARED, needs_samples


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zip"


@pytest.fixture
def store(path):
    with MmapZipStore(path, "w") as store:
        store["a"] = b"first"
        yield store


def address(view):
    return numpy.frombuffer(view, "u1").ctypes.data


def mappings(path):
    with open("/proc/self/maps") as maps:
        return sum(str(path) in line for line in maps)


def test_the_four_modes(path):
    for mode in ("r", "r+"):
        with pytest.raises(FileNotFoundError):
            MmapZipStore(path, mode)
    with pytest.raises(ValueError, match="mode"):
        MmapZipStore(path, "a")
    for mode, key in (("w+", "a"), ("w+", "b"), ("r+", "c")):
        with MmapZipStore(path, mode) as store:
            store[key] = key.encode()
    with MmapZipStore(path) as store:
        assert (len(store), dict(store)) == (3, {"a": b"a", "b": b"b", "c": b"c"})
        with pytest.raises(StoreError, match="not open to write"):
            store["d"] = b""
        view = store["c"]
    with MmapZipStore(path, "w") as store:
        assert not store
    assert view == b"c"


def test_one_mapping_serves_every_entry_as_the_file_grows(store, path):
    view = store["a"]
    for number in range(5):
        store[f"d/{number}"] = noise(1_500_001, number)
    assert address(store["a"]) == address(view)
    assert address(store["d/4"]) - address(view) == (
        path.read_bytes().index(noise(96, 4)) - path.read_bytes().index(b"first")
    )
    assert view.readonly
    assert mappings(path) == 1
    store.close()
    assert view == b"first"
    with pytest.raises(ValueError, match="closed"):
        store["a"]
    del view
    gc.collect()
    assert mappings(path) == 0


def test_entries_are_stored_aligned_and_zip64_in_a_dense_file(store, path):
    with store.batch():
        for length in range(1, 18):
            store["k" * length] = noise(length * 20)
        store.reserve("zeros", 1 << 20)
        store.patch_crc("zeros")
    data = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            lengths = struct.unpack_from("<HH", data, entry.header_offset + 26)
            assert (entry.header_offset + 30 + sum(lengths)) % 8 == 0
            assert (entry.compress_type, entry.extract_version, entry.flag_bits) == (0, 45, 0x800)
            assert entry.extra.startswith(b"\1\0\x18\0")
    assert data[-98:].startswith(b"PK\6\6")
    assert path.stat().st_blocks * 512 >= len(data)
    passes_every_tool(path)


def test_keys_are_refused_if_taken_or_unsafe(store):
    store["d/e"] = b""
    for key in ("a", "a/below", "d"):
        with pytest.raises(KeyExists):
            store[key] = b""
    for key in ("", "/a", "../a", "a//b", "e/", "a\0", ".fusefs/history.json", "x" * 256):
        with pytest.raises(ValueError, match="not a key"):
            store[key] = b""
    with pytest.raises(StoreError, match="append-only"):
        del store["a"]
    assert list(store) == ["a", "d/e"]
    assert "d" not in store and 7 not in store


def test_a_batch_commits_once_at_its_end(store, path, monkeypatch):
    syncs, buffer = [], bytearray(1)
    monkeypatch.setattr(os, "fdatasync", syncs.append)
    with store.batch():
        for number in range(200):
            buffer[0] = number
            store[f"k/{number}"] = buffer
        with pytest.raises(KeyExists):
            store["k"] = b""
        assert store["k/7"] == b"\7"
        assert by_zipfile(path) == shown(path) == {b"a": b"first"}
    assert len(syncs) == 3
    assert by_zipfile(path)[b"k/199"] == bytes([199])


def test_a_batch_that_raises_leaves_the_file_as_it_was(store, path):
    before = path.read_bytes()
    with pytest.raises(ZeroDivisionError), store.batch():
        store["b"] = noise(2_000_000)
        views = [store["b"], store.reserve("c", 99_999), store.reserve("d", 99_999)]
        store.patch_crc("c")
        raise ZeroDivisionError
    views[1][:] = views[2][:] = noise(99_999)
    assert views[0] == noise(2_000_000)
    assert (path.read_bytes(), list(store)) == (before, ["a"])
    store["b"] = b"again"
    assert by_zipfile(path)[b"b"] == b"again"


def test_a_reservation_is_zeroed_and_hidden_until_it_is_patched(store, path):
    with store.batch():
        first, second = store.reserve("r", 100), store.reserve("s", 500_000)
        assert (first, second) == (bytes(100), bytes(500_000))
        store.patch_crc("s")
        store.patch_crc("r")
    view = store.reserve("t", 16)
    view[:8] = struct.pack("<q", 5)
    store.try_mmap_as("t", "<i8", 2)[1] = 6
    assert b"t" not in by_zipfile(path)
    with pytest.raises(ValueError, match="patch_crc"):
        store["other"] = b""
    store.patch_crc("t")
    view[0] = 99
    assert by_zipfile(path)[b"t"] == store["t"] == struct.pack("<qq", 5, 6)
    with pytest.raises(ValueError, match="not a reservation"):
        store.patch_crc("t")


@pytest.mark.parametrize("ending", ["os._exit(0)", "store.close(); view[:] = b'y' * 9999"])
def test_an_unfinished_reservation_is_rolled_back(store, path, ending):
    store.close()
    before = path.read_bytes()
    script = (
        "import os, sys; from backends.zip import MmapZipStore;"
        "store = MmapZipStore(sys.argv[1], 'r+'); view = store.reserve('r', 9999);"
        f"view[:] = b'x' * 9999; {ending}"
    )
    run(sys.executable, "-c", script, path)
    with MmapZipStore(path) as reader:
        assert list(reader) == ["a"]
    MmapZipStore(path, "r+").close()
    assert path.read_bytes() == before


def test_a_forked_child_that_exits_leaves_the_reservation_alone(path):
    script = """if True:
        import os, sys
        from backends.zip import MmapZipStore
        with MmapZipStore(sys.argv[1], "w") as store:
            view = store.reserve("r", 99_999)
            if not os.fork():
                sys.exit()
            os.wait()
            view[:] = b"x" * 99_999
            store.patch_crc("r")
    """
    run(sys.executable, "-c", script, path)
    assert by_zipfile(path) == {b"r": b"x" * 99_999}


def test_a_forked_child_can_fill_a_reservation_and_cannot_commit(path):
    script = """if True:
        import os, sys, pytest
        from backends.errors import Refused
        from backends.zip import MmapZipStore

        def in_child(call):
            if not os.fork():
                with pytest.raises(Refused, match="forked"):
                    call()
                os._exit(0)
            assert os.wait()[1] == 0

        def fill_and_finish():
            view[:] = b"child"
            store.patch_crc("r")

        with MmapZipStore(sys.argv[1], "w") as store:
            in_child(lambda: store.__setitem__("unlocked", b"1"))
            view = store.reserve("r", 5)
            in_child(fill_and_finish)
            store.patch_crc("r")
    """
    run(sys.executable, "-c", script, path)
    assert by_zipfile(path) == {b"r": b"child"}


def test_sizes_may_be_numpy_integers(path):
    with MmapZipStore(path, "w", numpy.int64(1 << 20)) as store:
        store.reserve("r", numpy.prod((2, 3)))
        store.patch_crc("r")
        store["next"] = b"1"
        with pytest.raises(TypeError):
            store.reserve("s", 1e3)
    assert by_zipfile(path) == {b"r": bytes(6), b"next": b"1"}


def test_a_reservation_on_a_full_disk_fails_before_it_is_mapped(store, path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "posix_fallocate", full)
    with pytest.raises(OSError, match="No space"):
        store.reserve("r", 9999)
    assert (path.read_bytes(), list(store)) == (before, ["a"])


def test_try_mmap_as(store, path, tmp_path):
    values = numpy.arange(12.0).reshape(3, 4)
    store["v"], store["transposed"] = values, values.T
    array = store.try_mmap_as("v", "f8", (3, 4))
    assert (array == values).all() and array.ctypes.data == address(store["v"])
    assert (store.try_mmap_as("transposed", float, [4, 3]) == values.T).all()
    assert store.try_mmap_as("absent", "f8", 12) is None
    assert store.try_mmap_as("v", "f8", 11) is None
    for method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        with MmapZipStore(zipped(tmp_path / "b.zip", {"v": values.tobytes()}, method)) as foreign:
            assert foreign.try_mmap_as("v", "f8", 12) is None
            assert (foreign.try_mmap_as("v", "u1", 96) is None) == bool(method)
            assert foreign["v"] == values.tobytes()


def test_max_file_size_is_exact(store, path, tmp_path):
    store["b"] = bytes(1000)
    with MmapZipStore(tmp_path / "b.zip", "w", path.stat().st_size) as limited:
        limited["a"] = b"first"
        with pytest.raises(ArchiveFull, match="max_file_size"):
            limited["b"] = bytes(1001)
        limited["b"] = bytes(1000)


@pytest.mark.parametrize("mode", ["r+", "w+", "w"])
def test_a_second_writer_is_refused(store, path, mode):
    with pytest.raises(Busy):
        MmapZipStore(path, mode)
    assert by_zipfile(path) == {b"a": b"first"}


@pytest.mark.parametrize("size", [100, 1_000_000])
def test_our_last_entry_is_kept_when_damaged_after_its_commit(store, path, size):
    store["b"] = noise(size) + bytes(8)
    store.close()
    flip(path, path.read_bytes().index(noise(100)))
    before = path.read_bytes()
    with MmapZipStore(path, "r+") as store, pytest.raises(Damaged, match="CRC"):
        store["b"]
    assert path.read_bytes() == before


def as_julia_writes(entries):
    """The bytes of its archive, and where each entry's header and data begin."""
    body, directory, places = b"", b"", []
    for name, data, crc in entries:
        common = struct.pack("<HHHII", 45, 0x800, 0, 0x210000, crc) + b"\xff" * 8
        padding = -(len(body) + 54 + len(name)) % 8
        extra = struct.pack("<HHQQHH", 1, 16, len(data), len(data), 0xDAF1, padding) + bytes(
            padding
        )
        header = b"PK\3\4" + common + struct.pack("<HH", len(name), len(extra)) + name + extra
        directory += b"PK\1\2\x2d\3" + common + struct.pack("<HH10x", len(name), 28) + b"\xff" * 4
        directory += name + struct.pack("<HHQQQ", 1, 24, len(data), len(data), len(body))
        places.append((len(body), len(body) + len(header)))
        body += header + data
    sizes = (len(entries), len(entries), len(directory), len(body))
    tail = b"PK\6\6" + struct.pack("<QHH8xQQQQ", 44, 0x32D, 45, *sizes)
    tail += b"PK\6\7" + struct.pack("<IQI", 0, len(body + directory), 1)
    return bytearray(
        body + directory + tail + b"PK\5\6" + bytes(4) + b"\xff" * 12 + bytes(2)
    ), places


@pytest.mark.parametrize("size", [20, 5000])
@pytest.mark.parametrize("state", ["no header", "half the data", "unpatched", "zeros", "damaged"])
def test_what_the_julia_store_did_not_finish_is_rolled_back(path, state, size):
    first, data = (b"a", b"first", zlib.crc32(b"first")), noise(size)
    clean, _ = as_julia_writes([first])
    crc = 0 if state == "unpatched" else zlib.crc32(data)
    image, [_, (header, start)] = as_julia_writes([first, (b"b", data, crc)])
    unwritten = {"no header": header, "half the data": start + size // 2}.get(state, start + size)
    image[unwritten : start + size] = clean.ljust(start + size, b"\0")[unwritten : start + size]
    if state == "damaged":
        image[start + 3] ^= 1
    path.write_bytes(image := clean + bytes(99_999) if state == "zeros" else image)
    with MmapZipStore(path) as store:
        assert list(store) == (["a", "b"] if state == "damaged" else ["a"])
    assert path.read_bytes() == image
    MmapZipStore(path, "r+").close()
    assert path.read_bytes() == (image if state == "damaged" else clean)


@pytest.mark.parametrize("data", [b"", b"ends in zeros" + bytes(8)], ids=["empty", "zeros"])
def test_a_finished_entry_of_the_julia_store_is_kept_though_it_looks_unwritten(path, data):
    image, _ = as_julia_writes([(b"a", data, zlib.crc32(data))])
    path.write_bytes(image)
    with MmapZipStore(path, "r+") as store:
        assert dict(store) == {"a": data}
    assert path.read_bytes() == image


def test_a_damaged_last_entry_of_a_foreign_archive_is_kept(path):
    flip(zipped(path, {"a": bytes(100)}), 0)
    before = path.read_bytes()
    with MmapZipStore(path, "r+") as store:
        assert list(store) == ["a"]
    assert path.read_bytes() == before


@needs_samples
@pytest.mark.parametrize("name", ["interrupted_append", "unpatched_reservation"])
def test_an_interrupted_sample_becomes_the_clean_one(path, name):
    shutil.copyfile(SHARED / f"samples/zip/mmapzip_{name}.zip", path)
    MmapZipStore(path, "r+").close()
    assert path.read_bytes() == (SHARED / "samples/zip/mmapzip_clean.zip").read_bytes()


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[4] / "docs/zip.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(page.split("```python")[1].split("```")[0], {})
    assert by_zipfile("arrays.zip")[b"b"] == b"hi" + bytes(14)
