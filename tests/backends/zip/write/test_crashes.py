"""Power cuts, failing disks and mutated bytes."""

import errno
import os
import random
import tracemalloc
import zipfile
from collections import Counter
from contextlib import suppress
from itertools import chain, count

import pytest

from backends.changes import Change
from backends.errors import StoreError, Unsupported
from backends.zip import MmapZipStore
from backends.zip.format.records import PARK_SIGNATURE
from tests.backends.zip.archives import (
    by_zipfile,
    created,
    files_of,
    noise,
    opened,
    problems,
    prose,
    shown,
    zipped,
)
from tests.contract import moved
from tests.trees import commit, contents, new_file, new_symlink, put

SECTOR = 512
CALLS = ("pwrite", "ftruncate", "fdatasync", "fsync")


def record(action):
    """The writes and truncations of `action`, in groups that each end with a sync."""
    groups, real = [[]], {name: getattr(os, name) for name in CALLS}

    def pwrite(fd, data, offset):
        at = 0
        while at < len(data):
            end = at + SECTOR - (offset + at) % SECTOR
            groups[-1].append((offset + at, bytes(data[at:end])))
            at = end
        return real["pwrite"](fd, data, offset)

    def ftruncate(fd, size):
        groups[-1].append((size, None))
        real["ftruncate"](fd, size)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "pwrite", pwrite)
        patch.setattr(os, "ftruncate", ftruncate)
        patch.setattr(os, "fdatasync", lambda _: groups.append([]))
        action()
    return groups


def applied(image, steps):
    image = bytearray(image)
    for offset, data in steps:
        image += bytes(max(offset - len(image), 0))
        image[offset : len(image) if data is None else offset + len(data)] = data or b""
    return image


def disk_states(image, groups, rng):
    """What a disk may hold: all that was synced, and any of the sectors written since."""
    for steps in groups:
        ends = sorted({*range(0, len(steps), len(steps) // 6 + 1), max(len(steps) - 1, 0)})
        choices = [steps[:end] for end in ends]
        choices += [steps[:end] + steps[end + 1 :] for end in ends]
        choices += [[each for each in steps if rng.random() < odds] for odds in (0.2, 0.5, 0.9)]
        for chosen in choices:
            yield applied(image, chosen)
            # The new size may reach the disk without the data.
            yield applied(image, chosen).ljust(len(applied(image, steps)), b"\0")
        image = applied(image, steps)


def check_power_cuts(path, image, groups, old, new):
    outcomes = []
    for state in disk_states(image, groups, random.Random(3)):
        path.write_bytes(state)
        seen = files_of(shown(path))
        assert seen in (old, new)
        outcomes.append(seen)
        assert path.read_bytes() == state
        opened(path, writable=True).close()
        assert by_zipfile(path) == seen
        assert path.stat().st_size < len(applied(image, chain(*groups))) + 8000
    path.write_bytes(applied(image, chain(*groups[:-1])))
    assert files_of(shown(path)) == new
    return outcomes


def starting_archive(path, kind):
    inner = zipped(path, {"inner": "1"}).read_bytes()
    files = {f"d/entry-{each}": noise(each, each) for each in range(40)} | {"z.zip": inner}
    if kind == "ours":
        path.unlink()
        with created(path) as store:
            put(store, {name.encode(): data for name, data in files.items()})
    else:
        data = zipped(path, files, comment=b"note " * 200).read_bytes()
        path.write_bytes(b"#!/bin/sh\n" + data if kind == "program" else data + b"trailer")
    return inner


CHANGES = {
    "small": lambda store, inner: [new_file(b"new.zip", inner)],
    "replace": lambda store, inner: [new_file(b"z.zip", noise(9000) + inner)],
    "rename": lambda store, inner: [Change(b"d", None), moved(store, b"d", b"e")],
    "remove": lambda store, inner: [Change(b"d", None)],
}


def recorded_commit(path, kind, change):
    inner = starting_archive(path, kind)
    image, old = path.read_bytes(), files_of(shown(path))
    with opened(path, writable=True) as store:
        groups = record(lambda: commit(store, *CHANGES[change](store, inner)))
    new = files_of(shown(path))
    assert new != old
    return image, groups, old, new


@pytest.mark.parametrize(
    ("kind", "change"),
    [*(("ours", each) for each in CHANGES), ("program", "replace"), ("trailer", "remove")],
)
def test_a_power_cut_leaves_the_old_commit_or_the_new(tmp_path, kind, change):
    image, groups, old, new = recorded_commit(tmp_path / "a.zip", kind, change)
    outcomes = check_power_cuts(tmp_path / "a.zip", image, groups, old, new)
    assert len(outcomes) >= 50 and old in outcomes and new in outcomes


@pytest.mark.parametrize("missing", [0, 1, 2])
def test_each_sync_is_needed(tmp_path, missing):
    image, groups, old, new = recorded_commit(tmp_path / "a.zip", "ours", "replace")
    assert len(groups) == 4
    groups[missing : missing + 2] = [groups[missing] + groups[missing + 1]]
    with pytest.raises((AssertionError, StoreError)):
        check_power_cuts(tmp_path / "a.zip", image, groups, old, new)


def test_a_power_cut_during_recovery_loses_nothing(tmp_path):
    path = tmp_path / "a.zip"
    image, groups, old, _ = recorded_commit(path, "ours", "replace")
    path.write_bytes(crashed := applied(image, groups[0] + groups[1]))
    recovery = record(lambda: opened(path, writable=True).close())
    assert path.read_bytes() == image
    assert len(check_power_cuts(path, crashed, recovery, old, old)) >= 30


def test_a_power_cut_in_a_batch_that_outgrows_its_room(tmp_path):
    path = tmp_path / "a.zip"
    starting_archive(path, "ours")
    image, old = path.read_bytes(), files_of(shown(path))

    def append():
        with MmapZipStore(path, "r+") as store, store.batch():
            store["first"] = b"1"
            store["second"] = noise(200_000)

    groups = record(append)
    assert len(groups) == 5
    check_power_cuts(path, image, groups, old, old | {b"first": b"1", b"second": noise(200_000)})


def test_a_large_torn_copy_far_from_the_archive_is_passed_over(tmp_path):
    path = tmp_path / "a.zip"
    with created(path) as store:
        commit(store, *(new_file(b"%0200d" % each, b"") for each in range(9000)))
        parked = record(lambda: put(store, {b"new": b"1"}))[0]
    with opened(path, writable=True) as store:
        commit(store, Change(b"new", None))
    size = path.stat().st_size
    with open(path, "r+b") as file:
        file.seek(3 << 30)
        file.write(b"".join(data for _, data in parked[:-3]))
    with opened(path, writable=True) as store:
        assert sum(1 for _ in store.head.list(b"")) == 9000
        assert [each.repaired for each in problems(store)] == [True]
    assert path.stat().st_size == size


def test_a_parked_copy_of_a_newer_version_is_refused(tmp_path):
    image, groups, _, _ = recorded_commit(tmp_path / "a.zip", "ours", "small")
    state = applied(image, groups[0]).replace(PARK_SIGNATURE + b"\1", PARK_SIGNATURE + b"\2")
    (tmp_path / "a.zip").write_bytes(state)
    with pytest.raises(Unsupported, match="newer fusefs"):
        opened(tmp_path / "a.zip", writable=True)


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("action", ["commit", "snapshot", "gc"])
def test_a_failure_of_any_call_leaves_a_valid_archive_and_a_usable_store(tmp_path, action, lasting):
    for failing in count():
        path = tmp_path / f"{failing}.zip"
        starting_archive(path, "ours")
        calls = count()
        with opened(path, writable=True) as store, pytest.MonkeyPatch.context() as patch:
            put(store, {b"z.zip": b"replaced"})
            image, old = path.read_bytes(), files_of(contents(store.head))
            for name in CALLS:

                def call(*arguments, real=getattr(os, name), calls=calls, failing=failing):  # noqa: B008
                    number = next(calls)
                    if number == failing or (lasting and number > failing):
                        raise OSError(errno.ENOSPC, "No space left on device")
                    return real(*arguments)

                patch.setattr(os, name, call)
            try:
                if action == "commit":
                    put(store, {b"new": noise(2_500_000)})
                elif action == "snapshot":
                    store.add_snapshot("one")
                else:
                    store.gc(0, lambda _: None)
                break
            except OSError as error:
                assert error.errno == errno.ENOSPC
            patch.undo()
            assert files_of(contents(store.head)) == old
            assert files_of(shown(path)).items() >= old.items()
            assert lasting or action == "gc" or path.read_bytes() == image
            put(store, {b"later": b"1"})
            assert by_zipfile(path) == old | {b"later": b"1"}
    assert failing >= 3
    assert all(name.endswith(".zip") for name in os.listdir(tmp_path))


@pytest.mark.parametrize("kind", ["ours", "deflate", "bzip2", "lzma"])
def test_mutated_archives_raise_only_our_errors(tmp_path, kind):
    path, rng = tmp_path / "a.zip", random.Random(kind)
    files = {"d/text": prose(300), "é": b"1", "zeros": bytes(300_000 if kind != "ours" else 3)}
    if kind == "ours":
        with created(path) as store:
            put(store, {name.encode(): data for name, data in files.items()})
            commit(store, new_symlink(b"link", b"d"))
            store.add_snapshot("one")
    else:
        methods = {"deflate": zipfile.ZIP_DEFLATED, "bzip2": 12, "lzma": zipfile.ZIP_LZMA}
        zipped(path, files, methods[kind])
    whole, done = path.read_bytes(), Counter()
    rounds = 250 if kind == "ours" else 100
    tracemalloc.start()
    try:
        for _ in range(rounds):
            data = bytearray(whole)
            for _ in range(rng.randint(1, 3)):
                at = rng.randrange(len(data))
                new = rng.choice([rng.randbytes(1), b"\xff" * rng.choice([2, 4, 8]), bytes(4)])
                data[at : at + len(new)] = new
            path.write_bytes(data)
            try:
                exercise(path, {*files.values(), b"", b"d"}, done)
            except StoreError:
                done["refused"] += 1
        assert tracemalloc.get_traced_memory()[1] < 40 << 20
    finally:
        tracemalloc.stop()
    assert done["refused"] >= rounds // 20
    assert done["read"] >= rounds
    assert min(done["renamed"], done["collected"]) >= rounds // 4


def exercise(path, true_contents, done):
    with opened(path, writable=True, password=lambda: b"x") as store:
        store.notes()
        problems(store)
        for root in store.log():
            for name, info in store.tree(root.id).walk():
                if info.is_file and info.size in map(len, true_contents):
                    with suppress(StoreError):
                        assert b"".join(store.tree(root.id).open(name).blocks()) in true_contents
                        done["read"] += 1
                    with suppress(StoreError):
                        store.tree(root.id).view(name)
        put(store, {b"new": b"1"})
        if store.head.stat(b"d"):
            commit(store, Change(b"d", None), moved(store, b"d", b"e"))
            done["renamed"] += 1
        store.gc(0, lambda _: None)
        done["collected"] += 1
