import itertools
import json
import os
import pty
import signal
import subprocess
import sys
from datetime import UTC, datetime

import pytest

import fusefs as library
from backends import formats
from fusefs.cli import fusefs as group
from tests.mounting import COMMAND, FORMATS, SUFFIXES, WITH_HISTORY, fusefs, refusal, run
from tests.trees import folder_contents, stored_size, stored_state


def as_json(*args):
    return json.loads(fusefs(*args, "--json").stdout)


def values(store, **options):
    with library.open(store, **options) as keys:
        return {key: keys.get(key) for key in keys.list()}


FIRST = {"same": b"1", "changed": b"1", "gone/deep/f": b"1", "type": b"1", "d/same": b"1"}


def with_history(tmp_path, format):
    store = tmp_path / f"s{SUFFIXES[format]}"
    with library.open(store, "w") as keys:
        for key, value in FIRST.items():
            keys.set(key, value)
        keys.snapshot("first")
        keys.set("same", b"1")
        keys.set("changed", b"2")
        keys.delete("gone")
        keys.delete("type")
        keys.set("type/f", b"")
        keys.set("d/\x1b[31m\n\udcff", b"")
    return store


@pytest.fixture(params=WITH_HISTORY)
def store(request, tmp_path):
    return with_history(tmp_path, request.param)


@pytest.fixture
def got(tmp_path):
    return with_history(tmp_path, "got")


@pytest.mark.parametrize("format", FORMATS)
def test_init_goes_by_suffix_or_format_and_never_overwrites(format, tmp_path):
    for name, flags in ((f"s{SUFFIXES[format]}", ()), ("plain", ("--format", format))):
        fusefs("init", *flags, tmp_path / name)
        assert as_json("status", tmp_path / name)["store"]["format"] == format
    (tmp_path / "taken").write_text("mine")
    assert "already exists" in refusal("init", "--format", format, tmp_path / "taken")


def test_diff_lists_exactly_the_changes_with_no_control_codes(store):
    assert fusefs("diff", store, "first").stdout.splitlines() == [
        "M changed",
        r"A d/\x1b[31m\x0a\xff",
        "D gone",
        "D gone/deep",
        "D gone/deep/f",
        "M type",
        "A type/f",
    ]
    head = fusefs("snapshot", store).stdout.strip()
    assert {"change": "D", "path": "d/\x1b[31m\n\udcff"} in as_json("diff", store, head, "first")
    assert fusefs("diff", store, head).stdout == ""


def test_restore_keeps_the_old_head_and_revisions_have_many_spellings(store):
    latest = values(store)
    head = as_json("log", store)[0]["id"]
    fusefs("restore", store, "first")
    assert values(store) == FIRST
    log = as_json("log", store)
    assert "first" in fusefs("log", store).stdout
    assert head in [root["id"] for root in log[1:]]
    for revision in (head, head[:12], head.rpartition("-")[2][:12]):
        assert values(store, at=revision) == latest
    now = datetime.now(UTC)
    for revision in (now.isoformat(), log[0]["time"], f"{now.astimezone():%Y-%m-%d}"):
        assert values(store, at=revision) == FIRST


def test_bad_names_and_revisions_change_nothing(got):
    before = stored_state(got)
    assert "taken" in refusal("snapshot", got, "first")
    assert "taken" in refusal("snapshot", got, "main")
    for name in ("a/b", ".x", "\x1b", "", "x" * 201, "\udcff"):
        assert "cannot be a name" in refusal("snapshot", got, name)
    assert "no snapshot" in refusal("snapshot", "--delete", got, "other")
    assert "no revision" in refusal("restore", got, "other")
    assert "no date" in refusal("diff", got, "2020-13-45")
    assert stored_state(got) == before


@pytest.mark.parametrize("format", ["dir", "bcolz"])
def test_a_format_without_history_points_to_copy(format, tmp_path):
    fusefs("init", "--format", format, tmp_path / "s")
    for command in (["snapshot"], ["log"], ["diff", "x"], ["restore", "x"]):
        assert "fusefs copy" in refusal(command[0], tmp_path / "s", *command[1:])


def test_commands_see_a_mounts_latest_changes_but_status_commits_nothing(got, mount):
    mounted = mount(got)
    with open(mounted / "fresh", "wb", buffering=0) as file:
        file.write(b"12345")
        status = as_json("status", mounted)
        assert status["mounts"][0]["uncommitted_bytes"] == 5
        assert status["store"]["logical_bytes"] == 3
        assert status["store"]["stored_bytes"] > 0
        assert str(mounted.log) in fusefs("status", mounted).stdout
        assert "A fresh" in fusefs("diff", got, "first").stdout
    root_id = fusefs("snapshot", got, "second").stdout.strip()
    assert as_json("log", mounted)[0]["id"] == root_id
    assert "unmount it first" in refusal("check", "--repair", got)


def test_gc_frees_only_what_is_old_and_unnamed(got):
    with library.open(got, "r+") as keys:
        keys.set("big", os.urandom(3 << 20))
        keys.commit()
        keys.delete("big")
    fusefs("gc", got)
    assert stored_size(got) > 3 << 20
    assert "MiB" in fusefs("gc", "--keep", "0", got).stdout
    assert stored_size(got) < 1 << 20
    assert values(got, at="first") == FIRST


def test_branches_are_made_written_synced_and_deleted(got, mount, tmp_path):
    fusefs("branch", got, "trial", "first")
    main, trial = mount(got), mount(got, "--branch", "trial")
    (trial / "mine").write_bytes(b"1")
    fusefs("snapshot", trial, "on-trial")
    fusefs("snapshot", got, "on-main")
    fusefs("snapshot", "--branch", "trial", main, "asked-for")
    assert "mine" in values(got, at="asked-for")
    assert not (main / "mine").exists()
    assert values(got, at="on-trial") == FIRST | {"mine": b"1"}
    assert "mine" not in values(got, at="on-main")
    trial.unmount()
    main.unmount()
    fusefs("sync", got, tmp_path / "copy")
    listed = fusefs("branch", tmp_path / "copy").stdout
    assert [line.split()[0] for line in listed.splitlines()] == ["main", "trial"]
    fusefs("branch", "--delete", "--force", got, "trial")
    assert "no branch" in refusal("branch", "--delete", got, "trial")
    assert "only Got" in refusal("sync", tmp_path / "mnt0", tmp_path / "never")
    assert "fusefs copy" in refusal("sync", got, tmp_path / "never.zip")
    assert not list(tmp_path.glob("never*"))


@pytest.fixture
def source(tmp_path):
    top = tmp_path / "source"
    (top / "d/empty").mkdir(parents=True)
    (top / "d/f.txt").write_bytes(b"text")
    (top / "big").write_bytes(os.urandom(2 << 20))
    (top / "\udcff").touch()
    (top / "link").symlink_to("d/f.txt")
    return top


def test_copy_carries_a_tree_through_every_format(source, tmp_path):
    stops = [source, *(tmp_path / f"s{SUFFIXES[format]}" for format in FORMATS), tmp_path / "out"]
    for one, other in itertools.pairwise(stops):
        fusefs("copy", one, other)
    assert folder_contents(tmp_path / "out") == folder_contents(source)


def test_copy_keeps_metadata_and_holes_through_got(source, tmp_path):
    os.truncate(source / "big", 1 << 30)
    os.mkfifo(source / "fifo")
    (source / "d").chmod(0o550)
    fusefs("copy", source, tmp_path / "s.got")
    fusefs("copy", tmp_path / "s.got", tmp_path / "out")
    assert run("rsync", "-ani", f"{source}/", tmp_path / "out").stdout == ""
    assert (tmp_path / "out/big").stat().st_blocks * 512 < 16 << 20


@pytest.mark.parametrize("format", FORMATS)
def test_copy_skips_what_is_unchanged_and_deletes_only_if_asked(format, source, tmp_path):
    store = tmp_path / f"s{SUFFIXES[format]}"
    fusefs("copy", source, store)
    before = stored_state(store)
    fusefs("copy", source, store)
    assert stored_state(store) == before
    (source / "d/f.txt").write_bytes(b"TEXT")
    (source / "big").unlink()
    fusefs("copy", source, store)
    assert values(store)["d/f.txt"] == b"TEXT"
    assert "big" in values(store)
    fusefs("copy", "--delete", source, store)
    assert "big" not in values(store)


def test_copy_replaces_a_symlink_in_the_way_and_does_not_follow_it(source, tmp_path):
    for name in ("outside", "out"):
        (tmp_path / name).mkdir()
    (tmp_path / "out/d").symlink_to(tmp_path / "outside")
    (tmp_path / "out/big").symlink_to(tmp_path / "outside/big")
    fusefs("copy", source, tmp_path / "out")
    assert os.listdir(tmp_path / "outside") == []
    assert folder_contents(tmp_path / "out") == folder_contents(source)


def test_copy_leaves_out_its_own_destination_and_never_deletes_its_source(source):
    expected = values(source)
    fusefs("copy", source, source / "d/backup.got")
    assert values(source / "d/backup.got") == expected
    assert "lies in" in refusal("copy", "--delete", source / "d", source)
    assert "lies in" in refusal("copy", source, source)


def test_copy_salvages_all_but_what_cannot_be_read_or_stored(source, tmp_path):
    os.mkfifo(source / "fifo")
    archive = tmp_path / "s.zip"
    assert "not copied: fifo" in refusal("copy", source, archive)
    data = bytearray(archive.read_bytes())
    data[data.index((source / "big").read_bytes()[:64]) + 100] ^= 1
    archive.write_bytes(data)
    assert "not copied: big" in refusal("copy", archive, tmp_path / "out")
    assert set(values(tmp_path / "out")) == {"d/f.txt", "link", "\udcff"}
    done = fusefs("check", "--json", archive, check=False)
    assert done.returncode == 1
    assert [problem["path"] for problem in json.loads(done.stdout)["problems"]] == ["big"]
    assert "fusefs copy" in refusal("check", archive)


def test_copy_takes_a_revision(got, tmp_path):
    fusefs("copy", "--at", "first", got, tmp_path / "out")
    assert values(tmp_path / "out") == FIRST


def test_copying_a_mount_of_a_revision_takes_what_it_shows(got, mount, tmp_path):
    old = mount(got, "--at", "first")
    fusefs("snapshot", "--delete", got, "first")
    fusefs("snapshot", got, "first")
    fusefs("copy", old, tmp_path / "out")
    assert values(tmp_path / "out") == FIRST


def test_the_hosts_errors_and_damage_come_with_a_next_step(got, tmp_path):
    assert "its folder exists" in refusal("init", tmp_path / "missing/s.got")
    (tmp_path / "file").touch()
    assert "its folder exists" in refusal("mount", got, tmp_path / "file/mnt")
    damaged = with_history(tmp_path, "flux")
    os.truncate(damaged, 3000)
    assert "check --repair" in refusal("mount", damaged, tmp_path / "mnt")


def test_every_help_has_an_example_and_imports_nothing_heavy():
    heavy = {"numpy", "pyfuse3", "rich", "trio", "fusefs.mount", "fusefs.worktree"}
    heavy |= {f"backends.{name}" for name in formats.BY_NAME}
    for name in ["", *group.commands]:
        done = run(sys.executable, "-X", "importtime", COMMAND, *name.split(), "--help")
        assert f"Example:\n    fusefs {name}" in done.stdout
        loaded = {line.split()[-1] for line in done.stderr.splitlines()}
        assert "click" in loaded
        assert not loaded & heavy
    assert fusefs("--version").stdout.startswith("fusefs 0.")


@pytest.mark.parametrize(
    "arguments", ["nonsense", "mount x", "gc --keep soon x", "snapshot --delete x", "log --no x"]
)
def test_wrong_usage_is_one_line_and_exit_2(arguments):
    done = fusefs(*arguments.split(), check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


@pytest.mark.parametrize(
    ("option", "reason"),
    [("at", "needs a value"), ("debug=1", "takes no value"), ("remount", "mount it again")],
)
def test_a_wrong_mount_option_is_told_apart_from_an_unknown_one(option, reason, tmp_path):
    done = fusefs("mount", "-o", option, "s.got", "mnt", check=False, cwd=tmp_path)
    assert done.returncode == 2
    assert reason in done.stderr


def test_an_empty_path_is_not_the_working_directory(got, tmp_path):
    (tmp_path / "empty").mkdir()
    for arguments in (["init", ""], ["mount", got, ""], ["copy", got, ""], ["unmount", ""]):
        done = fusefs(*arguments, check=False, cwd=tmp_path / "empty")
        assert (done.returncode, "the path is empty" in done.stderr) == (2, True)
    assert os.listdir(tmp_path / "empty") == []


def test_closed_streams_are_no_error_and_a_full_one_is_one_line(got):
    run("sh", "-c", '"$@" <&- >&- 2>&-', "-", COMMAND, "snapshot", got, "unheard")
    assert "unheard" in fusefs("log", got).stdout
    env = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    done = run("sh", "-c", '"$@" >/dev/full', "-", COMMAND, "log", got, check=False, env=env)
    assert done.returncode == 1
    assert done.stderr == "fusefs: No space left on device; make room and try again\n"


def test_unmount_does_not_itself_keep_the_mount_busy(got, mount):
    mounted = mount(got)
    fusefs("unmount", ".", cwd=mounted)
    assert not os.path.ismount(mounted)


def test_unmount_does_not_call_a_daemon_dead_that_it_cannot_reach(got, mount):
    if os.getuid() != 0:
        pytest.skip("only root can make a network namespace and still unmount")
    mounted = mount(got)
    (mounted / "late").write_bytes(b"1")
    done = run("unshare", "--net", COMMAND, "unmount", mounted, check=False)
    assert done.returncode == 1 and "cannot be reached" in done.stderr
    mounted.wait()
    assert values(got)["late"] == b"1"


def test_a_time_without_colons_also_runs_to_the_end_of_its_minute(got):
    newest = datetime.fromisoformat(as_json("log", got)[0]["time"])
    for form in ("%Y-%m-%dT%H%M%z", "%Y-%m-%dT%H%M%S%z"):
        assert values(got, at=newest.strftime(form)) == values(got)


def test_a_closed_pipe_ends_a_command_quietly(got):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([COMMAND, "log", got], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (-signal.SIGPIPE, b"")


def test_progress_shows_only_on_a_terminal_and_obeys_no_color(got):
    assert fusefs("check", got).stderr == ""
    ours, theirs = pty.openpty()
    env = os.environ | {"NO_COLOR": "1", "TERM": "xterm"}
    subprocess.run([COMMAND, "check", got], stdout=subprocess.DEVNULL, stderr=theirs, env=env)
    shown = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    assert b"checking" in shown
    assert b"[32m" not in shown


def test_the_shell_completes_commands_and_snapshot_names(got):
    def completions(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(len(line.split()) - 1)}
        env = os.environ | words | {"_FUSEFS_COMPLETE": "bash_complete", "HOME": str(got.parent)}
        return fusefs(env=env).stdout.splitlines()

    assert completions("fusefs sn") == ["plain,snapshot"]
    assert completions(f"fusefs diff {got} f") == ["plain,first"]
    assert completions(f"fusefs diff ~/{got.name} f") == ["plain,first"]
    assert completions(f"fusefs mount {got} mnt --at f") == ["plain,first"]
    fusefs("snapshot", got, "two words")
    assert completions(f"fusefs diff {got} t") == ["plain,'two words'"]


def test_a_read_only_mount_is_no_way_to_write_to_its_store(got, mount, tmp_path):
    before = stored_state(got)
    (tmp_path / "empty").mkdir()
    old = mount(got, "--at", "first")
    assert "read-only mount" in refusal("copy", "--delete", tmp_path / "empty", old)
    assert "no revision ''" in refusal("copy", "--at", "", got, tmp_path / "out")
    assert stored_state(got) == before


def test_ctrl_c_is_quiet_while_the_command_loads(tmp_path):
    (tmp_path / "click.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [COMMAND, "--version"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (-signal.SIGINT, b"")


def test_a_path_that_cannot_be_followed_is_not_called_missing(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    assert "cannot reach" in refusal("log", tmp_path / "loop/s.got")
    assert "does not exist" in refusal("log", tmp_path / "s.got")


def test_the_first_status_of_a_mount_tells_of_damage_that_it_meets(tmp_path, mount):
    fusefs("init", store := tmp_path / "s.bcolz")
    (store / "d/broken/meta").mkdir(parents=True)
    (store / "d/broken/meta/sizes").write_text("{")
    assert "broken" in "".join(as_json("status", mount(store))["store"]["notes"])
