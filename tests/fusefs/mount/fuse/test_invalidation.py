"""The kernel keeps the entries of a read-only mount, and is told when others change them."""

import os
import time
from contextlib import suppress

import pytest

from tests.mounting import fusefs, run, wait_until

STALENESS = 0.1


@pytest.fixture
def writer(mount, tmp_path):
    writer = mount(tmp_path / "s.got", "--create")
    (writer / "d").mkdir()
    for name in "abcdefgh":
        (writer / "d" / name).write_text(name)
    os.link(writer / "d/h", writer / "d/link")
    fusefs("commit", writer)
    return writer


@pytest.fixture(params=["listed", "looked up"])
def reader(request, writer, mount):
    reader = mount(writer.store, "--read-only", "--staleness", str(STALENESS))
    for name in os.listdir((reader if request.param == "listed" else writer) / "d"):
        assert (reader / "d" / name).read_text()
    return reader


def sizes(top):
    """By `stat` alone, which reaches the daemon only if the kernel has let go of the file."""
    found = {}
    for name in [*"abcdefgh", "link", "new"]:
        with suppress(FileNotFoundError):  # not `exists`, as the file may go right after that
            found[name] = (top / "d" / name).stat()
    return {name: (each.st_mode, each.st_size, each.st_nlink) for name, each in found.items()}


def change(writer, text="longer"):
    folder = writer / "d"
    (folder / "a").write_text(text)
    (folder / "b").unlink()
    (folder / "c").chmod(0o600)
    (folder / "d").rename(folder / "new")
    (folder / "e").unlink()
    (folder / "e").mkdir()
    (folder / "e/inside").touch()
    os.link(folder / "f", writer / "other")
    (folder / "link").write_text("through the other name")


def test_a_second_pass_looks_up_no_file(writer, reader):
    (writer / "elsewhere").write_text("new")
    fusefs("commit", writer)
    wait_until((reader / "elsewhere").exists)
    time.sleep(2 * STALENESS)
    folder, before = os.open(reader / "d", os.O_PATH), reader.status()["requests"]
    for name in "abcdefg":
        os.close(os.open(name, os.O_RDONLY, dir_fd=folder))
    os.close(folder)
    assert reader.status()["requests"]["lookup"] == before["lookup"]


@pytest.mark.parametrize("others", [0, 500], ids=["few changes", "more than the kernel knows"])
def test_every_kind_of_change_shows(others, writer, reader):
    change(writer)
    for number in range(others):
        (writer / f"a{number}").touch()
    fusefs("commit", writer)
    wait_until((reader / "d/e/inside").exists, 20)
    wait_until(lambda: sizes(reader) == sizes(writer), 20)
    assert (reader / "d/a").read_text() == "longer"


def test_a_name_leads_to_the_new_file_while_the_old_one_is_open(writer, reader):
    with open(reader / "d/a", "rb", buffering=0) as file:
        (writer / "d/a").write_text("rotated")
        fusefs("commit", writer)
        wait_until(lambda: (reader / "d/a").stat().st_size == 7, 20)
        assert os.fstat(file.fileno()).st_size == 1


def test_changes_show_when_the_old_root_has_been_freed(writer, mount):
    reader = mount(writer.store, "--read-only", "--staleness", "2")
    assert sizes(reader) == sizes(writer)
    change(writer)
    fusefs("gc", "--keep", "0s", writer)
    wait_until(lambda: sizes(reader) == sizes(writer), 20)


def test_an_open_file_grows_and_a_working_directory_stays(writer, reader):
    with open(reader / "d/a", "rb", buffering=0) as file:
        folder = os.open(reader / "d", os.O_RDONLY)
        change(writer, "a and more")
        fusefs("commit", writer)
        wait_until(lambda: os.fstat(file.fileno()).st_size == 10, 20)
        wait_until(lambda: sizes(reader) == sizes(writer), 20)
        assert file.read() == b"a and more"
        assert os.readlink(f"/proc/self/fd/{folder}") == str(reader / "d")
        os.close(folder)


def test_a_file_that_is_opened_again_keeps_its_version(writer, reader):
    with open(reader / "d/a", "rb", buffering=0) as file:
        (writer / "d/a").write_text("A")
        fusefs("commit", writer)
        wait_until(lambda: (reader / "d/a").read_text() == "A", 20)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.read() == b"a"


@pytest.mark.parametrize("name", ["t.got", "t.zip"])
def test_a_file_that_is_opened_again_outlasts_its_removal_and_gc(name, mount, tmp_path):
    mounted = mount(tmp_path / name, "--create")
    (mounted / "f").write_text("kept")
    mounted.remount()
    assert run("cat", mounted / "f").stdout == "kept"
    with open(mounted / "f", "rb", buffering=0) as file:
        (mounted / "f").unlink()
        fusefs("gc", "--keep", "0s", mounted)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.read() == b"kept"
