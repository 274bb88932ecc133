"""Stores on disk through real mounts."""

import errno
import hashlib
import json
import os
import random
import shutil
import sysconfig

import pytest

from tests.backends.flux.stores import FilesStore, opened, stored_object, treeobj, val
from tests.mounting import fusefs, run
from tests.trees import SHARED, folder_contents, needs_samples, stored_size, stored_state

SAMPLES = SHARED / "samples" / "flux"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text()) if SAMPLES.is_dir() else {}


@needs_samples
@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample_shows_what_is_expected_and_stays_the_same(name, tmp_path, mount):
    expected, store = EXPECTED[name], shutil.copytree(SAMPLES / name, tmp_path / name)
    before = stored_state(store)
    mounted = mount(store, "--read-only")
    found = folder_contents(mounted)
    files = {
        os.fsdecode(path): {"size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
        for path, data in found.items()
        if isinstance(data, bytes)
    }
    assert {path: files.pop(path, None) for path in expected["files"]} == expected["files"]
    assert sorted(each["sha256"] for each in files.values()) == expected.get("also_somewhere", [])
    for path in expected.get("empty_dirs", []):
        assert os.listdir(mounted / path) == []
    for path, goal in expected.get("resolves", {}).items():
        assert (mounted / path).resolve(strict=True) == (mounted / goal).resolve()
    assert stored_state(store) == before
    mounted.unmount()
    fusefs("check", store)
    assert stored_state(store) == before


@pytest.mark.parametrize("part", ["json", pytest.param("", marks=pytest.mark.soak)])
def test_the_standard_library_comes_back(part, tmp_path, mount):
    source = os.path.join(sysconfig.get_path("stdlib"), part)
    names = [name for name in os.listdir(source) if name != "site-packages"]
    mounted = mount(tmp_path / "s.sqlite", "--create")
    run("cp", "-a", "--", *names, mounted, cwd=source)
    mounted.remount()
    assert sorted(os.listdir(mounted)) == sorted(names)
    run("diff", "-r", "--no-dereference", "-x", "site-packages", source, mounted)


@pytest.mark.parametrize(
    ("mib", "appends"), [(4, 50), pytest.param(64, 1000, marks=pytest.mark.soak)]
)
def test_synced_appends_leave_the_first_blobs_alone(mib, appends, tmp_path, mount):
    rng, state = random.Random(6), tmp_path / "state"
    data = rng.randbytes(mib << 20)
    mounted = mount(state, "--create", "--format", "flux")
    (mounted / "log").write_bytes(data)
    mounted.remount()
    with opened(state) as store:
        size, first = stored_size(state), stored_object(store, b"log")["data"]
    lines = [rng.randbytes(100) for _ in range(appends)]
    with open(mounted / "log", "ab", buffering=0) as file:
        for line in lines:
            file.write(line)
            os.fsync(file.fileno())
    growth = stored_size(state) - size
    print(f"the store grew by {growth / 2**20:.1f} MiB")
    assert growth < mib << 20
    mounted.remount()
    assert (mounted / "log").read_bytes() == data + b"".join(lines)
    with opened(state) as store:
        refs = stored_object(store, b"log")["data"]
    assert (refs[:mib], len(refs)) == (first, mib + appends)


def test_damage_is_eio_for_that_path_alone_and_check_names_it(tmp_path, mount):
    files = FilesStore(tmp_path)
    bad = {
        "missing": files.valref(b"gone"),
        "corrupt": files.valref(b"right"),
        "version": treeobj("val", "", ver=2),
        "type": treeobj("future", ""),
    }
    (files.path / bad["missing"]["data"][0]).unlink()
    (files.path / bad["corrupt"]["data"][0]).write_bytes(b"wrong")
    files.root(bad | {"good": val(b"1")}).close()
    mounted = mount(files.path)
    assert set(os.listdir(mounted)) == {*bad, "good"}
    for name in bad:
        with pytest.raises(OSError) as caught:
            (mounted / name).read_bytes()
        assert caught.value.errno == errno.EIO
    assert (mounted / "good").read_bytes() == b"1"
    mounted.unmount()
    report = fusefs("check", files.path, check=False)
    assert report.returncode == 1
    assert all(name in report.stdout for name in bad)
    assert "good" not in report.stdout


def test_any_root_can_be_mounted_and_compared(tmp_path, mount):
    store = tmp_path / "s.sqlite"
    mounted = mount(store, "--create", "--maxdirent", "2")
    (mounted / "d").mkdir()
    for name in ("a.txt", "b", "c"):
        (mounted / "d" / name).write_text("old")
    fusefs("snapshot", mounted, "one")
    (mounted / "d" / "a.txt").write_text("new")
    mounted.unmount()
    assert fusefs("diff", store, "one").stdout == "M d/a.txt\n"
    assert (mount(store, "--at", "one") / "d/a.txt").read_text() == "old"
    with opened(store) as direct:
        (inner,) = stored_object(direct, b"d")["data"]
    assert (mount(store, "--at", inner) / "a.txt").read_text() == "new"
