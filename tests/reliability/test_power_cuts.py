"""Every state that a power cut could leave opens by itself, with all that was synced.

The writes, renames and syncs are those of the real daemon and commands, as strace saw them.
"""

import hashlib
import pickle
import random
import shutil

import pytest

from backends.errors import StoreError
from backends.got.packs.journal.writer import COMMITS_BEFORE
from tests.reliability import maintenance
from tests.reliability.disk import Sync, cuts
from tests.reliability.forking import Command
from tests.reliability.kinds import KINDS, open_store, problems
from tests.reliability.recording import Recording
from tests.reliability.workload import Workload, stored_state
from tests.trees import put, read

SMALL = [40, 3000, 20_000]
MIXED = [*SMALL * 5, 600_000]


def depth(quick, long):
    return pytest.mark.parametrize("most", [quick, pytest.param(long, marks=pytest.mark.soak)])


class Survivors:
    """Opens images of the disk, each only once."""

    def __init__(self, kind, folder, repair=False):
        self._location, self._folder, self._repair = folder / kind.name, folder, repair
        self._states, self._rng = {}, random.Random(0)

    def __len__(self):
        return len(self._states)

    def states(self):
        return list(self._states.values())

    def state(self, image):
        key = hashlib.sha1(pickle.dumps(image.files())).digest()
        if key not in self._states:
            shutil.rmtree(self._folder, ignore_errors=True)
            image.build(self._folder)
            state = self._open()
            self._states[key] = next((x for x in self._states.values() if x == state), state)
        return self._states[key]

    def _open(self):
        with open_store(self._location) as reader:
            state = stored_state(reader)
            assert self._repair or problems(reader) == []
        with open_store(self._location, writable=True) as writer:
            assert stored_state(writer) == state
            assert not self._repair or problems(writer, repair=True) == []
            put(writer, {b"afterwards": b"it goes on"})
        with open_store(self._location) as reader:
            assert read(reader.head, b"afterwards") == b"it goes on"
            assert problems(reader) == []
        return state

    def examine(self, cuts, periods, most, view=lambda state: state):
        """A period is the position in the trace at which it ends, and the states it allows."""
        for cut in cuts:
            allowed = next((states for end, states in periods if cut.position < end), None)
            allowed = allowed or periods[-1][1][-1:]
            for image in cut.images(self._rng, most):
                found = view(self.state(image))
                assert any(found == each for each in allowed), f"{found}\nis none of\n{allowed}"


class Session:
    """A recorded mount, from its first write to its unmount."""

    def __init__(self, kind, point, folder, seed, sizes, steps, syncs=0):
        store = kind.create(folder)
        mounted = point.mount(store)
        self.recording, self.periods = Recording(point.daemon.process.pid, folder), []
        self.workload = Workload(seed, mounted, b"work", kind.has_history, sizes)
        self.workload.on_durable = self._end_period
        self.workload.begin()
        self.workload.sync_often(syncs)
        for _ in range(steps):
            self.workload.step()
        point.unmount()
        self._end_period()
        self.recording.finish()

    def _end_period(self):
        self.periods.append((self.recording.trace.position, self.workload.allowed))

    def cuts(self, without=None):
        steps = [step for step in self.recording.steps if step is not without]
        return list(cuts(self.recording.start, steps))

    def examine(self, survivors, cuts, most):
        survivors.examine(cuts, self.periods, most, self.workload.own_part)


def recorded_cuts(arguments, folder):
    command = Command(*arguments)
    recording = Recording(command.process.pid, folder)
    command.start().succeed()
    recording.finish()
    return list(cuts(recording.start, recording.steps)), recording


@pytest.mark.parametrize(
    ("sizes", "steps", "most"), [(SMALL, 4, 4), pytest.param(MIXED, 30, 32, marks=pytest.mark.soak)]
)
@pytest.mark.parametrize("name", KINDS)
def test_a_power_cut_under_a_mount_keeps_all_that_was_synced(
    name, sizes, steps, most, point, tmp_path
):
    session = Session(KINDS[name], point, tmp_path / "disk", steps, sizes, steps)
    survivors, moments = Survivors(KINDS[name], tmp_path / "after"), session.cuts()
    session.examine(survivors, moments, most)
    assert len(survivors) > len(session.periods)
    assert session.workload.edits == steps
    seen = [session.workload.own_part(each) for each in survivors.states()]
    assert all(allowed[-1] in seen for _, allowed in session.periods), "a synced state is missing"
    whole = sum(2 ** len(each.unsynced) <= most for each in moments)
    print(f"{name}: {len(survivors)} states at {len(moments)} cuts ({whole} with every subset)")


@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.soak)])
@pytest.mark.parametrize("name", KINDS)
def test_taking_a_sync_out_is_noticed(name, every, point, tmp_path):
    session = Session(KINDS[name], point, tmp_path / "disk", 0, SMALL, steps=0)
    survivors, end = Survivors(KINDS[name], tmp_path / "after"), session.periods[0][0]
    syncs = [step for step in session.recording.steps if isinstance(step, Sync)]
    syncs = [each for each in syncs if each.position < end]

    def is_needed(sync):
        later = [cut for cut in session.cuts(without=sync) if cut.position > sync.position]
        try:
            session.examine(survivors, later if every else later[-6:], 16 if every else 4)
        except (AssertionError, StoreError):
            return True
        return False

    # With all of them it passes, so a failure is due to the one that is gone.
    session.examine(survivors, session.cuts()[-6:], 4)
    if every:
        needed = sum(map(is_needed, syncs))
        print(f"{name}: the test fails without any one of {needed} of {len(syncs)} syncs")
        assert needed
    else:
        assert any(map(is_needed, reversed(syncs)))


@pytest.mark.parametrize(("steps", "most"), [(3, 4), pytest.param(40, 32, marks=pytest.mark.soak)])
@pytest.mark.parametrize("name", ["got", "got-encrypted"])
def test_a_journal_survives_a_power_cut_and_needs_both_its_syncs(
    name, steps, most, point, tmp_path
):
    session = Session(KINDS[name], point, tmp_path / "disk", 2, SMALL, steps, COMMITS_BEFORE + 2)
    survivors = Survivors(KINDS[name], tmp_path / "after")
    # From before the commit that starts the journal, to the unmount that folds it.
    ends = [end for end, _ in session.periods[COMMITS_BEFORE - 1 :]]
    session.examine(survivors, [cut for cut in session.cuts() if cut.position > ends[0]], most)
    syncs = [step for step in session.recording.steps if isinstance(step, Sync)]
    of_an_append = [each for each in syncs if ends[1] <= each.position < ends[2]]
    assert len(of_an_append) == 2
    for sync in of_an_append:
        later = [cut for cut in session.cuts(without=sync) if cut.position > sync.position]
        with pytest.raises((AssertionError, StoreError)):
            session.examine(survivors, later[:1], 16)
    print(f"{name}: {len(survivors)} states")


@depth(6, 64)
@pytest.mark.parametrize(("name", "job"), maintenance.JOBS)
def test_a_power_cut_during_a_command_loses_nothing(name, job, most, tmp_path):
    prepared = maintenance.prepare(name, job, tmp_path / "disk", 20_000)
    assert (name, job) != ("got", "purge") or prepared.has_secrets(tmp_path / "disk")
    moments, _ = recorded_cuts(prepared.arguments, tmp_path / "disk")
    survivors = Survivors(KINDS[name], tmp_path / "after", repair=job == "repair")
    survivors.examine(moments, [(float("inf"), prepared.allowed)], most)
    assert len(survivors) > 1
    # Once the command has returned, the state before it is no longer good enough.
    survivors.examine(moments[-1:], [(float("inf"), prepared.allowed[-1:])], most)
    if prepared.secrets:
        moments[-1].image([False] * len(moments[-1].unsynced)).build(tmp_path / "last")
        assert not prepared.has_secrets(tmp_path / "last")
    print(f"{name} {job}: {len(survivors)} states")


@pytest.mark.parametrize(("crashes", "most"), [(1, 4), pytest.param(12, 8, marks=pytest.mark.soak)])
@pytest.mark.parametrize("name", ["zip", "flux", "bcolz-superchunk", "dir"])
def test_a_second_power_cut_during_recovery_loses_nothing(name, crashes, most, point, tmp_path):
    """Got and `content.files` have no recovery: they ignore what a crash left."""
    kind, rng = KINDS[name], random.Random(crashes)
    moments = Session(kind, point, tmp_path / "disk", 1, SMALL, steps=6).cuts()
    survivors, recovered = Survivors(kind, tmp_path / "after"), 0
    for number, cut in enumerate(rng.sample(moments, len(moments))):
        image, folder = cut.image([True] * len(cut.unsynced)), tmp_path / f"crash{number}"
        image.build(folder)
        again, recording = recorded_cuts(["check", "--repair", folder / kind.name], folder)
        survivors.examine(again, [(float("inf"), [survivors.state(image)])], most)
        recovered += any(isinstance(step, Sync) for step in recording.steps)
        if recovered == crashes:
            break
    assert recovered
    print(f"{name}: {len(survivors)} states in {recovered} recoveries")


@pytest.mark.parametrize("name", KINDS)
def test_a_store_survives_a_power_cut_once_init_has_returned(name, tmp_path):
    kind, folder = KINDS[name], tmp_path / "disk"
    folder.mkdir()
    flags = ["--layout", kind.layout] if kind.layout else []
    flags.append("--encrypt" if kind.encrypt else "--no-encrypt")
    arguments = ["init", "--format", kind.format, *flags, folder / kind.name]
    moments, _ = recorded_cuts(arguments, folder)
    survivors = Survivors(kind, tmp_path / "after")
    for image in moments[-1].images(random.Random(0), 8):
        assert survivors.state(image).files == {}
    assert len(survivors)
