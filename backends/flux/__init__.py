"""Flux KVS namespaces, in a content store on disk or in a running instance.

From the bottom up, each importing only what comes before it:

- `objects/`: the tree objects and blobs of RFC 11, and how keys and links look as files.
- `tree`, `plan`, `edit` and `check`: reading, changing and verifying a root, wherever it is kept.
- `jobs/`: the `.jobs` folder, as another view of a root.
- `disk/` and `live/`: the two stores. Neither imports the other; `live/` is handed `disk.peek`.
- `rollup` and this module: the public functions.
"""

import errno
import os
from collections.abc import Callable

from msgspec.structs import replace

from backends.errors import NotAStore, Refused, Unsupported
from backends.flux.disk.backing import Backing, Checkpoint
from backends.flux.disk.checkpoints import pending_restore
from backends.flux.disk.store import DiskStore
from backends.flux.objects.treeobj import EMPTY_DIR, MAX_BLOB, PRIMARY, HashName, blobref
from backends.flux.rollup import roll_up, unroll
from backends.store import Options, Store

__all__ = ["create", "open_store", "roll_up", "unroll"]

_SCHEME = "flux:"
_SQLITE = "content.sqlite"
_FILES = "content.files"


def create(location: str, options: Options, hash_name: HashName = "sha1") -> None:
    """Make `NAME.sqlite`, a folder `content.files`, or else a state directory."""
    if location.startswith(_SCHEME):
        raise Unsupported(f"{location} names a running instance; start one with 'flux start'")
    _check_options(location, options)
    first = Checkpoint.now(blobref(hash_name, EMPTY_DIR), 0)
    if os.path.basename(location) == _FILES:
        from backends.flux.disk.files import create_files

        create_files(location, first)
        return
    from backends.flux.disk.sqlite import create_sqlite

    if os.path.isdir(location) or not location.lower().endswith(".sqlite"):
        location = os.path.join(location, _SQLITE)
    create_sqlite(location, first)


def open_store(location: str, options: Options, blob_limit: int = MAX_BLOB) -> Store:
    """Nothing larger than `blob_limit` is written as one blob."""
    _check_options(location, options)
    if not 0 < blob_limit <= MAX_BLOB:
        raise Refused(errno.EINVAL, f"the blob size limit must be from 1 to {MAX_BLOB}")
    if location.startswith(_SCHEME):
        from backends.flux.disk.peek import peek
        from backends.flux.live.store import LiveStore

        return LiveStore(location, location.removeprefix(_SCHEME), options, blob_limit, peek)
    kind, path = _find_backing(location)
    if pending_restore(path):
        options = replace(options, writable=False)
    backing = kind(path, location, options.writable)
    try:
        return DiskStore(location, path, backing, options, blob_limit)
    except BaseException:
        backing.close()
        raise


def _check_options(location: str, options: Options) -> None:
    if options.maxdirent is not None and options.maxdirent < 1:
        raise Refused(errno.EINVAL, "--maxdirent must be at least 1")
    if location.startswith(_SCHEME):
        if options.maxdirent:
            raise Unsupported("a running instance cannot read hashed directories; drop --maxdirent")
    elif options.namespace not in (None, PRIMARY):
        raise Unsupported(
            f"{location} holds only the primary namespace; --namespace is for a flux: instance"
        )


def _find_backing(location: str) -> tuple[Callable[[str, str, bool], Backing], str]:
    from backends.flux.disk.files import FilesBacking, holds_records
    from backends.flux.disk.sqlite import SqliteBacking

    database = os.path.join(location, _SQLITE) if os.path.isdir(location) else location
    if os.path.isfile(database):
        return SqliteBacking, database
    if os.path.isdir(os.path.join(location, _FILES)):
        return FilesBacking, os.path.join(location, _FILES)
    if os.path.isdir(location) and (
        os.path.basename(location) == _FILES or holds_records(location)
    ):
        return FilesBacking, location
    raise NotAStore(f"{location} is not a Flux store: it has no {_SQLITE} or {_FILES}")
