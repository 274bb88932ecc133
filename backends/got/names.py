"""Giving names to roots and taking them away: snapshots, branches and `restore`.

Each function is for `OpenBranch.update`. So it may be called again on later refs, and
returns None if those have its change already.
"""

import errno
import os
import time

from msgspec.structs import replace

from backends.errors import Refused, UnknownRevision
from backends.got import history
from backends.got.blobs import Ref
from backends.got.heads import Head
from backends.got.packs.refs import Entry, Refs, Retired
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction


def taken(location: str, kind: str, name: bytes) -> Refused:
    return Refused(errno.EEXIST, f"{location} already has a {kind} '{os.fsdecode(name)}'")


def require_root(repository: Repository, root: Ref) -> None:
    """gc may have freed it since the caller looked."""
    if not repository.has(root):
        raise UnknownRevision(f"{repository.files.location} has no root {root.hex()!r}")


def add_snapshot(
    name: bytes, entry: Entry, message: bytes, transaction: GotTransaction, refs: Refs
) -> Refs | None:
    if refs.snapshots.get(name, entry) != entry:
        raise taken(transaction.repository.files.location, "snapshot", name)
    if name in refs.snapshots:
        return None
    require_root(transaction.repository, entry.root)
    if message:
        refs = replace(refs, messages=refs.messages | {name: message})
    return replace(refs, snapshots=refs.snapshots | {name: entry})


def delete_snapshot(name: bytes, _: GotTransaction, refs: Refs) -> Refs | None:
    left, messages = dict(refs.snapshots), dict(refs.messages)
    messages.pop(name, None)
    return replace(refs, snapshots=left, messages=messages) if left.pop(name, None) else None


def restore(head: Head, entry: Entry, transaction: GotTransaction, refs: Refs) -> Refs | None:
    branch = refs.branches.get(head.name)
    if branch and history.was_added(transaction, branch, entry, head.branch.length):
        return None
    require_root(transaction.repository, entry.root)
    moved = history.extend(transaction, branch, entry)
    return replace(refs, branches=refs.branches | {head.name: moved})


def add_branch(name: bytes, entry: Entry, transaction: GotTransaction, refs: Refs) -> Refs | None:
    if name in refs.branches:
        if history.was_added(transaction, refs.branches[name], entry, 0):
            return None
        raise taken(transaction.repository.files.location, "branch", name)
    require_root(transaction.repository, entry.root)
    return replace(refs, branches=refs.branches | {name: history.extend(transaction, None, entry)})


def delete_branch(name: bytes, _: GotTransaction, refs: Refs) -> Refs | None:
    left = dict(refs.branches)
    if name not in left:
        return None
    retired = Retired(name, left.pop(name), time.time_ns())
    return replace(refs, branches=left, retired=(*refs.retired, retired))
