"""A journal's frames, each with the table records of one commit and then its blobs."""

import struct
from collections.abc import Iterator, Sequence
from itertools import chain
from threading import Lock

from msgspec import Struct

from backends.common.cache import Recent
from backends.common.forks import freed_in_child
from backends.errors import Damaged
from backends.got.blobs import REF_SIZE, ref_of
from backends.got.packs.encoding.cipher import Cipher
from backends.got.packs.files import FileId, FileKind, Files, name_of
from backends.got.packs.journal.tip import FIRST_FRAME
from backends.got.packs.pack import PIECE, PLACE, Place, header_size
from backends.got.packs.pending import Inline
from backends.got.packs.table import Table, TableReader
from backends.tree import Bytes

_COUNTS = struct.Struct("<HH")  # places, pieces
_MOST_JOURNALS = 8


def _checksum(file: FileId, start: int, counts: bytes, records: bytes) -> bytes:
    return ref_of(file + start.to_bytes(8, "little") + counts + records)


def _records_size(cipher: Cipher, places: int, pieces: int) -> int:
    return REF_SIZE + places * PLACE.size + pieces * PIECE.size + cipher.overhead


def encode_frame(
    cipher: Cipher, file: FileId, start: int, blobs: Sequence[Inline], pieces: Sequence[bytes]
) -> bytes:
    counts, records_at = _COUNTS.pack(len(blobs), len(pieces)), start + _COUNTS.size
    records_at += cipher.overhead
    end = records_at + _records_size(cipher, len(blobs), len(pieces))
    places, parts = [], list[Bytes]()
    for blob in blobs:
        place = Place(blob.ref, file, end + header_size(cipher), len(blob.stored), blob.size)
        places.append(place.record())
        parts += place.parts(cipher, blob.stored)
        end = place.end(cipher)
    records = b"".join((*places, *pieces))
    sealed = cipher.seal(file, records_at, _checksum(file, start, counts, records) + records)
    return b"".join((cipher.seal(file, start, counts), sealed, *parts))


class _Frame(Struct, frozen=True):
    places: list[bytes]
    pieces: list[bytes]
    end: int


def _read_frames(files: Files, file: FileId, start: int, end: int) -> list[_Frame]:
    data, frames = files.read(file, start, end - start), list[_Frame]()
    try:
        while (at := frames[-1].end if frames else start) < end:
            frames.append(_decode_frame(files.cipher, file, at, memoryview(data)[at - start :]))
    except (Damaged, struct.error):
        files.forget(file, start, end - start)
        raise Damaged(f"{name_of(file)} has a damaged frame") from None
    return frames


def _decode_frame(cipher: Cipher, file: FileId, start: int, rest: memoryview) -> _Frame:
    skip = _COUNTS.size + cipher.overhead
    counts = cipher.open(file, start, bytes(rest[:skip]))
    count, piece_count = _COUNTS.unpack(counts)
    size = _records_size(cipher, count, piece_count)
    data = cipher.open(file, start + skip, bytes(rest[skip : skip + size]))
    if _checksum(file, start, counts, data[REF_SIZE:]) != data[:REF_SIZE]:
        raise Damaged("it fails its checksum")
    middle = REF_SIZE + count * PLACE.size
    places = [data[at : at + PLACE.size] for at in range(REF_SIZE, middle, PLACE.size)]
    pieces = [data[at : at + PIECE.size] for at in range(middle, len(data), PIECE.size)]
    end = Place.of(places[-1]).end(cipher) if places else 0
    return _Frame(places, pieces, max(end, start + skip + size))


class _Records:
    """Of the frames read so far, by width and hash, each with the end of its frame."""

    def __init__(self, files: Files, file: FileId) -> None:
        self._files, self._file = files, file
        self._end, self._lock = FIRST_FRAME, freed_in_child(Lock())
        self.by_width: dict[int, dict[bytes, tuple[tuple[bytes, int], ...]]] = {
            PLACE.size: {},
            PIECE.size: {},
        }

    def read_up_to(self, end: int) -> None:
        if (start := self._end) >= end:
            return
        frames = _read_frames(self._files, self._file, start, end)
        with self._lock:
            for frame in frames:
                if frame.end > self._end:  # else another thread was quicker
                    for record in (*frame.places, *frame.pieces):
                        table, key = self.by_width[len(record)], record[:REF_SIZE]
                        table[key] = (*table.get(key, ()), (record, frame.end))
                    self._end = frame.end


class Tables(TableReader):
    """Also serves a journal's tables, which have no pages and start where its frames end."""

    def __init__(self, files: Files) -> None:
        super().__init__(files)
        self._journal_files, self.journals = files, Recent[FileId, _Records](_MOST_JOURNALS)

    def find(self, file: FileId, table: Table, width: int, key: bytes) -> list[bytes]:
        if file[-1] != FileKind.JOURNAL:
            return super().find(file, table, width, key)
        journal = self._journal(file)
        journal.read_up_to(table.offset)
        found = journal.by_width[width].get(key, ())
        return [record for record, end in found if end <= table.offset]

    def records(self, file: FileId, table: Table, width: int) -> Iterator[bytes]:
        if file[-1] != FileKind.JOURNAL:
            return super().records(file, table, width)
        # From the disk, since `check` and folding must see what is there now.
        frames = _read_frames(self._journal_files, file, FIRST_FRAME, table.offset)
        rows = (frame.places if width == PLACE.size else frame.pieces for frame in frames)
        return iter(sorted(chain.from_iterable(rows)))

    def _journal(self, file: FileId) -> _Records:
        journal = self.journals.get(file)
        if journal is None:
            journal = _Records(self._journal_files, file)
            self.journals.put(file, journal, 1)
        return journal
