"""The tree that GNU tar would leave, after extracting the members in order."""

import errno
import os
import stat
from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from backends.common.paths import split
from backends.errors import Refused
from backends.tar.members import Entry
from backends.tree import NAME_MAX, join

_PATH_MAX = 4095
_MAX_LINKS = 40


class Catalog(Struct):
    entries: list[Entry]  # the first is the root
    directories: dict[bytes, dict[bytes, int]]  # by path: each name's place in `entries`
    left_out: list[tuple[bytes, str]]  # the members that GNU tar would refuse, and why

    def find(self, path: bytes) -> int | None:
        above, name = split(path)
        return self.directories.get(above, {}).get(name) if path else 0


def extract(members: Iterable[tuple[bytes, Entry | bytes]], mtime_ns: int) -> Catalog:
    """`mtime_ns` is for the directories that the tar does not list."""
    extraction = _Extraction(Entry(stat.S_IFDIR | 0o755, os.getuid(), os.getgid(), mtime_ns))
    catalog = extraction.catalog
    for name, member in members:
        try:
            extraction.add(name, member)
        except Refused as error:
            catalog.left_out.append((name, str(error)))
    for names in catalog.directories.values():
        for number in names.values():
            catalog.entries[number].nlink += 1
    return catalog


def _names(path: bytes) -> list[bytes]:
    return [name for name in path.split(b"/") if name not in (b"", b".")]


class _Extraction:
    def __init__(self, implied: Entry) -> None:
        self._implied = implied
        self.catalog = Catalog([replace(implied)], {b"": {}}, [])

    def add(self, path: bytes, member: Entry | bytes) -> None:
        names, entries = _names(path), self.catalog.entries
        if b".." in names:
            raise Refused(errno.EINVAL, "its name has '..' in it")
        if len(path) > _PATH_MAX or 0 in path or any(len(name) > NAME_MAX for name in names):
            raise Refused(errno.ENAMETOOLONG, "no file can have its name")
        if isinstance(member, bytes):
            number = self._linked(member)
        else:
            if stat.S_ISLNK(member.mode) and not 0 < member.size <= _PATH_MAX:
                raise Refused(errno.EINVAL, "no symlink can have its target")
            number = len(entries)
            entries.append(member)
        if names:
            self._put(self._directory(names[:-1], makes=True), names[-1], number)
        elif stat.S_ISDIR(entries[number].mode):
            entries[0] = entries[number]
        else:
            raise Refused(errno.EISDIR, "it has no name")

    def _put(self, above: bytes, name: bytes, number: int) -> None:
        path, directories = join(above, name), self.catalog.directories
        if stat.S_ISDIR(self.catalog.entries[number].mode):
            directories.setdefault(path, {})
        elif directories.get(path):
            raise Refused(errno.EISDIR, "a directory with entries has its name")
        else:
            directories.pop(path, None)
        directories[above][name] = number

    def _linked(self, path: bytes) -> int:
        names = _names(path)
        while b".." in names:
            del names[: names.index(b"..") + 1]
        number = names and self.catalog.find(join(self._directory(names[:-1], False), names[-1]))
        if not number or stat.S_ISDIR(self.catalog.entries[number].mode):
            raise Refused(errno.ENOENT, "it is a hard link to no earlier file")
        return number

    def _directory(self, names: list[bytes], makes: bool) -> bytes:
        """Follows only symlinks that lead downwards, since GNU tar makes the others last."""
        entries, directories = self.catalog.entries, self.catalog.directories
        here, links = b"", 0
        rest = [(name, makes) for name in reversed(names)]
        while rest:
            name, may_make = rest.pop()
            number, below = directories[here].get(name), join(here, name)
            if number is None and may_make:
                entries.append(replace(self._implied))
                self._put(here, name, len(entries) - 1)
            if below in directories:
                here = below
                continue
            target, links = entries[number].target if number else b"", links + 1
            if target[:1] in (b"", b"/") or b".." in _names(target) or links > _MAX_LINKS:
                raise Refused(errno.ENOTDIR, "its path leads through what is no directory")
            rest += [(step, False) for step in reversed(_names(target))]
        return here
