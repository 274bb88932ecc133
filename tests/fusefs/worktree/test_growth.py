"""Ten times the job costs about ten times as much, counted in the lines of Python that run."""

import random
import sys
from contextlib import suppress
from unittest.mock import Mock

import pytest

from backends.errors import Refused
from backends.got.naming import catalog
from fusefs.mount.fuse.snapshots import SnapshotFolder
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import FILE, open_new, opened
from tests.mounting import WITH_HISTORY
from tests.trees import contents


def lines_run(job):
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        job()
    finally:
        sys.settrace(before)
    return count


@pytest.fixture
def tree(tmp_path):
    with open_new(tmp_path) as store:
        yield WorkTree(store)


def test_a_hard_link_costs_the_same_however_many_the_file_has(tree):
    committer, node = Committer(tree), tree.create(tree.root, b"file", FILE)

    def link_and_remove(count):
        names = [b"%d" % number for number in range(count)]
        for name in names:
            tree.link(node, tree.root, name)
        committer.commit()
        assert tree.store.head.stat(names[-1]).nlink == count + 1
        for name in names:
            tree.remove(tree.root, name, is_dir=False)
        committer.commit()

    few, many = lines_run(lambda: link_and_remove(100)), lines_run(lambda: link_and_remove(1000))
    assert many < 12 * few
    assert contents(tree.store.head) == {b"file": b""}


@pytest.mark.parametrize("are_stored", [False, True])
def test_fsync_costs_the_same_however_many_files_are_open(tmp_path, are_stored):
    def cost(count):
        (tmp_path / str(count)).mkdir()
        with open_new(tmp_path / str(count)) as store:
            committer = Committer(tree := WorkTree(store))
            nodes = [opened(tree, b"%d" % number, b"old") for number in range(count)]
            if are_stored:
                committer.commit()
                for node in nodes:
                    tree.files.write(node, 0, b"new")
            committer.sync(nodes[0])
            return lines_run(lambda: [committer.sync(node) for node in nodes[1:20]])

    assert cost(1000) < 1.5 * cost(100)


@pytest.mark.parametrize("seed", range(8))
def test_parking_changes_nothing_that_a_commit_stores(tmp_path, seed):
    def heads(parks):
        (tmp_path / str(parks)).mkdir()
        rng, writers, found = random.Random(seed), [], []
        with open_new(tmp_path / str(parks)) as store:
            committer = Committer(tree := WorkTree(store))
            ledger, root, was_parked = tree.overlay.ledger, tree.root, False
            if not parks:
                ledger.park = lambda files: None
            for step in range(300):
                name, other = (b"%d" % rng.randrange(12) for _ in range(2))
                draw, node = rng.random(), rng.choice(writers or [None])
                with suppress(Refused):
                    if draw < 0.2 or node is None:
                        writers.append(opened(tree, name, b"%d" % step, rng.random() < 0.3))
                    elif draw < 0.3:
                        tree.files.write(node, 2, b"%d" % step)
                    elif draw < 0.42:
                        writers.remove(node)
                        tree.files.close(node, writing=True)
                    elif draw < 0.55:
                        tree.remove(root, name, is_dir=False)
                    elif draw < 0.6:
                        tree.rename((root, name), (root, other))
                    elif draw < 0.63:
                        tree.link(node, root, name)
                    elif draw < 0.65:
                        committer.commit()
                    else:
                        committer.sync(root if draw < 0.8 else node)
                        found.append(contents(store.head))
                        was_parked |= bool(ledger.parked)
        assert was_parked == parks
        return found

    assert heads(parks=True) == heads(parks=False)


@pytest.mark.parametrize("format", WITH_HISTORY)
def test_looking_at_a_snapshot_costs_the_same_however_many_there_are(tmp_path, format):
    with open_new(tmp_path, format) as store:

        def cost(numbers):
            for number in numbers:
                store.add_snapshot(f"s{number}")
            folder = SnapshotFolder(store, b"")
            assert len(list(folder.entries(folder.root))) == numbers.stop
            return lines_run(lambda: folder.lookup(folder.root, b"s3").info)

        assert cost(range(10)) * 1.5 > cost(range(10, 100))


def test_a_new_snapshot_decodes_no_more_records_however_many_there_are(tree, monkeypatch):
    store, expected, decode = tree.store, set(), Mock(wraps=catalog._snapshot)
    monkeypatch.setattr(catalog, "_snapshot", decode)

    def take(numbers):
        decode.reset_mock()
        for number in numbers:
            store.add_snapshot(f"s{number}")
            expected.add(f"s{number}")
            if number % 5 == 4:
                store.delete_snapshot(f"s{number // 2}")
                expected.remove(f"s{number // 2}")
            assert set(store.snapshots()) == expected
        return decode.call_count

    first, _, last = take(range(60)), take(range(60, 540)), take(range(540, 600))
    assert last < 1.3 * first
