"""From the keys below a prefix to directories and files."""

import errno
import os
import re
import stat
from collections.abc import Iterable
from itertools import count
from zlib import crc32

from backends.common.paths import ancestors, fitted, split
from backends.common.pool import Jobs
from backends.common.remote import Meta, Remote
from backends.errors import Damaged, Refused
from backends.formats import FORMATS
from backends.tree import Info, join

# Each directory's entries by name. A file's stamp is its object's `Meta`.
Directories = dict[bytes, dict[bytes, Info]]

_SECOND = 10**9


def refuse_other_stores(location: str, objects: Iterable[Meta], is_written: bool) -> None:
    """What is left of a store must not pass for data, nor may a writer mix data into one."""
    for format in (each for each in FORMATS if each.own_keys):
        pattern, kind = re.compile(f"(.*/)?(?:{format.own_keys})"), format.name.title()
        for match in filter(None, (pattern.fullmatch(each.name) for each in objects)):
            if not match[1]:
                raise Damaged(
                    f"{location} has the files of a {kind} store, whole or damaged, such as "
                    f"{match[0]}; it cannot be used as plain objects"
                )
            if is_written:
                raise Refused(
                    errno.EEXIST,
                    f"{location} has a {kind} store's files in {match[1]}; choose another prefix",
                )


def file_info(meta: Meta) -> Info:
    """A bucket's times have whole seconds, in which an object can be replaced by one of its size.

    So the fraction is made from the ETag, and a copy that keeps the time knows its version.
    """
    fraction = crc32(meta.stamp.e_tag.encode()) % (_SECOND - 1) + 1 if meta.stamp.e_tag else 0
    return _info(stat.S_IFREG | 0o644, meta.time_ns // _SECOND * _SECOND + fraction, meta)


def directory_info(time_ns: int) -> Info:
    return _info(stat.S_IFDIR | 0o755, time_ns // _SECOND * _SECOND)


def _info(mode: int, time_ns: int, meta: Meta | None = None) -> Info:
    size = meta.size if meta else 0
    return Info(mode, size, os.geteuid(), os.getegid(), time_ns, time_ns, time_ns, stamp=meta)


def arranged(remote: Remote, objects: list[Meta], jobs: Jobs) -> Directories:
    paths = {each: b"/".join(map(fitted, each.name.encode().split(b"/"))) for each in objects}
    markers = _markers(remote, objects, jobs)
    directories: Directories = {b"": {}}
    # The newest first, so that a directory has the time of the last change below it.
    for each in sorted(objects, key=lambda each: -each.time_ns):
        deepest = paths[each] if each in markers else split(paths[each])[0]
        for path in () if deepest in directories else (*ancestors(deepest), deepest):
            if path not in directories:
                directories[path] = {}
                parent, name = split(path)
                directories[parent][name] = directory_info(each.time_ns)
    displaced = []
    for each in (each for each in objects if each not in markers):
        parent, name = split(paths[each])
        if name in directories[parent]:
            displaced.append((parent, name, each))
        else:
            directories[parent][name] = file_info(each)
    for parent, name, each in displaced:
        spellings = (fitted(name, b"~%d" % number) for number in count(1))
        free = next(other for other in spellings if other not in directories[parent])
        directories[parent][free] = file_info(each)
    return directories


def _markers(remote: Remote, objects: list[Meta], jobs: Jobs) -> set[Meta]:
    """The empty objects that stand for folders. obstore drops the slash that would tell."""
    empty = [each for each in objects if not each.size]
    below = jobs.map(lambda each: remote.list(each.name, at_most=1), empty)
    return {each for each, found in zip(empty, below, strict=True) if found}


def files_at(directories: Directories, path: bytes, info: Info) -> list[tuple[bytes, Info]]:
    """The file itself, or all below a directory, in the order of a walk by name."""
    found, pending = [], [(path, info)]
    while pending:
        path, info = entry = pending.pop()
        if info.is_dir:
            entries = sorted(directories[path].items(), reverse=True)
            pending += [(join(path, name), each) for name, each in entries]
        else:
            found.append(entry)
    return found
