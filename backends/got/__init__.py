"""Got stores: GotFS on GotKV on packs of blobs, in a folder or a bucket. See docs/got.md.

From the bottom up:

- `blobs` and `pool`: the interface to a content-addressed store, and worker threads.
- `kv/`: an ordered map on any blobs. `fs/`: a filesystem on that map.
- `packs/`: blobs and refs in files. It imports neither `kv/` nor `fs/`.
- The other modules join the two sides: `store` commits, and `gc`, `check` and `sync` maintain.
"""

import errno
import os

from msgspec.structs import replace

from backends.errors import Refused
from backends.formats import scheme_of
from backends.got import history
from backends.got.blobs import Blobs, MemoryBlobs
from backends.got.fs import GotFS
from backends.got.kv import GotKV
from backends.got.packs import marker
from backends.got.packs.disk import DiskFiles
from backends.got.packs.files import Files, FileState
from backends.got.packs.refs import Refs
from backends.got.packs.repository import LoadedRefs, Repository
from backends.got.packs.transaction import Transaction
from backends.got.store import MAIN, GotStore
from backends.store import Options

__all__ = ["Blobs", "GotFS", "GotKV", "GotStore", "MemoryBlobs", "create", "open_store"]


def _files(location: str) -> Files:
    if not scheme_of(location):
        return DiskFiles(location)
    from backends.got.packs.bucket import BucketFiles

    return BucketFiles(location)


def create(location: str, options: Options) -> None:
    files = _files(location)
    taken = Refused(errno.EEXIST, f"{location} already exists; choose another name")
    if not files.is_empty():
        raise taken
    files.prepare()
    transaction = Transaction(Repository(files, LoadedRefs(Refs(), FileState(None))))
    try:
        entry = history.entry_now(GotFS(transaction).empty())
        branch = history.extend(transaction, None, entry)
        branches = dict.fromkeys({MAIN.encode(), os.fsencode(options.branch or MAIN)}, branch)

        def update(refs: Refs) -> Refs | None:
            if refs.branches and refs.branches != branches:
                raise taken
            return None if refs.branches else replace(refs, branches=branches)

        transaction.publish(update)
        marker.write(files)
    finally:
        transaction.close()
        files.close()


def open_store(location: str, options: Options) -> GotStore:
    files = _files(location)
    try:
        return GotStore(files, options)
    except BaseException:
        files.close()
        raise
