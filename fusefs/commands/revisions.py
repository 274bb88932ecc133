"""Revisions and their names, the same for every format that has history."""

import errno
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import chain

from backends.errors import Refused, UnknownRevision
from backends.facets import Branches, History, Recovery, TakenIn, branch_of
from backends.store import Root, Store
from backends.tree import Tree
from fusefs.worktree.pinned import Pinned

MAX_NAME_BYTES = 200
MAX_MESSAGE_BYTES = 4096
_MIN_PREFIX = 4
_STEPS_BACK = re.compile(r"(.+)~([0-9]{1,18})")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TICK = timedelta(microseconds=1)


def branches(store: Store) -> Mapping[str, Root]:
    found = Branches.find(store)
    return found.branches() if found else {}


def lost_roots(history: History) -> list[Root]:
    found = Recovery.find(history)
    return found.lost_roots() if found else []


def merges(store: Store) -> Mapping[int, Iterator[TakenIn]]:
    found = Branches.find(store)
    return found.merges() if found else {}


def _merged_roots(store: Store) -> Iterator[Root]:
    return (each.root for commits in merges(store).values() for each in commits)


def resolve(store: Store, revision: str) -> Tree:
    """By name, `latest`, `HEAD`, `REV~N`, root id or its start, or time, in that order."""
    history = History.of(store)
    if named := _named(history, revision):
        return history.tree(named.id)
    if revision == "HEAD":
        return store.head
    if steps := _STEPS_BACK.fullmatch(revision):
        return history.tree(_before(store, steps[1], int(steps[2])).id)
    with suppress(UnknownRevision):
        return history.tree(revision)
    if _DATE.match(revision):
        return history.tree(_root_at(history, revision).id)
    if len(revision) >= _MIN_PREFIX:
        known = *history.snapshots().values(), *branches(history).values(), *history.log()
        found = (
            _starting(known, revision)
            or _starting(_merged_roots(history), revision)
            or _starting(lost_roots(history), revision)
        )
        if len(found) == 1:
            return history.tree(found.pop())
        if found:
            raise UnknownRevision(f"'{revision}' starts {len(found)} root ids; give more of it")
    raise UnknownRevision(f"{store.location} has no revision '{revision}'; see 'fusefs log'")


def past_root(store: Store, revision: str) -> Root | None:
    """That revision with a time at which it was a head, or None if it is the head now."""
    history, root_id = History.of(store), resolve(store, revision).id
    if root_id == store.head.id:
        return None
    # After a restore a root is in the log twice, so the way in which it was named decides.
    if named := _named(history, revision):
        return named
    if steps := _STEPS_BACK.fullmatch(revision):
        return _before(store, steps[1], int(steps[2]))
    if _DATE.match(revision):
        return _root_at(history, revision)
    named_roots = *history.snapshots().values(), *branches(history).values()
    known = chain(history.log(), named_roots, _merged_roots(history))
    if found := next((root for root in known if root.id == root_id), None):
        return found
    raise UnknownRevision(
        f"'{revision}' is not in the log of this head; give its --branch, or restore it first"
    )


def _named(history: History, name: str) -> Root | None:
    root = history.snapshots().get(name) or branches(history).get(name)
    if root is None and name == "latest":
        if not (own := history.own_snapshots()):
            raise UnknownRevision(f"{_place(history)} has no snapshot yet; see 'fusefs log'")
        return max(own.values(), key=lambda each: each.time_ns)
    return root


def _place(history: History) -> str:
    if len(branches(history)) > 1:
        return f"branch '{branch_of(history)}' of {history.location}"
    return history.location


def _before(store: Store, revision: str, steps: int) -> Root:
    """The root that many places further down the log."""
    history = History.of(store)
    while not (named := _named(history, revision)) and (more := _STEPS_BACK.fullmatch(revision)):
        revision, steps = more[1], steps + int(more[2])
    start, log = resolve(store, revision).id, list(history.log())
    places = [place for place, root in enumerate(log) if root.id == start]
    if not places:
        raise UnknownRevision(
            f"'{revision}' is not in the log of this head; give its --branch, or see 'fusefs log'"
        )
    # After a restore a root is there twice, and a snapshot means the one that it was taken of.
    earlier = [place for place in places if named and log[place].time_ns <= named.time_ns]
    place = (earlier or places)[0]
    if place + steps >= len(log):
        raise UnknownRevision(
            f"the log goes back only to '{revision}~{len(log) - place - 1}'; see 'fusefs log'"
        )
    return log[place + steps]


def _starting(roots: Iterable[Root], prefix: str) -> set[str]:
    """An id may start with the name of its hash, which nobody should have to type."""
    return {root.id for root in roots if root.id.startswith(prefix) or f"-{prefix}" in root.id}


def at_revision(store: Store, revision: str | None) -> Store:
    return store if revision is None else Pinned(store, resolve(store, revision))


def _root_at(store: History, text: str) -> Root:
    """The head as it was at the end of that day, minute or second."""
    clock = re.split(r"[Z+-]", text[11:])[0].replace(":", "")
    unit = {0: "days", 2: "hours", 4: "minutes", 6: "seconds"}.get(len(clock), "microseconds")
    try:
        first = datetime.fromisoformat(text)
        last = first + (timedelta(**{unit: 1}) - _TICK)
    except (ValueError, OverflowError):
        raise UnknownRevision(f"'{text}' is no date or time; write 2030-01-31T14:05") from None

    # By the wall clock, because a day on which the clocks change is not 24 hours long.
    def clock_time(root: Root) -> datetime:
        seconds, ns = divmod(root.time_ns, 10**9)
        return datetime.fromtimestamp(seconds, last.tzinfo) + ns // 1000 * _TICK

    # The timeline is newest first, so of several with one time the first is the latest.
    earlier = (each for each in store.timeline() if clock_time(each.root) <= last)
    found = max(earlier, key=lambda each: each.root.time_ns, default=None)
    # Where the store cannot tell what came next, a root from within that very time has to do.
    if found and (found.lasted or clock_time(found.root) >= first):
        with suppress(UnknownRevision):
            store.tree(found.root.id)
            return found.root
    names = {root.id: name for name, root in store.own_snapshots().items()}
    kept = sorted((*store.log(), *store.own_snapshots().values()), key=lambda root: root.time_ns)
    count = sum(clock_time(root) <= last for root in kept)
    nearest = " and ".join(
        f"{names.get(root.id) or root.id.rpartition('-')[2][:12]} ({clock_time(root):%FT%T})"
        for root in kept[max(count - 1, 0) : count + 1]
    )
    lack = f"does not keep its root of {text}" if found else f"has no root from {text} or before"
    raise UnknownRevision(f"{_place(store)} {lack}; nearest kept: {nearest or 'none'}")


def check_new_name(history: History, name: str) -> None:
    """A snapshot's name is also a folder's, and an argument on command lines."""
    is_valid = name.isprintable() and 0 < len(name.encode()) <= MAX_NAME_BYTES
    if not is_valid or "/" in name or name.startswith((".", "-")):
        raise Refused(
            errno.EINVAL,
            f"'{name}' cannot be a name: use 1 to {MAX_NAME_BYTES} bytes of printable text "
            "with no '/', and no '.' or '-' in front",
        )
    if name in history.snapshots() or name in branches(history):
        raise Refused(errno.EEXIST, f"the name '{name}' is taken; choose another, or --delete it")


def check_message(message: str) -> None:
    with suppress(UnicodeError):
        if len(message.encode()) <= MAX_MESSAGE_BYTES:
            return
    raise Refused(errno.EINVAL, f"a message must be UTF-8 of at most {MAX_MESSAGE_BYTES} bytes")


def new_snapshot_name(store: Store, name: str | None) -> str:
    """`name` if it will do, or one made from the time."""
    history = History.of(store)
    taken = history.snapshots()
    check_writable(store)
    if name is None:
        name = stem = datetime.now(UTC).strftime("%Y%m%dT%H%M%SZ")
        serial = 1
        while name in taken:
            serial += 1
            name = f"{stem}-{serial}"
    check_new_name(history, name)
    return name


def check_writable(store: Store) -> None:
    if not store.writable:
        raise Refused(errno.EROFS, f"{store.location} is open read-only")
