"""ZIP archives: read from disk or a URL, and written in place on disk. See docs/zip.md.

Each layer imports only those listed before it:

    format/   the records, and how to find and index the central directory
    read/     an entry's data, and the archive as a `Tree`
    write/    the commit protocol, and the entries that a commit writes
    mapped/   `MmapZipStore`
    store.py  the `Store` that a mount uses, with history, dead, erase, gc and check
"""

import errno
from typing import TYPE_CHECKING, Any

from backends.errors import Refused, Unsupported
from backends.formats import scheme_of
from backends.store import Options, Store
from backends.zip.store import ZipStore
from backends.zip.write.archive import Archive
from backends.zip.write.compression import Policy, parse
from backends.zip.write.writer import create_empty

if TYPE_CHECKING:
    from backends.zip.mapped.store import ArchiveFull, KeyExists, MmapZipStore

__all__ = ["ArchiveFull", "KeyExists", "MmapZipStore", "create", "open_store"]


def create(location: str, options: Options) -> None:
    if scheme_of(location):
        raise Unsupported("a remote ZIP archive is read-only; make it on disk and upload it")
    parse(options.compress)
    try:
        create_empty(location, mode=0o600 if options.private else 0o666)
    except FileExistsError:
        raise Refused(errno.EEXIST, f"{location} already exists; choose another name") from None


def open_store(location: str, options: Options) -> Store:
    policy = Policy(options.compress)
    if scheme_of(location):
        from backends.common.remote import Remote
        from backends.zip.format.remote import RemoteSource

        archive = Archive(RemoteSource(Remote(location, options.anonymous)), options)
    else:
        archive = Archive.open(location, options)
    try:
        return ZipStore(archive, options, policy)
    except BaseException:
        archive.close()
        raise


def __getattr__(name: str) -> Any:
    # MmapZipStore is imported on first use, because it loads ctypes and a mount does not need it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from backends.zip.mapped import store

    return getattr(store, name)
