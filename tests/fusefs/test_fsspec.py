import os
import posixpath
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
from fsspec.tests import abstract

import fusefs
from backends.got.packs.disk import DiskFiles
from fusefs.fsspec import FusefsFileSystem
from tests.mounting import run


@pytest.fixture
def store(tmp_path):
    return str(tmp_path / "s.got")


class TestFsspecsOwnSuite(
    abstract.AbstractFixtures,
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractOpenTests,
    abstract.AbstractPipeTests,
    abstract.AbstractPutTests,
):
    @pytest.fixture
    def fs(self, tmp_path):
        return FusefsFileSystem(tmp_path / "s.got")

    @pytest.fixture
    def fs_join(self):
        return posixpath.join

    @pytest.fixture
    def fs_path(self):
        return "top"


def test_pandas_pyarrow_and_duckdb_read_a_snapshot(store):
    import duckdb
    import pandas as pd
    import pyarrow.parquet

    table = pd.DataFrame({"n": range(100)})
    table.to_parquet("fusefs://d/t.parquet", storage_options={"store": store})
    with fusefs.open(store, "r+") as keys:
        keys.snapshot("v1")
    table[:1].to_parquet("fusefs://d/t.parquet", storage_options={"store": store})
    options = {"store": store, "at": "v1"}
    assert pd.read_parquet("fusefs://d/t.parquet", storage_options=options).equals(table)
    files = fsspec.filesystem("fusefs", **options)
    assert pyarrow.parquet.read_table("d", filesystem=files).num_rows == 100
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as db:
        db.register_filesystem(files)
        assert db.sql("select sum(n) from 'fusefs://d/*.parquet'").fetchall() == [(4950,)]


@pytest.mark.parametrize("suffix", ["got", "zip"])
def test_a_transaction_is_one_commit_or_none(tmp_path, suffix):
    store = tmp_path / f"s.{suffix}"
    files = FusefsFileSystem(store)
    files.pipe({"a": b"old", "b": b"old"})

    def change():
        with files.open("a", "ab") as file:
            file.write(b"er")
        files.mv("b", "d/b")
        assert FusefsFileSystem(store).find("") == ["a", "b"]

    with pytest.raises(ZeroDivisionError), files.transaction:
        change()
        raise ZeroDivisionError
    with pytest.raises(ZeroDivisionError), files.open("a", "wb") as file:
        file.write(b"half")
        raise ZeroDivisionError
    assert files.cat("*") == {"a": b"old", "b": b"old"}
    files.start_transaction()
    change()
    files.end_transaction()
    assert FusefsFileSystem(store).cat(files.find("")) == {"a": b"older", "d/b": b"old"}


@pytest.mark.parametrize(("source", "target"), [("d", "d/e"), ("d/f", "d/"), ("d/*", "d")])
def test_a_move_onto_itself_loses_nothing(store, source, target):
    files = FusefsFileSystem(store)
    files.pipe("d/f", b"1")
    with pytest.raises(OSError, match="itself"):
        files.mv(source, target, recursive=True)
    assert files.cat("d/f") == b"1"


def test_a_file_is_read_by_ranges(store, monkeypatch):
    data, sizes, read = os.urandom(12 << 20), [], DiskFiles.read
    FusefsFileSystem(store).pipe("big", data)
    monkeypatch.setattr(DiskFiles, "read", lambda *all: sizes.append(all[3]) or read(*all))
    with FusefsFileSystem(store).open("big") as file:
        file.seek(7 << 20)
        assert file.read(10) == data[7 << 20 :][:10]
    assert sum(sizes) < 3 << 20


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}])
@pytest.mark.parametrize("mode", ["w", "wb"])
def test_a_file_is_committed_by_the_end_of_its_block_unless_that_raises(store, mode, options):
    files, text = FusefsFileSystem(store), "new" if mode == "w" else b"new"
    with files.open("f", mode, **options) as kept:
        kept.write(text)
    with pytest.raises(ZeroDivisionError), files.open("f", mode, **options) as file:
        file.write(text * 2)
        raise ZeroDivisionError
    with FusefsFileSystem(store).open("f", mode.replace("w", "r"), **options) as file:
        assert file.read() == text


@pytest.mark.parametrize("name", ["s.got", "s.zip", "s.sqlite", "s.zarr", "bucket"])
def test_a_save_over_a_change_that_was_not_seen_is_a_clash(request, tmp_path, name):
    place = request.getfixturevalue("s3").url("s") if name == "bucket" else tmp_path / name
    files, other = FusefsFileSystem(place), FusefsFileSystem(place)
    files.pipe({"a": b"first", "n": b"1"})
    held = files.open("n")
    assert files.cat("n") == b"1"
    other.rm("a")  # which moves the entries of a ZIP
    files.pipe("n", b"2")
    other.pipe("n", b"3")
    for save in (lambda: files.pipe("n", b"4"), lambda: files.mv("draft", "n")):
        files.pipe("draft", b"4")
        with pytest.raises(fusefs.StoreError, match="another writer has changed 'n'"):
            save()
    assert (files.cat("n"), held.read()) == (b"3", b"1")
    files.mv("draft", "n")
    assert other.cat("n") == b"4"


def test_threads_share_commits_and_lose_no_append(s3):
    url, together = s3.url("s"), threading.Barrier(8)
    files = FusefsFileSystem(url)
    files.pipe("log", b"")

    def save(number):
        together.wait()
        files.pipe(f"part{number}", b"1")

    def append(_):
        with FusefsFileSystem(url).open("log", "ab") as file:
            file.write(b"x")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(save, range(32)))
        assert len(fusefs.open(url).log()) < 26
        list(pool.map(append, range(16)))
    assert (len(files.ls("")), files.cat("log")) == (33, b"x" * 16)


WRITERS = """
import multiprocessing, sys
from fusefs.fsspec import FusefsFileSystem
files = FusefsFileSystem(sys.argv[1])
def append(number):
    with files.open("log", "ab") as file:
        file.write(b"%d," % number)
with multiprocessing.get_context("fork").Pool(4) as pool:
    pool.map(append, range(24), 1)
"""


@pytest.mark.parametrize("name", ["s", "s.zip"])
def test_processes_wait_their_turn_and_make_one_store(tmp_path, name):
    run(sys.executable, "-c", WRITERS, tmp_path / name)
    numbers = FusefsFileSystem(tmp_path / name).cat("log").split(b",")[:-1]
    assert sorted(map(int, numbers)) == [*range(24)]


def test_nobody_waits_for_a_mount(store, mount):
    mount(store, "--create")
    with pytest.raises(fusefs.StoreError, match="mounted at"):
        FusefsFileSystem(store).pipe("f", b"")


def test_an_unknown_option_is_refused(store):
    with pytest.raises(TypeError, match="no option 'snapshot'"):
        fsspec.filesystem("fusefs", store=store, snapshot="v1")


def test_rm_with_a_depth_removes_nothing_deeper(store):
    files = FusefsFileSystem(store)
    files.pipe({"d/f": b"", "d/e/f": b""})
    with pytest.raises(OSError, match="not empty"):
        files.rm("d", recursive=True, maxdepth=1)
    files.rm("d/e", recursive=True, maxdepth=1)
    assert files.find("") == ["d/f"]
