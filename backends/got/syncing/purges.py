"""Keeping purged data from coming back out of another copy of the store.

Two stores do not sync at all while one has what the other has purged. If the purged one could send,
a new file at that path would reach the other, and be taken out with the old one by its purge.
"""

import errno
import os
import shlex
from collections.abc import Collection, Iterable, Iterator
from itertools import filterfalse

from backends.amounts import listed
from backends.common.paths import above, upwards
from backends.common.urls import public_name
from backends.errors import Refused
from backends.got import history
from backends.got.blobs import Ref
from backends.got.fs.keys import LINKS, path_of
from backends.got.fs.values import decode_extent, decode_info
from backends.got.kv.nodes import Node, Nodes
from backends.got.packs.refs import Branch, Entry
from backends.got.purging import records
from backends.got.purging.records import Purged, path_hash
from backends.got.syncing.sides import Side
from backends.tree import link_path

_MOST_NAMED = 20


def new_records(
    source: Side, logs: Iterable[Branch], snapshots: Iterable[Entry], target: Side
) -> set[bytes]:
    """Those that the target is to take. Refuses unless both are rid of what either has purged.

    Of the source, only the logs and snapshots that are to be sent count.
    """
    theirs, ours = (records.keys(each.repository, each.refs) for each in (source, target))
    if ours - theirs:
        _Search(target, ours, source, theirs).refuse(logs, snapshots)
    if theirs - ours:
        entries = (each.entry for each in target.snapshots.values())
        _Search(source, theirs, target, ours).refuse(target.logs, entries)
    return theirs - ours


class _Search:
    """In `other`, for what `purged` has had taken out."""

    def __init__(self, purged: Side, keys: set[bytes], other: Side, its_keys: set[bytes]) -> None:
        self._purged, self._other = purged, other
        self._missed, self._done = Purged(keys - its_keys), Purged(its_keys)
        self._nodes = Nodes(other.repository)
        self._paths: set[bytes] = set()  # that were purged
        self._copies: set[bytes] = set()  # other paths of the same files or bytes
        self._own: set[bytes] = set()  # files at the purged paths that only this store has written

    def refuse(self, logs: Iterable[Branch], snapshots: Iterable[Entry]) -> None:
        pages = history.walk(self._other.repository, logs, set())
        entries = [*snapshots, *(entry for *_, page in pages for entry in page.entries)]
        kept = {entry.root for entry in entries if self._other.repository.has(entry.root)}
        shared: set[Ref] = set()
        wanted: set[bytes] = set()
        unseen: dict[bytes, set[frozenset[bytes]]] = {}  # with what its own purges took of each
        for entry in entries:
            if not (paths := self._missed.paths_of(entry.first_root)):
                continue
            # A commit that both stores have shows whether this one has been purged too.
            if entry.root in kept:
                shared.add(entry.root)
                wanted |= paths
                continue
            # If gc has freed that commit's root, any later one may have a version of the file.
            for path in paths - (own := self._done.paths_of(entry.first_root)):
                unseen.setdefault(path, set()).add(own)
        self._paths.update(self._with_hash(shared, wanted))
        for path in self._with_hash(kept if unseen else (), set(unseen)):
            if any(own.isdisjoint(map(path_hash, above(path))) for own in unseen[path_hash(path)]):
                self._paths.add(path)
        # Its own purge would have named the other paths with those bytes, for the user to judge.
        if self._paths or unseen or self._missed.paths - self._done.paths:
            self._look_at_files(shared, kept)
        if self._paths or self._copies:
            raise Refused(errno.EEXIST, self._message())

    def _with_hash(self, roots: Collection[Ref], hashes: set[bytes]) -> Iterator[bytes]:
        paths = (path_of(key) for key, _ in self._pairs(roots) if 0 not in key)
        return (path for path in paths if path_hash(path) in hashes)

    def _is_purged(self, path: bytes) -> bool:
        return not self._paths.isdisjoint(upwards(path))

    def _look_at_files(self, shared: Collection[Ref], kept: Collection[Ref]) -> None:
        known = {x for x in self._pairs(shared) if 0 not in x[0] and self._is_purged(path_of(x[0]))}
        inodes = {decode_info(value).inode for _, value in known} - {0}
        found: set[bytes] = set()
        names: dict[bytes, set[bytes]] = {}  # of the files that hard links share
        for key, value in self._pairs(kept):
            path = path_of(key)
            if 0 in key:
                span = decode_extent(key, value)
                is_freed = self._missed.has_data(span.ref, *span.bounds)
                if is_freed and not self._purged.repository.has_part(span.ref, span.bounds):
                    found.add(path)
            elif not (info := decode_info(value)).is_dir:
                if info.link and not key.startswith(LINKS):
                    names.setdefault(link_path(info.link), set()).add(path)
                if info.inode in inodes:
                    found.add(path)
                if (key, value) not in known and self._is_purged(path):
                    self._own.add(path)
        paths = (name for path in found for name in names.get(path, [path]))
        self._copies = set(filterfalse(self._is_purged, paths))

    def _message(self) -> str:
        place, purged = (public_name(each.location) for each in (self._other, self._purged))
        parts = [f"nothing was synced: {place} still has what was purged from {purged}"]
        if self._own:
            parts.append(
                f"FIRST move what is to stay, as a purge would also take what only {place} has "
                f"written there: {listed(self._own)}"
            )
        if self._copies and self._paths:
            parts.append(f"leave out what only happens to be the same: {listed(self._copies)}")
        tops = sorted(x for x in self._paths if self._paths.isdisjoint(above(x)))
        paths = list(map(os.fsdecode, [*tops, *sorted(self._copies)[:_MOST_NAMED]]))
        dashes = ["--"] * any(path.startswith("-") for path in paths)
        return "; ".join(
            [*parts, f"run: {shlex.join(['fusefs', 'purge', *dashes, place, *paths])}"]
        )

    def _pairs(self, roots: Collection[Ref]) -> Iterator[tuple[bytes, bytes]]:
        """Of each leaf once. A node that the purged store has cannot lead to what it has lost."""
        seen: set[tuple[Ref, bytes]] = set()
        has = self._purged.repository.has
        for root in roots:
            pending: list[Node] = [] if has(root) else [self._nodes.root(root)]
            while pending:
                node = pending.pop()
                if not node.level:
                    yield from zip(node.keys, node.values, strict=True)
                    continue
                for index, child in enumerate(zip(node.values, node.keys, strict=True)):
                    if child not in seen and not has(child[0]):
                        pending.append(self._nodes.child(node, index))
                    seen.add(child)
