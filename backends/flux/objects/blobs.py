"""Blobs by their blobrefs, whatever holds them, with caches of their bytes and sizes."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol
from weakref import WeakKeyDictionary

from backends.common.cache import Cache
from backends.common.forks import freed_in_child
from backends.flux.objects.treeobj import blobref, digest_of, missing
from backends.tree import Bytes

BLOB_CACHE = 32 << 20
_MAX_SIZES = 150_000
_EMPTY = {blobref("sha1", b""), blobref("sha256", b"")}


class Source(Protocol):
    measures_by_loading: bool  # if so, `sizes` has checked each blob against its hash

    def load(self, ref: str) -> bytes:
        """The blob, checked against its hash, or `Damaged`."""

    def sizes(self, refs: Sequence[str]) -> dict[str, int]:
        """The sizes of those blobs that are there."""


class Blobs:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._data = Cache[str, bytes](BLOB_CACHE)
        # A stated size comes from the source's records, which have no checksum. A proved size
        # is the length of a blob that matched its hash.
        self._stated: dict[str, int] = {}
        self._proved: dict[str, int] = {}
        self._pins = WeakKeyDictionary[object, Sequence[str]]()
        self._spared: set[bytes] | None = None  # during a sweep, the digests that will stay
        self._pinning = freed_in_child(threading.Lock())

    def pin(self, holder: object, refs: Sequence[str]) -> None:
        """Keep these blobs from `gc` while `holder` lives, or say that it is too late for that."""
        with self._pinning:
            self._pins[holder], spared = refs, self._spared
        if spared is not None:
            for ref in refs:
                if digest_of(ref) not in spared:
                    raise missing(ref)

    def pinned(self) -> set[bytes]:
        with self._pinning:
            pins = [*self._pins.values()]
        return _digests(pins)

    @contextmanager
    def sweeping(self, needed: set[bytes]) -> Iterator[set[bytes]]:
        """Surrounds the removal of all blobs but those that it yields: `needed`, and the pinned."""
        spared = needed | self.pinned()
        with self._pinning:
            self._spared, pins = spared, [*self._pins.values()]
        try:
            spared |= _digests(pins)  # some may have come since
            yield spared
        finally:
            self._data.clear()
            self._stated, self._proved, self._spared = {}, {}, None

    def load(self, ref: str) -> bytes:
        data = self._data.get(ref)
        if data is None:
            data = self.source.load(ref)
            self.prove(ref, len(data))
            self.keep(ref, data)
        return data

    def cached(self, ref: str) -> bytes | None:
        return self._data.get(ref)

    def keep(self, ref: str, data: Bytes) -> None:
        """`data` has been checked against its hash."""
        if len(data) <= BLOB_CACHE // 4:
            self._data.put(ref, bytes(data), len(data) + 300)

    def prove(self, ref: str, size: int) -> None:
        if len(self._proved) >= _MAX_SIZES:
            self._proved = {}
        self._proved[ref] = size
        self._stated.pop(ref, None)

    def is_proved(self, ref: str) -> bool:
        return ref in self._proved or ref in _EMPTY

    def proved_sizes(self, refs: Sequence[str]) -> dict[str, int] | None:
        """None unless all of them are proved."""
        proved = self._proved
        try:
            return {ref: 0 if ref in _EMPTY else proved[ref] for ref in refs}
        except KeyError:
            return None

    def proved_size(self, ref: str) -> int:
        size = self._proved.get(ref)
        return len(self.load(ref)) if size is None else size

    def known_sizes(self, refs: Iterable[str]) -> dict[str, int]:
        """The sizes of those blobs that are there, in one request for all that are not cached."""
        found, unknown = {}, {}
        for ref in refs:
            size = self._proved.get(ref) or self._stated.get(ref)
            if size is not None:
                found[ref] = size
            elif ref in _EMPTY:
                found[ref] = 0
            else:
                unknown[ref] = True
        if unknown:
            # Size 0 counts as missing: a truncated blob would otherwise pass for an empty file.
            new = {ref: size for ref, size in self.measure([*unknown]).items() if size > 0}
            found.update(new)
            cache = self._proved if self.source.measures_by_loading else self._stated
            if len(cache) >= _MAX_SIZES:
                cache.clear()
            cache.update(new)
        return found

    def measure(self, refs: Sequence[str]) -> dict[str, int]:
        return self.source.sizes(refs)

    def sizes(self, refs: Sequence[str]) -> list[int]:
        known = self.known_sizes(refs)
        try:
            return [known[ref] for ref in refs]
        except KeyError as error:
            raise missing(error.args[0]) from None


def _digests(pins: Iterable[Sequence[str]]) -> set[bytes]:
    return {digest_of(ref) for refs in pins for ref in refs}
