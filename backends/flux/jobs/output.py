"""A job's `stdout` and `stderr`, from the log of events in which Flux keeps them (Flux RFC 24).

The log has a line of JSON for each piece of output, so a stream's size is known only once all of it
has been decoded. That is done once, leaving marks from which a read can start. When the log grows,
only the new part is decoded.
"""

import base64
import binascii
from bisect import bisect_right
from collections.abc import Iterator, Sequence

import msgspec
from msgspec import Struct

from backends.errors import Damaged
from backends.flux.objects.treeobj import PARSE_ERRORS
from backends.tree import Bytes, Reader
from backends.waiting import before_waiting

STREAMS = (b"stdout", b"stderr")
_STEP = 256 << 10  # of the log, between two marks
_LONGEST_EVENT = 256 << 20


class _Context(Struct, frozen=True, gc=False):
    stream: str = ""
    data: str = ""
    encoding: object = ""  # the header has one for each stream


class _Event(Struct, frozen=True, gc=False):
    name: str
    context: _Context = _Context()


_decode = msgspec.json.Decoder(_Event).decode


class Mark(Struct, frozen=True, gc=False):
    offset: int = 0  # in the log, at the start of a line
    sizes: tuple[int, int] = (0, 0)  # of the streams up to there


class Index(Struct, frozen=True):
    marks: Sequence[Mark] = (Mark(),)
    damage: str | None = None  # what follows the last mark, if not the end

    def size(self, stream: int) -> int:
        """With a byte more after damage, as for `Reader.intact`."""
        return self.marks[-1].sizes[stream] + (self.damage is not None)


def extended(index: Index, log: Reader) -> Index:
    """The index of a log, given that of a log that it starts with."""
    marks, damage = [*index.marks], None
    offset, sizes = marks[-1].offset, [*marks[-1].sizes]
    if log.size - offset > _STEP:
        before_waiting()
    if len(marks) > 1 and offset - marks[-2].offset < _STEP:
        marks.pop()  # or a log that grows line by line would get a mark for each
    try:
        for line in _lines(log, offset):
            stream, data = _output_of(line)
            sizes[stream] += len(data)
            offset += len(line) + 1
            if offset - marks[-1].offset >= _STEP:
                marks.append(Mark(offset, (sizes[0], sizes[1])))
    except Damaged as error:
        damage = str(error)
    if offset > marks[-1].offset:
        marks.append(Mark(offset, (sizes[0], sizes[1])))
    return Index(marks, damage)


def _lines(log: Reader, start: int) -> Iterator[bytes]:
    """Those that are complete."""
    unfinished = bytearray()
    end = log.size if log.intact is None else log.intact
    for offset in range(start, end, _STEP):
        *lines, rest = bytes(log.read(offset, min(_STEP, end - offset))).split(b"\n")
        if lines:
            lines[0] = bytes(unfinished) + lines[0]
            unfinished.clear()
        yield from lines
        unfinished += rest
        if len(unfinished) > _LONGEST_EVENT:
            raise Damaged(f"an event of the job's output is over {_LONGEST_EVENT >> 20} MiB")
    log.read(end, 1)  # fails if a piece is lost there


def _output_of(line: bytes) -> tuple[int, bytes]:
    try:
        event = _decode(line)
        context = event.context
        if event.name != "data":
            return 0, b""
        is_binary = context.encoding == "base64"
        data = base64.b64decode(context.data) if is_binary else context.data.encode()
    except (*PARSE_ERRORS, binascii.Error, ValueError):
        raise Damaged("an event of the job's output cannot be parsed") from None
    return int(context.stream != "stdout"), data


class Stream(Reader):
    def __init__(self, log: Reader, index: Index, stream: int) -> None:
        self._log, self._index, self._stream = log, index, stream
        self._starts = [mark.sizes[stream] for mark in index.marks]
        self._last = -1, b""
        self.size = index.size(stream)
        if index.damage is not None:
            self.intact = self._starts[-1]

    def read(self, offset: int, size: int) -> Bytes:
        end = min(offset + size, self.size)
        if offset < end and end > self._starts[-1]:
            raise Damaged(self._index.damage)
        parts: list[bytes] = []
        while offset < end:
            if len(parts) == 8:
                before_waiting()  # this stream is thinly spread over the log
            number = bisect_right(self._starts, offset) - 1
            start = self._starts[number]
            parts.append(self._part(number)[offset - start : end - start])
            offset = self._starts[number + 1]
        return b"".join(parts)

    def extends(self, older: Reader) -> bool:
        if not isinstance(older, Stream) or (self.intact, older.intact) != (None, None):
            return False
        return not older.size or self._log.extends(older._log)

    def _part(self, number: int) -> bytes:
        """What was written between a mark and the next."""
        last = self._last
        if last[0] != number:
            start, end = (mark.offset for mark in self._index.marks[number : number + 2])
            events = map(_output_of, bytes(self._log.read(start, end - start - 1)).split(b"\n"))
            last = number, b"".join(data for stream, data in events if stream == self._stream)
            self._last = last
        return last[1]
