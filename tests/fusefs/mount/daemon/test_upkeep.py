"""`gc`, `restore`, `branch` and snapshots on a store that stays mounted."""

import json
import os
import random
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pytest

import fusefs as library
from backends import formats
from backends.store import Options
from fusefs.mount.daemon.background import WORTH_COLLECTING
from tests.mounting import FORMATS, SUFFIXES, WITH_HISTORY, fusefs, refusal, run, wait_until
from tests.trees import folder_contents, stored_size

NOISE = random.Random(0).randbytes(3 << 20)


@pytest.fixture(params=WITH_HISTORY)
def mounted(request, mount, tmp_path):
    return mount(tmp_path / f"s{SUFFIXES[request.param]}", "--create")


def uncached(file):
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file.fileno(), 1 << 30, 0)


def test_gc_frees_space_and_open_files_keep_their_bytes(mounted):
    files = {name: random.Random(name).randbytes(3 << 20) for name in ("deleted", "kept", "dead")}
    for name, data in files.items():
        (mounted / name).write_bytes(data)
    fusefs("commit", mounted)
    with open(mounted / "deleted", "rb") as deleted, open(mounted / "kept", "r+b", 0) as kept:
        kept.write(b"edit")
        (mounted / "deleted").unlink()
        (mounted / "dead").unlink()
        before = stored_size(mounted.store)
        assert "freed" in fusefs("gc", "--keep", "0", mounted).stdout
        assert stored_size(mounted.store) < before - (2 << 20)
        assert uncached(deleted) == files["deleted"]
        kept.write(b"more")
        assert uncached(kept) == b"editmore" + files["kept"][8:]
    mounted.remount()
    assert folder_contents(mounted) == {b"kept": b"editmore" + files["kept"][8:]}


def test_an_open_file_of_a_snapshot_outlasts_that_snapshot(mounted):
    (mounted / "f").write_bytes(NOISE)
    fusefs("snapshot", mounted, "old")
    (mounted / "f").unlink()
    with open(mounted / ".snapshots/old/f", "rb") as file:
        fusefs("gc", "--keep", "0", mounted)
        fusefs("snapshot", "--delete", mounted, "old")
        fusefs("gc", "--keep", "0", mounted)
        assert uncached(file) == NOISE


def test_restore_shows_at_once_and_keeps_what_was_written_in_the_log(mounted):
    (mounted / "d/e").mkdir(parents=True)
    for name in ("changed", "removed", "d/e/f", "same", "becomes a folder"):
        (mounted / name).write_text(f"old {name}")
    fusefs("snapshot", mounted, "v1")
    first = folder_contents(mounted)
    (mounted / "changed").write_text("new changed")
    (mounted / "added").write_text("new")
    run("rm", "-r", mounted / "d", mounted / "removed", mounted / "becomes a folder")
    (mounted / "becomes a folder").mkdir()
    assert not (mounted / "removed").exists() and not (mounted / "d").exists()
    second, number = folder_contents(mounted), os.stat(mounted / "same").st_ino
    with open(mounted / "changed", "rb") as reading, open(mounted / "same", "ab", 0) as writing:
        fusefs("restore", mounted, "v1")
        assert (mounted / "removed").exists() and not (mounted / "added").exists()
        assert folder_contents(mounted) == first
        assert uncached(reading) == b"new changed"
        assert os.stat(mounted / "same").st_ino == number
        writing.write(b"!")
    earlier = [row["id"] for row in json.loads(fusefs("log", "--json", mounted).stdout)]
    added = [each for each in earlier if "A added" in fusefs("diff", mounted, "v1", each).stdout]
    fusefs("restore", mounted, added[0], "added", "changed")
    expected = first | {name: second[name] for name in (b"added", b"changed")}
    assert folder_contents(mounted) == expected | {b"same": b"old same!"}
    mounted.remount()
    assert folder_contents(mounted) == expected | {b"same": b"old same!"}


def test_restore_is_refused_if_it_would_change_a_file_that_is_open_for_writing(mounted):
    fusefs("snapshot", mounted, "empty")
    with open(mounted / "job.log", "wb", 0) as log:
        log.write(b"1")
        assert "job.log is open for writing" in refusal("restore", mounted, "empty")
        log.write(b"2")
    assert folder_contents(mounted) == {b"job.log": b"12"}


def test_restore_shows_hard_links_as_they_were(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    (mounted / "one").write_text("old")
    os.link(mounted / "one", mounted / "two")
    fusefs("snapshot", mounted, "v1")
    (mounted / "one").write_text("new")
    os.rename(mounted / "two", mounted / "three")
    fusefs("restore", mounted, "v1")
    assert folder_contents(mounted) == {b"one": b"old", b"two": b"old"}
    assert os.path.samefile(mounted / "one", mounted / "two")


def test_a_branch_is_made_and_deleted_through_the_mount(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    (mounted / "f").write_text("pending")
    fusefs("branch", mounted, "side")
    assert fusefs("cat", "--at", "side", mounted.store, "f").stdout == "pending"
    fusefs("branch", "--delete", mounted.store, "side")
    assert "side" not in fusefs("branch", mounted).stdout


def deleted_files_held(mounted):
    count = 0
    for each in Path(f"/proc/{mounted.pid}/fd").iterdir():
        with suppress(FileNotFoundError):  # closed since the listing
            count += os.readlink(each).endswith("(deleted)")
    return count


@pytest.mark.parametrize("format", ["got", "zip"])
def test_a_mount_with_gc_stays_within_a_few_times_its_live_size(format, mount, tmp_path):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create", "-o", "gc=0")
    for number in range(20):
        with open(mounted / "db", "wb") as file:
            file.write(data := random.Random(number).randbytes(3 << 20))
            os.fsync(file.fileno())
    wait_until(lambda: stored_size(mounted.store) <= len(data) + 2 * WORTH_COLLECTING)
    # gc deletes files before it lets go of them.
    wait_until(lambda: deleted_files_held(mounted) <= 2)  # one is the spool
    mounted.remount()
    assert (mounted / "db").read_bytes() == data


def test_a_reader_whose_root_was_collected_gets_an_error_and_no_missing_key(mounted, mount):
    for number in range(300):
        (mounted / f"{number:0100}").write_bytes(NOISE[number * 9000 :][:9000])
    fusefs("snapshot", mounted, "old")
    reader = mount(mounted.store, "--at", "old")
    run("find", mounted, "-type", "f", "-delete")
    fusefs("snapshot", "--delete", mounted, "old")
    fusefs("gc", "--keep", "0", mounted)
    for number in range(0, 300, 37):
        try:
            assert (reader / f"{number:0100}").read_bytes() == NOISE[number * 9000 :][:9000]
        except OSError as error:
            assert error.strerror == "Input/output error"


def test_snapshots_are_taken_by_themselves_only_when_something_has_changed(mount, tmp_path):
    # Making the file in the mount would change its folder, and a snapshot could catch that alone.
    with library.open(tmp_path / "s.got", "w") as keys:
        keys.set("f", b"version 0")
    mounted = mount(tmp_path / "s.got", "--snapshot-every", "1s")
    for count in (1, 2):
        (mounted / "f").write_text(f"version {count}")
        wait_until(lambda: len(os.listdir(mounted / ".snapshots")) >= count)  # noqa: B023
    run("sleep", 2.5)
    names = sorted(os.listdir(mounted / ".snapshots"))
    assert all(re.fullmatch(r"auto-\d{8}T\d{6}Z", name) for name in names)
    shown = [(mounted / ".snapshots" / name / "f").read_text() for name in names]
    assert shown == ["version 1", "version 2"]


def test_a_snapshot_dated_in_the_future_does_not_make_every_look_take_one(mount, tmp_path):
    with library.open(store := tmp_path / "s.got", "w") as keys:
        keys.set("f", b"old")
    with (
        mock.patch("time.time_ns", return_value=4 * 10**18),
        formats.open_store(str(store), Options(writable=True)) as opened,
    ):
        assert opened.add_snapshot("auto-20961002T070640Z").time_ns == 4 * 10**18
    mounted = mount(store, "--snapshot-every", "1s")
    (mounted / "f").write_text("new")
    wait_until(lambda: len(os.listdir(mounted / ".snapshots")) > 1)
    run("sleep", 2.5)
    assert len(os.listdir(mounted / ".snapshots")) == 2


def test_subdir_shows_one_folder_of_the_head_and_of_each_snapshot(mount, tmp_path):
    whole = mount(tmp_path / "s.got", "--create")
    fusefs("snapshot", whole, "without")
    (whole / "a/b").mkdir(parents=True)
    (whole / "outside").write_text("1")
    whole.unmount()
    part = mount(whole.store, "--subdir", "/a/b/")
    (part / "f").write_text("2")
    fusefs("snapshot", part, "with")
    assert os.listdir(part) == os.listdir(part / ".snapshots/with") == ["f"]
    assert os.listdir(part / ".snapshots") == ["with"]
    assert "mounted folder" in refusal("restore", whole.store, "without")
    part.unmount()
    whole.mount()
    assert folder_contents(whole) == {b"a": None, b"a/b": None, b"a/b/f": b"2", b"outside": b"1"}


@pytest.mark.parametrize(
    ("format", "flags"),
    [
        *((format, ["--subdir", "missing"]) for format in FORMATS),
        ("zip", ["--xattr"]),
        ("got", ["--at", "v1"]),
        ("got", ["--gc", "0", "--read-only"]),
        ("dir", ["--snapshot-every", "1h"]),
    ],
)
def test_a_mount_that_fails_leaves_no_new_store(format, flags, tmp_path):
    refusal("mount", "--create", *flags, tmp_path / f"s{SUFFIXES[format]}", tmp_path / "mnt")
    assert set(os.listdir(tmp_path)) <= {"mnt"}


def test_a_mount_that_fails_leaves_no_new_store_in_a_bucket(s3, tmp_path):
    refusal("mount", "--create", "--subdir", "missing", s3.url("store"), tmp_path / "mnt")
    assert s3.sizes() == {}


def test_a_change_that_cannot_be_stored_blocks_no_other_and_unmount_saves_it(mount, tmp_path):
    env = os.environ | {"XDG_STATE_HOME": str(tmp_path / "state")}
    with zipfile.ZipFile(store := tmp_path / "s.zip", "w") as archive:
        archive.writestr("damaged", NOISE)
        archive.writestr("source", "old")
    store.write_bytes(store.read_bytes().replace(NOISE[:16], bytes(16)))
    mounted = mount(store, env=env)
    with open(mounted / "damaged", "ab") as file:
        file.write(b"precious")
    os.rename(mounted / "damaged", mounted / "moved")
    (mounted / "source").unlink()
    (mounted / "other").write_text("fine")
    run("sync", mounted / "other")
    assert run("sync", mounted / "moved", check=False).returncode == 1
    wait_until(lambda: mounted.status()["waiting"] and mounted.status()["set_aside"])
    shown = wait_until(lambda: re.findall("(?s)set aside .*", fusefs("status", mounted).stdout))[0]
    assert re.search("set aside +moved: .*CRC", shown)
    checked = fusefs("status", "--check", mounted, check=False)
    assert checked.returncode == 1 and f"{mounted}: set aside: moved: " in checked.stdout
    folder = Path(refusal("unmount", mounted, env=env).split()[-1])
    mounted.wait()
    assert (folder / "moved").read_bytes().endswith(b"precious")
    rows = json.loads((folder / ".fusefs-changes.json").read_text())["changes"]
    assert [row for row in rows if "old_path" in row] == [
        {"change": "renamed", "path": "moved", "old_path": "damaged"},
        {"change": "deleted", "path": "source", "old_path": "source"},
    ]
    mounted.mount()
    assert sorted(os.listdir(mounted)) == ["damaged", "other", "source"]


def test_a_move_that_makes_a_deep_path_too_long_is_refused(mount, tmp_path):
    mounted, deepest = mount(tmp_path / "s.got", "--create"), []
    for top in ("a", "b"):
        fd = os.open(mounted, os.O_RDONLY)
        for name in (top, *["d" * 250] * 70):
            os.mkdir(name, dir_fd=fd)
            fd, _ = os.open(name, os.O_RDONLY, dir_fd=fd), os.close(fd)
        deepest.append(fd)
    with pytest.raises(OSError, match="too long"):
        os.rename(mounted / "a", "a", dst_dir_fd=deepest[1])
    list(map(os.close, deepest))
    mounted.unmount()
