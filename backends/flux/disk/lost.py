"""Roots that no checkpoint names, as a killed broker leaves them.

A broker stores a new root at every commit, but a checkpoint only now and then. Nothing marks a blob
as a root. So we take the blobs that are newer than the last checkpoint, and among them the
directories to which no other refers. Those are the roots of the primary namespace, the roots of
running jobs' namespaces, and the odd directory whose parent never reached the disk.

A newer checkpoint hides them from that search. So a writer records them before it writes one.
"""

import re
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import suppress

from msgspec import UNSET

from backends.errors import Damaged
from backends.flux.disk.backing import Backing, Checkpoint, readable
from backends.flux.objects.blobs import Blobs
from backends.flux.objects.treeobj import Dir, decode

# Enough of the newest blobs to hold a root, for saying quickly that there is one.
GLANCE = 2000

_REF = re.compile(rb'"(sha1-[0-9a-f]{40}|sha256-[0-9a-f]{64})"[,\]]')
_EVENT_TIME = re.compile(rb'\{"timestamp":(\d{1,10}(?:\.\d+)?),')
_FLUX_KEYS = {"admin", "job", "resource"}
_INCOMPLETE, _NOT_PRIMARY = b"incomplete", b"a job's namespace, or part of a tree"


def lost_roots(
    backing: Backing, named: Sequence[Checkpoint], most: int | None = None
) -> list[Checkpoint]:
    """The likeliest first. `named` are the roots that are there and have a record, newest first."""
    recorded = [each for each in map(readable, backing.lost()) if each]
    present = backing.sizes([each.rootref for each in recorded])
    known = {each.rootref for each in named}
    found: dict[str, Checkpoint] = {}
    for each in _search(backing, named, most) + [one for one in recorded if one.rootref in present]:
        if each.rootref not in known:
            found.setdefault(each.rootref, each)
    return sorted(
        found.values(), key=lambda each: (each.message == _NOT_PRIMARY, bool(each.message))
    )


def _search(backing: Backing, named: Sequence[Checkpoint], most: int | None) -> list[Checkpoint]:
    newer = backing.written_after(named, most)
    if not newer:
        return []
    usual_keys, referred = set[str](), set[str]()
    for _, data in _loaded(backing, [each.rootref for each in named[:1]]):
        usual_keys, referred = _keys(data) or set(), _refs(data)
    times = dict(newer)
    directories: dict[str, tuple[float, bool]] = {}  # each with its time, and if it looks primary
    clock = named[0].timestamp if named else 0.0
    for ref, data in _loaded(backing, times):
        if event := _EVENT_TIME.match(data):
            clock = max(clock, min(float(event[1]), 8e9))
        elif (keys := _keys(data)) is not None:
            is_primary = not keys.isdisjoint(usual_keys | _FLUX_KEYS)
            directories[ref] = times[ref] / 1e9 or clock, is_primary
            referred |= _refs(data)
    absent = referred - times.keys()
    absent -= Blobs(backing).known_sizes(absent).keys()
    incomplete = _leading_to(backing, directories.keys(), absent)
    return [
        Checkpoint(
            1,
            ref,
            timestamp=time,
            message=_NOT_PRIMARY if not is_primary else _INCOMPLETE if ref in incomplete else UNSET,
        )
        for ref, (time, is_primary) in reversed(directories.items())
        if ref not in referred
    ]


def _leading_to(backing: Backing, directories: Set[str], refs: set[str]) -> set[str]:
    """Reads the directories once for each level, since their blobrefs may not fit in memory."""
    found: set[str] = set()
    while refs:
        others = _loaded(backing, directories - found)
        refs = {ref for ref, data in others if not refs.isdisjoint(_refs(data))}
        found |= refs
    return found


def _loaded(backing: Backing, refs: Iterable[str]) -> Iterator[tuple[str, bytes]]:
    for ref in refs:
        with suppress(Damaged):
            yield ref, backing.load(ref)


def _keys(data: bytes) -> set[str] | None:
    """None if the blob is no directory."""
    with suppress(Damaged):
        if data.startswith(b"{") and isinstance(node := decode(data), Dir):
            return {*node.data}
    return None


def _refs(data: bytes) -> set[str]:
    return {ref.decode() for ref in _REF.findall(data)}
