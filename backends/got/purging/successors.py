"""Which root has taken the place of one that a purge has rewritten.

A purge stops nobody, so readers and writers may stand on a root that has just left the store. They
go on in its successor, which is the same tree without the purged paths.
"""

from collections.abc import Mapping
from contextlib import suppress

from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref
from backends.got.naming import catalog
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository

_KEY = b"rewritten/"


def with_successors(blobs: Blobs, refs: Refs, new: Mapping[Ref, Ref]) -> Refs:
    return catalog.edited(blobs, refs, {_KEY + old: root for old, root in new.items()})


def successor(repository: Repository, root: Ref) -> Ref:
    """The root itself, unless a purge has replaced it. It may have been committed anew since."""
    refs, passed = repository.refs, set()
    with suppress(Damaged):
        while (refs.records or refs.catalog) and root not in passed and not repository.has(root):
            passed.add(root)
            key = _KEY + root
            root = catalog.records(repository, refs, key, key + b"\0").get(key, root)
    return root
