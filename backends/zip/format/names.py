"""From the names that archives hold to paths that Linux can show, and back.

A key is a path, with a slash at the end if it is a directory's.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence

from isal.isal_zlib import crc32
from msgspec.structs import replace

from backends.common.paths import fitted
from backends.errors import Unsupported
from backends.tree import NAME_MAX
from backends.zip.format.central_directory import Scan
from backends.zip.format.encoding import detect, is_utf8
from backends.zip.format.records import (
    MIXED_NAME_FIELD,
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
NAME_FIELDS = (UNICODE_PATH_FIELD, SHOWN_NAME_FIELD, MIXED_NAME_FIELD)
NAME_VERSION = 1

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

    def settle(number: int, name: bytes) -> None:
        key = normalised(name + b"/" if number in unmarked else name)
        if key != found.names[number]:
            keys[number] = key

    def entry_at(number: int) -> Entry:
        return unpack_central(found.records, found.starts[number])

    unmarked = set(found.unmarked_directories)
    for number in unmarked.union(_unusual_entries(found)):
        if (name := _known_name(entry_at(number), forced)) is None:
            legacy.append(number)
        else:
            settle(number, name)
    if legacy:
        sample = sorted(legacy)[:: len(legacy) // 200 + 1]
        encoding = encoding or detect([_legacy_bytes(entry_at(number)) for number in sample])
        for number in legacy:
            settle(number, _decoded_name(entry_at(number), encoding))
    return keys, encoding


def key_of(entry: Entry, encoding: str, forced: bool) -> bytes:
    name = _known_name(entry, forced)
    return normalised(_decoded_name(entry, encoding) if name is None else name)


def _known_name(entry: Entry, forced: bool) -> bytes | None:
    """The name, if reading it needs no code page."""
    if (pinned := _own_field(entry, SHOWN_NAME_FIELD)) is not None:
        return pinned or entry.name
    if mixed_parts(entry):
        return None
    if unicode := _unicode_name(entry):
        return _with_slashes(entry, unicode)
    if entry.name.isascii() or ((entry.flags & UTF8 or not forced) and is_utf8(entry.name)):
        return _with_slashes(entry, entry.name)
    return None


def is_legacy(entry: Entry, forced: bool) -> bool:
    """True of a name that is in a code page, even if the entry is pinned to another."""
    return _known_name(replace(entry, extra=_unpinned(entry)), forced) is None


def _with_slashes(entry: Entry, name: bytes) -> bytes:
    return name if entry.made_by >> 8 == UNIX else name.replace(b"\\", b"/")


def _legacy_bytes(entry: Entry) -> bytes:
    parts = mixed_parts(entry)
    return b"/".join(part for part, in_code_page in parts if in_code_page) if parts else entry.name


def _decoded_name(entry: Entry, encoding: str) -> bytes:
    if parts := mixed_parts(entry):
        return b"/".join(decoded(part, encoding) if legacy else part for part, legacy in parts)
    return _with_slashes(entry, decoded(entry.name, encoding))


def decoded(name: bytes, encoding: str) -> bytes:
    try:
        return name.decode(encoding).encode()
    except UnicodeError:
        return name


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


def _own_field(entry: Entry, kind: int) -> bytes | None:
    if not (field := find_field(entry.extra, kind)):
        return None
    if field[0] > NAME_VERSION:
        raise Unsupported(f"it has names of version {field[0]}, from a newer fusefs; upgrade")
    return field[1:]


def _name_crc(entry: Entry) -> bytes:
    """In a field, this shows that no later program renamed the entry and left the field behind."""
    return crc32(entry.name).to_bytes(4, "little")


def _unicode_name(entry: Entry) -> bytes | None:
    field = find_field(entry.extra, UNICODE_PATH_FIELD)
    if field and field[:5] == b"\1" + _name_crc(entry):
        return field[5:] if is_utf8(field[5:]) else None
    return None


def mixed_parts(entry: Entry) -> list[tuple[bytes, bool]]:
    """Each part of a path that is only partly in a code page, and whether that part is."""
    field = _own_field(entry, MIXED_NAME_FIELD)
    if not field or field[:4] != _name_crc(entry):
        return []
    return [(part[1:], part.startswith(b"?")) for part in field[4:].split(b"/")]


def set_mixed_parts(entry: Entry, parts: Sequence[tuple[bytes, bool]]) -> None:
    path = b"/".join((b"?" if legacy else b"=") + part for part, legacy in parts)
    entry.extra += pack_field(MIXED_NAME_FIELD, bytes([NAME_VERSION]) + _name_crc(entry) + path)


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
    body = bytes([NAME_VERSION]) + (b"" if key == entry.name else key)
    entry.extra = _unpinned(entry) + pack_field(SHOWN_NAME_FIELD, body)


def _unpinned(entry: Entry) -> bytes:
    return without_fields(entry.extra, (SHOWN_NAME_FIELD,))
