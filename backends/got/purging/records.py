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
_GONE = b"purge/gone/"
_RANGE = struct.Struct(f">{SHORT}sII")


def path_hash(path: bytes) -> bytes:
    return ref_of(path)[:SHORT]


def with_purge(
    blobs: Blobs,
    refs: Refs,
    paths: Iterable[bytes],
    held: Mapping[Ref, Collection[bytes]],
    gone: Iterable[Ref],
    freed: Mapping[Ref, Bounds],
) -> Refs:
    """`held` has the paths that each commit or snapshot lost, by its `first_root`.

    `gone` has the same for the commits whose roots gc had freed, which may have held any of them.
    `freed` has the ranges of each blob that only those paths needed.
    """
    now = time.time_ns().to_bytes(8)
    keys = [_PATH + path_hash(path) + now for path in paths]
    keys += [_GONE + now + root[:SHORT] for root in gone]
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
        self.paths: set[bytes] = set()
        self._held: dict[bytes, set[bytes]] = {}  # the paths that each root has lost
        self._by_time: dict[bytes, set[bytes]] = {}  # the paths of each purge
        self._gone: dict[bytes, list[bytes]] = {}  # the purges that each root was too old for
        self._data: dict[bytes, list[tuple[int, int]]] = {}
        for key in keys:
            kind, rest = key[: len(_PATH)], key[len(_PATH) :]
            if kind == _PATH:
                self.paths.add(rest[:SHORT])
                self._by_time.setdefault(rest[SHORT:], set()).add(rest[:SHORT])
            elif kind == _ROOT:
                self._held.setdefault(rest[:SHORT], set()).add(rest[SHORT:])
            elif kind == _GONE:
                self._gone.setdefault(rest[-SHORT:], []).append(rest[:-SHORT])
            elif kind == _DATA:
                ref, start, end = _RANGE.unpack(rest)
                self._data.setdefault(ref, []).append((start, end))

    def paths_of(self, first_root: Ref) -> frozenset[bytes]:
        """Those that a commit has lost, or may have had."""
        purges = (self._by_time.get(x, ()) for x in self._gone.get(first_root[:SHORT], ()))
        return frozenset(self._held.get(first_root[:SHORT], ())).union(*purges)

    def has_data(self, ref: Ref, start: int, end: int) -> bool:
        """Whether any of those bytes of a blob were freed."""
        return any(low < end and start < high for low, high in self._data.get(ref[:SHORT], ()))
