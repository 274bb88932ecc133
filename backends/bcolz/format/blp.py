"""The shipped layout's data file: a short header and one chunk."""

import struct

from backends.bcolz.format import codec
from backends.errors import Damaged, Unsupported
from backends.tree import Bytes, Reader

MAGIC = b"blpk"
_VERSION = 1
_HEADER = struct.Struct("<4sB3xq")  # magic, version, number of chunks
HEADER = _HEADER.pack(MAGIC, _VERSION, 1)


def file_name(number: int) -> bytes:
    return b"__%d.blp" % number


def read_chunk(file: Reader, chunk_bytes: int) -> Bytes:
    start = file.read(0, _HEADER.size + codec.BLOSC_HEADER.size)
    if len(start) < _HEADER.size or start[: len(MAGIC)] != MAGIC:
        raise Damaged("it does not start with 'blpk'")
    _, version, _ = _HEADER.unpack_from(start)
    if version != _VERSION:
        raise Unsupported(f"it has format version {version}, and bcolz writes {_VERSION}")
    return file.read(_HEADER.size, codec.packed_size(start[_HEADER.size :], chunk_bytes))
