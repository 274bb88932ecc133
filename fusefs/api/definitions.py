"""The metadata under which a program writes an array's chunks.

zarr reads an array's document once, and the program then holds the array for as long as it likes.
Its session moves on to others' commits meanwhile, so a clash at the commit would not be seen.
"""

from collections.abc import Iterable

from backends import arrays
from backends.common.paths import split
from backends.merges import Clashed
from backends.tree import Bytes, Tree, join
from fusefs.api.records import Records


class Definitions:
    def __init__(self) -> None:
        # Each with the last base on which it was known to hold.
        self._seen: dict[bytes, tuple[bytes, Tree | None]] = {}

    def note(self, path: bytes, data: Bytes | None, base: Tree | None) -> None:
        """The program has read or written that document."""
        directory, name = split(path)
        text = bytes(data or b"")
        self._seen.pop(path, None)
        if name in arrays.CONSOLIDATED and b'"metadata"' in text:
            self.forget(directory)  # it may now open the arrays from this list
        elif name in arrays.DEFINITIONS and text:
            self._seen[path] = text, base

    def forget(self, top: bytes) -> None:
        start = top and top + b"/"
        self._seen = {
            path: x for path, x in self._seen.copy().items() if not path.startswith(start)
        }

    def check(self, records: Records, written: Iterable[bytes]) -> None:
        """Raise if chunks are written for an array that has become another since it was seen."""
        for path in written if self._seen else ():
            for document in (
                join(x, name) for x in arrays.homes(path) for name in arrays.DEFINITIONS
            ):
                text, base = self._seen.get(document, (b"", records.base))
                if base is not records.base and not arrays.is_metadata(path):
                    if arrays.redefines(text, arrays.read(records, document)):
                        what = "since its array was opened, another commit has changed"
                        raise Clashed([document], what, "open the array again")
                    self._seen[document] = text, records.base
