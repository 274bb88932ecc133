"""Got stores: GotFS on GotKV on packs of blobs, in a folder or a bucket. See docs/got.md.

From the bottom up:

- `blobs`: the interface to a content-addressed store.
- `kv/`: an ordered map on any blobs. `fs/`: a filesystem on that map.
- `packs/`: blobs and refs in files. It imports neither `kv/` nor `fs/`.
- The other modules join the two sides: `open_branch` commits, `gc`, `check` and `sync` maintain,
  and `store` offers it all as a `Store`.
"""

from contextlib import closing

from backends.formats import scheme_of
from backends.got import creation
from backends.got.blobs import Blobs, MemoryBlobs
from backends.got.fs import GotFS
from backends.got.kv import GotKV
from backends.got.packs.disk import DiskFiles
from backends.got.packs.encoding.codec import Compression
from backends.got.packs.files import Files
from backends.got.packs.keyfile import MasterKey
from backends.got.store import GotStore, password_for
from backends.store import Options

__all__ = ["Blobs", "GotFS", "GotKV", "GotStore", "MemoryBlobs", "create", "open_store"]


def _files(location: str, options: Options) -> Files:
    if not scheme_of(location):
        return DiskFiles(location)
    from backends.got.packs.bucket import BucketFiles

    return BucketFiles(location, anonymous=options.anonymous)


def create(location: str, options: Options) -> None:
    if options.compress is not None:
        Compression.parse(options.compress)
    with closing(_files(location, options)) as files:
        creation.require_vacant(files)
        key = MasterKey.new(password_for(location, options)) if options.encrypt else None
        creation.make(files, key, options.branch or creation.MAIN, options.compress or "")


def open_store(location: str, options: Options) -> GotStore:
    files = _files(location, options)
    try:
        return GotStore(files, options)
    except BaseException:
        files.close()
        raise
