"""Running the real command, and real mounts."""

import os
import select
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import pytest

from backends.common.libc import pidfd_open
from fusefs.mount.daemon import control
from tests import zygote

COMMAND = str(Path(sys.executable).with_name("fusefs"))
SUFFIXES = {"got": ".got", "zip": ".zip", "flux": ".sqlite", "bcolz": ".bcolz", "dir": ".zarr"}
FORMATS = list(SUFFIXES)
WITH_HISTORY = ["got", "zip", "flux"]


def run(*command, check=True, **options):
    options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, errors="replace", **options
    )
    assert not check or done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done


def fusefs(*args, check=True, fresh=False, **options):
    """With `fresh`, in a new interpreter rather than forked from one that is ready."""
    words, env = list(map(str, args)), options.get("env") or os.environ
    if fresh or options.keys() - {"env", "cwd"} or not zygote.can_fork(words, env):
        done = run(COMMAND, *args, check=check, **options)
    else:
        done = subprocess.CompletedProcess(words, *zygote.run(words, env, options.get("cwd", ".")))
        assert not check or done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return done


def refusal(*args, **options):
    """The one line with which the command fails."""
    done = fusefs(*args, check=False, **options)
    assert done.returncode == 1, done
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def wait_until(condition, seconds=60):
    """The limit only keeps a broken test from hanging; it measures nothing."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def require_fuse():
    if not os.path.exists("/dev/fuse") or not shutil.which("fusermount3"):
        pytest.fail("this test needs FUSE: /dev/fuse and fusermount3 (package fuse3)")


class Mount:
    """A real mount, as `fusefs mount STORE PATH FLAGS` makes it."""

    def __init__(self, store, path, *flags, env=None, fresh=False):
        require_fuse()
        self._is_fresh = fresh
        self.store, self.path, self._flags, self._env = store, Path(path), flags, env
        self._process = None
        self.mount()

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def mount(self):
        fusefs("mount", *self._flags, self.store, self.path, env=self._env, fresh=self._is_fresh)
        status = self.status()
        self.pid, self.log = status["pid"], Path(status["log"])
        self._process = pidfd_open(self.pid)

    def status(self):
        """This mount's part of `status --json`, without the cost of a command or of the sizes."""
        return msgspec.to_builtins(control.daemon_at(os.path.realpath(self.path)).status())

    def peak_mib(self):
        assert self._is_fresh, "a forked daemon has all formats loaded; mount with fresh=True"
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    def wait(self):
        """Until the daemon has exited."""
        assert select.select([self._process], [], [], 120)[0], "the daemon did not exit"
        os.close(self._process)
        self._process = None

    def unmount(self):
        done = fusefs("unmount", self.path)
        self.wait()
        return done

    def remount(self):
        self.unmount()
        self.mount()

    def kill(self):
        """SIGKILL, which leaves the dead mount on the mount point."""
        os.kill(self.pid, signal.SIGKILL)
        self.wait()

    def clean_up(self):
        if self._process is not None:
            if select.select([self._process], [], [], 0)[0]:
                self.wait()
            else:
                self.kill()
        run("fusermount3", "-uz", self.path, check=False)
