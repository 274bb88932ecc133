"""The real command in a process of its own, started in milliseconds.

Each is forked from a server that has done the imports, which would take most of a run's time.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from fusefs.mount.daemon import mountpoints
from tests.mounting import require_fuse, run

_TOP = Path(__file__).resolve().parents[2]
_SET_PTRACER, _ANYONE = 0x59616D61, ctypes.c_ulong(-1)

context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(
    [
        ".".join(path.relative_to(_TOP).with_suffix("").parts).removesuffix(".__init__")
        for folder in ("backends", "fusefs/cli", "fusefs/mount")
        for path in sorted((_TOP / folder).rglob("*.py"))
    ]
    + ["pytest", __name__]
)


def _be_command(arguments, output, gate, hurried, timed):
    from fusefs.cli import main
    from fusefs.worktree.commit import committer, selection

    if hurried:
        committer.INTERVAL, selection.OPEN_SECONDS = 0.04, 0.2
    if not timed:
        committer.INTERVAL = 86_400
    for stream in (1, 2):
        os.dup2(os.open(output, os.O_WRONLY | os.O_APPEND), stream)
    # Yama would let only an ancestor attach, and strace is not one.
    ctypes.CDLL(None).prctl(_SET_PTRACER, _ANYONE, 0, 0, 0)
    os.environ["FUSEFS_PASSWORD"] = "correct horse"  # for the kinds that are encrypted
    gate.send(None)
    gate.recv()
    sys.argv = ["fusefs", *arguments]
    os.environ["FUSEFS_PASSWORD"] = "correct horse"  # for the kinds that are encrypted
    main()


class Command:
    """`fusefs ARGUMENTS`, which waits for `start`. A hurried one's timer is 100 times faster."""

    def __init__(self, *arguments, hurried=False, timed=True):
        self._output = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self._gate, theirs = context.Pipe()
        arguments = [str(each) for each in arguments]
        args = arguments, self._output.name, theirs, hurried, timed
        self.process = context.Process(target=_be_command, args=args, daemon=True)
        self.process.start()
        theirs.close()
        self._gate.recv()

    def start(self):
        self._gate.send(None)
        return self

    @property
    def output(self):
        return Path(self._output.name).read_bytes().decode(errors="replace")

    def wait(self):
        """The exit code."""
        self.process.join(300)
        assert self.process.exitcode is not None, "the command hangs"
        assert "Traceback" not in self.output, self.output
        return self.process.exitcode

    def succeed(self):
        assert self.wait() == 0, self.output
        return self.output

    def kill(self):
        """False if it had finished already."""
        self.process.kill()
        code = self.wait()
        assert code in (0, -signal.SIGKILL), self.output
        return code != 0


def fusefs(*arguments):
    return Command(*arguments).start().succeed()


class MountPoint:
    """A directory on which one daemon follows another."""

    def __init__(self, path):
        require_fuse()
        self.path, self.daemon, self.is_hurried = Path(path), None, False
        self.is_timed = True  # False: it commits only when it is asked to
        self.path.mkdir()

    def start(self, store, *flags):
        arguments = "mount", "--foreground", *flags, store, self.path
        self.daemon = Command(*arguments, hurried=self.is_hurried, timed=self.is_timed).start()

    def try_mount(self, store, *flags):
        """False if the command refuses."""
        self.start(store, *flags)
        while not self._answers():
            if not self.daemon.process.is_alive():
                return False
            time.sleep(0.003)
        return True

    def mount(self, store, *flags):
        assert self.try_mount(store, *flags), self.daemon.output
        return self.path

    def _answers(self):
        # Through one descriptor, as the daemon may be clearing a dead mount away just now.
        with suppress(OSError):
            fd = os.open(self.path, os.O_PATH)
            try:
                os.fstatvfs(fd)
                return os.fstat(fd).st_dev != self.path.parent.stat().st_dev
            finally:
                os.close(fd)
        return False

    def unmount(self):
        fusefs("unmount", self.path)
        self.daemon.succeed()

    def clean_up(self):
        if self.daemon:
            self.daemon.process.kill()
            self.daemon.process.join()
        while mountpoints.is_ours(str(self.path)):
            run("fusermount3", "-uz", self.path)
