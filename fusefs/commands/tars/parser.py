"""libarchive, through the low level of libarchive-c.

The binding's own classes fill holes with zeros, have no extended attributes, round times, and only
log a header that was not understood.
"""

import ctypes
import locale
import os
import re
import stat
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_int, c_longlong, c_size_t, c_void_p, string_at
from typing import Any
from urllib.parse import unquote_to_bytes

from backends.common.acl import ACCESS
from backends.errors import Unsupported
from backends.tree import Info

try:
    from libarchive import ffi
except (OSError, AttributeError):
    raise Unsupported("reading a tar needs libarchive; install libarchive-tools") from None

_ACL_ACCESS, _ACL_USER, _ACL_GROUP, _ACL_MASK = 0x100, 10001, 10003, 10005
_MAX_SECONDS = 1 << 34


def _function(name: str, *arguments: Any) -> Any:
    function = ffi.libarchive[f"archive_{name}"]
    function.argtypes = c_void_p, *arguments
    return function


_set_options = _function("read_set_options", c_char_p)
_next_header = _function("read_next_header", c_void_p)
_next_block = _function("read_data_block", *[c_void_p] * 3)
_xattr_reset = _function("entry_xattr_reset")
_xattr_next = _function("entry_xattr_next", *[c_void_p] * 3)
_acl_reset = _function("entry_acl_reset", c_int)
_acl_next = _function("entry_acl_next", c_int, *[c_void_p] * 5)

_libc = ctypes.CDLL(None)
_libc.newlocale.restype = _libc.uselocale.restype = c_void_p
_libc.uselocale.argtypes = (c_void_p,)
_C_LOCALE = _libc.newlocale(1 << locale.LC_CTYPE, b"C", None)


class NoHeader(ValueError):
    """A block that should have been one has been passed over. Reading may go on."""


class Parser:
    """Raises what `chunks` raises, and `ValueError` for what libarchive rejects."""

    def __init__(self, chunks: Iterator[bytes], format: str, filter: str = "none") -> None:
        self._chunks, self._chunk = chunks, b""
        self._failure: BaseException | None = None
        self._entry = c_void_p()
        self._callback = ffi.READ_CALLBACK(self._feed)
        self._archive = ffi.read_new()
        ffi.get_read_format_function(format)(self._archive)
        ffi.get_read_filter_function(filter)(self._archive)
        if format == "tar":
            self._check(_set_options(self._archive, b"read_concatenated_archives"))
        start = _function("read_open", *[c_void_p] * 4)
        self._check(start(self._archive, None, None, self._callback, None))

    def close(self) -> None:
        ffi.read_free(self._archive)

    def _feed(self, archive: int, context: int, buffer: Any) -> int:
        try:
            self._chunk = next(self._chunks, b"")
            buffer[0] = ctypes.cast(c_char_p(self._chunk), c_void_p)
            return len(self._chunk)
        except BaseException as error:  # it cannot pass through C
            self._failure = error
            return -1

    def _check(self, status: int) -> bool:
        """False at the end."""
        if self._failure:
            raise self._failure
        if status >= 0:
            return bool(status != ffi.ARCHIVE_EOF)
        reason = os.fsdecode(ffi.error_string(self._archive) or b"a header is damaged")
        if status == ffi.ARCHIVE_WARN and "can't be converted" in reason:
            return True
        if "truncated" in reason.lower():
            raise EOFError
        raise NoHeader("a header is damaged") if status == ffi.ARCHIVE_RETRY else ValueError(reason)

    @property
    def position(self) -> int:
        return int(ffi.filter_bytes(self._archive, 0))

    def advance(self) -> bool:
        """Go to the next member, if there is one."""
        # In a UTF-8 locale libarchive composes accents, which can make two names one. In this one
        # it warns that it cannot convert a name, and gives its bytes.
        before = _libc.uselocale(_C_LOCALE)
        try:
            return self._check(_next_header(self._archive, byref(self._entry)))
        finally:
            _libc.uselocale(before)

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """What is left of the member's data, with offsets."""
        data, size, offset = c_void_p(), c_size_t(), c_longlong()
        while self._check(_next_block(self._archive, byref(data), byref(size), byref(offset))):
            if size.value:
                yield offset.value, string_at(data, size.value)

    def name(self) -> bytes:
        return ffi.entry_pathname(self._entry) or b""

    def same_as(self) -> bytes | None:
        return ffi.entry_hardlink(self._entry) or None

    def info(self) -> Info:
        entry = self._entry
        kind = stat.S_IFREG if self.same_as() else ffi.entry_filetype(entry)
        if not kind:
            raise ValueError("it is one volume of several, or a hard link in it has no target")
        size, uid, gid = ffi.entry_size(entry), ffi.entry_uid(entry), ffi.entry_gid(entry)
        if size < 0 or not all(0 <= each < 1 << 32 for each in (uid, gid)):
            raise ValueError(f"the size or owner of {os.fsdecode(self.name())} is out of range")
        seconds = max(min(ffi.entry_mtime(entry), _MAX_SECONDS), -_MAX_SECONDS)
        time_ns = seconds * 10**9 + ffi.entry_mtime_nsec(entry)
        target = (ffi.entry_symlink(entry) or b"") if kind == stat.S_IFLNK else b""
        device = ffi.entry_rdevmajor(entry), ffi.entry_rdevminor(entry)
        xattrs = _unescaped(dict(self._xattrs()))
        return Info(
            kind | self._permissions(keeps_acl=ACCESS in xattrs),
            size if kind == stat.S_IFREG else len(target),
            uid,
            gid,
            time_ns,
            time_ns,
            time_ns,
            target,
            os.makedev(*device) if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0,
            tuple(sorted(xattrs.items())),
        )

    def _xattrs(self) -> Iterator[tuple[bytes, bytes]]:
        name, value, size = c_char_p(), c_void_p(), c_size_t()
        for _ in range(_xattr_reset(self._entry)):
            _xattr_next(self._entry, byref(name), byref(value), byref(size))
            yield name.value or b"", string_at(value, size.value)

    def _permissions(self, keeps_acl: bool) -> int:
        """An access list in text is dropped, and the mode must then give nobody more than it did.

        From such a list libarchive puts the group's own rights in the mode, not the mask.
        """
        mode: int = ffi.entry_mode(self._entry) & 0o7777
        if not _acl_reset(self._entry, _ACL_ACCESS):
            return mode
        kind, rights, tag, who, name = c_int(), c_int(), c_int(), c_int(), c_char_p()
        entries = []
        while _acl_next(self._entry, _ACL_ACCESS, *map(byref, (kind, rights, tag, who, name))) == 0:
            entries.append((tag.value, rights.value & 7))
        mask = dict(entries).get(_ACL_MASK, mode >> 3 & 7)
        if keeps_acl:
            return mode & ~0o070 | mask << 3
        for whose, allowed in entries:
            if whose in (_ACL_MASK, _ACL_USER):
                mode &= ~0o070 | allowed << 3
            if whose in (_ACL_USER, _ACL_GROUP):
                mode &= ~0o007 | allowed & mask
        return mode


def _unescaped(xattrs: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """libarchive leaves the escapes in the names of `SCHILY.xattr` records.

    GNU tar escapes `%` and `=` there. bsdtar escapes more, but writes each attribute a second time
    in a record of its own, whose name libarchive does decode.
    """
    plain = {name: unquote_to_bytes(name) for name in xattrs}
    twins = {name: each for name, each in plain.items() if each != name and each in xattrs}

    def real(name: bytes) -> bytes:
        if name in twins.values():
            return name
        return twins.get(name) or re.sub(rb"%25|%3D", lambda each: unquote_to_bytes(each[0]), name)

    return {real(name): value for name, value in xattrs.items()}
