"""Decrypting entries: ZipCrypto, and WinZip's AES."""

import copy
import errno
import hashlib
import hmac
from functools import cache

from backends.errors import Damaged, Refused, Unsupported
from backends.zip.format.records import AES, HAS_DESCRIPTOR, STRONG_ENCRYPTION, Entry
from backends.zip.read.decoders import Packed, aes_parameters

_MAC_SIZE = 10


class WrongPassword(Refused):
    def __init__(self) -> None:
        super().__init__(errno.EACCES, "the password does not fit")


def decrypted(packed: Packed, entry: Entry, password: bytes | None) -> Packed:
    if entry.flags & STRONG_ENCRYPTION:
        raise Unsupported("it uses PKWARE's strong encryption, which is not supported")
    if password is None:
        raise Refused(errno.EACCES, "it is encrypted; open the archive again with its password")
    return (_Aes if entry.method == AES else _ZipCrypto)(packed, entry, password)


@cache
def _tables() -> tuple[list[int], bytes]:
    """One step of CRC-32 for each byte, and the key byte for each low half of the third key."""
    steps = []
    for value in range(256):
        for _ in range(8):
            value = value >> 1 ^ (0xEDB88320 if value & 1 else 0)
        steps.append(value)
    return steps, bytes((low | 2) * ((low | 2) ^ 1) >> 8 & 0xFF for low in range(1 << 16))


class _ZipCrypto(Packed):
    def __init__(self, packed: Packed, entry: Entry, password: bytes) -> None:
        super().__init__(packed.source, packed.position, packed.end)
        self._keys = (0x12345678, 0x23456789, 0x34567890)
        for byte in password:
            # The keys advance by plain bytes, so give the cipher what decrypts to this one.
            self._decrypt(bytes([byte ^ _tables()[1][self._keys[2] & 0xFFFF]]))
        check = entry.dos_time >> 8 & 0xFF if entry.flags & HAS_DESCRIPTOR else entry.crc >> 24
        if self.read(12)[11:] != bytes([check]):
            raise WrongPassword

    def read(self, size: int) -> bytes:
        return self._decrypt(super().read(size))

    def _decrypt(self, data: bytes) -> bytes:
        steps, stream = _tables()
        first, second, third = self._keys
        plain = bytearray()
        for byte in data:
            byte ^= stream[third & 0xFFFF]
            plain.append(byte)
            first = first >> 8 ^ steps[first & 0xFF ^ byte]
            second = ((second + (first & 0xFF)) * 134775813 + 1) & 0xFFFFFFFF
            third = third >> 8 ^ steps[third & 0xFF ^ second >> 24]
        self._keys = (first, second, third)
        return bytes(plain)


class _Aes(Packed):
    def __init__(self, packed: Packed, entry: Entry, password: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        length = aes_parameters(entry).key_size
        head = packed.read(length // 2 + 2)
        super().__init__(packed.source, packed.position, packed.end - _MAC_SIZE)
        if self.end < self.position:
            raise Damaged("it is too short to be encrypted")
        keys = hashlib.pbkdf2_hmac("sha1", password, head[:-2], 1000, 2 * length + 2)
        if keys[-2:] != head[-2:]:
            raise WrongPassword
        # The counter is little-endian, which the library's CTR mode cannot do.
        self._cipher = Cipher(algorithms.AES(keys[:length]), modes.ECB())
        self._mac = hmac.new(keys[length:-2], digestmod="sha1")
        self._start = self.position

    def read(self, size: int) -> bytes:
        import numpy

        block, skip = divmod(self.position - self._start, 16)
        data = super().read(size)
        self._mac.update(data)
        counters = numpy.zeros(((skip + len(data) + 15) // 16, 2), "<u8")
        counters[:, 0] = numpy.arange(block + 1, block + 1 + len(counters))
        stream = self._cipher.encryptor().update(counters.tobytes())[skip : skip + len(data)]
        return bytes(numpy.frombuffer(data, "u1") ^ numpy.frombuffer(stream, "u1"))

    def finish(self) -> None:
        while self.read(1 << 20):
            pass
        if self._mac.digest()[:_MAC_SIZE] != self.source.read(self.end, _MAC_SIZE):
            raise Damaged("it fails its authentication code")

    def copy(self) -> Packed:
        twin = copy.copy(self)
        twin._mac = self._mac.copy()
        return twin
