"""Which root has taken the place of one that a purge has rewritten.

A purge stops nobody, so readers and writers may stand on a root that has just left the store. They
go on in its successor, which is the same tree without the purged paths.
"""

from collections.abc import Mapping

from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref
from backends.got.naming import catalog
from backends.got.packs.refs import Refs, purges
from backends.got.packs.repository import Repository

_KEY = b"rewritten/"


def with_successors(blobs: Blobs, refs: Refs, new: Mapping[Ref, Ref]) -> Refs:
    return catalog.edited(blobs, refs, {_KEY + old: root for old, root in new.items()})


def successor(repository: Repository, root: Ref) -> Ref:
    """The root itself, unless a purge has replaced it. It may have been committed anew since."""
    passed = set()
    while purges(repository.refs) and root not in passed and not repository.has(root):
        # Only now, since a look for a blob that has gone may load newer refs.
        refs, key = repository.refs, _KEY + root
        try:
            later = catalog.records(repository, refs, key, key + b"\0").get(key, root)
        except Damaged:
            if repository.refs is refs:
                break
        else:
            passed.add(root)
            root = later
    return root
