"""A store, or the spool, on a small tmpfs."""

import errno
import json
import mmap
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.mounting import FORMATS, SUFFIXES, fusefs, refusal, run, wait_until
from tests.trees import folder_contents

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="only root can mount a tmpfs")

MIB = 1 << 20
SAFE = os.urandom(300_000)


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=16m", "none", tmp_path / "disk")
    yield tmp_path / "disk"
    run("umount", "--lazy", tmp_path / "disk")


def save(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def no_room_for(path, data):
    with pytest.raises(OSError) as caught:
        save(path, data)
    return caught.value.errno == errno.ENOSPC


@pytest.fixture(params=FORMATS)
def stuck(request, disk, mount):
    """A mount with a committed file, and a further one for which the disk has no room."""
    mounted = mount(disk / f"s{SUFFIXES[request.param]}", "--create")
    save(mounted / "safe", SAFE)
    (disk / "ballast").write_bytes(bytes(13 * MIB))
    mounted.big = os.urandom(4 * MIB)
    assert no_room_for(mounted / "big", mounted.big)
    return mounted


def test_the_commit_goes_through_once_there_is_room(stuck, disk, mount):
    assert re.search("no (space|room) left", stuck.status()["last_error"], re.IGNORECASE)
    assert no_room_for(stuck / "more", b"1")
    assert "still mounted" in refusal("unmount", stuck)
    assert folder_contents(stuck) == {b"safe": SAFE, b"big": stuck.big}
    assert folder_contents(mount(stuck.store, "--read-only")) == {b"safe": SAFE}
    (disk / "ballast").unlink()
    wait_until(lambda: stuck.status()["last_error"] is None)
    stuck.kill()
    stuck.mount()
    assert folder_contents(stuck) == {b"safe": SAFE, b"big": stuck.big}
    fusefs("check", stuck.store)


def test_deleting_the_big_file_frees_the_mount(stuck):
    (stuck / "big").unlink()
    save(stuck / "small", b"1")
    stuck.remount()
    assert folder_contents(stuck) == {b"safe": SAFE, b"small": b"1"}


@pytest.mark.parametrize("stuck", ["got"], indirect=True)
def test_after_an_unmount_the_daemon_keeps_trying(stuck, disk):
    run("fusermount3", "-u", stuck)
    assert "still trying to commit" in fusefs("status", stuck.store).stdout
    assert "still trying to commit" in refusal("mount", stuck.store, stuck)
    (disk / "ballast").unlink()
    stuck.wait()
    stuck.mount()
    assert (stuck / "big").read_bytes() == stuck.big


@pytest.mark.parametrize("how", ["signal", "force"])
@pytest.mark.parametrize("stuck", ["got"], indirect=True)
def test_told_to_stop_it_saves_the_changed_files(stuck, how):
    folder = stuck.status()["rescue_folder"]
    assert folder in fusefs("status", stuck).stdout
    assert "failed to commit" in fusefs("status", "--check", stuck, check=False).stdout
    if how == "signal":
        os.kill(stuck.pid, signal.SIGTERM)
    else:
        assert folder in refusal("unmount", "--force", stuck)
    stuck.wait()
    saved = folder_contents(Path(folder))
    assert saved.pop(b".fusefs-changes.json") and saved == {b"big": stuck.big}
    assert folder in json.loads(fusefs("status", "--json").stdout)["rescued"]


@pytest.mark.parametrize("format", FORMATS)
def test_a_store_and_its_spool_on_one_full_disk(format, disk, mount):
    env = os.environ | {"XDG_CACHE_HOME": str(disk / "cache")}
    mounted = mount(disk / f"s{SUFFIXES[format]}", "--create", env=env)
    save(mounted / "safe", SAFE)
    assert no_room_for(mounted / "big", os.urandom(20 * MIB))
    (mounted / "big").unlink()

    def has_room():  # the kernel tells us a little later that the file is closed and forgotten
        try:
            save(mounted / "small", SAFE)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return False
        return True

    wait_until(has_room)
    mounted.remount()
    assert folder_contents(mounted) == {b"safe": SAFE, b"small": SAFE}


def test_a_large_write_is_refused_while_the_spool_has_no_room_at_all(disk, mount, tmp_path):
    mounted = mount(tmp_path / "s.zip", "--create", env=os.environ | {"XDG_CACHE_HOME": str(disk)})
    assert no_room_for(disk / "ballast", bytes(20 * MIB))
    with open(mounted / "big", "wb", buffering=0) as file:
        with pytest.raises(OSError, match="No space left"):
            file.write(os.urandom(MIB))
        save(mounted / "small", b"1")
    mounted.remount()
    assert folder_contents(mounted) == {b"big": b"", b"small": b"1"}


@pytest.mark.parametrize("writers", [1, 4])
def test_files_may_be_larger_than_the_disk_of_the_spool(writers, disk, mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create", env=os.environ | {"XDG_CACHE_HOME": str(disk)})
    files = {b"big%d" % each: os.urandom(40 * MIB) for each in range(writers)}
    with ThreadPoolExecutor(writers) as pool:
        list(pool.map(lambda name: save(mounted / name.decode(), files[name]), files))
    mounted.remount()
    assert folder_contents(mounted) == files


@pytest.mark.parametrize("stuck", ["got"], indirect=True)
def test_no_command_passes_off_the_last_commit_as_the_latest(stuck, tmp_path):
    assert "cp -a" in refusal("copy", stuck, tmp_path / "out")
    assert "this is its last commit" in fusefs("log", stuck).stderr


@pytest.mark.parametrize("spool_too", [False, True])
@pytest.mark.parametrize("format", FORMATS)
def test_mapped_pages_are_kept_and_refused_writes_are_not(format, spool_too, disk, mount):
    env = os.environ | ({"XDG_CACHE_HOME": str(disk / "cache")} if spool_too else {})
    mounted = mount(disk / f"s{SUFFIXES[format]}", "--create", env=env)
    new = os.urandom(MIB + 5)
    save(mounted / "array", bytes(len(new)))
    for name in ("account", "other"):
        save(mounted / name, b"balance=100")
    with open(mounted / "array", "r+b") as file, open(mounted / "account", "rb", 0) as reader:
        assert reader.read() == (mounted / "other").read_bytes()
        with open(mounted / "big", "wb", buffering=0) as big:
            big.write(SAFE * 2)
            assert no_room_for(disk / "ballast", bytes(20 * MIB))
            refusal("commit", mounted)
        for name in ("account", "other"):
            with open(os.open(mounted / name, os.O_WRONLY), "wb", 0) as out, pytest.raises(OSError):
                out.write(b"balance=999")
        assert os.pread(reader.fileno(), 99, 0) == b"balance=100"
        (mounted / "other").chmod(0o600)
        assert (mounted / "other").read_bytes() == b"balance=100"
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[:] = new
            refusal("commit", mounted)
            (disk / "ballast").unlink()
            fusefs("commit", mounted)
    mounted.remount()
    assert (mounted / "array").read_bytes() == new
    assert (mounted / "account").read_bytes() == b"balance=100"
