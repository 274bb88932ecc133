"""Fetching blobs before they are asked for, for a program that walks the tree.

Each blob that is not cached costs a round trip to the broker, and a job has dozens of small ones.
`tar`, `find` and their like go depth first, in the order listed. So when the blob that is missed is
the next one in that order, we fetch on from there, many at a time, and further each time that the
guess holds. A program that reads here and there gets only what it asks for.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice

from backends.common.paths import split, upwards
from backends.errors import Damaged
from backends.flux.objects.blobs import BLOB_CACHE
from backends.flux.objects.directory import Directory
from backends.flux.objects.treeobj import Dirref, Valref
from backends.flux.tree import FluxTree, try_decode
from backends.tree import join
from backends.waiting import before_waiting

_MOST_BLOBS, _MOST_BYTES = 4096, BLOB_CACHE // 8
_ROUNDS = 6  # over which the blobs are spread, since each round gets one level deeper
_GUESSES = 4

_Item = tuple[bytes, bytes]  # a path and its entry


class ReadAhead:
    """Threads may race, which at worst spoils a guess."""

    def __init__(self) -> None:
        self._expected: set[bytes] = set()
        self._reach = 1
        self._wants_values = False  # `find` does not

    def on_miss(self, tree: FluxTree, path: bytes, is_value: bool) -> None:
        before_waiting()
        if path in self._expected:
            self._reach = min(4 * self._reach, _MOST_BLOBS)
            self._wants_values |= is_value
        else:
            self._reach, self._wants_values = 1, is_value
        walk, blobs = _Walk(tree, path), tree.context.directories.blobs
        left, room = self._reach, _MOST_BYTES
        while left > 0 and room > 0:
            batch = walk.missing(
                max(min(self._reach, 8), self._reach // _ROUNDS), self._wants_values
            )
            if not batch:
                break
            refs = [*dict.fromkeys(ref for _, needed in batch for ref in needed)]
            sizes = blobs.measure(refs)
            for ref, size in sizes.items():
                if size:
                    blobs.prove(ref, size)
            left, room = left - len(refs), room - sum(sizes.values())
        if room <= 0:
            self._reach //= 4
        upcoming = walk.missing(_GUESSES, True) + walk.missing(_GUESSES, False)
        self._expected = {each for each, _ in upcoming}


class _Walk:
    """The entries from a path on, in the order in which a walk of the whole tree meets them."""

    def __init__(self, tree: FluxTree, start: bytes) -> None:
        self._directories = tree.context.directories
        self._pending = deque([iter([(start, tree.entry(start) or b"")]), _following(tree, start)])
        self._unopened: list[_Item] = []

    def missing(self, count: int, wants_values: bool) -> list[tuple[bytes, Sequence[str]]]:
        """The next entries that lack blobs, about `count` in all.

        It passes over the directories among them. The next call goes back to those first.
        """
        self._pending.appendleft(iter(self._unopened))
        self._unopened = []
        found: list[tuple[bytes, Sequence[str]]] = []
        steps = 8 * count + 64  # so that a tree that is cached is not searched to its end
        while self._pending and count > 0 and steps:
            steps -= 1
            item = next(self._pending[0], None)
            if item is None:
                self._pending.popleft()
            elif refs := self._visit(*item, wants_values):
                found.append((item[0], refs))
                count -= len(refs)
        return found

    def _visit(self, path: bytes, entry: bytes, wants_values: bool) -> Sequence[str]:
        node, directories = try_decode(entry), self._directories
        if isinstance(node, Valref) and wants_values:
            return [ref for ref in node.data if not directories.blobs.is_proved(ref)]
        if isinstance(node, Dirref):
            if not directories.is_at_hand(entry, node):
                self._unopened.append((path, entry))
                return node.data
            try:
                self._pending.appendleft(_entries(path, directories.open(entry), None))
            except Damaged:
                return ()  # whoever lists it will hear
        return ()


def _following(tree: FluxTree, path: bytes) -> Iterator[_Item]:
    for parent, name in map(split, upwards(path)):
        if directory := tree.directory(parent):
            yield from _entries(parent, directory, directory.key_for(name))


def _entries(path: bytes, directory: Directory, after: str | None) -> Iterator[_Item]:
    items = directory.items()
    if after is not None:
        items = islice(dropwhile(lambda item: item[0] != after, items), 1, None)
    try:
        for key, entry in items:
            yield join(path, directory.name_for(key)), bytes(entry)
    except Damaged:
        return
