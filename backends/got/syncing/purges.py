"""Keeping purged data from coming back out of another copy of the store.

Two stores do not sync at all while one has what the other has purged. If the purged one could send,
a new file at that path would reach the other, and be taken out with the old one by its purge.
"""

import errno
import os
import shlex
from collections.abc import Collection, Iterable, Iterator

from backends.common.urls import public_name
from backends.errors import Refused
from backends.got import history
from backends.got.blobs import Ref
from backends.got.fs.keys import path_of
from backends.got.fs.values import decode_extent, decode_info
from backends.got.kv.nodes import Node, Nodes
from backends.got.packs.refs import Branch, Entry
from backends.got.purging import records
from backends.got.purging.records import SHORT, Purged, path_hash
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
        self._missed, self._done = Purged(keys - its_keys), Purged(its_keys).paths
        self._nodes = Nodes(other.repository)

    def refuse(self, logs: Iterable[Branch], snapshots: Iterable[Entry]) -> None:
        pages = history.walk(self._other.repository, logs, set())
        entries = [*snapshots, *(entry for *_, page in pages for entry in page.entries)]
        found = self._find(entries)
        if tops := sorted(x for x in found if found.isdisjoint(_above(x))):
            place, paths = public_name(self._other.location), map(os.fsdecode, tops[:_MOST_NAMED])
            dashes = ["--"] * any(path.startswith(b"-") for path in tops)
            raise Refused(
                errno.EEXIST,
                f"nothing was synced: {place} still has what was purged from "
                f"{public_name(self._purged.location)}; "
                f"run: {shlex.join(['fusefs', 'purge', *dashes, place, *paths])}",
            )

    def _find(self, entries: list[Entry]) -> set[bytes]:
        kept = {entry.root for entry in entries if self._other.repository.has(entry.root)}
        marked: dict[Ref, set[bytes]] = {}
        for entry in entries:
            if paths := self._missed.roots.get(entry.first_root[:SHORT]):
                marked.setdefault(entry.root, set()).update(paths)
        # A commit that both stores have shows whether this one has been purged too.
        found = set(self._with_hash(marked.keys() & kept, set().union(*marked.values())))
        # If gc has freed that commit's root, any later one may have a version of the same file.
        if unseen := {x for root in marked.keys() - kept for x in marked[root]} - self._done:
            later = self._with_hash(kept, unseen)
            found |= {x for x in later if self._done.isdisjoint(map(path_hash, _above(x)))}
        # Its own purge would have named the other paths with those bytes, for the user to judge.
        return found | set(self._with_data(kept) if self._missed.paths else ())

    def _with_hash(self, roots: Collection[Ref], hashes: set[bytes]) -> Iterator[bytes]:
        paths = (path_of(key) for key, _ in self._pairs(roots) if 0 not in key)
        return (path for path in paths if path_hash(path) in hashes)

    def _with_data(self, roots: Collection[Ref]) -> Iterator[bytes]:
        """The files that have purged bytes, under whatever name."""
        found: set[bytes] = set()
        names: dict[bytes, set[bytes]] = {}  # of the files that hard links share
        for key, value in self._pairs(roots):
            if 0 in key:
                span = decode_extent(key, value)
                is_purged = self._missed.has_data(span.ref, *span.bounds)
                if is_purged and not self._purged.repository.has_part(span.ref, span.bounds):
                    found.add(path_of(key))
            elif key.startswith(b"/") and (link := decode_info(value).link):
                names.setdefault(link_path(link), set()).add(path_of(key))
        return (name for path in found for name in names.get(path, [path]))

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


def _above(path: bytes) -> Iterator[bytes]:
    while path := path.rpartition(b"/")[0]:
        yield path
