"""A hole in a compressed file costs next to nothing."""

import os
import subprocess
import zipfile

import pytest

from tests.backends.zip.archives import opened, problems, prose, tool


@pytest.mark.parametrize(("method", "hole"), [("deflate", 9 << 20), ("zstd", 140 << 20)])
def test_other_programs_read_the_data_around_holes(tmp_path, mount, method, hole):
    mounted, text = mount(path := tmp_path / "a.zip", "--create", "--compress", method), prose(9999)
    with open(mounted / "f", "wb") as file:
        for _ in range(2):
            file.write(text)
            file.seek(hole, os.SEEK_CUR)
        file.truncate()
    mounted.unmount()
    tool("bsdtar", "--version")
    with subprocess.Popen(["bsdtar", "-xOf", path], stdout=subprocess.PIPE) as reader:
        for _ in range(2):
            assert reader.stdout.read(len(text)) == text
            assert all(reader.stdout.read(1 << 20) == bytes(1 << 20) for _ in range(hole >> 20))
        assert reader.stdout.read() == b""
    assert reader.returncode == 0
    with opened(path) as store:
        assert problems(store) == []


def test_a_terabyte_of_hole_is_committed(tmp_path, mount):
    mounted = mount(path := tmp_path / "a.zip", "--create", "--compress", "zstd")
    with open(mounted / "f", "wb") as file:
        file.truncate(1 << 40)
    mounted.unmount()
    with zipfile.ZipFile(path) as archive:
        assert archive.getinfo("f").file_size == 1 << 40
    assert path.stat().st_size < 40 << 20
