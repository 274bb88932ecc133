"""Plain objects in a bucket, against a real S3 service, xarray and rclone."""

import errno
import os
import random
import shutil
import threading

import pytest

import fusefs as api
from backends import formats
from backends.errors import StoreError
from backends.store import Options
from fusefs.commands.copy import CopyJob, copy_tree
from fusefs.commands.destination import Rules
from fusefs.worktree.commit.committer import Committer
from tests.mounting import fusefs, refusal, run
from tests.s3_servers import KEY, SECRET


def write(top, files):
    for name, data in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(data)
    return top


def read(top):
    return {str(x.relative_to(top)): x.read_bytes() for x in top.rglob("*") if x.is_file()}


def transfers(s3):
    """All requests but listings, and the looks for a store that find nothing."""
    return [x for x in s3.requests if "list-type" not in x.path and x.status != 404]


def test_a_zarr_is_mounted_imported_changed_and_exported(s3, mount, tmp_path):
    import obstore.store
    import xarray
    import zarr.storage

    def plain(prefix):
        keys = {"access_key_id": KEY, "secret_access_key": SECRET, "region": "us-east-1"}
        options = {"endpoint": s3.endpoint, "client_options": {"allow_http": True}}
        return zarr.storage.ObjectStore(
            obstore.store.S3Store(s3.bucket, prefix=prefix, **options, **keys)
        )

    data = xarray.Dataset({"t": ("x", list(range(1, 13)))})
    data.to_zarr(plain("in"), encoding={"t": {"chunks": (4,)}}, consolidated=False)
    mounted = mount(s3.url("in"), "--read-only")
    assert xarray.open_zarr(str(mounted), consolidated=False, chunks=None).equals(data)
    assert "zarr.json" in fusefs("ls", mounted).stdout
    fusefs("copy", s3.url("in"), store := tmp_path / "a.got")
    with api.open(store, "r+") as opened:
        opened.set("t/c/0", s3.get("in/t/c/2"))
    fusefs("copy", store, s3.url("out.zarr"))
    found = xarray.open_zarr(plain("out.zarr"), consolidated=False, chunks=None)
    assert list(found.t.values) == [9, 10, 11, 12, *range(5, 13)]


def test_a_second_copy_only_lists_yet_sees_a_change_of_the_same_size(s3, tmp_path):
    files = {"a": b"one", "d/b %41#?é+": b"two", "d/empty": b""}
    files["big"] = random.Random(1).randbytes(17 << 20)
    source, url, back = write(tmp_path / "in", files), s3.url("p"), tmp_path / "back"
    for _ in range(2):
        s3.requests.clear()
        fusefs("copy", "--format", "dir", source, url)
        fusefs("copy", url, back)
    assert transfers(s3) == []
    assert s3.sizes() == {f"p/{name}": len(data) for name, data in files.items()}
    assert read(back) == files
    write(source, {"a": b"ONE"})
    assert fusefs("copy", "--format", "dir", "--dry-run", source, url).stdout == "M a\n"
    fusefs("copy", "--format", "dir", source, url)
    fusefs("copy", url, back)
    assert read(back) == files | {"a": b"ONE"}


@pytest.mark.skipif(not shutil.which("rclone"), reason="rclone is not on PATH")
def test_rclone_agrees_with_an_export(s3, tmp_path):
    source = write(tmp_path / "in", {f"d{n % 3}/é {n}": bytes(n) for n in range(9)})
    fusefs("copy", source, s3.url("p.zarr"))
    settings = {"ENDPOINT": s3.endpoint, "ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET}
    env = {f"RCLONE_S3_{name}": value for name, value in (settings | {"PROVIDER": "Minio"}).items()}
    env |= {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    done = run("rclone", "check", source, f":s3:{s3.bucket}/p.zarr", env=env)
    assert "9 matching files" in done.stderr


def test_metadata_follows_chunks_and_deletions_come_last(s3, tmp_path):
    for key in ("stale", "kept.tmp", "t"):
        s3.put(f"p.zarr/{key}", b"old")
    files = {"zarr.json": b"{}", "t/zarr.json": b"{}", "t/zz/0": b"0", "t/zz/1": b"1"}
    command = "copy", "--delete", "--exclude", "*.tmp", write(tmp_path / "in", files)
    s3.fault = lambda request: 400 if request.path.endswith("zz/1") else None
    assert fusefs(*command, s3.url("p.zarr"), check=False).returncode == 1
    assert s3.get("p.zarr/stale") and not [key for key in s3.sizes() if key.endswith(".json")]
    s3.fault = None
    s3.requests.clear()
    fusefs(*command, s3.url("p.zarr"))
    *_, array, group, last = transfers(s3)
    assert array.path.endswith("t/zarr.json") and group.path.endswith("p.zarr/zarr.json")
    assert last.method != "PUT"
    assert set(s3.sizes()) == {f"p.zarr/{name}" for name in (*files, "kept.tmp")}


@pytest.mark.moto
def test_markers_and_a_key_that_is_also_a_prefix_are_shown_as_in_a_zip(s3):
    objects = {"": b"", "a.txt": b"file", "a.txt/": b"", "a.txt/b": b"b", "hollow/": b"", "z": b""}
    for key, data in objects.items():
        s3.put(f"p/{key}", data)
    with formats.open_store(s3.url("p"), Options()) as store:
        found = {path: info.is_dir for path, info in store.head.walk()}
        assert bytes(store.head.open(b"a~1.txt").read(0, 9)) == b"file"
    assert {path for path in found if found[path]} == {b"a.txt", b"hollow"}
    assert {path for path in found if not found[path]} == {b"a~1.txt", b"a.txt/b", b"z"}


def test_an_object_that_changes_under_a_reader_is_an_error(s3):
    for key in "ab":
        s3.put(f"p/{key}", b"old")
    with formats.open_store(s3.url("p"), Options()) as store:
        s3.put("p/a", b"new")
        s3.delete("p/b")
        for path in (b"a", b"b"):
            with pytest.raises(StoreError) as caught:
                store.head.open(path).read(0, 3)
            assert caught.value.errno == errno.EIO
        store.refresh()
        assert bytes(store.head.open(b"a").read(0, 3)) == b"new"


def test_only_a_copy_that_asks_for_it_writes_plain_objects(s3, tmp_path):
    s3.put("p/a", b"a")
    source, url = write(tmp_path / "in", {"b": b"b"}), s3.url("p")
    assert "--format dir" in refusal("copy", source, url)
    assert "no atomic commit" in refusal("mount", url, tmp_path / "mnt")
    with pytest.raises(Exception, match="no atomic commit"):
        api.open(url, "w")
    with api.open(url) as opened:
        assert bytes(opened.get("a")) == b"a"
    assert fusefs("cat", url, "a").stdout == fusefs("cat", f"{url}/a").stdout == "a"
    refusal("copy", s3.url("wrong"), tmp_path / "out")
    refusal("ls", "--format", "dir", s3.url("wrong"))
    assert s3.sizes() == {"p/a": 1}


def test_a_got_store_never_passes_for_plain_objects(s3, tmp_path):
    source, url = write(tmp_path / "in", {"b": b"b"}), s3.url("top/lab.zarr")
    fusefs("init", url)
    fusefs("copy", source, url)
    before = s3.sizes()
    assert "top/lab.zarr/b" not in before
    for prefix in (url, s3.url("top")):
        assert "Got store" in refusal("copy", "--format", "dir", "--delete", source, prefix)
    assert s3.sizes() == before
    for key in before:
        if key.count("/") == 2:
            s3.delete(key)
    assert "Got store" in refusal("ls", url)


def test_an_export_in_several_commits_keeps_its_order(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(Committer, "is_crowded", True)
    for key in ("a/deep/1", "a/2", "gone/zarr.json", "gone/0"):
        s3.put(f"p.zarr/{key}", b"old")
    files = {"a": b"file", "g/.zarray": b"{}", "g/0": b"0", "zarr.json": b"{}", "zz/0": b"1"}
    source, options = write(tmp_path / "in", files), Options(writable=True, piecemeal=True)
    with (
        formats.open_store(str(source), Options()) as origin,
        formats.open_store(s3.url("p.zarr"), options, "dir") as store,
    ):
        assert not copy_tree(CopyJob(origin.head, Rules(delete=True)), store, lambda _: None)
        assert {key[7:] for key in s3.sizes()} == {"a", "g/0", "zz/0", "gone/zarr.json", "gone/0"}
        store.finish()
    assert {key[7:]: s3.get(key) for key in s3.sizes()} == files


@pytest.mark.parametrize("name", ["out", "out.got", "out.zip"])
def test_an_import_fetches_each_object_once_and_ahead(s3, tmp_path, name):
    keys = [f"p/d{number % 2}/{number}" for number in range(40)]
    for key in keys:
        s3.put(key, key.encode())
    # The fifth of a directory is answered only once a later one has been asked for.
    asked, overlaps = threading.Event(), []

    def hold(request):
        if request.path.endswith("d0/26"):
            asked.set()
        elif request.path.endswith("d0/16"):
            overlaps.append(asked.wait(20))

    s3.fault = hold
    for _ in range(2):
        fusefs("copy", s3.url("p"), tmp_path / name)
    assert overlaps == [True]
    assert len(transfers(s3)) == len(keys)
    for key in (changed := ("p/d0/0", "p/d0/16", "p/d0/26")):
        s3.put(key, b"new")
    asked.clear()
    s3.requests.clear()
    fusefs("copy", s3.url("p"), tmp_path / name)
    assert overlaps == [True, True]
    assert len(transfers(s3)) == len(changed)


def test_a_bucket_with_versions_and_one_of_googles_are_read(s3):
    s3.put("p/a", b"a")
    s3.fault = s3.like_gcs
    assert fusefs("cat", f"gs://{s3.bucket}/p", "a").stdout == "a"
    s3.fault = None
    enable = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
    assert s3.server.ask("PUT", f"/{s3.bucket}?versioning=", enable)[0] == 200
    s3.put("p/a", b"b")
    assert fusefs("cat", s3.url("p"), "a").stdout == "b"


@pytest.mark.moto
def test_a_key_that_cannot_be_fetched_is_not_passed_over(s3):
    s3.put("p/a//b", b"a")
    s3.put("p/c", b"c")
    assert "'//'" in refusal("ls", s3.url("p"))


def test_what_no_object_can_hold_is_named_and_the_rest_is_copied(s3, tmp_path):
    source = write(tmp_path / "in", {"a": b"a", "line\nbreak": b"b"})
    (source / "link").symlink_to("a")
    done = fusefs("copy", source, s3.url("p.zarr"), check=False)
    assert done.returncode == 1 and done.stderr.count("not copied:") == 2
    assert s3.sizes() == {"p.zarr/a": 1}


def test_one_file_and_one_array_land_under_the_names_given(s3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.makedirs("t/c")
    for name in ("t/c/0", "n.csv"):
        (tmp_path / name).write_text(name)
    fusefs("copy", "t", s3.url("e.zarr/t2"))
    fusefs("copy", "--format", "dir", "n.csv", s3.url("p/new.csv"))
    assert "--format dir" in refusal("copy", "n.csv", s3.url("n.csv"))
    fusefs("copy", "--format", "dir", s3.url("e.zarr"), "back")
    fusefs("copy", s3.url("p"), "back")
    assert read(tmp_path / "back")["t2/c/0"] == b"t/c/0"
    assert read(tmp_path / "back")["new.csv"] == b"n.csv"


@pytest.mark.parametrize("name", ["a.zip", "a.txz"])
def test_an_archive_is_copied_whole_out_of_a_bucket_and_over_another(s3, tmp_path, name):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/f").write_text("new")
    fusefs("copy", tmp_path / "src", s3.url(f"x/{name}"))
    (tmp_path / "src/f").rename(tmp_path / "src/old")
    fusefs("copy", tmp_path / "src", other := tmp_path / f"other-{name}")
    fusefs("copy", "--no-unpack", s3.url(f"x/{name}"), tmp_path / name)
    fusefs("copy", "--no-unpack", tmp_path / name, other)
    assert run("bsdtar", "xOf", other, "--include", "*f").stdout == "new"
    assert other.read_bytes() == (tmp_path / name).read_bytes()
    if name == "a.txz":
        assert "--no-unpack" in refusal("copy", s3.url(f"x/{name}"), tmp_path / "out")
