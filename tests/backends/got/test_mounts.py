"""Branches and the size promises, through real mounts."""

import os

import pytest

from tests.backends.got.corpus import noise, small_files, write_folder
from tests.mounting import fusefs, refusal, run, wait_until
from tests.trees import folder_contents, stored_size


def test_a_branch_is_written_and_followed_while_gc_runs(location, mount):
    fusefs("branch", location, "side")
    writer = mount(location, "--branch", "side")
    reader = mount(location, "--branch", "side", "--read-only")
    assert str(writer.pid) in refusal("branch", "--delete", location, "side")
    for seed in range(2):
        (writer / "f").write_bytes(noise(5 << 20, seed))
        run("sync", writer / "f")
    fusefs("gc", "--keep", "0", location)
    assert stored_size(location) < 6 << 20
    (writer / "done").touch()
    writer.unmount()
    wait_until(lambda: os.path.exists(reader / "done"))
    assert folder_contents(reader) == {b"f": noise(5 << 20, 1), b"done": b""}


@pytest.mark.soak
def test_a_second_copy_is_small_and_reading_takes_little_memory(location, mount, tmp_path):
    write_folder(tmp_path / "source", small_files(b"top", 20_000))
    writer = mount(location)
    run("cp", "-r", tmp_path / "source/top", writer / "first")
    writer.remount()
    size, count = stored_size(location), sum(each.is_file() for each in location.rglob("*"))
    run("cp", "-r", tmp_path / "source/top", writer / "second")
    writer.remount()
    growth = stored_size(location) / size - 1
    with open(writer / "big", "wb") as file:
        file.writelines(noise(1 << 20, seed) for seed in range(512))
    writer.unmount()
    reader = mount(location, "--read-only", fresh=True)
    run("diff", "-r", tmp_path / "source/top", reader / "second")
    run("dd", f"if={reader / 'big'}", "of=/dev/null", "bs=1M")
    print(f"second copy: {growth:.1%}, files: {count}, peak: {reader.peak_mib():.0f} MiB")
    assert growth <= 0.1 and count <= 200 and reader.peak_mib() <= 150


def test_gc_through_a_mount_names_what_holds_deleted_files_and_then_frees_them(location, mount):
    def is_stored(data):
        return any(data in each for each in folder_contents(location).values() if each)

    files = {name: noise(200, seed) for seed, name in enumerate([b"kept", b"open", b"secret"])}
    writer = mount(location, "--compress", "none")
    write_folder(writer / ".", files)
    fusefs("snapshot", writer / ".", "before")
    with open(writer / "open", "rb") as file:
        (writer / "open").unlink()
        (writer / "secret").unlink()
        assert "still held by snapshots 'before'" in fusefs("gc", "--keep", "0", location).stdout
        fusefs("snapshot", "--delete", writer / ".", "before")
        said = fusefs("gc", "--keep", "0", location).stdout
        assert said.splitlines()[1:] == ["still held by open files 'open'"]
        assert not is_stored(files[b"secret"]) and file.read() == files[b"open"]
    wait_until(lambda: "held" not in fusefs("gc", "--keep", "0", location).stdout)
    assert [name for name, data in files.items() if is_stored(data)] == [b"kept"]
