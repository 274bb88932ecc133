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
# In version 2 a byte of these flags may follow. It is below the first byte of any array.
_HAS_INODE, _NO_HOLES, _HAS_ALLOCATED = 1, 2, 4
_FLAGS_END = 8
_NUMBER = struct.Struct("<Q")
_USUAL = struct.Struct(_INFO.format + "BQ")  # with the flags and an inode number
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
    flags, numbers = 0, b""
    if info.inode:
        flags, numbers = _HAS_INODE, _NUMBER.pack(info.inode)
    if info.allocated == info.size:
        flags |= _NO_HOLES
    elif info.allocated is not None:
        flags, numbers = flags | _HAS_ALLOCATED, numbers + _NUMBER.pack(info.allocated)
    if flags:
        fixed += flags.to_bytes() + numbers
    if info.target or info.rdev or info.xattrs or info.link:
        return fixed + encode(
            _OptionalFields(info.target, info.rdev, info.xattrs, info.link, info.nlink)
        )
    return fixed


def decode_info(value: bytes) -> Info:
    if len(value) == _USUAL.size and value[_INFO.size] | _NO_HOLES == _HAS_INODE | _NO_HOLES:
        mode, size, uid, gid, atime, mtime, ctime, flags, inode = _USUAL.unpack(value)
        allocated = size if flags & _NO_HOLES else None
        info = Info(mode, size, uid, gid, atime, mtime, ctime, inode=inode, allocated=allocated)
    elif len(value) == _INFO.size:
        info = Info(*_INFO.unpack(value))
    else:
        try:
            info = _decode_any(value)
        except struct.error:
            raise Damaged("an entry's Info is cut short") from None
    if info.mode & ~0o7777 not in _TYPES or info.size > SIZE_MAX or info.inode > SIZE_MAX:
        raise Damaged("an entry's Info is malformed")
    return info


def _decode_any(value: bytes) -> Info:
    fields, at = _INFO.unpack_from(value), _INFO.size
    flags, inode, allocated = 0, 0, None
    if value[at] < _FLAGS_END:
        flags, at = value[at], at + 1
    if flags & _HAS_INODE:
        (inode,), at = _NUMBER.unpack_from(value, at), at + _NUMBER.size
    if flags & _HAS_ALLOCATED:
        (allocated,), at = _NUMBER.unpack_from(value, at), at + _NUMBER.size
        allocated = min(allocated, fields[1])
    elif flags & _NO_HOLES:
        allocated = fields[1]
    if at < len(value):
        fields += astuple(parse(_OPTIONAL, value[at:], "an entry's Info"))
    return Info(*fields, inode=inode, allocated=allocated)  # type: ignore[misc]


class Span(Struct, frozen=True, gc=False):
    """An Extent with its place: bytes `start` to `end` of the file are at `offset` in `ref`."""

    start: int
    end: int
    ref: Ref
    offset: int

    @property
    def bounds(self) -> tuple[int, int]:
        """Its range in the blob."""
        return self.offset, self.offset + self.end - self.start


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
