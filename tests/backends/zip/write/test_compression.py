import os
import zipfile

import pytest

from backends import formats
from backends.changes import Change
from backends.errors import StoreError
from backends.store import Options
from backends.zip.write import packer
from tests.backends.zip.archives import (
    created,
    files_of,
    flip,
    noise,
    opened,
    passes_every_tool,
    problems,
    prose,
    shown,
    tool,
    zipped,
)
from tests.contract import moved
from tests.trees import commit, put

TEXT = prose(2_500_000)
SHRINKING = {b"large": TEXT, b"late": noise(1 << 20) + TEXT[:99_999], b"whole": TEXT[: 2 << 20]}
SHRINKING |= {b"d/%d" % each: TEXT[each : each + 90_000] for each in range(20)}
STORED = {b"empty": b"", b"one": b"1", b"noise": noise(9000), b"video": noise(2_500_000)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zip"


def methods(path):
    with zipfile.ZipFile(path) as archive:
        return {e.filename.encode(): e.compress_type for e in archive.infolist() if not e.is_dir()}


@pytest.mark.parametrize(("option", "method"), [("deflate", 8), ("zstd:1", 93), ("none", 0)])
def test_new_entries_are_compressed_if_they_shrink(path, option, method):
    created(path).close()
    with opened(path, writable=True, compress=option) as store:
        put(store, SHRINKING | STORED)
    assert methods(path) == dict.fromkeys(SHRINKING, method) | dict.fromkeys(STORED, 0)
    assert files_of(shown(path)) == SHRINKING | STORED
    assert path.read_bytes().index(STORED[b"video"]) % 8 == 0
    with open(path, "rb") as file:
        assert tool("bsdtar", "-xOf", "-", "large", stdin=file).stdout == TEXT.decode()
    if method != 93:
        passes_every_tool(path)


def test_a_large_entry_that_only_seemed_to_shrink_is_stored(path, monkeypatch):
    monkeypatch.setattr(packer.Packer, "_shrinks", lambda *_: True)
    files = {b"a": STORED[b"video"], b"b": TEXT}
    with opened(zipped(path, {}), writable=True, compress="deflate") as store:
        put(store, files)
    assert (methods(path), shown(path)) == ({b"a": 0, b"b": 8}, files)
    passes_every_tool(path)


@pytest.mark.parametrize("option", [None, "none", "zstd"])
@pytest.mark.parametrize("how", ["written", "renamed over", "emptied first", "deleted first"])
def test_a_replaced_entry_is_deflated_again(path, option, how):
    zipped(path, {"f": TEXT[:999]}, zipfile.ZIP_BZIP2)
    with opened(path, writable=True, compress=option) as store:
        if how == "emptied first":
            put(store, {b"f": b""})
        if how == "deleted first":
            commit(store, Change(b"f", None))
        put(store, {b"draft" if how == "renamed over" else b"f": TEXT[:400_000]})
        if how == "renamed over":
            commit(store, Change(b"draft", None), moved(store, b"draft", b"f"))
    assert (methods(path), shown(path)) == ({b"f": 8}, {b"f": TEXT[:400_000]})


def test_a_damaged_file_renamed_over_a_compressed_one_stays_damaged(path):
    with opened(zipped(path, {"f": TEXT[:999]}, zipfile.ZIP_DEFLATED), writable=True) as store:
        put(store, {b"draft": TEXT[:9000]})
        flip(path, 5000)
        commit(store, Change(b"draft", None), moved(store, b"draft", b"f"))
        assert [each.path for each in problems(store)] == [b"f"]


@pytest.mark.parametrize("option", ["lz4", "", "deflate:0", "deflate:x", "zstd:23", "none:1"])
def test_a_wrong_choice_is_refused_before_anything_is_made(path, option):
    with pytest.raises(StoreError, match="; use "):
        formats.create(str(path), Options(compress=option))
    assert os.listdir(path.parent) == []
    with pytest.raises(StoreError, match="; use "):
        opened(zipped(path, {}), writable=True, compress=option)
