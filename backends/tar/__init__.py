"""Tar archives, plain or compressed, read-only. See docs/tar.md."""

import errno

from backends.errors import Refused
from backends.store import Options, Store
from backends.tar.store import TarStore


def create(location: str, options: Options) -> None:
    raise Refused(errno.EROFS, f"{location} would be a read-only archive; use .got or .zip")


def open_store(location: str, options: Options) -> Store:
    return TarStore(location)
