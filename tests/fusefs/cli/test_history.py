import os
import pty
import subprocess

import click
import pytest

from backends import formats
from backends.errors import StoreError
from backends.got.packs.repository import Repository
from backends.store import Options
from tests.fusefs.cli.running import as_json, attempt, lines, values, write
from tests.mounting import COMMAND, SUFFIXES, WITH_HISTORY, run
from tests.trees import commit, folder_contents, new_dir, new_file, stored_state

STEPS = {
    "one": {"d/a": b"1", "b": b"1"},
    "two": {"b": b"2"},
    "three": {"d/a": b"3"},
    "four": {"d/a": None, "d/c": b"4"},
}


def with_history(store):
    for name, files in STEPS.items():
        write(store, files, name)
    return store


@pytest.fixture(params=WITH_HISTORY)
def store(request, tmp_path):
    return with_history(tmp_path / f"s{SUFFIXES[request.param]}")


@pytest.fixture
def got(tmp_path):
    return with_history(tmp_path / "s.got")


def names(*args):
    return [name for row in as_json("log", *args) for name in row["snapshots"]]


def on_a_terminal(*args):
    ours, theirs = pty.openpty()
    subprocess.run([COMMAND, *args], stdout=theirs, check=True)
    shown = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    return shown


def test_log_lists_the_roots_that_changed_a_path(store):
    assert names(store, "d/a") == names(store, "d") == ["four", "three", "one"]
    assert names(store, "b") == ["two", "one"]
    assert names(store, "d/a", "-n", 2) == ["four", "three"]
    write(store, {"b": b"5"})
    assert len(lines("log", "--snapshots", store)) == 4
    assert names("--snapshots", store, "b") == ["two", "one"]
    with pytest.raises(StoreError, match="no root has 'x'"):
        lines("log", store, "x")


def test_a_message_is_shown_as_text_and_ids_are_short_on_a_terminal(got):
    (root_id,) = lines("snapshot", got, "five", "-m", "it works\n\x1b[31m")
    assert lines("log", got)[0].endswith(r"five  four  (it works; \x1b[31m)")
    rows = as_json("log", "--snapshots", got)
    assert [row["message"] for row in rows[:2]] == ["it works\n\x1b[31m", None]
    assert on_a_terminal("log", got).split()[0].decode() == root_id[:12]
    for message in ("x" * 4097, "\udcff"):
        with pytest.raises(StoreError, match="a message must be"):
            lines("snapshot", got, "-m", message)


def test_latest_and_steps_back_give_way_to_a_name(store):
    write(store, {"b": b"5"})
    for revision, name in {"latest": "four", "HEAD~1": "four", "latest~1~1": "two"}.items():
        assert values(store, at=revision) == values(store, at=name)
    lines("restore", store, "two")
    assert values(store, at="two~1") == values(store, at="one")
    with pytest.raises(StoreError, match="goes back only to"):
        values(store, at="two~9")
    write(store, {"b": b"named"}, "latest")
    write(store, {"b": b"tilde"}, "two~1")
    assert [values(store, at=name)["b"] for name in ("latest", "two~1")] == [b"named", b"tilde"]


def test_diff_keeps_to_a_path(store):
    assert lines("diff", store, "one", "--path", "d") == ["D d/a", "A d/c"]
    assert lines("diff", store, "two", "--path", "b") == []
    with pytest.raises(StoreError, match="neither revision has"):
        lines("diff", store, "one", "--path", "x")


@pytest.mark.parametrize("program", [("patch", "-p1"), ("git", "apply")])
def test_a_patch_turns_the_old_text_into_the_new(program, tmp_path):
    old = {"a b": b"1\n2", "d/\udcff\n": b"x\ry\r\n\xe9\n", "gone": b"1\n", "bin": b"\0a"}
    new = {"a b": b"1\n3", "d/\udcff\n": b"x\rz\r\n\xe9\n", "gone": None, "new": b"\x1b[0m\n"}
    write(store := tmp_path / "s.got", old, "old")
    lines("copy", store, tmp_path / "out")
    write(store, new)
    text = attempt("diff", "--patch", store, "old").stdout_bytes
    subprocess.run(program, input=text, cwd=tmp_path / "out", check=True, capture_output=True)
    assert folder_contents(tmp_path / "out") == {
        os.fsencode(key): value for key, value in values(store).items()
    } | {b"d": None}
    write(store, {"bin": b"\0b"})
    assert "Binary files" in as_json("diff", "--patch", "--path", "bin", store, "old")[0]["patch"]
    assert rb"+\x1b[0m" in on_a_terminal("diff", "--patch", store, "old")


def test_prune_spares_what_a_person_took_and_a_dry_run_spares_all(store):
    automatic = [f"auto-2030010{day}T120000Z" for day in (1, 2, 3)]
    for name in (*automatic, "auto-mine", "auto-20301399T000000Z", "20300101T120000Z"):
        lines("snapshot", store, name)
    before, taken = stored_state(store), set(names(store))
    with pytest.raises(click.UsageError, match="say what to keep"):
        lines("prune", "--keep-last", 0, store)
    shown = lines("prune", "--keep-daily", 2, "--dry-run", store)
    assert shown == [f"would delete {automatic[0]}", "would keep 2 of 3 automatic snapshots"]
    assert stored_state(store) == before
    lines("prune", "--keep-daily", 2, store)
    assert set(names(store)) == taken - {automatic[0]}


def test_a_dry_run_of_gc_says_about_what_it_would_free(got):
    write(got, {"big": os.urandom(3 << 20)})
    write(got, {"big": None})
    before = stored_state(got)
    freed, moved, held = lines("gc", "--dry-run", "--keep", 0, got)
    assert freed == "would free about 3.0 MiB" and moved.startswith("would move about ")
    assert held == "still held by snapshots 'four', 'one', 'three', 'two'"
    assert stored_state(got) == before


def test_a_path_in_a_mount_stands_for_the_mount_and_for_that_path(got, mount, monkeypatch):
    mounted = mount(got)
    monkeypatch.chdir(mounted / "d")
    (mounted / "d/link").symlink_to("/etc")
    lines("snapshot", ".", "five")
    assert as_json("status", ".")["store"]["location"] == str(got)
    assert names("a") == names(".", "a") == ["four", "three", "one"]
    assert lines("diff", ".", "one") == ["D d/a", "A d/c", "A d/link"]
    assert lines("ls", ".") == ["c", "link"]
    assert lines("ls", "link") == ["link"]
    assert lines("cat", "--at", "one", "a") == lines("cat", "--at", "one", ".", "../b") == ["1"]
    with pytest.raises(StoreError, match="no snapshots or history"):
        lines("prune", "--keep-last", 1, ".")
    # What is a store itself is opened as one only with --format.
    run("zip", "-q", "paper.docx", "c")
    lines("init", "inner.zarr")
    lines("init", "inner")
    for name, format in {"paper.docx": "zip", "inner.zarr": "dir", "inner": "got"}.items():
        assert as_json("status", name)["store"]["location"] == str(got)
        found = as_json("status", "--format", format, name)["store"]
        assert (found["location"], found["format"]) == (str(mounted / "d" / name), format)
    monkeypatch.chdir("/")


def test_a_folder_in_a_mount_is_not_taken_for_a_store_with_nothing_to_free(got, mount):
    mounted = mount(got)
    for folder in ("d", "era.zarr", "table.bcolz"):
        (mounted / folder).mkdir(exist_ok=True)
        for option in ("--keep=0", "--dry-run"):
            with pytest.raises(StoreError, match=f"name its mount, {os.fspath(mounted)}$"):
                lines("gc", option, mounted / folder)


def test_restore_in_a_mount_touches_only_what_is_named_and_can_be_undone(store, mount):
    mounted = mount(store)
    (mounted / "b").write_bytes(b"late")
    lines("restore", mounted / "d/a", "one")
    expected = {b"b": b"late", b"d": None, b"d/a": b"1", b"d/c": b"4"}
    assert folder_contents(mounted) == expected
    with pytest.raises(StoreError, match="has no 'd/c'"):
        lines("restore", mounted / "d", "two", "../b", "c")
    lines("restore", mounted / "d", "three")
    assert folder_contents(mounted) == {b"b": b"late", b"d": None, b"d/a": b"3"}
    lines("restore", store, "HEAD~1")
    assert folder_contents(mounted) == expected


def test_a_mount_of_a_folder_stands_for_that_folder(got, mount, tmp_path):
    mounted = mount(got, "--subdir", "d")
    assert lines("ls", mounted) == ["c"]
    assert names(mounted / "a") == ["four", "three", "one"]
    lines("copy", mounted, tmp_path / "out")
    assert values(tmp_path / "out") == {"c": b"4"}
    lines("restore", mounted, "one")
    assert values(got) == {"d/a": b"1", "b": b"2"}


def test_prune_and_messages_go_through_a_mount(store, mount):
    mounted = mount(store)
    for day in (1, 2):
        lines("snapshot", mounted, f"auto-2030010{day}T120000Z")
    lines("snapshot", mounted, "auto-20290101T120000Z", "-m", "mine")
    assert lines("prune", "--keep-last", 1, store)[:-1] == ["deleted auto-20300101T120000Z"]
    assert len(os.listdir(mounted / ".snapshots")) == len(STEPS) + 2
    assert as_json("log", mounted)[0]["message"] == "mine"


def test_one_path_costs_the_same_in_a_store_of_any_size(tmp_path, monkeypatch):
    reads, get = [], Repository.get
    monkeypatch.setattr(Repository, "get", lambda *args: reads.append(1) or get(*args))

    def costs(folders):
        location = str(tmp_path / f"{folders}.got")
        formats.create(location, Options())
        with formats.open_store(location, Options(writable=True)) as store:
            changes = [new_dir(b"%03d" % each) for each in range(folders)]
            changes += [
                new_file(b"%03d/%03d" % divmod(each, 100), b"x") for each in range(folders * 100)
            ]
            commit(store, *changes)
            store.add_snapshot("old")
        write(location, {"007/050": b"y"})
        for command in ("log 007/050", "log 007", "ls 007", "restore old 007/050"):
            reads.clear()
            lines(command.split()[0], location, *command.split()[1:])
            yield len(reads)

    for small, large in zip(list(costs(20)), list(costs(400)), strict=True):
        assert 0 < large <= 2 * small
