"""One version of an object, as a file. Once that has been replaced, a read may raise `Changed`."""

from collections import deque

from backends.common.ahead import Access, ReadAhead, Run
from backends.common.remote.ranges import Ranges
from backends.common.remote.replies import Meta
from backends.tree import Reader

_MOST_STREAMS = 16  # in an archive, several files may be read at once
_LARGE = 8 << 20  # a read that would only push all else out of the cache


class ObjectReader(Reader):
    def __init__(self, ranges: Ranges, meta: Meta) -> None:
        self.size, self._ranges, self._meta = meta.size, ranges, meta
        self._streams: deque[tuple[Run, ReadAhead]] = deque(maxlen=_MOST_STREAMS)

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.size)
        if end <= offset:
            return b""
        if end - offset > _LARGE:
            return bytes(self._ranges.download(self._meta, offset, end))
        run, ahead = self._stream(offset, end)
        ahead.on_read(offset, run.note(offset, end), self._fetch)
        return b"".join(self._ranges.read(self._meta, offset, end))

    def _stream(self, start: int, end: int) -> tuple[Run, ReadAhead]:
        for stream in self._streams.copy():
            if stream[0].is_near(start, end):
                return stream
        # It grows slowly, since the file that is being read may end anywhere in the object.
        self._streams.appendleft(stream := (Run(), ReadAhead(self.size, growth=2, batches=2)))
        return stream

    def _fetch(self, start: int, end: int, access: Access) -> int:
        self._ranges.expect([(self._meta, start, min(end, self.size))], access)
        return end
