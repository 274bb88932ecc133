"""The daemon's life: starting, refusing to start, and every way of ending."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import fusefs as library
from backends import formats
from backends.store import Options
from tests.mounting import COMMAND, FORMATS, SUFFIXES, fusefs, refusal, run, wait_until
from tests.trees import contents, stored_state


@pytest.fixture
def store(tmp_path):
    fusefs("init", tmp_path / "s.got")
    return tmp_path / "s.got"


def committed(store, key):
    """Without asking the mount to commit, as `fusefs.open` would."""
    with formats.open_store(str(store), Options()) as opened:
        return contents(opened.head).get(key)


@contextmanager
def inheriting_sighup(action):
    """Or the daemon would get that of pytest, which may itself be under nohup."""
    before = signal.signal(signal.SIGHUP, action)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_mount_made_under_nohup_outlasts_a_hangup(store, mount):
    with inheriting_sighup(signal.SIG_IGN):
        mounted = mount(store, fresh=True)
    os.kill(mounted.pid, signal.SIGHUP)
    for number in range(20):
        (mounted / "later").write_bytes(b"%d" % number)
        run("sync", mounted / "later")
    assert os.path.ismount(mounted)
    assert committed(store, b"later") == b"19"


@pytest.mark.parametrize("how", ["fusermount3", signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_every_way_of_stopping_commits(how, store, mount):
    with inheriting_sighup(signal.SIG_DFL):
        mounted = mount(store, fresh=True)
    (mounted / "closed").write_bytes(b"1")
    if how == "fusermount3":
        run("fusermount3", "-u", mounted)
    else:
        still_open = os.open(mounted / "open", os.O_CREAT | os.O_WRONLY)
        os.write(still_open, b"2")
        os.kill(mounted.pid, how)
    mounted.wait()
    assert not os.path.ismount(mounted)
    assert committed(store, b"closed") == b"1"
    if how != "fusermount3":
        assert committed(store, b"open") == b"2"
        with suppress(OSError):  # its mount has gone
            os.close(still_open)


@pytest.mark.parametrize("flags", [(), ("--read-only",)])
def test_a_mount_just_after_an_unmount_waits_for_its_commit(flags, store, mount):
    first, data = mount(store), os.urandom(100 << 20)
    (first / "f").write_bytes(data)
    run("fusermount3", "-u", first)
    assert (mount(store, *flags) / "f").read_bytes() == data


def test_a_closed_file_is_committed_without_being_asked(store, mount):
    mounted = mount(store)
    with open(mounted / "open", "wb", buffering=0) as file:
        file.write(b"half")
        (mounted / "closed").write_bytes(b"1")
        assert wait_until(lambda: committed(store, b"closed")) == b"1"
        # The store shows a commit a moment before the daemon counts it as done.
        wait_until(lambda: mounted.status()["uncommitted_bytes"] == 4)
        assert committed(store, b"open") is None


def test_a_dead_mount_needs_no_manual_step(store, mount):
    mounted = mount(store)
    (mounted / "f").write_bytes(b"1")
    run("sync", mounted / "f")
    mounted.kill()
    assert "died" in refusal("status", mounted)
    mounted.mount()
    assert (mounted / "f").read_bytes() == b"1"
    mounted.kill()
    assert "had died" in refusal("unmount", mounted)
    assert os.listdir(mounted) == []
    reader = mount(store, "--read-only")
    reader.kill()
    fusefs("unmount", reader)
    assert os.listdir(reader) == []


def test_the_foreground_ends_with_ctrl_c_and_says_nothing(store, tmp_path):
    point = tmp_path / "mnt"
    command = [COMMAND, "mount", "--foreground", store, point]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as daemon:
        try:
            wait_until(lambda: os.path.ismount(point))
            (point / "f").write_bytes(b"1")
        finally:
            daemon.send_signal(signal.SIGINT)
        assert daemon.communicate()[0] == b""
    assert daemon.returncode == 0
    assert committed(store, b"f") == b"1"


# As on a loaded machine, where a thread can be left waiting for all of an unmount.
LATE_THREAD = """
import threading, time
from fusefs.cli import main
from fusefs.mount.daemon import control

receive, finish, is_ending = control._receive, control.Listener.finish, threading.Event()

def receive_late(connection):
    message = receive(connection)
    if message == ["outcome"]:
        is_ending.wait()
        time.sleep(1)
    return message

control._receive = receive_late
control.Listener.finish = lambda self: (is_ending.set(), finish(self))
main()
"""


def test_an_unmount_gets_its_answer_from_a_thread_that_runs_late(store, tmp_path):
    point = tmp_path / "mnt"
    command = [sys.executable, "-c", LATE_THREAD, "mount", "--foreground", store, point]
    with subprocess.Popen(command) as daemon:
        try:
            wait_until(lambda: os.path.ismount(point))
            (point / "f").write_bytes(b"1")
            assert fusefs("unmount", point).stderr == ""
        except BaseException:
            daemon.terminate()
            raise
    assert daemon.returncode == 0
    assert committed(store, b"f") == b"1"


def test_a_busy_unmount_names_the_process_and_force_commits(store, mount):
    mounted = mount(store)
    with open(mounted / "f", "wb", buffering=0) as file:
        assert f"(pid {os.getpid()})" in refusal("unmount", mounted, fresh=True)
        file.write(b"1")
        fusefs("unmount", "--force", mounted)
    assert not os.path.ismount(mounted)
    assert committed(store, b"f") == b"1"


def test_odd_characters_in_paths_reach_the_table_of_mounts(mount, tmp_path):
    store = tmp_path / "a,b é\\ \udcff.got"
    mounted = mount(store, "--create")
    status = json.loads(fusefs("status", "--json", store).stdout)
    assert [each["store"] for each in status["mounts"]] == [str(store)]
    assert f"mounted at {mounted}" in refusal("mount", store, tmp_path / "second")
    assert run("findmnt", "-no", "FSTYPE", mounted).stdout == "fuse.fusefs\n"
    assert "a,b" in run("df", mounted).stdout
    options = run("findmnt", "-no", "OPTIONS", mounted).stdout.strip().split(",")
    assert {"nosuid", "nodev", "default_permissions"} <= set(options)


@pytest.mark.parametrize("format", FORMATS)
def test_a_second_writer_is_told_of_the_first(format, mount, tmp_path):
    store = tmp_path / f"s{SUFFIXES[format]}"
    mounted = mount(store, "--create")
    for command in (["mount", store, tmp_path / "second"], ["check", "--repair", store]):
        assert f"process {mounted.pid}, mounted at {mounted}" in refusal(*command)
    with pytest.raises(library.StoreError, match="mounted at"):
        library.open(store, "r+")
    assert not (tmp_path / "second").exists()


def test_each_bad_start_gets_one_line_and_changes_nothing(store, mount, tmp_path):
    point = tmp_path / "point"
    (tmp_path / "text").write_text("no store")
    (tmp_path / "full").mkdir()
    (tmp_path / "full/file").touch()
    busy = mount(store, "--read-only")
    before = stored_state(store)
    for arguments, cause in [
        ([tmp_path / "missing", point], "does not exist"),
        ([tmp_path / "text", point], "not a"),
        (["--at", "nonsense", store, point], "no revision 'nonsense'"),
        (["--at", "2001-01-01", store, point], "no root from"),
        (["--branch", "nonsense", store, point], "nonsense"),
        (["--append-only", store, point], "is for zip"),
        ([store, busy], "busy"),
        ([store, tmp_path / "full"], "not empty"),
        ([store, tmp_path / "text"], "not a directory"),
        ([store, store / "inside"], "inside the store"),
        (["--create", point / "new.got", point], "is inside"),
        (["ftp://example.invalid/x", point], "not supported"),
    ]:
        assert cause in refusal("mount", *arguments)
    assert "not a fusefs mount" in refusal("unmount", tmp_path / "full")
    assert stored_state(store) == before
    assert not point.exists()


def test_a_newer_format_is_refused(store, tmp_path):
    marker = store / "gotfs.json"
    marker.chmod(0o644)
    marker.write_text(json.dumps(json.loads(marker.read_text()) | {"version": 999}))
    assert "999" in refusal("mount", store, tmp_path / "mnt")


def test_a_daemon_of_an_older_protocol_can_be_looked_at_and_unmounted(store, tmp_path):
    older = "from fusefs.mount.daemon import control; control.VERSION = 1"
    point = tmp_path / "mnt"
    run(
        sys.executable,
        "-c",
        f"{older}; import fusefs.cli; fusefs.cli.main()",
        "mount",
        store,
        point,
    )
    try:
        (point / "f").write_bytes(b"kept")
        assert str(point) in fusefs("status", point).stdout
        for command in ("snapshot", "gc", "ls", "commit"):
            assert "older fusefs; unmount" in refusal(command, point)
    finally:
        fusefs("unmount", point)
    assert committed(store, b"f") == b"kept"


def test_a_machine_without_the_device_is_told_so(store, tmp_path):
    # The new namespace's copies would keep other tests' mounts alive. Only root can drop them.
    script = 'umount -a -l -t fuse.fusefs 2>/dev/null; mount -t tmpfs none /dev && exec "$@"'
    unshare = ["unshare", "-rm" if os.getuid() else "-m", "--propagation", "private"]
    command = [*unshare, "sh", "-c", script, "-", COMMAND, "mount", store, tmp_path / "mnt"]
    done = run(*command, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "/dev/fuse is missing" in done.stderr


def test_the_mount_helper_convention_and_its_options(store, mount, tmp_path):
    with library.open(store, "r+") as keys:
        keys.set("f", b"old")
        keys.snapshot("v1")
        keys.set("f", b"new")
    point = tmp_path / "point"
    point.mkdir()
    path = {"PATH": f"{os.path.dirname(COMMAND)}:{os.environ['PATH']}:/sbin:/usr/sbin"}
    options = "ro,at=v1,nofail,x-systemd.automount,dev,suid"
    run("mount.fuse3", store, point, "-t", "fusefs", "-o", options, env=os.environ | path)
    try:
        assert (point / "f").read_bytes() == b"old"
    finally:
        fusefs("unmount", point)
    done = fusefs("mount", "-o", "nonsense", store, point, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_debug_traces_requests_into_a_log_of_bounded_size(store, mount):
    mounted = mount(store, "--debug")
    for number in range(16_000):
        os.path.exists(mounted / f"{number:0200}")
    os.mkdir(mounted / "traced")
    assert "b'traced'" in mounted.log.read_text()
    sizes = [each.stat().st_size for each in mounted.log.parent.glob(mounted.log.name + "*")]
    assert max(sizes) <= 1 << 20
    assert len(sizes) == 2


def test_a_mapping_is_committed_though_no_path_leads_to_its_file(store, mount):
    mounted = mount(store)
    script = (
        "import mmap, sys\n"
        "f = open(sys.argv[1], 'w+b'); f.truncate(10); m = mmap.mmap(f.fileno(), 0)\n"
        "m[0] = 1; print(flush=True); sys.stdin.read()\n"
    )
    command = [sys.executable, "-c", script, mounted / "mapped"]
    pid = mounted.pid
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        run("fusermount3", "-uz", mounted)
        (mounted / "mapped").touch()
        os.kill(pid, signal.SIGTERM)
        mounted.wait()
    (mounted / "mapped").unlink()
    assert committed(store, b"mapped")[0] == 1


def test_many_signals_while_a_mapping_is_being_written_still_end_in_a_commit(store, mount):
    mounted = mount(store)
    (mounted / "closed").write_bytes(b"1")
    script = (
        "import mmap, sys\n"
        "f = open(sys.argv[1], 'w+b'); f.truncate(1 << 24); m = mmap.mmap(f.fileno(), 0)\n"
        "m[0] = 1; print(flush=True)\n"
        "for n in range(1 << 26): m[n * 4096 % len(m)] = 1\n"
    )
    command = [sys.executable, "-c", script, mounted / "mapped"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=store.parent) as writer:
        writer.stdout.readline()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            os.kill(mounted.pid, number)
        mounted.wait()
        writer.kill()
    assert committed(store, b"closed") == b"1"
    assert committed(store, b"mapped")[0] == 1


ENDLESS_COMMITS = """
import threading
from backends.got.store import GotStore
from fusefs.mount.daemon import server
GotStore.commit = lambda *_: threading.Event().wait()
server.FORCE_SECONDS = 0.5
"""


@pytest.mark.parametrize("is_in_fsync", [False, True])
def test_force_ends_a_commit_that_never_would_and_saves_its_files(mount, tmp_path, is_in_fsync):
    (tmp_path / "sitecustomize.py").write_text(ENDLESS_COMMITS)
    env = os.environ | {"PYTHONPATH": str(tmp_path), "XDG_STATE_HOME": str(tmp_path / "state")}
    mounted = mount(tmp_path / "s.got", "--create", env=env, fresh=True)
    (mounted / "f").write_bytes(b"precious")
    command = ["sync", mounted / "f"] if is_in_fsync else ["false"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as program:
        wait_until(lambda: not is_in_fsync or "fsync" in mounted.status()["requests"])
        folder = refusal("unmount", "--force", mounted).split(" are in ")[1].strip()
    assert program.returncode == 1
    assert (Path(folder) / "f").read_bytes() == b"precious"
    assert run("findmnt", mounted, check=False).returncode == 1
    fusefs("check", mounted.store)
