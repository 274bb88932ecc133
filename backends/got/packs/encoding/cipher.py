"""Encrypting a store's records, one by one: blobs, their headers, table pages, refs and leases.

It lies below everything that knows of hashes, so refs, root ids and de-duplication are those of a
plain store. It lies above the files, so the cache of a bucket holds only what the bucket does.
Records rather than whole files are sealed, so that a read decrypts only what it needs and damage
spreads no further than in a plain store.

The exact size of a file would tell whoever has some data whether the store holds it too. So sizes
are rounded up as by Padmé (Nikitin et al., 2019), with bytes that look like all the others.
"""

import os
import struct
from contextlib import suppress
from typing import TYPE_CHECKING

from backends.common.cache import Recent
from backends.errors import Damaged
from backends.got.blobs import ref_of

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY_SIZE = 32
NONCE_SIZE = 12
MARK_SIZE = 4
_MAGIC = b"\xf0GoT"
_TAG_SIZE = 16
_WINDOW = 64  # shorter than a header, so no two headers of a file have the same mark
_LENGTH = struct.Struct("<I")
_PADDED = 1  # stands for the offset of a padded record, which tells it from an older one
_LEAST_SIZE = 256


class Cipher:
    """That of a plain store, which leaves all as it is."""

    overhead = 0  # what sealing adds to a record

    def seal(self, file: bytes, offset: int, data: bytes) -> bytes:
        """A record that is to lie at that offset, in the file with that id or name."""
        return data

    def open(self, file: bytes, offset: int, sealed: bytes) -> bytes:
        """Raises `Damaged` with a clause about "it", for the caller to say what that is."""
        return sealed

    def open_into(self, file: bytes, offset: int, sealed: bytes, out: memoryview) -> None:
        out[:] = self.open(file, offset, sealed)

    def padded(self, size: int) -> int:
        """The size that a file with so many bytes is given."""
        return size

    def filler(self, size: int) -> bytes:
        """Bytes that mean nothing, and do not show where the others end."""
        return bytes(size)

    def seal_padded(self, name: bytes, data: bytes) -> bytes:
        """A record that stands alone, so that its size can be seen."""
        return data

    def open_padded(self, name: bytes, sealed: bytes) -> bytes:
        return sealed

    def mark(self, file: bytes, offset: int) -> bytes:
        """What a blob's header starts with, so that it can be found behind a damaged one."""
        return _MAGIC

    def find_mark(self, file: bytes, offset: int, data: bytes) -> int:
        """Where in `data`, which was read at `offset`, a header may start; or -1."""
        return data.find(_MAGIC)

    def digest(self, name: bytes) -> bytes:
        """A hash of a name, that may be shown."""
        return ref_of(name)


class KeyedCipher(Cipher):
    """AES-256-GCM with a key for each file, a random nonce, and the offset as associated data."""

    overhead = NONCE_SIZE + _TAG_SIZE

    def __init__(self, master: bytes) -> None:
        # Here, so that a plain store does not pay for the import.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

        def derive(label: bytes) -> bytes:
            return HKDFExpand(SHA256(), KEY_SIZE, label).derive(master)

        self._derive, self._new, self._invalid = derive, AESGCM, InvalidTag
        self._keys = Recent[bytes, AESGCM](1024)

    def seal(self, file: bytes, offset: int, data: bytes) -> bytes:
        nonce = os.urandom(NONCE_SIZE)
        return nonce + self._key(file).encrypt(nonce, data, offset.to_bytes(8, "little"))

    def open(self, file: bytes, offset: int, sealed: bytes) -> bytes:
        if len(sealed) >= self.overhead:
            nonce, rest = sealed[:NONCE_SIZE], memoryview(sealed)[NONCE_SIZE:]
            try:
                return self._key(file).decrypt(nonce, rest, offset.to_bytes(8, "little"))
            except self._invalid:
                pass
        raise Damaged("it fails authentication")

    def open_into(self, file: bytes, offset: int, sealed: bytes, out: memoryview) -> None:
        nonce, rest = sealed[:NONCE_SIZE], memoryview(sealed)[NONCE_SIZE:]
        try:
            self._key(file).decrypt_into(nonce, rest, offset.to_bytes(8, "little"), out)
        except self._invalid:
            raise Damaged("it fails authentication") from None

    def padded(self, size: int) -> int:
        size = max(size, _LEAST_SIZE)
        exponent = size.bit_length() - 1
        return size + -size % (1 << exponent - exponent.bit_length())

    def filler(self, size: int) -> bytes:
        return os.urandom(size)

    def seal_padded(self, name: bytes, data: bytes) -> bytes:
        plain = _LENGTH.pack(len(data)) + data
        size = self.padded(len(plain) + self.overhead) - self.overhead
        return self.seal(name, _PADDED, plain.ljust(size, b"\0"))

    def open_padded(self, name: bytes, sealed: bytes) -> bytes:
        with suppress(Damaged):
            plain = self.open(name, _PADDED, sealed)
            return plain[_LENGTH.size : _LENGTH.size + _LENGTH.unpack_from(plain)[0]]
        return self.open(name, 0, sealed)  # as version 2 wrote it

    def mark(self, file: bytes, offset: int) -> bytes:
        # A constant would show where each blob ends, and so give away files by their chunks' sizes.
        return self._derive(b"mark" + file + (offset // _WINDOW).to_bytes(8, "little"))[:MARK_SIZE]

    def find_mark(self, file: bytes, offset: int, data: bytes) -> int:
        for start in range(-(offset % _WINDOW), len(data), _WINDOW):
            mark = self.mark(file, offset + start)
            if (found := data.find(mark, max(start, 0), start + _WINDOW + MARK_SIZE - 1)) >= 0:
                return found
        return -1

    def digest(self, name: bytes) -> bytes:
        return self._derive(b"name" + ref_of(name))

    def _key(self, file: bytes) -> "AESGCM":
        key = self._keys.get(file)
        if key is None:
            key = self._new(self._derive(b"file" + file))
            self._keys.put(file, key, 1)
        return key
