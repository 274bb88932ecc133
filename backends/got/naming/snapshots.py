"""A store's snapshots as its users see them, and the branches that they belong to."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain

from msgspec import Struct
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import Ref
from backends.got.creation import MAIN
from backends.got.naming import catalog
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.store import Root


def as_root(snapshot: catalog.Snapshot) -> Root:
    texts = map(os.fsdecode, (snapshot.message, snapshot.author, snapshot.branch))
    return Root(snapshot.entry.root.hex(), snapshot.entry.time_ns, *texts)


class _InTrees(Struct, frozen=True):
    catalog: tuple[Ref, ...]
    roots: dict[str, Root]
    counts: Counter[str]  # of the snapshots with each root id


class Listed(Mapping[str, Root]):
    """The snapshots in the trees, under the few records in the refs. Making one copies neither."""

    def __init__(self, stored: _InTrees, overridden: set[str], inline: dict[str, Root]) -> None:
        self._stored, self._inline = stored, inline
        self._hidden = {name for name in (*overridden, *inline) if name in stored.roots}
        self._more = Counter(root.id for root in inline.values())
        self._more.subtract(stored.roots[name].id for name in self._hidden)

    def __getitem__(self, name: str) -> Root:
        is_inline = name in self._inline or name in self._hidden
        return (self._inline if is_inline else self._stored.roots)[name]

    def __iter__(self) -> Iterator[str]:
        return chain(sorted(self._stored.roots.keys() - self._hidden), self._inline)

    def __len__(self) -> int:
        return len(self._stored.roots) - len(self._hidden) + len(self._inline)

    def has_root(self, root_id: str) -> bool:
        return self._stored.counts[root_id] + self._more[root_id] > 0


class Snapshots:
    """A mount asks at each lookup in `.snapshots`, so the last answer is kept. Threads may race."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._in_trees = _InTrees((), {}, Counter())
        self._last: tuple[object, Listed] = None, Listed(self._in_trees, set(), {})

    def by_name(self, refs: Refs) -> Listed:
        key, last = (refs.catalog, refs.records, refs.old_snapshots, refs.old_messages), self._last
        if last[0] != key:
            try:
                last = self._last = key, self._load(refs)
            except Damaged:
                # Since these refs were read, gc may have freed trees that later ones replaced.
                if (later := self._repository.reload().refs).catalog == refs.catalog:
                    raise
                return self.by_name(later)
        return last[1]

    def _load(self, refs: Refs) -> Listed:
        stored = self._in_trees
        if stored.catalog != refs.catalog:
            stored = self._in_trees = self._follow(stored, refs.catalog)
        keys = (key for key in refs.records if key.startswith(catalog.SNAPSHOT))
        overridden = {os.fsdecode(key.removeprefix(catalog.SNAPSHOT)) for key in keys}
        return Listed(stored, overridden, self._decode(replace(refs, catalog=())))

    def _follow(self, old: _InTrees, trees: tuple[Ref, ...]) -> _InTrees:
        """Decodes only what has changed, unless the old tree has been freed or one is damaged."""
        if old.catalog and trees:
            roots, counts = old.roots.copy(), old.counts.copy()
            with suppress(Damaged):
                for key, new in catalog.changed_snapshots(self._repository, old.catalog, trees):
                    if was := roots.pop(name := os.fsdecode(key), None):
                        counts[was.id] -= 1
                        if not counts[was.id]:
                            del counts[was.id]
                    if new:
                        roots[name] = as_root(new)
                        counts[roots[name].id] += 1
                return _InTrees(trees, roots, counts)
        roots = self._decode(Refs(catalog=trees))
        return _InTrees(trees, roots, Counter(root.id for root in roots.values()))

    def _decode(self, refs: Refs) -> dict[str, Root]:
        found = catalog.snapshots(self._repository, refs)
        return {os.fsdecode(name): as_root(each) for name, each in found.items()}

    def of_branch(self, refs: Refs, branch: bytes, shared: bool) -> dict[str, Root]:
        """A snapshot that records no branch belongs to each whose log holds its root.

        Without `shared`, it belongs only to the one that had that root first.
        """
        found = dict(self.by_name(refs))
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
