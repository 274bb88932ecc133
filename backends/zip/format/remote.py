"""An archive at s3://, gs:// or http(s)://, read by ranged requests."""

import threading

from backends.common.cache import Cache
from backends.common.forks import mend_in_child
from backends.common.remote import Changed, Meta, PastEnd, Remote
from backends.errors import NotAStore
from backends.waiting import before_waiting
from backends.zip.format.source import Source, Version

BLOCK = 256 << 10
# The cache is sure to keep only half of this, and that half must hold the blocks that were fetched
# ahead for several files.
_CACHE_BLOCKS = 256
_MAX_REQUEST_BLOCKS = 32
_MAX_RUNS = 16


def _version(meta: Meta) -> Version:
    return Version(meta.size, meta.time_ns, meta.stamp)


def _look(remote: Remote) -> Version:
    try:
        # Use GET rather than HEAD. A URL that is signed for GET refuses HEAD, and HEAD would not
        # show whether the server honours ranges.
        return _version(remote.get("", 0, 1)[1])
    except PastEnd:
        raise NotAStore(f"{remote.name} is not a ZIP archive: it is empty") from None


class RemoteSource(Source):
    """One version of the object. Bytes of any other version are never passed on."""

    is_remote = True

    def __init__(self, remote: Remote, version: Version | None = None) -> None:
        self.location, self._remote = remote.name, remote
        self._version = version or _look(remote)
        self._blocks: Cache[int, bytes] = Cache(_CACHE_BLOCKS)
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self._fetching: set[int] = set()
        self._runs: dict[int, int] = {}  # from the block after a request to that request's length
        self._changed = threading.Condition()

    def version(self) -> Version:
        return self._version

    def current(self) -> Source:
        version = _look(self._remote)
        return self if self._is_ours(version) else RemoteSource(self._remote, version)

    def _is_ours(self, version: Version) -> bool:
        ours = self._version
        # Mirrors behind one address may agree on the tag and not on the time.
        has_tag = bool(getattr(ours.tag, "e_tag", None))
        return (version.size, version.tag) == (ours.size, ours.tag) and (
            has_tag or version.mtime_ns == ours.mtime_ns
        )

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self._version.size)
        if end <= offset:
            return b""
        if end - offset > _MAX_REQUEST_BLOCKS * BLOCK:
            return self._get(offset, end)
        last = (end - 1) // BLOCK
        return b"".join(
            self._block(number, last)[max(offset - number * BLOCK, 0) : end - number * BLOCK]
            for number in range(offset // BLOCK, last + 1)
        )

    def _block(self, number: int, last: int) -> bytes:
        with self._changed:
            if block := self._blocks.get(number):
                return block
            before_waiting()
            self._changed.wait_for(lambda: number not in self._fetching)
            if block := self._blocks.get(number):
                return block
            claimed = self._claim(number, last)
        try:
            data = self._get(number * BLOCK, min(claimed.stop * BLOCK, self._version.size))
            with self._changed:
                for at, each in zip(range(0, len(data), BLOCK), claimed, strict=False):
                    self._blocks.put(each, data[at : at + BLOCK], 1)
            return data[:BLOCK]
        finally:
            with self._changed:
                self._fetching.difference_update(claimed)
                self._changed.notify_all()

    def _claim(self, first: int, last: int) -> range:
        """Choose the blocks of the next request, and mark them as being fetched.

        A request that starts where an earlier one ended is twice as long as that one.
        """
        length = min(max(2 * self._runs.pop(first, 0), last + 1 - first), _MAX_REQUEST_BLOCKS)
        stop = first + 1
        while stop < first + length and not self._blocks.get(stop) and stop not in self._fetching:
            stop += 1
        self._runs[stop] = stop - first
        if len(self._runs) > _MAX_RUNS:
            del self._runs[next(iter(self._runs))]
        self._fetching.update(range(first, stop))
        return range(first, stop)

    def _get(self, start: int, end: int) -> bytes:
        try:
            data, meta = self._remote.get("", start, end)
        except PastEnd:
            pass
        else:
            if self._is_ours(_version(meta)) and len(data) == end - start:
                return data
        raise Changed(f"{self.location} has changed since it was opened")
