"""Letting one swap of the refs carry the commits of many writers.

Writers that race for the refs commit no more than one alone would, and the nearest always wins. So
a writer that meets others leaves its commit in `waiting/`, and watches the refs. The owner of the
oldest waiting commit moves them, and takes in all the others that merge cleanly, each from its own
base. One that clashes is left, so its owner is soon the oldest, and deals with the clash itself.

The order only saves wasted tries, and a writer that has waited too long goes ahead regardless. So
nothing depends on clocks or on a writer staying alive: safety comes from the conditional put, and
from `taken`, which moves with it.
"""

import math
import random
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from backends.common.pool import IO, Jobs
from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.got import history
from backends.got.blobs import parse
from backends.got.fs.merge import merge
from backends.got.fs.replay import replay
from backends.got.heads import BranchUpdate, Head
from backends.got.packs import pending
from backends.got.packs.files import FileKind
from backends.got.packs.pending import Pending
from backends.got.packs.refs import Branch, Hash, Refs, Run
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction, Update
from backends.got.packs.writers import WAITING, PendingName
from backends.got.sharing import taken

_CROWDED_SECONDS = 3.0  # for how long a sign of other writers has commits wait rather than race
_LOOK_SECONDS = 0.25  # how often a writer that commits without a pause looks for waiting commits
PATIENCE_SECONDS = 1.0  # for the writer ahead to move the refs, unless the bucket is far away
_AHEAD_NS = 5 * 10**9  # a commit that has waited so much longer than ours has probably no owner
_STALE_NS = 300 * 10**9  # and one this old is dropped, or a dead writer's could land days later
_MOST_TAKEN = 128
_DELETED_AT_ONCE = 32
_TURN = "-turn"  # ends the label of an empty record, by which a writer only keeps its place
_STAND_IN = "-ahead-turn"  # and of one by which it says that it has gone ahead out of turn


class _Commit(Struct, frozen=True, array_like=True):
    name: bytes
    base: Branch
    root: Hash
    note: history.Note = history.NO_NOTE


_COMMIT = Decoder(_Commit)


def _number(name: PendingName) -> int:
    digits = name.label.partition("-")[0]
    return int(digits) if digits.isdigit() and len(digits) < 20 else 0


class Queue:
    """For the one thread that changes the store."""

    def __init__(self, repository: Repository) -> None:
        self._repository, self._files = repository, repository.files
        self._pool = Jobs(IO, self._files.parallel)
        self._ours: PendingName | None = None  # our latest record
        self._replaced_number = 0  # by `_withdraw`; it may be that of an earlier commit, taken in
        self._listed: dict[PendingName, int] = {}
        self._records: dict[PendingName, Pending | None] = {}
        self._generation = repository.refs.generation
        self._crowded_until = self._looked_at = self._published_at = float("-inf")
        self._round_trip = 0.0

    def note_refs(self) -> None:
        """After a look at the refs, which shows whether others are busy."""
        old, self._generation = self._generation, self._repository.refs.generation
        if self._generation > old + 1:
            self._note_others()

    def _withdraw(self, refs: Refs) -> Refs:
        """For each swap of ours: with these refs, nobody takes in a commit that we left."""
        if self._ours and not self._is_taken(self._ours, numbers := taken.numbers(refs)):
            self._replaced_number = numbers.get(self._ours.tag, 0)
            return taken.with_numbers(refs, {self._ours.tag: _number(self._ours) + 1})
        return refs

    def publish(
        self, transaction: GotTransaction, move: Update, verify: Callable[[Refs], None]
    ) -> None:
        """Returns when the refs hold the change. `verify` sees any refs that it builds on."""

        def update(refs: Refs) -> Refs | None:
            if moved := move(refs):
                verify(refs)
            return moved and self._withdraw(moved)

        if isinstance(move, BranchUpdate):
            self._commit(transaction, move, verify)
        else:
            transaction.publish(update)  # Only a commit can wait for its turn.

    def _commit(
        self, transaction: GotTransaction, move: BranchUpdate, verify: Callable[[Refs], None]
    ) -> None:
        self.note_refs()
        is_waiting, refusals = False, list[Refused]()

        def before_try(tries: int) -> None:
            nonlocal is_waiting
            if tries:
                self._note_others()
            if time.monotonic() > self._crowded_until and not is_waiting:
                return
            refs = self._repository.refs
            if move.has_arrived(refs) or refs.epoch != transaction.start.refs.epoch:
                return
            if not is_waiting:
                is_waiting = True
                self._leave_record(transaction, move)
            self._wait_for_turn(refs.epoch)

        def update(refs: Refs) -> Refs | None:
            if not move.has_arrived(refs):
                verify(refs)
            refusals.clear()
            try:
                moved = move(refs)
            except Refused as refusal:
                # Our record must go first, or it could be taken in once the clash has gone.
                refusals.append(refusal)
                return None if (withdrawn := self._withdraw(refs)) is refs else withdrawn
            if moved and is_waiting:
                moved = self._take_in(transaction, move, moved)
                move.result = Head(move.result.name, moved.branches[move.result.name])
            return moved and self._withdraw(moved)

        # A writer that never pauses never loses a race, so it has to look for those who do.
        now = time.monotonic()
        is_due = self._crowded_until < now < self._published_at + PATIENCE_SECONDS
        is_due &= now > self._looked_at + _LOOK_SECONDS
        look = self._pool.submit(self._list) if is_due else None
        transaction.publish(update, before_try)
        self._generation, self._published_at = self._repository.refs.generation, time.monotonic()
        with suppress(StoreError):  # the commit is safe, whatever becomes of these requests
            if look:
                look.result()
                if self._others(self._repository.refs):
                    self._note_others()
            if transaction.has_swapped:
                self._tidy(_DELETED_AT_ONCE)
        if refusals:
            raise refusals.pop()

    def close(self) -> None:
        self._pool.cancel()
        if self._ours:
            self._listed[self._ours] = 0
            with suppress(StoreError):  # gc takes what is left
                self._tidy(1)

    def _note_others(self) -> None:
        self._crowded_until = time.monotonic() + _CROWDED_SECONDS

    def _leave_record(self, transaction: GotTransaction, move: BranchUpdate) -> None:
        number = max(self._files.writers.now_ns(), _number(self._ours) + 2 if self._ours else 0)
        label = f"{number}" if move.can_be_left else f"{number}{_TURN}"
        self._ours = name = PendingName(WAITING, self._files.writers.tag, label)
        if move.can_be_left:
            commit = _Commit(move.base.name, move.base.branch, move.ours, move.note)
            record = transaction.export(encode(commit))
            move.note_left(
                lambda refs: number in (taken.numbers(refs).get(name.tag), self._replaced_number)
            )
            pending.save(self._files, name, record)
        else:
            self._files.writers.write_pending(name, b"")

    def _wait_for_turn(self, epoch: bytes) -> None:
        """Until our commit is taken in, or it is for us to move the refs."""
        assert self._ours
        listing = self._pool.submit(self._list)
        refs = self._repository.reload().refs
        listing.result()
        began = moved_at = time.monotonic()
        has_waited, jitter = False, random.uniform(1, 1.5)
        patience = max(PATIENCE_SECONDS, 12 * self._round_trip)
        while not self._is_taken(self._ours, taken.numbers(refs)) and refs.epoch == epoch:
            ahead = self._count_ahead(self._ours, refs)
            if not ahead:
                self._fetch_for_turn(refs, must_list=has_waited)
                return
            # Those further back wait longer, but not by much: all ahead may have died together.
            if time.monotonic() - moved_at > patience * math.sqrt(min(ahead, 16)) * jitter:
                if self._stand_in(self._ours):
                    self._fetch_for_turn(refs, must_list=False)
                    return
                moved_at = time.monotonic()
            # The slower the turns come, the less often we look, or the looks would slow them more.
            pause = max(self._round_trip, 0.02, (time.monotonic() - began) / 3)
            time.sleep(min(pause, 0.5) * random.uniform(0.5, 1))
            old, refs, has_waited = refs, self._repository.reload().refs, True
            if refs.generation != old.generation:
                moved_at = time.monotonic()
        self._note_others()

    def _stand_in(self, ours: PendingName) -> bool:
        """Go ahead of a writer that seems to have died, unless another has just done so.

        It may be only slow, and then many would repeat its work and slow the bucket further.
        """
        known = set(self._listed.items())
        self._list()
        if any(name.label.endswith(_STAND_IN) for name, _ in self._listed.items() - known):
            return False
        sign = replace(ours, label=f"{_number(ours)}{_STAND_IN}")
        self._files.writers.write_pending(sign, b"")
        self._listed[sign] = self._files.writers.now_ns()  # so that it goes with our record
        return True

    def _list(self) -> None:
        self._looked_at = began = time.monotonic()
        self._listed = self._files.writers.list_pending(WAITING)
        # The least of late, since a list that had to be tried again says nothing of the distance.
        self._round_trip = min(time.monotonic() - began, 1.5 * self._round_trip or 0.25)

    @staticmethod
    def _is_taken(name: PendingName, numbers: dict[bytes, int]) -> bool:
        return _number(name) <= numbers.get(name.tag, 0)

    def _is_stale(self, time_ns: int) -> bool:
        return time_ns < self._files.writers.now_ns() - _STALE_NS

    def _others(self, refs: Refs) -> list[PendingName]:
        """Their records that are waiting, oldest first."""
        numbers = taken.numbers(refs)
        found = [
            name
            for name, time_ns in self._listed.items()
            if name.tag != self._files.writers.tag
            and not self._is_taken(name, numbers)
            and not self._is_stale(time_ns)
        ]
        return sorted(found, key=self._place)

    def _place(self, name: PendingName) -> tuple[int, int]:
        return self._listed[name], _number(name)

    def _count_ahead(self, ours: PendingName, refs: Refs) -> int:
        if ours not in self._listed:
            return 0
        last = self._place(ours)
        first = last[0] - _AHEAD_NS, 0
        return sum(first < self._place(name) < last for name in self._others(refs))

    def _fetch_for_turn(self, refs: Refs, must_list: bool) -> None:
        """All at once what the merges will need, since everyone waits for these requests."""
        runs = [self._pool.submit(self._fetch_run, run) for run in refs.runs]
        if must_list:
            self._list()
        others = self._others(refs)
        if others:
            self._note_others()
        names = [name for name in others if not name.label.endswith(_TURN)][:_MOST_TAKEN]
        loads = {name: self._pool.submit(self._load, name) for name in names}
        self._records = {name: load.result() for name, load in loads.items()}
        for each in runs:
            each.result()

    def _fetch_run(self, run: Run) -> None:
        if run.file[-1] == FileKind.RECENT:
            with suppress(Damaged):  # it may have been folded just now
                self._files.read(run.file, run.places.offset, 1)

    def _load(self, name: PendingName) -> Pending | None:
        if name in self._records:
            return self._records[name]
        try:
            return pending.load(self._files, name)
        except (Damaged, Unsupported):
            return None  # its owner can still commit it

    def _take_in(self, transaction: GotTransaction, move: BranchUpdate, refs: Refs) -> Refs:
        branches, numbers, new = dict(refs.branches), taken.numbers(refs), dict[bytes, int]()
        for name, record in self._records.items():
            if record is None or record.epoch != refs.epoch or self._is_taken(name, numbers | new):
                continue
            foreign, branch = transaction.packer.foreign, None
            with suppress(Damaged):
                commit = parse(_COMMIT, record.change, name.path)
                current, base = branches.get(commit.name), commit.base
                # A branch of that name may have been deleted and made anew.
                if current and history.was_added(transaction, current, base.head, base.length - 1):
                    transaction.take(record, is_shared=True)
                    roots = base.head.root, commit.root, current.head.root
                    if root := replay(move.kv, *roots) or merge(move.kv, *roots):
                        entry = history.entry_now(root)
                        branch = history.extend(transaction, current, entry, commit.note)
                        branches[commit.name], new[name.tag] = branch, _number(name)
            if branch is None:
                transaction.packer.keep_foreign(foreign)
        if not new:
            return refs
        return taken.with_numbers(replace(refs, branches=branches), new)

    def _tidy(self, at_least: int) -> None:
        numbers = taken.numbers(self._repository.refs)
        done = [
            name
            for name, time_ns in self._listed.items()
            if self._is_taken(name, numbers) or self._is_stale(time_ns)
        ]
        if len(done) >= at_least:
            self._listed = {}
            self._files.writers.delete_pending(done)
