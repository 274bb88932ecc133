"""Deciding what becomes of each of the source's branches and snapshots in the target."""

import os
import shlex
from collections.abc import Callable, Collection

from backends.got import history
from backends.got.naming import catalog
from backends.got.packs.refs import Branch
from backends.got.syncing.sides import Side, Standing, standing
from backends.merges import Selection, incoming_branch_name, is_incoming


class Plan:
    """`may_move` tells whether we may write to a branch, which another writer may have open."""

    def __init__(
        self, source: Side, target: Side, only: Selection, may_move: Callable[[bytes], bool]
    ) -> None:
        self._source, self._target, self._is_named = source, target, bool(only)
        self.moved: dict[bytes, Branch] = {}  # also the new branches, incoming ones among them
        self.incoming: dict[bytes, bytes] = {}  # for a branch, the one that it is to take in
        self.outdated: set[bytes] = set()  # incoming branches with nothing of their own
        self.branches: dict[bytes, Branch] = {}  # the source's, that the target is to have
        self.snapshots: dict[bytes, catalog.Snapshot] = {}  # likewise
        self.left: list[str] = []  # why some work is not sent
        self.stay_deleted: list[str] = []
        branches, snapshots = source.refs.branches, source.snapshots
        names = list(map(os.fsencode, only.branches) if only else branches)
        # The incoming branches come last, as the others may make them needless.
        for name in sorted(names, key=is_incoming):
            self._add_branch(name, branches[name], may_move)
        for name in map(os.fsencode, only.snapshots) if only else snapshots:
            self._add_snapshot(name, snapshots[name])

    def _add_branch(self, name: bytes, new: Branch, may_move: Callable[[bytes], bool]) -> None:
        old = self._target.refs.branches.get(name)
        if old is None:
            if name in self._target.snapshots:
                self._name_is_taken("branch", name, "a snapshot")
            elif self._is_named or not (self._is_needless(name, new) or self._is_gone(name, new)):
                self.branches[name] = self.moved[name] = new
            return
        self.branches[name] = new
        stands = standing(self._target, old, self._source, new)
        earlier = self._incoming_of(name)
        self.outdated |= {x for x, tip in earlier.items() if self._has(old, tip)}
        if stands == Standing.HAS_IT:
            return
        self.outdated |= {x for x, tip in earlier.items() if self._brings(new, tip)}
        if stands == Standing.BEHIND and may_move(name):
            self.moved[name] = new
            return
        same = [x for x, tip in earlier.items() if tip.head == new.head]
        own = same[0] if same else incoming_branch_name(name)
        self.incoming[name] = own
        self.outdated.discard(own)
        if not same:
            self.moved[own] = new

    def _incoming_of(self, home: bytes) -> dict[bytes, Branch]:
        branches = self._target.refs.branches
        return {name: tip for name, tip in branches.items() if is_incoming(name, home)}

    def _has(self, ours: Branch, tip: Branch) -> bool:
        return self._target.ancestry.includes(ours, tip)

    def _brings(self, theirs: Branch, tip: Branch) -> bool:
        return self._source.ancestry.includes(theirs, tip)

    def _is_needless(self, name: bytes, new: Branch) -> bool:
        """An incoming branch is, if its work is where it was going, or is sent there now."""
        ours = (x for home, x in self._target.refs.branches.items() if is_incoming(name, home))
        theirs = (x for home, x in self.branches.items() if is_incoming(name, home))
        return any(self._has(x, new) for x in ours) or any(self._brings(x, new) for x in theirs)

    def _is_gone(self, name: bytes, new: Branch) -> bool:
        """Whether the target has deleted this very branch, and not an earlier one of its name."""
        target = self._target
        if not (deletions := catalog.deletions(target.repository, target.refs, "branch", name)):
            return False
        *_, first = history.readable_entries(self._source.repository, new)
        if all(each.entry.time_ns < first.time_ns for each in deletions):
            return False
        shown = os.fsdecode(name)
        if any(each.entry == new.head for each in deletions) or any(
            self._has(log, new) for log in target.logs
        ):
            self.stay_deleted.append(shown)
        else:
            self.left.append(
                f"branch '{shown}' was not sent, as it was deleted in DST, but it has work that "
                f"DST lacks; to send it, give {shlex.join(['--branch', shown])}"
            )
        return True

    def _add_snapshot(self, name: bytes, new: catalog.Snapshot) -> None:
        target, roots = self._target, {new.entry.root, new.entry.first_root}
        if old := target.snapshots.get(name):
            if old.entry.root == new.entry.root:
                self.snapshots[name] = old
            else:
                self._name_is_taken("snapshot", name, "another root")
        elif name in target.refs.branches:
            self._name_is_taken("snapshot", name, "a branch")
        elif not self._is_named and self._has_deleted(name, roots):
            self.stay_deleted.append(os.fsdecode(name))
        else:
            self.snapshots[name] = new

    def _has_deleted(self, name: bytes, roots: Collection[bytes]) -> bool:
        found = catalog.deletions(self._target.repository, self._target.refs, "snapshot", name)
        return any(each.entry.root in roots or each.entry.first_root in roots for each in found)

    def _name_is_taken(self, kind: str, name: bytes, holder: str) -> None:
        self.left.append(
            f"{kind} '{os.fsdecode(name)}' was not sent, as DST has {holder} by that name; "
            "give one of the two another name"
        )
