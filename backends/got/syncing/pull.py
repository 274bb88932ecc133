"""A sync's first step, which is one swap of the refs.

It moves each branch that is only behind. One that has diverged, or that another writer has open,
arrives as an *incoming* branch, for `take_in`. So whatever fails later, the work is in the target.
"""

import os
from contextlib import ExitStack, suppress

from msgspec.structs import replace

from backends.errors import Busy, Damaged, UnknownRevision
from backends.got.merging import conflict_branches
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog, names
from backends.got.open_branch import OpenBranch
from backends.got.packs.refs import Refs, Retired
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction, Update
from backends.got.purging import records
from backends.got.syncing import purges
from backends.got.syncing.plan import Plan
from backends.got.syncing.sender import Sender
from backends.got.syncing.sides import Side, common_roots
from backends.merges import Pulled, Selection
from backends.store import Progress


def pull(source: Repository, target: OpenBranch, only: Selection, progress: Progress) -> Pulled:
    while True:
        theirs = source.reload().refs
        try:
            with ExitStack() as locks:
                return _Pull(Side(source, theirs), target, only, progress, locks).run()
        except Damaged:
            # A gc of the source may have freed these heads.
            if source.reload().refs.epoch == theirs.epoch:
                raise


class _Pull:
    def __init__(
        self,
        source: Side,
        through: OpenBranch,
        only: Selection,
        progress: Progress,
        locks: ExitStack,
    ) -> None:
        self._source, self._through, self._only = source, through, only
        self._progress, self._locks, self._locked = progress, locks, set[bytes]()

    def run(self) -> Pulled:
        source, only = self._source, self._only
        missing = {os.fsencode(x) for x in only.branches} - source.refs.branches.keys()
        missing |= {os.fsencode(x) for x in only.snapshots} - source.snapshots.keys()
        for name in missing:
            raise UnknownRevision(f"{source.location} no longer has '{os.fsdecode(name)}'")
        self._through.publish(self._prepare)
        plan = self._plan
        incoming = {os.fsdecode(name): os.fsdecode(own) for name, own in plan.incoming.items()}
        return Pulled(self._sender.sent, incoming, plan.left, plan.stay_deleted)

    def _prepare(self, transaction: GotTransaction) -> Update:
        self._transaction = transaction
        self._sender = Sender(self._source.repository, transaction, self._progress)
        return self._update

    def _may_move(self, name: bytes) -> bool:
        if os.fsdecode(name) in self._only.mounted:
            return False
        if name not in self._locked:
            with suppress(Busy):
                self._locks.enter_context(self._through.lock(name))
                self._locked.add(name)
        return name in self._locked

    def _update(self, refs: Refs) -> Refs | None:
        source, transaction = self._source, self._transaction
        target = Side(transaction.repository, refs)
        plan = self._plan = Plan(source, target, self._only, self._may_move)
        # A snapshot that the other has purged has another root there, so all of them count.
        chosen = map(os.fsencode, self._only.snapshots) if self._only else source.snapshots
        entries = [source.snapshots[name].entry for name in chosen]
        purged = purges.new_records(source, plan.branches.values(), entries, target)
        self._send(plan, target)
        new = {name: each for name, each in plan.snapshots.items() if name not in target.snapshots}
        if not (plan.moved or new or plan.outdated or purged or self._sender.has_news()):
            return None
        refs = records.with_keys(
            transaction, catalog.with_snapshots(transaction, refs, new), purged
        )
        refs = names.with_synced(source.repository, refs, plan.moved)
        refs = names.without_incoming(transaction, refs, plan.outdated)
        return conflict_branches.with_merged_noted(transaction, refs)

    def _send(self, plan: Plan, target: Side) -> None:
        source, sender = self._source, self._sender
        # If a repair has given up blobs, send every branch, to bring those blobs back.
        for branch in (plan.moved if target.refs.whole else plan.branches).values():
            sender.send_branch(branch)
        # Merges start from these, which the target's gc may have freed.
        bases = []
        if plan.moved:
            others = tuple(Retired(b"", each, 0) for each in source.logs)
            sent = replace(source.refs, branches=plan.branches, retired=others)
            bases += Ancestry(source.repository, sent).base_roots()
        for name in plan.incoming:
            bases += common_roots(target, target.refs.branches[name], source, plan.branches[name])
        for root in filter(source.repository.has, bases):
            sender.send_tree(root)
        for name in plan.snapshots:
            sender.send_tree(source.snapshots[name].entry.root)
        sender.send_parts()
