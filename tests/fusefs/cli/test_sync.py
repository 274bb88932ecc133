"""`fusefs sync` between copies that have each gone their own way."""

import shlex
import shutil

import pytest

import fusefs as api
from backends import got
from backends.store import Options
from tests.fusefs.cli.running import as_json, attempt, lines, values, write
from tests.mounting import fusefs, refusal
from tests.trees import put, stored_state


@pytest.fixture
def laptop(tmp_path):
    write(tmp_path / "laptop.got", {"doc": b"base", "old": b"base"})
    return tmp_path / "laptop.got"


@pytest.fixture
def team(laptop, tmp_path):
    lines("sync", laptop, tmp_path / "team.got")
    return tmp_path / "team.got"


def branches(store):
    return [line.split()[0] for line in lines("branch", store)]


def snapshots(store):
    with api.open(store) as opened:
        return set(opened.snapshots())


def complaints(*args):
    done = attempt("sync", *args)
    assert done.return_value == 1
    return done.stderr.splitlines()


def advice(line):
    return shlex.split(line.partition("; run: fusefs ")[2])


@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_copies_that_have_each_changed_a_file_come_together(laptop, tmp_path, request, place):
    team = request.getfixturevalue("s3").url("team") if place == "bucket" else tmp_path / "t.got"
    lines("sync", laptop, team)
    expected = {"doc": b"base"}
    write(laptop, {"old": None})
    for round in range(3):
        write(laptop, {f"mine{round}": b"1"})
        write(team, {f"theirs{round}": b"2"})
        expected |= {f"mine{round}": b"1", f"theirs{round}": b"2"}
        first, second = (laptop, team) if round % 2 else (team, laptop)
        assert "merged branch 'main', which had diverged" in lines("sync", first, second)
        assert len(lines("sync", second, first)) == 1
        assert values(laptop) == values(team) == expected
        assert branches(laptop) == branches(team) == ["main"]
    assert as_json("log", laptop) == as_json("log", team)
    assert lines("sync", laptop, team) == lines("sync", team, laptop) == ["sent 0 bytes"]


def test_gc_keeps_the_recent_commits_of_both_sides_of_a_merge(laptop, team):
    roots = {}
    for name, store in (("mine", laptop), ("theirs", team)):
        write(store, {name: b"first"})
        roots[name] = as_json("log", store)[0]["id"]
        write(store, {name: b"second"})
    lines("sync", laptop, team)
    lines("sync", team, laptop)
    for store in (laptop, team):
        lines("gc", store)
        for name, root in roots.items():
            assert lines("cat", "--at", root, store, name) == ["first"]


def test_the_log_shows_who_made_the_commits_that_a_sync_has_merged(laptop, team, monkeypatch):
    for author, store, key in (("ann", laptop, "a"), ("ann", laptop, "b"), ("bo", team, "c")):
        monkeypatch.setenv("FUSEFS_AUTHOR", author)
        with api.open(store, "r+") as keys:
            keys.set(key, b"1")
            keys.commit(f"add {key}", snapshot=False)
    lines("sync", laptop, team)
    lines("sync", team, laptop)
    merge, own, *_ = as_json("log", laptop)
    told = [(each["author"], each["message"]) for each in (*merge["merged"], own)]
    assert told == [("ann", "add b"), ("ann", "add a"), ("bo", "add c")]
    _, line = lines("log", laptop, "a")
    assert line.startswith("  ") and line.endswith("ann  (add a)")
    lines("snapshot", "--at", line.split()[0], team, "early")
    assert sorted(values(team, at="early")) == ["a", "doc", "old"]


def test_a_clash_arrives_as_one_branch_however_often_it_is_sent(laptop, team):
    write(team, {"doc": b"theirs"})
    write(laptop, {"doc": b"mine"}, "draft")
    lines("branch", laptop, "trial")
    for more in ({}, {}, {"later": b"1"}):
        write(laptop, more)
        [line] = complaints(laptop, team)
        assert "both stores have changed 'doc'" in line and len(branches(team)) == 3
    assert values(team)["doc"] == b"theirs" and snapshots(team) == {"draft"}
    assert advice(line)[-1] in "".join(lines("status", team))
    lines(*advice(line), "--theirs")
    lines("sync", team, laptop)
    lines("sync", laptop, team)
    assert values(team) == values(laptop) == {"doc": b"mine", "old": b"base", "later": b"1"}
    assert branches(team) == branches(laptop) == ["main", "trial"]


def test_a_branch_other_than_main_is_merged_where_it_belongs(laptop, team, tmp_path):
    lines("branch", laptop, "trial")
    lines("sync", laptop, team)
    for store, text in ((laptop, b"mine"), (team, b"theirs")):
        with api.open(store, "r+", branch="trial") as keys:
            keys.set("doc", text)
    [line] = complaints(laptop, team)
    lines(*advice(line), "--theirs")
    assert (values(team)["doc"], values(team, branch="trial")["doc"]) == (b"base", b"mine")


def test_strangers_are_not_merged_unasked(laptop, tmp_path):
    write(other := tmp_path / "other.got", {"theirs": b"1"})
    [line] = complaints(laptop, other)
    assert list(values(other)) == ["theirs"]
    lines(*advice(line))
    lines("sync", other, laptop)
    assert sorted(values(laptop)) == ["doc", "old", "theirs"]


def test_the_ancestor_may_be_in_either_store_and_without_it_no_deletion_is_undone(laptop, team):
    write(laptop, {"mine": b"1"})
    write(team, {"old": None})
    lines("gc", "--keep", "0", team)
    spare, poor = (shutil.copytree(each, f"{each}2") for each in (team, laptop))
    lines("sync", laptop, team)
    assert sorted(values(team)) == ["doc", "mine"]
    lines("gc", "--keep", "0", poor)
    assert "both have come from" in complaints(poor, spare)[0]
    assert list(values(spare)) == ["doc"]


def test_a_snapshot_whose_name_is_taken_is_named_and_the_rest_is_sent(laptop, team):
    lines("snapshot", team, "v1")
    lines("branch", team, "v2")
    for name in ("v1", "v2", "v3"):
        write(laptop, {"doc": name.encode()}, name)
    first, second = complaints(laptop, team)
    assert "'v1'" in first and "'v2'" in second
    assert [values(team, at=at)["doc"] for at in ("v1", "v3", None)] == [b"base", b"v3", b"v3"]
    lines("snapshot", "--delete", team, "v1")
    lines("sync", "--snapshot", "v1", laptop, team)
    assert values(team, at="v1")["doc"] == b"v1"


def test_only_what_is_named_is_sent(laptop, tmp_path):
    lines("branch", laptop, "a")
    lines("branch", laptop, "b")
    write(laptop, {"doc": b"public"}, "v1")
    write(laptop, {"doc": (private := bytes(range(256)))}, "v2")
    new = tmp_path / "new.got"
    assert "no branch 'v1'" in refusal("sync", "--branch", "v1", laptop, new)
    assert "no snapshot 'a'" in refusal("sync", "--snapshot", "a", laptop, new)
    assert not new.exists()
    lines("sync", "--branch", "a", "--snapshot", "v1", "--branch", "b", laptop, new)
    assert (branches(new), snapshots(new), values(new)) == (["a", "b", "main"], {"v1"}, {})
    assert not any(private in each.read_bytes() for each in new.rglob("*") if each.is_file())
    lines("sync", laptop, new)
    assert any(private in each.read_bytes() for each in new.rglob("*") if each.is_file())


def test_what_was_deleted_comes_back_only_if_it_is_named_or_made_anew(laptop, team):
    for remake in (False, True):
        lines("snapshot", laptop, "v1")
        lines("branch", laptop, "trial")
        lines("sync", laptop, team)
        for _ in range(2):
            assert (branches(team), snapshots(team)) == (["main", "trial"], {"v1"})
            lines("snapshot", "--delete", team, "v1")
            lines("branch", "--delete", team, "trial")
            lines("gc", "--keep", "0", team)
            before = stored_state(team)
            assert "deleted in DST: 'trial', 'v1'" in lines("sync", laptop, team)[0]
            assert stored_state(team) == before
            lines("sync", "--branch", "trial", "--snapshot", "v1", laptop, team)
        for store in () if remake else (laptop, team):
            lines("snapshot", "--delete", store, "v1")
            lines("branch", "--delete", store, "trial")
        write(laptop, {"doc": b"next"})


def test_new_work_on_a_deleted_branch_is_not_left_out_in_silence(laptop, team):
    lines("branch", laptop, "trial")
    lines("sync", laptop, team)
    lines("branch", "--delete", team, "trial")
    with api.open(laptop, "r+", branch="trial") as keys:
        keys.set("doc", b"more")
    assert "--branch trial" in complaints(laptop, team)[0] and branches(team) == ["main"]


@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_a_mounted_store_shows_what_arrives_at_once(laptop, tmp_path, mount, request, place):
    team = request.getfixturevalue("s3").url("team") if place == "bucket" else tmp_path / "t.got"
    lines("branch", laptop, "trial")
    lines("sync", laptop, team)
    mounted, trial = mount(team), mount(team, "--branch", "trial")
    assert (mounted / "doc").read_text() == "base" and not (trial / "new").exists()
    write(laptop, {"doc": b"moved on", "old": None}, "v1")
    with api.open(laptop, "r+", branch="trial") as keys:
        keys.set("new", b"1")
    fusefs("sync", laptop, team)
    assert (mounted / "doc").read_text() == "moved on" and not (mounted / "old").exists()
    assert (trial / "new").exists() and (mounted / ".snapshots/v1/doc").exists()

    (mounted / "uncommitted").write_text("theirs")
    write(laptop, {"doc": b"again"})
    with open(mounted / "doc", "a"):
        done = fusefs("sync", laptop, mounted, check=False)
        assert done.returncode == 1 and "open for writing" in done.stderr
    fusefs("sync", laptop, mounted)
    assert (mounted / "doc").read_text() == "again"
    (mounted / "last").write_text("too")
    fusefs("sync", trial, laptop)
    assert values(laptop) == {"doc": b"again", "uncommitted": b"theirs", "last": b"too"}
    assert branches(team) == ["main", "trial"]


def test_a_branch_that_a_program_has_open_waits_beside(laptop, team):
    write(laptop, {"doc": b"new"})
    with api.open(team, "r+") as keys:
        done = fusefs("sync", laptop, team, check=False)
        assert done.returncode == 1 and "fusefs merge" in done.stderr
        keys.set("theirs", b"1")
    lines("sync", laptop, team)
    assert values(team) == {"doc": b"new", "old": b"base", "theirs": b"1"}


def test_another_writer_in_the_bucket_takes_a_merged_log_for_no_loss(laptop, s3):
    lines("sync", laptop, team := s3.url("team"))
    with got.open_store(team, Options(writable=True)) as other:
        put(other, {b"theirs": b"1"})
        write(laptop, {"mine": b"1"})
        lines("sync", team, laptop)
        write(laptop, {"theirs": None})
        lines("sync", laptop, team)
        put(other, {b"later": b"1"})
        assert other.notes() == []
    assert sorted(values(team)) == ["doc", "later", "mine", "old"]


SECRET = bytes(range(256))  # which does not compress


def has_secret(store):
    return any(SECRET in each.read_bytes() for each in store.rglob("*") if each.is_file())


@pytest.fixture
def purged(laptop, team):
    """The team's copy still has what the laptop's has lost."""
    write(laptop, {"my keys/key": SECRET}, "v1")
    write(laptop, {"doc": b"later"})
    lines("sync", laptop, team)
    lines("purge", "--yes", laptop, "my keys/key")
    assert has_secret(team) and not has_secret(laptop)


def test_copies_sync_again_once_both_are_purged(laptop, team, purged):
    write(laptop, {"my keys/key": b"a new one"})
    write(team, {"theirs": b"1"})
    before = [stored_state(each) for each in (laptop, team)]
    [said] = {refusal("sync", *pair) for pair in ((laptop, team), (team, laptop))}
    assert advice(said) == ["purge", str(team), "my keys/key"]
    assert [stored_state(each) for each in (laptop, team)] == before
    lines(*advice(said), "--yes")
    lines("sync", laptop, team)
    lines("sync", team, laptop)
    assert values(laptop) == values(team) and values(team)["my keys/key"] == b"a new one"
    assert "theirs" in values(laptop) and not (has_secret(laptop) or has_secret(team))


@pytest.mark.parametrize("change", ["mv", "ln", "rewrite"])
def test_a_secret_is_known_in_a_copy_that_has_changed_it_and_freed_its_past(
    laptop, team, purged, mount, change
):
    mounted = mount(team)
    key, other = mounted / "my keys/key", mounted / "-other"
    if change == "rewrite":
        key.write_bytes(b"more" + SECRET)
    else:
        other.hardlink_to(key) if change == "ln" else key.rename(other)
    mounted.unmount()
    lines("snapshot", "--delete", team, "v1")
    lines("gc", "--keep", "0", team)
    words = advice(refusal("sync", team, laptop))
    assert ("-other" in words, "my keys/key" in words) == (change != "rewrite", change != "mv")
    lines("purge", "--yes", *words[1:])
    attempt("sync", team, laptop)
    assert not (has_secret(laptop) or has_secret(team))


def test_a_new_copy_of_a_purged_store_keeps_the_secret_out_too(laptop, team, purged, tmp_path):
    lines("sync", laptop, new := tmp_path / "new.got")
    assert "purged" in refusal("sync", team, new) and not has_secret(new)


def test_a_snapshot_without_the_secret_can_be_had_from_a_copy_that_has_it(laptop, team, purged):
    write(team, {"my keys/key": None, "theirs": b"1"}, "clean")
    lines("sync", "--snapshot", "clean", team, laptop)
    assert "theirs" in values(laptop, at="clean") and not has_secret(laptop)


def test_the_advice_names_what_only_the_other_copy_has_and_follows_an_edited_file(
    laptop, team, mount
):
    mounted = mount(laptop)
    (mounted / "raw").mkdir()
    (mounted / "raw/key").write_bytes(SECRET)
    mounted.unmount()
    lines("sync", laptop, team)
    lines("purge", "--yes", laptop, "raw")
    mounted = mount(team)
    (mounted / "raw/scans").write_text("a week of work")
    with open((mounted / "raw/key").rename(mounted / "prod"), "r+b") as file:
        file.write(b"DEBUG=1" + SECRET)
    said = refusal("sync", team, laptop)
    assert "has written there: 'raw/scans';" in said and advice(said)[2:] == ["raw", "prod"]
    *_, files, _, copy = lines("purge", "--dry-run", team, "raw")
    assert files.endswith("'raw/key', 'raw/scans'") and "still in prod" in copy
    (mounted / "raw/scans").rename(mounted / "scans")
    fusefs(*advice(said), "--yes")
    lines("sync", team, laptop)
    assert values(laptop)["scans"] == b"a week of work" and not has_secret(laptop)


def test_a_version_that_gc_had_freed_before_the_purge_stays_out_too(laptop, team):
    write(laptop, {"key": SECRET})
    lines("sync", laptop, team)
    lines("snapshot", team, "old")
    write(laptop, {"key": b"another"})
    lines("gc", "--keep", "0", laptop)
    lines("purge", "--yes", laptop, "key")
    assert advice(refusal("sync", team, laptop))[2:] == ["key"] and not has_secret(laptop)


def test_a_place_that_is_not_what_it_seems_is_refused(laptop, mount, tmp_path):
    write(laptop, {"public/a": b"1"}, "v1")
    for flags in (["--subdir", "public"], ["--at", "v1"]):
        assert "only a part" in refusal("sync", mount(laptop, *flags), tmp_path / "new.got")
    for command in ("sync", "copy"):
        assert "SSH" in refusal(command, laptop, "bob@host:lab.got", cwd=tmp_path)
    assert not [*tmp_path.glob("*lab.got"), *tmp_path.glob("new.got")]
    fusefs("sync", laptop, "./12:30.got", cwd=tmp_path)
    fusefs("sync", laptop, "12:30.got", cwd=tmp_path)


def test_an_earlier_purge_of_the_path_does_not_vouch_for_a_later_version(laptop, team):
    write(team, {"key": b"an earlier one"})
    lines("purge", "--yes", team, "key")
    write(laptop, {"key": SECRET})
    lines("sync", laptop, team)
    write(team, {"later": b"1"})
    lines("gc", "--keep", "0", team)
    lines("purge", "--yes", laptop, "key")
    assert advice(refusal("sync", team, laptop))[2:] == ["key"] and not has_secret(laptop)
