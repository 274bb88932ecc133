"""Going up the paths of `tree.py`, and fitting names to them."""

from collections.abc import Iterator, Mapping
from zlib import crc32

from backends.tree import NAME_MAX


def split(path: bytes) -> tuple[bytes, bytes]:
    directory, _, name = path.rpartition(b"/")
    return directory, name


def upwards(path: bytes) -> Iterator[bytes]:
    """A path and the directories above it, nearest first and without the root."""
    while path:
        yield path
        path = path.rpartition(b"/")[0]


def above(path: bytes) -> Iterator[bytes]:
    return upwards(path.rpartition(b"/")[0])


def ancestors(path: bytes) -> list[bytes]:
    """From the root down to the parent."""
    return [*above(path), b""][::-1] if path else []


def traced(path: bytes, places: Mapping[bytes, bytes | None]) -> bytes | None:
    """`path`, with the nearest of `places` that it is at or below swapped for its value."""
    for top in upwards(path) if places else ():
        if top in places:
            other = places[top]
            return other and other + path[len(top) :]
    return path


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
