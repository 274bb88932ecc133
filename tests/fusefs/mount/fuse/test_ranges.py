"""copy_file_range, SEEK_HOLE and fallocate, through real mounts."""

import errno
import mmap
import os
import random
from pathlib import Path

import pytest

from tests.mounting import SUFFIXES, fusefs, run
from tests.reliability.exerciser import PUNCH_HOLE, Twins, copy_range, fallocate, seek
from tests.trees import stored_size

MIB = 1 << 20
DATA = random.Random(0).randbytes(20 * MIB)


def moved_bytes(mounted):
    """All that the daemon has read and written, from the kernel too."""
    lines = Path(f"/proc/{mounted.pid}/io").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines[:2])


def data_ranges(path):
    with open(path, "rb") as file:
        found, end = [], 0
        while (start := seek(file.fileno(), end, os.SEEK_DATA)) is not None:
            found.append((start, end := seek(file.fileno(), start, os.SEEK_HOLE)))
        return found


@pytest.fixture
def got(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    (mounted / "a").write_bytes(DATA)
    (mounted / ".snapshots/old").mkdir()
    return mounted


@pytest.mark.parametrize("source", ["a", ".snapshots/old/a"])
def test_cp_moves_no_data_and_outlasts_its_source(got, source):
    got.remount()
    moved, stored = moved_bytes(got), stored_size(got.store)
    run("cp", got / source, got / "b")
    assert moved_bytes(got) - moved < MIB / 4
    assert stored_size(got.store) - stored < 2 * MIB  # A journal's room is set aside.
    assert (got / "b").stat().st_blocks * 512 == len(DATA)
    (got / "a").unlink()
    (got / ".snapshots/old").rmdir()
    fusefs("gc", "--keep", "0", got)
    got.remount()
    assert (got / "b").read_bytes() == DATA


def test_a_copy_that_is_still_open_survives_a_kill_and_another_gc(got):
    (got / "a").unlink()
    with open(got / ".snapshots/old/a", "rb") as source, open(got / "b", "wb", 0) as target:
        copy_range(source.fileno(), target.fileno(), 5 * MIB, 7, 0)
        got.kill()
    got.clean_up()
    fusefs("snapshot", "--delete", got.store, "old")
    fusefs("gc", "--keep", "0", got.store)
    fusefs("check", got.store)
    got.mount()
    assert (got / "b").read_bytes() == DATA[7 : 7 + 5 * MIB]


def test_a_scratch_mount_shares_too(got, mount):
    got.unmount()
    scratch = mount(got.store, "--scratch")
    moved = moved_bytes(scratch)
    run("cp", scratch / "a", scratch / "b")
    assert moved_bytes(scratch) - moved < MIB / 4
    (scratch / "a").write_bytes(b"other")
    assert (scratch / "b").read_bytes() == DATA


def test_a_bucket_shares_too(s3, mount):
    mounted = mount(s3.url("s.got"), "--create")
    (mounted / "a").write_bytes(DATA)
    mounted.remount()
    moved = moved_bytes(mounted)
    run("cp", mounted / "a", mounted / "b")
    assert moved_bytes(mounted) - moved < MIB
    mounted.remount()
    assert data_ranges(mounted / "b") == [(0, len(DATA))]
    assert (mounted / "b").read_bytes() == DATA


@pytest.mark.parametrize("rounds", [12, pytest.param(400, marks=pytest.mark.soak)])
def test_shared_ranges_agree_with_the_host(got, tmp_path, rounds):
    """At any offsets, within one file, and from a source with uncommitted writes and holes."""
    rng, high = random.Random(rounds), len(DATA)
    files = [Twins(tmp_path / name, got / name, high) for name in "ab"]
    (tmp_path / "a").write_bytes(DATA)
    for number in range(rounds):
        for file in files:
            file.open()
        source, target = rng.choice(files) if number else files[0], rng.choice(files)
        source.write(rng.randrange(high - 9000), rng.randbytes(9000))
        source.write_mapped(rng.randrange(source.size - 100), rng.randbytes(100))
        source.fallocate(PUNCH_HOLE, rng.randrange(high), rng.randrange(1, MIB))
        start, offset = rng.sample([rng.randrange(4 * MIB), rng.randrange(10 * MIB, 14 * MIB)], 2)
        length = min(rng.randrange(4 * MIB, 6 * MIB), max(source.size - start, 0))
        target.read(offset, length)  # so that the kernel has pages that the copy outdates
        target.copy(source, start, offset, length)
        target.read(0, high)
        target.seek(rng.randrange(high))
        for file in files:
            file.close()
        if number % 6 == 5:
            fusefs("gc", "--keep", "0", got)
            got.remount()
    got.unmount()
    fusefs("check", got.store)
    got.mount()
    assert all((got / name).read_bytes() == (tmp_path / name).read_bytes() for name in "ab")


@pytest.mark.parametrize("length", [100, 5 * MIB])
def test_a_copy_moves_the_time(got, length):
    (got / "b").touch()
    os.utime(got / "b", (1, 1))
    with open(got / "a", "rb") as source, open(got / "b", "r+b") as target:
        copy_range(source.fileno(), target.fileno(), length, 0, 0)
    assert (got / "b").stat().st_mtime > 1


@pytest.mark.parametrize("format", ["got", "dir"])
def test_programs_keep_a_sparse_terabyte_sparse(mount, tmp_path, format):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    ranges = [(start, start + MIB) for start in (1 << 30, 1 << 39)]
    with open(mounted / "f", "wb") as file:
        file.truncate(1 << 40)
        for start, _ in ranges:
            os.pwrite(file.fileno(), DATA[:MIB], start)
    for _ in ("uncommitted", "committed"):
        assert data_ranges(mounted / "f") == ranges
        run("cp", mounted / "f", tmp_path / "copy")
        assert data_ranges(tmp_path / "copy") == ranges
        mounted.remount()
    run("tar", "-Scf", tmp_path / "f.tar", "-C", mounted, "f")
    assert data_ranges(mount(tmp_path / "f.tar") / "f") == ranges


def test_what_a_mapping_has_stored_is_no_hole(got):
    with open(got / "f", "w+b") as file:
        file.truncate(MIB)
        with mmap.mmap(file.fileno(), MIB) as mapped:
            assert data_ranges(got / "f") == []
            mapped[MIB - 1] = 1
            assert data_ranges(got / "f") == [(MIB - mmap.PAGESIZE, MIB)]


def test_a_punched_hole_takes_no_blocks_and_other_modes_are_refused(got):
    with open(got / "a", "r+b") as file:
        fallocate(file.fileno(), PUNCH_HOLE, MIB, 99 * MIB)
        with pytest.raises(OSError) as raised:
            fallocate(file.fileno(), 0x08, 0, MIB)  # to collapse a range
    assert raised.value.errno == errno.EOPNOTSUPP
    for _ in ("uncommitted", "committed"):
        found = (got / "a").stat()
        assert (found.st_size, found.st_blocks * 512) == (len(DATA), MIB)
        assert data_ranges(got / "a") == [(0, MIB)]
        got.remount()
