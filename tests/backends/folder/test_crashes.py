"""A commit is all or nothing, wherever it is killed, loses power or meets an error."""

import errno
import itertools
import os
import random
import shutil
import time
from collections import Counter

import numpy as np
import pytest

from backends import formats
from backends.bcolz import create_array
from backends.changes import Change
from backends.errors import Damaged, Unsupported
from backends.store import Options
from tests.backends.bcolz.stores import npy, problems
from tests.backends.folder.disk import Disk, build, intercepted
from tests.backends.folder.model import changed, kind_of, random_commit
from tests.contract import moved
from tests.trees import commit, contents, folder_contents, new_dir, new_file, new_symlink, put

JOURNAL = ".fusefs-journal"


def tangle(top):
    formats.create(str(top), Options(), "dir")
    store = formats.open_store(str(top), Options(writable=True))
    put(store, {b"a/b/f": b"1", b"a/g": b"2", b"x": b"3", b"y": b"4", b"z": b"5", b"old/f": b"6"})
    return store, [
        moved(store, b"a/b", b"a"),
        moved(store, b"a", b"a/c"),
        Change(b"a/c/b", None),
        changed(store, b"a/c/g", b"a/g", b"2 and more"),
        new_dir(b"new"),
        new_file(b"new/f", b"7"),
        moved(store, b"x", b"new/x"),
        new_symlink(b"old", b"a"),
        Change(b"x", None),
        Change(b"y", None),
        moved(store, b"y", b"z"),
    ]


def replacement(top):
    formats.create(str(top), Options(), "dir")
    store = formats.open_store(str(top), Options(writable=True))
    put(store, {b"a": b"1", b"d/b": b"2"})
    return store, [new_file(b"a", b"one"), new_file(b"d/b", b"two")]


def many_files(top):
    store, _ = replacement(top)
    return store, [new_dir(b"d"), *(new_file(b"d/%02d" % n, b"x") for n in range(34))]


def datasets(top):
    top.mkdir()
    values = np.arange(40)
    create_array(top / "a", values, chunkshape=(16,))
    create_array(top / "b", values, layout="superchunk", chunkshape=(12,), superchunksize=5)
    store = formats.open_store(str(top), Options(writable=True), "bcolz")
    data = npy(np.concatenate([[-1], values[1:], values[:10]]))
    edits = [changed(store, path, path, data) for path in (b"a.npy", b"b.npy")]
    return store, [new_file(b"a.attrs.json", b'{"rows": 50}'), *edits]


def recorded(top, scenario, skipped_syncs=()):
    store, changes = scenario(top)
    old, disk = contents(store.head), Disk(top, skipped_syncs)
    with store:
        with intercepted(disk):
            commit(store, *changes)
        disk.close()
        return disk, old, contents(store.head)


def reopened(top, state, format):
    """What a reader and then a writer find, which must agree."""
    build(top, state)
    try:
        with formats.open_store(str(top), Options(), format) as store:
            seen = contents(store.head)
        assert folder_contents(top) == dict(state)
        with formats.open_store(str(top), Options(writable=True), format) as store:
            assert contents(store.head) == seen
        assert not (top / JOURNAL).exists()
        return seen
    finally:
        shutil.rmtree(top)


def verify(tmp_path, disk, old, new, format, tries):
    rng = random.Random(0)
    cuts = [None, *[rng] * tries]
    states = {disk.after_cut(moment, cut) for moment in disk.moments for cut in cuts}
    with intercepted(lambda name, call, _: None if "sync" in name else call()):
        found = [reopened(tmp_path / "after", state, format) for state in states]
        assert all(tree in (old, new) for tree in found)
        assert old in found and new in found, "the cuts must fall on both sides of the commit"
        for state in {disk.after_cut(disk.moments[-1], rng) for _ in range(8)}:
            assert reopened(tmp_path / "after", state, format) == new
    return len(states)


@pytest.mark.parametrize("tries", [2, pytest.param(40, marks=pytest.mark.soak)])
@pytest.mark.parametrize("scenario", [tangle, replacement, many_files, datasets])
def test_a_kill_or_a_power_cut_leaves_the_old_tree_or_the_new(tmp_path, scenario, tries):
    disk, old, new = recorded(tmp_path / "store", scenario)
    assert old != new
    assert verify(tmp_path, disk, old, new, "bcolz" if scenario is datasets else "dir", tries) > 10


@pytest.mark.parametrize("skipped", [0, 2, 5, 9])
def test_the_power_cuts_notice_a_missing_sync(tmp_path, skipped):
    """Those of a staged file, the plan, its name, and the mark that the commit is done."""
    disk, old, new = recorded(tmp_path / "store", replacement, range(skipped, skipped + 2))
    with pytest.raises((AssertionError, Damaged)):
        verify(tmp_path, disk, old, new, "dir", 8)


def interrupted(tmp_path, scenario):
    """The folder of a writer that was killed just before it was done."""
    disk, old, _ = recorded(tmp_path / "store", scenario)
    states = (disk.after_cut(moment, None) for moment in reversed(disk.moments))
    state = next(each for each in states if f"{JOURNAL}/putting".encode() in dict(each))
    build(tmp_path / "killed", state)
    return tmp_path / "killed", old


@pytest.mark.parametrize("scenario", [tangle, datasets])
def test_a_power_cut_during_recovery_is_recovered_too(tmp_path, scenario):
    top, old = interrupted(tmp_path, scenario)
    disk, format = Disk(top), "bcolz" if scenario is datasets else "dir"
    with intercepted(disk):
        formats.open_store(str(top), Options(writable=True), format).close()
    disk.close()
    assert verify(tmp_path, disk, old, old, format, 2) > 10


def test_a_reader_follows_the_recovery(tmp_path):
    top, old = interrupted(tmp_path, tangle)
    with formats.open_store(str(top), Options()) as reader:
        assert "interrupted" in reader.notes()[0]
        with formats.open_store(str(top), Options(writable=True)) as writer:
            put(writer, {b"x": b"later"})
        assert contents(reader.head) == old | {b"x": b"later"}
        assert reader.notes() == []


def test_what_others_wrote_after_a_crash_survives_the_recovery(tmp_path):
    top = tmp_path / "store"
    store, changes = replacement(top)
    if not (child := os.fork()):
        done = (b"putting", b"done")
        with intercepted(lambda _, call, args: os._exit(0) if args[:2] == done else call()):
            commit(store, *changes)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    store.close()
    time.sleep(0.02)  # one tick of the clock that dates files
    (top / "a").write_bytes(b"theirs")
    with formats.open_store(str(top), Options(writable=True)) as store:
        (kept,) = top.glob("a.recovered-*")
        assert kept.name in store.notes()[0]
        expected = {b"a": b"1", b"d": None, b"d/b": b"2", kept.name.encode(): b"theirs"}
        assert contents(store.head) == expected


@pytest.mark.parametrize("writable", [False, True])
@pytest.mark.parametrize(("offset", "error"), [(8, Unsupported), (40, Damaged)])
def test_a_newer_or_damaged_plan_is_refused_and_kept(tmp_path, writable, offset, error):
    top, _ = interrupted(tmp_path, replacement)
    plan = bytearray((top / JOURNAL / "putting").read_bytes())
    plan[offset] ^= 2
    (top / JOURNAL / "putting").write_bytes(plan)
    before = folder_contents(top)
    with pytest.raises(error, match=JOURNAL):
        formats.open_store(str(top), Options(writable=writable))
    assert folder_contents(top) == before


def metadata(store):
    return {path: (each.mode, each.mtime_ns) for path, each in store.head.walk()}


def test_a_reader_sees_the_modes_and_times_that_the_recovery_will_restore(tmp_path):
    top, _ = interrupted(tmp_path, tangle)
    with formats.open_store(str(top), Options()) as reader:
        seen = metadata(reader)
    with formats.open_store(str(top), Options(writable=True)) as writer:
        assert metadata(writer) == seen


def test_a_dataset_with_an_interrupted_commit_of_its_own_is_not_shown_half_changed(tmp_path):
    create_array(tmp_path / "a", np.arange(3))
    (tmp_path / "a" / JOURNAL).mkdir()
    (tmp_path / "a" / JOURNAL / "putting").touch()
    with formats.open_store(str(tmp_path), Options(), "bcolz") as store:
        assert store.head.stat(b"a.npy") is None
        ((path, reason),) = problems(store)
    assert path == b"a" and "unfinished commit" in reason


@pytest.mark.parametrize("scenario", [tangle, datasets])
def test_an_error_at_any_step_changes_nothing(tmp_path, scenario):
    store, changes = scenario(tmp_path / "store")
    before = folder_contents(store.location), metadata(store)
    for failing in itertools.count():
        calls = itertools.count()

        def full_disk(name, call, _, calls=calls, failing=failing):
            # The commit has other ways where these two fail.
            if name != "link" and next(calls) == failing:
                raise OSError(errno.ENOSPC, "full")
            return None if "sync" in name else call()

        try:
            with intercepted(full_disk):
                commit(store, *changes)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC
        assert (folder_contents(store.location), metadata(store)) == before
    assert failing > 30
    assert folder_contents(store.location) != before[0]
    store.close()
    assert JOURNAL not in os.listdir(store.location)


@pytest.mark.parametrize("seeds", [6, pytest.param(40, marks=pytest.mark.soak)])
def test_random_commits_survive_power_cuts(tmp_path, seeds):
    done = Counter()
    for seed in range(seeds):
        rng, expected = random.Random(seed), {}

        def scenario(top, rng=rng, expected=expected):
            store, _ = tangle(top)
            make, edit = (lambda _: rng.randbytes(9)), (lambda data: data + b"+")
            changes, tree = random_commit(rng, store, [b"a", b"b", b"f", b"x"], make, edit, 8)
            expected.update(tree)
            done.update(map(kind_of, changes))
            return store, changes

        disk, old, new = recorded(tmp_path / str(seed), scenario)
        assert new == expected == folder_contents(tmp_path / str(seed))
        if disk.moments:
            done["states"] += verify(tmp_path, disk, old, new, "dir", 1)
    assert done >= Counter(new=seeds, removed=seeds, moved=3, edited=2, states=10 * seeds)
