"""A store's history as people read it: roots with their names, or those that changed a path."""

import errno
import heapq
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress

from msgspec import Struct

from backends.errors import Damaged, Refused
from backends.facets import History, TakenIn
from backends.store import Root, Store
from fusefs.commands.diff import differs
from fusefs.commands.revisions import branches, lost_roots, merges


class Row(Struct, frozen=True):
    id: str
    time_ns: int
    snapshots: list[str]
    branches: list[str]
    message: str  # that of its commit and those of its snapshots, one to a line
    author: str = ""
    merged: list[Root] = []  # the commits that a merge has brought


def rows(store: Store, path: bytes = b"", only_snapshots: bool = False) -> Iterator[Row]:
    """Newest first. With `path`, those in which it differs from the one before."""
    history = History.of(store)
    snapshots, heads = history.snapshots(), branches(history)
    if only_snapshots:
        named = sorted(snapshots.items(), key=lambda each: (each[1].time_ns, each[0]), reverse=True)
        found = [(root, [name]) for name, root in named]
    else:
        names = _by_id(snapshots)
        with history.reading_trees():
            roots = _in_order(history, len(heads) > 1) if path else _by_time(history)
        found = [(root, names.get(root.id, [])) for root in roots]
    tips, is_empty = _by_id(heads), True
    brought = {} if only_snapshots else merges(history)
    olders: list[Root | None] = [None] * len(found)
    for place in reversed(range(len(found) - 1)):
        root, following = found[place][0], found[place + 1][0]
        # A message that was given to a root afterwards is about what that root had changed.
        is_late = root.message and root.id == following.id and not only_snapshots
        olders[place] = olders[place + 1] if is_late else following
    for (root, labels), older in zip(found, olders, strict=True):
        if not path or _changes(history, older, root, path):
            is_empty = False
            of_snapshots = [snapshots[name].message for name in labels]
            own = "" if root.message in of_snapshots else root.message
            message = "\n".join(dict.fromkeys(filter(None, [own, *of_snapshots])))
            merged = [x.root for x in brought.get(root.time_ns, ()) if _is_about(history, x, path)]
            at_tips = tips.get(root.id, [])
            yield Row(root.id, root.time_ns, labels, at_tips, message, root.author, merged)
    if path and is_empty and not only_snapshots:
        raise Refused(errno.ENOENT, f"no root has '{os.fsdecode(path)}'; see 'fusefs ls'")


def lost_rows(store: Store, path: bytes = b"") -> Iterator[Row]:
    """The likeliest newest first. With `path`, those that have it."""
    history = History.of(store)
    for root in lost_roots(history):
        with suppress(Damaged):
            if not path or history.tree(root.id).stat(path):
                yield Row(root.id, root.time_ns, [], [], root.message)


def _changes(history: History, older: Root | None, root: Root, path: bytes) -> bool:
    with history.reading_trees():
        if older is None:
            return history.tree(root.id).stat(path) is not None
        return older.id != root.id and differs(history.tree(older.id), history.tree(root.id), path)


def _is_about(history: History, commit: TakenIn, path: bytes) -> bool:
    parent = None if commit.parent is None else Root(commit.parent, 0)
    return not path or _changes(history, parent, commit.root, path)


def _by_time(history: History) -> list[Root]:
    roots = list(history.log())
    roots += _other_snapshots(history, roots)
    # Stable, and with the head held first, since clocks can go back.
    roots[1:] = sorted(roots[1:], key=lambda root: -root.time_ns)
    return roots


def _in_order(history: History, has_other_branches: bool) -> list[Root]:
    """Each root before the one that it followed. A snapshot of another branch followed none."""
    roots = list(history.log())
    others = [] if has_other_branches else _other_snapshots(history, roots)
    others.sort(key=lambda root: -root.time_ns)
    return [*roots[:1], *heapq.merge(roots[1:], others, key=lambda root: -root.time_ns)]


def _other_snapshots(history: History, log: list[Root]) -> list[Root]:
    known = {root.id for root in log}
    others = {root.id: root for root in history.snapshots().values() if root.id not in known}
    return list(others.values())


def _by_id(named: Mapping[str, Root]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name in sorted(named):
        names.setdefault(named[name].id, []).append(name)
    return names
