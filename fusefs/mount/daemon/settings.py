"""What a mount is asked to be."""

import socket

from msgspec import Struct

from backends.store import Options

# What `run` tells the daemon of its command. The last has succeeded, and left others in the mount.
SUCCEEDED, FAILED, NOT_ALONE = b"+", b"-", b"?"


class Job(Struct, frozen=True):
    """Of a mount that `run` makes."""

    channel: socket.socket  # the daemon's end
    far_end: socket.socket  # that of `run`, which the daemon has inherited
    snapshot: str | None
    message: str


class Report(Struct, frozen=True):
    """The daemon's answer to `run`."""

    pid: int | None  # None if it stays, as it has the only copy of some changes
    notes: list[str]
    failure: str


class Settings(Struct, frozen=True, kw_only=True):
    store: str
    point: str
    options: Options
    format: str | None = None
    create: bool = False
    at: str | None = None
    scratch: bool = False  # it is writable, and its writes are thrown away
    xattr: bool | None = None  # None: if the format keeps them
    debug: bool = False
    foreground: bool = False
    staleness: float | None = None
    memory_mib: int | None = None
    subdir: str | None = None
    gc_keep_ns: int | None = None
    snapshot_every_ns: int | None = None
    job: Job | None = None
    shown: dict[str, int] = {}  # any of uid, gid and umask
    kernel_options: tuple[str, ...] = ()
