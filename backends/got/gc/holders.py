"""Naming what keeps data in a store that its open branch's head does not need."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress

from backends.errors import Damaged
from backends.got.fs.keys import path_of
from backends.got.fs.reader import spans
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog
from backends.got.packs.repository import Repository
from backends.got.tree import GotTree

_MOST_NAMES = 20


def holders(repository: Repository, head: GotTree) -> list[str]:
    """A phrase for each kind of holder that there is."""
    refs = repository.reload().refs
    branches = {name: branch.head.root for name, branch in refs.branches.items()}
    snapshots = {name: x.entry.root for name, x in catalog.snapshots(repository, refs).items()}
    bases = set(filter(repository.has, Ancestry(repository, refs).base_roots()))
    writers = repository.files.writers.other_writers(tidy=False).values()
    leases = [lease for lease in writers if lease]
    kinds: dict[str, Collection[bytes]] = {
        "snapshots": [name for name, root in snapshots.items() if root != head.root],
        "branches": [name for name, root in branches.items() if root != head.root],
        "merge bases": [root.hex()[:16].encode() for root in bases - {head.root}],
        "other writers' leases on": {lease.branch for lease in leases if lease.branch},
        "open files": set(_changed_open_files(head)),
    }
    found = [f"{kind} {_listed(names)}" for kind, names in kinds.items() if names]
    if any(not lease.branch for lease in leases):
        found.append("the lease of an upload or a transaction that is under way")
    return found


def _changed_open_files(head: GotTree) -> Iterator[bytes]:
    for reader in head.fs.readers():
        with suppress(Damaged):  # The reader has lost its data, and so holds none.
            if reader.root != head.root:
                now = spans(head.fs.kv, head.root, reader.key, 0)
                if not set(reader.spans(0)) <= set(now):
                    yield path_of(reader.key)


def _listed(names: Collection[bytes]) -> str:
    shown = ", ".join(repr(os.fsdecode(name)) for name in sorted(names)[:_MOST_NAMES])
    return shown + (f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else "")
