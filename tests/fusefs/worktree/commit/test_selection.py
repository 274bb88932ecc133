"""What the timer and fsync take while files are open, and what is set aside."""

import errno
import json
import stat
from collections import Counter

import pytest
from msgspec import structs

from backends import formats
from backends.errors import Damaged, Refused
from backends.store import Options
from backends.tree import Info
from fusefs.worktree.commit import batch, selection
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.rescue import RECORD, rescue
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.ledger import State
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import DIR, FILE, Model, flatten, open_new, opened
from tests.mounting import FORMATS
from tests.trees import contents, folder_contents, put, read

OLD = {b"source": b"old", b"other": b"old"}


@pytest.fixture(params=["got", "zip", "dir"])
def tree(request, tmp_path):
    with open_new(tmp_path, request.param) as store:
        put(store, OLD)
        yield WorkTree(store)


@pytest.fixture
def aged(monkeypatch):
    """As if every open file had waited for as long as it may."""
    monkeypatch.setattr(selection, "OPEN_SECONDS", 0)


def saved(tree, name, data):
    tree.files.close(node := opened(tree, name, data, truncating=True), writing=True)
    return node


def delete(tree):
    tree.remove(tree.root, b"source", is_dir=False)
    return {b"other": b"old"}


def truncate(tree):
    saved(tree, b"source", b"")
    return OLD | {b"source": b""}


def replace(tree):
    saved(tree, b"tmp", b"new")
    tree.rename((tree.root, b"tmp"), (tree.root, b"source"))
    return OLD | {b"source": b"new"}


DESTRUCTIONS = pytest.mark.parametrize("destroy", [delete, truncate, replace])


def refuse(store, is_bad, code=errno.ENAMETOOLONG):
    """Have every commit fail that holds such a change. Returns the list of the commits tried."""
    real_commit, tried = store.commit, []

    def commit(changes, pause, on_clash):
        tried.append(changes)
        if any(map(is_bad, changes)):
            raise Refused(code, "no good")
        real_commit(changes, pause)

    store.commit = commit
    return tried


def test_the_timer_takes_files_that_have_been_open_for_long(tree, aged):
    opened(tree, b"log", b"line")
    opened(tree, b"source", b"n", truncating=True)
    Committer(tree).commit_as_timer()
    assert contents(tree.store.head) == OLD | {b"log": b"line", b"source": b"n"}


@DESTRUCTIONS
def test_the_timer_takes_the_bytes_written_before_a_destruction_and_no_later(tree, destroy):
    opened(tree, b"before", b"copied")
    expected = destroy(tree)
    opened(tree, b"after", b"unrelated")
    Committer(tree).commit_as_timer()
    assert contents(tree.store.head) == expected | {b"before": b"copied"}


def test_an_open_file_that_is_taken_in_brings_what_was_written_before_its_own_truncation(tree):
    first = opened(tree, b"other", b"1")
    delete(tree)
    opened(tree, b"copy of other", b"1ld")
    tree.files.truncate(first, 0)
    Committer(tree).commit_as_timer()
    assert contents(tree.store.head) == {b"other": b"", b"copy of other": b"1ld"}


@DESTRUCTIONS
def test_fsync_leaves_a_destruction_to_the_timer_while_open_files_wait(tree, destroy):
    committer = Committer(tree)
    opened(tree, b"output", b"copied")
    expected = destroy(tree)
    committer.sync(opened(tree, b"synced", b"1"))
    assert contents(tree.store.head) == OLD | {b"synced": b"1"}
    committer.commit_as_timer()
    assert contents(tree.store.head) == expected | {b"synced": b"1", b"output": b"copied"}


@DESTRUCTIONS
def test_fsync_commits_a_destruction_that_it_names(tree, destroy):
    opened(tree, b"output", b"copied")
    expected = destroy(tree)
    Committer(tree).sync(tree.lookup(tree.root, b"source") if destroy is truncate else tree.root)
    assert contents(tree.store.head) == expected


def test_deletions_alone_wait_for_a_file_that_must_wait(tree):
    committer = Committer(tree)
    put(tree.store, {b"early": b"1", b"d/kept": b"2", b"d/gone": b"3"})
    tree.follow_head()
    tree.store.is_complete = lambda path, content: content.size > 4
    tree.remove(tree.root, b"early", is_dir=False)
    output = opened(tree, b"output", b"half")
    tree.rename((tree.lookup(tree.root, b"d"), b"kept"), (tree.root, b"kept"))
    tree.remove_all(tree.root, b"d")
    expected = replace(tree) | {b"kept": b"2"}
    committer.commit_as_timer()
    assert contents(tree.store.head) == expected | {b"d": None, b"d/gone": b"3"}
    assert committer.waiting() == [
        {"path": "output", "reason": "it is open, and not yet complete"},
        {"path": "d", "reason": "its deletion waits for output"},
    ]
    tree.files.write(output, 4, b" and half")
    committer.commit_as_timer()
    assert contents(tree.store.head) == expected | {b"output": b"half and half"}
    assert committer.waiting() == []


def test_append_only_waits_for_the_close(tmp_path, aged, monkeypatch):
    formats.create(location := str(tmp_path / "s.zip"), Options())
    with formats.open_store(location, Options(writable=True, append_only=True)) as store:
        committer = Committer(tree := WorkTree(store))
        node = opened(tree, b"log", b"1")
        committer.commit_as_timer()
        assert contents(store.head) == {}
        monkeypatch.setattr(Draft, "is_overgrown", True)
        tree.files.write(node, 1, b"")
        committer.commit_as_timer()
        tree.files.write(node, 1, b"2")
        tree.files.close(node, writing=True)
        committer.commit_as_timer()
        assert contents(store.head) == {b"log": b"12"}


@pytest.mark.parametrize("format", ["zip", "dir"])
def test_a_large_growing_file_is_written_about_three_times_over(format, tmp_path, aged):
    with open_new(tmp_path, format) as store:
        committer, step = Committer(tree := WorkTree(store)), bytes(selection.SMALL_FILE // 2 + 1)
        tried, node = refuse(store, lambda _: False), opened(tree, b"log", b"")
        for _ in range(48):
            tree.files.write(node, node.info.size, step)
            committer.commit_as_timer()
            assert store.head.stat(b"log").size >= node.info.size // 2
        committer.commit()
    written = sum(each.content.size for changes in tried for each in changes if each.content)
    assert written <= 3 * node.info.size


def test_a_bad_change_is_set_aside_with_what_depends_on_it(tree, tmp_path):
    committer = Committer(tree, for_mount=True)
    good = {b"%d" % number: b"x" for number in range(40)}
    for name in good:
        saved(tree, name, b"x")
    bad = tree.create(tree.root, b"bad", DIR)
    inside = tree.create(bad, b"new", FILE)
    tree.files.write(inside, 0, b"precious")
    tree.rename((tree.root, b"other"), (bad, b"moved"))
    delete(tree)
    tried = refuse(tree.store, lambda change: change.path == b"bad")
    committer.commit_as_timer()
    assert contents(tree.store.head) == OLD | good
    assert len(tried) <= 16
    assert tree.state(bad) is tree.state(inside) is State.SET_ASIDE
    assert {"path": "bad", "reason": "no good"} in committer.set_aside()
    assert committer.waiting() == [{"path": "source", "reason": "its deletion waits for bad/new"}]
    committer.sync(saved(tree, b"later", b"1"))
    with pytest.raises(Refused, match="no good") as refused:
        committer.sync(inside)
    assert refused.value.errno == errno.ENAMETOOLONG

    assert rescue(tree, tmp_path / "saved") == []
    found = folder_contents(tmp_path / "saved")
    rows = json.loads(found.pop(RECORD))["changes"]
    assert [row for row in rows if "old_path" in row] == [
        {"change": "renamed", "path": "bad/moved", "old_path": "other"},
        {"change": "deleted", "path": "source", "old_path": "source"},
    ]
    assert found == {b"bad": None, b"bad/new": b"precious"}

    tree.rename((tree.root, b"bad"), (tree.root, b"d"))
    committer.commit_as_timer()
    mended = {b"d": None, b"d/new": b"precious", b"d/moved": b"old", b"later": b"1"}
    assert contents(tree.store.head) == good | mended
    assert (committer.error, committer.set_aside()) == (None, [])


def test_a_deletion_that_the_store_refuses_is_set_aside(tree):
    committer = Committer(tree, for_mount=True)
    delete(tree)
    saved(tree, b"new", b"1")
    refuse(tree.store, lambda change: change.info is None, errno.EPERM)
    committer.commit_as_timer()
    assert contents(tree.store.head) == OLD | {b"new": b"1"}
    assert committer.set_aside() == [{"path": "source", "reason": "no good"}]
    with pytest.raises(Refused, match="no good"):
        committer.sync(tree.root)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES])
def test_nothing_is_set_aside_when_the_whole_store_fails(tree, code):
    committer = Committer(tree, for_mount=True)
    node = saved(tree, b"new", b"1")
    refuse(tree.store, lambda _: True, code)
    with pytest.raises(Refused):
        committer.commit_as_timer()
    assert tree.state(node) is State.PENDING
    assert committer.set_aside() == []


def test_fsync_fails_for_a_file_that_depends_on_a_bad_change(tree):
    refuse(tree.store, lambda change: change.path == b"bad")
    tree.rename((tree.root, b"source"), (tree.root, b"bad"))
    with pytest.raises(Refused, match="no good"):
        Committer(tree, for_mount=True).sync(opened(tree, b"source", b"new"))
    assert contents(tree.store.head) == OLD


def test_many_bad_changes_settle_and_block_no_fsync(tmp_path):
    with open_new(tmp_path) as store:
        committer = Committer(tree := WorkTree(store), for_mount=True)
        refuse(store, lambda change: change.path.startswith(b"bad"))
        for number in range(70):
            saved(tree, b"bad%d" % number, b"x")
        with pytest.raises(Refused):
            committer.commit_as_timer()
        committer.commit_what_can_be()
        assert len(committer.set_aside()) == 70
        committer.sync(saved(tree, b"good", b"1"))
        assert contents(store.head) == {b"good": b"1"}


@pytest.mark.parametrize("method", ["open", "stat"])
def test_a_file_that_the_head_cannot_give_is_set_aside(tree, method):
    committer, head = Committer(tree, for_mount=True), tree.store.head
    tree.store.traits = structs.replace(tree.store.traits, staleness=1.0)
    real = getattr(head, method)
    node = opened(tree, b"source", b"n")
    tree.files.close(node, writing=True)
    tree.overlay.generation, node.reader = 1, None

    def damaged(path):
        if path == b"source":
            raise Damaged("no good")
        return real(path)

    setattr(head, method, damaged)
    committer.sync(saved(tree, b"good", b"1"))
    assert read(tree.store.head, b"good") == b"1"
    assert committer.set_aside() == [{"path": "source", "reason": "no good"}]


def test_a_large_open_file_is_taken_in_for_a_deletion_that_cannot_wait(tmp_path, aged):
    with open_new(tmp_path, "zip") as store:
        put(store, {b"work/input": b"precious"})
        committer = Committer(tree := WorkTree(store))
        output = opened(tree, b"output", bytes(2 * selection.SMALL_FILE))
        for data in (b"1", b"2", b"precious"):
            tree.files.write(output, output.info.size, data)
            committer.commit_as_timer()
        assert committer.waiting()
        tree.remove_all(tree.root, b"work")
        tree.create(tree.root, b"work", DIR)
        committer.commit_as_timer()
        assert read(store.head, b"output").endswith(b"precious")


def test_a_refilled_directory_costs_an_fsync_no_walk_for_each_deletion(tmp_path, monkeypatch):
    with open_new(tmp_path) as store:
        put(store, {b"work/old%d" % number: b"" for number in range(200)})
        opened(tree := WorkTree(store), b"log", b"line")
        tree.remove_all(tree.root, b"work")
        work = tree.create(tree.root, b"work", DIR)
        files = [tree.create(work, b"new%d" % number, FILE) for number in range(200)]
        steps, real = [], selection.Selection._of_place
        monkeypatch.setattr(
            selection.Selection, "_of_place", lambda *a: steps.append(1) or real(*a)
        )
        Committer(tree).sync(files[0])
        assert 200 <= len(steps) <= 1000


def test_a_rotated_log_keeps_its_number_and_the_copy_that_stays_has_none(tmp_path):
    with open_new(tmp_path) as store:
        committer = Committer(tree := WorkTree(store))
        number = saved(tree, b"log", b"old").info.inode
        committer.commit()
        tree.rename((tree.root, b"log"), (tree.root, b"log.1"))
        opened(tree, b"log", b"new")
        committer.commit_as_timer()
        assert {name: each.inode for name, each in store.head.list(b"")} == {
            b"log": 0,
            b"log.1": number,
        }


def test_a_mount_remembers_the_metadata_of_only_so_many_files(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "MOST_REMEMBERED", 10)
    with open_new(tmp_path, "zip") as store:
        tree = WorkTree(store)
        for number in range(30):
            saved(tree, b"%d" % number, b"")
        Committer(tree, for_mount=True).commit()
        assert len(list(tree.overlay.loaded.nodes())) == 10


class Tagged(Model):
    """Each entry has a uid of its own, by which it can be found in a store that keeps those."""

    def make(self, directory, model, name):
        super().make(directory, model, name)
        self.done["tags"] += 1
        self.tree.set_info(self.tree.lookup(directory, name), uid=1000 + self.done["tags"])

    def write_and_remove(self):
        if b"out" not in self.root:
            self.root[b"out"] = bytearray()
            self.output = opened(self.tree, b"out", b"")
        self.tree.files.write(self.output, len(self.root[b"out"]), b"+")
        self.root[b"out"] += b"+"
        directory, model, name = self.place()
        if name in model:
            self.tree.remove_all(directory, name)
            del model[name]

    def nodes(self):
        found = [self.tree.root]
        for node in found:
            found += [each for _, each in self.tree.entries(node)] if node.info.is_dir else ()
        return found


@pytest.mark.parametrize(
    ("format", "seed"),
    [
        *(("got", seed) for seed in range(4)),
        *((format, seed) for format in ("zip", "dir") for seed in range(2)),
        *(pytest.param(each, n, marks=pytest.mark.soak) for each in FORMATS for n in range(4, 24)),
    ],
)
def test_whatever_is_left_out_nothing_stored_goes_missing(format, seed, tmp_path, monkeypatch):
    with open_new(tmp_path, format) as store:
        if seed % 2 and format != "zip":  # as if it were remote, though nobody else writes
            store.traits = structs.replace(store.traits, staleness=1.0)
        model = Tagged(tree := WorkTree(store), seed)
        committer, rng, bad_paths, in_store = Committer(tree, True), model.rng, set(), set()
        store.is_complete = lambda path, content: rng.random() < (0.1 if path == b"out" else 0.7)

        def is_bad(change):
            assert not change.contested
            if rng.random() < 0.05:
                model.steps(2)
            return change.path in bad_paths and not change.in_place

        refuse(store, is_bad)
        for _ in range(60):
            model.steps(rng.randrange(20))
            if rng.random() < 0.5:
                model.write_and_remove()
            monkeypatch.setattr(selection, "OPEN_SECONDS", rng.choice([0, 99, 99]))
            if rng.random() < 0.3:
                bad_paths = {rng.choice([*flatten(model.root), b"a"]) for _ in range(2)}
            if rng.random() < 0.6:
                committer.commit_as_timer()
            else:
                try:
                    committer.sync(rng.choice(model.nodes()))
                except Refused as error:
                    assert "no good" in str(error)
            model.done["set aside"] += bool(committer.set_aside())
            model.done["deletions held"] += any("waits" in str(row) for row in committer.waiting())
            assert all(row["reason"] == "no good" for row in committer.set_aside())
            model.compare()
            if format == "got":
                infos = [info for _, info in store.head.walk() if info.uid >= 1000]
                alive = {node.info.uid for node in model.nodes()}
                assert in_store & alive <= (in_store := {info.uid for info in infos})
                assert (
                    max(Counter(each.uid for each in infos if each.is_dir).values(), default=1) == 1
                )
                links = Counter(info.link for info in infos)
                assert all(links[info.link] == info.nlink for info in infos if info.link)
        bad_paths = set()
        while committer.uncommitted() != (0, 0) or contents(store.head) != flatten(model.root):
            model.done["last commits"] += 1
            assert model.done["last commits"] < 20
            committer.commit()
        assert list(store.check(False, lambda _: None)) == []
        assert model.done["set aside"] >= 5, model.done
        assert model.done["deletions held"] >= 1, model.done


def test_a_rescue_saves_a_path_that_is_too_long_for_the_host(tree, tmp_path):
    tree.store.admit = lambda path, info: None
    directory = tree.root
    for _ in range(20):
        directory = tree.create(directory, b"d" * 250, DIR)
    tree.files.write(tree.create(directory, b"f", FILE), 0, b"deep")
    tree.create(tree.root, b"fifo", Info(stat.S_IFIFO | 0o600))
    rescue(tree, tmp_path / "saved")
    rows = json.loads((tmp_path / "saved" / RECORD.decode()).read_text())["changes"]
    (row,) = [row for row in rows if row["path"].endswith("/f") and "saved_as" in row]
    assert (tmp_path / "saved" / row["saved_as"]).read_bytes() == b"deep"
    assert [row["mode"] for row in rows if row["path"] == "fifo"] == ["10600"]
