"""Making a new root from an old one, rewriting only the directories and buckets that change."""

import errno
from collections.abc import Mapping, Sequence

from msgspec import Raw

from backends.errors import Refused
from backends.flux.objects.directory import Directories, Directory, Hashed, bucket_of
from backends.flux.objects.treeobj import (
    DIRECTORIES,
    EMPTY_DIR,
    Buckets,
    Dir,
    Dirref,
    Hdir,
    dirref,
    encode,
)
from backends.flux.objects.value import Put
from backends.flux.tree import try_decode

# An hdir can never gain buckets, so it starts with room to grow.
_FEWEST_BUCKETS, _MOST_BUCKETS = 64, 4096


class DirectoryWriter:
    def __init__(self, put: Put, blob_limit: int, maxdirent: int | None) -> None:
        self._put, self._limit, self._maxdirent = put, blob_limit, maxdirent

    def flat(self, entries: Mapping[str, Raw]) -> Dirref:
        """Store a directory, as an hdir if it has passed `maxdirent`."""
        if self._maxdirent is None or len(entries) <= self._maxdirent:
            return self._store(Dir(1, entries))
        size = min(max(_FEWEST_BUCKETS, 2 * len(entries) // self._maxdirent), _MOST_BUCKETS)
        changed: dict[int, dict[str, Raw]] = {}
        for key, entry in entries.items():
            changed.setdefault(bucket_of(key, size), {})[key] = entry
        return self.hashed([None] * size, changed)

    def hashed(
        self, old: Sequence[Dirref | None], changed: Mapping[int, Mapping[str, Raw]]
    ) -> Dirref:
        buckets = list(old)
        for index, entries in changed.items():
            buckets[index] = self._store(Dir(1, entries)) if entries else None
        return self._store(Hdir(1, Buckets(len(buckets), "city32", buckets)))

    def _store(self, node: Dir | Hdir) -> Dirref:
        data, limit = memoryview(encode(node)), self._limit
        return Dirref(1, [self._put(data[at : at + limit]) for at in range(0, len(data), limit)])


def as_root(node: Dirref) -> str:
    if len(node.data) > 1:
        raise Refused(errno.EFBIG, "the root directory must fit in one blob; use --maxdirent")
    return node.data[0]


class _EditedDirectory:
    """A directory that is being changed."""

    def __init__(self, base: Directory) -> None:
        self.base = base
        self.children: dict[str, _EditedDirectory] = {}
        self._parts: dict[int, dict[str, Raw]] = {}

    def part(self, key: str) -> dict[str, Raw]:
        """The entries among which `key` belongs: its bucket, or all of them."""
        base = self.base
        index = bucket_of(key, len(base.buckets)) if isinstance(base, Hashed) else 0
        if index not in self._parts:
            old = base.bucket(index).items() if isinstance(base, Hashed) else base.items()
            self._parts[index] = dict(old)
        return self._parts[index]

    def write(self, writer: DirectoryWriter) -> Dirref:
        if isinstance(self.base, Hashed):
            return writer.hashed(self.base.buckets, self._parts)
        return writer.flat(self.part(""))


class Editor:
    def __init__(self, directories: Directories, rootref: str) -> None:
        self._directories = directories
        self._rootref = rootref
        self._root: _EditedDirectory | None = None
        self._last: tuple[bytes, _EditedDirectory] | None = None

    def set(self, path: bytes, entry: bytes | None) -> None:
        """Give a path an entry, or remove it, with whatever was below it."""
        parent, _, name = path.rpartition(b"/")
        draft = self._last[1] if self._last and self._last[0] == parent else self._draft(parent)
        if draft is None:
            if entry is None:
                return
            raise Refused(errno.ENOENT, "a new entry has no directory to go in")
        self._last = parent, draft
        key = draft.base.key_for(name)
        draft.children.pop(key, None)
        if entry is None:
            draft.part(key).pop(key, None)
        else:
            draft.part(key)[key] = Raw(entry)
        if entry == EMPTY_DIR:
            # Flux gives even an empty directory a blob.
            draft.children[key] = _EditedDirectory(self._directories.open(EMPTY_DIR))

    def write(self, writer: DirectoryWriter) -> str:
        """Store the changed directories, and return the new rootref."""
        if self._root is None:
            return self._rootref
        # No recursion: a tree may be deeper than Python's stack.
        order = [(self._root, key, child) for key, child in self._root.children.items()]
        for _, _, draft in order:
            order.extend((draft, key, child) for key, child in draft.children.items())
        for parent, key, draft in reversed(order):
            parent.part(key)[key] = Raw(encode(draft.write(writer)))
        return as_root(self._root.write(writer))

    def _draft(self, path: bytes) -> _EditedDirectory | None:
        if self._root is None:
            self._root = _EditedDirectory(self._directories.open(dirref(self._rootref)))
        draft = self._root
        for name in path.split(b"/") if path else ():
            key = draft.base.key_for(name)
            if key not in draft.children:
                entry = draft.part(key).get(key)
                if entry is None or not isinstance(try_decode(entry), DIRECTORIES):
                    return None
                draft.children[key] = _EditedDirectory(self._directories.open(bytes(entry)))
            draft = draft.children[key]
        return draft
