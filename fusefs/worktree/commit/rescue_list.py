"""The list in a rescue folder, as `docs/reliability.md` describes it."""

import errno
import hashlib
import json
import os
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from backends.errors import Refused, Unsupported
from backends.store import Traits
from backends.tree import Info

RECORD = b".fusefs-changes.json"
VERSION = 2

_Id = Annotated[int, Meta(ge=0, lt=1 << 32)]
_Size = Annotated[int, Meta(ge=0)]


class _Row(
    Struct, tag_field="change", tag=str.lower, omit_defaults=True, forbid_unknown_fields=True
):
    path: str  # after the changes, whereas an `old_path` is from before them


class Deleted(_Row):
    old_path: str | None = None


class Renamed(_Row):
    old_path: str


class Linked(_Row):
    to: str


class Saved(_Row):
    saved_as: str


class Written(_Row):
    unread: list[tuple[_Size, _Size]] = []  # ranges that are zeros here, and still in the store
    is_partial: bool = False  # it also lacks bytes that the store does not have


class Metadata(_Row):
    mode: Annotated[str, Meta(pattern=r"^[0-7]{5,6}\Z")]
    uid: _Id
    gid: _Id
    xattrs: dict[str, Annotated[str, Meta(pattern=r"^([0-9a-fA-F]{2})*\Z")]]
    times_ns: tuple[int, int] | None = None  # of the last access and the last modification
    rdev: _Size = 0


class Touched(_Row):
    """A directory of which only the times have changed. That clashes with nothing."""

    times_ns: tuple[int, int]


Row = Deleted | Renamed | Linked | Saved | Written | Metadata | Touched


class RescueList(Struct, forbid_unknown_fields=True):
    version: Annotated[int, Meta(ge=1)]
    changes: list[Row]
    before: dict[str, str] = {}  # by old path, the `fingerprint` of what the changes were made to

    def encode(self) -> bytes:
        # The standard library's JSON, since it can carry names that are not UTF-8.
        return json.dumps(msgspec.to_builtins(self), indent=2).encode() + b"\n"


def decode(data: bytes) -> RescueList:
    name = RECORD.decode()
    try:
        found = json.loads(data)
        version = found.get("version") if isinstance(found, dict) else None
        if isinstance(version, int) and version > VERSION:
            raise Unsupported(f"{name} has format version {version}; upgrade fusefs to apply it")
        return msgspec.convert(found, RescueList)
    except (ValueError, RecursionError) as error:
        raise Refused(errno.EINVAL, f"{name} is not a list of changes ({error}); mend it") from None


def fingerprint(info: Info, traits: Traits) -> str:
    """Equal for two looks at an entry that nobody has changed, apart from a directory's entries."""
    facts: list[object] = [info.mode, info.target.hex(), info.rdev]
    if traits.keeps_metadata:
        facts += (info.uid, info.gid, [(name.hex(), value.hex()) for name, value in info.xattrs])
    if info.is_file and (traits.keeps_metadata or info.stamp is None):
        facts += (info.size, info.mtime_ns, info.ctime_ns)
    elif info.is_file:
        facts += (info.size, repr(info.stamp))
    return hashlib.sha256(os.fsencode(json.dumps(facts))).hexdigest()[:32]
