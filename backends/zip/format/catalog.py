"""One central directory, indexed by the paths that it shows.

An archive is a flat list of names, which may repeat, or use one path for a file and a directory. A
filesystem needs a tree. The catalog gives each entry a key: the path at which it is shown, with a
final slash for a directory. Keys are sorted, so a directory's contents are neighbours.

No file is hidden, except by a later record of exactly the same name. Any other clash gives one of
the entries a made-up key such as `name~1`. A catalog never changes; `edited` returns a new one.
"""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, count, filterfalse, islice

from msgspec import Struct
from msgspec.structs import replace

from backends.common.paths import fitted
from backends.zip.format.central_directory import CentralDirectory, Scan, scan
from backends.zip.format.index import Index
from backends.zip.format.metadata import link_name
from backends.zip.format.names import OWN_KEY, RESERVED, pin, shown_keys
from backends.zip.format.records import Entry, pack_central


class Catalog(Struct, frozen=True):
    directory: CentralDirectory
    index: Index  # from the key of each entry that is shown to its position
    own: Mapping[bytes, int]  # from key to position, for our hidden entries under .fusefs
    superseded: Mapping[bytes, Sequence[int]]  # earlier records of a name that was written again
    displaced: Sequence[bytes]  # keys that were made up, because another entry had the right one
    unnamed: Sequence[int]  # the positions of records for the root directory, which is not shown
    links: frozenset[bytes]  # keys of the entries that have a `link_name` in place of data
    methods: frozenset[int]  # compression methods in use; may include those of removed entries
    encrypted: bool
    encoding: str | None
    forced_encoding: bool

    def entry(self, key: bytes) -> Entry | None:
        position = self.index.get(key)
        return None if position is None else self.directory.entry(position)

    def below(self, prefix: bytes) -> Iterator[tuple[bytes, int]]:
        for key, position in self.index.items(prefix):
            if not key.startswith(prefix):
                return
            yield key, position

    def children(self, prefix: bytes) -> Iterator[tuple[bytes, bool, int | None]]:
        """Each name in a directory, whether it is one too, and its position if it has a record."""
        start, skip = prefix + b"\0", len(prefix)
        while True:
            for key, position in self.index.items(start):
                if not key.startswith(prefix):
                    return
                slash = key.find(b"/", skip)
                if slash < 0:
                    yield key[skip:], False, position
                else:
                    yield key[skip:slash], True, position if slash + 1 == len(key) else None
                    start = key[:slash] + b"0"  # the byte after the slash
                    break
            else:
                return

    def visible(self) -> CentralDirectory:
        """The records that make up the root: all but our own."""
        return self.directory.minus(self.positions(self.own))

    def position(self, key: bytes) -> int | None:
        return self.own[key] if key in self.own else self.index.get(key)

    def positions(self, keys: Iterable[bytes]) -> Iterator[int]:
        """The positions of all records with these keys, superseded ones included."""
        for key in keys:
            if (position := self.position(key)) is not None:
                yield position
                yield from self.superseded.get(key, ())

    def edited(
        self,
        edits: Mapping[bytes, Entry | None],
        renamed: Mapping[bytes, bytes] | None = None,
        leaders: Sequence[bytes] = (),
    ) -> "Catalog":
        """A catalog with these keys set, or removed for None. Other records are not parsed.

        `leaders` go first. Any other record takes the place that its key had, or that of the key
        that it was `renamed` from if that is gone, or else goes last.
        """
        displaced, links = self.displaced, frozenset(key for key in self.links if key not in edits)
        if displaced and not all(map(OWN_KEY.fullmatch, edits)):
            # Store each made-up key in its record. Otherwise the entry would return to its own name
            # once the clash is gone, and a new file of that name could supersede it.
            edits, displaced = {**self._pins(), **edits}, ()
        records = {key: pack_central(entry) for key, entry in edits.items() if entry is not None}
        swaps, placed = dict.fromkeys(self.positions(edits), b""), {}
        for key in records if swaps else ():
            place = self.position(key)
            if place is None and renamed and key in renamed and renamed[key] not in records:
                place = self.position(renamed[key])
            if place is not None and swaps.get(place) == b"" and key not in leaders:
                swaps[place], placed[place] = records[key], key
        order = [*leaders, *(placed[place] for place in swaps if place in placed)]
        last = list(filterfalse(set(order).__contains__, records))
        own, position = dict(self.own), self.directory.next_position
        shown: dict[bytes, int | None] = {}
        for key in edits.keys() - records.keys():
            if own.pop(key, None) is None:
                shown[key] = None
        for key in (*order, *last):
            (own if key.startswith(RESERVED + b"/") else shown)[key] = position
            position += len(records[key])
        front, back = ([records[key] for key in keys] for keys in (leaders, last))
        superseded = self.superseded
        if stale := superseded.keys() & edits.keys():
            superseded = dict(superseded)
            for key in stale:
                del superseded[key]
        return replace(
            self,
            directory=self.directory.edited(front, swaps, back),
            index=self.index.updated(shown),
            own=own,
            superseded=superseded,
            displaced=displaced,
            links=links,
        )

    def _pins(self) -> dict[bytes, Entry | None]:
        pins = {key: self.entry(key) for key in self.displaced}
        for key, entry in pins.items():
            assert entry is not None
            pin(entry, key)
        return pins

    def for_records(self, records: bytes) -> "Catalog":
        """Another directory of the same archive, with its names read in the same way."""
        return catalog_of(scan(records), self.encoding, self.forced_encoding)


def catalog_of(found: Scan, encoding: str | None, forced: bool) -> Catalog:
    """Index a scanned directory. To save memory, this reuses and empties `found.names`."""
    directory = CentralDirectory.of(found.records, len(found.starts))
    changed, encoding = shown_keys(found, encoding, forced)
    inexact = {found.starts[number] for number in changed}
    keys = found.names
    while changed:
        number, keys[number] = changed.popitem()
    links = [found.starts[number] for number in found.possible_links]
    linking = {each for each in links if link_name(directory.entry(each))}
    order = array("I", sorted(range(len(keys)), key=keys.__getitem__))
    keys[:] = map(keys.__getitem__, order)
    positions = array("Q", map(found.starts.__getitem__, order))

    # An entry for the root directory has an empty key, and is not shown.
    unnamed = positions[: bisect_left(keys, b"\0")]
    del keys[: len(unnamed)], positions[: len(unnamed)]
    clashes = _Clashes(directory, keys, positions, inexact)
    clashes.resolve()
    if clashes.dropped:
        kept = [number not in clashes.dropped for number in range(len(keys))]
        keys[:], positions = compress(keys, kept), array("Q", compress(positions, kept))
    low, high = (bisect_left(keys, RESERVED + end) for end in (b"/", b"0"))
    own = dict(zip(keys[low:high], positions[low:high], strict=True))
    del keys[low:high], positions[low:high]
    index = Index(keys, positions).updated(clashes.displaced)
    keys.clear()
    link_keys = frozenset(key for key, at in (index.items() if linking else ()) if at in linking)
    return Catalog(
        directory, index, own, clashes.superseded, list(clashes.displaced), unnamed, link_keys,
        frozenset(found.methods), found.encrypted, encoding, forced,
    )  # fmt: skip


class _Clashes:
    """Sorts out entries with the same key, and files with the path of a directory."""

    def __init__(
        self,
        directory: CentralDirectory,
        keys: list[bytes],
        positions: Sequence[int],
        inexact: set[int],
    ) -> None:
        self._directory, self._keys, self._positions = directory, keys, positions
        self._inexact = inexact
        self.dropped: set[int] = set()
        self.superseded: dict[bytes, Sequence[int]] = {}
        self.displaced: dict[bytes, int] = {}

    def resolve(self) -> None:
        keys, done = self._keys, 0
        # In sorted order, either kind of clash makes a key the start of the next one.
        for first in compress(count(), map(bytes.startswith, islice(keys, 1, None), keys)):
            if first < done:
                continue
            key, done = keys[first], first + 1
            while done < len(keys) and keys[done] == key:
                done += 1
            if key.endswith(b"/") or OWN_KEY.fullmatch(key):
                self._supersede(key, range(first, done))
                continue
            blocked = done < len(keys) and keys[done] < key + b"0" and self._is_directory(key)
            if blocked or done > first + 1:
                self._give_distinct_keys(key, range(first, done), blocked)

    def _first_from(self, start: bytes) -> bytes:
        at = bisect_left(self._keys, start)
        return self._keys[at] if at < len(self._keys) else b""

    def _is_directory(self, path: bytes) -> bool:
        return self._first_from(path + b"/").startswith(path + b"/")

    def _supersede(self, key: bytes, numbers: Sequence[int]) -> None:
        if len(numbers) > 1:
            self.dropped.update(numbers[:-1])
            self.superseded[key] = [self._positions[number] for number in numbers[:-1]]

    def _give_distinct_keys(self, key: bytes, numbers: range, blocked: bool) -> None:
        """Records with identical names are versions of one file; other spellings get new keys.

        If `blocked`, a directory has this path, so every spelling needs a new key.
        """
        spellings: dict[bytes, list[int]] = {}
        for number in numbers:
            entry = self._directory.entry(self._positions[number])
            spellings.setdefault(entry.name, []).append(number)
        groups = sorted(spellings.values(), key=lambda g: self._positions[g[-1]] in self._inexact)
        if not blocked:
            self._supersede(key, groups.pop(0))
        folder, slash, name = key.rpartition(b"/")
        candidates = (folder + slash + fitted(name, b"~%d" % each) for each in count(1))
        for group in groups:
            other = next(filter(self._is_free, candidates))
            self._supersede(other, group)
            self.dropped.add(group[-1])
            self.displaced[other] = self._positions[group[-1]]

    def _is_free(self, key: bytes) -> bool:
        return not (
            key in self.displaced or self._first_from(key) == key or self._is_directory(key)
        )
