"""The one holder of a Python program's uncommitted changes.

A session starts private: its changes are records in memory. When a copy of its store may leave the
process, by a pickle or a fork, it offers a stage, if the format has them. Only once another process
has asked for that does it become shared, and from then on every write goes to the stage.
"""

import errno
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, NoReturn, TypeVar
from weakref import WeakSet

from backends import arrays
from backends.changes import Content
from backends.common.urls import public_name
from backends.errors import Damaged, Refused, StoreError
from backends.facets import Branches, History
from backends.merges import Clashed, conflict_branch_name
from backends.staging import Stage, Staging
from backends.store import Store
from backends.tree import Bytes, join
from fusefs.api.address import Address, Mode
from fusefs.api.definitions import Definitions
from fusefs.api.files.edits import make_directory
from fusefs.api.keys import Keys, TreeKeys, find, has_changed, require_directory, set_key
from fusefs.api.records import Records
from fusefs.api.sharing.staged_keys import OVERLAP, Ended, StagedKeys
from fusefs.api.values import Values
from fusefs.api.writer import COMMITS, Writer
from fusefs.commands.messages import recorded
from fusefs.common.failures import describe, plain
from fusefs.common.folders import rescue_folder
from fusefs.worktree.commit.rescue import rescue_changes

T = TypeVar("T")

_MOST_PATHS_IN_TICKET = 1000


class Rule(Enum):
    """What commits a session, besides a call of `commit`."""

    TIMER = auto()  # a timer, its closing, and any exit
    CLOSE = auto()  # its closing, and an exit that no uncaught exception has caused
    NEVER = auto()  # nothing, or only the clean end of its block


class Ticket(NamedTuple):
    """What a copy in another process knows of its session."""

    stage: bytes | None = None  # None if it cannot take part
    root: str | None = None  # the version that it then reads, or None for the newest
    unseen: frozenset[bytes] = frozenset()  # and the paths that were changed since that
    is_timed: bool = False
    is_over: bool = False


class Session:
    """Safe from several threads. Reading takes no lock."""

    def __init__(self, address: Address, mode: Mode, rule: Rule, waits: bool = False) -> None:
        self.address, self.rule = address, rule
        self.writer = Writer.acquire(address, mode, self, waits)
        self.store, self.lock = self.writer.store, threading.RLock()
        self.users = WeakSet[Definitions]()  # one for each handle that writes here
        self.is_over = False
        self.edits = 0  # counts the calls that have changed it
        self.failure: StoreError | None = None  # of a commit that nobody was there to hear of
        self._values = Values(self.store)
        self._stage: Stage | None = None
        self._shared: StagedKeys | None = None
        self._offered_at = 0.0
        try:
            self._start_at_head()
            if mode == "w" and not address.path:
                self.start_empty()
        except BaseException:
            self.writer.release(self)
            raise
        OPEN.add(self)

    def _start_at_head(self) -> None:
        self.records = Records(self.store)
        self._is_written = False  # emptying the store for mode "w" does not count
        self.starts: dict[bytes, Mode] = {}  # the calls of `start_in` that changed it
        self.is_doomed = False  # a block inside its block has failed half way
        self._private = TreeKeys(self.records)
        self._contested: set[bytes] = set()
        old, self._values = self._values, Values(self.store)
        old.close()
        if self._stage and self._shared:
            self._begin_round(self._stage)
        elif not self._stage:
            UNFINISHED.pop(self, None)

    def _refuse_loss(self, top: bytes) -> None:
        if not History.find(self.store) and next(self.records.list(top), None):
            where = self.store.location + (f"/{os.fsdecode(top)}" if top else "")
            raise Refused(
                errno.ENOTEMPTY,
                f"{where} is not empty, and keeps no history from which to get "
                "its files back; open it with mode 'w+', or delete it yourself",
            )

    def start_in(self, top: bytes, mode: Mode) -> None:
        """Do to one directory what the mode does to a whole store, as part of the next commit."""
        with self.lock:
            place, info = find(self.records, top)
            if info or mode == "r+":
                require_directory(self.records, top, public_name(self.store.location))
                if mode != "w":
                    return
                self._refuse_loss(place)
            else:
                make_directory(self.records, top)
            if mode == "w":
                self._empty_directory(top)
            UNFINISHED[self] = None
            self.edits += 1
            self.starts[top] = mode

    def start_empty(self) -> None:
        self._refuse_loss(b"")
        with self.lock:
            UNFINISHED[self] = None
            self.edits += 1
            self._remove_directory(b"")
            # An empty head has nothing for a commit to replace, but may have a past.
            if not self.records.replaces_head and (history := History.find(self.store)):
                history.forget_former_heads()

    @property
    def has_changes(self) -> bool:
        return not self.records.is_empty or bool(self._stage and self._stage.has_writes())

    @property
    def has_writes(self) -> bool:
        return self._is_written or bool(self._stage and self._stage.has_writes())

    @property
    def is_shared(self) -> bool:
        return self._shared is not None

    def follow_head(self, good_for: float = 0) -> None:
        """Move to what others have committed, unless changes are waiting that start from here."""
        if self.records.is_empty and not self._shared:
            self.writer.refresh(good_for)
            if self.records.base is not self.store.head:
                with self.lock:
                    if self.records.is_empty and not (self._shared or self.is_over):
                        self._start_at_head()

    def ask(self, question: Callable[[Keys], T]) -> T:
        while not self.is_over:
            keys = self._shared or self._private
            try:
                return question(keys)
            except (StoreError, LookupError):
                # A commit meanwhile may have let go of what was being read.
                with self.lock:
                    if not self.is_over and keys is (self._shared or self._private):
                        raise
        raise Ended

    # Changing it.

    def edit(self, change: Callable[[Records], T]) -> T:
        """For a session that is never shared."""
        with self.lock:
            self._before_write()
            return change(self.records)

    def keep(self, data: Bytes) -> Content:
        """Bytes for `edit` to use, which last until the commit."""
        return self._values.keep(data)

    def set(self, path: bytes, data: Bytes | None, expected: bytes | None = None) -> None:
        """None removes a file. `expected` is the digest of the value that this was made from."""
        values, content = self._values, None
        if data is not None and not self._shared:
            # Outside the lock, so that threads share the work. A key that is written again and
            # again, as a shard may be, would take room in the store for each of its values.
            content = values.keep(data, may_upload=not self.records.has_content(path))
        with self.lock:
            self._before_write()
            if (shared := self._shared) is None:
                if has_changed(self._private, path, expected, data):
                    if self.rule is Rule.TIMER:
                        raise Clashed([path], *OVERLAP)
                    self._contested.add(path)
                if data is None:
                    self._remove(path, is_dir=False)
                else:
                    if content is None or values is not self._values:
                        content = self._values.keep(data)
                    set_key(self.records, path, content)
                return
        shared.set(path, data, expected, defers=self.rule is not Rule.TIMER)

    def delete_prefix(self, top: bytes, keeps_top: bool = False) -> None:
        with self.lock:
            self._before_write()
            (self._empty_directory if keeps_top else self._remove_directory)(top)

    def _before_write(self) -> None:
        if self.is_over:
            raise Ended
        if self.failure:
            if isinstance(self.failure, SetAside):
                raise self.failure.heard()
            self.commit()  # or the changes would pile up while the store is out of reach
        self._is_written, UNFINISHED[self] = True, None
        self.edits += 1

    def _remove(self, path: bytes, is_dir: bool) -> bytes | None:
        place, info = find(self.records, path, follows_last=False)
        if info is None or not (info.is_symlink or info.is_dir == is_dir):
            return None
        self.records.remove(place)
        return place

    def _remove_directory(self, top: bytes) -> None:
        is_key = bool(top) and (self._shared or self._private).size(top) is not None
        place = None if is_key else self._remove(top, is_dir=True)
        if self._stage and self._shared and not is_key:
            if place is not None:
                self._stage.remove(place)
            self._shared.delete_prefix(top)

    def _empty_directory(self, top: bytes) -> None:
        """The directory itself stays, and so keeps its mode and attributes."""
        place, info = find(self.records, top)
        names = [name for name, _ in self.records.list(place)] if info and info.is_dir else []
        paths = {join(place, name) for name in names}
        if shared := self._shared:
            for path in paths.union(*shared.list_dir(place)):
                if shared.size(path) is None:
                    self._remove_directory(path)
                else:
                    shared.set(path, None)
        else:
            for path in paths:
                self.records.remove(path)

    # Committing it.

    def commit(
        self,
        then: Callable[[Store], object] | None = None,
        sets_aside: bool = False,
        message: str = "",
    ) -> str:
        """Gives the root's id. No other commit of this process comes between ours and `then`.

        After a clash the changes are gone, unless it `sets_aside`, as a timed session always does.
        After any other failure they stay, to be tried again.
        """
        with self.lock:
            if self.is_over:
                raise Ended
            if isinstance(self.failure, SetAside):
                raise self.failure.heard()
            if self.is_doomed:
                self.abort()
                raise Refused(
                    errno.ECANCELED,
                    "nothing was committed, since an inner 'with' block raised after it had "
                    "written; call abort() where that exception is caught",
                )
            if not (then or message or self.has_changes):
                self._is_written = False
                self.follow_head()
                return self.records.base.id
            try:
                try:
                    self._commit(then, message)
                except _Hopeless as hopeless:
                    error, cause = hopeless.args
                    self._give_up(error, cause, sets_aside or self.rule is Rule.TIMER, message)
            except BaseException:
                if self._stage and self._shared:
                    self._stage.resume()
                raise
            return self.records.base.id

    def _commit(self, then: Callable[[Store], object] | None, message: str) -> None:
        with self.writer.lock if then or message else nullcontext():
            try:
                self._take_in()
                if self._contested:
                    raise Clashed(self._contested, *OVERLAP)
                with recorded(self.store, message) if message else nullcontext():
                    if not self.records.is_empty:
                        self.writer.commit(self.records)
            except Clashed as clash:
                raise _Hopeless(clash, clash.cause) from None
            self.failure = None
            try:
                if then:
                    self.writer.refresh()
                    then(self.store)
            finally:
                self._start_at_head()

    def beside_changes(self, call: Callable[[Store], T]) -> T:
        """For a call that changes only names. What is not committed stays so, on its own base."""
        with self.lock:
            if self.is_over:
                raise Ended
            with self.writer.lock:
                self.writer.refresh()
                result = call(self.store)
                COMMITS[self.address.line] += 1
                self.store.require_in_place()
                return result

    def collect(self, gc: Callable[[Store], T]) -> T:
        """gc knows nothing of the roots that sessions build on, so none may have any."""
        with self.lock:
            if self.has_changes:
                raise Refused(errno.EBUSY, "gc cannot run with changes waiting; commit or abort")
            for other in list(OPEN):
                is_live = other is not self and other.writer is self.writer and not other.is_over
                if is_live and other.rule is not Rule.TIMER:
                    raise Refused(
                        errno.EBUSY,
                        f"gc cannot run while this process has {public_name(self.store.location)} "
                        "open to write a second time; close that first",
                    )
            try:
                return self.beside_changes(gc)
            finally:
                self.follow_head()

    def _take_in(self) -> None:
        """The staged writes, into the records. It can be done again."""
        if not (self._stage and self._shared):
            return
        try:
            writes = list(self._stage.seal())
        except StoreError as error:
            if isinstance(error, Damaged) or error.errno == errno.ESTALE:
                raise _Hopeless(error, describe(error)) from None
            raise
        self._contested.update(each.path for each in writes if each.is_contested)
        for write in sorted(writes, key=lambda each: each.path, reverse=True):
            # A directory comes after all that was in it, and goes if that has gone.
            info = self.records.stat(write.path)
            if info and (self._private.is_empty(write.path) if info.is_dir else not write.content):
                self.records.remove(write.path)
        for write in writes:
            if write.content:
                set_key(self.records, write.path, write.content)
        paths = [each.path for each in writes if each.content]
        for user in list(self.users):
            for path in filter(arrays.is_metadata, paths):
                user.note(path, arrays.read(self.records, path), self.records.base)
            user.check(self.records, paths)

    def _give_up(self, error: StoreError, cause: str, sets_aside: bool, message: str) -> NoReturn:
        if sets_aside:
            error = self.failure = SetAside(f"{cause}; {self.set_aside(message=message)}").heard()
        self._end_stage()  # the writes of other processes would go on top of what they lack
        self._drop()
        if sets_aside:
            UNFINISHED[self] = None
        raise error from None

    def set_aside(self, on_branch: bool = True, message: str = "") -> str:
        """Save the changes where they are in nobody's way, and say where that is."""
        changes, base = self.records.changes(), self.records.base
        with suppress(StoreError, OSError):
            if on_branch and (branches := Branches.find(self.store)):
                name = conflict_branch_name(branches.branch)
                with self.writer.lock:
                    branches.add_branch(name, base)
                aside = replace(self.address, branch=name)
                with aside.open("r+") as store, recorded(store, message):
                    store.commit(changes, lambda: None, "raise")
                return f"our changes are on the branch '{name}', which 'fusefs merge' brings in"
        folder = rescue_folder()
        rescue_changes(self.store, changes, folder, base, self.records.found)
        return f"the changed files are in {folder}"

    def commit_unattended(self) -> None:
        """Keeps a failure for the next call that the program makes."""
        with self.lock:
            try:
                if not (self.is_over or isinstance(self.failure, SetAside)) and self.has_writes:
                    self.commit(sets_aside=True)
            except SetAside as aside:
                aside.was_heard = False
            except Exception as error:
                self.failure = plain(error)

    @property
    def has_failed_openly(self) -> bool:
        """Whether its changes are set aside, and the program has been told."""
        return isinstance(self.failure, SetAside) and self.failure.was_heard

    def abort(self) -> None:
        with self.lock:
            if not self.is_over:
                self.failure = None
                if self._stage and self._shared:
                    with suppress(StoreError):
                        deque(self._stage.seal(), maxlen=0)
                self._drop()

    def _drop(self) -> None:
        with suppress(StoreError):  # the next commit looks again
            self.writer.refresh()
        self._start_at_head()

    def close(self) -> None:
        """Drop what is not committed, and let go of the store."""
        with self.lock:
            if not self.is_over:
                self.is_over = True
                UNFINISHED.pop(self, None)
                with ExitStack() as closing:
                    closing.callback(self.writer.release, self)
                    closing.callback(self._values.close)
                    self._end_stage()

    # Sharing it.

    def ticket(self, offers_stage: bool = True) -> Ticket:
        with self.lock:
            if self.is_over:
                return Ticket(is_over=True)
            if offers_stage and not self.failure and (staging := Staging.find(self.store)):
                self._offered_at = time.monotonic()
                if self._stage is None:
                    self._stage, UNFINISHED[self] = staging.stage(), None
                    args = (self._stage,)
                    threading.Thread(target=self._watch, args=args, daemon=True).start()
                return Ticket(self._stage.ticket, is_timed=self.rule is Rule.TIMER)
            if self.rule is Rule.TIMER:
                self.commit_unattended()
            paths = [x.path for x in self.records.changes() if x.content or not x.in_place]
            unseen = frozenset(paths if len(paths) <= _MOST_PATHS_IN_TICKET else [b""])
            return Ticket(None, self.records.base.id or None, unseen)

    def _watch(self, stage: Stage) -> None:
        """For another process to ask, which is likeliest soon after a copy was made."""
        quickest, slowest = (0.2, 3.0) if self.store.traits.remote else (0.005, 0.25)
        while self._stage is stage and not self._shared:
            time.sleep(min(max((time.monotonic() - self._offered_at) / 4, quickest), slowest))
            with suppress(StoreError, OSError):
                if stage.is_wanted():
                    with self.lock:
                        if self._stage is stage:
                            self._begin_round(stage)

    def _begin_round(self, stage: Stage) -> None:
        base, changes = self.records.base, [x for x in self.records.changes() if not x.in_place]
        olds = {each.path: base.stat(each.path) for each in changes}
        removed = {path for path, old in olds.items() if old and old.is_dir}
        writes = (
            (each.path, each.content.read(0, each.content.size) if each.content else None)
            for each in changes
            if each.content or (olds[each.path] and each.path not in removed)
        )
        # Our readers turn to the stage first, since others may write as soon as it has begun.
        self._shared = self._shared or StagedKeys(self.store, stage)
        try:
            stage.begin(base.id, removed, writes)
        except (StoreError, OSError):
            self._end_stage()  # the records hold all, and the other processes are told

    def _end_stage(self) -> None:
        stage, self._stage, self._shared = self._stage, None, None
        if stage:
            stage.close()


class _Hopeless(Exception):
    """No later try could commit the changes. It holds the error to raise, and the cause alone."""


class SetAside(Refused):
    """Its session takes no more writes, since they would go on top of changes that are missing."""

    was_heard = False

    def __init__(self, cause: str) -> None:
        super().__init__(errno.ESTALE, f"nothing was committed: {cause}")

    def heard(self) -> "SetAside":
        self.was_heard = True
        return self


OPEN = WeakSet[Session]()
# Those that an exit has to deal with, and so must outlive the program's last use of them.
UNFINISHED: dict[Session, None] = {}
