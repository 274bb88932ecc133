"""Giving names to roots and taking them away: snapshots, branches and `restore`.

Each function is for `OpenBranch.update`. So it may be called again on later refs, and
returns None if those have its change already.
"""

import errno
import os
import time
from collections.abc import Collection, Mapping
from itertools import takewhile

from msgspec.structs import replace

from backends.errors import Refused, UnknownRevision
from backends.got import history
from backends.got.blobs import Blobs, Ref
from backends.got.heads import Head
from backends.got.history import Note
from backends.got.merging.ancestry import Ancestry
from backends.got.merging.conflict_branches import with_authors_noted
from backends.got.naming import catalog
from backends.got.packs.refs import Branch, Entry, Refs, Retired
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction

_LATE_NS = 3600 * 10**9


def taken(location: str, kind: str, name: bytes) -> Refused:
    return Refused(errno.EEXIST, f"{location} already has a {kind} '{os.fsdecode(name)}'")


def gone(name: bytes) -> Refused:
    return Refused(errno.ENOENT, f"branch '{os.fsdecode(name)}' has been deleted")


def require_root(repository: Repository, root: Ref) -> None:
    """gc may have freed it since the caller looked."""
    if not repository.has(root):
        raise UnknownRevision(f"{repository.files.location} has no root {root.hex()!r}")


def add_snapshot(
    name: bytes, snapshot: catalog.Snapshot, transaction: GotTransaction, refs: Refs
) -> Refs | None:
    if found := catalog.snapshot(transaction, refs, name):
        if found != snapshot:
            raise taken(transaction.repository.files.location, "snapshot", name)
        return None
    require_root(transaction.repository, snapshot.entry.root)
    return catalog.with_snapshots(transaction, refs, {name: snapshot})


def delete_snapshot(name: bytes, transaction: GotTransaction, refs: Refs) -> Refs | None:
    found = catalog.snapshot(transaction, refs, name)
    return (
        catalog.with_deletion(transaction, refs, "snapshot", name, found.entry) if found else None
    )


def restore(
    head: Head, entry: Entry, note: Note, transaction: GotTransaction, refs: Refs
) -> Refs | None:
    branch = refs.branches.get(head.name)
    if branch and history.was_added(transaction, branch, entry, head.branch.length):
        return None
    require_root(transaction.repository, entry.root)
    moved = history.extend(transaction, branch, entry, note)
    return replace(refs, branches=refs.branches | {head.name: moved})


def add_branch(
    name: bytes, entry: Entry, note: Note, transaction: GotTransaction, refs: Refs
) -> Refs | None:
    if name in refs.branches:
        if history.was_added(transaction, refs.branches[name], entry, 0):
            return None
        raise taken(transaction.repository.files.location, "branch", name)
    require_root(transaction.repository, entry.root)
    branch = history.extend(transaction, None, entry, note)
    return with_authors_noted(transaction, replace(refs, branches=refs.branches | {name: branch}))


def with_synced(source: Blobs, refs: Refs, moved: Mapping[bytes, Branch]) -> Refs:
    """With those branches moved on to the logs that `source` has.

    gc reads from a log when a root stopped being the head. Where the commits arrive much later than
    they were made, that is too early, and a log that has merged the old one does not say. So the
    old head is then also retired as of now.
    """
    now, retired = time.time_ns(), list(refs.retired)
    for name, new in moved.items():
        if old := refs.branches.get(name):
            gained = list(takewhile(old.head.__ne__, history.readable_entries(source, new)))
            is_merged = old.length > 1 and len(gained) == new.length
            if is_merged or any(x.time_ns < now - _LATE_NS for x in gained):
                retired.append(Retired(name, old, now))
    return replace(refs, branches={**refs.branches, **moved}, retired=tuple(retired))


def without_incoming(blobs: Blobs, refs: Refs, names: Collection[bytes]) -> Refs:
    """Unless a branch continues its log, each is retired, so that gc keeps its roots a while."""
    left = {name: branch for name, branch in refs.branches.items() if name not in names}
    retired = list(refs.retired)
    for name in sorted(names):
        gone = refs.branches[name]
        if not any(history.was_added(blobs, x, gone.head, gone.length - 1) for x in left.values()):
            retired.append(Retired(name, gone, time.time_ns()))
    return replace(refs, branches=left, retired=tuple(retired))


def delete_branch(name: bytes, force: bool, transaction: GotTransaction, refs: Refs) -> Refs | None:
    left = dict(refs.branches)
    if (branch := left.pop(name, None)) is None:
        return None
    if not force and not Ancestry(transaction, refs).is_merged(branch, left.values()):
        raise Refused(
            errno.ENOTEMPTY,
            f"branch '{os.fsdecode(name)}' has work that is not merged, up to root "
            f"{branch.head.root.hex()[:12]}; merge it first, or give it up with --force",
        )
    refs = catalog.with_deletion(transaction, refs, "branch", name, branch.head)
    retired = Retired(name, branch, time.time_ns())
    refs = replace(refs, branches=left, retired=(*refs.retired, retired))
    return with_authors_noted(transaction, refs)
