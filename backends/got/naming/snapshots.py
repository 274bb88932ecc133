"""A store's snapshots as its users see them, and the branches that they belong to."""

import os
from collections.abc import Mapping

from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.creation import MAIN
from backends.got.naming import catalog
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.store import Root


def as_root(snapshot: catalog.Snapshot) -> Root:
    texts = map(os.fsdecode, (snapshot.message, snapshot.author, snapshot.branch))
    return Root(snapshot.entry.root.hex(), snapshot.entry.time_ns, *texts)


class Snapshots:
    """A mount asks at each lookup in `.snapshots`, so the last answer is kept. Threads may race."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._in_trees: tuple[object, dict[str, Root]] = (), {}
        self._last: tuple[object, dict[str, Root], set[str]] = None, {}, set()

    def by_name(self, refs: Refs) -> Mapping[str, Root]:
        return self._known(refs)[0]

    def ids(self, refs: Refs) -> set[str]:
        return self._known(refs)[1]

    def _known(self, refs: Refs) -> tuple[dict[str, Root], set[str]]:
        key, last = (refs.catalog, refs.records, refs.old_snapshots, refs.old_messages), self._last
        if last[0] != key:
            try:
                found = self._load(refs)
            except Damaged:
                # Since these refs were read, gc may have freed trees that later ones replaced.
                if (later := self._repository.reload().refs).catalog == refs.catalog:
                    raise
                return self._known(later)
            last = self._last = key, found, {root.id for root in found.values()}
        return last[1:]

    def _load(self, refs: Refs) -> dict[str, Root]:
        trees, stored = self._in_trees
        if trees != refs.catalog:
            stored = self._decode(Refs(catalog=refs.catalog))
            self._in_trees = refs.catalog, stored
        found = dict(stored)
        for key in refs.records:
            if key.startswith(catalog.SNAPSHOT):
                found.pop(os.fsdecode(key.removeprefix(catalog.SNAPSHOT)), None)
        return found | self._decode(replace(refs, catalog=()))

    def _decode(self, refs: Refs) -> dict[str, Root]:
        found = catalog.snapshots(self._repository, refs)
        return {os.fsdecode(name): as_root(each) for name, each in found.items()}

    def of_branch(self, refs: Refs, branch: bytes, shared: bool) -> dict[str, Root]:
        """A snapshot that records no branch belongs to each whose log holds its root.

        Without `shared`, it belongs only to the one that had that root first.
        """
        found = self.by_name(refs)
        holders = self._holders(refs, {root.id for root in found.values() if not root.branch})
        # A deleted branch's snapshots are not those of a later one with its name.
        deletions = catalog.deletions(self._repository, refs, "branch", branch)
        began = max((each.time_ns for each in deletions), default=0)
        logs = [refs.branches[branch]] if deletions and branch in refs.branches else []
        roots = {
            x.root.hex() for log in logs for x in history.readable_entries(self._repository, log)
        }

        def is_ours(root: Root) -> bool:
            if root.branch:
                is_current = root.time_ns >= began or root.id in roots
                return root.branch == os.fsdecode(branch) and is_current
            return branch in holders.get(root.id, [])[: None if shared else 1]

        return {name: root for name, root in found.items() if is_ours(root)}

    def _holders(self, refs: Refs, ids: set[str]) -> dict[str, list[bytes]]:
        """The branches whose logs hold each root, in the order in which they came to it."""
        found = sorted(
            (entry.time_ns, name != MAIN.encode(), name, entry.root.hex())
            for name, branch in (refs.branches.items() if ids else ())
            for entry in history.readable_entries(self._repository, branch)
            if entry.root.hex() in ids
        )
        holders: dict[str, list[bytes]] = {}
        for *_, name, root_id in found:
            holders.setdefault(root_id, []).append(name)
        return holders
