"""What differs between two trees."""

from collections.abc import Iterator
from itertools import chain

from backends.tree import Difference, Info, Reader, Tree, join

_Pair = tuple[bytes, Info | None, Info | None]


def differences(old: Tree, new: Tree) -> list[Difference]:
    """Entries added, removed, or changed in content, type, mode, owner or attributes; not times."""
    found = []
    for path, before, after in candidates(old, new):
        if before is None or after is None:
            if before is not after:
                found.append(Difference("A" if before is None else "D", path))
        elif path and not (_same_metadata(before, after) and _same(old, new, path, before, after)):
            found.append(Difference("M", path))
    return sorted(found, key=lambda each: each.path)


def candidates(old: Tree, new: Tree) -> Iterator[_Pair]:
    """Every path that may differ in any way, with what each tree has there."""
    paths = new.changed_since(old)
    if paths is None:
        return _walk_both(old, new)
    return ((path, old.stat(path), new.stat(path)) for path in set(paths))


def _walk_both(old: Tree, new: Tree) -> Iterator[_Pair]:
    pending: list[_Pair] = [(b"", old.stat(b""), new.stat(b""))]
    while pending:
        path, before, after = pair = pending.pop()
        yield pair
        if before and after and before.stamp is not None and before.stamp == after.stamp:
            continue
        olds = dict(old.list(path)) if before and before.is_dir else {}
        news = dict(new.list(path)) if after and after.is_dir else {}
        pending += ((join(path, name), olds.get(name), news.get(name)) for name in olds | news)


def _same_metadata(one: Info, other: Info) -> bool:
    fields = ("mode", "uid", "gid", "target", "rdev", "xattrs")
    return all(getattr(one, field) == getattr(other, field) for field in fields)


def _same(old: Tree, new: Tree, path: bytes, before: Info, after: Info) -> bool:
    if not before.is_file or (before.stamp is not None and before.stamp == after.stamp):
        return True
    return before.size == after.size and same_content(old.open(path), new.open(path))


def same_content(one: Reader, other: Reader) -> bool:
    """Skips what is a hole in both."""
    if one.size != other.size:
        return False
    done = 0
    for start, end in sorted(chain(one.data_ranges(), other.data_ranges())):
        start, done = max(start, done), max(end, done)
        blocks = zip(one.blocks(start, end), other.blocks(start, end), strict=True)
        if any(bytes(ours) != bytes(theirs) for ours, theirs in blocks):
            return False
    return True
