"""Reading a tar once, from front to back, so that it may be compressed or come down a pipe.

`tarfile` parses the headers. It takes a damaged or missing header for the end of the archive, and
its own streams skip the compressor's checksum, so both are seen to here.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from decimal import Decimal
from typing import Any

from msgspec import Struct

from backends import formats
from backends.common.acl import ACCESS
from backends.errors import Damaged, NotAStore, StoreError
from backends.tree import BLOCK, Info

MAX_HEADER = 64 << 20
_RECORD = tarfile.BLOCKSIZE
_XATTR = "SCHILY.xattr."
_TYPES = {
    tarfile.DIRTYPE: stat.S_IFDIR,
    b"D": stat.S_IFDIR,  # in an incremental archive of GNU tar
    tarfile.SYMTYPE: stat.S_IFLNK,
    tarfile.FIFOTYPE: stat.S_IFIFO,
    tarfile.CHRTYPE: stat.S_IFCHR,
    tarfile.BLKTYPE: stat.S_IFBLK,
}


def _zstd(file: Any) -> Any:
    import zstandard

    # The largest window that `zstd --long` makes.
    decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    return decompressor.stream_reader(file, read_across_frames=True)


def _lz4(file: Any) -> Any:
    import lz4.frame

    return lz4.frame.open(file)


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstd,
    b"\x50\x2a\x4d\x18": _zstd,  # pzstd starts with a frame that is to be skipped
    b"\x04\x22\x4d\x18": _lz4,
}


def is_tar(location: str) -> bool:
    """By content. A pipe can be looked at only once, and no store comes down one."""
    if not os.path.isfile(location):
        if not os.path.exists(location):
            return location == "-"
        return stat.S_ISFIFO(os.stat(location).st_mode)
    with open(location, "rb") as file:
        start = file.read(_RECORD)
    is_empty_tar = start == bytes(_RECORD) and location.lower().endswith(".tar")
    return is_empty_tar or _is_header(start) or start.startswith(tuple(_DECOMPRESSORS))


def _is_header(start: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(start, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


class _Forward:
    """As much of a file as `tarfile` and the decompressors need, for a stream."""

    def __init__(self, file: Any) -> None:
        self._file, self._position = file, 0
        self.last = b""  # what the latest read gave
        self.start = self._ahead = self._take(_RECORD)

    def _take(self, size: int) -> bytes:
        parts = []
        while size and (part := self._file.read(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_HEADER:
            raise ValueError(f"a header is over the limit of {MAX_HEADER >> 20} MiB")
        ahead, self._ahead = self._ahead[:size], self._ahead[size:]
        self.last = ahead + self._take(size - len(ahead))
        self._position += len(self.last)
        return self.last

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise ValueError("its members overlap")
        while position > self._position:
            if not self.read(min(position - self._position, BLOCK)):
                raise EOFError


class Member(Struct, frozen=True):
    name: bytes  # as the tar has it, which may be any path at all
    info: Info
    same_as: bytes | None  # for a hard link, the name of an earlier member
    blocks: Iterator[tuple[int, bytes]]  # with their offsets; gone once the next member is taken
    is_bare: bool = False  # of a dump, whose modes and owners are made up


class BadTar(Damaged):
    """Nothing more can be read of it."""


@contextmanager
def open_tar(location: str) -> Iterator[Iterator[Member]]:
    """Refuses what is no tar at once, before any member is taken."""
    is_stdin = location == "-" and not os.path.exists(location)
    with nullcontext(sys.stdin.buffer) if is_stdin else open(location, "rb") as file:
        reader = _Tar("the input" if is_stdin else location, file)
        yield reader.members()


class _Tar:
    def __init__(self, name: str, file: Any) -> None:
        self._name = name
        with self._reading():
            self._stream = stream = _Forward(file)
            for magic, decompressor in _DECOMPRESSORS.items():
                if stream.start.startswith(magic) and not _is_header(stream.start):
                    self._stream = _Forward(decompressor(stream))
            if self._stream.start != bytes(_RECORD) and not _is_header(self._stream.start):
                raise NotAStore(f"{name} is neither a store nor a tar; check the path")
            self._tar: Any = tarfile.TarFile(fileobj=self._stream)  # type: ignore[arg-type]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
        except Exception as error:  # each decompressor has its own
            reason = "it ends too early" if isinstance(error, EOFError) else str(error)
            raise BadTar(f"cannot read {self._name} as a tar ({reason}); get it again") from None

    def members(self) -> Iterator[Member]:
        origin = formats.dumped_by(self._stream.start)
        with self._reading():
            while (header := self._tar.next()) is not None:
                self._tar.members.clear()  # or memory would grow with the archive
                if header.type == b"M":
                    raise ValueError("it is one volume of several")
                if header.type != b"V":  # a label
                    same_as = os.fsencode(header.linkname) if header.islnk() else None
                    name, info = os.fsencode(header.name), _info(header)
                    if origin:
                        name, info = origin.dumps.converted(name, info)
                    yield Member(name, info, same_as, self._blocks(header), origin is not None)
            if len(self._stream.last) < _RECORD:
                raise EOFError
            if any(self._stream.last):
                raise ValueError("a header is damaged")
            while self._stream.read(io.DEFAULT_BUFFER_SIZE):  # the checksum comes last
                pass

    def _blocks(self, header: Any) -> Iterator[tuple[int, bytes]]:
        with self._reading():
            self._stream.seek(header.offset_data)
            done = 0
            for start, size in [(0, header.size)] if header.sparse is None else header.sparse:
                if not size:
                    continue
                if not done <= start < start + size <= header.size:
                    raise ValueError("the map of a sparse file is damaged")
                done = start + size
                for offset in range(start, done, BLOCK):
                    block = self._stream.read(wanted := min(BLOCK, done - offset))
                    if len(block) < wanted:
                        raise EOFError
                    yield offset, block


def _info(header: tarfile.TarInfo) -> Info:
    kind, extended = _TYPES.get(header.type, stat.S_IFREG), header.pax_headers
    if header.size < 0 or not all(0 <= each < 1 << 32 for each in (header.uid, header.gid)):
        raise ValueError(f"the size or owner of {header.name} is out of range")
    # From the text, since a float cannot hold nanoseconds.
    seconds = Decimal(extended.get("mtime", header.mtime))
    time_ns = int(max(min(seconds, Decimal(1 << 34)), Decimal(-1 << 34)) * 10**9)
    target = os.fsencode(header.linkname) if kind == stat.S_IFLNK else b""
    xattrs = sorted(
        (os.fsencode(key.removeprefix(_XATTR)), os.fsencode(value))
        for key, value in extended.items()
        if key.startswith(_XATTR)
    )
    mode = stat.S_IMODE(header.mode & 0o7777)
    # An access list in text is dropped, so its mask must not become the group's rights.
    group = re.search(r"\bgroup::([r-][w-][x-])", extended.get("SCHILY.acl.access", ""))
    if group and ACCESS not in dict(xattrs):
        mode &= ~sum(0o040 >> at for at, right in enumerate(group[1]) if right == "-")
    return Info(
        kind | mode,
        header.size if kind == stat.S_IFREG else len(target),
        header.uid,
        header.gid,
        time_ns,
        time_ns,
        time_ns,
        target,
        os.makedev(header.devmajor, header.devminor) if header.ischr() or header.isblk() else 0,
        tuple(xattrs),
    )
