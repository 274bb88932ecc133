"""The state of every change. This module alone moves a change from one state to another.

A change is to a node (its content or metadata) or to a name (an `Edit`). Either goes

    PENDING --begin--> COMMITTING --succeed--> COMMITTED
       ^                   |
       +-------fail--------+

and one that no commit can store is SET_ASIDE until it is tried again. Programs do not wait for a
commit, so a node that is COMMITTING may change again, and is then pending as well. A failure merges
the two at no cost, and success leaves what came since.

A pending file that one `fsync` has left out, and that nothing else depends on, is *parked* until
something happens to it. The next `fsync` does not look at it, so it costs that one nothing.

Where the head has a node, its `home`, changes along with these states, so it too is written only
here. Everything runs under the working tree's lock.
"""

import time
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from enum import Enum, auto

from msgspec import Struct

from backends.changes import Content
from backends.errors import StoreError
from backends.tree import Info
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.node import Home, Node, Place

# What a commit takes or leaves out as a whole.
Unit = Node | Place


class State(Enum):
    PENDING = auto()
    COMMITTING = auto()
    COMMITTED = auto()
    SET_ASIDE = auto()


class Edit(Struct):
    """A name that was made, removed or pointed elsewhere. A committed one is forgotten."""

    # What the head had there when we began, for noticing that another writer has been there too.
    was: Info | None
    displaced: Node | None  # that entry, if it is a directory
    state: State = State.PENDING
    changed_at: float = 0.0  # the last time, by the monotonic clock


class Outcome(Struct, frozen=True):
    """What the running commit makes of a node."""

    home: Home | None  # None: it leaves the head
    info: Info
    draft: Draft | None = None  # the one that it stores
    content: Content | None = None  # that draft, as it was when the commit began
    is_partial: bool = False  # its draft stays pending


class Ledger:
    def __init__(self) -> None:
        self._pending: dict[Node, None] = {}  # in the order of their first change
        self._committing: Mapping[Node, Outcome] = {}
        self._set_aside: dict[Unit, StoreError] = {}
        self._edits: dict[Place, Edit] = {}
        self._due: set[Node] = set()  # files whose draft goes with their names, though open
        self._synced = Counter[Node]()  # how many calls of fsync wait for each
        self._were_due: set[Node] = set()  # until the running commit took them
        self._first_changed_at: dict[Node, float] = {}  # by the monotonic clock
        self._begun_at = 0.0
        self._parked: dict[Unit, Unit] = {}  # a new file and its name each give the other
        self._parked_written: set[Node] = set()
        self._unparked: dict[Unit, None] = {}  # while any is parked: at least all other changes
        self.parked: Collection[Unit] = self._parked.keys()
        self.parked_written: Collection[Node] = self._parked_written  # those that have new bytes
        self.is_worth_retrying = False  # something has changed about what is set aside
        self.pending: Collection[Node] = self._pending.keys()
        self.set_aside: Mapping[Unit, StoreError] = self._set_aside
        self.edits: Mapping[Place, Edit] = self._edits
        self.synced: Collection[Node] = self._synced.keys()

    def state(self, node: Node) -> State:
        if node in self._committing:
            return State.COMMITTING
        if node in self._set_aside:
            return State.SET_ASIDE
        return State.PENDING if node in self._pending else State.COMMITTED

    @property
    def is_settled(self) -> bool:
        return not (self._pending or self._edits or self._committing or self._set_aside)

    def uncommitted(self) -> list[Node]:
        aside = (unit for unit in self._set_aside if isinstance(unit, Node))
        return list(dict.fromkeys((*self._committing, *aside, *self._pending)))

    def oldest_change(self) -> float | None:
        """When the oldest uncommitted change was made, by the monotonic clock."""
        names = (edit.changed_at for edit in self._edits.values())
        return min((*self._first_changed_at.values(), *names), default=None)

    def contents_committing(self) -> list[Content]:
        return [each.content for each in self._committing.values() if each.content]

    def is_due(self, node: Node) -> bool:
        return node in self._due or node in self._synced

    # Parking.

    def unparked_nodes(self) -> Collection[Node]:
        if not self._parked:
            return self.pending
        return [unit for unit in self._unparked if isinstance(unit, Node) and unit in self._pending]

    def unparked_edits(self) -> Mapping[Place, Edit]:
        if not self._parked:
            return self._edits
        places = (unit for unit in self._unparked if not isinstance(unit, Node))
        return {place: self._edits[place] for place in places if place in self._edits}

    def park(self, files: Collection[Node]) -> None:
        """Each is stored and has only its draft pending, or is new under a name that was free."""
        if not files and not self._parked:
            return
        units: list[Unit] = [*self.unparked_nodes(), *self.unparked_edits()]
        for node in files:
            partner: Unit = node if node.home else node.names[0]
            self._parked[node], self._parked[partner] = partner, node
            if node.draft and node.draft.written_at:
                self._parked_written.add(node)
        self._unparked = {unit: None for unit in units if unit not in self._parked}

    def unpark(self, unit: Unit) -> None:
        """Something has happened to it."""
        if not self._parked:
            return
        for each in (unit, self._parked.get(unit, unit)):
            self._parked.pop(each, None)
            self._parked_written.discard(each)
            self._unparked[each] = None
        if not self._parked:
            self.unpark_all()

    def unpark_all(self) -> None:
        self._parked.clear()
        self._parked_written.clear()
        self._unparked.clear()

    # What programs do.

    def change(self, node: Node) -> None:
        if node not in self._first_changed_at:
            self._first_changed_at[node] = time.monotonic()
        if self._parked:
            self.unpark(node)
        if node in self._set_aside:
            self.is_worth_retrying = True
        else:
            self._pending[node] = None

    def make_due(self, node: Node) -> None:
        if node.draft is not None and not node.is_removed:
            self.unpark(node)
            self._due.add(node)

    def begin_sync(self, node: Node) -> None:
        self.unpark(node)
        self._synced[node] += 1

    def end_sync(self, node: Node) -> None:
        self._synced[node] -= 1
        if not self._synced[node]:
            del self._synced[node]

    def discard(self, node: Node) -> None:
        """The node is gone, so nothing of it is left to commit."""
        self._first_changed_at.pop(node, None)
        self.unpark(node)
        self._pending.pop(node, None)
        self._due.discard(node)
        if self._set_aside.pop(node, None):
            self.is_worth_retrying = True

    def change_name(self, place: Place, node: Node | None, first: Edit | None) -> None:
        """`first` is the record for a name that has no uncommitted change yet."""
        self.unpark(place)
        edit = self._edits[place] = first or self._edits[place]
        if edit.state is State.SET_ASIDE:
            del self._set_aside[place]
        edit.state, edit.changed_at = State.PENDING, time.monotonic()
        directory, name = place
        if directory.edits is None:
            directory.edits = {}
        directory.edits[name] = node

    def discard_name(self, place: Place) -> None:
        self.unpark(place)
        if self._edits.pop(place).state is State.SET_ASIDE:
            del self._set_aside[place]
        directory, name = place
        assert directory.edits is not None
        del directory.edits[name]
        directory.edits = directory.edits or None

    # What commits do.

    def begin(self, outcomes: Mapping[Node, Outcome], places: Iterable[Place]) -> None:
        self._committing, self._begun_at = outcomes, time.monotonic()
        for node, outcome in outcomes.items():
            if not outcome.is_partial:
                self._pending.pop(node, None)
                if outcome.draft:
                    outcome.draft.begin_commit()
                if node in self._due:
                    self._due.remove(node)
                    self._were_due.add(node)
        for place in places:
            self._edits[place].state = State.COMMITTING

    def fail(self) -> None:
        self.unpark_all()
        failed, newer = self._committing, list(self._pending)
        self._pending.clear()
        for node in (*failed, *newer):
            if node.draft is not None:
                node.draft.abandon_commit()
            if not node.is_removed or node.info.link:
                self._pending[node] = None
        for node in self._were_due:
            self.make_due(node)
        for edit in self._edits.values():
            if edit.state is State.COMMITTING:
                edit.state = State.PENDING
        self._committing, self._were_due = {}, set()

    def succeed(self) -> None:
        for node, outcome in self._committing.items():
            node.home, node.stored = outcome.home, outcome.info
            if node not in self._pending:
                self._first_changed_at.pop(node, None)
            elif not outcome.is_partial:
                self._first_changed_at[node] = self._begun_at
            if outcome.draft:
                node.draft = outcome.draft.end_commit()
                node.reader = None
                if node.draft is None:
                    self._due.discard(node)
        for place, edit in list(self.unparked_edits().items()):
            if edit.state is State.COMMITTING:
                self.discard_name(place)
        self._committing, self._were_due = {}, set()

    def put_aside(self, unit: Unit, reason: StoreError) -> None:
        self.unpark_all()
        if isinstance(unit, Node) and unit in self._pending:
            del self._pending[unit]
            self._set_aside[unit] = reason
        elif not isinstance(unit, Node) and unit in self._edits:
            self._edits[unit].state = State.SET_ASIDE
            self._set_aside[unit] = reason

    def try_again(self, units: Iterable[Unit]) -> None:
        self.unpark_all()
        for unit in list(units):
            if self._set_aside.pop(unit, None) is None:
                continue
            if isinstance(unit, Node):
                self._pending[unit] = None
            else:
                self._edits[unit].state = State.PENDING
        self.is_worth_retrying = False

    # What other writers do, and removals.

    def adopt(self, node: Node, home: Home, stored: Info) -> None:
        """The head turns out to have this new node already."""
        self.unpark(node)
        node.home, node.stored = home, stored

    def disown(self, node: Node) -> None:
        """The head no longer has this node, or soon will not."""
        self.unpark(node)
        node.home = None
