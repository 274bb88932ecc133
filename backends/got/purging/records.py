"""What a store remembers of its purges, so that `sync` can tell the same data in another copy.

The records hold only hashes, since a path's name may be the secret. Each says all in its key, so
the records of two stores are joined by taking both.
"""

import struct
import time
from collections.abc import Collection, Iterable, Mapping

from backends.got.blobs import Blobs, Ref, ref_of
from backends.got.bounds import Bounds, ranges
from backends.got.naming import catalog
from backends.got.packs.refs import Refs

SHORT = 16  # bytes of a hash
_ALL, _PATH, _ROOT, _DATA = b"purge/", b"purge/path/", b"purge/root/", b"purge/data/"
_RANGE = struct.Struct(f">{SHORT}sII")


def path_hash(path: bytes) -> bytes:
    return ref_of(path)[:SHORT]


def with_purge(
    blobs: Blobs,
    refs: Refs,
    paths: Iterable[bytes],
    held: Mapping[Ref, Collection[bytes]],
    freed: Mapping[Ref, Bounds],
) -> Refs:
    """`held` has the paths that each commit or snapshot lost, by its `first_root`.

    `freed` has the ranges of each blob that only those paths needed.
    """
    keys = [_PATH + path_hash(path) + time.time_ns().to_bytes(8) for path in paths]
    keys += [_ROOT + root[:SHORT] + path_hash(x) for root, lost in held.items() for x in lost]
    keys += [_DATA + _RANGE.pack(ref, *x) for ref, bounds in freed.items() for x in ranges(bounds)]
    return with_keys(blobs, refs, keys)


def with_keys(blobs: Blobs, refs: Refs, keys: Iterable[bytes]) -> Refs:
    return catalog.edited(blobs, refs, dict.fromkeys(keys, b"\1"))


def keys(blobs: Blobs, refs: Refs) -> set[bytes]:
    return set(catalog.records(blobs, refs, _ALL))


class Purged:
    """Some records, for looking up. Each hash is cut to `SHORT` bytes."""

    def __init__(self, keys: Iterable[bytes]) -> None:
        self.paths: dict[bytes, int] = {}  # with the time of the last purge of each
        self.roots: dict[bytes, set[bytes]] = {}  # with the paths that each has lost
        self._data: dict[bytes, list[tuple[int, int]]] = {}
        for key in keys:
            kind, rest = key[: len(_PATH)], key[len(_PATH) :]
            if kind == _PATH:
                path, time_ns = rest[:SHORT], int.from_bytes(rest[SHORT:])
                self.paths[path] = max(time_ns, self.paths.get(path, 0))
            elif kind == _ROOT:
                self.roots.setdefault(rest[:SHORT], set()).add(rest[SHORT:])
            elif kind == _DATA:
                ref, start, end = _RANGE.unpack(rest)
                self._data.setdefault(ref, []).append((start, end))

    def has_data(self, ref: Ref, start: int, end: int) -> bool:
        """Whether any of those bytes of a blob were freed."""
        return any(low < end and start < high for low, high in self._data.get(ref[:SHORT], ()))
