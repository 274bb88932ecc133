"""Blobs inside a pack, and the records that say where they are."""

import struct
from collections.abc import Iterator
from contextlib import suppress

from msgspec import Struct

from backends.errors import Damaged
from backends.got.blobs import BLOB_MAX, Ref, ref_of
from backends.got.packs.encoding.cipher import MARK_SIZE, Cipher
from backends.got.packs.encoding.codec import expand
from backends.got.packs.files import FileId, Files, name_of
from backends.got.packs.remnants import is_sound
from backends.tree import Bytes

PACK_SIZE = 16 << 20
RECENT_MAX = 4 << 20  # a smaller pack carries its own tables, and is folded into a later one

_HEADER = struct.Struct("<32sII")  # ref, length, size; it follows the mark
PLACE = struct.Struct("<32s12sIII")  # the fields of `Place`
PIECE = struct.Struct("<32s32sI")  # a small file's hash, the ref of its blob, its offset there


class Place(Struct, frozen=True, gc=False):
    ref: Ref
    file: FileId
    offset: int  # of the stored bytes, which follow their header
    length: int  # stored, without what the cipher adds
    size: int  # plain

    @classmethod
    def of(cls, record: bytes) -> "Place":
        return cls(*PLACE.unpack(record))

    def record(self) -> bytes:
        return PLACE.pack(self.ref, self.file, self.offset, self.length, self.size)

    def end(self, cipher: Cipher) -> int:
        return self.offset + self.length + cipher.overhead

    def footprint(self, cipher: Cipher) -> int:
        """What it takes of its pack, with its header."""
        return header_size(cipher) + self.length + cipher.overhead

    def read(self, files: Files) -> bytes:
        """The stored bytes, decrypted."""
        if not self.length <= self.size <= BLOB_MAX:
            raise Damaged(f"the record of blob {self.ref.hex()[:16]} is malformed")
        sealed = files.read(self.file, self.offset, self.length + files.cipher.overhead)
        return self.unseal(files.cipher, sealed)

    def read_into(self, files: Files, out: memoryview) -> bool:
        """The blob itself. False if it has another size than `out`, or a wrong hash."""
        if self.size != len(out):
            return False
        if self.length != self.size:
            out[:] = self.verify(self.read(files))
            return True
        if files.is_encrypted:
            sealed = files.read(self.file, self.offset, self.length + files.cipher.overhead)
            files.cipher.open_into(self.file, self.offset, sealed, out)
        else:
            files.read_into(self.file, self.offset, out)
        return ref_of(out) == self.ref

    def unseal(self, cipher: Cipher, sealed: bytes) -> bytes:
        try:
            return cipher.open(self.file, self.offset, sealed)
        except Damaged as error:
            raise self._damaged(error) from None

    def verify(self, stored: bytes) -> bytes:
        """The blob, from its stored bytes."""
        try:
            data = expand(stored, min(self.size, BLOB_MAX))
            if ref_of(data) != self.ref and not is_sound(self.ref, data):
                raise Damaged("its hash is wrong")
        except Damaged as error:
            raise self._damaged(error) from None
        return data

    def parts(self, cipher: Cipher, stored: Bytes) -> tuple[bytes, Bytes]:
        """The header and the blob, as they go into the pack."""
        start = self.offset - header_size(cipher)
        fields = cipher.seal(self.file, start, _HEADER.pack(self.ref, self.length, self.size))
        body = cipher.seal(self.file, self.offset, bytes(stored)) if cipher.overhead else stored
        return cipher.mark(self.file, start) + fields, body

    def _damaged(self, error: Damaged) -> Damaged:
        return Damaged(f"blob {self.ref.hex()[:16]} in {name_of(self.file)} is damaged: {error}")


def header_size(cipher: Cipher) -> int:
    return MARK_SIZE + _HEADER.size + cipher.overhead


def read_header(files: Files, file: FileId, start: int) -> Place | None:
    """None if there is no header at `start`."""
    data = files.read(file, start, header_size(files.cipher))
    if data.startswith(files.cipher.mark(file, start)):
        with suppress(Damaged):
            ref, length, size = _HEADER.unpack(files.cipher.open(file, start, data[MARK_SIZE:]))
            return Place(ref, file, start + len(data), length, size)
    return None


def scan(files: Files, file: FileId, file_size: int) -> Iterator[Place]:
    """What a pack says that it holds, without any table. Steps over damaged headers."""
    position, cipher = 0, files.cipher
    while position + header_size(cipher) <= file_size:
        place = read_header(files, file, position)
        if place and place.length <= place.size <= BLOB_MAX and place.end(cipher) <= file_size:
            yield place
            # A damaged length would skip good blobs, so it must be authentic or lead to a header.
            end = place.end(cipher)
            if files.is_encrypted or end == file_size or _has_mark(files, file, end, file_size):
                position = end
                continue
        position = _next_mark(files, file, position + 1, file_size)


def _has_mark(files: Files, file: FileId, offset: int, file_size: int) -> bool:
    found = files.read(file, offset, min(MARK_SIZE, file_size - offset))
    return found == files.cipher.mark(file, offset)


def _next_mark(files: Files, file: FileId, position: int, file_size: int) -> int:
    step = 64 << 10
    for start in range(position, file_size, step):
        data = files.read(file, start, min(step + MARK_SIZE - 1, file_size - start))
        if (found := files.cipher.find_mark(file, start, data)) >= 0:
            return start + found
    return file_size
