"""Sorted tables of fixed-size records that start with a hash.

Hashes are spread evenly, so a record's page follows from its hash alone, and a lookup reads one
page however large the table is. Records that do not fit there run over into the next pages.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Annotated
from zlib import crc32

from msgspec import Meta, Struct

from backends.common.ahead import Access
from backends.common.cache import Cache
from backends.errors import Damaged
from backends.got.packs.encoding.cipher import Cipher
from backends.got.packs.files import FileId, Files, name_of
from backends.waiting import WouldWait, this_thread

PAGE = 4096
CACHE_BYTES = 8 << 20
_HEAD = struct.Struct("<IH")  # checksum, count
_PAGES_PER_READ = 64
_FEW_PAGES = 16384  # in a larger table, a page's neighbours are unlikely to be needed soon
_Number = Annotated[int, Meta(ge=0, lt=1 << 48)]


class Table(Struct, frozen=True, array_like=True, gc=False):
    offset: _Number
    pages: _Number
    homes: _Number  # the pages that hashes are spread over; the rest hold only overflow
    count: _Number

    @property
    def end(self) -> int:
        return self.offset + self.pages * PAGE


def _room(cipher: Cipher) -> int:
    """For the records of one page."""
    return PAGE - cipher.overhead - _HEAD.size


def _homes(count: int, capacity: int) -> int:
    return -(-count * 5 // (capacity * 4))


def table_size(cipher: Cipher, count: int, width: int) -> int:
    """About how many bytes that many records take."""
    return _homes(count, _room(cipher) // width) * PAGE


def _home(key: bytes, homes: int) -> int:
    return int.from_bytes(key[:8]) * homes >> 64


def _checksum(file: FileId, offset: int, body: bytes) -> int:
    # The page's address is mixed in, so that a good page in the wrong place fails too.
    return crc32(body, crc32(file + offset.to_bytes(8, "little")))


class TableWriter:
    """`table` describes the pages once they have all been taken."""

    def __init__(self, cipher: Cipher, file: FileId, offset: int, width: int, at_most: int) -> None:
        self._file, self._offset, self._capacity = file, offset, _room(cipher) // width
        self._cipher = cipher
        self._homes = _homes(at_most, self._capacity)
        self._pages = self._count = 0

    @property
    def table(self) -> Table:
        return Table(self._offset, self._pages, self._homes, self._count)

    def pages(self, records: Iterable[bytes]) -> Iterator[bytes]:
        """`records` are sorted. Repeats are dropped."""
        page: list[bytes] = []
        previous = None
        for record in records:
            if record != previous:
                home = _home(record, self._homes)
                while self._pages < home or len(page) == self._capacity:
                    yield self._page(page)
                    page = []
                page.append(record)
                previous = record
        if page:
            yield self._page(page)

    def _page(self, records: list[bytes]) -> bytes:
        body = b"".join(records).ljust(_room(self._cipher), b"\0")
        counted = _HEAD.pack(0, len(records))[4:] + body
        offset = self._offset + self._pages * PAGE
        checksum = _checksum(self._file, offset, counted)
        self._pages += 1
        self._count += len(records)
        return self._cipher.seal(self._file, offset, _HEAD.pack(checksum, len(records)) + body)


class TableReader:
    def __init__(self, files: Files) -> None:
        self._files, self._room = files, _room(files.cipher)
        self.cache = Cache[tuple[FileId, int], bytes](CACHE_BYTES)

    def find(self, file: FileId, table: Table, width: int, key: bytes) -> list[bytes]:
        """The records that start with `key`, which has at least 8 bytes."""
        found = []
        for number in range(_home(key, table.homes), table.pages):
            offset = table.offset + number * PAGE
            records = self.cache.get((file, offset))
            if records is None:
                records = self._records(file, offset, self._files.read(file, offset, PAGE), width)
                self.cache.put((file, offset), records, PAGE)
            at = records.find(key)
            while at >= 0:
                if at % width == 0:
                    found.append(records[at : at + width])
                at = records.find(key, at + 1)
            if len(records) + width <= self._room or records[-width:][: len(key)] > key:
                break
        return found

    def peek(self, file: FileId, table: Table, width: int, key: bytes) -> list[bytes] | None:
        """As `find`, but None if that would have to wait, and nothing from a damaged page."""
        may_wait, this_thread.may_wait = this_thread.may_wait, False
        try:
            return self.find(file, table, width, key)
        except WouldWait:
            return None
        except Damaged:
            return []
        finally:
            this_thread.may_wait = may_wait

    def expect(self, file: FileId, table: Table, keys: Iterable[bytes]) -> None:
        """These are about to be looked for."""
        homes = sorted({_home(key, table.homes) for key in keys})
        pages = [(file, table.offset + home * PAGE, PAGE) for home in homes if home < table.pages]
        self._files.expect(pages, Access.SPARSE if table.pages > _FEW_PAGES else Access.DENSE)

    def records(self, file: FileId, table: Table, width: int) -> Iterator[bytes]:
        for start in range(table.offset, table.end, _PAGES_PER_READ * PAGE):
            data = self._files.read(file, start, min(_PAGES_PER_READ * PAGE, table.end - start))
            for at in range(0, len(data), PAGE):
                records = self._records(file, start + at, data[at : at + PAGE], width)
                yield from [records[each : each + width] for each in range(0, len(records), width)]

    def _records(self, file: FileId, offset: int, page: bytes, width: int) -> bytes:
        with suppress(Damaged):
            page = self._files.cipher.open(file, offset, page)
            checksum, count = _HEAD.unpack_from(page)
            if checksum == _checksum(file, offset, page[4:]) and count * width <= self._room:
                return page[_HEAD.size : _HEAD.size + count * width]
        self._files.forget(file, offset, PAGE)
        raise Damaged(f"{name_of(file)} has a damaged table page")
