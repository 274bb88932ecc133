"""The file that marks a folder as a bcolz store, and says how new datasets are laid out."""

from msgspec import Struct

from backends.bcolz.format import documents
from backends.errors import Damaged, Unsupported
from backends.tree import Tree

MARKER = b".bcolz-store.json"
SHIPPED, SUPERCHUNK = LAYOUTS = ("shipped", "superchunk")
_VERSION = 1


class Marker(Struct, frozen=True):
    layout: str = SHIPPED
    root_array: bool = False  # the folder itself was an array, so `array.npy` goes back there

    def __post_init__(self) -> None:
        if self.layout not in LAYOUTS:
            raise Unsupported(f"there is no layout {self.layout!r}; use {' or '.join(LAYOUTS)}")

    def encode(self) -> bytes:
        values = {"version": _VERSION, "layout": self.layout}
        return documents.Document(
            values | ({"root_array": True} if self.root_array else {})
        ).encode()


def read_marker(folder: Tree) -> Marker | None:
    if folder.stat(MARKER) is None:
        return None
    name = MARKER.decode()
    text = documents.read(folder.open(MARKER))
    values = documents.parse(text, name, allow_yaml=False).values
    version = values.get("version")
    if type(version) is not int or version < 1:
        raise Damaged(f"{name} has no valid version")
    if version > _VERSION:
        raise Unsupported(f"{name} has version {version}; upgrade fusefs to open this store")
    layout = values.get("layout", SHIPPED)
    if layout not in LAYOUTS:
        raise Damaged(f"{name} has no valid layout")
    return Marker(layout, values.get("root_array") is True)
