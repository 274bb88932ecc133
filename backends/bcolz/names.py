"""Handing out the names of one host directory during a commit."""

import errno

from backends.bcolz.attrs import (
    attributes_paths,
)
from backends.bcolz.format.marker import MARKER, SHIPPED
from backends.bcolz.view import ESCAPE, ROOTDIRS, Directory
from backends.common.paths import split
from backends.errors import Refused
from backends.folder.host import shown
from backends.folder.plan import JOURNAL
from backends.tree import NAME_MAX, Tree, join

LONGEST_STEM = NAME_MAX - len(ESCAPE)
META_FILES = (b"sizes", b"storage")
_OURS = (ROOTDIRS, MARKER, JOURNAL, *attributes_paths(SHIPPED))


class NameAllocator:
    def __init__(self, host: Tree, old: Directory | None, place: bytes) -> None:
        self._host, self._old, self._place = host, old, place
        self.reserved = {b"", b".", b"..", *_OURS}
        if split(place)[1] == b"meta":
            self.reserved.update(META_FILES)
        self.vacated: set[bytes] = set()
        self.given: set[bytes] = set()

    def exists(self, name: bytes) -> bool:
        """Whether the name will exist after the commit, as far as that is planned yet."""
        if name in self.given:
            return True
        if self._old is None or name in self.vacated:
            return False
        return self._old.hides(name) or self._host.stat(join(self._old.place, name)) is not None

    def is_free(self, name: bytes) -> bool:
        return name not in self.reserved and not name.startswith(ESCAPE) and not self.exists(name)

    def take(self, name: bytes) -> bytes:
        self.given.add(name)
        return join(self._place, name)

    def take_or_escape(self, name: bytes, *, must_escape: bool = False) -> bytes:
        if not must_escape and self.is_free(name):
            return self.take(name)
        if len(name) > LONGEST_STEM:
            is_taken = not must_escape and not name.startswith(ESCAPE)
            raise taken_by_dataset(name) if is_taken else too_long_to_escape(name)
        return self.take(ESCAPE + name)


def too_long_to_escape(name: bytes) -> Refused:
    return Refused(
        errno.ENAMETOOLONG,
        f"{shown(name)} has to be stored behind the prefix {shown(ESCAPE)}; "
        f"give it a name of at most {LONGEST_STEM} bytes",
    )


def taken_by_dataset(name: bytes) -> Refused:
    return Refused(errno.EEXIST, f"the name {shown(name)} belongs to a dataset's folder")
