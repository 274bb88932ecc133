"""A store that is a host folder: its lock, its commits and its recovery."""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache

from backends.changes import Change
from backends.common.acl import plain_mode
from backends.common.durable import sync_path
from backends.common.lock import WriterLock, require_in_place
from backends.common.paths import split, traced
from backends.errors import Refused, StoreError
from backends.folder import linux
from backends.folder.host import ABSENT, Host, shown
from backends.folder.inode import assign, describe
from backends.folder.journal import Journal
from backends.folder.plan import JOURNAL, Patch, is_in_journal
from backends.folder.staging import Staging
from backends.folder.tree import FolderTree
from backends.merges import Clash, Clashed, OnClash, conflict_names
from backends.store import Problem, Progress, Store, Traits
from backends.tree import Info, Reader, Tree, join

_LONGEST_TARGET = 4095
# How the host says that it will never hold a certain name, attribute or size.
_BEYOND_THE_HOST = (errno.E2BIG, errno.ERANGE, errno.ENAMETOOLONG, errno.EILSEQ, errno.EMLINK)


def make_folder(location: str) -> None:
    """An empty folder that a power cut will not take away."""
    made = [os.path.abspath(location)]
    while not os.path.isdir(made[-1]):
        made.append(os.path.dirname(made[-1]))
    os.makedirs(location, exist_ok=True)
    if os.listdir(location):
        raise Refused(errno.EEXIST, f"{location} already exists; choose another name")
    for path in made:
        with suppress(PermissionError):
            sync_path(path)


def _old_path_at(path: bytes, origins: dict[bytes, bytes | None]) -> bytes | None:
    """The old path of what would be at `path`, given where its directories come from."""
    directory, name = split(path)
    old = traced(directory, origins)
    return None if old is None else join(old, name)


class FolderStore(Store):
    traits = Traits(rewrites_files=True, keeps_both=True, staleness=1.0)

    def __init__(self, location: str, writable: bool) -> None:
        self.location = location
        self.host = Host(location)
        self.head = self.folder = FolderTree(self.host)
        self.writable = writable and self._can_write()
        self._notes: list[str] = []
        # Cached, because `admit` is called at every write to a growing file.
        self._try_xattrs = lru_cache(256)(self.host.try_xattrs)
        self._has_leftovers = False
        self._slots_in_use: set[bytes] = set()
        if writable and not self.writable:
            self._notes.append(f"read-only, because this user cannot write to {location}")
        self._lock = WriterLock(location) if self.writable else None
        try:
            if self.writable and self.host.status(JOURNAL):
                self._recover()
            elif not self.writable:
                self._rewind()
        except BaseException:
            self._release()
            raise

    def _can_write(self) -> bool:
        if os.fstatvfs(self.host.fd).f_flag & os.ST_RDONLY:
            return False
        is_ours = os.fstat(self.host.fd).st_uid == os.geteuid()
        return is_ours or os.access(self.location, os.W_OK, effective_ids=True)

    def new_file(self) -> Info:
        """For a file made now, as private as the folder itself."""
        now, mode = time.time_ns(), stat.S_IFREG | plain_mode(describe(self.host.fd)) & 0o666
        return Info(mode, 0, os.geteuid(), os.getegid(), now, now, now)

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        with self.sparing_others(changes, on_clash) as changes:
            self.commit_to_folder(changes, (), pause)

    @contextmanager
    def sparing_others(
        self, changes: Sequence[Change], on_clash: OnClash | None
    ) -> Iterator[Sequence[Change]]:
        """Rename, rather than destroy, what another program has put in our way."""
        theirs = list(self._in_our_way(changes))
        if theirs and on_clash == "raise":
            raise Clashed([path for path, _, _ in theirs], "another program has changed")
        spared: dict[bytes, Change] = {}
        clashes, taken = [], {change.path for change in changes} if theirs else set()
        for path, old, found in theirs:
            first, directory = int.from_bytes(os.urandom(2)), split(old)[0]
            for name in conflict_names(path, found, first, self.may_have_sibling_like(old)):
                is_used = name in taken or name in spared
                if not (is_used or self.head.stat(join(directory, split(name)[1]))):
                    break
            spared[name] = Change(name, found, old)
            clashes.append(Clash(path, "changed by another program too", name))
        yield (
            sorted([*changes, *spared.values()], key=lambda each: each.path) if spared else changes
        )
        self.clashes = clashes

    def may_have_sibling_like(self, path: bytes) -> bool:
        """False if a further entry with the same suffix would change what the directory means."""
        return True

    def _in_our_way(self, changes: Sequence[Change]) -> Iterator[tuple[bytes, bytes, Info]]:
        """Each contested path at which something would be lost, with its old path and entry."""
        contested = [change for change in changes if change.contested]
        origins = {change.path: change.source for change in changes} if contested else {}
        # An entry that one of the changes keeps whole is not lost.
        kept = {each.source for each in changes if each.content is None} if contested else set()
        for change in contested:
            old = _old_path_at(change.path, origins)
            found = self.head.stat(old) if old and old not in kept else None
            if old and found and self._would_be_lost(old, found, change):
                yield change.path, old, found

    def _would_be_lost(self, path: bytes, found: Info, change: Change) -> bool:
        if found.is_dir:
            return next(self.head.list(path), None) is not None
        if not found.is_file:
            return found.is_symlink and not (change.info and change.info.target == found.target)
        if not (change.info and change.info.is_file and change.info.size == found.size):
            return True
        with suppress(OSError, StoreError):
            ours = change.content or self.head.open(change.source or path)
            pairs = zip(ours.blocks(), self.head.open(path).blocks(), strict=False)
            return any(bytes(one) != bytes(other) for one, other in pairs)
        return True

    def admit_change(self, path: bytes) -> None:
        if (path + b"/").startswith(self.host.inner_mounts):
            raise Refused(errno.EROFS, f"{shown(path)} is on another filesystem")

    def require_in_place(self) -> None:
        require_in_place(self.host.fd, self.location, may_move=True)

    def commit_to_folder(
        self, changes: Sequence[Change], patches: Sequence[Patch], pause: Callable[[], None]
    ) -> None:
        if not self.writable:
            raise Refused(errno.EROFS, f"{self.location} is open read-only")
        self.require_in_place()
        if not changes and not patches:
            pause()
            return
        if self.folder.is_rewound:
            self._recover()
        pause = cache(pause)
        try:
            self._commit_through_journal(changes, patches, pause)
        except OSError as error:
            if error.errno in _BEYOND_THE_HOST:
                message = f"the filesystem of {self.location} cannot hold an entry"
                raise Refused(error.errno, f"{message}: {reason_of(error)}") from None
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT) and not self.folder.is_rewound
            if not is_full or patches or not all(map(_needs_no_room, changes)):
                raise
            pause()
            self._remove_directly(changes)

    def _remove_directly(self, changes: Sequence[Change]) -> None:
        """Delete without the journal, so that a disk with no room for one can still be freed."""
        for change in reversed(changes):
            with suppress(*ABSENT):
                if change.info is None:
                    self.host.remove(change.path)
                else:
                    with self.host.entry(change.path) as fd:
                        assign(fd, change.info)
        linux.syncfs(self.host.fd)

    def _commit_through_journal(
        self, changes: Sequence[Change], patches: Sequence[Patch], pause: Callable[[], None]
    ) -> None:
        journal = Journal(self.host)
        try:
            staging = Staging(journal, self.folder, inherits=not self.traits.keeps_xattrs)
            try:
                staging.prepare(changes, patches)
                pause()
            except BaseException:
                journal.undo(after_crash=False)
                raise
            with self.folder.moving:
                try:
                    journal.carry_out(staging.plan, patches, staging.infos)
                except BaseException:
                    journal.undo(after_crash=False)
                    raise
                self.folder.follow(staging.moves)
        finally:
            self._close(journal)

    def _recover(self) -> None:
        """Undo what a crash left, and delete old files that no reader needs any more."""
        journal = Journal(self.host)
        try:
            journal.undo(after_crash=True)
        finally:
            self._close(journal)

    def _close(self, journal: Journal) -> None:
        self._notes += journal.notes
        self._slots_in_use = self.folder.slots_in_use() if self._lock else set()
        self._has_leftovers = not journal.close(self._slots_in_use)
        if self._has_leftovers:
            self.folder.rewind()

    def refresh(self) -> None:
        if not self.writable:
            self._rewind()
        elif self._has_leftovers and self._slots_in_use - self.folder.slots_in_use():
            with suppress(OSError):
                self._recover()

    def _rewind(self) -> None:
        # The journal of another user's commit is private.
        with suppress(PermissionError):
            self.folder.rewind()

    def admit(self, path: bytes, info: Info) -> None:
        if is_in_journal(path):
            raise Refused(errno.EPERM, f"the name {shown(JOURNAL)} is reserved for commits")
        if self.host.inner_mounts and path.startswith(self.host.inner_mounts):
            raise Refused(
                errno.EXDEV, f"{shown(path)} is on another filesystem; open that as its own store"
            )
        if info.size >> 31 and info.size > self.host.largest_file:
            raise Refused(errno.EFBIG, f"{shown(path)} is too large for the store's filesystem")
        if len(info.target) > _LONGEST_TARGET:
            raise Refused(errno.ENAMETOOLONG, f"the target of the link {shown(path)} is too long")
        if (stat.S_ISCHR(info.mode) or stat.S_ISBLK(info.mode)) and os.geteuid():
            raise Refused(errno.EPERM, f"only root can make the device node {shown(path)}")
        if info.xattrs:
            try:
                self._try_xattrs(info.xattrs)
            except OSError as error:
                message = f"the store's filesystem cannot hold the attributes of {shown(path)}"
                raise Refused(error.errno or errno.EIO, message) from None

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        self.unverified = 0
        for path, info in _walk_leniently(self.head):
            try:
                if isinstance(info, Exception):
                    raise info
                if info.is_file:
                    read_through(self.head.open(path), progress)
                    self.unverified += 1
            except (OSError, StoreError) as error:
                yield Problem(path, reason_of(error))

    def stored_bytes(self) -> int:
        entries = _walk_leniently(self.folder)
        return sum(info.size for _, info in entries if isinstance(info, Info))

    def notes(self) -> list[str]:
        notes = list(self._notes)
        if self.folder.is_rewound:
            notes.append(
                "a commit was interrupted; this is the state before it, which the next "
                "writer will restore"
            )
        return notes

    def close(self) -> None:
        lock, self._lock = self._lock, None
        if lock and self._has_leftovers:
            with suppress(OSError, StoreError):
                self._recover()
        self._lock = lock
        self._release()

    def _release(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock, self.writable = None, False


def _needs_no_room(change: Change) -> bool:
    """Whether the change only removes an entry or sets a directory's metadata."""
    info = change.info
    return info is None or (info.is_dir and change.source == change.path)


def _walk_leniently(tree: Tree) -> Iterator[tuple[bytes, Info | Exception]]:
    """Like `Tree.walk`, but a directory that cannot be listed comes again, with the error."""
    pending = [b""]
    while pending:
        directory = pending.pop()
        try:
            entries = list(tree.list(directory))
        except (OSError, StoreError) as error:
            yield directory, error
            continue
        for name, info in entries:
            yield join(directory, name), info
            if info.is_dir:
                pending.append(join(directory, name))


def read_through(reader: Reader, progress: Progress) -> None:
    for start, end in reader.data_ranges():
        for block in reader.blocks(start, end):
            progress(len(block))


def reason_of(error: Exception) -> str:
    return error.strerror if isinstance(error, OSError) and error.strerror else str(error)
