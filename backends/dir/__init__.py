"""A plain folder or prefix of a bucket, in which a path is the key: Zarr's file system store."""

import errno
import os
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from backends.changes import Change
from backends.folder import direct, linux
from backends.folder.store import FolderStore, make_folder
from backends.formats import scheme_of
from backends.merges import OnClash
from backends.store import Options, Problem, Store


class DirStore(FolderStore):
    _has_linked = False

    def __init__(self, location: str, writable: bool) -> None:
        super().__init__(location, writable)
        self.traits = replace(
            self.traits,
            links_afterwards=True,
            keeps_holes=True,
            # Only root can give a file to any owner.
            keeps_metadata=self.host.is_native and (not self.writable or os.geteuid() == 0),
            keeps_xattrs=_has_xattrs(self.host.fd),
        )

    def link(self, existing: bytes, path: bytes) -> bool:
        is_linked = direct.link(self.host, existing, path)
        self._has_linked |= is_linked
        return is_linked

    def finish(self) -> list[str]:
        if self._has_linked:
            linux.syncfs(self.host.fd)
        return super().finish()


class DirInMount(DirStore):
    """A journal here would cost the mount a commit for each file, and stay in its history."""

    def __init__(self, location: str, writable: bool) -> None:
        super().__init__(location, writable)
        self._failures: dict[bytes, Problem] = {}

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        if not self.writable or any(map(direct.is_move, changes)):
            super().commit(changes, pause, on_clash)
            return
        pause()
        self._failures |= {each.path or b"": each for each in direct.apply(self, changes)}
        os.fsync(self.host.fd)

    def link(self, existing: bytes, path: bytes) -> bool:
        return existing not in self._failures and super().link(existing, path)

    def rejected(self, only_ours: bool) -> list[Problem]:
        return list(self._failures.values())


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
    return (DirInMount if options.in_mount else DirStore)(location, options.writable)
