"""What planning needs to know: about the whole commit, and about one directory in it."""

from collections.abc import Sequence

from msgspec import Struct

from backends.bcolz.commit.datasets import NestedDataset
from backends.bcolz.commit.edits import Edits
from backends.bcolz.format.marker import Marker
from backends.bcolz.format.metadata import Field
from backends.bcolz.tree import DatasetTree
from backends.bcolz.view import Directory, Entry, PlainEntry, View
from backends.changes import Change
from backends.common.paths import split
from backends.folder.staging import new_path
from backends.tree import join


class CommitContext:
    """What all directories of a commit share: the old tree, and the edits collected so far.

    When several new files come from one old array, only one can take over its chunk files. That
    *successor* is the file that stays where it was, or else the first. The others are copies.
    """

    def __init__(self, view: View, marker: Marker, edits: Edits, changes: Sequence[Change]) -> None:
        self.tree, self.view, self.marker, self.edits = DatasetTree(view), view, marker, edits
        self._changes = {change.path: change for change in changes}
        self._movers: dict[bytes, bytes] = {}
        self._successors: dict[bytes, bytes] = {}
        self._parents: dict[bytes, Entry | None] = {}
        for change in changes:
            if change.info and change.info.is_dir and change.source:
                self._movers[change.source] = change.path
        for change in changes:
            if change.info and change.info.is_file and change.source:
                stays_at = new_path(change.source, self._changes, self._movers)
                self._successors.setdefault(change.source, stays_at or change.path)

    def source(self, path: bytes) -> Entry | None:
        directory, name = split(path)
        if directory not in self._parents:
            self._parents[directory] = self.view.resolve(directory)
        parent = self._parents[directory]
        return self.view.lookup(parent, name) if isinstance(parent, Directory) else None

    def may_reuse_chunks(self, source: bytes, path: bytes) -> bool:
        """Whether the file at `path` may take over the stored files of the old `source`."""
        return self._successors.get(source, path) == path


class DirectoryContext(Struct, frozen=True):
    """One directory in a commit: where it was, and where it will be."""

    path: bytes  # in the mount
    old_path: bytes | None
    place: bytes  # in the host folder
    old: Directory | None
    nested: NestedDataset | None = None  # the dataset whose columns it holds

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
        if isinstance(entry, PlainEntry) or (isinstance(entry, Directory) and not entry.field):
            return self.old is not None and entry.place == join(self.old.place, name)
        return False

    def rebased(self, place: bytes) -> bytes:
        """Where something stored below this directory is, once the directory has moved."""
        rest = place[len(self.old.place) if self.old else 0 :].lstrip(b"/")
        return join(self.place, rest) if rest else self.place
