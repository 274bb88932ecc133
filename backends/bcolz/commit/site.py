"""One directory in a commit: where it was, and where it is to be."""

from msgspec import Struct

from backends.bcolz.commit.datasets import Nested
from backends.bcolz.format.metadata import Field
from backends.bcolz.view import Entry, Folder, Plain
from backends.tree import join


class Site(Struct, frozen=True):
    path: bytes  # in the mount
    old_path: bytes | None
    place: bytes  # in the host folder
    old: Folder | None
    nested: Nested | None = None  # the dataset whose columns it holds

    @property
    def field(self) -> Field:
        return self.old.field if self.old and self.nested else ()

    @property
    def is_rebuilt(self) -> bool:
        """A group of columns that leaves its dataset is made anew, as a folder of arrays."""
        return bool(self.old and self.old.field and not self.nested)

    def old_name(self, name: bytes) -> bytes | None:
        return None if self.old_path is None else join(self.old_path, name)

    def holds(self, entry: Entry, name: bytes) -> bool:
        """Whether the entry is stored as itself, under that name."""
        if isinstance(entry, Plain) or (isinstance(entry, Folder) and not entry.field):
            return self.old is not None and entry.place == join(self.old.place, name)
        return False

    def rebased(self, place: bytes) -> bytes:
        """Where something stored below this directory is, once the directory has moved."""
        rest = place[len(self.old.place) if self.old else 0 :].lstrip(b"/")
        return join(self.place, rest) if rest else self.place
