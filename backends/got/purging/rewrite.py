"""What a purge makes of the refs: every root that they keep, without the purged paths."""

import errno
import os
from collections.abc import Collection, Iterable

from msgspec.structs import replace

from backends.amounts import listed
from backends.common.paths import upwards
from backends.errors import Refused
from backends.facets import Purge, Rewritten
from backends.got.blobs import Blobs, Ref
from backends.got.fs.gotfs import GotFS
from backends.got.merging import ancestry
from backends.got.naming import catalog
from backends.got.packs.refs import Entry, Refs, with_one_more_purge
from backends.got.packs.repository import Repository
from backends.got.purging import records
from backends.got.purging.copies import Copies
from backends.got.purging.logs import LogRewriter
from backends.got.purging.roots import RootRewriter
from backends.got.purging.successors import with_successors


class Rewrite:
    """It is called again when other writers have moved the refs, and then does only what is new."""

    def __init__(self, repository: Repository, blobs: Blobs, paths: Collection[bytes]) -> None:
        """What it makes is put in `blobs`, which must also give the repository's."""
        self._repository, self._blobs, self._paths = repository, blobs, frozenset(paths)
        fs = GotFS(blobs)
        self.nodes = fs.kv.nodes
        self._roots = RootRewriter(fs, sorted(self._paths))
        self._logs = LogRewriter(blobs, self._entry, self._forget_contested)
        self._copies: Copies | None = None
        self._held: dict[Ref, set[bytes]] = {}
        self._gone: set[Ref] = set()
        self._found: set[bytes] = set()
        self._freed: set[Ref] = set()  # roots that the logs name, and that gc has freed
        self._last: tuple[Refs, Refs] | None = None
        self.report = Purge()

    @property
    def roots(self) -> Iterable[Ref]:
        """All that the new refs keep."""
        return self._roots.new.values()

    def __call__(self, refs: Refs) -> Refs:
        if not (self._last and self._last[0] is refs):
            self._last = refs, self._rewrite(refs)
        return self._last[1]

    def _rewrite(self, refs: Refs) -> Refs:
        if back := set(filter(self._repository.has, self._freed)):
            # Another writer has stored them again, so the pages that name them must change too.
            self._freed -= back
            self._logs = LogRewriter(self._blobs, self._entry, self._forget_contested)
        blobs, old_snapshots = self._blobs, catalog.snapshots(self._repository, refs)
        old_heads = {name: branch.head for name, branch in sorted(refs.branches.items())}
        old_named = {name: each.entry for name, each in sorted(old_snapshots.items())}
        heads = {name: self._entry(entry) for name, entry in old_heads.items()}
        named = {name: self._entry(entry) for name, entry in old_named.items()}
        branches = {name: self._logs.rewrite(each) for name, each in refs.branches.items()}
        retired = tuple(replace(x, branch=self._logs.rewrite(x.branch)) for x in refs.retired)
        self._require_found(refs)
        copies = self._find_copies([*heads.items(), *named.items()])
        successors = {root: self._roots.new[root] for root in self._roots.held}
        self.report = Purge(
            len(successors),
            _changed(old_heads, heads),
            _changed(old_named, named),
            {os.fsdecode(path): revision for path, revision in sorted(copies.paths.items())},
            files=listed([path for path in self._roots.removed.files if path[:1] != b"/"]),
        )
        snapshots = {
            name: replace(each, entry=named[name])
            for name, each in old_snapshots.items()
            if named[name].root != each.entry.root
        }
        refs = ancestry.without_bases(replace(refs, branches=branches, retired=retired))
        refs = with_one_more_purge(refs)
        refs = with_successors(blobs, catalog.with_snapshots(blobs, refs, snapshots), successors)
        return records.with_purge(blobs, refs, self._paths, self._held, self._gone, copies.freed())

    def _entry(self, entry: Entry) -> Entry:
        if entry.root not in self._roots.new and not self._repository.has(entry.root):
            self._freed.add(entry.root)
            self._gone.add(entry.first_root)
            return entry
        root = self._roots.rewrite(entry.root)
        if root == entry.root:
            return entry
        self._held.setdefault(entry.first_root, set()).update(self._roots.held[entry.root])
        self._found.update(self._roots.held[entry.root])
        return Entry(root, entry.time_ns, entry.first_root)

    def _forget_contested(self, path: bytes) -> bool:
        purged = self._paths.intersection(upwards(path))
        self._found |= purged
        return bool(purged)

    def _require_found(self, refs: Refs) -> None:
        """A path that was purged before is in no root either, but its purge may be unfinished."""
        if missing := self._paths - self._found:
            earlier = records.Purged(records.keys(self._repository, refs)).paths
            for path in sorted(missing):
                if records.path_hash(path) not in earlier:
                    raise Refused(
                        errno.ENOENT,
                        f"nothing was purged: no root that {self._repository.files.location} "
                        f"keeps has '{os.fsdecode(path)}'; see 'fusefs ls', "
                        "or purge a copy that has it",
                    )

    def _find_copies(self, named: list[tuple[bytes, Entry]]) -> Copies:
        revisions: dict[Ref, str] = {}
        for name, entry in named:
            revisions.setdefault(entry.root, os.fsdecode(name))
        for root in self.roots:
            revisions.setdefault(root, root.hex()[:16])
        if self._copies is None or self._copies.count != self._roots.removed.count:
            self._copies = Copies(self.nodes, self._roots.removed)
        self._copies.search(revisions)
        return self._copies


def _changed(old: dict[bytes, Entry], new: dict[bytes, Entry]) -> dict[str, Rewritten]:
    return {
        os.fsdecode(name): Rewritten(entry.root.hex(), new[name].root.hex())
        for name, entry in old.items()
        if entry.root != new[name].root
    }
