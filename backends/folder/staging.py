"""Turning a commit's changes into a plan, while the folder stays as it is.

Writing file content is slow and can fail, so all of it happens here, in slots of the journal. What
is left for the journal is renames, metadata and small patches, all of which it can undo.

The invariant: the plan holds the old state of whatever the commit will alter. That includes the
metadata of each directory that gains or loses an entry, and the bytes under each patch.

Three kinds of path occur: *old* is in the tree before the commit, *path* is in the tree after it,
and *place* is where an entry is on the host meanwhile, which may be inside a slot. A *mover* is an
old entry that gets to its new path by a rename, with no copy.
"""

import errno
import os
import stat
from collections.abc import Mapping, Sequence
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from backends.changes import Change, Content
from backends.common import acl
from backends.common.paths import ancestors, split
from backends.errors import Refused
from backends.folder.files import write_content
from backends.folder.host import Descriptor, is_confined, lacks, shown
from backends.folder.inode import assign, describe
from backends.folder.journal import Journal
from backends.folder.plan import JOURNAL, PUTTING, TAKING, Patch, Plan, Put, Take, is_in_journal
from backends.folder.tree import FolderTree
from backends.tree import Info, join

_METADATA = attrgetter("mode", "uid", "gid", "mtime_ns", "xattrs")


class _Directory(Struct, frozen=True):
    """A directory of the new tree."""

    old: bytes | None  # its path in the old tree; None if it is new
    place: bytes  # where it is while its entries are put in


class Staging:
    def __init__(self, journal: Journal, tree: FolderTree, inherits: bool = False) -> None:
        """With `inherits`, a new entry comes without an access list, and takes its folder's."""
        self._inherits = inherits
        self._journal, self._host, self._tree = journal, journal.host, tree
        self.plan = Plan(old_infos={b"": journal.root_info})
        self.infos: dict[bytes, Info] = {}  # to assign at the end, by new path
        self.moves: dict[bytes, bytes] = {}  # where each taken entry ends up
        self._changes: dict[bytes, Change] = {}
        self._takes: dict[bytes, Take] = {}
        self._directories = {b"": _Directory(b"", b"")}
        self._movers: dict[bytes, bytes] = {}  # new paths of the entries that are renamed

    def prepare(self, changes: Sequence[Change], patches: Sequence[Patch]) -> None:
        """Stage everything and publish the plan."""
        for change in changes:
            for path in (change.path, change.source or b""):
                if not is_confined(path) or is_in_journal(path):
                    raise Refused(errno.EINVAL, f"a store cannot hold the path {shown(path)}")
            self._changes[change.path] = change
        self._choose_movers()
        for patch in patches:
            self._keep_old_bytes(patch)
        for change in changes:
            self._stage(change)
        for old, info in self.plan.old_infos.items():
            if info.is_dir and (new := new_path(old, self._changes, self._movers)) is not None:
                self.infos.setdefault(new, info)
        self.plan.takes = [self._takes[path] for path in sorted(self._takes, reverse=True)]
        self.plan.puts.reverse()
        self.moves = {path: self._movers.get(path, take.slot) for path, take in self._takes.items()}
        has_first_phase = patches or not all(take.is_linked for take in self.plan.takes)
        self._journal.publish(self.plan, TAKING if has_first_phase else PUTTING)

    def _choose_movers(self) -> None:
        """Which sources can be renamed. The other files must be copied."""
        files = []
        # The file that its user sees staying keeps the inode, and with it its stamp.
        for change in sorted(self._changes.values(), key=lambda change: not change.in_place):
            if change.info and change.source is not None and change.content is None:
                found = self._status(change.source)
                if found is None or stat.S_IFMT(found.st_mode) != stat.S_IFMT(change.info.mode):
                    continue
                if change.info.is_dir:
                    self._movers[change.source] = change.path
                elif not self._is_shared(change.source, found, change.info):
                    files.append((change.source, change.path))
        for source, path in files:
            if new_path(source, self._changes, self._movers) is None:
                self._movers[source] = path

    def _stage(self, change: Change) -> None:
        path, info, source = change.path, change.info, change.source
        if not path:
            if info:
                self.infos[path] = info
            return
        above, name = split(path)
        parent = self._directory(above, make=info is not None)
        if parent is None:
            return
        occupant = None if parent.old is None else join(parent.old, name)
        if info is None:
            if occupant is not None:
                self._discard(occupant)
            return
        content = change.content
        if source is not None and content is None:
            found = self._status(source)
            if found is None or stat.S_IFMT(found.st_mode) != stat.S_IFMT(info.mode):
                # Another program has removed or replaced the source. A directory is made again,
                # because this commit may put entries in it. Anything else is dropped.
                if not info.is_dir or (found and source == occupant):
                    return
            elif source == occupant and not self._is_shared(source, found, info):
                self._keep(path, info, source, join(parent.place, name))
                return
            elif self._movers.get(source) == path:
                slot = self._take(source).slot
                self._keep(path, info, source, slot)
                self._put(slot, parent, name, info, is_new=False)
                return
            elif info.is_file:
                content = Content.of(self._tree.open(source))
        self._make(path, info, content, parent)

    def _is_shared(self, old: bytes, found: os.stat_result, info: Info) -> bool:
        """Whether setting this `info` would also change the file under another hard link."""
        if found.st_nlink == 1 or info.is_dir:
            return False
        with self._host.entry(old) as fd:
            return _METADATA(describe(fd)) != _METADATA(info)

    def _keep(self, path: bytes, info: Info, source: bytes, place: bytes) -> None:
        """Reuse the old entry `source` as `path`, and plan only its metadata."""
        self._save_old_info(source)
        self.infos[path] = info
        if info.is_dir:
            self._directories[path] = _Directory(source, place)

    def _directory(self, path: bytes, *, make: bool) -> _Directory | None:
        """The directory at a new path, made again if another program has removed it."""
        if path in self._directories:
            return self._directories[path]
        parent = self._directories[b""]
        for each in (*ancestors(path), path):
            if each not in self._directories:
                name = split(each)[1]
                old = None if parent.old is None else join(parent.old, name)
                found = None if old is None or each in self._changes else self._status(old)
                if found and stat.S_ISDIR(found.st_mode):
                    self._directories[each] = _Directory(old, join(parent.place, name))
                elif not make:
                    return None
                elif found or each in self._changes:
                    raise Refused(errno.ENOTDIR, f"{shown(each)} is no longer a directory")
                else:
                    root = self._journal.root_info
                    like_root = replace(root, mode=acl.plain_mode(root), xattrs=())
                    self._make(each, like_root, None, parent)
            parent = self._directories[each]
        return parent

    def _make(self, path: bytes, info: Info, content: Content | None, parent: _Directory) -> None:
        """Build a new entry in the journal, and plan to put it at `path`."""
        above, name = split(path)
        if self._inherits and not (path in self._changes and self._changes[path].source):
            if parent.old is not None:
                self._save_old_info(parent.old)
            info = acl.inherited(
                info, self.infos.get(above) or self.plan.old_infos[parent.old or b""]
            )
        # Inside a new directory nothing needs a slot of its own.
        place = join(parent.place, name) if parent.old is None else self._journal.new_slot()
        barrier = self._journal.barrier
        directory, staged = split(place)
        with self._host.directory(directory) as at:
            if info.is_file:
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                with Descriptor(os.open(staged, flags, 0o600, dir_fd=at)) as fd:
                    if content is not None:
                        write_content(fd, content)
                    assign(fd, info, is_new_file=True)
                    barrier.add(fd, is_path=False)
            elif info.is_dir:
                os.mkdir(staged, 0o700, dir_fd=at)
                self._directories[path] = _Directory(None, place)
                self.infos[path] = info
            else:
                if info.is_symlink:
                    os.symlink(info.target, staged, dir_fd=at)
                else:
                    os.mknod(staged, stat.S_IFMT(info.mode) | 0o600, info.rdev, dir_fd=at)
                with self._host.entry(place) as fd:
                    assign(fd, info)
            barrier.add(at)
        if parent.old is not None:
            self._put(place, parent, name, info, is_new=True)

    def _put(
        self, slot: bytes, parent: _Directory, name: bytes, info: Info, *, is_new: bool
    ) -> None:
        replaces = False
        if parent.old is not None:
            self._save_old_info(parent.old)
            replaces = self._discard(join(parent.old, name), may_link=not info.is_dir)
        self.plan.puts.append(Put(slot, join(parent.place, name), is_new, replaces))

    def _discard(self, old: bytes, *, may_link: bool = False) -> bool:
        """Plan to take an entry away. True if it stays until its successor replaces it."""
        found = None if old in self._movers else self._status(old)
        if found is None:
            return False
        if stat.S_ISDIR(found.st_mode):
            self._save_old_info(old)
            self._check_removable(old)
            may_link = False
        return self._take(old, may_link=may_link).is_linked

    def _take(self, old: bytes, *, may_link: bool = False) -> Take:
        if any(mount.startswith(old + b"/") for mount in self._host.inner_mounts):
            raise Refused(errno.EBUSY, f"another filesystem is mounted in {shown(old)}")
        slot = self._journal.new_slot()
        self._save_old_info(split(old)[0])
        take = self._takes[old] = Take(old, slot, may_link and self._link(old, slot))
        return take

    def _link(self, old: bytes, slot: bytes) -> bool:
        directory, name = split(old)
        with self._host.directory(directory) as at, self._host.directory(JOURNAL) as journal:
            try:
                os.link(
                    name, split(slot)[1], src_dir_fd=at, dst_dir_fd=journal, follow_symlinks=False
                )
            except OSError:
                return False
        return True

    def _check_removable(self, top: bytes) -> None:
        """Refuse to remove a directory whose entries this user could not delete.

        The host would let us rename it into a slot, and the journal could then never be emptied.
        """
        pending = [top] if os.geteuid() else []
        while pending:
            path = pending.pop()
            if path in self._movers:
                continue
            with self._host.entry(path) as fd:
                found = os.fstat(fd)
                if not stat.S_ISDIR(found.st_mode) or lacks(found, stat.S_IRUSR | stat.S_IXUSR):
                    continue
                names = self._host.names(path)
                is_ours = found.st_uid == os.geteuid()
                is_open = is_ours or os.access(b".", os.W_OK, dir_fd=fd, effective_ids=True)
                if names and not is_open:
                    raise OSError(errno.EACCES, os.strerror(errno.EACCES), os.fsdecode(path))
            pending += (join(path, name) for name in names)

    def _keep_old_bytes(self, patch: Patch) -> None:
        self._save_old_info(patch.path)
        old = self._tree.open(patch.path)
        pieces = [(at, bytes(old.read(at, len(data)))) for at, data in patch.pieces]
        self.plan.old_bytes.append(
            Patch(patch.path, [each for each in pieces if each[1]], old.size)
        )

    def _save_old_info(self, old: bytes) -> None:
        if old not in self.plan.old_infos:
            with self._host.entry(old) as fd:
                self.plan.old_infos[old] = replace(describe(fd), stamp=None)

    def _status(self, old: bytes) -> os.stat_result | None:
        """Stat an old path, opening up any directory of ours that is closed on the way.

        The old modes are published as a plan first, so that a crash cannot leave them changed.
        """
        try:
            return self._host.status(old)
        except PermissionError:
            for directory in ancestors(old):
                found = self._host.status(directory)
                if found and lacks(found, stat.S_IXUSR):
                    self._save_old_info(directory)
                    self._journal.publish(Plan(old_infos=self.plan.old_infos), TAKING)
                    self._host.grant(directory, stat.S_IXUSR)
            return self._host.status(old)


def new_path(
    old: bytes, changes: Mapping[bytes, Change], movers: Mapping[bytes, bytes]
) -> bytes | None:
    """Where an entry ends up, given the new paths of those that move. None if it goes."""
    new: bytes | None = b""
    prefix = b""
    for name in old.split(b"/") if old else ():
        prefix = join(prefix, name)
        if prefix in movers:
            new = movers[prefix]
        elif new is not None:
            new = join(new, name)
            change = changes.get(new)
            if change and change.source != prefix:
                new = None
    return new
