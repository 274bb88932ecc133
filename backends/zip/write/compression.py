"""Which entries are compressed, and how."""

import errno
import re

from msgspec import Struct

from backends.common.cache import Recent
from backends.errors import Refused
from backends.zip.format.records import DEFLATED, STORED, ZSTANDARD, Entry

# From a name to the method, its default level and its highest. At 5, zlib-ng is within 1% of the
# size that `zip` reaches at 6.
_METHODS = {"deflate": (DEFLATED, 5, 9), "zstd": (ZSTANDARD, 3, 22)}
_REMEMBERED = 1024


class Compression(Struct, frozen=True):
    method: int
    level: int


def parse(text: str | None) -> Compression | None:
    if text in (None, "none"):
        return None
    match = re.fullmatch(r"(deflate|zstd)(?::([0-9]{1,9}))?", text or "")
    if not match:
        raise Refused(
            errno.EINVAL,
            f"a ZIP archive has no compression {text!r}; "
            "use deflate, zstd, deflate:LEVEL, zstd:LEVEL or none",
        )
    method, default, highest = _METHODS[match[1]]
    if not 1 <= (level := int(match[2] or default)) <= highest:
        raise Refused(errno.EINVAL, f"{match[1]} has no level {level}; use 1 to {highest}")
    return Compression(method, level)


class Policy:
    """The choices of one writer."""

    def __init__(self, text: str | None) -> None:
        self.for_new = parse(text)
        # A program may replace a file in steps that span commits, deleting or emptying it first.
        self._former = Recent[bytes, int](_REMEMBERED)

    def note(self, key: bytes, old: Entry | None) -> None:
        """The entry at `key` is about to be removed or replaced."""
        if old is not None and old.method != STORED:
            self._former.put(key, old.method)

    def in_place_of(self, key: bytes, old: Entry | None) -> Compression | None:
        """For data that replaces `old`. None if that was not compressed."""
        self.note(key, old)
        if (former := self._former.get(key)) is None:
            return None
        if self.for_new and self.for_new.method in (DEFLATED, former):
            return self.for_new
        return parse("deflate")
