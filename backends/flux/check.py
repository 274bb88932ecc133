"""Walks over everything that roots lead to: to verify it, and to find what is garbage."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from msgspec import Raw

from backends.errors import Damaged
from backends.flux.objects.blobs import Blobs, Source
from backends.flux.objects.directory import Directories, Directory, Hashed
from backends.flux.objects.treeobj import DIRECTORIES, Dirref, Valref, decode, digest_of, dirref
from backends.flux.tree import stamp_of
from backends.store import Problem, Progress
from backends.tree import join

# A few small objects can make billions of paths to one damaged directory, so the checker
# enters the same directory only this often.
_MOST_VISITS = 100


class Checker:
    """Reads each blob once, from the source and past every cache, however many roots share it."""

    def __init__(self, source: Source, progress: Progress) -> None:
        self._source, self._progress = source, progress
        self._directories = Directories(Blobs(source))
        self._sound: set[bytes] = set()  # the stamps of entries, and the digests of blobs
        self._faults: dict[str, str] = {}
        self._damaged: set[tuple[bytes, bytes]] = set()  # paths, each with its stamp
        self._visits = Counter[bytes]()

    def check(self, rootref: str, revision: str | None) -> Iterator[Problem]:
        """Damage that an earlier root has at the same path is not reported again."""
        found = 0
        # Each open directory, with how many faults had been met when it was entered.
        stack = [(b"", b"", 0, iter([(b"", dirref(rootref))]))]
        while stack:
            path, stamp, before, children = stack[-1]
            try:
                child = next(children, None)
                if child is None:
                    stack.pop()
                    if found == before:
                        self._sound.add(stamp)
                    else:
                        self._damaged.add((path, stamp))
                    continue
                path, stamp = child[0], stamp_of(child[1])
                if (path, stamp) in self._damaged:
                    found += 1
                elif stamp not in self._sound and (directory := self._examine(child[1], stamp)):
                    stack.append((path, stamp, found, _children(path, directory)))
            except Damaged as error:
                found += 1
                self._damaged.add((path, stamp))
                yield Problem(path, str(error), revision)

    def _examine(self, entry: bytes, stamp: bytes) -> Directory | None:
        node = decode(entry)
        if isinstance(node, Valref):
            for ref in node.data:
                self._verify(ref)
            self._sound.add(stamp)
        elif isinstance(node, DIRECTORIES):
            self._visits[stamp] += 1
            if self._visits[stamp] > _MOST_VISITS:
                raise Damaged("holds the same damage as directories already named")
            return self._directories.open(entry)
        return None

    def _verify(self, ref: str) -> None:
        if ref in self._faults:
            raise Damaged(self._faults[ref])
        digest = digest_of(ref)
        if digest not in self._sound:
            try:
                self._progress(len(self._source.load(ref)))
            except Damaged as error:
                self._faults[ref] = str(error)
                raise
            self._sound.add(digest)


def _children(path: bytes, directory: Directory) -> Iterator[tuple[bytes, bytes]]:
    for key, entry in directory.items():
        yield join(path, directory.name_for(key)), bytes(entry)


def reachable(
    source: Source, rootrefs: Iterable[str], lost: Iterable[str], progress: Progress
) -> set[bytes]:
    """The digests of the blobs that the roots need. `Damaged` if that cannot be known.

    `lost` are roots that a crash may have left incomplete. Of those, what is there counts.
    """
    directories, seen = Directories(Blobs(source)), set[bytes]()
    found = chain(
        blobs_of(directories, map(dirref, rootrefs), False, progress, seen),
        blobs_of(directories, map(dirref, lost), True, progress, seen),
    )
    return {*map(digest_of, found)}


def blobs_of(
    directories: Directories,
    entries: Iterable[bytes],
    skips_damage: bool = False,
    progress: Progress = lambda _: None,
    seen: set[bytes] | None = None,
) -> Iterator[str]:
    """The blobrefs in and below some entries, but for those whose stamps are in `seen`."""
    seen = set() if seen is None else seen
    pending = [*map(Raw, entries)]
    while pending:
        entry = bytes(pending.pop())
        stamp = stamp_of(entry)
        if stamp in seen:
            continue
        try:
            node = decode(entry)
            if isinstance(node, Valref | Dirref):
                seen.add(stamp)
                yield from node.data
            if isinstance(node, DIRECTORIES):
                progress(0)  # the caller's chance to stop
                directory = directories.open(entry)
                if isinstance(directory, Hashed):
                    pending += [Raw(dirref(*each.data)) for each in directory.buckets if each]
                else:
                    pending += [child for _, child in directory.items()]
        except Damaged:
            if not skips_damage:
                raise
