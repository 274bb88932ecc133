"""Values, directories and roll-ups, as they are stored."""

import errno
import json
import random
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backends import flux
from backends.changes import Change, Content, Extent
from backends.errors import Damaged, Refused
from backends.flux.disk.files import FilesBacking
from backends.flux.disk.sqlite import SqliteBacking
from backends.flux.objects.treeobj import Dir, Val, encode
from backends.store import Options
from tests.backends.flux.stores import (
    FilesStore,
    created,
    opened,
    problems,
    stored_object,
    treeobj,
    val,
)
from tests.contract import NOISE, edited, written
from tests.trees import commit, contents, info, new_dir, new_symlink, put, read

MIB = 1 << 20


@pytest.fixture
def store(tmp_path):
    with created(tmp_path / "content.files") as store:
        yield store


def calls_to(monkeypatch, kind, method):
    calls, real = [], getattr(kind, method)
    monkeypatch.setattr(kind, method, lambda *args: calls.append(args[1:]) or real(*args))
    return calls


def append(store, path, data):
    size = store.head.stat(path).size
    extents = [Extent(0, size), written(size, data)]
    commit(store, edited(store, path, path, size + len(data), extents))


def test_json_is_compact_sorted_and_raw():
    entries = dict.fromkeys(["é", "b\x1f\\u001f", "B"], Val(1, b""))
    empty = '{"data":"","type":"val","ver":1}'
    members = f'"B":{empty},"b\\u001F\\\\u001f":{empty},"é":{empty}'
    assert encode(Dir(1, entries)) == f'{{"data":{{{members}}},"type":"dir","ver":1}}'.encode()


def test_a_value_is_inline_up_to_54_bytes_and_then_in_blobs_of_a_mebibyte(store, tmp_path):
    put(store, {b"short": b"x" * 54, b"long": b"x" * 55, b"big": NOISE})
    assert stored_object(store, b"short") == val(b"x" * 54)
    assert stored_object(store, b"long")["type"] == "valref"
    refs = stored_object(store, b"big")["data"]
    pieces = [(tmp_path / "content.files" / ref).read_bytes() for ref in refs]
    assert pieces == [NOISE[:MIB], NOISE[MIB : 2 * MIB], NOISE[2 * MIB :]]


def test_an_append_adds_one_blob_and_reads_none(store, monkeypatch):
    put(store, {b"f": NOISE})
    before, old = stored_object(store, b"f")["data"], store.head.open(b"f")
    loads, puts = (calls_to(monkeypatch, FilesBacking, each) for each in ("load", "put"))
    append(store, b"f", b"more")
    assert (len(loads), len(puts)) == (0, 2)
    assert stored_object(store, b"f")["data"][:-1] == before
    assert store.head.open(b"f").extends(old)
    assert not old.extends(store.head.open(b"f"))


def test_a_value_that_outgrows_its_directory_still_extends_the_old_one(store):
    put(store, {b"f": b"one", b"other": b"two" * 30})
    old = store.head.open(b"f")
    append(store, b"f", b"two")
    assert store.head.open(b"f").extends(old)
    assert not store.head.open(b"other").extends(old)


def test_a_read_loads_only_its_blob_and_a_listing_none(tmp_path, monkeypatch):
    files = {b"d/%d" % index: NOISE[index : index + 99] for index in range(1200)}
    with created(tmp_path / "s.sqlite") as store:
        put(store, files | {b"big": NOISE})
    loads, sizes = (calls_to(monkeypatch, SqliteBacking, each) for each in ("load", "sizes"))
    with opened(tmp_path / "s.sqlite") as store:
        assert {each.size for _, each in store.head.list(b"d")} == {99}
        assert (len(loads), len(sizes)) == (2, 3)
        assert store.head.open(b"big").read(2 * MIB + 5, 9) == NOISE[2 * MIB + 5 :][:9]
        assert len(loads) == 3


def test_a_sparse_file_hashes_its_zeros_once(store, monkeypatch):
    puts = calls_to(monkeypatch, FilesBacking, "put")
    content = Content(1792 << 20, [written(1 << 30, b"middle")])
    commit(store, Change(b"f", info(0o100644, content.size), content=content))
    assert len(puts) == 3
    assert store.head.open(b"f").read((1 << 30) - 1, 8) == b"\0middle\0"


@settings(max_examples=30)
@given(st.lists(st.tuples(*[st.integers(0, 900)] * 3), max_size=6))
def test_edits_of_a_value_in_many_blobs_match_a_bytearray(tmp_path_factory, edits):
    location = str(tmp_path_factory.mktemp("edits") / "s.sqlite")
    flux.create(location, Options())
    with flux.open_store(location, Options(writable=True), blob_limit=4096) as store:
        store.blob_size = 100
        model = bytearray(NOISE[:700])
        put(store, {b"f": bytes(model)})
        assert len(stored_object(store, b"f")["data"]) == 7
        for kept, offset, length in edits:
            kept, data = min(kept, len(model)), NOISE[offset : offset + length // 4 + 1]
            end = offset + len(data)
            extents = [Extent(0, min(kept, offset)), written(offset, data), Extent(end, kept)]
            model = model[:kept].ljust(offset, b"\0")
            model[offset:end] = data
            extents = [each for each in extents if each.start < each.end]
            commit(store, edited(store, b"f", b"f", len(model), extents))
            assert read(store.head, b"f") == model


def test_a_directory_over_the_blob_limit_is_split(tmp_path):
    location = tmp_path / "content.files"
    flux.create(str(location), Options())
    files = {b"d/%d" % index: NOISE[index:][:700] for index in range(12)}
    with flux.open_store(str(location), Options(writable=True), blob_limit=500) as store:
        put(store, files)
        assert len(stored_object(store, b"d")["data"]) == 4
        with pytest.raises(Refused, match="root"):
            put(store, {b"%d" % index: b"" for index in range(30)})
    assert max(each.stat().st_size for each in location.glob("sha1-*")) == 500
    with opened(location) as store:
        assert contents(store.head) == files | {b"d": None}


def test_past_maxdirent_one_update_rewrites_one_bucket(tmp_path, monkeypatch):
    def directory():
        (ref,) = stored_object(store, b"d")["data"]
        return json.loads((tmp_path / "content.files" / ref).read_bytes())

    files = {b"d/%d" % index: b"%d" % index for index in range(200)}
    with created(tmp_path / "content.files", maxdirent=10) as store:
        put(store, dict(list(files.items())[:10]))
        assert directory()["type"] == "dir"
        put(store, files)
        before = directory()["data"]["bucket"]
        assert None in before
        puts = calls_to(monkeypatch, FilesBacking, "put")
        put(store, {b"d/7": b"new"})
        assert len(puts) == 3
        after = directory()["data"]["bucket"]
        assert sum(old != new for old, new in zip(before, after, strict=True)) == 1
    with opened(tmp_path / "content.files", writable=True) as store:
        commit(store, Change(b"d/8", None))
        store.gc(0, lambda _: None)
        del files[b"d/8"]
        assert contents(store.head) == files | {b"d": None, b"d/7": b"new"}
        assert problems(store) == []


def test_inline_directories_can_be_changed_and_strange_entries_are_kept(tmp_path):
    strange = treeobj("val", "AA==", ver=2)
    entries = {"d": treeobj("dir", {"a": val(b"1"), "strange": strange})}
    with FilesStore(tmp_path).root(entries, writable=True) as store:
        put(store, {b"d/b": b"2"})
        assert (read(store.head, b"d/a"), read(store.head, b"d/b")) == (b"1", b"2")
        assert stored_object(store, b"d/strange") == strange


def test_a_tree_may_be_deeper_than_the_stack(tmp_path):
    path = b"/".join([b"d"] * 1100)
    with created(tmp_path / "s.sqlite") as store:
        put(store, {path: b"deep"})
        store.gc(0, lambda _: None)
        assert read(store.head, path) == b"deep"
        assert problems(store) == []
        with pytest.raises(Refused, match="deep"):
            flux.roll_up(store.head)


def test_a_rolled_up_tree_unrolls_to_the_same_root(store, tmp_path):
    put(store, {b"a/b.c": NOISE, b"a/short": b"1", b"d/e/f": NOISE[:99]})
    commit(store, new_dir(b"empty"), new_symlink(b"link", b"a/short"))
    rolled = flux.roll_up(store.head)
    assert json.loads(rolled)["data"]["a"]["data"]["b%2Ec"] == val(NOISE)
    with created(tmp_path / "other.sqlite") as other:
        flux.unroll(other, rolled)
        assert other.head.id == store.head.id
        assert contents(other.head) == contents(store.head)
        with pytest.raises(Damaged, match="refer"):
            flux.unroll(other, json.dumps(treeobj("dir", {"a": stored_object(store, b"a")})))
        assert other.head.id == store.head.id


def test_a_sha256_store_stays_one(tmp_path):
    location = tmp_path / "s.sqlite"
    flux.create(str(location), Options(), "sha256")
    with opened(location, writable=True) as store:
        put(store, {b"d/f": NOISE})
        refs = [store.head.id, *stored_object(store, b"d/f")["data"]]
        assert {ref.split("-")[0] for ref in refs} == {"sha256"}
        assert read(store.head, b"d/f") == NOISE


@pytest.mark.parametrize(
    ("entry", "code"),
    [(info(stat.S_IFIFO), errno.EPERM), (info(stat.S_IFREG, 1 << 50), errno.EFBIG)],
)
def test_what_flux_cannot_hold_is_refused_at_once(store, entry, code):
    with pytest.raises(Refused) as caught:
        store.admit(b"x", entry)
    assert caught.value.errno == code


def test_an_untouched_key_looks_the_same_after_a_commit(store):
    put(store, {b"a": b"1", b"b": random.Random(1).randbytes(99)})
    before = dict(store.head.list(b""))
    put(store, {b"a": b"2"})
    assert store.head.stat(b"b") == before[b"b"]
    assert store.head.stat(b"a").stamp != before[b"a"].stamp
