"""The process of `run`: it starts the daemon, then the command, and sees both to their end."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from msgspec import json
from msgspec.structs import replace

from backends.common.libc import libc
from backends.errors import StoreError
from fusefs.mount.daemon import launch, mountpoints
from fusefs.mount.daemon.settings import FAILED, NOT_ALONE, SUCCEEDED, Job, Report, Settings

_PASSED_ON = {
    *(signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU),
}
_PR_SET_PDEATHSIG = 1
_GRACE_SECONDS = 2.0  # for what the command has left running, such as the end of a pipeline
_DELIVERY_SECONDS = 0.05  # in which a signal to a group has reached all of it
# Its input ends once `run` and the daemon have both gone. Only a dead mount fails `stat -f`.
_SWEEP = 'read -r _; stat -f -- "$0" || fusermount3 -uz -- "$0"'


def run(
    settings: Settings,
    words: Sequence[str],
    snapshot: str | None,
    message: str,
    tell: Callable[[str], None],
) -> int:
    """Returns the command's status, or the negative of the signal that killed it."""
    ours, theirs = socket.socketpair()
    underneath = mountpoints.users(settings.point)  # They use the bare directory.
    with _sweeper(settings.point):
        with theirs:
            launch.mount(replace(settings, job=Job(theirs, ours, snapshot, message)), tell)
        status = _run_command(words, settings.point, tell)
        if users := _stragglers(settings.point, underneath):
            tell(f"unmounting {settings.point} under {', '.join(users)}; later writes are lost")
        with suppress(OSError):
            ours.send(FAILED if status else NOT_ALONE if users else SUCCEEDED)
        _hear_report(ours, settings, tell)
    return status


@contextmanager
def _sweeper(point: str) -> Iterator[None]:
    """Clears the mount at the end if its daemon has died, even if we have been killed too.

    libfuse's auto_unmount would do so as soon as the daemon died, and the command would then write
    into the bare directory without an error.
    """
    with subprocess.Popen(
        ["/bin/sh", "-c", _SWEEP, point],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd="/",
        start_new_session=True,
    ) as process:
        try:
            yield
        finally:
            try:
                if mountpoints.is_ours(point) and mountpoints.is_dead(point):
                    mountpoints.detach(point, lazily=True)
            finally:
                process.kill()


def _run_command(words: Sequence[str], point: str, tell: Callable[[str], None]) -> int:
    """The signals stay blocked afterwards, so that our status tells what became of the commit."""
    parent = os.getpid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it were ignored, no status would reach us.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*_PASSED_ON, signal.SIGCHLD})

    def prepare() -> None:
        # Without us the mount goes, and the command would write into the bare directory.
        libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        if os.getppid() != parent:
            os._exit(1)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    # Our working directory may be the one that the mount has just covered.
    directory = point if os.readlink("/proc/self/cwd") == point else None
    try:
        command = subprocess.Popen(words, close_fds=False, cwd=directory, preexec_fn=prepare)
    except FileNotFoundError:
        tell(f"{words[0]}: command not found")
        return 127
    except OSError as error:
        tell(f"{words[0]}: {error.strerror}")
        return 126
    witness = _Witness()
    while command.poll() is None:
        number = signal.sigwait({*_PASSED_ON, signal.SIGCHLD})
        if number != signal.SIGCHLD:
            has_it = witness.has_seen(number) and os.getpgid(command.pid) == os.getpgrp()
            if not has_it:
                command.send_signal(number)
    witness.end()
    return command.returncode


class _Witness:
    """An idle process in our group. Nothing else tells a signal to the group from one to us alone.

    It inherits our blocked signals, so those that are sent to it stay pending.
    """

    def __init__(self) -> None:
        self._seen = 0  # a bit for each signal that we have not asked about yet
        self._process = self._start()

    @staticmethod
    def _start() -> "subprocess.Popen[bytes]":
        nothing = subprocess.DEVNULL
        return subprocess.Popen(
            ["/bin/cat"], stdin=subprocess.PIPE, stdout=nothing, stderr=nothing, cwd="/"
        )

    def has_seen(self, number: int) -> bool:
        time.sleep(_DELIVERY_SECONDS)
        signal.sigtimedwait({number}, 0)  # timeout(1) signals us and then the group.
        fresh = self._start()
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        self._seen |= int(status.partition("ShdPnd:")[2].split()[0], 16)
        self.end()
        bit, seen = 1 << number - 1, self._seen
        self._process, self._seen = fresh, seen & ~bit
        return bool(seen & bit)

    def end(self) -> None:
        with self._process:
            self._process.kill()


def _stragglers(point: str, others: list[str]) -> list[str]:
    deadline = time.monotonic() + _GRACE_SECONDS
    while True:
        users = [each for each in mountpoints.users(point) if each not in others]
        if not users or time.monotonic() > deadline:
            return users
        time.sleep(0.05)


def _hear_report(channel: socket.socket, settings: Settings, tell: Callable[[str], None]) -> None:
    line = b""
    with suppress(OSError), channel.makefile("rb") as stream:
        line = stream.readline()
    if not line:
        if settings.options.atomic:
            raise StoreError("the mount's daemon died; 'fusefs log' shows if it had committed")
        raise StoreError("the mount's daemon died; what was written after its last commit is lost")
    report = json.decode(line, type=Report)
    if report.pid:
        os.waitpid(report.pid, 0)  # Until then it has the store's lock.
    for note in report.notes:
        tell(note)
    if report.failure:
        raise StoreError(report.failure)
