import os
import posixpath

import fsspec
import pytest
from fsspec.tests import abstract

import fusefs
from backends.got.packs.disk import DiskFiles
from fusefs.fsspec import FusefsFileSystem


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
