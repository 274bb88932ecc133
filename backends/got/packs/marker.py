"""The file that says what a store is, and in which version of the format."""

from contextlib import suppress

from msgspec import Struct, json

from backends.errors import NotAStore, Unsupported
from backends.got.packs import keyfile
from backends.got.packs.files import MARKER, REFS, Files

VERSION = 3


class _Version(Struct):
    format: str
    version: int


class _Marker(_Version, forbid_unknown_fields=True, omit_defaults=True):
    encrypted: bool = False


def write(files: Files) -> None:
    marker = _Marker("gotfs", VERSION, encrypted=files.is_encrypted)
    files.replace(MARKER, json.encode(marker) + b"\n")


def require_known(version: int, location: str) -> None:
    if version > VERSION:
        raise Unsupported(
            f"{location} has Got format version {version}, and this release reads "
            f"up to {VERSION}; upgrade fusefs"
        )


class Found(Struct, frozen=True):
    is_encrypted: bool
    fault: str | None = None  # the store can do without a marker: its refs have a version too


def read(files: Files) -> Found:
    data = files.load(MARKER).data
    with suppress(ValueError, RecursionError):
        first = json.decode(data or b"", type=_Version)
        if first.format == "gotfs" and first.version >= 1:
            require_known(first.version, files.location)
            return Found(json.decode(data or b"", type=_Marker).encrypted)
    if files.load(REFS).data is None:
        raise NotAStore(
            f"{files.location} is not a Got store; make one with 'fusefs init' or 'mount --create'"
        )
    return Found(keyfile.exists(files), f"{MARKER} is {'missing' if data is None else 'damaged'}")
