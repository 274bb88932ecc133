"""Which bytes a program has been given, so that it cannot save over a change that it has not seen.

Formats share no mark of a file's version: a ZIP's stamps move when it is compacted, and its times
are whole seconds. So this keeps digests, and reads those ranges again before a save.
"""

from msgspec import Struct

from backends.merges import Clashed
from backends.tree import BLOCK, Bytes, Info, Tree, link_path
from fusefs.api.keys import digest


class StaleSave(Clashed):
    """Unlike a clash at the commit, doing the call again would not help."""


def one_name(path: bytes, info: Info | None) -> bytes:
    """The same for all hard links to a file."""
    return link_path(info.link) if info and info.link else path


class Reading(Struct):
    size: int
    mtime_ns: int  # 0 in a format that keeps none
    digests: dict[tuple[int, int], bytes] = {}  # by offset and length

    def note(self, offset: int, data: Bytes) -> None:
        view = memoryview(data)
        for start in range(0, len(view), BLOCK):
            part = view[start : start + BLOCK]
            self.digests[offset + start, len(part)] = digest(part)


class Given:
    def __init__(self) -> None:
        self._files: dict[bytes, Reading] = {}

    def begin(self, path: bytes, info: Info, has_times: bool) -> Reading:
        """The program is about to read this version, which stands in for any earlier one."""
        reading = self._files[path] = Reading(info.size, info.mtime_ns * has_times)
        return reading

    def is_current(self, tree: Tree, path: bytes) -> bool:
        if (reading := self._files.get(path)) is None:
            return True
        info = tree.stat(path)
        if info is None or not info.is_file:
            return True
        if info.size != reading.size or reading.mtime_ns not in (0, info.mtime_ns):
            return False
        file, ranges = tree.open(path), reading.digests.copy()
        return all(digest(file.read(*each)) == known for each, known in ranges.items())

    def check(self, tree: Tree, path: bytes) -> None:
        if not self.is_current(tree, path):
            cure = "read it again before saving over it"
            raise StaleSave([path], "since it was read here, another writer has changed", cure)

    def follow(self, tree: Tree, path: bytes, has_times: bool) -> None:
        """The program has changed that file itself, and so knows what the tree has."""
        if self._files.pop(path, None) and (info := tree.stat(path)) and info.is_file:
            reading, file = self.begin(path, info, has_times), tree.open(path)
            for offset in range(0, info.size, BLOCK):
                reading.note(offset, file.read(offset, BLOCK))

    def forget_below(self, top: bytes) -> None:
        start = top and top + b"/"
        for path in [each for each in list(self._files) if each.startswith(start)]:
            self._files.pop(path, None)
