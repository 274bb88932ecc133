"""Which names, and which files, a store's bytes are kept for.

Each root has *owners*: the names of which deleting any one would let that root go. A node or a
range of data has the owners that all roots above it have in common. The trees are walked together,
a level at a time from the top, so a node's owners are settled before it is read, and it is read
once. What a blob takes comes from the tables, so no file data is read.
"""

import os
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from msgspec import Struct

from backends.common.ahead import Access
from backends.errors import Damaged
from backends.facets import Holder, Usage
from backends.got import history
from backends.got.blobs import Ref
from backends.got.creation import MAIN
from backends.got.fs.keys import path_of
from backends.got.fs.values import PIECE_MAX, decode_extent, decode_info
from backends.got.kv.nodes import Node, Nodes
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog
from backends.got.packs import remnants
from backends.got.packs.files import FileId
from backends.got.packs.pack import PIECE, PLACE, Place
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.got.tree import LONE_FILE
from backends.tree import link_path

_AHEAD = 128  # So many nodes are asked of a bucket at once.

# None is for what only the history has. The history never counts against a name, since gc lets it
# go in time: otherwise a snapshot would own nothing for as long as its root is in a log.
_Owners = frozenset[Holder] | None


class _Claim(Struct, gc=False):
    """What is known of the roots that need a node, or a range of a blob."""

    owners: _Owners
    rank: int  # of the first of those roots
    key: bytes  # under which that root has it

    def add(self, owners: _Owners, rank: int, key: bytes) -> None:
        if owners is not None and owners is not self.owners:
            self.owners = owners if self.owners is None else self.owners & owners
        if (rank, key) < (self.rank, self.key):
            self.rank, self.key = rank, key


def measure(repository: Repository, branch: bytes) -> Usage:
    """Data that has had several paths is counted under the one that `branch` has, if any."""
    while True:
        refs = repository.reload().refs
        try:
            return _Survey(repository, refs).run(branch)
        except Damaged as error:
            # Another process's gc may have freed a root of the history meanwhile.
            if repository.reload().refs.epoch == refs.epoch:
                raise Damaged(f"{error}; run 'fusefs check'") from None


def _listed_places(repository: Repository) -> dict[Ref, Place]:
    """One place for each blob. Reading the tables in order costs less than a search for each."""
    places: dict[Ref, Place] = {}
    done: set[FileId] = set()
    state = repository.state
    while runs := [run for run in state.refs.runs if run.file not in done]:
        run = runs[0]
        try:
            records = repository.tables.records(run.file, run.places, PLACE.size)
            places.update((place.ref, place) for place in map(Place.of, records))
            done.add(run.file)
        except Damaged:
            # A commit may have folded that run into a new one.
            if state is (state := repository.reload()):
                raise
    return places


class _Survey:
    def __init__(self, repository: Repository, refs: Refs) -> None:
        self._repository, self._refs = repository, refs
        self._nodes = Nodes(repository)
        self._places = _listed_places(repository)
        self._remnants = defaultdict[bytes, list[Place]](list)
        for key in filter(remnants.is_remnant, self._places):
            self._remnants[remnants.prefix_of(key)].append(self._places[key])
        self._levels = defaultdict[int, dict[Ref, _Claim]](dict)  # the nodes yet to be read
        self._ranges = defaultdict[Ref, dict[tuple[int, int], _Claim]](dict)
        self._link_names: dict[bytes, tuple[int, bytes]] = {}  # the first name, with its rank
        self._by_owners = defaultdict[_Owners, float](float)
        self._by_path = defaultdict[bytes, float](float)

    def run(self, branch: bytes) -> Usage:
        with self._repository.reading_trees():
            named = self._named_roots(branch)
            others = list(self._other_roots())
        self._walk([*((root, frozenset([holder])) for holder, root in named), *others])
        for ref, claims in self._ranges.items():
            self._share_out(ref, claims)
        own = Counter({holder: 0 for holder, _ in named})
        own[Holder("history")] = round(self._by_owners.pop(None, 0))
        shared = round(self._by_owners.pop(frozenset(), 0))
        for owners, size in self._by_owners.items():
            own.update(dict.fromkeys(owners or (), round(size)))
        return Usage(own, shared, {path: round(size) for path, size in self._by_path.items()})

    def _named_roots(self, first: bytes) -> list[tuple[Holder, Ref]]:
        """That branch, the others, and then the snapshots from the newest."""
        branches = sorted(self._refs.branches.items(), key=lambda each: each[0] != first)
        snapshots = catalog.snapshots(self._repository, self._refs).items()
        newest = sorted(snapshots, key=lambda each: -each[1].entry.time_ns)
        return [
            *((Holder("branch", os.fsdecode(name)), x.head.root) for name, x in branches),
            *((Holder("snapshot", os.fsdecode(name)), x.entry.root) for name, x in newest),
        ]

    def _other_roots(self) -> Iterator[tuple[Ref, _Owners]]:
        """The merge bases, which gc keeps for the sake of branches, and the history."""
        for root, names in Ancestry(self._repository, self._refs).bases_and_dependents():
            if root in self._places:
                deletable = set(map(os.fsdecode, names)) - {MAIN}
                yield root, frozenset(Holder("branch", name) for name in deletable)
        logs = [*self._refs.branches.values(), *(each.branch for each in self._refs.retired)]
        for _, _, page in history.walk(self._repository, logs, set()):
            yield from ((each.root, None) for each in page.entries if each.root in self._places)

    def _walk(self, roots: Iterable[tuple[Ref, _Owners]]) -> None:
        tops: dict[Ref, _Claim] = {}
        for rank, (root, owners) in enumerate(roots):
            tops.setdefault(root, _Claim(owners, rank, b"")).add(owners, rank, b"")
        for root in self._fetched_ahead(tops):
            self._visit(root, self._nodes.root(root), tops[root])
        while self._levels:
            claims = self._levels.pop(level := max(self._levels))
            for ref in self._fetched_ahead(claims):
                self._visit(ref, self._nodes.load(ref, claims[ref].key, level), claims[ref])

    def _fetched_ahead(self, refs: Iterable[Ref]) -> Iterator[Ref]:
        files, rest = self._repository.files, iter(refs)
        while batch := list(islice(rest, _AHEAD)):
            # Nodes that were named in one call would be fetched with the data between them.
            for place in filter(None, map(self._places.get, batch)):
                length = place.length + files.cipher.overhead
                files.expect([(place.file, place.offset, length)], Access.SPARSE)
            yield from batch

    def _visit(self, ref: Ref, node: Node, claim: _Claim) -> None:
        owners, rank = claim.owners, claim.rank
        if place := self._places.get(ref):
            self._by_owners[owners] += self._cost(place)
        for key, value in zip(node.keys, node.values, strict=True):
            if node.level:
                found = self._levels[node.level - 1].setdefault(value, _Claim(owners, rank, key))
            elif 0 in key:
                span = decode_extent(key, value)
                found = self._ranges[span.ref].setdefault(span.bounds, _Claim(owners, rank, key))
            else:
                if link := decode_info(value).link:
                    self._note_link_name(link_path(link), path_of(key), rank)
                continue
            found.add(owners, rank, key)

    def _note_link_name(self, shared: bytes, path: bytes, rank: int) -> None:
        if path != shared:
            self._link_names[shared] = min(self._link_names.get(shared, (rank, path)), (rank, path))

    def _cost(self, place: Place) -> int:
        return place.footprint(self._repository.files.cipher) + PLACE.size

    def _share_out(self, ref: Ref, claims: dict[tuple[int, int], _Claim]) -> None:
        """Each range of a blob takes its part of the stored bytes, and overlaps count once."""
        whole = self._places.get(ref)
        places = [whole] if whole else self._remnants.get(remnants.prefix_of(ref), [])
        stored = sum(map(self._cost, places))
        if whole:  # The tables also list each small file in it.
            stored += PIECE.size * sum(end - start <= PIECE_MAX for start, end in claims)
        per_byte = stored / (sum(place.size for place in places) or 1)
        edges = sorted(set(chain.from_iterable(claims)))
        parts: dict[int, _Claim] = {}  # by the edge at which they start
        for (start, end), claim in claims.items():
            fields = claim.owners, claim.rank, claim.key
            for index in range(bisect_left(edges, start), bisect_left(edges, end)):
                parts.setdefault(index, _Claim(*fields)).add(*fields)
        for index, claim in parts.items():
            size, path = (edges[index + 1] - edges[index]) * per_byte, path_of(claim.key)
            self._by_owners[claim.owners] += size
            self._by_path[self._link_names.get(path, (0, path))[1] or LONE_FILE] += size
