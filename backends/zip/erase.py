"""Overwriting dead entries where they lie, at a cost that does not grow with the live ones.

Only bytes that the last commit does not use are written, so a crash at any moment loses nothing.
A dead range becomes zeros under the header of an unlisted directory, a *filler*. Readers that
stream the local headers would stop at bare zeros, and take that for the end of the archive.

The header is written only once the zeros are on the disk. So a filler proves that its range is
erased, and the next writer finishes what a crash has interrupted.
"""

from collections.abc import Iterator
from itertools import pairwise

from isal.isal_zlib import crc32
from msgspec.structs import replace

from backends.errors import Damaged
from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog
from backends.zip.format.source import FileSource
from backends.zip.history import HISTORY_KEY, History, read_root
from backends.zip.read.crc import naming_entry
from backends.zip.write.archive import Archive
from backends.zip.write.first_header import has_own_header
from backends.zip.write.output import CHUNK, Output
from backends.zip.write.prefix import header_of, prefix_length

Range = tuple[int, int]

_NAMES = (b".fusefs/", b"./")  # the second is for a range that is too short for the first
_SHORTEST = r.LOCAL.size + len(_NAMES[1])
_LONGEST = 1 << 30  # so that no filler needs ZIP64
_FIRST_DAY = 0x00210000  # of DOS time
_DESCRIPTOR_LENGTHS = (16, 12, 20, 24)


class Erasure:
    def __init__(self, archive: Archive, history: History, first_offset: int | None) -> None:
        """Finds the gaps. Raises `Damaged` if one might hold the data of a listed entry."""
        archive.writer.check_untouched()
        catalog, contents = archive.catalog, archive.contents
        assert isinstance(contents.source, FileSource)
        self._archive, self._source = archive, contents.source
        self.live: dict[int, r.Entry] = {}  # by offset
        self._keep(catalog)
        for root_id in history.root_ids():
            self._keep(read_root(catalog, contents, root_id))
        starts = [*sorted(self.live), contents.end]
        first = min(starts[0], contents.end if first_offset is None else first_offset)
        self._front = reach = prefix_length(self._source, first)
        self._gaps = [(reach, starts[0])] if reach < starts[0] else []
        for start, following in pairwise(starts):
            contents.check_extent(self.live[start].name, self.live[start])
            reach = max(reach, self._end_of(self.live[start], following, start < reach))
            if reach < following:
                self._gaps.append((reach, following))

    def _keep(self, catalog: Catalog) -> None:
        # The first header can serve a directory, and also a snapshot's entry that lies behind it.
        for entry in catalog.directory.entries():
            if entry.packed_size >= self.live.setdefault(entry.offset, entry).packed_size:
                self.live[entry.offset] = entry

    def _end_of(self, entry: r.Entry, following: int, overlaps: bool) -> int:
        """Its header is read only if the directory leaves room for a dead entry behind it."""
        spare = following - entry.offset - r.LOCAL.size - len(entry.name) - entry.packed_size
        if 0 <= spare <= r.LOCAL.size and not overlaps:
            return following
        header = header_of(self._source, entry)
        if r.LOCAL.unpack_from(header)[6] not in (0, r.LONG, entry.packed_size):
            raise naming_entry(entry.name, Damaged("its size is not what the directory says"))
        end = entry.offset + len(header) + entry.packed_size
        if not entry.flags & r.HAS_DESCRIPTOR:
            return end
        # A descriptor does not state its length, so it ends where the next record begins.
        for length in _DESCRIPTOR_LENGTHS:
            if self._source.read(end + length, 4) in (r.LOCAL_SIGNATURE, r.CENTRAL_SIGNATURE):
                return end + length
        return end + r.DESCRIPTOR64.size

    def remains(self, with_old_histories: bool = True) -> list[Range]:
        """The dead ranges that are not erased yet."""
        found: list[Range] = []
        for gap in self._gaps:
            for start, end, name in self._unerased(*gap):
                if with_old_histories or name != HISTORY_KEY:
                    joins = found and found[-1][1] == start
                    found.append((found.pop()[0] if joins else start, end))
        return found

    def _unerased(self, start: int, end: int) -> Iterator[tuple[int, int, bytes]]:
        while start < end:
            raw = self._source.read(start, min(end - start, r.LOCAL.size + len(HISTORY_KEY)))
            if len(raw) < _SHORTEST or not raw.startswith(r.LOCAL_SIGNATURE):
                if len(raw) >= _SHORTEST or any(raw):
                    yield start, end, b""
                return
            _, _, flags, _, _, crc, packed_size, _, name_length, _ = r.LOCAL.unpack_from(raw)
            stop = start + r.local_length(raw) + packed_size
            if flags & r.HAS_DESCRIPTOR or stop > end:
                yield start, end, b""
                return
            if stop - start < _SHORTEST or not raw.startswith(_filler(stop - start, crc)):
                yield start, stop, raw[r.LOCAL.size :] if name_length == len(HISTORY_KEY) else b""
            start = stop

    @property
    def begins_with_gap(self) -> bool:
        """7-Zip reports an error in such an archive."""
        return bool(self._gaps) and self._gaps[0][0] == self._front

    def fill_front(self) -> bool:
        """Commit the smallest entry anew at the start of the first gap. False if it does not fit.

        The gaps have to be found again afterwards.
        """
        archive, (start, end) = self._archive, self._gaps[0]
        catalog = archive.catalog
        shown = ((key, catalog.directory.entry(at)) for key, at in catalog.index.items())
        key, old = min(shown, key=lambda each: each[1].packed_size, default=(b"", None))
        if old is None or not has_own_header(self._source, old):
            return False
        entry = replace(old, offset=start, flags=old.flags & ~r.HAS_DESCRIPTOR)
        header = r.pack_local(entry, b"")
        stop = start + len(header) + entry.packed_size
        if stop != end and stop + _SHORTEST > end:
            return False

        def write(_: Output) -> Catalog:
            front = Output(self._source.fd, start)
            front.write(header)
            front.write_all(archive.contents.packed(key, old))
            front.flush()
            return catalog.edited({key: entry})

        # A filler must not vouch for bytes that a crash leaves half written behind it.
        archive.writer.overwrite(start + 4, bytes(r.LOCAL.size - 4))
        archive.writer.sync()
        archive.append(len(header), write)
        return True

    def run(self) -> None:
        writer, fillers = self._archive.writer, []
        for start, end in self.remains():
            while start < end:
                stop = end if end - start < 2 * _LONGEST else start + _LONGEST
                fillers.append((start, self._zero(start, stop)))
                start = stop
        if fillers:
            writer.sync()
            for start, header in fillers:
                writer.overwrite(start, header)
            writer.sync()

    def _zero(self, start: int, end: int) -> bytes:
        """Returns what is to head the range. Until then it keeps its signature.

        Without that, a crash would make dead entries at the front look like a program.
        """
        length, zeros, crc = end - start, memoryview(bytes(min(CHUNK, end - start))), 0
        for at in range(start + len(r.LOCAL_SIGNATURE), end, CHUNK):
            if not self._source.is_hole(at, min(at + CHUNK, end)):
                self._archive.writer.overwrite(at, zeros[: end - at])
        if length < _SHORTEST:
            return bytes(length)
        for at in range(start + len(_filler(length, 0)), end, CHUNK):
            crc = crc32(zeros[: end - at], crc)
        return _filler(length, crc)


def _filler(length: int, crc: int) -> bytes:
    """The header for a range of that length."""
    name = next(each for each in _NAMES if r.LOCAL.size + len(each) <= length)
    size = min(length - r.LOCAL.size - len(name), r.LONG)
    values = (r.PLAIN_VERSION, 0, r.STORED, _FIRST_DAY, crc, size, size, len(name), 0)
    return r.LOCAL.pack(r.LOCAL_SIGNATURE, *values) + name
