"""Datasets through real mounts, with numpy on one side and bcolz on the other."""

import errno
import hashlib
import json
import os
import shutil
from pathlib import Path

import bcolz
import numpy as np
import pytest

from backends.bcolz import create_array, open_array
from tests.backends.bcolz.stores import npy, records, same
from tests.mounting import fusefs, refusal, wait_until
from tests.trees import SHARED, folder_contents, needs_samples

KINDS = {
    "int": np.arange(100_000),
    "big_endian": np.arange(900, dtype=">i2"),
    "float": np.linspace(0, 1, 100_000, dtype="f4"),
    "complex": np.arange(900) * 1j,
    "bool": np.arange(600_000) % 3 == 0,
    "bytes": np.arange(90_000).astype("S5"),
    "long_bytes": np.arange(2000).astype("S300"),
    "text": np.char.add(np.arange(30_000).astype("U5"), "é"),
    "date": np.arange(70_000).astype("M8[s]"),
    "duration": np.arange(900).astype("m8[ms]"),
    "cube": np.arange(120_000.0).reshape(-1, 4, 3),
    "empty": np.zeros((0, 3), "u1"),
}
UNUSUAL = {
    "fortran": np.asfortranarray(np.arange(200_000).reshape(500, 400)),
    "structured": records(9),
    "scalar": np.array(2.5),
    "no_columns": np.zeros((3, 0)),
}


def sync(mount):
    fd = os.open(mount, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def append(path, rows):
    """In place, as npy-append-array does it: the rows first, then the header."""
    old = np.load(path, mmap_mode="r")
    header = np.lib.format.header_data_from_array_1_0(old)
    header["shape"] = (len(old) + len(rows), *old.shape[1:])
    with open(path, "r+b") as file:
        file.seek(0, os.SEEK_END)
        file.write(rows.tobytes())
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header)


def assign(path, index, value):
    mapped = np.load(path, mmap_mode="r+")
    mapped[index] = value
    mapped.flush()


def written_by(mount):
    return int(Path(f"/proc/{mount.pid}/io").read_text().split("wchar:")[1].split()[0])


def check_sample(folder, expected):
    arrays = {str(file.relative_to(folder)): np.load(file) for file in folder.rglob("*.npy")}
    assert expected["arrays"] == {
        name: {
            "shape": list(array.shape),
            "dtype": array.dtype.str,
            "sha256": hashlib.sha256(array.tobytes()).hexdigest(),
        }
        for name, array in arrays.items()
    }
    for name, attributes in expected["attrs"].items():
        assert json.loads((folder / name).read_text()) == attributes


SAMPLES = SHARED / "samples/bcolz"


@needs_samples
def test_the_samples_give_their_arrays_side_by_side(mount, tmp_path):
    shutil.copytree(SAMPLES, tmp_path / "all.bcolz")
    mounted = mount(tmp_path / "all.bcolz", "--read-only")
    for name, expected in json.loads((SAMPLES / "expected.json").read_text()).items():
        folder = mounted / name
        if "array.npy" in expected["arrays"]:
            folder = tmp_path / name
            folder.mkdir()
            for file in mounted.path.glob(f"{name}.*"):
                shutil.copyfile(file, folder / file.name.replace(name, "array", 1))
        check_sample(folder, expected)


@needs_samples
@pytest.mark.soak
def test_each_sample_gives_its_arrays_on_its_own(mount, tmp_path):
    for name, expected in json.loads((SAMPLES / "expected.json").read_text()).items():
        shutil.copytree(SAMPLES / name, tmp_path / name)
        mounted = mount(tmp_path / name)
        check_sample(mounted.path, expected)
        mounted.unmount()
        assert folder_contents(tmp_path / name) == folder_contents(SAMPLES / name)


@pytest.mark.parametrize("layout", ["shipped", "superchunk"])
def test_arrays_are_saved_changed_and_appended_to(mount, tmp_path, layout):
    store = tmp_path / "s.bcolz"
    fusefs("init", "--layout", layout, store)
    mounted = mount(store)

    def stored_equal(arrays):
        sync(mounted)
        for name, array in arrays.items():
            assert open_array(store / name).layout == layout
            stored = bcolz.open(str(store / name), "r") if layout == "shipped" else None
            stored = open_array(store / name) if stored is None else stored
            same(stored[:], array)
            same(stored[7:19], array[7:19])

    for name, array in (KINDS | UNUSUAL).items():
        np.save(mounted / f"{name}.npy", array)
    stored_equal(KINDS)
    arrays = {name: array.copy() for name, array in KINDS.items()}
    for name, array in arrays.items():
        if len(array):
            array[8] = array[-1]
            assign(mounted / f"{name}.npy", 8, array[-1])
    stored_equal(arrays)
    for name, array in arrays.items():
        rows = array[:700] if len(array) else np.ones((2, 3), "u1")
        append(mounted / f"{name}.npy", rows)
        arrays[name] = np.concatenate([array, rows], dtype=array.dtype)
    stored_equal(arrays)
    mounted.remount()
    expected = {f"{name}.npy".encode(): npy(array) for name, array in (arrays | UNUSUAL).items()}
    assert folder_contents(mounted) == expected
    assert (store / "fortran").is_dir() == (layout == "superchunk")


def test_a_table_stays_one_that_bcolz_opens(mount, tmp_path):
    root, days = str(tmp_path / "prices"), np.arange(50)
    bcolz.ctable([days, days * 2.0, days * 3], ["day", "close", "junk"], rootdir=root, chunklen=8)
    mounted = mount(root)
    (mounted / "day.npy").rename(mounted / "date.npy")
    (mounted / "junk.npy").unlink()
    np.save(mounted / "volume.npy", days * 4)
    np.save(mounted / "later.npy", np.arange(52))
    (mounted / "README").write_text("notes")
    (mounted / "attrs.json").write_text('{ "exchange":"Zürich" }')
    sync(mounted)
    table = bcolz.open(root, "r")
    assert (table.names, table.attrs["exchange"]) == (["date", "close", "volume"], "Zürich")
    for name in table.names:
        append(mounted / f"{name}.npy", table[name][:2])
    mounted.remount()
    assert (mounted / "attrs.json").read_text() == '{ "exchange":"Zürich" }'
    assert bcolz.open(root, "r")[-1].tolist() == (1, 2.0, 4, 51)


def test_the_columns_of_a_nested_dtype_change_one_at_a_time(mount, tmp_path):
    store, table = tmp_path / "nested", records(10)
    array = create_array(store, table, layout="superchunk", chunkshape=(4,), superchunksize=2)
    mounted = mount(store)
    for path, column in (("a", table["a"]), ("g/b", table["g"]["b"]), ("g/c", table["g"]["c"])):
        same(array[:], table)
        append(mounted / f"{path}.npy", column[:3])
        sync(mounted)
    same(array[:], np.concatenate([table, table[:3]], dtype=table.dtype))
    assert "lengths" not in (store / "meta/sizes").read_text()
    (mounted / "a.npy").rename(mounted / "id.npy")
    (mounted / "g/b.npy").unlink()
    np.save(mounted / "g/d.npy", np.ones(13, "u1"))
    mounted.unmount()
    assert array.dtype == np.dtype([("id", "<i4"), ("g", [("c", ">i2"), ("d", "u1")])])


def test_what_bcolz_changes_shows_in_the_mount(mount, tmp_path):
    array = bcolz.carray(np.arange(30), chunklen=8, rootdir=str(tmp_path / "a"))
    mounted = mount(tmp_path / "a")
    assert np.load(mounted / "array.npy")[0] == 0
    array[0] = 7
    wait_until(lambda: np.load(mounted / "array.npy")[0] == 7)


def test_damage_is_an_error_for_its_range_and_is_explained(mount, tmp_path):
    store, values = tmp_path / "s.bcolz", np.arange(400_000)
    fusefs("init", store)
    create_array(store / "a", values, chunkshape=(100_000,))
    bcolz.carray(np.array([{}]), rootdir=str(store / "objects"))
    (store / "a/data/__1.blp").unlink()
    mounted = mount(store)
    with open(mounted / "a.npy", "rb", buffering=0) as file:
        with pytest.raises(OSError) as failure:
            os.pread(file.fileno(), 8, 128 + 8 * 150_000)
        assert failure.value.errno == errno.EIO
        for index in (0, 99_000, 201_000, 399_999):
            assert os.pread(file.fileno(), 8, 128 + 8 * index) == values[index].tobytes()
    (mounted / "a.npy").rename(mounted / "a.bad")
    mounted.remount()
    assert "pickles" in fusefs("status", mounted).stdout
    assert sorted(os.listdir(mounted)) == ["a.bad", "objects"]
    report = fusefs("check", store, check=False)
    assert report.returncode == 1
    assert "__1.blp" in report.stdout and "pickles" in report.stdout


def test_copy_exports_and_imports_a_table(tmp_path):
    table = bcolz.ctable([np.ones(9), np.arange(9)], ["a", "b"], rootdir=str(tmp_path / "t"))
    table.attrs["calendar"] = "NYSE"
    fusefs("copy", tmp_path / "t", tmp_path / "out")
    assert sorted(os.listdir(tmp_path / "out")) == ["a.npy", "attrs.json", "b.npy"]
    fusefs("copy", tmp_path / "out", tmp_path / "back.bcolz")
    back = bcolz.open(str(tmp_path / "back.bcolz"), "r")
    same(back[:], table[:])
    assert back.attrs["calendar"] == "NYSE"


@pytest.mark.parametrize("mib", [12, pytest.param(1024, marks=pytest.mark.soak)])
@pytest.mark.parametrize("layout", ["shipped", "superchunk"])
def test_a_large_array_costs_little_to_change_and_to_hold(mount, tmp_path, layout, mib):
    store = tmp_path / "s.bcolz"
    fusefs("init", "--layout", layout, store)
    mounted = mount(store, fresh=True)
    values = np.random.default_rng(0).integers(1 << 62, size=mib << 17)
    np.save(mounted / "a.npy", values)
    sync(mounted)
    saving = mounted.peak_mib()
    mounted.remount()
    before = written_by(mounted)
    assign(mounted / "a.npy", len(values) // 2, -1)
    sync(mounted)
    written = written_by(mounted) - before
    values[len(values) // 2] = -1
    mounted.remount()
    assert np.array_equal(np.load(mounted / "a.npy"), values)
    print(f"{written} bytes written; {saving:.0f} MiB to save, {mounted.peak_mib():.0f} to read")
    assert written < 4 << 20
    assert max(saving, mounted.peak_mib()) < 300
    mounted.unmount()
    shutil.rmtree(store)


def test_a_typo_keeps_the_attributes_and_uneven_columns_are_named(mount, tmp_path):
    path, typo = tmp_path / "t.bcolz", '{"unit": "m", "scale": 2,}'
    bcolz.ctable([np.arange(5), np.arange(5.0)], ["a", "b"], rootdir=str(path)).flush()
    open_array(path / "b", "r+").attrs["unit"] = "m"
    mounted, said = mount(path), "the attributes stay as they were, because the file is not JSON"
    with open(mounted / "b.attrs.json", "w") as file:
        print(typo, end="", file=file, flush=True)
        os.fsync(file.fileno())
    assert said in fusefs("status", mounted.path).stdout
    np.save(mounted / "b.npy", np.arange(3.0))
    assert said in refusal("commit", mounted.path)
    assert said in refusal("unmount", mounted.path)
    checked = fusefs("check", path, check=False)
    assert checked.returncode and said in checked.stdout
    assert "differ in length: 'a' has 5, 'b' has 3 rows" in checked.stdout
    assert dict(bcolz.open(str(path / "b")).attrs) == {"unit": "m"}
    assert dict(open_array(path / "b").attrs) == {"unit": "m"}
    assert fusefs("cat", path, "b.attrs.json").stdout == typo


def test_rejected_attributes_fail_only_the_mount_that_left_them(mount, tmp_path):
    first = mount(tmp_path / "s.bcolz", "--create")
    (first / "d").mkdir()
    np.save(first / "d/a.npy", np.arange(3))
    (first / "d/a.attrs.json").write_text("{")
    refusal("commit", first)
    (first / "d").rename(first / "e")
    assert "e/a.attrs.json: the attributes stay" in refusal("unmount", first)
    second = mount(first.store)
    assert (second / "e/a.attrs.json").read_text() == "{"
    fusefs("commit", second)
    for text, code in (("[", 1), ('{"unit": "m"}', 0)):
        (second / "e/a.attrs.json").write_text(text)
        assert fusefs("commit", second, check=False).returncode == code
    second.unmount()
    assert dict(bcolz.open(str(first.store / "e/a")).attrs) == {"unit": "m"}


@pytest.mark.parametrize("size", [0, 16 << 20], ids=["invalid", "too large"])
def test_attributes_that_cannot_be_taken_fail_every_time_and_keep_the_old(mount, tmp_path, size):
    source, store = tmp_path / "source", tmp_path / "s.bcolz"
    source.mkdir()
    np.save(source / "a.npy", np.arange(3))
    (source / "a.attrs.json").write_text('{"unit": "m"}')
    fusefs("copy", source, store)
    text = json.dumps({"a": "x" * size}) if size else "{"
    (source / "a.attrs.json").write_text(text)
    for _ in range(2):
        assert "a.attrs.json" in refusal("copy", source, store)
    if size:
        mounted = mount(store)
        with pytest.raises(OSError, match="too large"):
            (mounted / "a.attrs.json").write_text(text)
        refusal("unmount", mounted)
    assert dict(bcolz.open(str(store / "a")).attrs) == {"unit": "m"}
