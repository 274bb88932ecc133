"""What the directories of one commit share: the old tree, and who may take over an array."""

from collections.abc import Sequence

from backends.bcolz.commit.edits import Edits
from backends.bcolz.format.marker import Marker
from backends.bcolz.tree import DatasetTree
from backends.bcolz.view import Entry, Folder, View
from backends.changes import Change
from backends.common.paths import split
from backends.folder.staging import new_path


class Surroundings:
    def __init__(self, view: View, marker: Marker, edits: Edits, changes: Sequence[Change]) -> None:
        self.tree, self.view, self.marker, self.edits = DatasetTree(view), view, marker, edits
        self._changes = {change.path: change for change in changes}
        self._movers: dict[bytes, bytes] = {}
        self._heirs: dict[bytes, bytes] = {}
        self._parents: dict[bytes, Entry | None] = {}
        for change in changes:
            if change.info and change.info.is_dir and change.source:
                self._movers[change.source] = change.path
        for change in changes:
            if change.info and change.info.is_file and change.source:
                stays_at = new_path(change.source, self._changes, self._movers)
                self._heirs.setdefault(change.source, stays_at or change.path)

    def source(self, path: bytes) -> Entry | None:
        directory, name = split(path)
        if directory not in self._parents:
            self._parents[directory] = self.view.resolve(directory)
        parent = self._parents[directory]
        return self.view.lookup(parent, name) if isinstance(parent, Folder) else None

    def may_take(self, source: bytes, path: bytes) -> bool:
        """Whether the file at a new path may have the stored parts of an old one, not a copy."""
        return self._heirs.get(source, path) == path
