"""Who made a commit and why, and naming a root afterwards."""

import os
import time
from datetime import UTC, datetime

import pytest

from backends import formats
from backends.errors import StoreError
from backends.store import Options
from fusefs.worktree.commit import committer
from tests.fusefs.cli.running import as_json, attempt, lines, values, write
from tests.mounting import SUFFIXES, WITH_HISTORY, fusefs, refusal


@pytest.fixture(autouse=True)
def _ann(monkeypatch):
    monkeypatch.setenv("FUSEFS_AUTHOR", "ann")


@pytest.fixture
def store(tmp_path):
    write(store := tmp_path / "s.got", {"f": b"1"})
    return store


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    (folder / "new").write_text("new")
    return folder


def notes(*args):
    return [(row["author"], row["message"]) for row in as_json("log", *args)]


@pytest.mark.parametrize("is_mounted", [False, True])
def test_each_command_records_its_message_and_whoever_ran_it(
    store, folder, mount, monkeypatch, is_mounted
):
    lines("branch", store, "trial")
    lines("copy", "--branch", "trial", folder, store / "side")
    target = mount(store).path if is_mounted else store
    monkeypatch.setenv("FUSEFS_AUTHOR", "bob")
    commands = [
        ("copy", folder, target / "a"),
        ("copy", target / "a", target / "b"),
        ("merge", target, "trial"),
        ("restore", target, "trial", "f", "side"),  # which has nothing to do
        ("merge", target, "trial"),  # nor has this
        ("copy", folder, target / "a"),  # nor this
        ("restore", target, "trial"),
    ]
    for number, command in enumerate(commands):
        lines(*command, "-m", f"why {number}")
        assert notes(target)[0] == ("bob", f"why {number}")
    assert [message for _, message in notes(target) if message] == [
        f"why {number}" for number in reversed(range(len(commands)))
    ]
    lines("snapshot", target, "v1")
    lines("branch", target, "other")
    assert notes("--snapshots", target) == notes("--branch", "other", store) == [("bob", None)]


def test_the_log_is_the_same_whether_or_not_the_mount_had_committed(store, mount):
    mounted = mount(store)
    for text, is_committed in (("early", True), ("late", False)):
        (mounted / "f").write_text(text)
        if is_committed:
            lines("commit", mounted)
        lines("commit", mounted, "-m", text)
    assert notes(mounted)[:3] == [("ann", "late"), ("ann", "early"), ("ann", None)]
    assert lines("cat", "--at", "HEAD~2", mounted, "f") == ["1"]
    lines("commit", mounted, "-m", "more")
    assert notes(mounted)[:2] == [("ann", "more"), ("ann", "late")]


def test_a_command_takes_no_credit_for_the_mounts_other_commits(store, mount, monkeypatch):
    mounted = mount(store)
    monkeypatch.setenv("FUSEFS_AUTHOR", "bob")
    first = mounted.status()["head"]
    (mounted / "g").write_text("pending")
    lines("restore", mounted, first, "-m", "undone")
    (mounted / "h").write_text("later")
    assert notes(mounted)[:3] == [("ann", None), ("bob", "undone"), ("ann", None)]
    lines("commit", mounted, "-m", "seen")
    assert notes(mounted)[:2] == notes(mounted, "h") == [("bob", "seen"), ("ann", None)]


def test_each_commit_of_a_long_copy_has_the_message(store, folder, monkeypatch):
    monkeypatch.setattr(committer, "MAX_CHANGES", 3)
    for number in range(12):
        (folder / str(number)).write_text("x")
    before = notes(store)
    lines("copy", folder, store, "-m", "many")
    added = notes(store)[: -len(before)]
    assert len(added) > 1 and set(added) == {("ann", "many")}


def test_a_message_pins_nothing_and_stays_text(store, folder, monkeypatch):
    monkeypatch.setenv("FUSEFS_AUTHOR", "a\x1b[2J\nb")
    lines("copy", folder, store, "-m", "one\n\x1b[31m")
    lines("snapshot", store, "v1", "-m", "kept")
    assert lines("log", store)[0].endswith(r"  a\x1b[2J\x0ab  [main]  v1  (one; \x1b[31m; kept)")
    assert notes(store)[0] == ("a\x1b[2J\nb", "one\n\x1b[31m\nkept")
    lines("snapshot", "--delete", store, "v1")
    write(store, {"new": None, "f": b"2"})
    lines("gc", "--keep", "0", store)
    assert [message for _, message in notes(store)] == [None]


def test_a_dry_run_and_a_merge_that_clashes_record_nothing(store, folder):
    lines("branch", store, "trial")
    lines("copy", "--branch", "trial", folder, store)
    write(store, {"new": b"other"})
    before = notes(store)
    lines("copy", "--dry-run", folder, store, "-m", "no")
    lines("merge", "--dry-run", "--ours", store, "trial", "-m", "no")
    assert attempt("merge", store, "trial", "-m", "no").return_value == 1
    assert notes(store) == before


def test_a_message_that_cannot_be_kept_is_refused_before_any_change(store, folder, tmp_path, mount):
    write(archive := tmp_path / "a.zip", {"f": b"1"}, "v1")
    write(archive, {"f": b"2"})
    new = [tmp_path / name for name in ("plain", "b.zip", "c.tar", "d.sqlite")]
    for command in [("restore", archive, "v1"), *(("copy", folder, x) for x in (archive, *new))]:
        with pytest.raises(StoreError, match="keeps no messages"):
            lines(*command, "-m", "why")
    with pytest.raises(StoreError, match="4096 bytes"):
        lines("copy", folder, tmp_path / "e.got", "-m", "x" * 5000)
    assert not any(map(os.path.exists, [*new, tmp_path / "e.got"]))
    mounted = mount(archive)
    assert "keeps no messages" in refusal("copy", folder, mounted / "d", "-m", "why")
    assert "keeps no messages" in refusal("commit", mounted, "-m", "why")
    assert os.listdir(mounted) == ["f"] and (mounted / "f").read_text() == "2"
    assert "read-only" in refusal("commit", mount(store, "--read-only"), "-m", "why")


def test_a_conflict_branch_has_the_message_and_says_whose_it_is(s3, folder, mount, monkeypatch):
    lines("copy", folder, url := s3.url("lab"), "-m", "made")
    assert notes(url)[0] == ("ann", "made")
    mounted = mount(url, "--on-conflict", "branch", "--staleness", "3600")
    monkeypatch.setenv("FUSEFS_AUTHOR", "bob")
    with open(mounted / "new", "w") as file:
        with formats.open_store(url, Options(writable=True)) as other:
            other.edit(lambda fs, root: fs.write(root, b"new", b"theirs"))
        file.write("ours")
    lines("log", mounted)  # which has the mount commit
    assert "new branch" in refusal("commit", mounted, "-m", "mine")
    branch = mounted.status()["branch"]
    assert notes("--branch", branch, url)[:2] == [("bob", "mine"), ("ann", None)]
    mounted.kill()
    with formats.open_store(url, Options()) as reader:
        s3.requests.clear()
        assert "work by ann that is not merged" in reader.notes()[0]
        assert not s3.requests


@pytest.mark.parametrize("is_mounted", [False, True])
@pytest.mark.parametrize("format", WITH_HISTORY)
def test_an_earlier_root_is_named_as_if_at_its_time(format, is_mounted, tmp_path, mount):
    store = tmp_path / f"s{SUFFIXES[format]}"
    write(store, {"f": b"0"}, "zero")
    write(store, {"f": b"1"})
    lines("restore", store, "zero")  # after which every format has the root before in its log
    write(store, {"f": b"2"}, "two")
    target = mount(store) if is_mounted else store
    log = as_json("log", target)
    (place, old), *_ = (x for x in enumerate(log) if values(store, at=x[1]["id"]) == {"f": b"1"})

    def by_date():
        found = []
        for ns in (time.time_ns(), *(row["time_ns"] + 2000 for row in log)):
            date = datetime.fromtimestamp(ns / 1e9, UTC).isoformat(timespec="microseconds")
            try:
                found.append(values(store, at=date))
            except StoreError:
                found.append(None)
        return found

    before = by_date()
    assert lines("snapshot", "--at", f"HEAD~{place}", target, "one", "-m", "late") == [old["id"]]
    assert lines("snapshot", "--at", old["id"], target, "uno") == [old["id"]]
    assert by_date() == before
    assert [row["id"] for row in as_json("log", target)] == [row["id"] for row in log]
    assert values(store, at="latest") == values(store) == {"f": b"2"}
    assert "no revision" in refusal("snapshot", "--at", "nothing", target, "three")
    lines("gc", "--keep", "0", target)
    assert values(store, at="one") == {"f": b"1"}
    assert fusefs("check", store).stdout == "ok\n"


def test_a_snapshot_of_another_branchs_root_is_that_branchs(store, folder):
    lines("snapshot", store, "ours")
    lines("branch", store, "trial")
    lines("copy", "--branch", "trial", folder, store)
    lines("snapshot", "--at", "trial", store, "theirs")
    assert "new" not in values(store, at="latest")
    assert "new" in values(store, at="latest", branch="trial")
    write(store, {"f": b"2"})
    assert lines("merge", store, "theirs")[0] == "A new"
    assert values(store) == {"f": b"2", "new": b"new"}
