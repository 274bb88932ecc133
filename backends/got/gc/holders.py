"""Naming what keeps data in a store that its open branch's head does not need."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress

from backends.amounts import listed
from backends.errors import Damaged
from backends.got.fs.keys import path_of
from backends.got.fs.reader import spans
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog
from backends.got.packs.repository import Repository
from backends.got.packs.writers import Lease
from backends.got.tree import GotTree

_MOST_NAMES = 20


def holders(repository: Repository, head: GotTree) -> list[str]:
    """A phrase for each kind of holder that there is."""
    refs = repository.reload().refs
    branches = {name: branch.head.root for name, branch in refs.branches.items()}
    snapshots = {name: x.entry.root for name, x in catalog.snapshots(repository, refs).items()}
    bases = set(filter(repository.has, Ancestry(repository, refs).base_roots()))
    kinds: dict[str, Collection[bytes]] = {
        "snapshots": [name for name, root in snapshots.items() if root != head.root],
        "branches": [name for name, root in branches.items() if root != head.root],
        "merge bases": [root.hex()[:16].encode() for root in bases - {head.root}],
        "open files": set(_changed_open_files(head)),
    }
    found = [f"{kind} {listed(names)}" for kind, names in kinds.items() if names]
    writers = repository.files.writers.other_writers(tidy=False)
    leases = [_lease(repository, tag, lease) for tag, lease in sorted(writers.items()) if lease]
    if len(leases) > _MOST_NAMES:
        leases[_MOST_NAMES:] = [f"{len(leases) - _MOST_NAMES} more leases"]
    return found + leases


def _lease(repository: Repository, tag: bytes, lease: Lease) -> str:
    name = f"writers/{tag.hex()}" if repository.files.remote else f"locks/{tag.hex()}.held"
    if not lease.branch:
        return f"the lease {name} of an upload or a transaction that is under way"
    phrase = f"the lease {name} of a writer on {os.fsdecode(lease.branch)!r}"
    branch = repository.refs.branches.get(lease.branch)
    if branch and (behind := branch.length - lease.position) > 0:
        return (
            f"{phrase}, which keeps its last {behind + 1} roots. If that writer has died, the "
            "lease lapses in seven days, or when you delete that object"
        )
    return phrase


def _changed_open_files(head: GotTree) -> Iterator[bytes]:
    for reader in head.fs.readers():
        with suppress(Damaged):  # The reader has lost its data, and so holds none.
            if reader.root != head.root:
                now = spans(head.fs.kv, head.root, reader.key, 0)
                if not set(reader.spans(0)) <= set(now):
                    yield path_of(reader.key)
