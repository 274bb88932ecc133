"""The order of files' times, each case on the host's disk and in a mount."""

import mmap
import os

import pytest

SET = 1_500_000_000 * 10**9


@pytest.fixture(params=["host", "mount"])
def top(request, mount, tmp_path):
    return tmp_path if request.param == "host" else mount(tmp_path / "s.got", "--create").path


def test_times_follow_the_order_of_writes_and_touches(top, tmp_path):
    times = []
    for _ in range(50):
        for folder in (top, tmp_path):
            (folder / "written").write_text("x")
            (folder / "touched").touch()
            times += [(folder / name).stat().st_mtime_ns for name in ("written", "touched")]
    assert times == sorted(times)


def test_a_time_outlasts_earlier_changes_to_a_mapping_and_no_later_one(top):
    with open(path := top / "array", "w+b", buffering=0) as file:
        file.truncate(2 * mmap.PAGESIZE)
        with mmap.mmap(file.fileno(), 0) as view:
            view[:4] = b"data"
            os.utime(path, ns=(SET, SET))
        os.fsync(file.fileno())
        assert (file.read(4), path.stat().st_mtime_ns) == (b"data", SET)
        os.pwrite(file.fileno(), bytes(mmap.PAGESIZE), 0)
        assert path.stat().st_mtime_ns > SET
