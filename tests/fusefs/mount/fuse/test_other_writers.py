"""A plain folder that is changed from outside while it is mounted."""

import os
import shutil

import numpy
import pytest

from tests.mounting import fusefs, run, wait_until
from tests.trees import folder_contents


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "folder/d").mkdir(parents=True)
    for name in ("a", "d/f"):
        (tmp_path / "folder" / name).write_bytes(b"old")
    return tmp_path / "folder"


@pytest.fixture
def mounted(folder, mount):
    mounted = mount(folder)
    assert len(folder_contents(mounted)) == 3  # which the kernel now has cached
    return mounted


def replace(path, data):
    path.with_name("new").write_bytes(data)
    path.with_name("new").rename(path)


@pytest.mark.parametrize("name", ["a", "renamed"])
def test_a_write_through_a_name_that_the_kernel_has_cached_is_not_lost(name, folder, mounted):
    replace(folder / "a", b"theirs")
    os.rename(mounted / "a", mounted / name)
    (mounted / name).write_bytes(b"ours")
    mounted.unmount()
    assert (folder / name).read_bytes() == b"ours"


def test_a_file_that_we_have_open_keeps_our_version_whole(folder, mounted):
    with open(mounted / "d/f", "r+b", buffering=0) as file:
        shutil.rmtree(folder / "d")
        replace(folder / "a", b"theirs")
        wait_until(lambda: (mounted / "a").read_bytes() == b"theirs")
        file.write(b"O")
    mounted.unmount()
    assert folder_contents(folder) == {b"a": b"theirs", b"d": None, b"d/f": b"Old"}


def test_their_files_stay_in_a_directory_that_we_make_or_remove(folder, mounted):
    run("sync", mounted)
    (mounted / "both").mkdir()
    (mounted / "both/ours").write_bytes(b"1")
    shutil.rmtree(mounted / "d")
    for name in ("both", "d"):
        (folder / name).mkdir(exist_ok=True)
        (folder / name / "theirs").write_bytes(b"2")
    mounted.unmount()
    files = {path for path, data in folder_contents(folder).items() if data}
    assert files == {b"a", b"both/ours", b"both/theirs", b"d/theirs"}


@pytest.mark.parametrize("theirs", [b"new", b"much longer"])
def test_our_chmod_and_their_content_both_stand(theirs, folder, mounted):
    (mounted / "a").chmod(0o600)
    replace(folder / "a", theirs)
    with open(mounted / "a", "ab") as file:
        file.write(b"+ours")
    assert (mounted / "a").read_bytes() == theirs + b"+ours"
    mounted.unmount()
    assert (folder / "a").read_bytes() == theirs + b"+ours"
    assert (folder / "a").stat().st_mode & 0o777 == 0o600


def test_their_directory_is_set_aside_when_we_take_its_name(folder, mounted):
    (mounted / "x").write_bytes(b"ours")
    (folder / "x").mkdir()
    (folder / "x/precious").write_bytes(b"theirs")
    mounted.unmount()
    assert (folder / "x").read_bytes() == b"ours"
    assert [path.read_bytes() for path in folder.glob("x.conflict-*/precious")] == [b"theirs"]


def test_a_file_that_they_have_just_made_can_be_appended_to(folder, mounted):
    assert not (mounted / "n").exists()
    (folder / "n").write_bytes(b"1")
    with open(mounted / "n", "ab") as file:
        file.write(b"2")
    assert (mounted / "n").read_bytes() == b"12"


def test_a_file_that_they_cut_under_our_edit_holds_up_no_other(folder, mounted):
    with open(mounted / "a", "ab") as file:
        file.write(b"ours")
        file.flush()
        os.truncate(folder / "a", 0)
    (mounted / "other").write_bytes(b"1")
    run("sync", mounted / "other")
    assert (folder / "other").read_bytes() == b"1"
    assert mounted.status()["last_error"]


@pytest.mark.skipif(os.getuid() != 0, reason="only root can mount a tmpfs")
def test_a_filesystem_mounted_inside_the_store_is_read_only(folder, mount):
    run("mount", "-t", "tmpfs", "none", folder / "d")
    try:
        (folder / "d/g").touch()
        with pytest.raises(OSError, match="Read-only"):
            (mount(folder) / "d/g").unlink()
    finally:
        run("umount", "--lazy", folder / "d")


@pytest.mark.parametrize("ours", ["append", "save", "stale save", "remove"])
@pytest.mark.parametrize("format", ["dir", "bcolz"])
def test_both_versions_of_a_file_are_kept_and_named(format, ours, folder, mount):
    mounted = mount(folder, "--format", format, "--staleness", "0")
    assert (mounted / "a").read_bytes() == b"old"
    fusefs("commit", mounted)
    if ours == "stale save":
        replace(folder / "a", b"old+theirs")
        (mounted / "a").write_bytes(b"old+ours")
    else:
        with open(folder / "a", "ab") as theirs:
            if ours == "append":
                with open(mounted / "a", "ab") as file:
                    file.write(b"+ours")
            elif ours == "save":
                replace(mounted / "a", b"old+ours")
            else:
                (mounted / "a").unlink()
            theirs.write(b"+theirs")
    told = fusefs("commit", mounted).stderr
    (kept,) = folder.glob("a.conflict-*")
    assert kept.read_bytes() == b"old+theirs"
    assert (
        not (folder / "a").exists()
        if ours == "remove"
        else (folder / "a").read_bytes() == b"old+ours"
    )
    assert kept.name in told and kept.name in fusefs("status", mounted).stdout
    assert kept.name in mounted.unmount().stderr


def test_equal_bytes_are_no_clash_and_a_removed_version_is_named_no_more(folder, mounted):
    for name, theirs in (("a", b"ours"), ("d/f", b"theirs")):
        (mounted / name).write_bytes(b"ours")
        replace(folder / name, theirs)
    fusefs("commit", mounted)
    (clash,) = mounted.status()["set_beside"]
    assert clash["path"] == "d/f"
    (mounted / clash["kept_as"]).unlink()
    assert not mounted.unmount().stderr
    assert folder_contents(folder) == {b"a": b"ours", b"d": None, b"d/f": b"ours"}


@pytest.mark.parametrize("name", ["x.npy", "table/x.npy"])
def test_both_versions_of_an_array_are_kept_and_a_table_gains_no_column(name, tmp_path, mount):
    store, theirs = tmp_path / "s.bcolz", tmp_path / "theirs.bcolz"
    for location, length in ((store, 3), (theirs, 5)):
        writer = mount(location, "--create")
        if "/" in name:
            (writer / "table").mkdir()
        numpy.save(writer / name, numpy.arange(length))
        writer.unmount()
    mounted, dataset = mount(store), name.removesuffix(".npy")
    numpy.save(mounted / name, numpy.arange(4))
    shutil.rmtree(store / dataset)
    shutil.copytree(theirs / dataset, store / dataset)
    fusefs("commit", mounted)
    (clash,) = mounted.status()["set_beside"]
    mounted.remount()
    assert [len(numpy.load(mounted / each)) for each in (name, clash["kept_as"])] == [4, 5]
    fusefs("check", store)
