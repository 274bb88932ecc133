"""Reading directories: flat or hashed, inline or behind a dirref."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

from msgspec import Raw

from backends.common.cache import Cache
from backends.errors import Damaged
from backends.flux.objects.blobs import Blobs
from backends.flux.objects.names import ALIAS_MARK, alias_of, key_of, name_of
from backends.flux.objects.treeobj import Dir, Dirref, Hdir, decode, encode

DIRECTORY_CACHE = 48 << 20
MAX_DIRECTORY = 2 << 30


def bucket_of(key: str, size: int) -> int:
    from cityhash import CityHash32

    return int(CityHash32(key.encode())) % size


class Directory(ABC):
    _known_aliases: dict[bytes, str] | None = None

    @abstractmethod
    def get(self, key: str) -> Raw | None: ...

    @abstractmethod
    def items(self) -> Iterator[tuple[str, Raw]]:
        """Every entry that can be read. If there are others, `Damaged` follows."""

    def key_for(self, name: bytes) -> str:
        key = key_of(name)
        if ALIAS_MARK in name and self.get(key) is None:
            return self._aliases().get(name, key)
        return key

    def name_for(self, key: str) -> bytes:
        if name := name_of(key):
            return name
        aliases = (alias_of(key, attempt) for attempt in count())
        return next(alias for alias in aliases if self.get(key_of(alias)) is None)

    def _aliases(self) -> dict[bytes, str]:
        # Python 3.11's `cached_property` would hold one lock for all directories as it loads.
        if self._known_aliases is None:
            keys = (key for key, _ in self.items() if name_of(key) is None)
            self._known_aliases = {self.name_for(key): key for key in keys}
        return self._known_aliases


class Flat(Directory):
    def __init__(self, entries: Mapping[str, Raw]) -> None:
        self.entries = entries

    def get(self, key: str) -> Raw | None:
        return self.entries.get(key)

    def items(self) -> Iterator[tuple[str, Raw]]:
        return iter(self.entries.items())


class Hashed(Directory):
    def __init__(self, buckets: Sequence[Dirref | None], directories: "Directories") -> None:
        self.buckets = buckets
        self._directories = directories

    def bucket(self, index: int) -> Mapping[str, Raw]:
        node = self.buckets[index]
        if node is None:
            return {}
        found = self._directories.open(encode(node))
        if not isinstance(found, Flat):
            raise Damaged("a bucket of an hdir is itself an hdir")
        return found.entries

    def get(self, key: str) -> Raw | None:
        return self.bucket(bucket_of(key, len(self.buckets))).get(key)

    def items(self) -> Iterator[tuple[str, Raw]]:
        damage = None
        for index in range(len(self.buckets)):
            try:
                entries = self.bucket(index)
            except Damaged as error:
                damage = error
                continue
            if any(bucket_of(key, len(self.buckets)) != index for key in entries):
                damage = Damaged(f"bucket {index} of an hdir holds a key that belongs in another")
                continue
            yield from entries.items()
        if damage:
            raise damage


class Directories:
    """Parsed directories by their entries, shared by all the trees of a store."""

    def __init__(self, blobs: Blobs) -> None:
        self.blobs = blobs
        self._cache = Cache[bytes, Directory](DIRECTORY_CACHE)

    def open(self, entry: bytes) -> Directory:
        found = self._cache.get(entry)
        if found is not None:
            return found
        node, weight = decode(entry), len(entry) + 500
        if isinstance(node, Dirref):
            data = self._load(node.data)
            node, weight = decode(data), weight + len(data)
        if isinstance(node, Dir):
            found, weight = Flat(node.data), weight + 170 * len(node.data)
        elif isinstance(node, Hdir):
            found, weight = Hashed(node.data.bucket, self), weight + 200 * node.data.size
        else:
            raise Damaged("a dirref leads to something that is not a directory")
        # A huge directory has to stay, or each lookup in it would parse it again. At this weight
        # four of them fit beside the small directories above them.
        self._cache.put(entry, found, min(weight, DIRECTORY_CACHE // 5))
        return found

    def cached(self, entry: bytes) -> Directory | None:
        return self._cache.get(entry)

    def is_at_hand(self, entry: bytes, node: Dirref) -> bool:
        return self.cached(entry) is not None or all(map(self.blobs.cached, node.data))

    def forget(self) -> None:
        """After garbage collection, when a cached directory may be gone from the store."""
        self._cache.clear()

    def _load(self, refs: Sequence[str]) -> bytes:
        if len(refs) > 1 and sum(self.blobs.sizes(refs)) > MAX_DIRECTORY:
            raise Damaged(f"a directory object is over the limit of {MAX_DIRECTORY >> 30} GiB")
        return b"".join(self.blobs.cached(ref) or self.blobs.source.load(ref) for ref in refs)
