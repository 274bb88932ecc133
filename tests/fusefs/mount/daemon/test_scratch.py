"""`mount --scratch`: any store takes writes, and none of them reaches it or outlives the mount."""

import errno
import json
import os
import shutil
import signal
import tarfile
from pathlib import Path

import pytest

from backends import formats
from backends.store import Options
from fusefs.worktree.commit.committer import MAX_CHANGES, MAX_OLD_FILES
from fusefs.worktree.commit.scratch import Scratch, ScratchCommitter
from fusefs.worktree.tree import WorkTree
from tests.backends.zip.format.test_remote import web  # noqa: F401
from tests.fusefs.worktree.model import DIR, FILE
from tests.mounting import COMMAND, SUFFIXES, WITH_HISTORY, fusefs, refusal, run
from tests.reliability.kinds import KINDS, PASSWORD
from tests.trees import folder_contents
from tests.walk import Walk

# Under the names that the random walk uses, so that it edits, moves and removes them.
FILES = {"a/a": b"one" * 50_000, "a/c/a.b": b"two", "a.b": b"three" * 1000, "c/a": b""}


@pytest.fixture
def host(tmp_path):
    for name, data in FILES.items():
        (path := tmp_path / "host" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return tmp_path / "host"


def stored(host, suffix):
    fusefs("copy", host, store := host.with_name(f"s{suffix}"))
    return store


def fingerprint(folder):
    """Every byte and time of the stores in a folder, and of what may lie beside them."""
    paths = [each for top in folder.glob("s.*") for each in (top, *top.rglob("*"))]
    return {each: (each.stat().st_ctime_ns, each.is_file() and each.read_bytes()) for each in paths}


def walk_beside(host, mounted, steps=400):
    # Not every format has kept the modes.
    for path in host.rglob("*"):
        path.chmod((mounted / path.relative_to(host)).stat().st_mode)
    walk = Walk(1, host, mounted)
    try:
        for _ in range(steps):
            walk.step()
        walk.compare()
    finally:
        walk.close_all()
    assert walk.succeeded.total() > steps / 3


def spool_of(mounted):
    (spool,) = [
        each
        for each in Path(f"/proc/{mounted.pid}/fd").iterdir()
        if each.exists() and os.readlink(each).startswith(os.environ["XDG_CACHE_HOME"])
    ]
    return spool


@pytest.mark.parametrize("steps", [400, pytest.param(20_000, marks=pytest.mark.soak)])
@pytest.mark.parametrize("suffix", [*SUFFIXES.values(), ".tar.gz"])
def test_it_agrees_with_the_host_and_leaves_the_store_alone(suffix, steps, host, mount, tmp_path):
    store = stored(host, suffix)
    before = fingerprint(tmp_path)
    mounted = mount(store, "--scratch")
    walk_beside(host, mounted, steps)
    fusefs("copy", mounted, tmp_path / "kept")
    assert folder_contents(tmp_path / "kept") == folder_contents(host)
    assert mounted.unmount().stderr == ""
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("key", ["s.got", "s.zarr"])
def test_a_bucket_is_only_read(key, host, mount, s3):
    fusefs("copy", host, s3.url(key))
    s3.requests.clear()
    mounted = mount(s3.url(key), "--scratch")
    walk_beside(host, mounted)
    mounted.unmount()
    assert {each.method for each in s3.requests} <= {"GET", "HEAD"}


def test_a_folder_of_a_zip_on_the_web_takes_writes(host, mount, web):  # noqa: F811
    fusefs("copy", host, web.path)
    mounted = mount(web.url, "-o", "scratch,subdir=a")
    walk_beside(host / "a", mounted)
    fusefs("copy", mounted, kept := host.with_name("kept"))
    assert folder_contents(kept) == folder_contents(host / "a")


@pytest.mark.parametrize("format", WITH_HISTORY)
def test_it_keeps_its_version_beside_a_writer(format, host, mount):
    store = stored(host, SUFFIXES[format])
    writer = mount(store)
    fusefs("snapshot", writer, "v1")
    (writer / "a.b").write_text("second")
    old, new = mount(store / "a", "--scratch", "--at", "v1"), mount(store, "--scratch")
    (writer / "a.b").write_text("third")
    shutil.rmtree(writer / "a")
    (new / "mine").write_text("scratch")
    fusefs("snapshot", store, "v2")  # which must find the writer among the three
    for change in (lambda: (new / ".snapshots/v3").mkdir(), (new / ".snapshots/v1").rmdir):
        with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
            change()
    assert (new / "a.b").read_text() == "second"
    assert folder_contents(new / "a") == folder_contents(host / "a")
    walk_beside(host / "a", old)
    assert fusefs("ls", "--at", "v2", store).stdout.split() == ["a.b", "c"]


def test_git_and_sqlite_work_in_a_tar_with_hard_links(mount, tmp_path):
    (work := tmp_path / "work").mkdir()
    git = "git -c user.name=a -c user.email=a@example.org"
    start = f"""git init -q; echo 1 >f; ln f g; git add .; {git} commit -qm 1
        sqlite3 db 'create table t(x)' """
    job = f"""echo 2 >>f; {git} commit -qam 2; git gc -q; git fsck --strict; git show HEAD:g
        sqlite3 db 'pragma journal_mode=wal; insert into t select * from generate_series(1, 50000)'
        sqlite3 db 'vacuum; pragma integrity_check; select sum(x) from t'
        rm f; stat -c %h g; cat g"""
    run("bash", "-ec", start, cwd=work)
    run("tar", "cf", tmp_path / "s.tar", "-C", work, ".")
    mounted = mount(tmp_path / "s.tar", "--scratch")
    assert run("bash", "-ec", job, cwd=mounted).stdout == run("bash", "-ec", job, cwd=work).stdout


def test_commands_show_what_programs_see_or_refuse(host, mount, tmp_path):
    store = stored(host, ".got")
    fusefs("snapshot", store, "v1")
    before, mounted = fingerprint(tmp_path), mount(store, "--scratch")
    (mounted / "a/a").write_text("new")
    fusefs("copy", host / "c", mounted / "a/out")
    fusefs("copy", host / "a/c/a.b", mounted)
    assert fusefs("cat", mounted / "a/a").stdout == "new"
    assert fusefs("cat", mounted, "a.b").stdout == "two"
    assert fusefs("ls", mounted / "a").stdout.split() == ["a", "c", "out"]
    for command in (
        ("commit", mounted),
        ("snapshot", mounted / "a"),
        ("restore", mounted, "v1"),
        ("merge", mounted, "v1"),
        ("gc", mounted),
        ("diff", mounted / "a", "v1"),
        ("ls", "--at", "HEAD", mounted),
        ("copy", "--at", "HEAD", mounted / "a", tmp_path / "out"),
        ("sync", mounted, tmp_path / "other.got"),
    ):
        assert "is a scratch mount" in refusal(*command), command
    assert fusefs("status", "--check", mounted).stdout == ""
    assert "(scratch" in fusefs("status", store).stdout
    assert json.loads(fusefs("status", "--json", mounted).stdout)["mounts"][0]["scratch"] is True
    assert fingerprint(tmp_path) == before

    fusefs("copy", mounted / "a", store / "kept")
    os.kill(mounted.pid, signal.SIGSTOP)  # A command on the store has no need of its answer.
    assert fusefs("cat", store, "kept/a").stdout == "new"


def test_a_job_writes_in_a_tar_and_keeps_only_what_it_copies_out(host, tmp_path):
    store, job = stored(host, ".tar"), f"echo new >m/a.b; {COMMAND} copy m/a.b kept; exit 3"
    before, words = fingerprint(tmp_path), ["run", "--scratch", store, "m", "--", "sh", "-ec", job]
    done = fusefs(*words, cwd=tmp_path, fresh=True, check=False)
    assert (done.returncode, done.stderr) == (3, "")
    assert (tmp_path / "kept").read_text() == "new\n"
    assert fingerprint(tmp_path) == before


def test_a_copy_replaces_nothing_in_the_folder_that_the_mount_reads(host, mount):
    mounted = mount(host, "--scratch")
    (mounted / "a/a").rename(mounted / "a/moved")
    assert "copy to a new folder" in refusal("copy", "--delete", mounted / "a", host / "a")
    fusefs("copy", mounted / "a", host / "new")
    assert (host / "new/moved").read_bytes() == (host / "a/a").read_bytes() == FILES["a/a"]


@pytest.mark.parametrize("option", ["--create", "--read-only", "--gc=0"])
def test_an_option_that_contradicts_it_is_refused(option, tmp_path):
    done = fusefs("mount", "--scratch", option, tmp_path / "s.got", tmp_path / "m", check=False)
    assert done.returncode == 2
    assert f"leave out {option.partition('=')[0]}" in done.stderr
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_an_edit_takes_its_own_size_and_nothing_outlives_the_daemon(number, mount, tmp_path):
    (tmp_path / "s").mkdir()
    with open(tmp_path / "s/huge", "wb") as file:
        file.truncate(1 << 40)
    cache, state = tmp_path / "cache", tmp_path / "state"
    env = os.environ | {"XDG_CACHE_HOME": str(cache), "XDG_STATE_HOME": str(state)}
    mounted = mount(tmp_path / "s", "--scratch", env=env)
    with open(mounted / "huge", "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"x" * (1 << 20), 1 << 39)
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 2, (1 << 39) - 1) == b"\0x"
    assert 0 < mounted.status()["spool_bytes"] <= 2 << 20
    os.kill(mounted.pid, number)
    mounted.wait()
    assert [each for each in cache.rglob("*") if each.is_file()] == []
    assert list(state.rglob("rescued*")) == []
    assert (tmp_path / "s/huge").stat().st_blocks == 0


@pytest.mark.parametrize(("kind", "is_found"), [("got", True), ("got-encrypted", False)])
def test_the_writes_are_in_plain_text_only_for_a_plain_store(kind, is_found, mount, tmp_path):
    env = os.environ | {"FUSEFS_PASSWORD": os.fsdecode(PASSWORD)}
    mounted = mount(KINDS[kind].create(tmp_path), "--scratch", "--at", "HEAD", env=env)
    (mounted / "f").write_bytes(b"the secret recipe" * 200_000)
    spool = spool_of(mounted).read_bytes()
    assert len(spool) > 1 << 20
    assert (b"secret" in spool) == is_found


def test_temporary_files_are_forgotten_and_removals_are_not(host):
    with formats.open_store(str(stored(host, ".zip")), Options()) as store:
        committer = ScratchCommitter(tree := WorkTree(Scratch(store, False)))
        tree.remove_all(tree.root, b"a")
        for number in range(5000):
            tree.create(tree.create(tree.root, name := b"%d" % number, DIR), b"f", FILE)
            tree.remove_all(tree.root, name)
            if committer.is_crowded:
                committer.make_room()
        assert len(tree.overlay.ledger.edits) < 1100
        assert sorted(name for name, _ in tree.entries(tree.root)) == [b"a.b", b"c"]


def test_an_edited_file_holds_no_reader_once_it_is_closed(host):
    with formats.open_store(str(stored(host, ".zip")), Options()) as store:
        ScratchCommitter(tree := WorkTree(Scratch(store, False)))
        node = tree.lookup(tree.root, b"a.b")
        tree.files.open(node, writing=True)
        tree.files.write(node, 0, b"T")
        tree.files.close(node, writing=True)
        assert node.reader is None
        assert bytes(tree.files.read(node, 0, 10)) == b"Threethree"


@pytest.mark.soak
def test_it_takes_more_changes_than_a_commit_would_wait_for(mount, tmp_path):
    with tarfile.open(tmp_path / "s.tar", "w") as tar:
        for number in range(2 * MAX_OLD_FILES):
            tar.add(__file__, f"old{number}")
    mounted = mount(tmp_path / "s.tar", "--scratch", fresh=True)
    for path in list(mounted.path.iterdir()):
        with open(path, "ab") as file:
            file.write(b"more")
    for number in range(3 * MAX_CHANGES):
        (mounted / str(number)).write_bytes(b"%d" % number)
    run("dd", "if=/dev/zero", f"of={mounted}/large", "bs=1M", "count=2000")
    assert len(os.listdir(mounted)) == 3 * MAX_CHANGES + 2 * MAX_OLD_FILES + 1
    assert (mounted / "old0").read_bytes() == Path(__file__).read_bytes() + b"more"
    assert mounted.peak_mib() < 800
