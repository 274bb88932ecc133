"""How commands talk to a mount's daemon: one line of JSON each way on a Unix socket.

The socket has an abstract name, so it is found whatever the environment is, and dies with its
process. Such a name has no permissions, so each end checks who the other is.
"""

import errno
import hashlib
import json
import logging
import os
import re
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from math import inf
from pathlib import Path
from typing import Any

import msgspec

from backends.common.libc import pidfd_open
from backends.common.mounts import Mounted, mounts
from backends.common.urls import public_name
from backends.errors import Refused, StoreError, Unsupported
from fusefs.common.failures import describe, errno_of, is_expected
from fusefs.mount.daemon import mountpoints

log = logging.getLogger(__name__)

VERSION = 2
# `status` and `unmount` send these, which never change, since a mount may outlive an upgrade.
_IN_EVERY_VERSION = {"status", "address", "sizes", "commit_what_can_be", "outcome", "stop"}
_ADDRESS = re.compile(rb" @(fusefs/(\d+)/(\d+)/(\w+)/(\w+))$", re.MULTILINE)
_CREDENTIALS = struct.Struct("iII")
_LAST_REPLIES_SECONDS = 5.0
# A command that waits asks this often whether the daemon is alive, and gives it this long to say.
_PING_EVERY_SECONDS, PING_SECONDS = 1.0, 10.0


class Status(msgspec.Struct):
    """A new field needs a default, for the daemons that do not send it. Others are ignored."""

    pid: int
    mount_point: str
    mounted: bool  # False while the last commit is still being tried
    store: str  # without a password or a query
    format: str
    read_only: bool
    at: str | None
    branch: str | None
    namespace: str | None
    head: str | None
    uncommitted_entries: int
    uncommitted_bytes: int
    last_error: str | None
    notes: list[str]
    log: str
    rescue_folder: str
    requests: dict[str, int]
    spool_bytes: int
    set_aside: list[dict[str, str]]  # each with a path and a reason
    waiting: list[dict[str, str]]  # likewise
    subdir: str | None
    scratch: bool = False  # its writes are thrown away
    atomic: bool = False  # its writes reach the branch only if the command of `run` succeeds
    memory_bytes: int = 0  # that caches and read-ahead hold
    memory_limit_bytes: int = 0
    inodes: int = 0  # that the kernel remembers, each of which takes memory outside that limit
    set_beside: list[dict[str, str]] = []  # each with a path, and what its other version is kept as
    home_branch: str | None = None  # the one that was mounted
    missing_work: str | None = None  # why that lacks some of the mount's commits
    store_error: str | None = None  # why the store is out of reach
    damage: str | None = None  # for which a program has lately had an error
    is_stuck: bool = False  # it serves no request of the kernel
    last_commit_time: float | None = None  # in seconds since 1970
    last_contact_time: float | None = None
    oldest_uncommitted_seconds: float | None = None
    cache_hits: int | None = None
    cache_misses: int | None = None
    bucket_requests: int | None = None
    bucket_bytes_sent: int | None = None
    bucket_bytes_received: int | None = None

    def problems(self) -> list[str]:
        """What `status --check` fails for."""
        aside = [f"set aside: {each['path']}: {each['reason']}" for each in self.set_aside]
        # While something is set aside, the last error only repeats the first of those.
        error = self.last_error if f"set aside: {self.last_error}" not in aside else None
        found = (
            "does not answer programs" if self.is_stuck else None,
            self.store_error and f"out of touch with its store: {self.store_error}",
            self.damage and f"a request has failed on damage: {self.damage}; run 'fusefs check'",
            error and f"failed to commit: {error}",
            *aside,
            self.missing_work,
        )
        return [line for line in found if line]

    def clash_lines(self) -> list[str]:
        return [
            f"another writer changed '{each['path']}' too; that version is now '{each['kept_as']}'"
            for each in self.set_beside
        ]


class Gone(StoreError):
    """The daemon has exited."""


class Silent(StoreError):
    """The daemon is there, and does not answer."""


def digest(path: str) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:24]


def _store_digest(store: str, is_scratch: bool) -> str:
    """Scratch and atomic mounts have another, so no command takes one for the store's writer."""
    # Anyone can read a socket's name, and could try passwords against a digest.
    return digest(public_name(store) + "\0scratch" * is_scratch)


def _peer(connection: socket.socket) -> tuple[int, int]:
    data = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(data)
    return pid, uid


def _send(connection: socket.socket, message: object) -> None:
    # The standard library's JSON, since it can carry names that are not UTF-8.
    connection.sendall(json.dumps(message).encode() + b"\n")


def _receive(connection: socket.socket) -> Any:
    with connection.makefile("rb") as stream:
        line = stream.readline()
    if not line:
        raise ConnectionResetError
    return json.loads(line)


def _is_ready(file: socket.socket | int, event: int, seconds: float) -> bool:
    poll = select.poll()
    poll.register(file, event)
    return bool(poll.poll(1000 * seconds))


class Listener:
    """Runs on threads, so it answers before the event loop starts and after it ends."""

    def __init__(
        self,
        store: str,
        point: str,
        commands: dict[str, Callable[..., object]],
        is_scratch: bool = False,
    ) -> None:
        self._commands = commands
        self._unanswered: set[threading.Event] = set()
        self._socket = socket.socket(socket.AF_UNIX)
        of_store = _store_digest(store, is_scratch)
        self._socket.bind(f"\0fusefs/{VERSION}/{os.getpid()}/{of_store}/{digest(point)}")
        self._socket.listen(64)
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    def finish(self) -> None:
        """Let each command that has been accepted get its reply."""
        deadline = time.monotonic() + _LAST_REPLIES_SECONDS
        for done in list(self._unanswered):
            done.wait(deadline - time.monotonic())

    def _accept(self) -> None:
        while True:
            with suppress(OSError):
                connection, _ = self._socket.accept()
                if _peer(connection)[1] in (0, os.getuid()):
                    # Here, since the new thread may not run before the daemon has ended.
                    self._unanswered.add(done := threading.Event())
                    args = connection, done
                    threading.Thread(target=self._answer, args=args, daemon=True).start()
                else:
                    connection.close()

    def _answer(self, connection: socket.socket, done: threading.Event) -> None:
        try:
            with connection, suppress(OSError, ValueError):
                message = _receive(connection)
                # A command that gave up while we were stopped has told its user that it failed.
                if not _is_ready(connection, select.POLLHUP, 0):
                    _send(connection, self._run(message))
        finally:
            self._unanswered.discard(done)
            done.set()

    def _run(self, message: list[Any]) -> dict[str, object]:
        try:
            return {"result": self._commands[message[0]](*message[1:])}
        except Exception as error:
            if not is_expected(error):
                log.exception("%s failed", message)
            return {"error": describe(error), "errno": errno_of(error)}


class Client(msgspec.Struct, frozen=True):
    """A command's way to one running daemon."""

    address: bytes
    version: int
    pid: int
    store_digest: str
    point_digest: str
    owner: int

    def ask(self, command: str, *arguments: object, within: float = inf) -> Callable[[], Any]:
        """Send a command now. Calling the result waits for the answer, while the daemon lives."""
        if self.version > VERSION:
            raise StoreError(f"process {self.pid} is a newer fusefs; use that one, or upgrade")
        if self.version < VERSION and command not in _IN_EVERY_VERSION:
            raise Unsupported(
                f"process {self.pid} is an older fusefs; unmount its store and mount it again"
            )
        connection = self._send(command, *arguments)

        def answer() -> Any:
            with connection, self._naming_failures():
                self._wait_for(connection, within)
                reply = _receive(connection)
            if "error" in reply:
                raise Refused(reply["errno"], reply["error"])
            return reply["result"]

        return answer

    def call(self, command: str, *arguments: object) -> Any:
        return self.ask(command, *arguments)()

    def status(self, within: float = inf) -> Status:
        return msgspec.convert(self.ask("status", within=within)(), Status)

    def wait_for_exit(self) -> None:
        with suppress(ProcessLookupError), open(pidfd_open(self.pid), "rb", 0) as process:
            self._wait_for(process.fileno(), inf)

    def ping(self) -> None:
        """Raise `Silent` for one that is stopped or frozen. One that is only busy answers this."""
        with suppress(Gone), self._send("address") as connection, self._naming_failures():
            _receive(connection)

    def _wait_for(self, file: socket.socket | int, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not _is_ready(file, select.POLLIN, _PING_EVERY_SECONDS):
            if time.monotonic() > deadline:
                raise Silent(f"process {self.pid} does not answer; it may be waiting for its store")
            self.ping()

    def _send(self, *message: object) -> socket.socket:
        with ExitStack() as on_failure, self._naming_failures():
            connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(PING_SECONDS)
            connection.connect(b"\0" + self.address)
            if _peer(connection) != (self.pid, self.owner):
                raise ConnectionRefusedError
            _send(connection, message)
            on_failure.pop_all()
        return connection

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        who = f"the mount's daemon, process {self.pid},"
        try:
            yield
        except ConnectionError:
            raise Gone(f"{who} has exited; see 'fusefs status'") from None
        except (TimeoutError, BlockingIOError):  # the second when its queue of callers is full
            raise Silent(
                f"{who} does not answer; if it is stopped, run: kill -CONT {self.pid}"
            ) from None

    def mounted(self) -> Mounted | None:
        """Its row in the kernel's table, which can be had without its help."""
        ours = (each for each in reversed(mounts()) if each.type == mountpoints.TYPE)
        return next((each for each in ours if digest(each.point) == self.point_digest), None)


def daemons(owner: int | None = None) -> list[Client]:
    """Those of `owner`, by default ourselves."""
    owner = os.getuid() if owner is None else owner
    found = []
    for address, version, pid, store, point in sorted(
        set(_ADDRESS.findall(Path("/proc/net/unix").read_bytes()))
    ):
        with suppress(OSError):
            if os.stat(b"/proc/" + pid).st_uid == owner:
                found.append(
                    Client(address, int(version), int(pid), store.decode(), point.decode(), owner)
                )
    return found


def daemons_of(store: str, owner: int | None = None, with_scratch: bool = False) -> list[Client]:
    """Our own, and those of `owner`."""
    found = daemons() + ([] if owner in (None, os.getuid()) else daemons(owner))
    digests = _store_digest(store, False), _store_digest(store, with_scratch)
    return [each for each in found if each.store_digest in digests]


def daemon_at(point: str) -> Client | None:
    """The one that serves that mount point, or else one that left it and is still committing."""
    mounted = mountpoints.mounted_at(point)
    owner = mounted.owner if mounted and mounted.type == mountpoints.TYPE else None
    if owner is not None and os.getuid() not in (0, owner):
        raise Refused(errno.EACCES, f"{point} is another user's mount; run this as them or as root")
    found = [each for each in daemons(owner) if each.point_digest == digest(point)]
    if owner is not None and len(found) > 1:
        found = [each for each in found if _is_serving(each)]
    return found[0] if found else None


def require_answer(path: str) -> None:
    """For a path in a mount of ours, since a look at it would hang while its daemon is stopped."""
    if point := mountpoints.first_on_the_way(path):
        with suppress(Refused):  # another user's daemon cannot be asked
            if daemon := daemon_at(point):
                daemon.ping()


def _is_serving(daemon: Client) -> bool:
    try:
        return daemon.status().mounted
    except Gone:
        return False
