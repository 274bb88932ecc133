"""The file that says what a store is, and in which version of the format."""

from msgspec import Struct, json

from backends.errors import NotAStore, Unsupported
from backends.got.packs.files import MARKER, REFS, Files

VERSION = 2


class _Marker(Struct):
    format: str
    version: int


def write(files: Files, version: int = VERSION) -> None:
    files.replace(MARKER, json.encode(_Marker("gotfs", version)) + b"\n")


def require_known(version: int, location: str) -> None:
    if version > VERSION:
        raise Unsupported(
            f"{location} has Got format version {version}, and this release reads "
            f"up to {VERSION}; upgrade fusefs"
        )


def fault(files: Files) -> str | None:
    """What is wrong with the marker, if the store can do without: its refs have a version too."""
    data = files.load(MARKER).data
    try:
        marker = json.decode(data or b"", type=_Marker)
    except (ValueError, RecursionError):
        marker = None
    if marker and marker.format == "gotfs" and marker.version >= 1:
        require_known(marker.version, files.location)
        return None
    if files.load(REFS).data is None:
        raise NotAStore(
            f"{files.location} is not a Got store; make one with 'fusefs init' or 'mount --create'"
        )
    return f"{MARKER} is {'missing' if data is None else 'damaged'}"
