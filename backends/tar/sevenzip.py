"""A 7z archive's members, which libarchive reads from front to back, as a tar's are read.

This uses the low level of libarchive-c, whose classes round times and only log a bad checksum.
"""

import ctypes
import locale
import os
import stat
from collections.abc import Iterator
from typing import Any

from backends.errors import Unsupported
from backends.tar.archive import Archive
from backends.tar.members import Entry
from backends.tree import BLOCK

try:
    from libarchive import ffi
except (OSError, AttributeError):
    raise Unsupported("reading a 7z needs libarchive; install libarchive-tools") from None

_libc = ctypes.CDLL(None)
_libc.newlocale.restype = _libc.uselocale.restype = ctypes.c_void_p
_libc.uselocale.argtypes = (ctypes.c_void_p,)
_UTF8 = _libc.newlocale(1 << locale.LC_CTYPE, b"C.UTF-8", None)


def contents(archive: Archive, found: list[tuple[bytes, Entry]]) -> Iterator[bytes]:
    """The files' bytes, end to end. Each member is added to `found`, with its offset in those."""
    reader, header = ffi.read_new(), ctypes.c_void_p()
    offset, buffer = 0, ctypes.create_string_buffer(BLOCK)

    def call(name: str, *arguments: Any) -> int:
        status = ffi.libarchive[f"archive_read_{name}"](ctypes.c_void_p(reader), *arguments)
        if status < 0:
            raise ValueError(os.fsdecode(ffi.error_string(reader) or b"it is damaged"))
        return int(status)

    try:
        call("support_format_7zip")
        call("open_filename", archive.same_file, ctypes.c_size_t(64 << 10))
        while True:
            # libarchive gives names in the thread's encoding.
            before = _libc.uselocale(_UTF8)
            try:
                if call("next_header", ctypes.byref(header)) == ffi.ARCHIVE_EOF:
                    break
                name, entry = ffi.entry_pathname(header) or b"", _entry(header, offset)
            finally:
                _libc.uselocale(before)
            while size := call("data", buffer, ctypes.c_size_t(BLOCK)):
                offset += size
                yield ctypes.string_at(buffer, size)
            if stat.S_ISREG(entry.mode) and offset - entry.offset != entry.size:
                raise EOFError
            found.append((name, entry))
        archive.require_unchanged()
    finally:
        ffi.read_free(reader)


def _entry(header: Any, offset: int) -> Entry:
    mode, target = ffi.entry_mode(header), ffi.entry_symlink(header) or b""
    # libarchive makes these up for an archive from Windows.
    if mode in (stat.S_IFREG | 0o666, stat.S_IFDIR | 0o777):
        mode &= ~0o022
    time_ns = min(ffi.entry_mtime(header) * 10**9 + ffi.entry_mtime_nsec(header), (1 << 63) - 1)
    size = ffi.entry_size(header) if stat.S_ISREG(mode) else len(target)
    return Entry(mode, os.getuid(), os.getgid(), max(time_ns, -1 << 63), size, offset, target)
