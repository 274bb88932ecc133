"""Odd, broken and hostile files: the right bytes or one of our errors, and nothing else."""

import ast
import io
import json
import pickle
import random
import shutil
import struct

import bcolz
import numpy as np
import pytest
from msgspec.structs import replace

from backends.bcolz import create_array, open_array
from backends.bcolz.format import documents
from backends.bcolz.format.npy import Header, read_header
from backends.changes import Change
from backends.errors import Damaged, StoreError, Unsupported
from backends.tree import BytesReader
from tests.backends.bcolz.stores import (
    attributes,
    created,
    load,
    npy,
    opened,
    problems,
    records,
    same,
)
from tests.backends.folder.model import changed
from tests.trees import commit, contents, folder_contents, info, put, read

VALUES = np.arange(40)
SUPERCHUNKS = {"layout": "superchunk", "chunkshape": (10,), "superchunksize": 2}


@pytest.fixture
def top(tmp_path):
    created(tmp_path / "s").close()
    create_array(tmp_path / "s/old", VALUES, chunkshape=(10,)).attrs["a"] = 1
    create_array(tmp_path / "s/new", VALUES, **SUPERCHUNKS).attrs["a"] = 1
    create_array(tmp_path / "s/nested", records(12), **SUPERCHUNKS)
    create_array(tmp_path / "s/table", records(12)["g"])
    return tmp_path / "s"


def texts(top):
    return [file for file in top.rglob("*") if file.is_file() and "data" not in file.parts[-4:]]


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: b"\xef\xbb\xbf" + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: ("\n" + text.replace(": ", " :\t ").replace("\n", "  \n\n")).encode(),
    ],
)
def test_metadata_reads_the_same_however_it_was_saved(top, respell):
    with opened(top) as store:
        before = contents(store.head)
    for file in texts(top):
        file.write_bytes(respell(file.read_text()))
    with opened(top) as store:
        assert contents(store.head) == before


def test_a_proposal_dataset_needs_only_its_type_shape_and_chunk_shape(top):
    (top / "new/meta/storage").write_text(
        "dtype: int64\nchunkshape: (10L,)\ncompression:\n\tlevel: n/a"
    )
    (top / "new/meta/sizes").write_text('{"shape": 40}')
    (top / "new/meta/attributes").unlink()
    open_array(top / "new", "r+").append(VALUES)
    same(open_array(top / "new")[:], [*VALUES, *VALUES])


def flip_in_second_chunk(file):
    data = bytearray(file.read_bytes())
    data[struct.unpack_from("<q", data, 40)[0] + 20] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "spoil", "lost", "reason"),
    [
        ("old/data/__1.blp", lambda file: file.unlink(), {1}, "missing"),
        ("old/data/__1.blp", lambda file: file.write_bytes(file.read_bytes()[:40]), {1}, "short"),
        ("old/data/__1.blp", lambda file: file.write_bytes(b"x" * 99), {1}, "blpk"),
        ("new/data/__1__.bin", flip_in_second_chunk, {1}, "checksum"),
        ("new/data/__1__.bin", lambda file: file.unlink(), {0, 1}, "missing"),
    ],
)
def test_a_bad_chunk_spoils_only_its_range_even_after_other_changes(top, name, spoil, lost, reason):
    spoil(top / name)
    dataset = name.split("/")[0]
    array = open_array(top / dataset, "r+")
    array[:10] = VALUES[:10]
    array.resize(35)
    with opened(top) as store:
        reader = store.head.open(dataset.encode() + b".npy")
        for index in range(3):
            if index in lost - {0}:
                with pytest.raises(Damaged, match=f"chunk {index} in"):
                    reader.read(128 + 80 * index + 79, 1)
            else:
                assert reader.read(128 + 80 * index, 80) == VALUES[10 * index :][:10].tobytes()
        ((path, why),) = problems(store)
    assert path == dataset.encode() + b".npy"
    assert reason in why or len(lost) > 1


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("sizes", "{", "neither JSON nor YAML"),
        ("sizes", "shape: (-1,)", "shape"),
        ("sizes", f"shape: [{2**61}, 9]", "limit"),
        ("sizes", "shape: " + "[" * 5000, "deep"),
        ("sizes", "shape: !!python/object/apply:os.getpid []", "neither"),
        ("sizes", "shape: __import__('os').getpid()", "shape"),
        ("storage", "dtype: int8\nchunkshape: [999999999999]", "limit"),
        ("storage", "dtype: {'..': int8}\nchunkshape: [1]", "column"),
        ("storage", "dtype: (2,)i4,i4\nchunkshape: [1]", "dtype"),
        ("storage", "", "'dtype' is missing"),
        ("storage", "dtype:\n  a:\n    b: int8\n\tc: int8\nchunkshape: [1]", "tabs"),
        ("storage", "dtype: object\nchunkshape: [1]", "pickle"),
    ],
)
def test_broken_metadata_is_explained_and_can_be_mended_in_place(top, name, text, reason):
    good = (top / "new/meta" / name).read_bytes()
    (top / "new/meta" / name).write_text(text)
    with opened(top) as store:
        assert store.head.stat(b"new.npy") is None
        same(load(store, b"old.npy"), VALUES)
        ((path, why),), (note,) = problems(store), store.notes()
        assert path == b"new" and reason in why and why in note and "\n" not in note
        put(store, {b"new/meta/" + name.encode(): good})
        same(load(store, b"new.npy"), VALUES)


def test_yaml_aliases_cannot_blow_up():
    lines = [f"k{n}: &k{n} [{f'*k{n - 1},' * 9}]" for n in range(1, 30)]
    with pytest.raises(Damaged, match="expands"):
        documents.parse("\n".join(["k0: &k0 x", *lines]).encode(), "attributes")
    with pytest.raises(Damaged, match="deep"):
        documents.parse(b"a: &a [*a]", "attributes")


def test_nothing_is_unpickled_or_evaluated(top, monkeypatch):
    bcolz.carray(np.array([{}, None]), rootdir=str(top / "objects"))
    pickled = npy(np.array([{}, None]))
    for module, name in ((pickle, "loads"), (pickle, "load"), (ast, "literal_eval")):
        monkeypatch.delattr(module, name)
    with opened(top) as store:
        put(store, {b"saved.npy": pickled, b"plain.npy": npy(VALUES)})
        found = contents(store.head)
        assert "pickles" in store.notes()[0]
    assert b"objects.npy" not in found
    assert found[b"saved.npy"] == pickled


def test_broken_attributes_are_shown_as_they_are(top):
    (top / "old/__attrs__").write_text("{oops")
    with opened(top) as store:
        assert contents(store.head)[b"old.attrs.json"] == b"{oops"
        assert [path for path, _ in problems(store)] == [b"old.attrs.json"]
        same(load(store, b"old.npy"), VALUES)
        put(store, {b"old.attrs.json": b'{"b": 2}'})
        assert (attributes(store, b"old.attrs.json"), problems(store)) == ({"b": 2}, [])


def test_attributes_over_the_limit_are_shown_whole_and_outlast_their_array(top):
    text = json.dumps({"a": "x" * (documents.MAX_JSON + 99)}).encode()
    (top / "old/__attrs__").write_bytes(text)
    with opened(top) as store:
        assert store.head.stat(b"old.attrs.json").size == len(text)
        touched = replace(store.head.stat(name := b"old.attrs.json"), mtime_ns=5)
        commit(store, Change(name, touched, name, in_place=True))
        assert (top / "old/__attrs__").read_bytes() == text
        commit(store, Change(b"old.npy", None))
    assert (top / "old.attrs.json").stat().st_size == len(text)
    assert (top / "old.attrs.json").read_bytes() == text


def test_notes_tell_of_the_problems_met_and_list_no_folder(top, monkeypatch):
    for number in range(25):
        (top / f"d/{number}/meta").mkdir(parents=True)
        (top / f"d/{number}/meta/sizes").write_text("{")
    (top / "old/__attrs__").write_text("{oops")
    with opened(top) as store:
        contents(store.head)
        monkeypatch.setattr(store.folder, "list", None)
        *notes, last = store.notes()
        assert len(notes) == 20 and "fusefs check" in last
        shutil.rmtree(top / "d")
        (note,) = store.notes()
        assert "old.attrs.json" in note


def test_a_lost_superchunk_does_not_shift_the_later_ones(tmp_path):
    array = create_array(tmp_path / "a", np.arange(100), **SUPERCHUNKS | {"chunkshape": (1,)})
    storage, lost = tmp_path / "a/meta/storage", tmp_path / "a/data/__2__.bin"
    storage.write_text(storage.read_text().replace("superchunksize: 2", ""))
    lost.rename(tmp_path / "saved")
    array[0] = 0
    (tmp_path / "saved").rename(lost)
    same(array[:], np.arange(100))


@pytest.mark.parametrize(("old", "new"), [("lz4", "fastlz"), ("shuffle", "truncate")])
def test_a_codec_that_blosc_lacks_is_read_but_not_written(top, old, new):
    storage = top / "new/meta/storage"
    storage.write_text(storage.read_text().replace(old, new))
    with opened(top) as store:
        same(load(store, b"new.npy"), VALUES)
        with pytest.raises(Unsupported, match=new):
            store.admit(b"new.npy", info(0o100644))
    with pytest.raises(Unsupported, match=new):
        open_array(top / "new", "r+")[0] = 1


def test_a_newer_store_is_refused(top):
    (top / ".bcolz-store.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(Unsupported, match="upgrade"):
        opened(top)


@pytest.mark.parametrize("text", ["", '{"versiom": 1}', '{"version": 1, "layout": "shipqed"}'])
def test_a_damaged_marker_is_reported_and_spoils_no_dataset(top, text):
    (top / ".bcolz-store.json").write_text(text)
    with opened(top) as store:
        put(store, {b"more.npy": npy(VALUES)})
        found = contents(store.head)
        assert found[b"old.npy"] == found[b"more.npy"] == npy(VALUES)
        (problem,) = store.check(False, lambda _: None)
        assert ".bcolz-store.json" in problem.reason and problem.reason in store.notes()


def test_a_partial_write_to_a_bad_chunk_fails_and_changes_nothing(top):
    with opened(top) as store:
        change = changed(store, b"old.npy", b"old.npy", npy(np.where(VALUES == 15, 0, VALUES)))
        change.content.old = store.head.open(b"old.npy")
        (top / "old/data/__1.blp").unlink()
        before = folder_contents(top)
        with pytest.raises(Damaged):
            commit(store, change)
    assert folder_contents(top) == before


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize(
    "target", [b"x.bak", b"x.npy", b"table.npy", b"table/x.npy", b"nested/x.npy", b"x.attrs.json"]
)
@pytest.mark.parametrize("name", ["old", "nested/a"])
def test_a_damaged_array_can_be_renamed_or_linked_and_mended_later(top, name, target, is_kept):
    source = name.encode() + b".npy"
    file = top / {"old": "old/data/__1.blp", "nested/a": "nested/data/a/__1__.bin"}[name]
    with opened(top) as store:
        data, good = read(store.head, source), file.read_bytes()
        file.write_bytes(b"spoilt")
        changes = [Change(target, store.head.stat(source), source)]
        commit(store, *changes, *([] if is_kept else [Change(source, None)]))
        assert {path for path, _ in problems(store)} == {target, *[source] * is_kept}
        assert store.head.stat(target).size == len(data)
        for each in top.rglob(file.name):
            if each.read_bytes() == b"spoilt":
                each.write_bytes(good)
        assert read(store.head, target) == data
        commit(store, Change(b"y.npy", store.head.stat(target), target), Change(target, None))
    assert npy(open_array(top / "y")[:]) == data
    assert not list(top.rglob(".fusefs-as-is.*"))


def test_a_bad_header_does_not_cost_the_chunks_behind_it(top):
    file, array = top / "new/data/__1__.bin", open_array(top / "new", "r+")
    file.write_bytes(b"B" + file.read_bytes()[1:])
    before = folder_contents(top)
    with pytest.raises(Damaged, match=r"__1__\.bin.*blpk"):
        array[:10] = 0
    assert folder_contents(top) == before
    array[:20] = VALUES[:20]
    same(array[:], VALUES)


def mutated(rng, data):
    at = rng.randrange(len(data))
    words = [
        b"-1",
        b"9" * 12,
        b"[",
        b"{}",
        b"null",
        b"\xff\xff\xff\x7f",
        b"1e999",
        b"!!int x",
        b"*",
    ]
    new = rng.choice([rng.randbytes(1), bytes([data[at] ^ 1 << rng.randrange(8)]), *words])
    return rng.choice([data[:at], *(data[:at] + new + data[at + n :] for n in (0, 1, len(new)))])


@pytest.mark.parametrize("rounds", [8, pytest.param(40, marks=pytest.mark.soak)])
def test_mutated_files_raise_only_our_errors(top, rounds):
    rng = random.Random(0)
    with opened(top, writable=False) as store:
        for file in sorted(each for each in top.glob("*/**/*") if each.is_file()):
            good = file.read_bytes()
            for _ in range(rounds):
                file.write_bytes(mutated(rng, good))
                assert all("\n" not in reason for _, reason in problems(store))
                if file.match("new/data/*"):
                    try:
                        same(load(store, b"new.npy"), VALUES)
                    except StoreError:
                        assert problems(store)
            file.write_bytes(good)


@pytest.mark.filterwarnings("ignore")
def test_a_header_is_taken_only_as_numpy_would_take_it():
    rng, taken = random.Random(0), 0
    for _ in range(5000):
        data = mutated(rng, npy(np.zeros((2, 3), "<M8[ns]")))
        header = read_header(BytesReader(data))
        if header and header.file_size == len(data) and set(header.raw[-40:]) <= set(b" \n"):
            array, taken = np.load(io.BytesIO(data)), taken + 1
            assert (array.dtype, array.shape) == (header.dtype, header.shape)
    assert taken > 100


@pytest.mark.parametrize("dimensions", range(1, 33))
def test_our_header_is_numpys(dimensions):
    array = np.zeros((12, *[1] * (dimensions - 1)), "<U3")
    assert npy(array)[: -array.nbytes] == Header.usual(array.dtype, array.shape).raw
