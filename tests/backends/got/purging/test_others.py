"""Readers and writers that stand on a root while another process purges it."""

from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from backends import got
from backends.changes import Change, Content, Extent
from backends.errors import Damaged
from backends.got.fs import gotfs
from backends.got.history import PAGE_ENTRIES
from backends.got.packs import bucket
from backends.store import Options
from backends.tree import link_path
from tests.backends.got.buckets.simulated import Service
from tests.backends.got.buckets.test_sharing import URL, leave, overwrite_next
from tests.backends.got.corpus import ignore, noise
from tests.backends.got.purging.test_roots import NAME, SECRET, linked, purge
from tests.backends.got.test_deleted import bytes_in, cells, found_in, opened, problems
from tests.contract import edited, written
from tests.trees import commit, contents, info, new_file, put

KEPT = {b"folder": None, b"folder/kept": noise(3000, 2), b"a": b"1"}


class Place:
    """A store with a secret, its purger, and another writer: in a bucket, on the same branch."""

    def __init__(self, location, service=None):
        self.location, self.service, self._opened = location, service, []
        got.create(str(location), Options())
        self.purger = self.open()
        put(self.purger, {NAME: SECRET} | {x: data for x, data in KEPT.items() if data})
        self.branch = "main" if service else "side"
        self.purger.add_branch("side", self.purger.head)

    def open(self, **options):
        self._opened.append(opened(self.location, **options))
        return self._opened[-1]

    def writer(self):
        return self.open(branch=self.branch)

    def head(self, branch=None):
        reader = self.open(writable=False, branch=branch or self.branch)
        assert problems(reader) == []
        return contents(reader.head)

    def has_secret(self):
        objects = self.service and b"".join(data for data, _ in self.service.objects.values())
        left = objects or bytes_in(self.location)
        return b"of-the-secret" in left or bool(found_in(left, cells({b"": SECRET})))

    def close(self):
        for each in self._opened:
            each.close()


@pytest.fixture(params=["disk", "bucket"])
def place(request, tmp_path, monkeypatch):
    service = Service()
    monkeypatch.setattr(bucket, "Remote", service.connect)
    monkeypatch.setattr(bucket, "BlockCache", lambda: None)
    made = Place(tmp_path / "store") if request.param == "disk" else Place(URL, service)
    assert made.has_secret()
    yield made
    made.close()


in_a_bucket = pytest.mark.parametrize("place", ["bucket"], indirect=True)


@pytest.mark.parametrize("earlier", [0, 7])
def test_a_writer_commits_on_the_purged_root(place, earlier):
    other, files = place.writer(), {b"%d" % n: b"x" for n in range(earlier)}
    other.refresh()  # It now trusts what it knows of the refs.
    for path, data in files.items():
        put(other, {path: data})
    appended = edited(other, b"a", b"a", 2, [Extent(0, 1), written(1, b"2")])
    assert purge(place.purger, NAME).holders == [] and not place.has_secret()
    commit(other, appended, new_file(b"folder/new", b"new"))
    assert place.head() == KEPT | files | {b"a": b"12", b"folder/new": b"new"}
    assert other.notes() == [] and not place.has_secret()


def test_a_writer_that_has_missed_two_purges_takes_a_snapshot_and_commits(place):
    other = place.writer()
    purge(place.purger, NAME)
    purge(place.purger, b"a")
    assert other.add_snapshot("late").id == place.purger.head.id
    put(other, {b"b": b"2"})
    assert place.head().keys() == {b"folder", b"folder/kept", b"b"} and not place.has_secret()


def test_changes_that_need_a_purged_file_go_with_it(place):
    other = place.writer()
    old = other.head.stat(NAME)
    shared = replace(old, link=5, nlink=1)
    changes = [
        edited(other, NAME, NAME, old.size + 1, [Extent(0, old.size), written(old.size, b"!")]),
        Change(b"moved", old, NAME),
        Change(link_path(5), shared, NAME),
        Change(b"link", shared),
        new_file(b"b", b"2"),
    ]
    purge(place.purger, NAME)
    commit(other, *changes)
    assert place.head() == KEPT | {b"b": b"2"} and not place.has_secret()
    assert [note.split("'")[1] for note in other.finish()] == [NAME.decode(), "moved", "link"]


@pytest.mark.parametrize("touches_folder", [False, True])
def test_new_bytes_in_a_purged_folder_are_an_ordinary_file(place, touches_folder):
    other = place.writer()
    changes = [edited(other, b"folder/kept", b"folder/kept", 3, [written(0, b"new")])]
    changes += [
        Change(b"folder", other.head.stat(b"folder"), b"folder", None, True)
    ] * touches_folder
    purge(place.purger, b"folder")
    commit(other, *changes)
    assert place.head() == KEPT | {b"folder/kept": b"new"} and not place.has_secret()


def test_a_late_change_of_a_hard_linked_file_counts_the_names_that_are_left(place):
    other = place.writer()
    linked(other, 9, b"data", b"one", b"two")
    change = Change(link_path(9), replace(other.head.stat(b"one"), mode=0o100600), link_path(9))
    purge(place.purger, b"one")
    commit(other, change)
    assert (other.head.stat(b"two").nlink, other.head.stat(b"two").mode) == (1, 0o100600)


def test_a_tree_that_is_in_use_loses_only_the_purged_paths(place):
    put(place.purger, many := {b"folder/%04d" % n: b"%d" % n for n in range(600)})
    reader = place.open(writable=False)
    tree, listing, file = reader.head, reader.head.list(b"folder"), reader.head.open(NAME)
    first = next(listing)
    purge(place.purger, NAME, b"folder/0599")
    del many[b"folder/0599"]
    reader.refresh()
    assert len([first, *listing]) == len(many) + 1
    assert contents(tree) == KEPT | many
    with pytest.raises(Damaged):  # and never zeros
        file.read(0, 10)


def test_a_long_open_file_goes_on_unless_it_is_purged(place, monkeypatch):
    monkeypatch.setattr(gotfs, "_HELD_AT_OPEN", 0)
    extents = [written(at << 13, b"x" * 4096) for at in range(400)]
    long = replace(new_file(b"long", b""), info=info(0o100644, 400 << 13))
    long = replace(long, content=Content(400 << 13, extents))
    commit(place.purger, long, replace(long, path=b"long too"))
    reader = place.open(writable=False)
    kept, purged = reader.head.open(b"long"), reader.head.open(b"long too")
    purge(place.purger, b"long too")
    reader.refresh()
    assert kept.read(399 << 13, 10) == b"x" * 10
    with pytest.raises(Damaged):
        purged.read(399 << 13, 10)


def test_what_is_committed_during_a_purge_is_purged_too(place):
    other, turns = place.writer(), []

    @contextmanager
    def turn():
        turns.append(None)
        if len(turns) == 3:  # which is the last step
            put(other, {NAME: SECRET[::-1], b"b": noise(5 << 20)})
            other.add_snapshot("meanwhile")
        yield

    assert "meanwhile" in place.purger.purge([NAME], False, ignore, turn).snapshots
    assert place.head() == KEPT | {b"b": noise(5 << 20)} and not place.has_secret()
    assert place.purger.stored_bytes() < 6 << 20


def test_a_freed_root_that_comes_back_during_a_purge_is_purged(place):
    other, turns = place.writer(), []
    put(other, {b"a": b"2"})
    for number in range(PAGE_ENTRIES):  # so that it is named in a page that stays as it is
        put(other, {b"a": b"later %d" % number})
    other.gc(0, ignore)

    @contextmanager
    def turn():
        turns.append(None)
        if len(turns) == 3:
            put(other, {b"a": b"2"})
        yield

    place.purger.purge([NAME], False, ignore, turn)
    assert place.head() == KEPT | {b"a": b"2"} and not place.has_secret()


def test_a_commit_that_a_purge_overtakes_keeps_none_of_its_packs(place, monkeypatch):
    other, files = place.writer(), {b"b": noise(5 << 20)}
    write = other.repository.files.write

    def purge_first(*arguments):
        monkeypatch.setattr(other.repository.files, "write", write)
        assert purge(place.purger, NAME).holders == []
        write(*arguments)

    monkeypatch.setattr(other.repository.files, "write", purge_first)
    put(other, files)
    assert place.head() == KEPT | files and not place.has_secret()


def test_a_conflict_branch_forks_from_the_purged_log(place):
    other = place.writer()
    purge(place.purger, NAME)
    commit(other, replace(new_file(b"a", b"mine"), contested=True))
    assert place.head(other.branch) == KEPT | {b"a": b"mine"} and place.head() == KEPT
    assert len(list(other.log())) > 1 and not place.has_secret()


@in_a_bucket
@pytest.mark.parametrize("is_taken", [False, True])
def test_a_waiting_commit_arrives_and_leaves_no_purged_byte(place, is_taken):
    other, change = place.writer(), new_file(b"folder/new", b"new")
    leave(place.service, other, change)
    if is_taken:
        place.purger._open._queue._note_others()
        put(place.purger, {b"a": b"1"} | {b"b": b"2"})
        assert b"folder/new" in place.head()
    purge(place.purger, NAME)
    assert not place.has_secret()
    commit(other, change)
    for branch in ("main", other.branch):
        assert place.head(branch).items() >= (KEPT | {b"folder/new": b"new"}).items()
    assert (is_taken or other.branch == "main") and not place.has_secret()


@in_a_bucket
def test_a_commit_that_the_server_lost_does_not_bring_the_secret_back(place):
    other = place.writer()
    overwrite_next(place.service, place.purger, lambda: put(other, {b"lost": noise(5 << 20)}))
    put(place.purger, {b"b": b"2"})
    assert "lease" in purge(place.purger, NAME).holders[0]  # The lost pack has it folded in.
    other.refresh()
    assert "could NOT be put back" in other.missing_work()
    put(other, {b"c": b"3"})
    assert place.head() == KEPT | {b"b": b"2", b"c": b"3"}
    other.close()
    assert purge(place.purger, NAME).holders == [] and not place.has_secret()
