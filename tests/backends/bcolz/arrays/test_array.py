"""The array API, against numpy and against bcolz."""

import gc
import hashlib
import json
import os
import random
import re
from pathlib import Path

import bcolz
import numpy as np
import pytest
import yaml

from backends.bcolz import create, create_array, open_array
from backends.bcolz.format import codec
from backends.bcolz.format.metadata import MAX_FILES
from backends.bcolz.format.superchunk import Superchunk
from backends.errors import Busy, NotAStore, Refused, Unsupported
from backends.store import Options
from backends.tree import BytesReader
from tests.backends.bcolz.stores import created, load, opened, problems, records, same
from tests.trees import SHARED, folder_contents, needs_samples

SETTINGS = {
    "shipped": {"chunkshape": (4,)},
    "superchunk": {"layout": "superchunk", "chunkshape": (4,), "superchunksize": 3},
    "fortran": {"layout": "superchunk", "chunkshape": (4,), "superchunksize": 2, "order": "F"},
    "tiles": {"layout": "superchunk", "chunkshape": (3, 2, 3), "superchunksize": 5},
    "fortran tiles": {"layout": "superchunk", "chunkshape": (3, 4), "order": "F"},
}


def random_key(rng, shape):
    key = []
    for length in shape[: rng.randint(1, len(shape))]:
        if length and rng.random() < 0.3:
            key.append(rng.randrange(-length, length))
        else:
            ends = (rng.choice([None, rng.randint(-length - 1, length + 1)]) for _ in range(2))
            key.append(slice(*ends, rng.choice([None, None, 2, 5, -1, -3])))
    return tuple(key)


@pytest.mark.parametrize("steps", [60, pytest.param(400, marks=pytest.mark.soak)])
@pytest.mark.parametrize("kind", [*SETTINGS, "nested", "table"])
def test_an_array_behaves_like_numpys(tmp_path, kind, steps):
    rng = random.Random(kind)
    dtype = {"nested": records(0).dtype, "table": np.dtype("<i4,S2")}.get(kind, np.dtype(">i4"))
    row = () if dtype.names else (5, 3)

    def values(shape):
        size = int(np.prod(shape)) * dtype.itemsize
        data = rng.choice([bytes(size), rng.randbytes(size)])
        return np.frombuffer(data, dtype).reshape(shape).copy()

    model = values((10, *row))
    settings = SETTINGS[{"nested": "superchunk", "table": "shipped"}.get(kind, kind)]
    array = create_array(tmp_path / "a", model, **settings)
    for _ in range(steps):
        action, key = rng.random(), random_key(rng, model.shape)
        if action < 0.5:
            array[key] = model[key] = values(rng.choice([np.shape(model[key]), ()]))
        elif action < 0.75:
            rows = values((rng.randrange(9), *row))
            array.append(rows)
            model = np.concatenate([model, rows], dtype=dtype)
        else:
            length = rng.randrange(30)
            array.resize(length)
            model = np.concatenate([model, np.zeros((length, *row), dtype)], dtype=dtype)[:length]
        key = random_key(rng, model.shape)
        same(array[key], model[key])
        same(array[...], model)
    with opened(tmp_path / "a") as store:
        assert problems(store) == []
        if not dtype.names:
            same(load(store, b"array.npy"), model)
    if array.layout == "shipped":
        same(bcolz.open(str(tmp_path / "a"), "r")[:], model)


@pytest.mark.parametrize("key", [10, -11, (0, 0), [1], None, True, (..., ...), "a", 1.0])
def test_a_bad_index_is_an_index_error(tmp_path, key):
    with pytest.raises(IndexError):
        create_array(tmp_path / "a", np.arange(10))[key]


@pytest.mark.parametrize(
    ("data", "settings", "reason"),
    [
        ([1], {"library": "fastlz"}, "fastlz"),
        ([1], {"filters": ["truncate"]}, "truncate"),
        ([1], {"level": 10}, "level"),
        ([1], {"layout": "other"}, "layout"),
        ([1], {"chunkshape": (0,)}, "chunkshape|chunklen"),
        ([1], {"layout": "superchunk", "superchunksize": 0}, "superchunksize"),
        ([[1, 2]], {"chunkshape": (1, 1)}, "superchunk"),
        ([None], {}, "object"),
        (1, {}, "axis"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_anything_is_made(tmp_path, data, settings, reason):
    with pytest.raises((Unsupported, ValueError), match=reason):
        create_array(tmp_path / "a", data, **settings)
    assert os.listdir(tmp_path) == []


def test_creating_never_overwrites_and_reading_never_writes(tmp_path):
    create_array(tmp_path / "a", [1, 2])
    before = folder_contents(tmp_path)
    with pytest.raises(Refused, match="exists"):
        create_array(tmp_path / "a", [3])
    with pytest.raises(Refused, match="read-only"):
        open_array(tmp_path / "a")[0] = 3
    with pytest.raises(NotAStore):
        open_array(tmp_path)
    assert folder_contents(tmp_path) == before


def test_a_dataset_in_a_store_has_the_stores_one_writer(tmp_path):
    created(tmp_path / "s").close()
    array = create_array(tmp_path / "s/d/a", [1, 2])
    with opened(tmp_path / "s") as store:
        same(load(store, b"d/a.npy"), array)
        with pytest.raises(Busy):
            array.append(3)


@pytest.mark.parametrize("held", ["d", "d/t", "d/t/b"])
@pytest.mark.parametrize("changed", ["d/t", "d/t/b"])
def test_a_writer_of_a_folder_inside_the_store_is_respected_too(tmp_path, held, changed):
    created(tmp_path / "s").close()
    create_array(tmp_path / "s/d/t", records(3)["g"])
    array = open_array(tmp_path / "s" / changed, "r+")
    with opened(tmp_path / "s" / held):
        with pytest.raises(Busy):
            array.resize(1)
        with pytest.raises(Busy):
            create_array(tmp_path / "s" / held / "new", [1])
        assert len(array) == 3
    array.resize(1)


def test_growing_fills_in_the_default_that_bcolz_was_given(tmp_path):
    bcolz.carray([1.0], dflt=np.nan, rootdir=str(tmp_path / "a"))
    open_array(tmp_path / "a", "r+").resize(3)
    same(bcolz.open(str(tmp_path / "a"))[:], [1.0, np.nan, np.nan])


def test_attributes_are_stored_as_each_layout_has_them(tmp_path):
    for layout in ("shipped", "superchunk"):
        attrs = create_array(tmp_path / layout, [1], layout=layout).attrs
        attrs.update(ids=np.arange(2), unit="µm", gone=1)
        del attrs["gone"]
        assert dict(open_array(tmp_path / layout).attrs) == {"ids": [0, 1], "unit": "µm"}
    assert bcolz.open(str(tmp_path / "shipped")).attrs.getall() == dict(attrs)
    assert yaml.safe_load((tmp_path / "superchunk/meta/attributes").read_text()) == {
        "ids": {"value": [0, 1], "type": "array", "dtype": "int64"},
        "unit": {"value": "µm", "type": "scalar"},
    }


def test_tiles_are_numbered_in_c_order_and_padded(tmp_path):
    values = np.arange(9, dtype="u1").reshape(3, 3)
    create_array(tmp_path / "a", values, layout="superchunk", chunkshape=(2, 2))
    tiles = [[0, 1, 3, 4], [2, 0, 5, 0], [6, 7, 0, 0], [8, 0, 0, 0]]
    assert decoded(tmp_path / "a/data/__1__.bin") == list(map(bytes, tiles))


def decoded(path):
    file = Superchunk(BytesReader(path.read_bytes()))
    return [codec.decompress(file.chunk(n), 1 << 20) for n in range(file.header.nchunks)]


def test_a_change_in_a_superchunk_moves_no_other_chunk(tmp_path):
    values = np.arange(20_000)
    array = create_array(tmp_path / "a", values, layout="superchunk", chunkshape=(1000,))
    file = tmp_path / "a/data/__1__.bin"

    def offsets():
        return np.frombuffer(file.read_bytes(), "<i8", 20, 32).tolist()

    inode, before = file.stat().st_ino, offsets()
    array[1500] = values[1500] = -1
    assert offsets() == before
    array[2000:3000] = values[2000:3000] = np.random.default_rng(0).integers(1 << 16, size=1000)
    assert [n for n in range(20) if offsets()[n] != before[n]] == [2]
    assert file.stat().st_ino == inode
    same(array[:], values)
    os.link(file, tmp_path / "backup")
    array[0] = 5
    assert b"".join(decoded(tmp_path / "backup")) == values.tobytes()


@needs_samples
def test_the_bloscpack_samples_decode_and_can_be_changed(tmp_path):
    samples = SHARED / "samples/bloscpack"
    for name, expected in json.loads((samples / "expected.json").read_text()).items():
        chunks = decoded(samples / name)
        assert hashlib.sha256(b"".join(chunks)).hexdigest() == expected["sha256"]
        values = np.frombuffer(b"".join(chunks), "<i8")
        steps = (len(chunks[0]) // 8,)
        array = create_array(tmp_path / name, values, layout="superchunk", chunkshape=steps)
        file = tmp_path / name / "data/__1__.bin"
        file.write_bytes((samples / name).read_bytes())
        array[1] = -1
        array.append(values)
        same(array[:], [0, -1, *values[2:], *values])
        assert (b'{"a":1}' in file.read_bytes()) == ("metadata" in name)


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    text = (Path(__file__).parents[4] / "docs/bcolz.md").read_text()
    (example,) = re.findall(r"```python\n(from backends.*?)```", text, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    assert bcolz.open("depth.bcolz").shape == (500, 3)


def test_a_change_that_needs_too_many_files_is_refused(tmp_path):
    with pytest.raises(Unsupported, match="files"):
        create_array(tmp_path / "a", np.zeros(MAX_FILES + 1, "u1"), chunkshape=(1,))
    array = create_array(tmp_path / "a", np.arange(3))
    with pytest.raises(Unsupported, match="files"):
        array.resize(10**15)
    with pytest.raises(TypeError):
        array.resize(1.5)
    same(array[:], np.arange(3))


def test_an_array_holds_no_descriptor_between_calls(tmp_path):
    array = create_array(tmp_path / "a", np.arange(3))
    gc.disable()
    try:
        before = len(os.listdir("/proc/self/fd"))
        array[0] = array[1]
        assert len(os.listdir("/proc/self/fd")) == before
    finally:
        gc.enable()


def test_a_store_can_be_made_at_a_relative_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    create("new/store", Options())
    assert os.listdir(tmp_path / "new/store") == [".bcolz-store.json"]


@pytest.mark.parametrize("layout", ["shipped", "superchunk"])
def test_a_table_takes_values_by_column_as_bcolz_does(tmp_path, layout):
    first = np.array([(1.0, 9.0)], [("low", "f8"), ("high", "f8")])
    swapped = np.array([(20.0, 2.0)], [("high", "f8"), ("low", "f8")])
    ours, theirs = create_array(tmp_path / "t", first, layout=layout), bcolz.ctable(first)
    for rows in (swapped, [3.0, 30.0], (4, 40), [np.arange(2.0), np.arange(2.0) + 50]):
        ours.append(rows)
        theirs.append(rows)
    assert ours[:].tolist() == theirs[:].tolist()
    assert ours["high"].tolist() == theirs["high"][:].tolist() == [9, 20, 30, 40, 50, 51]
    ours[0], ours[1], ours[2:4] = swapped[0], [5, 6], [(7, 8), (9, 10)]
    ours["low"] = -ours["low"]
    expected = [(-2, 20), (-5, 6), (-7, 8), (-9, 10), (0, 50), (-1, 51)]
    for wrong in ([1.0], np.zeros(2), np.zeros(1, [("low", "f8"), ("top", "f8")]), [[1], [2, 3]]):
        with pytest.raises(ValueError, match="column"):
            ours.append(wrong)
    with pytest.raises(KeyError):
        ours["top"]
    assert ours[:].tolist() == expected
