"""Mistakes that would otherwise store a wrong value, or fail with no hint."""

import pickle
import sys

import numpy as np
import pytest

import fusefs
from backends.errors import Busy, MissingExtra, Refused
from backends.zip import MmapZipStore
from tests.backends.flux.stores import FilesStore
from tests.mounting import run

OBJECTS = [
    np.array(["a"], object),
    np.zeros(1, "i4,O"),
    np.zeros(1, "M8[s],O"),
    np.array(["a"], "T"),
]
PLAIN = [
    np.arange(3).astype("M8[D]"),
    np.zeros(2, [("Open", "f8")]),
    np.eye(3, dtype="m8[s]")[:, 1],
]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_value_that_has_lost_its_end_is_not_given_as_a_shorter_one(tmp_path, mode):
    files = FilesStore(tmp_path)
    entry = files.valref(b"first", b"second")
    with files.root({"k": entry}) as made:
        location = made.location
    (files.path / entry["data"][1]).unlink()
    with fusefs.open(location, mode) as store:
        assert store.get("k", 0, 5) == b"first"
        with pytest.raises(fusefs.StoreError):
            store.get("k")


def test_objects_are_refused_and_dates_are_stored(tmp_path):
    with fusefs.open(tmp_path / "s.got", "w") as store:
        for value in OBJECTS:
            with pytest.raises(TypeError, match="addresses"):
                store.set("k", value)
        assert "k" not in store
        for value in PLAIN:
            store.set("k", value)
            assert store.get("k") == value.tobytes()
    with MmapZipStore(tmp_path / "s.zip", "w") as mapped:
        with pytest.raises(TypeError, match="addresses"):
            mapped["k"] = OBJECTS[0]
        mapped["k"] = PLAIN[0]
        assert mapped["k"] == PLAIN[0].tobytes()


@pytest.mark.parametrize("error", [Busy("s", 7), Refused(2, "why"), MissingExtra("this", "zarr")])
def test_an_error_can_leave_a_worker(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.errno) == (type(error), str(error), error.errno)


@pytest.mark.parametrize("own", ["backends.py", "backends/__init__.py"])
def test_a_module_that_hides_ours_is_named(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    (tmp_path / "main.py").write_text("import fusefs.zarr")
    done = run(sys.executable, "main.py", cwd=tmp_path, check=False)
    assert f"{tmp_path / own} hides fusefs's own package" in done.stderr
