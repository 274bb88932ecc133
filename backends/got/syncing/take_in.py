"""A sync's second step: moving an incoming branch's work to the branch that it was meant for."""

import os

from backends.got import history
from backends.got.fs import GotFS
from backends.got.merging import conflict_branches
from backends.got.merging.commit import BranchMerge
from backends.got.naming import names
from backends.got.packs.refs import Branch, Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction
from backends.got.syncing.sides import Side, Standing, standing
from backends.got.tree import GotTree
from backends.merges import Merged


class TakeIn:
    """`update` is for `OpenBranch.update`. The incoming branch goes once its work is in `home`."""

    result: Merged

    def __init__(
        self, fs: GotFS, home: bytes, incoming: bytes, tip: Branch, note: history.Note
    ) -> None:
        self._fs, self._home, self._incoming, self._tip = fs, home, incoming, tip
        name = os.fsdecode(incoming)
        self._merge = BranchMerge(fs, home, tip.head.root, name, None, note, needs_base=True)

    def rehearse(self, repository: Repository) -> Merged:
        if self._standing(repository, repository.reload().refs) == Standing.DIVERGED:
            return self._merge.rehearse(repository)
        return self.result

    def update(self, transaction: GotTransaction, refs: Refs) -> Refs | None:
        stands = self._standing(transaction.repository, refs)
        if self._incoming not in refs.branches:
            return None
        if stands == Standing.BEHIND:
            refs = names.with_synced(transaction, refs, {self._home: refs.branches[self._incoming]})
        elif stands == Standing.DIVERGED:
            merged, self.result = self._merge.update(transaction, refs), self._merge.result
            if merged is None:
                return None
            refs = merged
        refs = names.without_incoming(transaction, refs, [self._incoming])
        return conflict_branches.with_merged_noted(transaction, refs)

    def _standing(self, repository: Repository, refs: Refs) -> Standing:
        """Sets `result` to what it is without a merge."""
        side, old = Side(repository, refs), refs.branches.get(self._home)
        new = refs.branches.get(self._incoming, self._tip)
        if old is None:
            raise names.gone(self._home)
        stands = standing(side, old, side, new)
        # It may have gone since we took it in and the reply was lost, or since another sync did.
        if self._incoming not in refs.branches and stands != Standing.HAS_IT:
            raise names.gone(self._incoming)
        after = new if stands == Standing.BEHIND else old
        self.result = Merged(
            GotTree(self._fs, old.head.root), GotTree(self._fs, after.head.root), None
        )
        return stands
