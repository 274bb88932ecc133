"""Which commits descend from which.

A commit is a `Branch`: its entry, its place in a log, and a page that holds it. Its parents are the
entry before it and, for a merge, what was merged. A new branch starts a log of its own, so the
parent of a first entry is the earlier commit that has the same root.

Clocks differ between machines, so times only choose the order of a walk, never its result.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from heapq import heappop, heappush
from itertools import chain, count, islice, repeat

from msgspec import DecodeError, Raw, Struct
from msgspec.msgpack import decode, encode
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import Blobs, Ref
from backends.got.creation import MAIN
from backends.got.packs.refs import Branch, Entry, Hash, Refs

_FEATURE = "bases"


class _Bases(Struct, frozen=True, array_like=True):
    """What `base_roots` came to when the branches stood there."""

    branches: dict[bytes, Branch]
    roots: list[Hash]


def without_bases(refs: Refs) -> Refs:
    others = {name: record for name, record in refs.optional.items() if name != _FEATURE}
    return replace(refs, optional=others)


class Ancestry:
    def __init__(self, blobs: Blobs, refs: Refs) -> None:
        self._blobs, main = blobs, refs.branches.get(MAIN.encode())
        self._refs = refs
        self._heads = list(refs.branches.values())
        self._logs = [*self._heads, *(each.branch for each in refs.retired)]
        self._load = lru_cache(256)(partial(history.load, blobs))
        # The logs are searched once for all origins, as far as needed. True marks that of main.
        self._by_root: dict[Ref, list[tuple[bool, Branch]]] = {}
        self._unsearched = chain(
            zip(repeat(True), self._commits([main] if main else [], follows_merges=False)),
            zip(repeat(False), self._commits(self._logs)),
        )

    def bases(self, *tips: Branch) -> list[Branch]:
        """The newest commits that two tips both have: one, unless merges have crossed."""
        found = self._meetings(tips)
        return [
            one
            for one in found
            if not any(other is not one and self.includes(other, one) for other in found)
        ]

    def includes(self, tip: Branch, commit: Branch) -> bool:
        return any(each.head == commit.head for each in self._meetings((tip, commit)))

    def is_merged(self, branch: Branch, others: Iterable[Branch]) -> bool:
        """Whether one of the others has the tree that it ends with, or descends from that."""
        return any(
            commit.head.root == branch.head.root
            for other in others
            for commit in (other, *self._meetings((other, branch)))
        )

    def base_roots(self) -> list[Ref]:
        """The roots that a merge of any two branches would start from."""
        with suppress(KeyError, DecodeError):
            noted = decode(self._refs.optional[_FEATURE], type=_Bases)
            if self._have_only_grown(noted.branches):
                return noted.roots
        return [each.head.root for each in self._meetings(self._heads)]

    def bases_and_dependents(self) -> Iterator[tuple[Ref, list[bytes]]]:
        """Each of `base_roots`, with the branches without any one of which it would be no base."""
        reach, _, children = self._walk(self._heads)
        for entry, bits in reach.items():
            # For each child, the branches that lead here but not through that child.
            apart = [bits & ~reach[each] for each in children.get(entry, ())]
            if bits.bit_count() > 1 and all(apart):
                bit_of = {name: 1 << index for index, name in enumerate(self._refs.branches)}
                names = [name for name, bit in bit_of.items() if bits & bit]
                yield entry.root, [x for x in names if len(names) == 2 or bit_of[x] in apart]

    def with_bases_noted(self) -> Refs:
        """Finding them takes a walk back to where branches parted, however long ago that was."""
        refs, roots = without_bases(self._refs), self.base_roots()
        ours = {_FEATURE: Raw(encode(_Bases(refs.branches, roots)))} if roots else {}
        return replace(refs, optional=refs.optional | ours)

    def _have_only_grown(self, then: dict[bytes, Branch]) -> bool:
        """Whether each branch has gained only commits of its own since, which move no base."""
        if then.keys() != self._refs.branches.keys():
            return False
        gained: set[Entry] = set()
        for name, branch in self._refs.branches.items():
            log = self._commits([branch], follows_merges=False)
            commits = list(islice(log, max(branch.length - then[name].length + 1, 0)))
            if not commits or commits.pop().head != then[name].head:
                return False
            if any(each.head in gained or self._facts(each).merged for each in commits):
                return False
            gained.update(each.head for each in commits)
        return True

    def find(self, root: Ref, first: Branch, until_ns: int | None = None) -> Branch | None:
        """The newest commit with that root up to that time, looking first in that log."""
        later = None
        for commit in self._commits([first, *self._logs]):
            if commit.head.root == root:
                if until_ns is None or commit.head.time_ns <= until_ns:
                    return commit
                later = commit
        return later

    def contested(self, one: Branch, other: Branch, bases: Collection[Entry]) -> set[bytes]:
        """The paths that one side has overwritten unseen, and that no merge has settled since."""
        reach, passed, _ = self._walk((one, other))
        facts = {passed[x]: self._facts(passed[x]) for x, bits in reach.items() if bits != 0b11}
        merges = [x for x, each in facts.items() if any(y.head in bases for y in each.merged)]
        return {
            path
            for commit, each in facts.items()
            if each.contested and not any(self.includes(merge, commit) for merge in merges)
            for path in each.contested
        }

    def taken_in(self, merge: Branch) -> Iterator[tuple[Branch, Branch | None]]:
        """The commits that a merge has brought, newest first, each with the one before it."""
        *others, own = self._parents_of(merge)
        reach, passed, _ = self._walk((own, *others))
        brought = (passed[entry] for entry, bits in reach.items() if not bits & 1)
        for commit in sorted(brought, key=lambda each: -each.head.time_ns):
            yield commit, next(reversed(self._parents_of(commit)), None)

    def _facts(self, commit: Branch) -> history.Facts:
        with suppress(Damaged):
            if (page := self._load(commit.log)).entries[0] == commit.head:
                return page.facts
        return history.Facts()

    def _meetings(self, tips: Sequence[Branch]) -> list[Branch]:
        """The commits that more tips lead to than to any of their children."""
        reach, passed, children = self._walk(tips)
        return [
            passed[entry]
            for entry, bits in reach.items()
            if bits.bit_count() > 1 and all(reach[each] != bits for each in children.get(entry, ()))
        ]

    def _walk(
        self, tips: Sequence[Branch]
    ) -> tuple[dict[Entry, int], dict[Entry, Branch], dict[Entry, set[Entry]]]:
        """Back from the tips, until every way has come to a commit that all of them have."""
        everyone, serial = (1 << len(tips)) - 1, count()
        reach: dict[Entry, int] = {}  # a bit for each tip that leads there
        passed: dict[Entry, Branch] = {}
        children: dict[Entry, set[Entry]] = {}
        queue: list[tuple[int, int, Branch]] = []

        def arrive(commit: Branch, bits: int) -> None:
            if bits & ~reach.get(commit.head, 0):
                reach[commit.head] = reach.get(commit.head, 0) | bits
                passed.setdefault(commit.head, commit)
                heappush(queue, (-commit.head.time_ns, next(serial), commit))

        for index, tip in enumerate(tips):
            arrive(tip, 1 << index)
        while any(reach[commit.head] != everyone for *_, commit in queue):
            commit = heappop(queue)[2]
            for parent in self._parents_of(commit):
                children.setdefault(parent.head, set()).add(commit.head)
                arrive(parent, reach[commit.head])
        return reach, passed, children

    def _parents_of(self, commit: Branch) -> list[Branch]:
        found: list[Branch] = []
        with suppress(Damaged):  # a log ends at a lost page
            page = self._load(commit.log)
            index = page.index(commit.head)
            found += () if index else page.merged
            if index + 1 < len(page.entries):
                found.append(Branch(page.entries[index + 1], commit.length - 1, commit.log))
            elif page.older:
                older = self._load(page.older).entries[0]
                found.append(Branch(older, commit.length - 1, page.older))
            elif origin := self._origin(commit.head):
                found.append(origin)
        return found

    def _origin(self, first: Entry) -> Branch | None:
        """A purge may make two roots equal, so the one that the branch began with comes first."""
        origin = self._origin_with(first.first_root, first)
        return origin or (self._origin_with(first.root, first) if first.was else None)

    def _origin_with(self, root: Ref, first: Entry) -> Branch | None:
        later = None  # for a branch that was made on a machine whose clock is behind
        for is_main, commit in self._with_root(root):
            if commit.head.time_ns < first.time_ns:
                return commit
            if is_main and commit.head == first:
                return None
            later = commit if is_main else later
        return later

    def _with_root(self, root: Ref) -> Iterator[tuple[bool, Branch]]:
        yield from self._by_root.get(root, ())
        for is_main, commit in self._unsearched:
            roots = {commit.head.root, commit.head.first_root}
            for each in roots:
                self._by_root.setdefault(each, []).append((is_main, commit))
            if root in roots:
                yield is_main, commit

    def _commits(self, tips: Iterable[Branch], follows_merges: bool = True) -> Iterator[Branch]:
        for ref, length, page in history.walk(self._blobs, tips, set(), follows_merges):
            for index, entry in enumerate(page.entries):
                yield Branch(entry, length - index, ref)
