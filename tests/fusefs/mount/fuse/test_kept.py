"""The kernel answers for a read-only mount by itself, and what it keeps is never wrong."""

import errno
import os
import random
import shutil
import time
import zipfile
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from stat import S_ISDIR, S_ISLNK, S_ISREG

import pytest

from tests.mounting import SUFFIXES, WITH_HISTORY, fusefs, run, wait_until

STALENESS = 0.1
FOLLOWING = "--read-only", "--staleness", str(STALENESS)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    top, rng = tmp_path_factory.mktemp("source"), random.Random(0)
    for number in range(120):
        path = top / f"d{number % 3}/e{number % 2}/f{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(rng.choice([0, 10, 5000, 100_000, 300_000])))
    (top / "d0/link").symlink_to("e0/f0")
    return top


def passes(top):
    """What tar, find and a shuffled read see."""
    script = (
        "tar cf - . | md5sum; find . -printf '%p %s %l\\n' | sort | md5sum; "
        "find . -type f | sort | shuf --random-source=/bin/sh | xargs cat | md5sum"
    )
    return run("bash", "-eo", "pipefail", "-c", script, cwd=top).stdout.splitlines()


def requests_of_passes(mounted, top=None):
    before = Counter(mounted.status()["requests"])
    seen = passes(top or mounted)
    spent = Counter(mounted.status()["requests"]) - before
    del spent["statfs"]  # find asks for the file system's type, which no kernel keeps.
    return seen, spent


def settled(mounted):
    """A kernel that is reclaiming memory asks again for what it has dropped, so it gets retries."""
    return any(not requests_of_passes(mounted)[1] for _ in range(3))


@pytest.mark.parametrize("name", ["s.got", "s.zip", "s.sqlite", "s.tar", "bucket"])
def test_a_second_tar_find_and_shuffled_read_send_no_request(
    name, source, mount, tmp_path, request
):
    store = request.getfixturevalue("s3").url("s") if name == "bucket" else tmp_path / name
    fusefs("copy", source, store)
    if name != "s.tar":
        fusefs("snapshot", store, "v1")
    for flags in [[]] if name == "s.tar" else [["--at", "v1"], FOLLOWING]:
        mounted = mount(store, *flags)
        seen, spent = requests_of_passes(mounted)
        assert seen[2] == passes(source)[2]
        assert spent["read"] > 50 and spent["open"] <= 1 and "release" not in spent
        time.sleep(2 * STALENESS)
        assert settled(mounted) and passes(mounted) == seen


@pytest.mark.parametrize("format", WITH_HISTORY)
def test_after_a_commit_only_what_changed_is_asked_for_again(format, source, mount, tmp_path):
    fusefs("copy", source, store := tmp_path / f"s{SUFFIXES[format]}")
    writer, reader = mount(store), mount(store, *FOLLOWING)
    spent = Counter()
    for gone in ("f7", "f13", "f19"):  # Further tries are for the reason that `settled` gives.
        assert settled(reader)
        before = Counter(reader.status()["requests"])
        (writer / "d1/e1/f1").write_text(f"changed with {gone}")
        (writer / "d1/e1" / gone).unlink()
        (writer / "d1/e1" / f"new{gone}").write_text("added")
        fusefs("commit", writer)
        wait_until(lambda gone=gone: f"new{gone}" in os.listdir(reader / "d1/e1"))
        wait_until(lambda: passes(reader)[2] == passes(writer)[2])
        spent = Counter(reader.status()["requests"]) - before
        del spent["statfs"]
        if spent["read"] == 2 and spent["readdir"] <= 6 and spent.total() <= 20:
            return
    pytest.fail(f"the mount was asked for {spent}")


def shown(top):
    """None if it has changed meanwhile."""
    found, pending = {}, [Path(top)]
    with suppress(OSError):
        for path in pending:
            mode = path.lstat().st_mode
            content = os.readlink(path) if S_ISLNK(mode) else None
            pending += path.iterdir() if S_ISDIR(mode) else ()
            found[str(path.relative_to(top))] = (
                mode,
                path.read_bytes() if S_ISREG(mode) else content,
            )
        return found | {".": (0, None)}
    return None


def change_something(top, rng, has_hard_links):
    names = [top.joinpath(*rng.choices("abc", k=rng.randint(1, 3))) for _ in range(2)]
    path, other = names
    if any(each.is_symlink() for name in names for each in name.parents):
        return
    data = rng.randbytes(rng.choice([0, 3, 3, 200_000]))
    actions = [
        lambda: path.mkdir(parents=True),
        lambda: path.is_symlink() or path.write_bytes(data),
        lambda: path.is_symlink() or run("sh", "-c", 'echo more >> "$0"', path, check=False),
        lambda: path.rename(other),
        lambda: shutil.rmtree(path),
        path.unlink,
        lambda: path.symlink_to(f"nowhere{rng.random()}"),
        lambda: has_hard_links and os.link(path, other, follow_symlinks=False),
        lambda: has_hard_links and not path.is_symlink() and path.chmod(rng.choice([0o700, 0o755])),
    ]
    try:
        rng.choice(actions[:2] + actions)()
    except OSError as error:
        assert error.errno != errno.EIO


@pytest.mark.parametrize("format", WITH_HISTORY)
@pytest.mark.parametrize("rounds", [8, pytest.param(100, marks=pytest.mark.soak)])
def test_a_follower_comes_to_show_each_commit_and_open_files_keep_their_version(
    format, rounds, mount, tmp_path
):
    rng = random.Random(rounds)
    writer = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    reader = mount(writer.store, *FOLLOWING)
    expected = {}
    for _ in range(rounds):
        files = {x: data for x, (_, data) in expected.items() if isinstance(data, bytes)}
        opened = {x: os.open(reader / x, os.O_RDONLY) for x in files}
        for _ in range(25):
            change_something(writer.path, rng, format == "got")
        # Until it is unmounted, a writer shows modes that Flux does not keep.
        writer.remount() if format == "flux" else fusefs("commit", writer)
        expected = shown(writer)
        wait_until(lambda expected=expected: shown(reader) == expected, 20)
        for name, fd in opened.items():
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            data = os.pread(fd, 1 << 20, 0)
            assert len(data) == os.fstat(fd).st_size
            has_grown = data in (content for _, content in expected.values())
            assert data == files[name] or (has_grown and data.startswith(files[name]))
            os.close(fd)


@pytest.mark.parametrize("is_writable", [False, True])
def test_a_slow_listing_has_each_lasting_entry_once_while_others_list_anew(
    is_writable, mount, tmp_path
):
    writer = mount(tmp_path / "s.got", "--create")
    names = [f"{number:04}-{'x' * 60}" for number in range(1500)]
    for name in names:
        (writer / name).touch()
    fusefs("commit", writer)
    reader = writer if is_writable else mount(writer.store, *FOLLOWING)
    assert sorted(os.listdir(reader)) == names
    seen, gone = [], set()
    for entry in os.scandir(reader):
        seen.append(entry.name)
        if len(seen) % 300 == 1:
            for name in names[len(gone) :][:40]:
                (writer / name).unlink()
                gone.add(name)
            fusefs("commit", writer)
            wait_until(lambda: len(os.listdir(reader)) == len(names) - len(gone))
    assert len(seen) == len(set(seen)) and set(names) - gone <= set(seen)


def test_a_writable_mount_keeps_listings_and_symlinks_until_a_restore(source, mount, tmp_path):
    fusefs("copy", source, store := tmp_path / "s.got")
    fusefs("snapshot", store, "v1")
    mounted = mount(store)
    for top in (mounted, mounted / ".snapshots/v1"):
        tries = (requests_of_passes(mounted, top)[1] for _ in range(4))
        assert any(x["open"] > 100 and (x["readdir"], x["readlink"]) == (0, 0) for x in tries)
    (mounted / "d0/link").unlink()
    (mounted / "d0/link").symlink_to("other")
    (mounted / "d1/new").touch()
    shutil.rmtree(mounted / "d2/e0")
    assert shown(mounted) != shown(source)
    fusefs("restore", mounted, "v1")
    assert shown(mounted) == shown(source)


@pytest.mark.parametrize("flags", [FOLLOWING, ("--at", "v1")], ids=["following", "fixed"])
def test_the_list_of_snapshots_is_never_kept(flags, source, mount, tmp_path):
    fusefs("copy", source / "d0", store := tmp_path / "s.got")
    fusefs("snapshot", store, "v1")
    folder = os.open(mount(store, *flags) / ".snapshots", os.O_RDONLY)
    assert os.listdir(folder) == ["v1"]
    fusefs("snapshot", store, "v2")
    assert os.listdir(folder) == ["v1", "v2"]
    os.close(folder)


def test_a_mounted_folder_that_others_remove_shows_no_old_files(source, mount, tmp_path):
    fusefs("copy", source, store := tmp_path / "s.got")
    writer, reader = mount(store), mount(store, *FOLLOWING, "--subdir", "d0")
    assert (reader / "e0/f0").exists() and os.listdir(reader)
    shutil.rmtree(writer / "d0")
    fusefs("commit", writer)
    wait_until(lambda: not os.path.exists(reader / "e0/f0"), 20)


def is_stale(call):
    """Until then, the kernel may still give the old entries, but never none."""
    try:
        assert call()
    except OSError as error:
        assert error.errno == errno.ESTALE
        return True
    return False


@pytest.mark.parametrize("staleness", ["0", str(STALENESS)])
@pytest.mark.parametrize("name", ["s.got", "s.zip"])
def test_a_folder_that_others_have_renamed_is_not_taken_for_empty(
    name, staleness, source, mount, tmp_path
):
    fusefs("copy", source / "d0", store := tmp_path / name / "top")
    writer = mount(store.parent)
    reader = mount(store.parent, "--read-only", "--staleness", staleness)
    folders = [os.open(reader / path, os.O_RDONLY) for path in ("top", "top/e0", "top/e1")]
    assert os.listdir(folders[1])
    (writer / "top").rename(writer / "other")
    fusefs("commit", writer)
    wait_until(lambda: os.listdir(reader) == ["other"] and not (reader / "top").exists())
    for folder in folders:
        for call in (partial(os.listdir, folder), partial(os.stat, "f3", dir_fd=folder)):
            wait_until(partial(is_stale, call), 20)
        os.close(folder)


def test_an_open_file_that_was_renamed_outlasts_a_gc(mount, tmp_path):
    writer = mount(tmp_path / "s.got", "--create")
    (writer / "d").mkdir()
    files = {"small": b"1", "d/large": random.Random(0).randbytes(300_000)}
    for name, data in files.items():
        (writer / name).write_bytes(data)
    fusefs("commit", writer)
    reader = mount(writer.store, *FOLLOWING)
    opened = [os.open(reader / name, os.O_RDONLY) for name in files]
    # The mount takes commits in turn, so it has done with each once it shows the next.
    for old in ("small", "d", "small2"):
        (writer / old).rename(writer / f"{old}2")
        fusefs("commit", writer)
        wait_until(lambda old=old: old not in os.listdir(reader))
    fusefs("gc", "--keep", "0", writer)
    assert [os.read(fd, 1 << 20) for fd in opened] == list(files.values())
    for fd in opened:
        os.close(fd)


@pytest.mark.soak
def test_more_large_files_can_be_half_read_than_have_readers(mount, tmp_path):
    data = random.Random(0).randbytes(1000) * 600
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(270):
            archive.writestr(str(number), data[number:])
    mounted = mount(tmp_path / "a.zip", "--read-only")
    files = [os.open(mounted / str(number), os.O_RDONLY) for number in range(270)]
    for offset in (0, 400_000):
        for number, fd in enumerate(files):
            assert os.pread(fd, 9, offset) == data[number + offset :][:9]
    for fd in files:
        os.close(fd)


def test_an_entry_that_only_claims_to_be_empty_fails_to_read(mount, tmp_path):
    with zipfile.ZipFile(store := tmp_path / "a.zip", "w") as archive:
        archive.writestr("f", "content")
        archive.getinfo("f").file_size = 0
    with pytest.raises(OSError, match="Input/output"):
        (mount(store, "--read-only") / "f").read_bytes()
