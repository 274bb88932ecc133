"""What an operator sees of a mount that is unwell, and how a daemon ends in an outage."""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fusefs.mount.daemon import control
from tests.mounting import COMMAND, fusefs, run, wait_until


def check(target):
    done = fusefs("status", "--check", target, check=False)
    assert done.returncode == bool(done.stdout) and not done.stderr, done
    return done.stdout.splitlines()


def metrics(text):
    families = text_string_to_metric_families(text)
    return {sample.name: sample.value for each in families for sample in each.samples}


@contextmanager
def stopped(mounted):
    os.kill(mounted.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(mounted.pid, signal.SIGCONT)


def test_damage_that_a_program_has_met_is_reported(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    (mounted / "f").write_bytes(os.urandom(6 << 20))
    mounted.remount()
    for pack in (tmp_path / "s.got/packs").iterdir():
        with open(pack, "r+b") as file:
            file.write(bytes(1 << 20))
    assert check(mounted) == []
    with pytest.raises(OSError, match="Input/output"):
        (mounted / "f").read_bytes()
    assert "failed on damage" in check(mounted)[0]


def test_a_dry_run_of_gc_does_not_count_the_mounts_own_lease(mount, s3):
    mounted = mount(s3.url("s"), "--create")
    for data in (os.urandom(2 << 20), b""):
        (mounted / "f").write_bytes(data)
        fusefs("commit", mounted)
    said = fusefs("gc", "--dry-run", "--keep", "0", mounted).stdout
    assert said.startswith("would free about 2.0 MiB") and "lease" not in said


def test_an_outage_is_reported_while_its_requests_are_still_being_tried(mount, s3):
    env = os.environ | {"FUSEFS_RETRY_SECONDS": "3600"}
    writer = mount(s3.url("s"), "--create", env=env)
    (writer / "old").write_text("committed")
    fusefs("commit", writer)
    reader = mount(s3.url("s"), "--read-only", env=env)
    assert check(reader) == check(writer) == []
    found = metrics(fusefs("status", "--metrics", writer).stdout)
    assert 0 < found["fusefs_bucket_requests_total"] <= len(s3.requests)
    assert 0 < found["fusefs_bucket_sent_bytes_total"] <= s3.sent

    s3.fault = lambda request: 503
    (writer / "old").unlink()
    (writer / "result").write_text("closed during the outage")
    folder = Path(writer.status()["rescue_folder"])
    os.kill(writer.pid, signal.SIGTERM)
    (line,) = wait_until(lambda: check(reader))
    assert line.startswith(f"{reader}: out of touch with its store: ")
    wait_until(lambda: "out of touch" in reader.log.read_text())
    writer.wait()
    assert (folder / "result").read_text() == "closed during the outage"

    s3.fault = None
    fusefs("copy", folder, s3.url("s"))
    assert fusefs("ls", s3.url("s")).stdout.split() == ["result"]
    wait_until(lambda: not check(reader))


@pytest.mark.soak
def test_changes_are_saved_while_a_silent_store_may_yet_take_them(mount, s3):
    mounted, answers = mount(s3.url("s"), "--create"), threading.Event()
    (mounted / "edited").write_text("old")
    fusefs("commit", mounted)
    folder = Path(mounted.status()["rescue_folder"])
    with open(mounted / "edited", "a") as file:
        s3.fault = lambda request: None if answers.wait(100) else 503
        file.write(" and new")
    os.kill(mounted.pid, signal.SIGTERM)
    try:
        wait_until(folder.exists)
        assert (folder / "edited").read_bytes().endswith(b" and new")
    finally:
        answers.set()
    mounted.wait()
    assert not folder.exists()
    assert fusefs("cat", s3.url("s"), "edited").stdout == "old and new"


def test_status_has_the_times_of_commits_and_changes(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    assert mounted.status()["last_commit_time"] is None
    began = time.time()
    with open(mounted / "open", "wb", buffering=0) as file:
        file.write(b"1")
        assert wait_until(lambda: mounted.status()["oldest_uncommitted_seconds"]) > 0
    fusefs("commit", mounted)
    (shown,) = json.loads(fusefs("status", "--json", mounted).stdout)["mounts"]
    assert began < shown["last_commit_time"] < time.time()
    assert began < shown["last_contact_time"] < time.time()
    assert (shown["oldest_uncommitted_seconds"], shown["problems"]) == (0, [])
    found = metrics(fusefs("status", "--metrics", mounted).stdout)
    assert found["fusefs_up"] == found["fusefs_healthy"] == 1
    assert found["fusefs_last_commit_timestamp_seconds"] == pytest.approx(
        shown["last_commit_time"], abs=1
    )


def test_a_store_that_has_gone_fails_the_check(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    shutil.rmtree(tmp_path / "s.got")
    assert "out of touch with its store" in check(mounted)[0]
    (mounted / "new").write_text("1")
    assert fusefs("commit", mounted, check=False).returncode == 1
    assert any("failed to commit" in line or "set aside" in line for line in check(mounted))


def test_work_that_is_off_its_branch_fails_the_check(mount, s3):
    ours = mount(s3.url("s"), "--create", "--on-conflict", "branch")
    theirs = mount(s3.url("s"))
    with open(ours / "same", "wb", buffering=0) as file:
        file.write(b"ours")
        (theirs / "same").write_text("theirs")
        fusefs("commit", theirs)
    assert fusefs("commit", ours, check=False).returncode == 1
    (line,) = check(ours)
    assert "this work is on the new branch" in line


def test_a_dead_mount_fails_the_check_and_is_not_cleared_in_silence(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    mounted.kill()
    assert "its daemon has died" in check(mounted)[0]
    try:
        (line,) = fusefs("mount", mounted.store, mounted).stderr.splitlines()
    finally:
        fusefs("unmount", mounted)
    assert "after its last commit is lost" in line
    assert check(mounted) == [f"{mounted}: not mounted"]


def test_no_command_waits_for_a_stopped_daemon(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    (tmp_path / "link").symlink_to(mounted.path)
    commands = [
        ("status", "--check", mounted),
        ("unmount", "--force", tmp_path / "link"),
        ("ls", mounted / "never-looked-up"),
        ("snapshot", mounted.store, "late"),
    ]
    with stopped(mounted):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        running = [subprocess.Popen([COMMAND, *map(str, each)], **pipes) for each in commands]
        for each in running:
            (line,) = each.communicate(timeout=100)[0].splitlines()
            assert each.returncode == 1 and f"kill -CONT {mounted.pid}" in line
    assert check(mounted) == []


def test_what_was_given_up_is_not_done_when_the_daemon_goes_on(mount, tmp_path, monkeypatch):
    mounted = mount(tmp_path / "s.got", "--create")
    daemon = control.daemon_at(str(mounted))
    with monkeypatch.context() as patch, stopped(mounted):
        patch.setattr(control, "PING_SECONDS", 0.01)
        for _ in range(2):
            with pytest.raises(control.Silent):
                daemon.call("stop")
        for _ in range(70):  # more than its queue of callers holds
            with pytest.raises(control.Silent):
                daemon.ping()
    wait_until(lambda: not check(mounted))
    (mounted / "still").write_text("mounted")
    fusefs("commit", mounted)


def test_a_daemon_that_is_only_busy_is_waited_for(mount, s3, monkeypatch):
    mounted, pings, ping = mount(s3.url("s"), "--create"), [], control.Client.ping
    monkeypatch.setattr(control, "_PING_EVERY_SECONDS", 0.01)
    monkeypatch.setattr(control.Client, "ping", lambda daemon: pings.append(ping(daemon)))
    (mounted / "new").write_text("1")
    s3.fault = lambda request: (
        None if request.method != "PUT" or wait_until(lambda: pings[5:]) else 503
    )
    (mounted / "newer").mkdir(exist_ok=True)
    control.daemon_at(str(mounted)).call("commit")
    assert len(pings) > 5 and mounted.status()["uncommitted_entries"] == 0


def test_a_daemon_keeps_no_descriptor_of_its_caller(tmp_path):
    point, lock = tmp_path / "mnt", tmp_path / "job.lock"
    run("flock", lock, COMMAND, "mount", "--create", tmp_path / "s.got", point)
    try:
        with open(lock) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    finally:
        fusefs("unmount", point)
