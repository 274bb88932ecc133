"""A tar's headers. `tarfile` parses them, and is corrected where GNU tar reads them otherwise."""

import os
import stat
import tarfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from msgspec import Struct

_RECORD = tarfile.BLOCKSIZE
_MAX_HEADER = 64 << 20
_XATTR = "SCHILY.xattr."
_KINDS = {
    b"2": stat.S_IFLNK,
    b"3": stat.S_IFCHR,
    b"4": stat.S_IFBLK,
    b"5": stat.S_IFDIR,
    b"6": stat.S_IFIFO,
    b"D": stat.S_IFDIR,  # in an incremental archive
}


class Entry(Struct, array_like=True, gc=False):
    mode: int
    uid: int
    gid: int
    mtime_ns: int
    size: int = 0
    offset: int = 0  # of the content, in the decoded archive
    target: bytes = b""
    rdev: int = 0
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    # Of a sparse file: each part's start and end in the file, and its offset in the archive.
    parts: tuple[tuple[int, int, int], ...] | None = None
    nlink: int = 0


class _Watched:
    """`tarfile` takes any bad header for the end, so we must see what it has read."""

    def __init__(self, file: Any) -> None:
        self._file, self.tell = file, file.tell
        self.last: bytes = b""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER:
            raise ValueError(f"a header is over the limit of {_MAX_HEADER >> 20} MiB")
        self.last = bytes(self._file.read(size))
        return self.last

    def seek(self, position: int) -> None:
        if position < self.tell():
            raise ValueError("its members overlap")
        self._file.seek(position)


class _Header(tarfile.TarInfo):
    def _proc_member(self, tar: Any) -> Any:
        # Only ustar has a prefix to the name. GNU's format keeps times in that place.
        if (raw := tar.fileobj.last)[257:263] != b"ustar\0":
            self.name = raw[:100].partition(b"\0")[0].decode(errors="surrogateescape")
        return super()._proc_member(tar)  # type: ignore[misc]


def members(file: Any) -> Iterator[tuple[bytes, Entry | bytes]]:
    """Each name with its entry or, for a hard link, the other name. Reads `file` to its end."""
    stream: Any = _Watched(file)
    tar: Any = tarfile.TarFile(fileobj=stream, tarinfo=_Header, encoding="utf-8")
    end_blocks = 0
    if tar.firstmember is None:
        tar.offset, end_blocks = _RECORD, 1
    while True:
        if (header := tar.next()) is None:
            if any(stream.last):
                raise ValueError("a header is damaged")
            if len(stream.last) < _RECORD:
                break
            tar.offset, end_blocks = stream.tell(), end_blocks + 1
            continue
        if end_blocks == 1:
            raise ValueError("a header is blank")
        if header.type == b"M":
            raise ValueError("it is one volume of several")
        tar.members.clear()
        end_blocks, name = 0, _raw(header.pax_headers.get("GNU.sparse.name", header.name))
        if header.sparse is not None:
            # With a size in the pax header too, `tarfile` miscounts where the next member is.
            stored = sum(size for _, size in header.sparse)
            tar.offset = header.offset_data + stored + -stored % _RECORD
        if header.type != b"V":  # a label
            yield name, _raw(header.linkname) if header.islnk() else _entry(name, header)
    if not end_blocks:
        raise EOFError


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _entry(name: bytes, header: Any) -> Entry:
    extended = header.pax_headers
    kind = _KINDS.get(header.type, stat.S_IFDIR if name.endswith(b"/") else stat.S_IFREG)
    size = int(extended.get("GNU.sparse.realsize", extended.get("GNU.sparse.size", header.size)))
    if not (0 <= size < 1 << 63 and 0 <= header.uid < 1 << 32 and 0 <= header.gid < 1 << 32):
        raise ValueError("a size or an owner is out of range")
    # From the text, since a float cannot hold nanoseconds.
    time_ns = int(Decimal(extended.get("mtime", header.mtime)) * 10**9)
    time_ns = max(min(time_ns, (1 << 63) - 1), -1 << 63)
    entry = Entry(kind | header.mode & 0o7777, header.uid, header.gid, time_ns)
    xattrs = ((key, value) for key, value in extended.items() if key.startswith(_XATTR))
    entry.xattrs = tuple(sorted((_raw(key[len(_XATTR) :]), _raw(value)) for key, value in xattrs))
    if kind == stat.S_IFREG:
        entry.size, entry.offset = size, header.offset_data
        if header.sparse is not None:
            entry.parts = tuple(_parts(header.sparse, entry))
    elif kind == stat.S_IFLNK:
        entry.target = _raw(header.linkname)
        entry.mode, entry.size = kind | 0o777, len(entry.target)
    elif kind in (stat.S_IFCHR, stat.S_IFBLK):
        entry.rdev = os.makedev(header.devmajor, header.devminor)
    return entry


def _parts(sparse: list[tuple[int, int]], entry: Entry) -> Iterator[tuple[int, int, int]]:
    end, offset = 0, entry.offset
    for start, size in sparse:
        if size:
            if not end <= start < start + size <= entry.size:
                raise ValueError("the map of a sparse file is damaged")
            end = start + size
            yield start, end, offset
            offset += size
