"""No part of a damaged entry is returned, and guesses and missing checksums are told."""

import json
import os
import zipfile

import numpy
import pytest

import fusefs as library
from backends.errors import Damaged
from backends.zip import MmapZipStore
from backends.zip.read import crc
from tests.backends.zip.archives import assembled, flip, noise, opened, raw_entry, zipped
from tests.mounting import SUFFIXES, fusefs, wait_until


@pytest.fixture(params=[zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def damaged(tmp_path, request):
    data = noise(6 << 20)
    path = zipped(tmp_path / "a.zip", {"f": data}, request.param)
    flip(path, 5_000_000)
    return path


def test_no_part_of_a_damaged_entry_is_returned(damaged, mount):
    with open(mount(damaged) / "f", "rb") as file, pytest.raises(OSError, match="Input/output"):
        os.pread(file.fileno(), 8, 0)
    done = fusefs("cat", damaged, "f", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    with library.open(damaged) as store, pytest.raises(Damaged, match="CRC"):
        store.get("f", 0, 8)
    with MmapZipStore(damaged) as mapped, pytest.raises(Damaged, match="CRC"):
        mapped["f"]


def test_a_huge_entry_is_checked_beside_the_reads(damaged, monkeypatch):
    def fails():
        try:
            reader.read(0, 8)
        except Damaged:
            return True
        return False

    monkeypatch.setattr(crc, "MAX_CHECKED_FIRST", 1 << 20)
    with opened(damaged) as store:
        reader = store.head.open(b"f")
        with crc._beside:
            assert not fails()
        wait_until(fails)


def test_mount_and_copy_name_the_code_page_that_they_took(tmp_path):
    names = ["10µm.tif", "20µm.tif", "90°.tif"]
    path = assembled(tmp_path / "a.zip", *(raw_entry(each.encode("cp437")) for each in names))
    told = fusefs("copy", path, tmp_path / "out").stderr
    assert "cp437; --encoding" in told and sorted(os.listdir(tmp_path / "out")) == names
    assert "cp437; --encoding" in fusefs("copy", tmp_path / "out", path).stderr
    assert fusefs("copy", "--encoding", "cp850", path, tmp_path / "other").stderr == ""
    done = fusefs("mount", path, tmp_path / "mnt")
    fusefs("unmount", tmp_path / "mnt")
    assert done.stderr == told


@pytest.mark.parametrize(
    ("format", "flags", "count"),
    [
        *((each, [], 0) for each in ("got", "zip", "flux")),
        *((each, [], 2) for each in ("dir", "bcolz")),
        ("bcolz", ["--layout", "superchunk"], 1),
    ],
)
def test_check_counts_the_files_without_a_checksum(tmp_path, format, flags, count):
    (source := tmp_path / "source").mkdir()
    numpy.save(source / "a.npy", numpy.arange(9))
    (source / "text").write_text("1")
    fusefs("copy", *flags, source, store := tmp_path / f"s{SUFFIXES[format]}")
    assert json.loads(fusefs("check", "--json", store).stdout)["unverified"] == count
    said = {0: "", 1: "1 file had", 2: "2 files had"}[count]
    assert fusefs("check", store).stdout == "ok\n" + (said and f"{said} no checksum to verify\n")
