"""The calls of a local file system, as changes to records. Each makes the parents that it needs."""

import errno
import os
import stat
import time

from msgspec.structs import replace

from backends.changes import Content
from backends.common.paths import split, upwards
from backends.tree import Info, Tree, join
from fusefs.api.keys import LeadsNowhere, failure, find, resolve
from fusefs.api.records import Records


def locate(tree: Tree, path: bytes, follows_last: bool = True) -> tuple[bytes, Info | None]:
    try:
        return resolve(tree, path, follows_last)
    except LeadsNowhere:
        raise failure(errno.ENOENT, path) from None


def existing(tree: Tree, path: bytes, follows_last: bool = True) -> tuple[bytes, Info]:
    place, info = locate(tree, path, follows_last)
    if info is None:
        raise failure(errno.ENOENT, path)
    return place, info


def check_writable(tree: Tree, path: bytes, mode: str) -> tuple[bytes, Info | None]:
    place, info = locate(tree, path, follows_last=mode != "xb")
    if info and (mode == "xb" or not info.is_file):
        raise failure(errno.EISDIR if info.is_dir and mode != "xb" else errno.EEXIST, path)
    return place, info


def write(records: Records, path: bytes, content: Content, mode: str) -> None:
    """A file that is there keeps its mode, its owner and its other names."""
    place, old = check_writable(records, path, mode)
    if old is None:
        records.make(place, None, stat.S_IFREG | 0o666 & ~records.umask, content)
    elif mode == "ab":
        records.append(place, content)
    else:
        records.alter(place, replace(old, size=content.size, mtime_ns=time.time_ns()), content)


def make_directory(records: Records, path: bytes) -> None:
    place, old = locate(records, path, follows_last=False)
    if old:
        raise failure(errno.EEXIST, path)
    records.make(place, None, stat.S_IFDIR | 0o777 & ~records.umask)


def symlink(records: Records, target: bytes, path: bytes) -> None:
    """The link is stored as a relative one, so that it also holds in a mount."""
    place, _ = check_writable(records, path, "xb")
    target = os.path.relpath(b"/" + target, b"/" + split(place)[0])
    records.make(place, None, stat.S_IFLNK | 0o777, target=target)


def remove(records: Records, path: bytes, depth: int | None) -> None:
    """A directory goes only if nothing lies more than `depth` below it. No symlink is entered."""
    place, info = existing(records, path, follows_last=False)
    if info.is_dir and depth is not None:
        deepest = len(place and place.split(b"/")) + depth
        if any(each.count(b"/") >= deepest for each, _ in records.walk(place)):
            raise failure(errno.ENOTEMPTY, path)
    records.remove(place)


def destination(records: Records, path: bytes, target: bytes, into: bool) -> bytes:
    """Where `shutil.move` would put the entry: into `target`, if that is a directory."""
    source, info = existing(records, path, follows_last=False)
    if info.is_dir and locate(records, target, follows_last=False)[0] == source:
        return source
    _, found = find(records, target)
    into |= bool(found and found.is_dir)
    wanted = join(target, split(path)[1]) if into else target
    place, old = locate(records, wanted, follows_last=False)
    if not source or (source in upwards(place) and (into or place != source)):
        raise OSError(errno.EINVAL, "cannot move a path onto or into itself", os.fsdecode(target))
    if old and place != source and (info.is_dir or old.is_dir or into):
        raise failure(errno.EEXIST, wanted)
    return source if old and old.link and old.link == info.link else place
