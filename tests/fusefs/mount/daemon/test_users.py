"""Users who are not root, in a mount namespace of the test's own."""

import json
import os
import pwd
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from fusefs.mount.daemon import control
from tests.mounting import COMMAND, FORMATS, SUFFIXES, fusefs, require_fuse, run

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="only root can act as other users")

OWNER, OTHER = "nobody", "daemon"


class Machine:
    """Like this one, but any user can open /dev/fuse, as is usual, and reach our Python."""

    def __init__(self, top, holder):
        self.top, self._enter = top, ["nsenter", f"--mount=/proc/{holder}/ns/mnt"]
        stage = top / "stage"
        stage.mkdir()
        self.root("mount", "-t", "tmpfs", "-o", "mode=755", "none", stage)
        self.root("mknod", "-m", "666", stage / "fuse", "c", "10", "229")
        self.root("mount", "--bind", stage / "fuse", "/dev/fuse")
        needed = {Path(sys.base_prefix).resolve(), Path(__file__).resolve().parents[4]}
        barriers = {path: _barrier(path) for path in needed if _barrier(path)}
        for number, path in enumerate(barriers):
            self.root("mount", "--bind", "--mkdir", path, stage / str(number))
        for barrier in set(barriers.values()):
            self.root("mount", "-t", "tmpfs", "-o", "mode=755", "none", barrier)
        for number, path in enumerate(barriers):
            self.root("mount", "--bind", "--mkdir", stage / str(number), path)
        for user in (OWNER, OTHER):
            self.root("install", "-d", "-o", user, top / user)

    def root(self, *command, **options):
        return run(*self._enter, *command, **options)

    def user(self, name, *command, **options):
        return run(*self._as(name), *command, **options)

    def start(self, name, *command):
        pipe = subprocess.PIPE
        return subprocess.Popen([*self._as(name), *command], stdin=pipe, stdout=pipe)

    def _as(self, name):
        ids = pwd.getpwnam(name)
        drop = ["setpriv", f"--reuid={ids.pw_uid}", f"--regid={ids.pw_gid}", "--clear-groups"]
        env = ["env", "-i", f"HOME={self.top / name}", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"]
        return [*self._enter, *drop, *env]


def _barrier(path):
    return next((each for each in reversed(path.parents) if not each.stat().st_mode & 1), None)


@pytest.fixture
def machine():
    require_fuse()
    # The new namespace's copies would keep other tests' mounts alive after they are unmounted.
    script = "umount -a -l -t fuse.fusefs 2>/dev/null; echo; read _"
    command = ["unshare", "--mount", "--propagation", "private", "sh", "-c", script]
    with (
        tempfile.TemporaryDirectory() as top,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder,
    ):
        os.chmod(top, 0o755)
        holder.stdout.readline()
        yield Machine(Path(top), holder.pid)
        point = control.digest(f"{top}/{OWNER}/mnt")
        for daemon in control.daemons(pwd.getpwnam(OWNER).pw_uid):
            if daemon.point_digest == point:  # left by this test, which has failed
                with suppress(ProcessLookupError):
                    os.kill(daemon.pid, signal.SIGKILL)


@pytest.mark.parametrize("format", FORMATS)
def test_a_user_writes_a_store_and_reads_it_from_read_only_media(format, machine):
    home = machine.top / OWNER
    store, point = home / f"media/s{SUFFIXES[format]}", home / "mnt"
    machine.user(OWNER, "mkdir", store.parent)
    machine.user(OWNER, COMMAND, "mount", "--create", store, point)
    script = f"cd {point} && mkdir d && echo data > d/f && chmod 444 d/f && chmod 555 d"
    machine.user(OWNER, "sh", "-c", script)
    machine.user(OWNER, COMMAND, "unmount", point)

    machine.root("mount", "--bind", "-o", "ro", store.parent, store.parent)
    assert "read-only" in machine.user(OWNER, COMMAND, "mount", store, point).stderr
    assert "Read-only" in machine.user(OWNER, "touch", point / "new", check=False).stderr
    assert machine.user(OWNER, "cat", point / "d/f").stdout == "data\n"
    machine.user(OWNER, COMMAND, "unmount", point)
    fusefs("check", store)


def test_a_mount_through_the_helper_keeps_its_log_in_the_users_own_home(machine):
    home, ids = machine.top / OWNER, pwd.getpwnam(OWNER)
    (machine.top / "passwd").write_text(f"{OWNER}:x:{ids.pw_uid}:{ids.pw_gid}::{home}:/bin/sh\n")
    machine.root("mount", "--bind", machine.top / "passwd", "/etc/passwd")
    # mount(8) takes HOME away from a user's helper.
    env = ["env", "-u", "HOME", f"PATH={os.path.dirname(COMMAND)}:/usr/sbin:/usr/bin:/sbin:/bin"]
    helper = ["mount.fuse3", home / "s.got", home / "mnt", "-t", "fusefs", "-o", "create"]
    machine.user(OWNER, *env, *helper)
    assert f"{home}/.local/state/fusefs/" in machine.user(OWNER, COMMAND, "status").stdout
    machine.user(OWNER, COMMAND, "unmount", home / "mnt")


def stored_owners(store):
    listed = json.loads(fusefs("ls", "-R", "--json", store).stdout)
    return {each["path"]: (each["uid"], each["gid"]) for each in listed}


def test_a_colleagues_store_is_as_writable_as_ones_own_folder_and_keeps_its_owners(machine):
    home, ids = machine.top / OWNER, pwd.getpwnam(OWNER)
    store, point, host = home / "s.got", home / "mnt", home / "host"
    script = "mkdir -p host/d && echo 1 > host/d/f && chmod 600 host/d/f && chown -R 1001:1002 host"
    run("sh", "-c", script, cwd=home)
    fusefs("copy", host, store)
    fusefs("snapshot", store, "old")
    run("chown", "-R", f"{ids.pw_uid}:{ids.pw_gid}", store, host)
    machine.user(OWNER, COMMAND, "mount", store, point)
    listing = "find . -printf '%p %U %G %m\\n' | sort"
    work = "echo 2 >> d/f && cp -a d/f new && cp -a new d/f && chown -R $(id -u):$(id -g) ."
    for script, shown in ((listing, point / ".snapshots/old"), (f"{work} && {listing}", point)):
        ours, hosts = (
            machine.user(OWNER, "sh", "-c", f"cd {x} && {script}") for x in (shown, host)
        )
        assert ours.stdout == hosts.stdout
    machine.user(OWNER, COMMAND, "unmount", point)
    theirs = dict.fromkeys(("d", "d/f"), (1001, 1002))
    assert stored_owners(store) == theirs | {"new": (ids.pw_uid, ids.pw_gid)}


def test_uid_gid_and_umask_set_what_is_shown_and_nothing_that_is_stored(mount, tmp_path):
    (host := tmp_path / "host").mkdir()
    for name in ("kept", "given"):
        (host / name).touch(0o600)
        os.chown(host / name, 1, 2)
    fusefs("copy", host, store := tmp_path / "s.got")
    mounted = mount(store, "-o", "uid=7,gid=8,umask=027")
    os.chown(mounted / "kept", 7, 8)
    os.chown(mounted / "given", 3, 8)
    run("sh", "-c", "touch made unpacked && chown 7:8 unpacked", cwd=mounted)
    assert set(run("find", mounted, "-printf", "%U:%G:%m\n").stdout.split()) == {"7:8:750"}
    mounted.unmount()
    assert stored_owners(store) == {"kept": (1, 2), "given": (3, 2)} | {
        "made": (0, 0),
        "unpacked": (7, 8),
    }
    assert (mount(store) / "kept").stat().st_mode == (host / "kept").stat().st_mode


@pytest.mark.parametrize("option", ["uid", "uid=-1", "gid=4294967295", "umask=8", "umask=1000"])
def test_a_bad_owner_or_umask_is_refused(option, tmp_path):
    done = fusefs("mount", "--create", "-o", option, "s.got", "mnt", cwd=tmp_path, check=False)
    assert done.returncode == 2 and f"-o {option.partition('=')[0]} takes" in done.stderr
    assert not os.listdir(tmp_path)


def test_root_copies_the_latest_of_a_users_mount(machine):
    store, point = machine.top / OWNER / "s.got", machine.top / OWNER / "mnt"
    machine.user(OWNER, COMMAND, "mount", "--create", store, point)
    # A file that is still open is committed only on request.
    script = f"f = open('{point}/f', 'wb', 0); f.write(b'data'); print(flush=True); open(0).read()"
    with machine.start(OWNER, sys.executable, "-c", script) as writer:
        writer.stdout.readline()
        machine.root(COMMAND, "copy", point, machine.top / "out")
    assert (machine.top / "out/f").read_text() == "data"
    machine.root(COMMAND, "unmount", point)


def test_another_user_can_neither_reach_a_mount_nor_control_it(machine):
    store, point = machine.top / OWNER / "s.got", machine.top / OWNER / "mnt"
    machine.user(OWNER, COMMAND, "mount", "--create", store, point)
    assert "denied" in machine.user(OTHER, "ls", point, check=False).stderr
    for command in (["unmount"], ["unmount", "--force"], ["snapshot"], ["status"]):
        done = machine.user(OTHER, COMMAND, *command, point, check=False)
        assert (done.returncode, "another user's" in done.stderr) == (1, True)
    assert json.loads(machine.user(OTHER, COMMAND, "status", "--json").stdout)["mounts"] == []
    # Past the command's own check, straight to the socket of this test's daemon.
    script = (
        "from fusefs.mount.daemon import control as c\n"
        f"[d] = [d for d in c.daemons({pwd.getpwnam(OWNER).pw_uid})"
        f" if d.point_digest == c.digest({str(point)!r})]\n"
        "d.call('stop')"
    )
    assert "Gone" in machine.user(OTHER, sys.executable, "-c", script, check=False).stderr
    machine.user(OWNER, "touch", point / "still-here")
    machine.root(COMMAND, "unmount", point)
    assert machine.user(OWNER, "ls", point).stdout == ""
