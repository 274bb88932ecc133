"""Merging a revision into the head. docs/merging.md has the rules."""

import errno
import os
from collections.abc import Iterator
from typing import Any, get_args

from msgspec import Struct
from msgspec.structs import asdict

from backends.errors import Refused
from backends.facets import Branches
from backends.merges import Clash, Merged, Strategy
from backends.store import Store
from backends.tree import Difference, Tree
from fusefs.commands.diff import candidates
from fusefs.commands.revisions import resolve


class MergeResult(Struct, frozen=True):
    """Of a dry run: what would be."""

    merged: bool  # False if clashes are left, and so nothing has changed
    root: str  # the head's id afterwards
    base: str | None  # the common ancestor's id; None if the store has none
    changes: list[Difference]  # to the head
    clashes: list[Clash]  # also those that the strategy has settled


def merge(
    store: Store, revision: str, strategy: Strategy | None = None, dry_run: bool = False
) -> MergeResult:
    """Bring what `revision` has changed into the head, as one commit."""
    return summary(merge_trees(Branches.of(store), revision, strategy, dry_run))


def merge_trees(store: Branches, revision: str, strategy: Strategy | None, dry_run: bool) -> Merged:
    if strategy not in (None, *get_args(Strategy)):
        raise Refused(errno.EINVAL, f"{strategy!r} is no strategy; use ours, theirs or keep-both")
    return store.merge(resolve(store, revision), revision, strategy, dry_run)


def summary(merged: Merged) -> MergeResult:
    after = merged.after or merged.before
    changes = sorted(_changes(merged.before, after), key=lambda each: each.path)
    return MergeResult(bool(merged.after), after.id, merged.base, changes, list(merged.clashes))


def _changes(old: Tree, new: Tree) -> Iterator[Difference]:
    """Unlike `diff` it reads no file, and so lists one that was only touched."""
    for path, before, after in candidates(old, new):
        if before is None or after is None:
            if before is not after:
                yield Difference("A" if before is None else "D", path)
        elif not after.is_dir or before.access != after.access:
            yield Difference("M", path)


def as_json(result: MergeResult) -> dict[str, Any]:
    changes = [{"change": each.kind, "path": os.fsdecode(each.path)} for each in result.changes]
    clashes = [
        {
            "path": os.fsdecode(each.path),
            "reason": each.reason,
            "kept_as": os.fsdecode(each.kept_as) if each.kept_as else None,
        }
        for each in result.clashes
    ]
    return asdict(result) | {"changes": changes, "clashes": clashes}
