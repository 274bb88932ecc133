"""The two kinds of value: Info and Extent."""

import stat
import struct
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import astuple

from backends.errors import Damaged
from backends.got.blobs import Ref, parse
from backends.tree import Info

SIZE_MAX = (1 << 63) - 1
PIECE_MAX = 64 << 10  # data up to this long shares a blob with other such data

_TYPES = frozenset(
    (
        stat.S_IFREG,
        stat.S_IFDIR,
        stat.S_IFLNK,
        stat.S_IFIFO,
        stat.S_IFSOCK,
        stat.S_IFCHR,
        stat.S_IFBLK,
    )
)
# mode, size, uid, gid, atime_ns, mtime_ns, ctime_ns: the first fields of `Info`, in its order.
_INFO = struct.Struct("<IQIIqqq")
_EXTENT = struct.Struct("<32sII")  # ref, offset, length
_Count = Annotated[int, Meta(ge=0, le=SIZE_MAX)]


class _OptionalFields(Struct, array_like=True, frozen=True):
    """What most entries lack. It follows the fixed fields of those that have any of it."""

    target: bytes = b""
    rdev: _Count = 0
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    link: _Count = 0
    nlink: _Count = 1


_OPTIONAL = Decoder(_OptionalFields)


def encode_info(info: Info) -> bytes:
    times = info.atime_ns, info.mtime_ns, info.ctime_ns
    try:
        fixed = _INFO.pack(info.mode, info.size, info.uid, info.gid, *times)
    except struct.error:
        # As on other filesystems, a time out of range becomes the nearest one that fits.
        nearest = (max(-SIZE_MAX, min(time, SIZE_MAX)) for time in times)
        fixed = _INFO.pack(info.mode, info.size, info.uid, info.gid, *nearest)
    if info.target or info.rdev or info.xattrs or info.link:
        return fixed + encode(
            _OptionalFields(info.target, info.rdev, info.xattrs, info.link, info.nlink)
        )
    return fixed


def decode_info(value: bytes) -> Info:
    if len(value) == _INFO.size:
        info = Info(*_INFO.unpack(value))
    elif len(value) > _INFO.size:
        optional = parse(_OPTIONAL, value[_INFO.size :], "an entry's Info")
        info = Info(*_INFO.unpack_from(value), *astuple(optional))
    else:
        raise Damaged("an entry's Info is cut short")
    if info.mode & ~0o7777 not in _TYPES or info.size > SIZE_MAX:
        raise Damaged("an entry's Info is malformed")
    return info


class Span(Struct, frozen=True, gc=False):
    """An Extent with its place: bytes `start` to `end` of the file are at `offset` in `ref`."""

    start: int
    end: int
    ref: Ref
    offset: int


def encode_extent(ref: Ref, offset: int, length: int) -> bytes:
    return _EXTENT.pack(ref, offset, length)


def decode_extent(key: bytes, value: bytes) -> Span:
    if len(value) != _EXTENT.size or key.find(0) != len(key) - 9:
        raise Damaged("an extent is malformed")
    ref, offset, length = _EXTENT.unpack(value)
    end = int.from_bytes(key[-8:])
    if not 0 < length <= end <= SIZE_MAX:
        raise Damaged("an extent is malformed")
    return Span(end - length, end, ref, offset)
