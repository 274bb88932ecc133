"""Damage spoils only the paths that use it, gives only our errors, and never wrong bytes."""

import json
import random
import shutil
from contextlib import suppress

import pytest

from backends.errors import Damaged, StoreError
from backends.flux.objects.directory import bucket_of
from tests.backends.flux.stores import (
    FilesStore,
    created,
    opened,
    problems,
    ref_of,
    sql,
    treeobj,
    val,
)
from tests.contract import NOISE
from tests.trees import contents, put, read, stored_state

ABSENT = "sha1-" + "0" * 40
BAD_ENTRIES = {
    "version": treeobj("val", "", ver=2),
    "true for a version": treeobj("val", "", ver=True),
    "type": treeobj("future", ""),
    "extra member": val(b"") | {"mode": 1},
    "no data": {"ver": 1, "type": "val"},
    "not an object": 7,
    "base64": treeobj("val", "!!!"),
    "no blobs": treeobj("valref", []),
    "a path for a blobref": treeobj("valref", ["../kvs-primary"]),
    "newline in a blobref": treeobj("valref", [ABSENT + "\n"]),
    "missing blob": treeobj("valref", [ABSENT]),
    "missing directory": treeobj("dirref", [ABSENT]),
    "no target": treeobj("symlink", {"namespace": "a"}),
    "hash function": treeobj("hdir", {"size": 1, "func": "md5", "bucket": [None]}),
    "bucket count": treeobj("hdir", {"size": 2, "func": "city32", "bucket": [None]}),
    "huge hdir": treeobj("hdir", {"size": 1 << 40, "func": "city32", "bucket": []}),
}


def use(tree, path):
    return list(tree.list(path)) if tree.stat(path).is_dir else read(tree, path)


@pytest.mark.parametrize("kind", BAD_ENTRIES)
def test_a_bad_entry_spoils_its_own_path_and_check_names_it(tmp_path, kind):
    files = FilesStore(tmp_path)
    with files.root({"d": files.dirref({"bad": BAD_ENTRIES[kind], "good": val(b"1")})}) as store:
        assert {name for name, _ in store.head.list(b"d")} == {b"bad", b"good"}
        assert read(store.head, b"d/good") == b"1"
        with pytest.raises(Damaged):
            use(store.head, b"d/bad")
        assert [each.path for each in problems(store)] == [b"d/bad"]


def test_check_names_every_path_to_a_bad_blob_and_snapshots_too(tmp_path):
    with created(tmp_path / "content.files") as store:
        put(store, {b"old": NOISE[:100]})
        store.add_snapshot("then")
        put(store, {b"old": b"", b"a/f": NOISE[:100], b"b/f": NOISE[:100]})
        assert read(store.head, b"a/f") == NOISE[:100]
        (tmp_path / "content.files" / ref_of(NOISE[:100])).write_bytes(NOISE[1:101])
        found = [(each.path, each.revision) for each in problems(store)]
        assert found == [(b"a/f", None), (b"b/f", None), (b"old", "then")]


def test_damage_that_many_roots_share_is_named_once(tmp_path):
    with created(tmp_path / "s.sqlite") as store:
        put(store, {b"d/f": NOISE[:100]})
        for index in range(110):
            put(store, {b"n": b"%d" % index})
    sql(store.location, "DELETE FROM objects WHERE object = ?", NOISE[:100])
    with opened(store.location) as store:
        assert [(each.path, each.revision) for each in problems(store)] == [(b"d/f", None)]


@pytest.mark.parametrize("left", [0, 50, 150])
def test_a_blob_of_the_wrong_length_shifts_no_later_bytes(tmp_path, left):
    files = FilesStore(tmp_path)
    entry = files.valref(NOISE[:100], b"", NOISE[100:200], NOISE[200:300])
    (files.path / entry["data"][0]).write_bytes(NOISE[:left])
    with files.root({"f": entry}) as store, pytest.raises(Damaged):
        store.head.open(b"f").read(210, 10)


def test_a_declared_size_is_not_believed(tmp_path):
    with created(tmp_path / "s.sqlite") as store:
        put(store, {b"f": b"x" * 999})
    for size in (1 << 62, 1 << 29, 1000, 998, 0, -5, "text"):
        sql(store.location, "UPDATE objects SET size = ? WHERE size != -1", size)
        with opened(store.location) as again, pytest.raises(Damaged):
            again.head.open(b"f").read(0, 10)


@pytest.mark.parametrize("name", ["content.sqlite", "content.files"])
def test_writing_the_same_bytes_again_heals_a_blob(tmp_path, name):
    data = NOISE[:999]
    with created(tmp_path / name) as store:
        put(store, {b"f": data})
    if name == "content.files":
        (tmp_path / name / ref_of(data)).write_bytes(b"short")
    else:
        sql(store.location, "UPDATE objects SET object = x'00' WHERE object = ?", data)
    with opened(store.location, writable=True) as store:
        assert store.head.stat(b"f").size != len(data)
        put(store, {b"f": data})
        assert read(store.head, b"f") == data
        assert problems(store) == []


def test_a_lost_bucket_spoils_only_its_keys(tmp_path):
    files = FilesStore(tmp_path)
    keys = {bucket_of(key, 2): key for key in "abcdefgh"}
    buckets = [treeobj("dirref", [ABSENT]), files.dirref({keys[1]: val(b"1")})]
    hashed = files.dirref({"size": 2, "func": "city32", "bucket": buckets}, "hdir")
    with files.root({"d": hashed}) as store:
        assert read(store.head, b"d/" + keys[1].encode()) == b"1"
        listing = store.head.list(b"d")
        assert next(listing)[0] == keys[1].encode()
        with pytest.raises(Damaged):
            next(listing)
        assert [each.path for each in problems(store)] == [b"d"]


def test_gc_frees_nothing_when_it_cannot_tell_what_is_needed(tmp_path):
    files = FilesStore(tmp_path)
    entry = treeobj("valref", [files.blob(b"precious")], ver=2)
    with files.root({"f": entry}, writable=True) as store:
        before = stored_state(files.path)
        with pytest.raises(Damaged, match="nothing was freed"):
            store.gc(0, lambda _: None)
        assert stored_state(files.path) == before


def test_objects_that_explode_are_refused_or_walked_once(tmp_path):
    files = FilesStore(tmp_path)
    sound, rotten = val(b""), treeobj("valref", [ABSENT])
    for _ in range(60):
        sound, rotten = (files.dirref({"a": each, "b": each}) for each in (sound, rotten))
    entries = {
        "sound": sound,
        "rotten": rotten,
        "nested": treeobj("dirref", [files.blob(b'{"data":{"a":' + b"[" * 100_000)]),
        "vast": treeobj("dirref", [files.blob(bytes(1 << 20))] * 3000),
    }
    with files.root(entries) as store:
        found = problems(store)
    assert {each.path.split(b"/")[0] for each in found} == {b"rotten", b"nested", b"vast"}
    assert "limit" in found[-1].reason


def test_mutated_tree_objects_raise_only_our_errors(tmp_path):
    files, rng = FilesStore(tmp_path), random.Random(4)
    bucket = files.dirref({"k": val(b"1")})
    entries = {
        "a": val(b"value"),
        "b": files.valref(b"x", b"y"),
        "c": treeobj("dir", {"d": bucket}),
        "e": treeobj("hdir", {"size": 1, "func": "city32", "bucket": [bucket]}),
        "f": treeobj("symlink", {"namespace": "n", "target": "a.b"}),
    }
    sound = json.dumps(treeobj("dir", entries)).encode()
    inserts = [b"", b'"', b"{", b"]", b"\xff", b"\\ud800", b"\\u0000", b"1e999", b"null", b"."]
    refused = 0
    for _ in range(400):
        at = rng.randrange(len(sound))
        blob = sound[:at] + rng.choice(inserts) + sound[at + rng.randrange(3) :]
        with files.root({"d": treeobj("dirref", [files.blob(blob)])}) as store:
            try:
                contents(store.head)
            except Damaged:
                refused += 1
                assert problems(store)
            else:
                assert not problems(store)
    assert 200 < refused < 400


@pytest.mark.parametrize("rounds", [200, pytest.param(5000, marks=pytest.mark.soak)])
def test_a_mutated_database_gives_the_right_bytes_or_our_errors(tmp_path, rounds):
    rng = random.Random(5)
    files = {b"d%d/f%d" % (n % 3, n): rng.randbytes(n * 40) * 3 for n in range(20)}
    with created(tmp_path / "sound.sqlite") as store:
        put(store, files)
        store.add_snapshot("a")
        head = store.head.id
    sound, failures = (tmp_path / "sound.sqlite").read_bytes(), 0
    right = 0
    for _ in range(rounds):
        image = bytearray(sound[: rng.randrange(len(sound))] if rng.random() < 0.1 else sound)
        for _ in range(rng.randint(1, 6)):
            # Headers and cell pointers are at the start of a page, and rows at its end.
            page = rng.randrange(len(image) // 4096 + 1) * 4096
            at = page + rng.choice([rng.randrange(-300, 120), rng.randrange(4096)])
            image[at : at + 1] = rng.randbytes(1)
        shutil.rmtree(tmp_path / "state", ignore_errors=True)
        (tmp_path / "state").mkdir()
        (tmp_path / "state" / "content.sqlite").write_bytes(image)
        with suppress(StoreError), opened(tmp_path / "state") as store:
            found = problems(store)
            for path, data in files.items():
                try:
                    assert read(store.tree(head), path) == data
                    right += 1
                except StoreError:
                    failures += 1
                    assert found
    assert failures > rounds // 4  # or the mutations would prove little
    assert right > rounds * len(files) // 4  # or refusing everything would pass
