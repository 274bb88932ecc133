"""An atomic job: commits that gather beside a branch, and then reach it as one."""

import errno
import os
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import islice

from msgspec.structs import replace

from backends import arrays
from backends.errors import Refused, StoreError
from backends.got import history
from backends.got.blobs import Blobs, Overlaid, Ref
from backends.got.fs.gotfs import GotFS
from backends.got.fs.keys import info_key, path_of
from backends.got.fs.merge import merge
from backends.got.fs.sides import Side, changed_keys
from backends.got.heads import BranchUpdate, Head, SentHead
from backends.got.merging.conflict_branches import with_authors_noted
from backends.got.naming import jobs
from backends.got.open_branch import OpenBranch
from backends.got.packs.refs import Branch, Entry, Refs, Retired
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction, Update
from backends.got.tree import GotTree
from backends.merges import Clashed, OnClash, conflict_branch_name


class _Work:
    """A job's record, as those refs have it."""

    def __init__(self, blobs: Blobs, refs: Refs, job: bytes) -> None:
        found = next((each.branch for each in refs.retired if each.name == job), None)
        if found is None:
            raise Refused(errno.ESTALE, "gc has freed the job's work, as its lease had ended")
        self._blobs, self.log = blobs, found
        commits = list(islice(history.readable_commits(blobs, found), jobs.OWN_ENTRIES + 1))
        *self.entries, self.start = (entry for entry, _ in commits)
        self.note = commits[0][1]

    def base(self) -> Branch:
        """The branch as the job found it. This stores a log page, so it needs a transaction."""
        pages = history.pages(self._blobs, self.log)
        page = next(ref for ref, entries in pages if self.start in entries)
        length = self.log.length - jobs.OWN_ENTRIES
        return history.up_to(self._blobs, Branch(self.start, length, page))


class JobBranch(OpenBranch):
    """It takes no lock on its branch, and never sees that move."""

    _has_record = False  # that is to go when the store is closed

    @property
    def _job(self) -> bytes:
        return jobs.name_for(self._files.writers.tag)

    def begin(self) -> str:
        def update(transaction: GotTransaction, refs: Refs) -> Refs:
            base = self._find(self._home).branch
            first, second = (history.entry_now(base.head.root) for _ in range(jobs.OWN_ENTRIES))
            return self._with_record(transaction, refs, base, first, second)

        self._job_note, self._has_record = self.note, True
        super().update(update)
        self._stand_at(self._work().log)
        return os.fsdecode(self._job)

    def _with_record(self, blobs: Blobs, refs: Refs, log: Branch, *entries: Entry) -> Refs:
        for entry in entries:
            log = history.extend(blobs, log, entry, self._job_note)
        # With the time, gc keeps a dead job's work for as long as it keeps other history.
        record = Retired(self._job, log, time.time_ns())
        return replace(refs, retired=(*self._others(refs), record))

    def _others(self, refs: Refs) -> tuple[Retired, ...]:
        return tuple(each for each in refs.retired if each.name != self._job)

    def _work(self) -> _Work:
        return _Work(self._repository, self._repository.reload().refs, self._job)

    def _stand_at(self, log: Branch) -> None:
        self.move_to(Head(self._job, log))
        self.name = os.fsdecode(self._home)

    def edit(
        self,
        change: Callable[[GotFS, Ref], Ref],
        contested: Collection[bytes],
        on_clash: OnClash,
        may_be_empty: bool = False,
    ) -> None:
        new = self.position.branch.head

        def prepare(transaction: GotTransaction) -> Update:
            nonlocal new
            old = self.purged(self.position.branch.head)
            new = history.entry_now(change(GotFS(transaction, self._fs.kv.nodes.cache), old.root))
            return lambda refs: self._with_record(
                transaction, refs, _Work(transaction, refs, self._job).base(), old, new
            )

        self.publish(prepare)
        self._stand_at(replace(self.position.branch, head=new))

    def update(self, update: Callable[[GotTransaction, Refs], Refs | None]) -> None:
        raise Refused(errno.EBUSY, "an atomic job can change only files; see 'run --snapshot'")

    def refresh(self) -> None:
        """Only a purge changes what the job sees."""
        self._renew()
        work = self._work()
        for entry in filter(self.position.branch.head.__eq__, work.entries):
            self._stand_at(replace(work.log, head=entry))

    def missing_work(self) -> str | None:
        return None

    def keep(self) -> str:
        """Put the work on a branch of its own. If that fails, the record stays."""
        name, self._has_record = os.fsencode(conflict_branch_name(self.name)), False

        def update(transaction: GotTransaction, refs: Refs) -> Refs | None:
            if name in refs.branches:
                return None
            work = _Work(transaction, refs, self._job)
            entry = history.entry_now(work.log.head.root)
            branches = {name: history.extend(transaction, work.base(), entry, work.note)}
            refs = replace(refs, branches=refs.branches | branches, retired=self._others(refs))
            return with_authors_noted(transaction, refs)

        super().update(update)
        return os.fsdecode(name)

    def close(self) -> None:
        def drop(_: GotTransaction, refs: Refs) -> Refs | None:
            others = self._others(refs)
            return None if others == refs.retired else replace(refs, retired=others)

        self._files.stop_retrying()
        if self._has_record:
            self._has_record = False
            with suppress(StoreError, OSError):  # gc then drops it.
                super().update(drop)
        super().close()


def rehearse(repository: Repository, head: Ref, job: bytes) -> GotTree | None:
    """What `land` would make of that head, or None if the two clash."""
    work, fs = _Work(repository, repository.reload().refs, job), GotFS(Overlaid(repository))
    root = merge(fs.kv, work.start.root, work.log.head.root, head)
    return GotTree(fs, root) if root else None


class _Landing(BranchUpdate):
    """Stricter than a merge: a file that both sides have changed clashes even if they agree.

    Two jobs that each add one to a counter, or append the same line, have not made the same change.
    """

    def __init__(
        self,
        transaction: GotTransaction,
        name: bytes,
        work: _Work,
        sent: list[SentHead],
        appended: Collection[bytes],
    ) -> None:
        self._fs, root = GotFS(transaction), work.log.head.root
        base = Head(name, work.base())
        super().__init__(transaction, self._fs.kv, base, root, sent, (), work.note, "raise")
        self._old, self._new = Side(self._fs, work.start.root), Side(self._fs, root)
        self._appended = set(map(info_key, appended))
        self._edited = list(filter(self._is_edited, changed_keys(self.kv, work.start.root, root)))
        self.can_be_left &= not self._edited  # Another writer would only merge.

    def _is_edited(self, key: bytes) -> bool:
        # Two new files with the same bytes are no clash otherwise, as each job may write a cache.
        sides = [self._new] if key in self._appended else [self._old, self._new]
        is_file = all((x := side.info(key)) and x.is_file for side in sides)
        return (
            is_file
            and not arrays.is_metadata(path_of(key))
            and not self._new.has_content_of(self._old, key)
        )

    def __call__(self, refs: Refs) -> Refs | None:
        if (current := refs.branches.get(self.base.name)) and not self.has_arrived(refs):
            head = Side(self._fs, current.head.root)
            if both := [key for key in self._edited if not head.has_content_of(self._old, key)]:
                raise Clashed([*map(path_of, both)])
        return super().__call__(refs)


def land(branch: OpenBranch, job: bytes, appended: Collection[bytes]) -> None:
    """It is an ordinary commit on the job's base, whose blobs are all stored already."""
    sent = list[SentHead]()

    def prepare(transaction: GotTransaction) -> BranchUpdate | None:
        work = _Work(transaction, transaction.start.refs, job)
        if work.log.head.root == work.start.root:
            return None
        return _Landing(transaction, branch.position.name, work, sent, appended)

    try:
        seen = branch.publish(prepare)
    except Clashed as clash:
        raise Refused(errno.ESTALE, clash.cause) from None
    branch.move_to(seen.head, seen.runs)
