"""The protocol's words for a merge: how clashes are settled, and what came of it."""

import errno
import os
import re
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import count
from typing import Literal

from msgspec import Struct

from backends.amounts import listed
from backends.errors import Refused
from backends.tree import NAME_MAX, Info, Tree, join

# "ours" is the head, and "theirs" what is merged into it. With "keep-both", theirs takes the name.
Strategy = Literal["ours", "theirs", "keep-both"]

# What a commit does if another writer has changed the same paths: fail with `Clashed`, go to a new
# branch and stay there, or take the names and set the other writer's versions beside.
OnClash = Literal["raise", "branch", "keep-both"]

SIDE_BRANCH = re.compile(rb"(.+)-(conflict|incoming)-\d{8}-\d{6}-[0-9a-f]{4}", re.DOTALL)
_STEM = 200
_SUFFIX = re.compile(rb"(.+?)((?:\.tar)?\.[^.]{1,32})?", re.DOTALL)


class Clashed(Refused):
    """Two writers have changed the same paths. The branch is as the other one left it."""

    def __init__(
        self,
        paths: Collection[bytes],
        what: str = "another commit has changed",
        cure: str = "read them again, and write again",
    ) -> None:
        self.cause = f"{what} {listed(paths)}"
        super().__init__(errno.ESTALE, f"nothing was committed: {self.cause}; {cure}")


def conflict_branch_name(branch: str) -> str:
    """A new name, by which `status` can tell where the work belongs."""
    stem = os.fsdecode(os.fsencode(branch).partition(b"-conflict-")[0][:_STEM])
    return f"{stem}-conflict-{_stamp()}"


def incoming_branch_name(branch: bytes) -> bytes:
    """The same for work that a sync could not put on its branch at once."""
    return b"%s-incoming-%s" % (branch[:_STEM], _stamp().encode())


def is_incoming(name: bytes, home: bytes | None = None) -> bool:
    match = SIDE_BRANCH.fullmatch(name)
    return bool(match and match[2] == b"incoming" and (home is None or match[1] == home[:_STEM]))


def _stamp() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{os.urandom(2).hex()}"


def conflict_names(
    path: bytes, info: Info, first: int = 0, keeps_suffix: bool = True
) -> Iterator[bytes]:
    """Names to try for the version `info` of `path`, which is to be kept beside another."""
    directory, _, name = path.rpartition(b"/")
    parts = _SUFFIX.fullmatch(name) if keeps_suffix and not info.is_dir else None
    stem, suffix = (parts[1], parts[2] or b"") if parts else (name, b"")
    moment = time.strftime("%Y%m%d-%H%M%S", time.gmtime(info.mtime_ns // 10**9))
    for serial in count(first):
        end = f".conflict-{moment}-{serial & 0xFFFF:04x}".encode() + suffix
        room = NAME_MAX - len(end)
        while 1 < room < len(stem) and stem[room] & 0xC0 == 0x80:  # not within a UTF-8 character
            room -= 1
        yield join(directory, stem[:room] + end)


class Clash(Struct, frozen=True):
    path: bytes
    reason: str
    kept_as: bytes | None = None  # where "keep-both" has put the head's version


class Merged(Struct, frozen=True):
    before: Tree
    after: Tree | None  # None if clashes are left, and so nothing has changed
    base: str | None  # the common ancestor's id; None if the store has none
    clashes: Sequence[Clash] = ()


class Selection(Struct, frozen=True):
    """What a sync is to send. If it names no branch and no snapshot, that is everything."""

    branches: Collection[str] = ()
    snapshots: Collection[str] = ()
    mounted: Collection[str] = ()  # branches of the target that only their mounts are to move

    def __bool__(self) -> bool:
        return bool(self.branches or self.snapshots)


EVERYTHING = Selection()


class Pulled(Struct, frozen=True):
    sent: int  # stored bytes
    incoming: Mapping[str, str]  # for a branch that has not moved, the one that has its new work
    left: Sequence[str]  # a line for each branch or snapshot that the target lacks all the same
    stay_deleted: Sequence[str]  # what the target has had, and deleted
