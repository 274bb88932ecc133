"""Compressing entries on every core, and writing them in the order in which they came.

The calling thread reads and writes, and other threads only compress. Small entries go to them in
batches, since handing over costs more than compressing a few kilobytes. A large entry is deflated
in chunks that join into one stream: each ends on a byte boundary, and starts with the end of the
one before as its dictionary.

A long hole is neither read nor compressed: both methods have a form for zeros that can be repeated.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from isal.isal_zlib import crc32
from zlib_ng import zlib_ng

from backends.common.pool import CPU, Jobs
from backends.tree import Bytes, Reader
from backends.zip.format import records as r
from backends.zip.write.compression import Compression
from backends.zip.write.output import CHUNK, Output, chunk_of, chunks_of

if TYPE_CHECKING:
    from zstandard import ZstdCompressor

_BATCH = 512 << 10
_WINDOW = 32 << 10
_ZSTD_WINDOW = 128 << 20  # at the highest level
# A chunk of zeros as Zstandard's blocks of one repeated byte, of 128 KiB each.
_ZSTD_ZEROS = ((128 << 10 << 3 | 2).to_bytes(3, "little") + b"\0") * (CHUNK >> 17)
_REPEATS = 1024  # of a packed chunk of zeros, in one write

_Small = tuple[r.Entry, Bytes, Compression | None]


class Packer:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._pool = Jobs(CPU, CPU.threads)
        self._batch: list[_Small] = []
        self._batch_size = 0
        self._steps: deque[Callable[[], object]] = deque()  # each writes what comes next
        self._zstd = threading.local()

    def add(self, entry: r.Entry, content: Reader, compression: Compression | None) -> None:
        """Fills in the entry's offset, CRC, method and packed size, by the time `flush` returns."""
        if entry.size <= CHUNK and (compression or self._batch or self._steps):
            self._batch.append((entry, chunk_of(entry, content, 0), compression))
            self._batch_size += entry.size + r.CENTRAL.size
            if self._batch_size >= _BATCH:
                self._send_batch()
        elif compression is None or not any(map(self._shrinks, chunks_of(entry, content))):
            self.flush()
            self._output.add(entry, content)
        elif compression.method == r.DEFLATED:
            self._add_deflated(entry, content, compression.level)
        else:
            self._add_zstandard(entry, content, compression.level)

    def copy(self, entry: r.Entry, packed: Iterable[Bytes]) -> None:
        self.flush()
        self._output.begin(entry)
        self._output.write_all(packed)

    def flush(self) -> None:
        if self._batch:
            last = self._packed(self._take_batch())
            self._steps.append(partial(self._write_small, lambda: last))
        while self._steps:
            self._steps.popleft()()

    def close(self) -> None:
        self._steps.clear()
        self._pool.close()

    def _then(self, step: Callable[[], object]) -> None:
        self._steps.append(step)
        if len(self._steps) > 4 * CPU.threads:
            self._steps.popleft()()

    # Small entries.

    def _take_batch(self) -> list[_Small]:
        batch, self._batch, self._batch_size = self._batch, [], 0
        return batch

    def _send_batch(self) -> None:
        if self._batch:
            result = self._pool.submit(self._packed, self._take_batch()).result
            self._then(partial(self._write_small, result))

    def _packed(self, batch: list[_Small]) -> list[tuple[r.Entry, int, Bytes, Bytes]]:
        """Each entry with a method, its data, and what that method makes of it."""
        done = []
        for entry, data, how in batch:
            if how is None:
                packed = data
            elif how.method == r.DEFLATED:
                packed = zlib_ng.compress(data, how.level, -15)
            else:
                packed = self._compressor(how.level).compress(data)
            done.append((entry, how.method if how else r.STORED, data, packed))
        return done

    def _write_small(self, result: Callable[[], list[tuple[r.Entry, int, Bytes, Bytes]]]) -> None:
        for entry, method, data, packed in result():
            entry.crc = crc32(data)
            if len(packed) < len(data):
                _set_method(entry, method, len(packed))
                data = packed
            self._output.begin(entry)
            self._output.write(data)

    # Large entries.

    def _compressor(self, level: int) -> "ZstdCompressor":
        from zstandard import ZstdCompressor

        known: dict[int, ZstdCompressor] = vars(self._zstd)  # type: ignore[assignment]
        return known.get(level) or known.setdefault(level, ZstdCompressor(level))

    def _shrinks(self, data: Bytes) -> bool:
        """A quick trial, which spares a video being compressed in vain and then written again."""
        return len(self._compressor(1).compress(data)) < len(data)

    def _add_deflated(self, entry: r.Entry, content: Reader, level: int) -> None:
        self._send_batch()
        self._then(partial(self._begin_large, entry, r.DEFLATED))
        before, left, crc = b"", entry.size, 0
        for data in _chunks_and_holes(entry, content, CHUNK):
            if isinstance(data, int):
                left, crc = left - data * CHUNK, _crc_with_zeros(crc, data)
                zeros = _deflated(bytes(CHUNK), before, level, False)
                self._then(partial(self._write_repeated, entry, zeros, data))
                continue
            left, crc = left - len(data), crc32(data, crc)
            result = self._pool.submit(_deflated, data, before, level, not left).result
            self._then(partial(self._write_chunk, entry, result))
            before = bytes(data[-_WINDOW:])
        self._then(partial(self._end_large, entry, content, crc))

    def _add_zstandard(self, entry: r.Entry, content: Reader, level: int) -> None:
        """As one frame, since some programs read no further. The library has its own threads."""
        from zstandard import COMPRESSOBJ_FLUSH_BLOCK, ZstdCompressor

        self.flush()
        self._begin_large(entry, r.ZSTANDARD)
        # The library does not see the holes, so with one it cannot state the size.
        size = -1 if any(_holes(content, _ZSTD_WINDOW)) else entry.size
        stream, crc = ZstdCompressor(level, threads=CPU.threads).compressobj(size), 0
        for data in _chunks_and_holes(entry, content, _ZSTD_WINDOW):
            if isinstance(data, int):
                crc = _crc_with_zeros(crc, data)
                self._write_chunk(entry, partial(stream.flush, COMPRESSOBJ_FLUSH_BLOCK))
                self._write_repeated(entry, _ZSTD_ZEROS, data)
                continue
            crc = crc32(data, crc)
            self._write_chunk(entry, partial(stream.compress, data))
        self._write_chunk(entry, stream.flush)
        self._end_large(entry, content, crc)

    def _begin_large(self, entry: r.Entry, method: int) -> None:
        _set_method(entry, method, 0)
        self._output.begin(entry)

    def _write_chunk(self, entry: r.Entry, result: Callable[[], bytes]) -> None:
        self._output.write(packed := result())
        entry.packed_size += len(packed)

    def _write_repeated(self, entry: r.Entry, packed: bytes, count: int) -> None:
        for done in range(0, count, _REPEATS):
            self._output.write(packed * min(_REPEATS, count - done))
        entry.packed_size += len(packed) * count

    def _end_large(self, entry: r.Entry, content: Reader, crc: int) -> None:
        if entry.packed_size < entry.size:
            self._output.patch_crc(entry, crc)
        else:
            _set_method(entry, r.STORED, entry.size)
            self._output.rewind(entry.offset)
            self._output.add(entry, content)


def _holes(content: Reader, window: int) -> Iterator[range]:
    """The offsets of the chunks that lie in a hole, behind a whole `window` of its zeros.

    What follows them can then refer back only to zeros, whether or not the compressor saw them.
    The last chunk is never among them, since it ends the stream.
    """
    reach = 0
    for start, end in (*content.data_ranges(), (content.size - 1, content.size)):
        if hole := range(reach + window + -reach % CHUNK, start - start % CHUNK, CHUNK):
            yield hole
        reach = end


def _chunks_and_holes(entry: r.Entry, content: Reader, window: int) -> Iterator[Bytes | int]:
    """Each chunk, or for a hole the number of its chunks."""
    at = 0
    for hole in (*_holes(content, window), range(entry.size, entry.size)):
        yield from (chunk_of(entry, content, each) for each in range(at, hole.start, CHUNK))
        if hole:
            yield len(hole)
        at = hole.stop


def _crc_with_zeros(crc: int, chunks: int) -> int:
    zeros, length = crc32(bytes(CHUNK)), CHUNK
    while chunks:
        if chunks & 1:
            crc = zlib_ng.crc32_combine(crc, zeros, length)
        zeros, length, chunks = zlib_ng.crc32_combine(zeros, zeros, length), 2 * length, chunks >> 1
    return crc


def _set_method(entry: r.Entry, method: int, packed_size: int) -> None:
    entry.method, entry.packed_size = method, packed_size
    entry.needed = r.ZSTANDARD_VERSION if method == r.ZSTANDARD else r.PLAIN_VERSION


def _deflated(data: Bytes, before: bytes, level: int, is_last: bool) -> bytes:
    deflater = zlib_ng.compressobj(level, wbits=-15, zdict=before)
    end = zlib_ng.Z_FINISH if is_last else zlib_ng.Z_SYNC_FLUSH
    return deflater.compress(data) + deflater.flush(end)
