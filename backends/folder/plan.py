"""The record of a commit in progress: all that is needed to undo it.

Old entries are first *taken* into numbered slots of the journal. Then slots, which hold those or
new entries, are *put* in their places. Whether a step was done shows in whether its slot is there.
"""

import os
import struct
import zlib

import msgspec
from msgspec import Struct

from backends.common.paths import split
from backends.errors import Damaged, Unsupported
from backends.folder.host import ABSENT, Host, is_confined
from backends.tree import Info

JOURNAL = b".fusefs-journal"
# The plan's file name is the commit's phase. Only TAKING and PUTTING leave anything to undo.
DRAFT, TAKING, PUTTING, DONE = b"draft", b"taking", b"putting", b"done"

VERSION = 1
_MAGIC = b"fusefs-j"
_HEADER = struct.Struct("<8sII")  # magic, version, CRC-32 of the rest


class Take(Struct, frozen=True, array_like=True):
    path: bytes  # in the old tree
    slot: bytes
    is_linked: bool  # it keeps its name too, until a put replaces it in one step


class Put(Struct, frozen=True, array_like=True):
    slot: bytes
    path: bytes  # in the new tree, or inside the slot of a directory that is put later
    is_new: bool
    replaces: bool


class Patch(Struct, frozen=True, array_like=True):
    """Bytes to write inside an existing file, and the size to leave it with."""

    path: bytes  # in the old tree
    pieces: list[tuple[int, bytes]]
    size: int


class Plan(Struct):
    time_ns: int = 0
    takes: list[Take] = []  # entries before their directories
    puts: list[Put] = []  # also entries before their directories
    old_infos: dict[bytes, Info] = {}
    old_bytes: list[Patch] = []

    def encode(self) -> bytes:
        body = msgspec.msgpack.encode(self)
        return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


class Unfinished(Struct, frozen=True):
    plan: Plan
    phase: bytes
    has_true_times: bool  # False if the folder was since copied without its modification times


def in_journal(name: bytes) -> bytes:
    return JOURNAL + b"/" + name


def is_in_journal(path: bytes) -> bool:
    return path.startswith(JOURNAL) and path[len(JOURNAL) : len(JOURNAL) + 1] in (b"", b"/")


def find_unfinished(host: Host) -> Unfinished | None:
    for phase in (PUTTING, TAKING):
        try:
            fd = host.open(in_journal(phase), os.O_RDONLY | os.O_NONBLOCK)
        except ABSENT:
            continue
        with open(fd, "rb") as file:
            plan = _decode(file.read(), os.path.join(host.location, JOURNAL.decode()))
            # Some filesystems round times to two seconds.
            slack = 0 if host.is_native else 2 * 10**9
            return Unfinished(plan, phase, 0 <= plan.time_ns - os.fstat(fd).st_mtime_ns <= slack)
    return None


def _decode(data: bytes, where: str) -> Plan:
    damaged = Damaged(
        f"the record of an interrupted commit in {where} is damaged; that folder may hold "
        "files of yours, so move it out of the store and look through it"
    )
    try:
        magic, version, checksum = _HEADER.unpack_from(data)
        if magic == _MAGIC and version > VERSION:
            raise Unsupported(f"{where} was left by a newer fusefs; upgrade to recover the store")
        body = data[_HEADER.size :]
        if (magic, version, checksum) != (_MAGIC, VERSION, zlib.crc32(body)):
            raise damaged
        plan = msgspec.msgpack.decode(body, type=Plan)
    except (struct.error, msgspec.DecodeError, RecursionError):
        raise damaged from None
    steps: list[Take | Put] = [*plan.takes, *plan.puts]
    paths = [*plan.old_infos, *(patch.path for patch in plan.old_bytes)]
    for step in steps:
        if split(step.slot)[0] != JOURNAL or not step.path:
            raise damaged
        paths += step.slot, step.path
    if not all(map(is_confined, paths)):
        raise damaged
    return plan
