"""Real mounts and commands on a Got store in a bucket."""

import os
import sys
import time
from pathlib import Path

import pytest

from tests.backends.got.corpus import noise, small_files, write_folder
from tests.mounting import fusefs, refusal, run, wait_until
from tests.s3 import KEY, SECRET
from tests.trees import folder_contents


@pytest.fixture
def machine(s3, mount, tmp_path):
    """machine(NAME, *FLAGS) mounts the store with the cache of that machine."""

    def make(name, *flags):
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / f"cache-{name}")}
        return mount(s3.url("store"), *flags, env=env)

    return make


def write_and_sync(path, data):
    with open(path, "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())


@pytest.mark.skipif(
    not os.access("/sys/class/bdi", os.W_OK), reason="needs root, and a /sys that can be written"
)
@pytest.mark.parametrize(("chosen", "expected"), [(None, 1024), (64, 64)])
def test_root_gets_a_longer_read_ahead_unless_one_was_chosen(machine, chosen, expected):
    writer, data = machine("a", "--create"), noise(24 << 20)
    (writer / "big").write_bytes(data)
    writer.unmount()
    reader = machine("b", "--read-only")
    device = os.stat(reader / "big").st_dev
    setting = Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb")
    if chosen:
        setting.write_text(str(chosen))
    assert (reader / "big").read_bytes() == data
    assert int(setting.read_text()) == expected


def test_a_tree_written_on_one_mount_appears_on_another(machine, tmp_path):
    write_folder(tmp_path / "source", small_files(b"d", 60) | {b"big": noise(5 << 20)})
    writer = machine("a", "--create")
    reader = machine("b", "--read-only")
    assert os.listdir(reader) == []
    run("cp", "-a", tmp_path / "source", writer)
    (writer / "done").touch()  # the timer may have committed a part of the tree
    writer.unmount()
    wait_until(lambda: os.path.exists(reader / "done"))
    assert folder_contents(reader / "source") == folder_contents(tmp_path / "source")


def test_two_mounts_that_change_one_path_both_keep_their_version(s3, machine):
    first = machine("a", "--create")
    second = machine("b", "--on-conflict", "branch")
    with open(second / "f", "wb", buffering=0) as file:
        file.write(b"second")
        write_and_sync(first / "f", b"first")
        os.fsync(file.fileno())
    listed = fusefs("branch", s3.url("store")).stdout
    [branch] = [line.split()[0] for line in listed.splitlines() if "conflict" in line]
    assert branch in fusefs("status", second).stdout
    assert (first / "f").read_bytes() == b"first"
    done = fusefs("unmount", second, check=False)
    second.wait()
    assert done.returncode == 1 and branch in done.stderr
    assert (machine("c", "--read-only", "--branch", branch) / "f").read_bytes() == b"second"


def test_a_store_copied_by_gsutil_mounts_from_the_bucket(s3, machine, tmp_path):
    write_folder(tmp_path / "source", small_files(b"d", 20) | {b"big": noise(5 << 20)})
    fusefs("copy", "--format", "got", tmp_path / "source", tmp_path / "local")
    env = os.environ | {"BOTO_CONFIG": s3.boto_config(tmp_path / "boto")}
    gsutil = Path(sys.executable).with_name("gsutil")
    run(gsutil, "rsync", "-r", tmp_path / "local", s3.url("store"), env=env)
    mounted = machine("a")
    assert folder_contents(mounted) == folder_contents(tmp_path / "source")
    write_and_sync(mounted / "new", b"1")
    fusefs("sync", s3.url("store"), tmp_path / "local")
    assert fusefs("log", tmp_path / "local").stdout == fusefs("log", s3.url("store")).stdout


def test_wrong_credentials_and_a_missing_bucket_get_one_line_at_once(s3, tmp_path):
    for command in (["mount", "--create"], ["mount"]):
        line = refusal(*command, "s3://no-such-bucket/store", tmp_path / "mnt")
        assert "the bucket of s3://no-such-bucket/store does not exist" in line
    assert "is not a Got store" in refusal("log", s3.url("nothing"))
    s3.requests.clear()
    s3.fault = lambda _: 403
    line = refusal("mount", s3.url("store"), tmp_path / "mnt")
    assert "check the credentials" in line and SECRET not in line and KEY not in line
    asked = [(each.method, each.path) for each in s3.requests]
    assert len(set(asked)) == len(asked) <= 6


@pytest.mark.soak
def test_20000_small_files_through_mounts(s3, machine, tmp_path):
    files = small_files(b"top", 20_000)
    write_folder(tmp_path / "source", files)
    writer = machine("a", "--create")
    run("cp", "-r", tmp_path / "source/top", writer)
    writer.unmount()
    looks = sum(request.status == 304 for request in s3.requests)
    print(f"write: {len(s3.requests)} requests, {looks} of them looks")
    writing = len(s3.requests)

    s3.requests.clear()
    reader = machine("b", "--read-only")
    assert (reader / "top/d7/e4/f9007").read_bytes() == files[b"top/d7/e4/f9007"]
    print(f"cold read: {len(s3.requests)} requests, {s3.received} bytes")
    assert len(s3.requests) <= 20 and s3.received <= 4 << 20

    expected = folder_contents(tmp_path / "source")
    assert folder_contents(reader) == expected
    reader.remount()
    s3.requests.clear()
    assert folder_contents(reader) == expected
    assert s3.received == 0
    assert writing <= 100


@pytest.mark.soak
def test_four_mounts_write_through_an_outage(s3, machine):
    writers = [machine("0", "--create"), *(machine(name) for name in "123")]
    end = time.monotonic() + 30
    s3.fault = lambda _: 503 if time.monotonic() < end else None
    for number, writer in enumerate(writers):
        write_folder(writer / "shared", {b"%d" % number: noise(100_000, number)})
    for writer in writers:
        writer.unmount()
    expected = {b"%d" % number: noise(100_000, number) for number in range(4)}
    assert folder_contents(machine("reader", "--read-only") / "shared") == expected
    assert len(fusefs("branch", s3.url("store")).stdout.splitlines()) == 1
