"""gsutil from and to mounts, with a bucket on loopback."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.mounting import FORMATS, SUFFIXES, run
from tests.trees import folder_contents


@pytest.fixture
def gsutil(s3, tmp_path):
    env = os.environ | {"BOTO_CONFIG": s3.boto_config(tmp_path / "boto")}
    few = ["-o", "GSUtil:parallel_process_count=2", "-o", f"GSUtil:state_dir={tmp_path}/gsutil"]
    return lambda *args: run(Path(sys.executable).with_name("gsutil"), *few, *args, env=env)


def files(top):
    return {path: data for path, data in folder_contents(top).items() if data is not None}


@pytest.mark.parametrize("format", FORMATS)
def test_cp_and_rsync_work_from_and_to_a_mount(format, gsutil, s3, mount, tmp_path):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    for number in range(12):
        path = mounted / f"tree/d{number % 3}/f {number}.bin"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(number * 30_000))
    (mounted / "back").mkdir()
    gsutil("-m", "cp", "-r", mounted / "tree", s3.url(""))
    gsutil("cp", "-r", s3.url("tree"), mounted / "back")
    assert files(mounted / "back/tree") == files(mounted / "tree")

    (mounted / "tree/d0/f 3.bin").unlink()
    (mounted / "tree/d1/f 4.bin").write_bytes(b"changed")
    expected = files(mounted / "tree")
    gsutil("rsync", "-r", "-d", mounted / "tree", s3.url("tree"))
    gsutil("-m", "rsync", "-r", "-d", s3.url("tree"), mounted / "back/tree")
    mounted.remount()
    assert files(mounted / "back/tree") == expected


def test_a_zarr_tree_goes_from_a_zip_through_a_bucket_into_got(gsutil, s3, mount, tmp_path):
    values = np.arange(400.0).reshape(20, 20)
    archive, got = (mount(tmp_path / name, "--create") for name in ("a.zip", "b.got"))
    zarr.open_group(archive / "g.zarr", mode="w").create_array("x", data=values, chunks=(5, 5))
    archive.remount()
    gsutil("-m", "rsync", "-r", archive, s3.url("tree"))
    gsutil("-m", "rsync", "-r", s3.url("tree"), got)
    got.remount()
    assert folder_contents(got) == folder_contents(archive)
    np.testing.assert_array_equal(zarr.open_group(got / "g.zarr", mode="r")["x"][:], values)
