"""Writing a path whose parts came from a code page, without writing our reading of them.

The archive does not say which code page its names are in. If a rename or an edit stored the guess
as UTF-8, a wrong one could never be put right. So each part of a path that the user did not change
keeps its bytes. Where the user adds a part that is not ASCII, an extra field says which is which.
"""

import re
import stat
from contextlib import suppress
from itertools import zip_longest

from msgspec import Struct
from msgspec.structs import replace

from backends.common.paths import fitted, split, traced
from backends.tree import join
from backends.zip.format import names
from backends.zip.format.catalog import Catalog
from backends.zip.format.encoding import is_utf8
from backends.zip.format.metadata import set_mode
from backends.zip.format.records import UNIX, UTF8, Entry, without_fields


class _Part(Struct, frozen=True):
    """One name in the path of an old entry, which is not marked as UTF-8."""

    shown: bytes
    stored: bytes
    separator: bytes  # the one after it
    entry: Entry
    is_legacy: bool = True  # False where it is read as UTF-8


class Spelling:
    """Names the entries of one commit."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self.moves: dict[bytes, bytes] = {}  # from the new path of a directory to its old one
        self._folders: dict[bytes, _Part | None] = {}

    def respell(self, entry: Entry, key: bytes, source: bytes | None) -> None:
        """Give an entry that is named `key`, and has its mode, the old bytes of that name."""
        if key.isascii():
            return
        path = key.removesuffix(b"/")
        shown, kept = path.split(b"/"), self._kept_parts(path, source)
        legacy = [part if part and part.is_legacy else None for part in kept]
        if not any(legacy):
            if any(kept):
                entry.flags &= ~UTF8
            return
        encoding, forced = self._catalog.encoding, self._catalog.forced_encoding
        assert encoding is not None
        new = _spelled(entry, shown, legacy, key != path, encoding)
        has_own_words = any(not (p or s.isascii()) for p, s in zip(legacy, shown, strict=True))
        if has_own_words or names.key_of(new, encoding, forced) != key:
            parts = zip_longest(legacy, key.split(b"/"))
            names.set_mixed_parts(new, [(p.stored, True) if p else (s, False) for p, s in parts])
        if names.key_of(new, encoding, forced) == key:
            entry.name, entry.flags, entry.extra = new.name, new.flags, new.extra
            entry.made_by, entry.external = new.made_by, new.external

    def _kept_parts(self, path: bytes, source: bytes | None) -> list[_Part | None]:
        """For each name in the path, the part that it was in the old tree."""
        # Entries of one directory may spell it differently, so an entry's own spelling comes first.
        own = self._parts_at(self._old_path(path))
        if source is not None:
            own |= {at: part for at, part in self._parts_at(source).items() if part}
        kept, here = [], b""
        for name in path.split(b"/"):
            here, part = join(here, name), None
            moved_from = source if here == path else self.moves.get(here)
            for old in () if name.isascii() else (moved_from, self._old_path(here)):
                if old is not None and split(old)[1] == name and not part:
                    part = own[old] if old in own else self._folder(old)
            kept.append(part)
        return kept

    def _old_path(self, path: bytes) -> bytes:
        folder, name = split(path)
        return join(traced(folder, self.moves) or b"", name)

    def _folder(self, path: bytes) -> _Part | None:
        if path not in self._folders:
            first = next(self._catalog.below(path + b"/"), None)
            self._folders[path] = first and self._parts_at(first[0].removesuffix(b"/")).get(path)
        return self._folders[path]

    def _parts_at(self, path: bytes) -> dict[bytes, _Part | None]:
        """From `path` and each directory above it to its part in the entry at `path`."""
        if not (entry := self._catalog.entry(path) or self._catalog.entry(path + b"/")):
            return {}
        found, here = {}, b""
        for name, part in zip_longest(path.split(b"/"), self._parts(entry)):
            if name is not None:
                here = join(here, name)
                found[here] = part if part and part.shown == name else None
        return found

    def _parts(self, entry: Entry) -> list[_Part | None]:
        encoding = self._catalog.encoding
        if encoding and (mixed := names.mixed_parts(entry)):
            return [
                _Part(fitted(names.decoded(part, encoding)), part, b"", entry) if legacy else None
                for part, legacy in mixed
            ]
        if encoding and names.is_legacy(entry, self._catalog.forced_encoding):
            return [*_split(entry, encoding)]
        if entry.flags & UTF8 or not is_utf8(entry.name):
            return []
        return [replace(part, is_legacy=False) for part in _split(entry, "utf-8")]


def _split(entry: Entry, encoding: str) -> list[_Part]:
    pieces = re.split(rb"(/)" if entry.made_by >> 8 == UNIX else rb"([/\\])", entry.name)
    parts, stored = [], b""
    for piece, separator in zip_longest(pieces[::2], pieces[1::2], fillvalue=b""):
        stored += piece
        try:
            shown = stored.decode(encoding).encode()
        except UnicodeError:
            stored += separator  # in Shift-JIS a backslash may be half of a character
            continue
        if shown not in (b"", b".", b".."):
            parts.append(_Part(fitted(shown), stored, separator, entry))
        stored = b""
    return parts


def _spelled(
    entry: Entry, shown: list[bytes], kept: list[_Part | None], is_dir: bool, encoding: str
) -> Entry:
    """A copy with the name that other programs will see, which they read by the entry's host."""
    model = [part for part in kept if part][-1].entry
    new, mode = replace(entry, flags=entry.flags & ~UTF8), entry.external >> 16
    new.extra = without_fields(new.extra, names.NAME_FIELDS)
    if not stat.S_ISLNK(mode):
        new.made_by = model.made_by
        set_mode(new, mode, keep_host=True)
    is_unix = new.made_by >> 8 == UNIX
    has_backslashes = b"/" not in model.name and len(_split(model, encoding)) > 1
    usual = b"\\" if has_backslashes and not is_unix else b"/"
    pieces = []
    for name, part in zip(shown, kept, strict=True):
        stored = part.stored if part else name
        if not part:
            with suppress(UnicodeError):
                stored = name.decode().encode(encoding)
        pieces += [stored, part.separator if part and part.separator and not is_unix else usual]
    new.name = b"".join(pieces if is_dir else pieces[:-1])
    return new
