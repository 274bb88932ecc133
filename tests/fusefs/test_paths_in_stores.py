"""A location that leads into a store, on the command line and in Python."""

import multiprocessing
import os
import pickle
import stat
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pandas as pd
import pytest
import xarray as xr
import zarr
from fsspec.registry import _registry

import fusefs
from backends import places
from fusefs.zarr import ZarrStore
from tests import mounting
from tests.fusefs.cli.running import lines, values, write
from tests.mounting import refusal

FILES = {"run/a": b"1", "run/d/b": b"2", "run2/c": b"3", "top": b"4"}
OUTSIDE = {"run2/c": b"3", "top": b"4"}
NAMES = ["s.got", "s.zip", "s.sqlite"]


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def everything(top):
    return {path: path.is_file() and path.read_bytes() for path in top.rglob("*")}


@pytest.mark.parametrize("store", [*NAMES, "s.bcolz"])
def test_a_path_is_listed_and_printed(store):
    write(store, FILES)
    assert lines("ls", f"{store}/run") == ["a", "d"]
    assert lines("ls", f"{store}/run/", "d") == ["b"]
    assert lines("cat", f"{store}/run/d/b") == ["2"]
    assert values(f"{store}/run") == {"a": b"1", "d/b": b"2"}


@pytest.mark.parametrize(
    ("folder", "spelling", "key"),
    [
        (".", "s.got/packs", "packs/k"),
        (".", "s.got/./x", "x/k"),
        (".", "s.got/y/../x/", "x/k"),
        (".", "s.got/gotfs.json", "gotfs.json/k"),
        (".", "s.got/x.zarr", "x.zarr/k"),
        (".", "s.got/x.got", "x.got/k"),
        (".", "link/x", "x/k"),
        (".", "deep/x", "packs/x/k"),
        ("s.got", "x", "x/k"),
        ("s.got/packs", ".", "packs/k"),
    ],
)
def test_no_spelling_writes_into_a_stores_own_folder(tmp_path, monkeypatch, folder, spelling, key):
    fusefs.open("s.got", "w").close()
    os.makedirs("s.got/packs", exist_ok=True)
    os.symlink("s.got", "link"), os.symlink("s.got/packs", "deep")
    monkeypatch.chdir(folder)
    with fusefs.open(spelling, "w") as store:
        store.set("k", b"1")
    assert values(tmp_path / "s.got") == {key: b"1"}
    assert not [path for path in everything(tmp_path) if path.stem in ("x", "k")]


def test_a_flux_state_directory_is_a_store_and_so_is_its_database():
    lines("init", "--format", "flux", "state")
    write("state/run", {"a": b"1"})
    assert values("state/content.sqlite") == {"run/a": b"1"}
    assert values("state/content.sqlite/run") == {"a": b"1"}
    assert not os.path.exists("state/run")
    with tarfile.open("state/dump.tar", "w") as dump:
        dump.addfile(tarfile.TarInfo("empty"))
    assert places.split("state/dump.tar") == ("state/dump.tar", b"")
    assert places.split("state/new") == ("state/new", b"")


@pytest.mark.parametrize(
    "command",
    [
        "init s.got/x",
        "init s.got/x.zip",
        "init new.got/x",
        "gc s.got/run",
        "check s.got/packs",
        "status s.got/packs",
        "snapshot s.got/run v1",
        "sync s.got s.got/x",
        "sync s.got/run t.got",
        "mount --create s.got/x mnt",
    ],
)
def test_a_command_for_whole_stores_refuses_a_path(tmp_path, command):
    write("s.got", FILES)
    before = everything(tmp_path)
    assert "inside the store" in refusal(*command.split(), cwd=tmp_path)
    assert everything(tmp_path) == before


@pytest.mark.parametrize("location", ["s.got", "s.got/x"])
def test_another_format_does_not_reach_a_stores_own_files(tmp_path, location):
    write("s.got", FILES)
    before = everything(tmp_path)
    with pytest.raises(fusefs.StoreError, match="leave out the format"):
        fusefs.open(location, "w+", format="dir")
    assert everything(tmp_path) == before


def test_a_store_that_lies_in_anothers_folder_still_opens():
    write("s.got", FILES), write("inner", {"d/own": b"5"})
    os.rename("inner", "s.got/inner")
    assert values("s.got/inner") == {"d/own": b"5"}
    assert values("s.got/inner/d") == {"own": b"5"}


def test_a_plain_folder_is_its_own_store_at_any_depth(tmp_path):
    write("s.zarr", FILES)
    write("s.zarr/run", {"new": b"5"})
    assert (tmp_path / "s.zarr/run/new").read_bytes() == b"5"


@pytest.mark.parametrize("store", NAMES)
def test_a_missing_store_is_made_by_its_suffix_with_the_path(store):
    fusefs.open(f"{store}/a/b", "w").close()
    assert lines("ls", "-R", store) == ["a", "a/b"]


@pytest.mark.parametrize("store", NAMES)
def test_mode_w_empties_only_the_path_and_only_with_the_commit(store):
    write(store, FILES)
    fsspec.filesystem("fusefs", store=store).chmod("run", 0o700)
    mode = fsspec.filesystem("fusefs", store=store).info("run")["mode"]
    with pytest.raises(ZeroDivisionError), fusefs.open(f"{store}/run", "w") as keys:
        keys.set("x", bytes(1 // 0))
    assert values(store) == FILES
    with fusefs.open(f"{store}/run", "w") as keys:
        keys.set("e/x", b"5")
        assert keys.list_dir("") == (set(), {"e"})
    assert values(store) == OUTSIDE | {"run/e/x": b"5"}
    assert fsspec.filesystem("fusefs", store=store).info("run")["mode"] == mode
    assert stat.S_ISDIR(mode)


def test_mode_w_refuses_a_path_whose_files_no_history_keeps():
    write("s.bcolz", FILES)
    with pytest.raises(fusefs.StoreError, match="not empty"):
        fusefs.open("s.bcolz/run", "w")
    with fusefs.open("s.bcolz/new", "w") as keys:
        keys.set("x", b"5")
    assert values("s.bcolz") == FILES | {"new/x": b"5"}


@pytest.mark.parametrize(("path", "mode"), [("no", "r"), ("no", "r+"), ("top", "r"), ("top", "w")])
def test_a_path_that_is_no_folder_is_refused(path, mode):
    write("s.got", FILES)
    with pytest.raises(fusefs.StoreError, match="has no folder"):
        fusefs.open(f"s.got/{path}", mode)
    mounting.fusefs("gc", os.path.abspath("s.got"))  # which needs the writer's lock
    assert values("s.got") == FILES


def test_history_is_about_the_path():
    write("s.got", FILES, snapshot="v1")
    write("s.got", {"run/a": b"new"}), write("s.got", {"top": b"new"})
    with fusefs.open("s.got/run", "r+") as keys:
        assert keys.diff("v1") == [("M", "a")]
        assert (len(keys.log()), len(keys.log("d"))) == (2, 1)
        keys.restore("v1")
    assert values("s.got") == FILES | {"top": b"new"}


def test_zarr_stores_under_one_timer_each_keep_to_their_path():
    write("s.got", FILES | {"one/old": b"", "two/old": b""})
    one, two = ZarrStore("s.got/one", "w"), ZarrStore("s.got/two", "w")
    assert one != two
    for number, store in enumerate((one, two), 1):
        zarr.create_array(store, shape=(2,), chunks=(1,), dtype="i1")[:] = number
    zarr.create_array(one, shape=(1,), dtype="i1", overwrite=True)[:] = 7
    one.close(), two.close()
    made = {"one/zarr.json", "one/c/0", "two/zarr.json", "two/c/0", "two/c/1"}
    assert values("s.got").keys() == FILES.keys() | made
    copy = pickle.loads(pickle.dumps(ZarrStore("s.got/two")))
    assert list(zarr.open_array(copy, mode="r")[:]) == [2, 2]


def _set_in_child(store):
    child = multiprocessing.get_context("fork").Process(target=store.set, args=("child/x", b"5"))
    child.start(), child.join()
    assert child.exitcode == 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_another_process_writes_below_the_path():
    write("s.got", FILES)
    with fusefs.open("s.got/run", "w") as keys:
        _set_in_child(keys)
        assert list(keys.list()) == ["child/x"]
    assert values("s.got") == OUTSIDE | {"run/child/x": b"5"}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_clearing_takes_what_other_processes_wrote_and_nothing_outside():
    write("s.got", FILES)
    with fusefs.open("s.got/run", "r+") as keys:
        _set_in_child(keys)
        with ZarrStore("s.got/run", "r+") as store:
            zarr.core.sync.sync(store.clear())
    assert values("s.got") == OUTSIDE
    assert values("s.got/run") == {}


def test_a_mount_shows_the_path_and_a_folder_in_it_is_no_new_store(tmp_path, mount):
    write("s.got", FILES)
    mounted = mount(tmp_path / "s.got/run")
    assert sorted(os.listdir(mounted)) == ["a", "d"]
    write(mounted / "new", {"x": b"5"})
    assert lines("cat", mounted / "new/x") == ["5"]
    mounted.unmount()
    assert values("s.got") == FILES | {"run/new/x": b"5"}


def test_a_path_in_a_bucket_is_encrypted_with_its_store(s3, tmp_path):
    with fusefs.open(s3.url("team/lab"), "w", password="pw") as keys:
        keys.set("top", b"4")
    with fusefs.open(s3.url("team/lab/run/42"), "w", password="pw") as keys:
        keys.set("a", b"SECRET")
    assert values(s3.url("team/lab"), password="pw") == {"top": b"4", "run/42/a": b"SECRET"}
    assert "inside the store" in refusal("init", s3.url("team/lab/other"))
    assert not any("/run" in key or b"SECRET" in s3.get(key) for key in s3.sizes())


def test_a_path_in_a_bucket_is_mounted(s3, mount):
    write(s3.url("lab"), FILES)
    mounted = mount(s3.url("lab/run"), "--subdir", "d")
    (mounted / "new").write_bytes(b"5")
    mounted.unmount()
    assert values(s3.url("lab")) == FILES | {"run/d/new": b"5"}


def test_a_path_leads_into_a_zip_in_a_bucket(s3, tmp_path):
    write("s.zip", FILES)
    s3.put("s.zip", (tmp_path / "s.zip").read_bytes())
    assert lines("cat", s3.url("s.zip/run/d/b")) == ["2"]


def test_a_path_leads_into_a_zip_on_the_web_unless_the_address_is_the_zip(tmp_path, monkeypatch):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a b/c", "1")
    data = (tmp_path / "a.zip").read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path not in ("/a.zip?key=1", "/b.zip/content"):
                return self.send_error(404)
            start, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            part = data[start : last + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(data)}")
            self.send_header("Content-Length", str(len(part)))
            self.send_header("ETag", '"1"')
            self.end_headers()
            return self.wfile.write(part)

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            host = f"http://127.0.0.1:{server.server_port}"
            assert values(f"{host}/a.zip/a%20b?key=1") == {"c": b"1"}
            assert values(f"{host}/b.zip/content") == {"a b/c": b"1"}
        finally:
            server.shutdown()


def test_fsspec_takes_a_path_as_its_store():
    write("s.got", FILES)
    files = pickle.loads(pickle.dumps(fsspec.filesystem("fusefs", store="s.got/run")))
    assert files.find("") == ["a", "d/b"]
    files.mv("a", "d/")
    assert values("s.got") == OUTSIDE | {"run/d/a": b"1", "run/d/b": b"2"}


@pytest.fixture
def parser_of_s3(monkeypatch):
    """fsspec asks s3fs only to strip the protocol, which its base class does alike."""
    parser = type("S3", (fsspec.AbstractFileSystem,), {"protocol": "s3"})
    monkeypatch.setitem(_registry, "s3", parser)


def _round_trip(store):
    table = pd.DataFrame({"depth": [1.5, 2.5]})
    table.to_parquet(f"fusefs://t.parquet::{store}")
    assert pd.read_parquet(f"fusefs://t.parquet::{store}").equals(table)
    table.to_csv(f"fusefs://t.csv::{store}", index=False)
    assert values(store)["t.csv"] == b"depth\n1.5\n2.5\n"
    dataset = xr.Dataset({"t": ("x", [1, 2, 3])})
    with ZarrStore(f"{store}/era.zarr", "w") as keys:
        dataset.to_zarr(keys, consolidated=False)
    assert xr.open_zarr(f"fusefs://era.zarr::{store}", consolidated=False).load().equals(dataset)


@pytest.mark.parametrize("store", ["s.got", "s.zip"])
def test_one_url_names_a_file_and_its_store_on_disk(store):
    _round_trip(store)


def test_one_url_names_a_file_and_its_store_in_a_bucket(s3, parser_of_s3):
    _round_trip(s3.url("lab"))


def test_an_option_that_would_reach_another_bucket_is_not_passed_over(parser_of_s3):
    with pytest.raises(TypeError, match="endpoint_url"):
        fsspec.core.url_to_fs("fusefs://x::s3://team/lab", s3={"endpoint_url": "http://127.0.0.1"})
