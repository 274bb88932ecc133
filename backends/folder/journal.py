"""The journal: carrying out a commit's plan, and undoing one.

The problem: a commit changes many names, the host makes only one rename atomic, and other programs
use the folder as it is, so there is no root pointer that we could swap.

The invariant: until the plan is named `done`, every old entry is either at its path or in a slot of
the journal, and the plan on disk says how to bring it back. The plan's file name is the phase:

    draft    The plan is being written. The folder is untouched.
    taking   Files are patched in place, and entries that move or go are renamed into slots.
    putting  Slots are renamed to their new paths, and entries get their metadata.
    done     The commit has happened. What is left in the slots is garbage.

Each phase is durable before the next begins. Within a phase a power cut may keep any of the steps,
in any order, so `undo` relies on no order: it sees from each slot's presence whether its step
happened. That is also why there are two phases. A missing slot means "not yet taken" in one and
"already put" in the other. `undo` can itself be cut short and run again.

Recovery goes back, not forward, because the same code must serve a step that fails with a full disk
or a denied permission, where going forward is impossible. docs/dir.md has the user's side.
"""

import errno
import fcntl
import os
import re
import stat
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count

from backends.common.durable import write_at
from backends.common.paths import ancestors, split
from backends.errors import Refused
from backends.folder.barrier import SyncBarrier
from backends.folder.host import ABSENT, Descriptor, Host, shown
from backends.folder.inode import assign, describe
from backends.folder.plan import (
    DONE,
    DRAFT,
    JOURNAL,
    PUTTING,
    TAKING,
    Patch,
    Plan,
    find_unfinished,
    in_journal,
)
from backends.tree import Info, join

_SLOT = re.compile(rb"[0-9a-f]{8}-\d+")


class Journal:
    """The journal's folder, made if it is missing.

    It is locked while in use, so that readers can tell a running commit from an interrupted one.
    """

    def __init__(self, host: Host) -> None:
        self.host = host
        self.barrier = SyncBarrier(host)
        self.notes: list[str] = []
        self.root_info = describe(host.fd)  # restored on close, as the journal alters its times
        self._token = os.urandom(4).hex().encode()
        self._numbers = count()
        self._phase: bytes | None = None
        host.grant(b"", stat.S_IRWXU)
        try:
            with suppress(FileExistsError):
                os.mkdir(JOURNAL, 0o700, dir_fd=host.fd)
            self._fd = host.open(JOURNAL, os.O_RDONLY | os.O_DIRECTORY)
        except OSError:
            assign(host.fd, self.root_info)
            raise
        # NFS has no exclusive lock for a directory.
        with suppress(OSError):
            fcntl.flock(self._fd, fcntl.LOCK_EX)

    def new_slot(self) -> bytes:
        return in_journal(b"%b-%d" % (self._token, next(self._numbers)))

    def publish(self, plan: Plan, phase: bytes) -> None:
        """Make the plan durable, after all that was staged."""
        plan.time_ns = time.time_ns()
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with Descriptor(os.open(DRAFT, flags, 0o600, dir_fd=self._fd)) as fd:
            write_at(fd, plan.encode(), 0)
            os.utime(fd, ns=(plan.time_ns, plan.time_ns))
            self.barrier.add(fd, is_path=False)
        self.barrier.add(self._fd)
        self.barrier.add(self.host.fd)
        self.barrier.wait()
        earlier, self._phase = self._phase, DRAFT
        self._enter(earlier or phase)

    def _enter(self, phase: bytes) -> None:
        """Rename the plan to `phase`, with a sync before and after."""
        if self._phase is None or self._phase == phase:
            return
        self.barrier.wait()
        os.rename(self._phase, phase, src_dir_fd=self._fd, dst_dir_fd=self._fd)
        self._phase = phase
        self.barrier.add(self._fd)
        self.barrier.wait()

    def carry_out(self, plan: Plan, patches: Sequence[Patch], infos: Mapping[bytes, Info]) -> None:
        """Do the published plan. If this raises, the caller must call `undo`."""
        for patch in patches:
            self._patch(patch)
        for take in plan.takes:
            if not take.is_linked:
                self._move(take.path, take.slot)
        self._enter(PUTTING)
        for put in plan.puts:
            if not put.replaces and self._exists(put.path):
                raise Refused(errno.EEXIST, f"the name {shown(put.path)} was taken meanwhile")
            self._move(put.slot, put.path)
        self._assign(infos)
        try:
            self._enter(DONE)
        except BaseException:
            self._enter(PUTTING)
            raise
        self.root_info = infos.get(b"", self.root_info)

    def undo(self, *, after_crash: bool) -> None:
        """Go back to the state before the plan that is in the journal, if there is one."""
        self.barrier.clear()
        unfinished = find_unfinished(self.host)
        if unfinished is None:
            return
        plan, self._phase = unfinished.plan, unfinished.phase
        # A killed writer may not have synced its last rename of the plan.
        self.barrier.add(self._fd)
        for put in reversed(plan.puts if unfinished.phase == PUTTING else []):
            if not self._exists(put.slot) and self._exists(put.path):
                self._move(put.path, put.slot)
        self._enter(TAKING)
        for take in reversed(plan.takes):
            if not self._exists(take.slot):
                continue
            if self._exists(take.path):
                if take.is_linked:
                    continue
                self._rescue(take.path, take.path)
            try:
                self._move(take.slot, take.path)
            except ABSENT:
                self._rescue(take.slot, take.path)
        for put in plan.puts if after_crash and unfinished.has_true_times else ():
            if put.is_new and self._was_written(put.slot, plan.time_ns):
                self._rescue(put.slot, put.path)
        for patch in plan.old_bytes:
            with suppress(*ABSENT):
                self._patch(patch)
        self._assign(plan.old_infos)
        self._enter(DONE)
        self._phase = None
        self.root_info = plan.old_infos.get(b"", self.root_info)

    def close(self, in_use: Collection[bytes]) -> bool:
        """Delete the slots that are not `in_use`, then the journal if it is empty.

        Returns whether the journal is gone. An unfinished plan is left with all its slots.
        """
        self.barrier.clear()
        try:
            names = self.host.names(JOURNAL)
            if TAKING in names or PUTTING in names:
                return False
            for name in names:
                if name not in in_use and (name in (DRAFT, DONE) or _SLOT.fullmatch(name)):
                    with suppress(OSError):
                        self.host.remove(in_journal(name))
            try:
                self.host.grant(b"", stat.S_IRWXU)
                os.rmdir(JOURNAL, dir_fd=self.host.fd)
            finally:
                assign(self.host.fd, self.root_info)
            os.fsync(self.host.fd)
        except OSError:
            return False
        finally:
            os.close(self._fd)
        return True

    def _rescue(self, place: bytes, path: bytes) -> None:
        """Keep what another program wrote between the crash and now."""
        name = b"%b.recovered-%b" % (split(path)[1][:200], split(self.new_slot())[1])
        self._move(place, name)
        self.notes.append(
            f"{shown(path)} was changed after an interrupted commit; one version of it "
            f"is now {shown(name)}"
        )

    def _was_written(self, top: bytes, since_ns: int) -> bool:
        """Whether another program wrote to a file at or below `top` after `since_ns`."""
        pending = [top]
        while pending:
            path = pending.pop()
            found = self.host.status(path)
            if found and stat.S_ISDIR(found.st_mode):
                self.host.grant(path, stat.S_IRWXU)
                pending += (join(path, name) for name in self.host.names(path))
            elif found and since_ns < found.st_mtime_ns <= found.st_ctime_ns:
                return True
        return False

    def _exists(self, path: bytes) -> bool:
        try:
            return self.host.status(path) is not None
        except PermissionError:
            self._make_reachable(path)
            return self.host.status(path) is not None

    def _move(self, source: bytes, target: bytes) -> None:
        (left, old_name), (entered, new_name) = split(source), split(target)

        def rename() -> None:
            with self.host.directory(left) as old, self.host.directory(entered) as new:
                os.rename(old_name, new_name, src_dir_fd=old, dst_dir_fd=new)
                self.barrier.add(old)
                self.barrier.add(new)

        try:
            rename()
        except PermissionError:
            # The plan holds these directories' modes, so both commit and undo restore them.
            self._make_reachable(source)
            self._make_reachable(target)
            for directory in (left, entered, source):
                self.host.grant(directory, stat.S_IRWXU)
            try:
                rename()
            except PermissionError as error:
                path = target if left == JOURNAL else source
                raise OSError(error.errno, error.strerror, os.fsdecode(path)) from None

    def _patch(self, patch: Patch) -> None:
        with Descriptor(self.host.open(patch.path, os.O_WRONLY | os.O_NONBLOCK)) as fd:
            for offset, data in patch.pieces:
                write_at(fd, data, offset)
            os.ftruncate(fd, patch.size)
            self.barrier.add(fd, is_path=False)

    def _assign(self, infos: Mapping[bytes, Info]) -> None:
        def one(path: bytes) -> None:
            with suppress(*ABSENT), self.host.entry(path) as fd:
                if stat.S_IFMT(os.fstat(fd).st_mode) == stat.S_IFMT(infos[path].mode):
                    self.barrier.add(fd)
                    assign(fd, infos[path])
                    self.barrier.add(fd)

        # Entries come before their directory, whose new mode may shut us out. The top folder
        # stays searchable until `close`, because the journal is in it.
        for path in sorted(infos, reverse=True):
            self._retry_with_access(path, partial(one, path))
        self.host.grant(b"", stat.S_IXUSR)

    def _retry_with_access(self, path: bytes, action: Callable[[], None]) -> None:
        try:
            action()
        except PermissionError:
            self._make_reachable(path)
            action()

    def _make_reachable(self, path: bytes) -> None:
        with suppress(*ABSENT):
            for directory in ancestors(path):
                self.host.grant(directory, stat.S_IXUSR)
