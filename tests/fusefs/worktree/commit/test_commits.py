"""Commits that run, fail and leave files out while changes go on, against a model in memory."""

import errno
import gc
import stat

import pytest
from msgspec.structs import replace

from backends import formats
from backends.errors import Damaged, Refused
from backends.store import Options
from backends.tree import Info, Reader
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.rescue import RECORD, rescue
from fusefs.worktree.ledger import State
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import DIR, FILE, Model, flatten, open_new, opened, shown
from tests.mounting import FORMATS
from tests.trees import contents, folder_contents, put


@pytest.fixture
def store(tmp_path):
    with open_new(tmp_path) as store:
        yield store


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.soak) for n in range(3, 30))]
)
@pytest.mark.parametrize("format", FORMATS)
def test_changes_made_during_a_commit_are_neither_lost_nor_in_it(format, seed, tmp_path):
    with open_new(tmp_path, format) as store:
        if seed % 2 and format != "zip":  # as if it were remote, though nobody else writes
            store.traits = replace(store.traits, staleness=1.0)
        tree = WorkTree(store)
        model, committer, real_commit = Model(tree, seed), Committer(tree, True), store.commit

        def busy_commit(changes, pause, on_clash):
            assert not [change.path for change in changes if change.contested]
            model.steps(model.rng.randrange(8))
            model.compare()
            if model.rng.random() < 0.25:
                raise OSError(errno.ENOSPC, "full")
            real_commit(changes, pause)

        store.commit = busy_commit
        actions = "make", "remove", "rename", "exchange", "link", "write", "truncate"
        for number in range(1000):
            # Some seeds are slow to come to a link.
            if number >= 120 and all(model.done[action] >= 5 for action in actions):
                break
            model.steps(model.rng.randrange(15))
            before, everything = flatten(model.root), model.rng.random() < 0.5
            try:
                (committer.commit if everything else committer.commit_as_timer)()
            except OSError as error:
                assert error.strerror == "full"
                model.done["failed commits"] += 1
            else:
                model.done["good commits"] += 1
                assert not everything or contents(store.head) == before
            model.compare()
        store.commit = real_commit
        committer.commit()
        assert contents(store.head) == flatten(model.root)
        assert committer.uncommitted() == (0, 0)
        assert all(model.done[action] >= 5 for action in actions), model.done
        assert min(model.done["failed commits"], model.done["good commits"]) >= 10, model.done
        assert list(store.check(False, lambda _: None)) == []


@pytest.mark.parametrize("kind", [FILE, DIR, Info(stat.S_IFLNK | 0o777, 1, target=b"x")])
def test_every_kind_of_entry_goes_through_the_same_states(store, kind):
    tree, real_commit, seen = WorkTree(store), store.commit, []
    node = tree.create(tree.root, b"entry", kind)

    def commit(changes, pause, on_clash):
        seen.append(tree.state(node))
        if len(seen) == 1:
            raise OSError(errno.ENOSPC, "full")
        if len(seen) == 2:
            tree.set_info(node, uid=7)
        real_commit(changes, pause)

    store.commit = commit
    with pytest.raises(OSError, match="full"):
        Committer(tree).commit()
    for after in (State.PENDING, State.PENDING):
        assert tree.state(node) is after
        Committer(tree).commit()
    assert seen == [State.COMMITTING] * 3
    assert tree.state(node) is State.COMMITTED
    assert store.head.stat(b"entry").uid == 7


@pytest.mark.parametrize("kind", [FILE, DIR, Info(stat.S_IFLNK | 0o777, 1, target=b"x")])
def test_append_only_refuses_to_move_an_entry_whose_commit_is_running(tmp_path, kind):
    formats.create(location := str(tmp_path / "s.zip"), Options())
    with formats.open_store(location, Options(writable=True, append_only=True)) as store:
        tree, real_commit = WorkTree(store), store.commit
        tree.create(tree.root, b"tmp", kind)

        def commit(changes, pause, on_clash):
            with pytest.raises(Refused, match="append-only"):
                tree.rename((tree.root, b"tmp"), (tree.root, b"final"))
            real_commit(changes, pause)

        store.commit = commit
        Committer(tree).commit()
        store.commit = real_commit
        tree.create(tree.root, b"later", FILE)
        Committer(tree).commit()
        assert set(contents(store.head)) == {b"tmp", b"later"}


def test_our_own_write_to_a_hard_link_does_not_contest_its_other_names(store):
    put(store, {b"one": b"old"})
    linker = WorkTree(store)
    linker.link(linker.lookup(linker.root, b"one"), linker.root, b"two")
    Committer(linker).commit()
    store.traits = replace(store.traits, staleness=1.0)
    tree, real_commit, seen = WorkTree(store), store.commit, []

    def commit(changes, pause, on_clash):
        if not seen:
            tree.remove(tree.root, b"two", is_dir=False)
        seen.extend(changes)
        real_commit(changes, pause)

    store.commit = commit
    tree.files.close(opened(tree, b"one", b"longer"), writing=True)
    Committer(tree).commit()
    Committer(tree).commit()
    assert contents(store.head) == {b"one": b"longer"}
    assert not [change.path for change in seen if change.contested]


def test_the_timer_leaves_out_open_files_and_keeps_what_they_replace(store):
    put(store, {b"rewritten": b"old", b"recreated": b"old", b"backed up": b"old"})
    tree = WorkTree(store)
    tree.files.close(opened(tree, b"closed", b"new"), writing=True)
    tree.remove(tree.root, b"recreated", is_dir=False)
    tree.rename((tree.root, b"backed up"), (tree.root, b"backup"))
    names = (b"fresh", b"rewritten", b"recreated", b"backed up")
    nodes = [opened(tree, name, b"new", truncating=True) for name in names]
    Committer(tree).commit_as_timer()
    expected = {b"closed": b"new", b"backup": b"old"}
    assert contents(store.head) == expected | dict.fromkeys(names[1:], b"old")
    for node in nodes:
        tree.files.close(node, writing=True)
    Committer(tree).commit_as_timer()
    assert contents(store.head) == expected | dict.fromkeys(names, b"new")


def test_an_open_file_makes_no_new_roots_while_it_waits(store):
    put(store, {b"f": b"old"})
    tree, head = WorkTree(store), store.head
    opened(tree, b"f", b"new")
    Committer(tree).commit_as_timer()
    assert store.head is head


def test_a_file_renamed_over_another_while_open_arrives_whole(store):
    put(store, {b"f": b"old"})
    tree = WorkTree(store)
    node = opened(tree, b"tmp", b"ha")
    Committer(tree).commit()
    tree.files.write(node, 2, b"lf and the rest")
    tree.rename((tree.root, b"tmp"), (tree.root, b"f"))
    Committer(tree).commit_as_timer()
    assert contents(store.head) == {b"f": b"half and the rest"}


def test_fsync_takes_its_own_file_and_no_other_open_one(store):
    tree = WorkTree(store)
    node, _ = opened(tree, b"synced", b"1"), opened(tree, b"other", b"2")
    Committer(tree).sync(node)
    assert contents(store.head) == {b"synced": b"1"}


def test_an_edit_of_a_damaged_file_does_not_hold_up_the_others(tmp_path):
    class Rotten(Reader):
        size = 3

        def read(self, offset, size):
            raise Damaged("bad checksum")

    with open_new(tmp_path, "zip") as store:
        put(store, {b"bad": b"old"})
        tree = WorkTree(store)
        tree.lookup(tree.root, b"bad")
        bad = opened(tree, b"bad", b"n")
        bad.reader = Rotten()
        tree.files.close(bad, writing=True)
        tree.files.close(opened(tree, b"good", b"1"), writing=True)
        real_commit = store.commit

        def reading_commit(changes, pause, on_clash):
            for change in changes:
                list(change.content.blocks() if change.content else ())
            real_commit(changes, pause)

        store.commit, committer = reading_commit, Committer(tree)
        with pytest.raises(Damaged):
            committer.commit()
        assert contents(store.head) == {b"bad": b"old", b"good": b"1"}
        tree.remove(tree.root, b"bad", is_dir=False)
        committer.commit()
        assert committer.error is None


def test_nodes_that_nothing_holds_are_dropped(store):
    tree = WorkTree(store)
    directory = tree.create(tree.root, b"d", DIR)
    for number in range(50):
        tree.create(directory, b"%d" % number, FILE)
    del directory
    Committer(tree, for_mount=True).commit()
    assert len(shown(tree)) == 51
    gc.collect()
    assert list(tree.overlay.loaded.nodes()) == []


def test_a_rewritten_file_never_shows_its_old_content_under_a_new_name(store):
    put(store, {b"tmp": b"leftover"})
    tree = WorkTree(store)
    opened(tree, b"tmp", b"new", truncating=True)
    tree.rename((tree.root, b"tmp"), (tree.root, b"result"))
    Committer(tree).commit_as_timer()
    assert contents(store.head) == {b"result": b"new"}


def test_a_failed_look_after_a_commit_loses_no_later_write(tmp_path, monkeypatch):
    def no_descriptors(path):
        raise OSError(errno.EMFILE, "too many")

    with open_new(tmp_path, "dir") as store:
        tree, real_commit = WorkTree(store), store.commit
        node = opened(tree, b"f", b"first")

        def commit_and_fail_after(changes, pause, on_clash):
            tree.files.write(node, 5, b" second")
            real_commit(changes, pause)
            monkeypatch.setattr(store.head, "stat", no_descriptors)

        monkeypatch.setattr(store, "commit", commit_and_fail_after)
        Committer(tree).commit()
        monkeypatch.undo()
        Committer(tree).commit()
        files = contents(store.head)
        assert files.pop(b"f") == b"first second"
        # Without that look, our own first version cannot be told from another program's.
        assert list(files.values()) == [b"first"]


def test_a_rescue_saves_what_it_can_when_the_stores_disk_fails(store, tmp_path):
    class Failing(Reader):
        size = 3

        def read(self, offset, size):
            raise OSError(errno.EIO, "bad disk")

    put(store, {b"edited": b"old"})
    tree = WorkTree(store)
    opened(tree, b"edited", b"N").reader = Failing()
    opened(tree, b"new", b"whole")
    assert rescue(tree, tmp_path / "saved") == [b"edited"]
    (tmp_path / "saved" / RECORD.decode()).unlink()
    assert folder_contents(tmp_path / "saved") == {b"edited": b"N\0\0", b"new": b"whole"}


def test_a_rescue_keeps_the_permissions_that_entries_were_made_with(store, tmp_path):
    tree = WorkTree(store)
    made = {"script": 0o104750, "secret": 0o100600, "blind": 0o100200, "folder": 0o40550}
    for name, mode in made.items():
        tree.create(tree.root, name.encode(), Info(mode))
    rescue(tree, tmp_path / "saved")
    (tmp_path / "saved" / RECORD.decode()).unlink()
    found = {path.name: path.stat().st_mode for path in (tmp_path / "saved").iterdir()}
    assert found == {"script": 0o100750, "secret": 0o100600, "blind": 0o100600, "folder": 0o40750}
