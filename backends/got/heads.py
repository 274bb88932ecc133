"""Moving a branch to a new root, when other writers may have moved it first.

Our changes are replayed on the branch's current head. If they touch a path that the other writer
changed, they go whole to a new branch, so neither writer's work is lost. With `keep_both` they
stay on the branch, and the other writer's version gets another name.

In a bucket the put may succeed though its reply is lost. So each head that was sent is remembered
as a `SentHead`, and looked for in the branch's log before anything is sent again.
"""

import errno
import os
from collections.abc import Callable, Collection

from msgspec import Struct
from msgspec.structs import replace

from backends.errors import Damaged, Refused
from backends.got import history
from backends.got.blobs import Ref
from backends.got.fs.merge import combine
from backends.got.fs.replay import replay
from backends.got.kv import GotKV
from backends.got.merging.conflict_branches import with_authors_noted
from backends.got.naming import catalog
from backends.got.packs.refs import Branch, Refs
from backends.got.packs.transaction import GotTransaction
from backends.got.purging.successors import successor
from backends.merges import Clash, Clashed, OnClash, Strategy, conflict_branch_name


class Head(Struct, frozen=True):
    name: bytes
    branch: Branch


class SentHead(Struct, frozen=True):
    """A head that was sent to the store, and may have arrived though no reply said so."""

    head: Head
    ours: Ref  # the root with only this writer's changes
    # Of a commit that was left for another writer to take in. `head` is then its base.
    is_taken: Callable[[Refs], bool] | None = None
    clashes: tuple[Clash, ...] = ()  # that it has settled by keeping both versions


class BranchUpdate:
    """Publishes a commit that was made on `base`. It is an `Update` of the refs.

    `sent` outlives a failed commit, and the changes of the next one start from the same base. If
    the failed one did arrive, only what differs from it is replayed. So the branch gets exactly the
    later changes, whether or not those include the earlier ones.
    """

    def __init__(
        self,
        transaction: GotTransaction,
        kv: GotKV,
        base: Head,
        ours: Ref,
        sent: list[SentHead],
        contested: Collection[bytes],
        note: history.Note,
        on_clash: OnClash = "branch",
    ) -> None:
        self._transaction, self.kv, self.base, self.ours = transaction, kv, base, ours
        self._sent, self._contested, self._on_clash = sent, contested, on_clash
        self.result, self.note = base, note
        self.clashes: tuple[Clash, ...] = ()  # that `result` has settled by keeping both versions
        # Another writer could not know what an earlier try has done, or what to make of a clash.
        self.can_be_left = not (sent or contested)

    def note_left(self, is_taken: Callable[[Refs], bool]) -> None:
        self._sent.append(SentHead(self.base, self.ours, is_taken))

    def has_arrived(self, refs: Refs) -> bool:
        return any(each.ours == self.ours and self._is_in(refs, each) for each in self._sent)

    def __call__(self, refs: Refs) -> Refs | None:
        base, since = self.base, self.base.branch.head.root
        arrived = next((each for each in reversed(self._sent) if self._is_in(refs, each)), None)
        if arrived:
            base, since = arrived.head, successor(self._transaction.repository, arrived.ours)
        self.clashes = arrived.clashes if arrived else ()
        current = refs.branches.get(base.name)
        if arrived and current and since == self.ours and self._transaction.repository.files.remote:
            self.result = Head(base.name, current)
            return None
        root, contested = None, self._contested if base.name == self.base.name else ()
        strategy: Strategy | None = "keep-both" if self._on_clash == "keep-both" else None
        clashes: list[Clash] = []
        try:
            if current:
                theirs = current.head.root
                root = None if contested else replay(self.kv, since, self.ours, theirs)
                if root is None:
                    root, clashes = combine(
                        self.kv, since, theirs, self.ours, strategy, contested, is_replay=True
                    )
        except Damaged:  # if their root is unreadable, ours goes to a new branch
            if self._on_clash == "raise":
                raise
        if root is None and self._on_clash == "raise":
            if current is None:
                raise Refused(errno.ESTALE, f"branch '{os.fsdecode(base.name)}' has been deleted")
            raise Clashed([clash.path for clash in clashes])
        if root is None:
            name, fork = self._free_name(refs, base.name), self._fork(refs, base)
            branch = history.extend_contested(
                self._transaction, fork, self.ours, self.note, contested
            )
        else:
            name = base.name
            self.clashes += tuple(clashes)
            branch = history.extend(self._transaction, current, history.entry_now(root), self.note)
        self.result = Head(name, branch)
        self._sent.append(SentHead(self.result, self.ours, clashes=self.clashes))
        refs = catalog.edited(self._transaction, refs, {})
        refs = replace(refs, branches=refs.branches | {name: branch})
        return refs if root else with_authors_noted(self._transaction, refs)

    def _fork(self, refs: Refs, base: Head) -> Branch | None:
        """The log that a new branch continues. gc frees a page once a longer one replaces it."""
        if self._transaction.has(base.branch.log):
            return base.branch
        later = [each.branch for each in refs.retired if each.name == base.name]
        for branch in filter(None, (refs.branches.get(base.name), *later)):
            if revived := history.revive(self._transaction, base.branch, branch):
                return revived
        return None

    def _is_in(self, refs: Refs, sent: SentHead) -> bool:
        if sent.is_taken:
            return sent.is_taken(refs)
        offered, current = sent.head.branch, refs.branches.get(sent.head.name)
        log = self._transaction.repository
        return bool(current and history.was_added(log, current, offered.head, offered.length - 1))

    def _free_name(self, refs: Refs, name: bytes) -> bytes:
        while True:
            name = os.fsencode(conflict_branch_name(os.fsdecode(name)))
            if name not in refs.branches and not catalog.snapshot(self._transaction, refs, name):
                return name
