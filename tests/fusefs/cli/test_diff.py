"""`diff --stat`, `--renames` and `--patch`, against Git and `patch`."""

import os
import random
import shutil
import subprocess

import click
import pytest

from backends import formats
from backends.got.fs.reader import FileReader
from backends.store import Options
from tests.fusefs.cli.running import as_json, attempt, lines, values, write
from tests.mounting import SUFFIXES, WITH_HISTORY, run
from tests.trees import commit, folder_contents, new_file, new_symlink


@pytest.fixture(params=WITH_HISTORY)
def store(request, tmp_path):
    return tmp_path / f"s{SUFFIXES[request.param]}"


@pytest.fixture
def got(tmp_path):
    return tmp_path / "s.got"


def change(store, old, new):
    """The snapshot `old` has the first files, and the head the second."""
    write(store, old, "old")
    write(source := store.with_name("new.got"), new)
    lines("copy", "--delete", source, store)


def under(folder, files):
    return {f"{folder}/{name}": data for name, data in files.items()}


def test_stat_counts_files_and_bytes_by_folder(store):
    old = {"top": b"1", "a/same": b"s", "a/edit": b"12", "a/b/gone": b"123", "from/x": b"moved"}
    new = {
        "top": b"22",
        "a/same": b"s",
        "a/edit": b"1234",
        "a/b/new": bytes(2048),
        "to/x": b"moved",
    }
    change(store, old, new)
    assert lines("diff", "--stat", store, "old") == [
        "./  1 modified (2 bytes)",
        "a/  1 modified (4 bytes)",
        "a/b/  1 added (2.0 KiB), 1 deleted (3 bytes)",
        "from/  1 deleted (5 bytes)",
        "to/  1 added (5 bytes)",
        "in all  2 added (2.0 KiB), 2 modified (6 bytes), 2 deleted (8 bytes)",
    ]
    rows = as_json("diff", "--stat", "--renames", "--depth", 1, store, "old")
    assert [{key: value for key, value in row.items() if value} for row in rows[1:]] == [
        {"path": "a", "added": 1, "modified": 1, "deleted": 1}
        | {"added_bytes": 2048, "modified_bytes": 4, "deleted_bytes": 3},
        {"path": "to", "renamed": 1, "renamed_bytes": 5},
    ]
    assert lines("diff", "--stat", store, "old", "old") == []


def test_stat_counts_a_file_that_gave_way_to_a_folder_as_deleted(got):
    write(got, {"a": b"123"}, "old")
    write(got, {"a": None})
    write(got, {"a/b": b"1"})
    shown = ["./  1 deleted (3 bytes)", "a/  1 added (1 bytes)"]
    assert lines("diff", "--stat", got, "old")[:2] == shown


def test_a_moved_folder_is_one_line_unless_something_in_it_changed(store):
    files = {"x": b"same", "y": b"same", "sub/z": b"z", "sub/empty": b""}
    start = b"alike" * 1000
    old = under("a", files) | under("b", files | {"w": start + b"1"}) | {"f": b"file"}
    new = under("c", files) | under("d", files | {"w": start + b"2"}) | {"g": b"file"}
    change(store, old, new)
    assert lines("diff", "--renames", store, "old") == [
        "D b",
        "D b/w",
        "R a -> c",
        "A d",
        "R b/sub -> d/sub",
        "A d/w",
        "R b/x -> d/x",
        "R b/y -> d/y",
        "R f -> g",
    ]
    assert as_json("diff", "--renames", store, "old")[-1] == {
        "change": "R",
        "path": "g",
        "from": "f",
    }


@pytest.mark.parametrize("seed", range(2))
def test_renames_are_those_that_git_finds(store, tmp_path, seed):
    rng = random.Random(seed)
    contents = [b"%d\n" % number for number in range(40)]
    old, new = (
        dict(
            zip(
                rng.sample([f"d/{n}" for n in range(90)], 30), rng.sample(contents, 30), strict=True
            )
        )
        for _ in range(2)
    )
    change(store, old, new)
    lines("copy", "--at", "old", store, tmp_path / "a")
    lines("copy", store, tmp_path / "b")
    git = ("git", "diff", "--no-index", "--name-status", "-M100%", "a", "b")
    rows = [line.split("\t") for line in run(*git, cwd=tmp_path, check=False).stdout.splitlines()]
    wanted = {f"{kind[0]} {' -> '.join(path[2:] for path in paths)}" for kind, *paths in rows}
    assert set(lines("diff", "--renames", store, "old")) == wanted
    assert {line[0] for line in wanted} == set("AMDR")


def test_what_was_moved_in_a_got_mount_is_not_read(got, mount, monkeypatch):
    write(got, under("d", {n: os.urandom(99) for n in "abc"}) | {"big": os.urandom(3 << 20)})
    write(got, {"one": b"twin", "two": b"twin"}, "old")
    point = mount(got)
    for source, path in {"d": "e", "big": "large", "one": "z", "two": "y"}.items():
        os.rename(point / source, point / path)
    os.chmod(point / "e/b", 0o600)
    monkeypatch.delattr(FileReader, "_slice")
    shown = ["R d -> e", "M e/b", "R big -> large", "R two -> y", "R one -> z"]
    assert lines("diff", "--renames", point, "old") == shown


def test_equal_bytes_are_a_rename_however_they_are_stored(got, mount):
    point, data = mount(got, "--create"), os.urandom(200_000)
    with open(point / "a", "wb") as file:
        file.write(data[:999])
        file.flush(), os.fsync(file.fileno())
        file.write(data[999:])
        file.truncate(1 << 40)
    lines("snapshot", point, "old")
    (point / "a").unlink()
    for name, last in {"b": b"\1", "c": b"\0"}.items():
        with open(point / name, "wb") as file:
            file.write(data)
            file.seek((1 << 40) - 1)
            file.write(last)
    assert lines("diff", "--renames", point, "old") == ["A b", "R a -> c"]


def test_a_link_is_renamed_only_to_a_link_with_its_target(got):
    lines("init", got)
    with formats.open_store(str(got), Options(writable=True)) as store:
        commit(store, new_symlink(b"a", b"x"), new_symlink(b"b", b"y"))
    lines("snapshot", got, "old")
    write(got, {"a": None, "b": None})
    with formats.open_store(str(got), Options(writable=True)) as store:
        commit(store, new_file(b"c", b"x"), new_symlink(b"d", b"y"), new_symlink(b"e", b"z"))
    assert lines("diff", "--renames", got, "old") == ["D a", "A c", "R b -> d", "A e"]


def assert_applies(store, folder, *flags):
    text = attempt("diff", "--patch", *flags, store, "old").stdout_bytes
    wanted = {os.fsencode(key): value for key, value in values(store).items()}
    for program in (("patch", "-p1", "--batch"), ("git", "apply")):
        lines("copy", "--at", "old", store, folder)
        subprocess.run(program, input=text, cwd=folder, check=True, capture_output=True)
        found = folder_contents(folder)
        assert {path: data for path, data in found.items() if data is not None} == wanted, program
        shutil.rmtree(folder)
    return text


@pytest.mark.parametrize("flags", [(), ("--renames",)])
def test_a_patch_with_moves_and_empty_files_applies(got, tmp_path, flags):
    moved = {"a b": b"1\n", "\udcff": b"2"}
    old = under("d", moved) | {"edit": b"x\n@@ y @@ z\n", "emptied": b"e\n", "gone": b"g\n"}
    new = under("e", moved) | {"edit": b"x\n@@ z @@ z\n", "emptied": b"", "new": b"n"}
    change(got, old | {"a-void": b""}, new | {"f void": b"", "g-void": b""})
    text = assert_applies(got, tmp_path / "out", *flags)
    assert (b"rename from" in text) == bool(flags)


def test_a_patch_of_hard_input_applies_and_is_about_as_short_as_that_of_diff(got, tmp_path):
    rng, rows = random.Random(0), [b"img_%d.jpg,%d\n" % (n, n % 100) for n in range(5000)]
    cases = {
        "some": (rows, [row.replace(b",0", b",7") for row in rows]),
        "all": (rows, [b"x" + row for row in rows]),
        "shuffled": (rows, rng.sample(rows, len(rows))),
        "equal": [rng.choices([b"0\n", b"1\n"], k=len(rows)) for _ in range(2)],
    }
    change(got, *({name: b"".join(x[side]) for name, x in cases.items()} for side in (0, 1)))
    text = assert_applies(got, tmp_path / "out")
    lines("copy", "--at", "old", got, tmp_path / "a")
    lines("copy", got, tmp_path / "b")
    theirs = run("diff", "-ru", "a", "b", cwd=tmp_path, check=False).stdout
    assert len(text) == pytest.approx(len(theirs), rel=0.05)


@pytest.mark.parametrize("flags", [("--stat", "--patch"), ("--depth", 1)])
def test_options_that_do_not_go_together_are_refused(got, flags):
    with pytest.raises(click.UsageError, match="--stat"):
        lines("diff", *flags, got, "old")
