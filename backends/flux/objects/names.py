"""The one-to-one rule between file names and the components of keys.

A name may hold `.` and bytes that are not UTF-8, which a key cannot; a key may hold `/`, which a
name cannot. The side that cannot has `%XX`. Text that already looks like such an escape makes room
for it by gaining a `25` after its `%`. Every other `%` is an ordinary character.
"""

import hashlib
import re

from backends.tree import NAME_MAX

ALIAS_MARK = b"%~"

_HIGH = "[89A-F][0-9A-F]"
_ESCAPES = rf"%((?:25)*)(?:2[EF]|{_HIGH}(?:%\1{_HIGH})*)"
_IN_NAME = re.compile(rf"{_ESCAPES}|[.\udc80-\udcff]")
_IN_KEY = re.compile(rf"{_ESCAPES}|/")


def key_of(name: bytes) -> str:
    text = name.decode("utf-8", "surrogateescape")
    if "%" not in text and text.isascii():
        return text.replace(".", "%2E")
    return _IN_NAME.sub(lambda found: _respell(found, 1), text)


def name_of(key: str) -> bytes | None:
    """None if no file name spells this key, so that it needs an alias."""
    if "." in key or "\0" in key:
        return None
    text = key.replace("%2E", ".")
    if "%" in text or "/" in text:
        text = _IN_KEY.sub(lambda found: _respell(found, -1), key)
    name = text.encode("utf-8", "surrogateescape")
    return name if len(name) <= NAME_MAX and name not in (b"", b".", b"..") else None


def alias_of(key: str, attempt: int = 0) -> bytes:
    """A name for a key that has none. Only the key's directory can turn it back."""
    start = re.sub(r"[/\0]", "_", key[:50]).encode()
    digest = hashlib.sha256(f"{attempt}:{key}".encode()).hexdigest()[:16]
    return start + ALIAS_MARK + digest.encode()


def _respell(found: re.Match[str], step: int) -> str:
    """Move each escaped byte one level up or down. Level 0 is the byte itself, 1 is `%XX`."""
    if found[1] is None:
        level, text = 0, found[0]
    else:
        level = 1 + len(found[1]) // 2
        raw = bytes.fromhex(found[0].replace("%" + found[1], ""))
        text = raw.decode("utf-8", "surrogateescape")
    parts = []
    for character in text:
        if character == "/":
            new = level - step
        elif character == "." or "\udc80" <= character <= "\udcff":
            new = level + step
        else:
            new = level  # escapes that spell valid UTF-8 stand for nothing but themselves
        raw = character.encode("utf-8", "surrogateescape")
        parts += [f"%{'25' * (new - 1)}{byte:02X}" for byte in raw] if new else [character]
    return "".join(parts)
