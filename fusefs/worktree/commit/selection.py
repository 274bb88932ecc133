"""Which of the pending changes a commit leaves out.

Most commits take everything. But a file that is still being written should not replace its old
self half done, a deletion should not reach the store ahead of the bytes that were copied out of the
deleted file, and a change that cannot be stored must not stop the others.

All of these work in one way. A unit that is left out stays as the head has it, and so does
whatever cannot be stored without it (`_closure`). The invariant is that the rest still makes a
whole tree, in which nothing that was moved has gone missing.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from enum import Enum, auto
from functools import cached_property
from math import inf

from backends.errors import StoreError
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.ledger import Unit
from fusefs.worktree.node import Home, Node, Place
from fusefs.worktree.overlay import Overlay

# With the timer's interval and the commit itself, an open file is safe within 30 seconds.
OPEN_SECONDS = 20.0
# Where a commit rewrites a whole file, one up to this size is rewritten as often as that takes.
SMALL_FILE = 1 << 20


class Purpose(Enum):
    EVERYTHING = auto()
    TIMER = auto()
    SYNC = auto()


class Selection:
    def __init__(self, overlay: Overlay, purpose: Purpose, only: Collection[Unit] | None) -> None:
        """With `only`, all other units are left out. Parked ones are, without being listed."""
        self._overlay, self._ledger = overlay, overlay.ledger
        self.left_out: set[Unit] = set()
        self.partial: set[Node] = set()  # stored files that go in without their drafts
        self.waiting: dict[Unit, str] = {}  # what waits longer than usual, and why
        self.dependents: dict[Unit, StoreError] = {}  # of what is set aside
        ledger = self._ledger
        self._open = {
            node: node.draft
            for node in (() if purpose is Purpose.EVERYTHING else ledger.unparked_nodes())
            if node.writers and node.draft and not node.is_removed
        }
        may_wait = ledger.parked or not all(map(ledger.is_due, self._open))
        if not may_wait and not ledger.set_aside and only is None:
            return
        self._names_of_link = defaultdict[int, list[Place]](list)
        for place, edit in ledger.unparked_edits().items():
            if edit.was and edit.was.link:
                self._names_of_link[edit.was.link].append(place)
        self._named = set(self._what_is_named())
        self._leave_out_for_good(only)
        if purpose is Purpose.SYNC:
            self._select_for_sync()
        else:
            self._select_by_age()

    def place_of(self, directory: Node) -> Home | None:
        """Where the commit leaves a directory other than the root. None if it will not be there."""
        if directory.is_removed:
            return directory.home if directory.home in self.left_out else None
        if directory.home and directory in self.left_out:
            return directory.home
        return directory.names[0]

    def waiting_alone(self) -> Iterator[Node]:
        """The open files that wait, and whose waiting keeps no other change back."""
        for node in self._open:
            if node.info.nlink != 1 or node.info.link or len(node.names) != 1:
                continue
            edit = self._ledger.edits.get(node.names[0])
            is_new = node.home is None and edit is not None and edit.was is None
            if node in self.left_out if is_new else node in self.partial and edit is None:
                yield node

    # What depends on what.

    def _closure(self, seed: Unit, unless: Callable[[Unit], bool] | None = None) -> set[Unit]:
        """What must be left out too if `seed` is. Nothing, if `unless` holds for any of that."""
        found: set[Unit] = set()
        todo = [seed]
        while todo:
            unit = todo.pop()
            is_change = isinstance(unit, Node) or unit in self._ledger.edits
            is_left_out = unit in self.left_out or unit in self._ledger.parked
            if is_change and unit not in found and not is_left_out:
                if unless and unless(unit):
                    return set()
                found.add(unit)
                todo += self._of_node(unit) if isinstance(unit, Node) else self._of_place(unit)
        return found

    def _of_node(self, node: Node) -> Iterator[Unit]:
        yield from node.names
        yield from self._names_of_link.get(node.info.link, ())
        if node.home is None:
            yield from ((node, name) for name in node.edits or ())
        elif (directory := node.home[0]) is not None:
            yield directory, node.home[1]

    def _of_place(self, place: Place) -> Iterator[Unit]:
        directory, edit = place[0], self._ledger.edits[place]
        if node := self._node_at(place):
            yield node
        if directory.is_removed and directory.home and (above := directory.home[0]):
            yield above, directory.home[1]
        # A file that has moved away can also stay here, as a copy. A directory or a link cannot.
        if edit.displaced and not edit.displaced.is_removed and edit.displaced.home == place:
            yield edit.displaced
        if edit.was and (linked := self._overlay.linked.get(edit.was.link)):
            yield linked

    def _node_at(self, place: Place) -> Node | None:
        return (place[0].edits or {})[place[1]]

    def _what_is_named(self) -> Iterator[Unit]:
        """The units that must be stored before the waiting calls of `fsync` can return."""
        synced = self._ledger.synced
        yield from (place for place in self._ledger.unparked_edits() if place[0] in synced)
        for node in synced:
            yield node
            yield from places_leading_to(node)

    def _leave_out_for_good(self, only: Collection[Unit] | None) -> None:
        for unit, reason in self._ledger.set_aside.items():
            closure = self._closure(unit)
            self.left_out |= closure
            self.dependents |= {each: reason for each in closure if isinstance(each, Node)}
        if only is not None:
            units: list[Unit] = [*self._ledger.pending, *self.deletions()]
            for unit in units:
                if unit not in only:
                    self.left_out |= self._closure(unit)
        # With one move of a directory left out, another might put a directory inside itself.
        moved = [node for node in self._ledger.unparked_nodes() if _is_moved_directory(node)]
        while self.left_out and (circles := [*filter(self._leads_in_a_circle, moved)]):
            self.left_out |= self._closure(circles[0])

    def _leads_in_a_circle(self, moved: Node) -> bool:
        seen, directory = {moved}, None if moved in self.left_out else moved.names[0][0]
        while directory and directory is not self._overlay.root and directory not in seen:
            seen.add(directory)
            directory = (self.place_of(directory) or (None,))[0]
        return directory is moved

    # What destroys stored bytes.

    @cached_property
    def _homes(self) -> set[Home | None]:
        ledger = self._ledger
        nodes = ledger.unparked_nodes() if ledger.parked else ledger.uncommitted()
        return {node.home for node in nodes if not node.is_removed}

    def _destroys(self, place: Place) -> bool:
        """Whether the head has an entry at this name that would then be nowhere."""
        was = self._ledger.edits[place].was
        if was is None or place in self._homes:
            return False
        linked = self._overlay.linked.get(was.link)
        return linked is None or linked.is_removed

    def deletions(self) -> list[Place]:
        edits = self._ledger.edits
        return [place for place in edits if not self._node_at(place) and self._destroys(place)]

    def _destructions(self) -> Iterator[tuple[Unit, float]]:
        """Each truncation, replacement and deletion, in that order, with its time."""
        for node in self._ledger.unparked_nodes():
            if node.home and node.draft and node.draft.cut_at:
                yield node, node.draft.cut_at
        for is_deletion in (False, True):
            for place, edit in self._ledger.unparked_edits().items():
                if (self._node_at(place) is None) == is_deletion and self._destroys(place):
                    yield place, edit.changed_at

    # The rules.

    def _select_for_sync(self) -> None:
        others = [node for node in self._open if not self._ledger.is_due(node)]
        for node in others:
            self._let_wait(node)
        has_bytes = self._ledger.parked_written or any(self._open[x].written_at for x in others)
        if not has_bytes and not self._ledger.set_aside:
            return
        # Committing these would take those files in, which is the timer's job and may be slow.
        for unit, _ in self._destructions():
            if unit not in self.partial:
                self.left_out |= self._closure(
                    unit, lambda each: each in self._named or _is_moved_directory(each)
                )

    def _select_by_age(self) -> None:
        young, aged_at = [], time.monotonic() - OPEN_SECONDS
        for node, draft in self._open.items():
            if self._ledger.is_due(node) or node in self.left_out:
                continue
            if (reason := self._reason_to_wait(node, draft)) and self._let_wait(node):
                self.waiting[node] = reason
            elif draft.changed_at > aged_at and self._can_wait(node):
                young.append(node)
        self._hold_back_deletions()
        if not young:
            return
        times: dict[Unit | None, float] = defaultdict(float)  # of what each young file destroys
        waits = set(young)
        for unit, when in self._destructions():
            if unit not in self.left_out and unit not in self.partial:
                by = unit if isinstance(unit, Node) else self._node_at(unit)
                key = by if by in waits and (by is unit or by.home is None) else None
                times[key] = max(times[key], when)
        latest = times[None]
        for node in sorted(young, key=lambda node: self._open[node].written_at or inf):
            if (self._open[node].written_at or inf) <= latest:
                latest = max(latest, times[node])
            else:
                self._let_wait(node)

    def _reason_to_wait(self, node: Node, draft: Draft) -> str | None:
        store = self._overlay.store
        if store.traits.append_only:
            return "it is open, and an append-only store takes it when it is closed"
        # So each rewrite at most doubles the bytes written, and with the last they are threefold.
        is_large = max(draft.written, SMALL_FILE) < draft.size < node.rewritten
        if (
            store.traits.rewrites_files
            and is_large
            and not 0 < draft.written_at <= self._last_unheld
        ):
            return "it is open and large, and is rewritten when it has grown or is closed"
        try:
            old = self._overlay.reader(node) if draft.uses_old else None
            is_complete = store.is_complete(node.path(), draft.content(old))
        except (StoreError, OSError):
            return None  # the commit meets that too, and can report it
        return None if is_complete else "it is open, and not yet complete"

    @cached_property
    def _last_unheld(self) -> float:
        """When the last deletion came that cannot wait, as its directory's name is used again."""
        free = (place for place in self.deletions() if place not in self.left_out)
        unheld = (place for place in free if not self._closure(place, _is_live))
        return max((self._ledger.edits[place].changed_at for place in unheld), default=0.0)

    def _hold_back_deletions(self) -> None:
        files = [unit for unit in (*self.waiting, *self.dependents) if isinstance(unit, Node)]
        written = {node: node.draft.written_at for node in files if node.draft}
        first = min(filter(written.get, written), key=written.__getitem__, default=None)
        if first is None:
            return
        reason = f"its deletion waits for {first.path().decode(errors='surrogateescape')}"
        for place in self.deletions():
            if self._ledger.edits[place].changed_at >= written[first]:
                closure = self._closure(place, lambda each: each in self._named or _is_live(each))
                if closure or place in self.left_out:
                    self.left_out |= closure
                    if not place[0].is_removed and place not in self._ledger.set_aside:
                        self.waiting[place] = reason

    def _can_wait(self, node: Node) -> bool:
        """A new file cannot, if what stood at its name cannot stay there meanwhile."""
        others = () if node.home else self._closure(node) - {node}
        return not any(isinstance(each, Node) for each in others)

    def _let_wait(self, node: Node) -> bool:
        if not self._can_wait(node):
            return False
        if node.home:
            self.partial.add(node)
        else:
            self.left_out |= self._closure(node)
        return True


def places_leading_to(node: Node) -> list[Place]:
    """Its names, and those of the directories above them."""
    places = list(node.names)
    for directory, _ in places:
        places += directory.names
    return places


def _is_live(unit: Unit) -> bool:
    return isinstance(unit, Node) and not unit.is_removed


def _is_moved_directory(unit: Unit) -> bool:
    if not isinstance(unit, Node) or not unit.info.is_dir or unit.home is None:
        return False
    return bool(unit.names) and unit.names[0] != unit.home
