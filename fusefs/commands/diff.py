"""What differs between two trees."""

from collections.abc import Iterator
from itertools import chain, islice

from backends.tree import Difference, Info, Reader, Tree, join

_Pair = tuple[bytes, Info | None, Info | None]

# For one directory, a list of the whole tree's changes is the quicker way only while it is short.
_FEW_CHANGES = 1000
_SMALL_FILE = 64 << 10


def differences(old: Tree, new: Tree, top: bytes = b"") -> list[Difference]:
    """Entries added, removed, or changed in content, type, mode, owner or attributes; not times."""
    return sorted(_differences(old, new, top), key=lambda each: each.path)


def differs(old: Tree, new: Tree, top: bytes) -> bool:
    return next(_differences(old, new, top), None) is not None


def _differences(old: Tree, new: Tree, top: bytes) -> Iterator[Difference]:
    for path, before, after in candidates(old, new, top):
        if before is None or after is None:
            if before is not after:
                yield Difference("A" if before is None else "D", path)
        elif path and not _same(old, new, path, before, after):
            yield Difference("M", path)


def candidates(old: Tree, new: Tree, top: bytes = b"") -> Iterator[_Pair]:
    """Every path at or below `top` that may differ in any way, with what each tree has there."""
    _, before, after = first = top, old.stat(top), new.stat(top)
    paths = new.changed_since(old) if before and after and before.is_dir and after.is_dir else None
    if paths is not None and top:
        few = list(islice(paths, _FEW_CHANGES))
        below = (path for path in few if path == top or path.startswith(top + b"/"))
        paths = below if len(few) < _FEW_CHANGES else None
    if paths is None:
        return _walk_both(old, new, first)
    # In order, since each lookup then finds its nodes in the cache.
    return ((path, old.stat(path), new.stat(path)) for path in sorted(set(paths)))


def _walk_both(old: Tree, new: Tree, first: _Pair) -> Iterator[_Pair]:
    pending = [first]
    while pending:
        path, before, after = pair = pending.pop()
        yield pair
        if before and after and before.stamp is not None and before.stamp == after.stamp:
            continue
        olds = dict(old.list(path)) if before and before.is_dir else {}
        news = dict(new.list(path)) if after and after.is_dir else {}
        pending += ((join(path, name), olds.get(name), news.get(name)) for name in olds | news)


def _same(old: Tree, new: Tree, path: bytes, before: Info, after: Info) -> bool:
    if (before.access, before.target, before.rdev) != (after.access, after.target, after.rdev):
        return False
    if not before.is_file or (before.stamp is not None and before.stamp == after.stamp):
        return True
    # Any write moves the ctime. Without this, a file's log would read all of it for every root.
    if before == after and before.size > _SMALL_FILE and before.ctime_ns % 10**9:
        return True
    return before.size == after.size and same_content(old.open(path), new.open(path))


def same_content(one: Reader, other: Reader) -> bool:
    """Skips what is a hole in both."""
    if one.size != other.size:
        return False
    if (known := one.equals(other)) is not None or (known := other.equals(one)) is not None:
        return known
    done = 0
    for start, end in sorted(chain(one.data_ranges(), other.data_ranges())):
        start, done = max(start, done), max(end, done)
        blocks = zip(one.blocks(start, end), other.blocks(start, end), strict=True)
        if any(bytes(ours) != bytes(theirs) for ours, theirs in blocks):
            return False
    return True
