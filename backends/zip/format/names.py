"""From the names that archives hold to paths that Linux can show, and back.

A key is a path, with a slash at the end if it is a directory's.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator

from isal.isal_zlib import crc32

from backends.errors import Unsupported
from backends.tree import NAME_MAX
from backends.zip.format.central_directory import Scan
from backends.zip.format.encoding import detect, is_utf8
from backends.zip.format.records import (
    SHOWN_NAME_FIELD,
    UNICODE_PATH_FIELD,
    UNIX,
    UTF8,
    Entry,
    find_field,
    pack_field,
    unpack_central,
    without_fields,
)

RESERVED = b".fusefs"
OWN_KEY = re.compile(rb"\.fusefs/(history\.json|roots/[0-9a-f]{32})")
NAME_FIELDS = (UNICODE_PATH_FIELD, SHOWN_NAME_FIELD)
SHOWN_NAME_VERSION = 1

# These find the few names that need work by searching many at once, which spares the usual archive
# a second loop in Python.
_ODD_MARKS = (b"\\", b"//", b"/.")
_ODD = re.compile(rb"[\\\0\x80-\xff]|//|^/|^\Z|(?:^|/)\.\.?(?:/|\Z)|^\.fusefs|^.{256}", re.DOTALL)
_NAME_FIELD_STARTS = (re.compile(rb"up..\x01", re.DOTALL), re.compile(rb"\xf5\xda"))


def shown_keys(
    found: Scan, encoding: str | None, forced: bool
) -> tuple[dict[int, bytes], str | None]:
    """The key of each entry, by number, that differs from its name; and the encoding used.

    An `encoding` that is `forced` applies even to names that would pass as UTF-8.
    """
    keys: dict[int, bytes] = {}
    legacy = []

    def settle(number: int, name: bytes, backslashes: bool) -> None:
        if backslashes:
            name = name.replace(b"\\", b"/")
        key = normalised(name + b"/" if number in unmarked else name)
        if key != found.names[number]:
            keys[number] = key

    unmarked = set(found.unmarked_directories)
    for number in unmarked.union(_unusual_entries(found)):
        entry = unpack_central(found.records, found.starts[number])
        backslashes = entry.made_by >> 8 != UNIX
        if (pinned := _pinned_name(entry)) is not None:
            settle(number, pinned, False)
        elif unicode := _unicode_name(entry):
            settle(number, unicode, backslashes)
        elif entry.name.isascii() or ((entry.flags & UTF8 or not forced) and is_utf8(entry.name)):
            settle(number, entry.name, backslashes)
        else:
            legacy.append((number, backslashes))
    if legacy:
        encoding = encoding or detect([found.names[number] for number, _ in sorted(legacy)])
        for number, backslashes in legacy:
            try:
                name = found.names[number].decode(encoding).encode()
            except UnicodeError:
                name = found.names[number]
            settle(number, name, backslashes)
    return keys, encoding


def _unusual_entries(found: Scan) -> Iterator[int]:
    for at in range(0, len(found.names), 512):
        names = found.names[at : at + 512]
        joined = b"\0%b\0" % b"\0".join(names)
        as_one_path = joined.replace(b"/\0", b"\0").replace(b"\0", b"/")
        if (
            not joined.isascii()
            or joined.count(0) != len(names) + 1
            or max(map(len, names)) > NAME_MAX
            or any(mark in as_one_path for mark in _ODD_MARKS)
        ):
            yield from (number for number, name in enumerate(names, at) if _ODD.search(name))
    for pattern in _NAME_FIELD_STARTS:
        for match in pattern.finditer(found.records):
            yield bisect_right(found.starts, match.start()) - 1


def _pinned_name(entry: Entry) -> bytes | None:
    if not (field := find_field(entry.extra, SHOWN_NAME_FIELD)):
        return None
    if field[0] > SHOWN_NAME_VERSION:
        raise Unsupported(f"it has names of version {field[0]}, from a newer fusefs; upgrade")
    return field[1:] or entry.name


def _unicode_name(entry: Entry) -> bytes | None:
    field = find_field(entry.extra, UNICODE_PATH_FIELD)
    # The CRC shows that no later program renamed the entry and left this field behind.
    if field and field[:5] == b"\1" + crc32(entry.name).to_bytes(4, "little"):
        return field[5:] if is_utf8(field[5:]) else None
    return None


def normalised(name: bytes) -> bytes:
    """The key for a name. It is empty for the root directory."""
    if OWN_KEY.fullmatch(name):
        return name
    pieces = name.replace(b"\0", b"_").split(b"/")
    parts = [fitted(part) for part in pieces if part not in (b"", b".", b"..")]
    if parts and parts[0] == RESERVED:
        parts[0] += b"~"
    if name.endswith(b"/"):
        return b"/".join([*parts, b""])
    return b"/".join(parts) or b"unnamed"


def fitted(part: bytes, mark: bytes = b"") -> bytes:
    """One name with `mark` before its extension, shortened if Linux could not hold it."""
    if not mark and len(part) <= NAME_MAX:
        return part
    dot = part.rfind(b".", max(len(part) - 16, 1))
    stem, extension = (part[:dot], part[dot:]) if dot > 0 else (part, b"")
    if len(part) + len(mark) > NAME_MAX:
        mark = b"~%08x%b" % (crc32(part), mark)
        stem = stem[: NAME_MAX - len(mark) - len(extension)].decode(errors="ignore").encode()
    return stem + mark + extension


def set_name(entry: Entry, key: bytes) -> None:
    """Name an entry so that it reads back as `key`, whatever bytes that has."""
    entry.name = key
    if entry.extra:
        entry.extra = without_fields(entry.extra, NAME_FIELDS)
    if key.isascii() or is_utf8(key):
        entry.flags |= UTF8
    else:
        entry.flags &= ~UTF8
        pin(entry, key)


def pin(entry: Entry, key: bytes) -> None:
    """Record in an extra field that the entry is shown as `key`. Its stored name is unchanged."""
    body = bytes([SHOWN_NAME_VERSION]) + (b"" if key == entry.name else key)
    entry.extra = without_fields(entry.extra, (SHOWN_NAME_FIELD,))
    entry.extra += pack_field(SHOWN_NAME_FIELD, body)
