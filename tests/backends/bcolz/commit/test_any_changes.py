"""Whatever is done to the files, the store shows exactly that afterwards."""

import io
import random
from collections import Counter
from unittest.mock import Mock

import bcolz
import numpy as np
import pytest

from backends.bcolz import create_array
from backends.bcolz.attrs import parse_attributes
from backends.bcolz.commit import items
from backends.bcolz.format.chunks import StoredArray
from backends.errors import Damaged
from tests.backends.bcolz.stores import created, npy, opened, problems, records
from tests.backends.folder.model import kind_of, random_commit
from tests.trees import commit, contents, put

NAMES = [
    *b"a.npy b.npy c.npy g.npy array.npy a.npy b.npy a.npy.npy meta.npy data.npy .npy".split(),
    *b"a.attrs.json b.attrs.json array.attrs.json attrs.json sizes.npy __attrs__.npy".split(),
    *b"a b g t array data meta sizes storage __rootdirs__ __attrs__ .bcolz-store.json".split(),
    *b"a.npy~plain a.npy~README .fusefs-attrs \xff.npy ..npy".split(),
]
TEXTS = [b"{}", b'{"a":1}', '{"é": [1.5, null]}'.encode(), b"[1]", b"{", b'{"names": ["a"]}']


def start(kind, top):
    if kind in ("shipped", "superchunk"):
        created(top, kind).close()
    elif kind == "array":
        bcolz.carray(np.arange(20), chunklen=6, rootdir=str(top)).attrs["unit"] = "m"
    elif kind == "table":
        bcolz.ctable([np.arange(20), np.ones(20)], ["a", "b"], rootdir=str(top), chunklen=6)
    elif kind == "nested":
        create_array(top, records(20), layout="superchunk", chunkshape=(3,), superchunksize=2)
    else:
        top.mkdir()
        for inner, name in (("array", "a"), ("table", "t"), ("nested", "g")):
            start(inner, top / name)
        tiles = np.arange(100).reshape(20, 5)
        create_array(top / "b", tiles, layout="superchunk", chunkshape=(3, 2), order="F")
        for stray in ("a.npy", "a/README", "a.attrs.json", "g/README", "g/data/g/README"):
            (top / stray).write_text(stray)


def maker(rng):
    def make(name):
        if rng.random() < (0.8 if name.endswith(b".npy") else 0.2):
            shape = rng.choice([(20,), (20,), (20,), (7,), (0,), (20, 5), (2, 3, 4), (3, 0), ()])
            dtype = np.dtype(rng.choice(["<i8", "<i4", ">f4", "S3", "i2,u1"]))
            data = rng.randbytes(dtype.itemsize * int(np.prod(shape)))
            return npy(np.frombuffer(data, dtype).reshape(shape, order=rng.choice("CCF")))
        return rng.choice(TEXTS)

    def edit(data):
        how = rng.random()
        if how < 0.4 and data.startswith(b"\x93NUMPY"):
            try:
                array = np.load(io.BytesIO(data))
                return npy(np.concatenate([array, array])[: rng.randrange(2 * len(array) + 1)])
            except Exception:  # an earlier edit spoiled the header
                pass
        if how < 0.5:
            return data.replace(b", }", b"}  ")
        at = rng.randrange(len(data) + 1)
        return data[:at] + rng.randbytes(3) + data[at + 3 :] if how < 0.9 else data[:at]

    return make, edit


KINDS = ["shipped", "superchunk", "array", "table", "nested", "mixed"]


def exercise(top, kind, seed):
    """Make eight random commits, and count what they did."""
    rng, done = random.Random(seed), Counter()
    start(kind, top)
    with opened(top) as store:
        for _ in range(8):
            before = contents(store.head)
            changes, expected = random_commit(rng, store, NAMES, *maker(rng), rng.choice([1, 3, 8]))
            edited = {change.source for change in changes if change.content}
            files = [path for path, value in before.items() if isinstance(value, bytes)]
            readers = {path: store.head.open(path) for path in files if path not in edited}
            stamps = {path: store.head.stat(path).stamp for path in readers}
            commit(store, *changes)
            done.update(map(kind_of, changes))
            for change in changes:
                # Storing every file plain would give the right tree too.
                if change.info and isinstance(store.view.resolve(change.path), StoredArray):
                    done[f"array {kind_of(change)}"] += 1
            # A mount takes a file with a new stamp for another program's.
            for path, stamp in stamps.items():
                if not any((path + b"/").startswith(each.path + b"/") for each in changes):
                    assert store.head.stat(path).stamp == stamp
            assert contents(store.head) == expected
            assert {path: bytes(each.read(0, 9999)) for path, each in readers.items()} == {
                path: before[path] for path in readers
            }
            for path, reason in problems(store):  # only the writer's own mistakes
                if "attributes stay" in reason:
                    assert parse_attributes(store.head.open(path)) is None
                else:
                    assert "columns differ in length" in reason
            for path in [*before, *expected]:
                assert (store.head.stat(path) is not None) == (path in expected)
    assert not (top / ".fusefs-journal").exists()
    return done


@pytest.mark.parametrize("kind", KINDS)
def test_random_commits_give_the_tree_that_they_describe(tmp_path, kind):
    done = sum((exercise(tmp_path / str(seed), kind, seed) for seed in range(3)), Counter())
    assert done >= Counter(new=15, moved=5, edited=3, removed=5)
    assert done["array new"] >= 2


@pytest.mark.parametrize("kind", ["table", "nested", "mixed"])
def test_random_commits_do_so_when_no_array_may_be_decoded_to_move_it(tmp_path, kind, monkeypatch):
    decode = Mock(side_effect=Damaged)
    monkeypatch.setattr(items, "read_through", decode)
    for seed in range(3):
        exercise(tmp_path / str(seed), kind, seed)
    assert decode.call_count >= 2


@pytest.mark.parametrize("kind", ["table", "mixed"])
def test_random_commits_do_so_with_names_that_look_escaped(tmp_path, kind, monkeypatch):
    names = [b"a", b"a.npy", b"g", b"a.attrs.json"]
    names = [b".fusefs-as-is." * times + name for name in names for times in range(3)]
    monkeypatch.setitem(globals(), "NAMES", names)
    done = sum((exercise(tmp_path / str(seed), kind, seed) for seed in range(3)), Counter())
    assert done >= Counter(new=10, moved=3)


def test_attributes_stay_one_file_as_their_array_comes_and_goes(tmp_path):
    with created(tmp_path / "s") as store:
        stamps = set()
        for files in ({b"a.attrs.json": b'{"a":1}'}, {b"a.npy": npy([1])}, {b"a.npy": b""}):
            put(store, files)
            stamps.add(store.head.stat(b"a.attrs.json").stamp)
    assert len(stamps) == 1


@pytest.mark.soak
@pytest.mark.parametrize("kind", KINDS)
def test_many_random_commits_give_the_tree_that_they_describe(tmp_path, kind):
    done = sum((exercise(tmp_path / str(seed), kind, seed) for seed in range(3, 60)), Counter())
    assert done >= Counter(new=15, moved=5, edited=3, removed=5)
    assert done["array new"] >= 2
