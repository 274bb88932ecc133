"""A plain folder or prefix of a bucket, in which a path is the key: Zarr's file system store."""

import errno
import os

from msgspec.structs import replace

from backends.folder.store import FolderStore, make_folder
from backends.formats import scheme_of
from backends.store import Options, Store


class DirStore(FolderStore):
    def __init__(self, location: str, writable: bool) -> None:
        super().__init__(location, writable)
        self.traits = replace(
            self.traits,
            # Only root can give a file to any owner.
            keeps_metadata=self.host.is_native and (not self.writable or os.geteuid() == 0),
            keeps_xattrs=_has_xattrs(self.host.fd),
        )


def _has_xattrs(fd: int) -> bool:
    try:
        os.getxattr(fd, "user.fusefs")
    except OSError as error:
        return error.errno == errno.ENODATA
    return True


def create(location: str, options: Options) -> None:
    if scheme_of(location):
        from backends.dir.objects import require_piecemeal

        require_piecemeal(location, options)  # a prefix comes to be with its first object
    else:
        make_folder(location)


def open_store(location: str, options: Options) -> Store:
    if scheme_of(location):
        from backends.dir.objects import ObjectStore

        return ObjectStore(location, options)
    return DirStore(location, options.writable)
