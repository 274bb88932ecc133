"""Going up the paths of `tree.py`."""

from collections.abc import Iterator, Mapping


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
