"""Random access to a large entry that can only be decoded from its start.

Most programs read a file in order, so a reader begins with the fastest decoder and runs ahead in a
thread. That decoder cannot save its state. At the first seek the reader changes to one that can,
if the method has one, and leaves checkpoints from which later seeks resume.

One thread at a time holds the cursor, and decodes with the lock released. The cursor and every
checkpoint carry the CRC of all bytes before them, so reaching the end always checks the entry.
"""

import threading
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakSet

from isal.isal_zlib import crc32
from msgspec import Struct

from backends.common.ahead import Run
from backends.common.budget import BUDGET, Claim
from backends.common.forks import freed_in_child, mend_in_child
from backends.common.pool import CPU, Jobs
from backends.errors import Damaged, StoreError
from backends.tree import Bytes
from backends.waiting import before_waiting
from backends.zip.read.crc import CrcCheck, EntryReader
from backends.zip.read.decoders import Decoder

_CHECKPOINT_BYTES = 45 << 10  # about that, for deflate
CHECKPOINTS_IN_ALL = 768
_CHECKPOINTS_EACH = 512
_MIN_SPACING = 512 << 10
_BEHIND = 1 << 20  # the kernel's read-ahead arrives a little out of order
_AHEAD = 3 << 20
_NEAR = 2 << 20  # a quick decoder gets this far in a few milliseconds
_jobs = Jobs(CPU, 2)


class _Cursor(Struct):
    decoder: Decoder | None = None  # None until it is needed: starting one may read the source
    position: int = 0
    crc: int = 0

    def copy(self) -> "_Cursor | None":
        decoder = self.decoder.copy() if self.decoder else None
        return _Cursor(decoder, self.position, self.crc) if decoder else None


class _Checkpoints:
    """The saved cursors of one entry.

    When the process has too many, the entry with the most drops every second one.
    """

    def __init__(self, size: int) -> None:
        self._spacing = max(size // _CHECKPOINTS_EACH, _MIN_SPACING)
        self._saved: list[_Cursor] = []

    def __len__(self) -> int:
        return len(self._saved)

    def before(self, offset: int) -> _Cursor | None:
        saved = self._saved
        index = bisect_right(saved, offset, key=lambda cursor: cursor.position)
        return saved[index - 1] if index else None

    def offer(self, cursor: _Cursor) -> None:
        last = self._saved[-1].position if self._saved else 0
        if cursor.position >= last + self._spacing and (twin := cursor.copy()):
            with _checkpoints_lock:
                self._saved.append(twin)
                _with_checkpoints.add(self)
                if sum(map(len, _with_checkpoints)) > BUDGET.scaled(CHECKPOINTS_IN_ALL):
                    largest = max(_with_checkpoints, key=len)
                    largest._saved = largest._saved[1::2]
                    largest._spacing *= 2


_with_checkpoints: WeakSet[_Checkpoints] = WeakSet()
_checkpoints_lock = freed_in_child(threading.Lock())


class StreamReader(EntryReader):
    """Decodes at top speed, ahead of the reader, until the first seek; then with checkpoints."""

    def __init__(
        self, size: int, crc_check: CrcCheck, start: Callable[[bool], Decoder], is_quick: bool
    ) -> None:
        """`start` gives a decoder at the first byte, and is told whether we are seeking.

        `is_quick` says that decoding one piece never keeps a caller waiting.
        """
        self.size, self.crc_check, self._start, self._is_quick = size, crc_check, start, is_quick
        self._cursor: _Cursor | None = _Cursor(start(False))
        self._checkpoints = _Checkpoints(size)
        self._seeking = False
        self._pieces: deque[tuple[int, bytes]] = deque()
        self._run, self._wanted, self._claim = Run(), 0, Claim()
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._decoding: int | None = None  # while a thread has the cursor: where it took it
        self._reading_ahead = False

    def read(self, offset: int, size: int) -> Bytes:
        self.crc_check.before_read(offset, size)
        end = min(offset + size, self.size)
        parts = []
        with self._changed:
            self._run.note(offset, end)
            while offset < end:
                self._wanted = offset
                start, piece = self._piece_at(offset)
                parts.append(memoryview(piece)[offset - start : end - start])
                offset = start + len(piece)
            self._wanted = end
            if self._is_in_order and self._is_behind(_AHEAD // 2) and not self._reading_ahead:
                self._reading_ahead = True
                _jobs.submit(self._read_ahead)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    @property
    def _is_in_order(self) -> bool:
        return self._run.length >= _BEHIND

    def _piece_at(self, offset: int) -> tuple[int, bytes]:
        while True:
            for start, piece in self._pieces:
                if start <= offset < start + len(piece):
                    return start, piece
            if self._decoding is not None:
                self._before_decoding(offset - self._decoding)
                self._changed.wait()
            else:
                self.crc_check.check()
                self._wanted = offset
                self._before_decoding(offset - self._seek(offset).position)
                self._advance()

    def _before_decoding(self, distance: int) -> None:
        if not (self._is_quick and 0 <= distance <= _NEAR):
            before_waiting()

    def _seek(self, offset: int) -> _Cursor:
        """Make the cursor the best one from which to reach `offset`."""
        cursor = self._cursor
        if not self._seeking:
            if cursor and 0 <= offset - cursor.position <= _AHEAD + _BEHIND:
                return cursor
            self._seeking = cursor is not None or offset >= _BEHIND
            if cursor and cursor.decoder and cursor.decoder.has_seeking_twin:
                cursor = None
        saved = self._checkpoints.before(offset)
        if cursor is None or not (saved.position if saved else 0) <= cursor.position <= offset:
            self._pieces.clear()
            cursor = self._cursor = (saved and saved.copy()) or _Cursor()
        return cursor

    def _advance(self) -> None:
        """Decode one piece, and let go of the lock meanwhile."""
        cursor, self._cursor = self._cursor, None
        assert cursor is not None
        start = cursor.position
        distance = _AHEAD if self._is_in_order else self._wanted - start
        self._decoding = start
        self._changed.release()
        try:
            piece = self._decode(cursor, distance)
        finally:
            self._changed.acquire()
            self._decoding = None
            self._changed.notify_all()
        self._cursor = cursor if cursor.position < self.size else None
        pieces = self._pieces
        while pieces and pieces[0][0] + len(pieces[0][1]) < self._wanted - _BEHIND:
            pieces.popleft()
        pieces.append((start, piece))
        held = sum(len(each) for _, each in pieces) + len(self._checkpoints) * _CHECKPOINT_BYTES
        self._claim.add(held - self._claim.size)

    def _decode(self, cursor: _Cursor, distance: int) -> bytes:
        try:
            cursor.decoder = cursor.decoder or self._start(self._seeking)
            cursor.decoder.aim(distance)
            piece = cursor.decoder.read()[: self.size - cursor.position]
            if not piece:
                raise Damaged("it is shorter than the directory says")
        except Damaged as error:
            raise self.crc_check.naming_entry(error) from None
        cursor.position += len(piece)
        cursor.crc = crc32(piece, cursor.crc)
        if cursor.position == self.size:
            self.crc_check.conclude(cursor.crc, cursor.decoder.packed)
        else:
            self._checkpoints.offer(cursor)
        return piece

    def _is_behind(self, lead: int) -> bool:
        return self._cursor is not None and 0 <= self._cursor.position - self._wanted < lead

    def _read_ahead(self) -> None:
        # Errors can be dropped here: the read that needs those bytes will raise them again.
        with self._changed, suppress(StoreError, OSError):
            try:
                while self._is_behind(_AHEAD):
                    self._advance()
            finally:
                self._reading_ahead = False
