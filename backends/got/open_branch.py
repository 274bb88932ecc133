"""The branch that a store has open: where it stands, and committing to it."""

import errno
import os
import shlex
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial

from msgspec.structs import replace

from backends.common.lock import Opener
from backends.common.urls import public_name
from backends.errors import Damaged, Refused, StoreError, UnknownRevision
from backends.got import history
from backends.got.blobs import Ref
from backends.got.fs.gotfs import GotFS
from backends.got.heads import BranchUpdate, Head, SentHead
from backends.got.merging.ancestry import Ancestry
from backends.got.packs.refs import Entry, Refs, Run
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction, Update, transact
from backends.got.packs.writers import Lease
from backends.got.purging.successors import successor
from backends.got.sharing import lost
from backends.got.sharing.queue import Queue
from backends.got.tree import GotTree
from backends.merges import Clash, OnClash

STALENESS = 1.5


class _HeadLost(Exception):
    """The branch lacks a head that it had, which has to be put back first."""


class OpenBranch:
    """A commit that clashes may move this to a new branch, until it is merged."""

    name: str
    position: Head  # as last seen, which is what changes build on
    tree: GotTree  # the root at that position

    def __init__(
        self, repository: Repository, fs: GotFS, name: bytes, writable: bool, locks: bool = True
    ) -> None:
        self._locks = locks
        self._repository, self._files, self._fs = repository, repository.files, fs
        self.writable = writable
        self._location = self._files.location
        self.opener = Opener(self._location)
        self._sent: list[SentHead] = []
        self._will_retry = False  # whether the changes of a failed commit are sure to come again
        self._queue = Queue(repository) if self._files.remote and writable else None
        self._fresh_until = 0.0
        self.note = history.own_note()  # for each commit of ours
        self._home = name  # the branch that was opened
        self._lost_for_good: str | None = None
        self.clashes: Sequence[Clash] = ()  # that the last `edit` has settled
        self.losses: dict[str, None] = {}  # notes of what the server lost, each once
        self.move_to(self._find(name))
        if writable:
            self._enter(name)
            self._renew()
            repository.reload()
            self.move_to(self._find(name))

    def _enter(self, name: bytes) -> None:
        if self._locks or self._files.remote:
            self._files.writers.enter(name)
        else:  # gc must still know of this writer.
            self._files.writers = self._files.writers.as_new_writer(self.lease())

    def _find(self, name: bytes) -> Head:
        branch = self._repository.refs.branches.get(name)
        if branch is None:
            raise UnknownRevision(
                f"{self._location} has no branch '{os.fsdecode(name)}'; 'fusefs branch' lists them"
            )
        return Head(name, branch)

    def move_to(self, head: Head, runs: tuple[Run, ...] | None = None) -> None:
        self._seen = lost.Seen(head, runs or self._repository.refs.runs)
        self.position, self.name = head, os.fsdecode(head.name)
        if not hasattr(self, "tree") or self.tree.root != head.branch.head.root:
            self.tree = GotTree(self._fs, head.branch.head.root, self.writable)
            self._fs.follow_head(self.tree.root)

    def lock(self, name: bytes) -> AbstractContextManager[object]:
        """Keep other writers off a branch, or raise `Busy`."""
        is_held = self._locks and name == self.position.name
        return nullcontext() if is_held else self._files.writers.lock(name)

    def lease(self) -> Lease:
        return Lease(self.position.name, self.position.branch.length)

    def _renew(self) -> None:
        self._files.writers.renew(self.lease())

    def prepare_to_write(self) -> None:
        if not self.writable:
            raise Refused(errno.EROFS, f"{self._location} is open read-only")
        self.opener.check()
        self._files.writers.require_in_place()
        self._renew()

    def publish(
        self,
        prepare: Callable[[GotTransaction], Update | None],
        is_fresh: bool = False,
        is_putting_back: bool = False,
    ) -> lost.Seen:
        """The one way to move a branch or a snapshot. Returns where a `BranchUpdate` has gone.

        `prepare` stores the blobs and says how the refs change, and is called again if gc gets in
        between. Commits that the server has lost are put back before anything builds on the refs.
        """
        self.prepare_to_write()
        verify = (lambda _: None) if is_putting_back else self._require_head

        def work(transaction: GotTransaction) -> lost.Seen:
            verify(transaction.start.refs)
            move = prepare(transaction)
            if move and self._queue:
                self._queue.publish(transaction, move, verify)
            elif move:
                transaction.publish(move)
            if isinstance(move, BranchUpdate):
                return lost.Seen(move.result, transaction.packer.runs)
            return self._seen

        while True:
            try:
                return transact(self._repository, work, is_fresh=is_fresh)
            except _HeadLost:
                self._put_back()

    def update(self, update: Callable[[GotTransaction, Refs], Refs | None]) -> None:
        self.publish(lambda transaction: partial(update, transaction))

    def edit(
        self,
        change: Callable[[GotFS, Ref], Ref],
        contested: Collection[bytes],
        on_clash: OnClash,
        may_be_empty: bool = False,
    ) -> None:
        """Commit the root that `change` makes of the head's. It may be called more than once."""
        update: BranchUpdate | None = None

        def prepare(transaction: GotTransaction) -> BranchUpdate | None:
            nonlocal update
            name, branch, update = self.position.name, self.position.branch, None
            is_stored = self._files.remote and self._repository.has(branch.head.root)
            base = Head(name, replace(branch, head=self.purged(branch.head)))
            # Once a lease has lapsed, cached nodes may lead to blobs that are gone.
            if self._files.remote and not (
                is_stored or self._repository.has(base.branch.head.root)
            ):
                self._sent.clear()  # so that `refresh` moves on
                raise Refused(
                    errno.ESTALE,
                    f"gc has freed the root of {self._location} that this builds on",
                )
            fs = GotFS(transaction, self._fs.kv.nodes.cache)
            ours = change(fs, base.branch.head.root)
            # The same root with new blobs means that damaged ones were stored again.
            is_needed = may_be_empty or self._sent or transaction.has_added
            if ours == base.branch.head.root and not is_needed:
                return None
            update = BranchUpdate(
                transaction, fs.kv, base, ours, self._sent, contested, self.note, on_clash
            )
            return update

        self._will_retry = on_clash != "raise"
        # A journal that is still live shows that other writers are rare.
        is_fresh = time.monotonic() < self._fresh_until or self._repository.has_own_journal
        seen = self.publish(prepare, is_fresh and not self._sent)
        self._sent.clear()
        self.clashes = update.clashes if update else ()
        self._follow(seen)

    def purged(self, entry: Entry) -> Entry:
        """With the root that a purge has given it meanwhile, if one has."""
        root = successor(self._repository, entry.root)
        return entry if root == entry.root else Entry(root, entry.time_ns, entry.first_root)

    def _follow(self, seen: lost.Seen) -> None:
        """Move to where a commit of ours has gone."""
        old = self.name
        self.move_to(seen.head, seen.runs)
        if self.name != old and not self._files.remote:
            self._files.writers.enter(self.position.name)

    def missing_work(self) -> str | None:
        if self.position.name == self._home:
            return self._lost_for_good
        home, store = os.fsdecode(self._home), public_name(self._location)
        if self._home in self._repository.refs.branches:
            cause, cure = (
                "another writer changed the same paths",
                ["merge", "--branch", home, store],
            )
        else:
            cause, cure = "it was deleted", ["branch", store, home]
        return (
            f"this work is on the new branch '{self.name}', and not on '{home}', as {cause}; "
            f"run: {shlex.join(['fusefs', *cure, self.name])}"
        )

    def _go_home_if_merged(self, refs: Refs) -> None:
        home, ours = refs.branches.get(self._home), self.position.branch
        if home is None or self.position.name == self._home:
            return
        with suppress(Damaged):
            if home.head.root == ours.head.root or Ancestry(self._repository, refs).includes(
                home, ours
            ):
                self._sent.clear()
                self.move_to(Head(self._home, home), refs.runs)

    def _require_head(self, refs: Refs) -> None:
        if self._queue and lost.last_kept(self._repository, self._seen, refs):
            raise _HeadLost

    def _put_back(self) -> None:
        """Leaves `tree` with its root, since changes may be waiting that start from it."""
        self._files.cancel_deletions()
        seen, sent = self._seen, list[SentHead]()

        def prepare(transaction: GotTransaction) -> BranchUpdate | None:
            ancestor = lost.last_kept(self._repository, seen, transaction.start.refs)
            if ancestor is None:
                return None
            if self.purged(ancestor.branch.head) is not ancestor.branch.head:
                raise Damaged("a purge has rewritten the commits that they built on")
            lost.bring_back_blobs(transaction, seen)
            kv, root = GotFS(transaction).kv, seen.head.branch.head.root
            return BranchUpdate(transaction, kv, ancestor, root, sent, (), history.own_note())

        try:
            self._seen = self.publish(prepare, is_putting_back=True)
            outcome, is_back = "they have been put back", True
        except Damaged as error:
            self._seen = lost.Seen(self._find(seen.head.name), self._repository.refs.runs)
            outcome, is_back = f"they could NOT be put back: {error}", False
        note = (
            f"the service at {self._location} lost commits on branch '{self.name}' that it had "
            f"acknowledged, and {outcome}; it is not safe for several writers"
        )
        self.losses[note] = None
        if not is_back:
            self._lost_for_good = note
        if self._seen.head.name != seen.head.name:
            self._follow(self._seen)

    def refresh(self) -> None:
        if self._sent and self._will_retry:
            return  # the failed commit's changes will come again, and they start from this head
        is_writer = self.writable and self.opener.is_us
        if is_writer:
            self._renew()
        refs = self._repository.reload().refs
        if self._queue and is_writer:
            self._queue.note_refs()
            while lost.last_kept(self._repository, self._seen, refs):
                self._put_back()
                refs = self._repository.refs
        if self._files.remote:
            self._fresh_until = time.monotonic() + STALENESS
        if branch := refs.branches.get(self.position.name):
            self._sent.clear()
            self.move_to(Head(self.position.name, branch), refs.runs)
        if self._files.remote:
            self._go_home_if_merged(refs)

    def jump(self) -> None:
        """Stand where an `update` has put the branch, whatever failed commits had sent."""
        self._sent.clear()
        self.move_to(self._find(self.position.name))

    def finish(self) -> list[str]:
        if self._queue and self.opener.is_us:
            # The last chance to see that the server has lost a commit.
            with suppress(StoreError):
                self.refresh()
        return list(self.losses)

    def close(self) -> None:
        if self._queue:
            self._files.stop_retrying()
            self._queue.close()
