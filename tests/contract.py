"""What every backend must do. Subclass with `format`, and a `location` fixture if it needs one."""

import random

import pytest
from msgspec.structs import replace

from backends import formats
from backends.changes import Change, Content, Extent
from backends.errors import Busy, StoreError, UnknownRevision, Unsupported
from backends.facets import History
from backends.store import Options
from backends.tree import BytesReader, Reader, link_path
from tests.mounting import SUFFIXES
from tests.trees import (
    commit,
    contents,
    info,
    new_dir,
    new_file,
    new_symlink,
    put,
    read,
    stored_size,
    stored_state,
)

NOISE = random.Random(0).randbytes(3_000_000)


def moved(store, source, path, in_place=False):
    return Change(path, store.head.stat(source), source, in_place=in_place)


def edited(store, source, path, size, extents, in_place=True):
    content = Content(size, extents, store.head.open(source))
    return Change(path, replace(store.head.stat(source), size=size), source, content, in_place)


def written(start, data):
    return Extent(start, start + len(data), BytesReader(data))


class FailingReader(Reader):
    size = 10

    def read(self, offset, size):
        raise StoreError("the data went away")


class StoreContract:
    format = None

    @pytest.fixture
    def location(self, tmp_path):
        return str(tmp_path / f"store{SUFFIXES[self.format]}")

    @pytest.fixture
    def store(self, location):
        formats.create(location, Options(), self.format)
        with formats.open_store(location, Options(writable=True)) as store:
            yield store

    @pytest.fixture
    def versioned(self, store):
        if not History.find(store):
            with pytest.raises(Unsupported, match="copy"):
                History.of(store)
            pytest.skip("the format has no history, and says so")
        return store

    def holds(self, store, expected):
        assert contents(store.head) == expected
        with formats.open_store(store.location, Options()) as again:
            assert contents(again.head) == expected
            assert list(again.check(False, lambda _: None)) == []

    def test_a_new_store_is_an_empty_directory(self, store):
        assert store.head.stat(b"").is_dir
        assert store.head.stat(b"absent") is None
        self.holds(store, {})

    def test_create_never_overwrites(self, store):
        put(store, {b"a": b"1"})
        with pytest.raises(StoreError):
            formats.create(store.location, Options(), self.format)
        self.holds(store, {b"a": b"1"})

    def test_files_directories_and_links_come_back(self, store):
        commit(
            store,
            new_file(b"big", NOISE),
            new_dir(b"d"),
            new_dir(b"d/empty"),
            new_symlink(b"d/link", b"../big"),
            new_file(b"nothing", b""),
            new_symlink(b"out", b"/no/such/place"),
        )
        links = {b"d/link": ("link", b"../big"), b"out": ("link", b"/no/such/place")}
        self.holds(store, {b"big": NOISE, b"d": None, b"d/empty": None, b"nothing": b""} | links)
        assert store.head.stat(b"big").size == len(NOISE)
        assert store.head.stat(b"big/below") is None

    def test_a_symlink_is_never_followed(self, store):
        commit(store, new_dir(b"d"), new_file(b"d/f", b"1"), new_symlink(b"link", b"d"))
        assert store.head.stat(b"link").is_symlink
        assert store.head.stat(b"link/f") is None

    def test_any_linux_name_is_kept(self, store):
        names = [b"a", b"a.b", b"a b", b"%2E", b"..a", b"\xff\xfe", b"a\\b", b"\n", b"x" * 255]
        files = {name: name for name in [*names, "é漢".encode()]}
        put(store, files)
        self.holds(store, files)

    def test_any_range_can_be_read(self, store):
        put(store, {b"f": NOISE})
        reader, rng = store.head.open(b"f"), random.Random(1)
        assert reader.size == len(NOISE)
        for _ in range(40):
            offset, size = rng.randrange(len(NOISE) + 9), rng.choice([0, 1, 4096, 1_500_000])
            assert bytes(reader.read(offset, size)) == NOISE[offset : offset + size]
        assert bytes(reader.read(len(NOISE) + 5, 5)) == b""

    def test_a_stamp_opens_the_bytes_of_its_file_or_nothing(self, store):
        files = {b"f%d" % size: NOISE[:size] for size in (0, 10, 5000, len(NOISE))}
        put(store, files)
        listing = dict(store.head.list(b""))
        assert listing.keys() == files.keys()
        for name, found in listing.items():
            reader = store.head.open_by_stamp(found.stamp)
            assert b"".join((reader or store.head.open(name)).blocks()) == files[name]

    def test_a_change_mixes_old_bytes_new_bytes_and_holes(self, store):
        put(store, {b"f": NOISE})
        extents = [
            Extent(0, 9),
            written(9, b"new"),
            Extent(12, 2_000_000),
            written(2_500_000, b"!"),
        ]
        commit(store, edited(store, b"f", b"f", 3_500_000, extents))
        expected = NOISE[:9] + b"new" + NOISE[12:2_000_000] + bytes(500_000) + b"!"
        self.holds(store, {b"f": expected.ljust(3_500_000, b"\0")})

    def test_removing_a_directory_takes_all_below_it(self, store):
        put(store, {b"d/e/f": b"1", b"d.x": b"2"})
        commit(store, Change(b"d", None), Change(b"never", None))
        self.holds(store, {b"d.x": b"2"})

    def test_a_new_entry_replaces_one_of_any_type(self, store):
        put(store, {b"a/old": b"1", b"b": b"2", b"c/old": b"3"})
        commit(store, new_file(b"a", b"4"), new_dir(b"b"), new_dir(b"c"))
        self.holds(store, {b"a": b"4", b"b": None, b"c": None})

    def test_a_moved_directory_brings_its_descendants(self, store):
        put(store, {b"a/keep/f": b"1", b"a/gone": b"2", b"a/edit": b"34", b"a/out": b"5"})
        commit(
            store,
            Change(b"a", None),
            moved(store, b"a", b"b"),
            edited(store, b"a/edit", b"b/edit", 2, [Extent(0, 1), written(1, b"!")]),
            Change(b"b/gone", None),
            Change(b"b/out", None),
            moved(store, b"a/out", b"out"),
        )
        expected = {b"b": None, b"b/keep": None, b"b/keep/f": b"1", b"b/edit": b"3!", b"out": b"5"}
        self.holds(store, expected)

    def test_two_entries_swap(self, store):
        put(store, {b"a/f": b"1", b"b": b"2"})
        commit(store, moved(store, b"b", b"a"), moved(store, b"a", b"b"))
        self.holds(store, {b"a": b"2", b"b": None, b"b/f": b"1"})

    def test_a_directory_and_its_child_trade_places(self, store):
        put(store, {b"a/b/f": b"1", b"a/g": b"2"})
        commit(
            store, moved(store, b"a/b", b"a"), moved(store, b"a", b"a/c"), Change(b"a/c/b", None)
        )
        self.holds(store, {b"a": None, b"a/f": b"1", b"a/c": None, b"a/c/g": b"2"})

    def test_a_file_leaves_a_directory_that_is_removed(self, store):
        put(store, {b"a/f": b"1"})
        commit(store, Change(b"a", None), moved(store, b"a/f", b"f"))
        self.holds(store, {b"f": b"1"})

    def test_a_file_is_copied_when_its_source_stays(self, store):
        put(store, {b"a": b"12"})
        changed = edited(store, b"a", b"c", 1, [Extent(0, 1)], in_place=False)
        commit(store, moved(store, b"a", b"b"), changed)
        self.holds(store, {b"a": b"12", b"b": b"12", b"c": b"1"})
        commit(store, edited(store, b"a", b"a", 1, [written(0, b"x")]))
        self.holds(store, {b"a": b"x", b"b": b"12", b"c": b"1"})

    def test_new_metadata_leaves_the_content(self, store):
        put(store, {b"d/f": b"1"})
        wanted = {b"": info(0o40700), b"d": info(0o40750), b"d/f": info(0o100600, 1, mtime_ns=5)}
        commit(store, *(Change(path, new, path, in_place=True) for path, new in wanted.items()))
        self.holds(store, {b"d": None, b"d/f": b"1"})
        if store.traits.keeps_metadata:
            for path, new in wanted.items():
                found = store.head.stat(path)
                assert (found.mode, found.mtime_ns) == (new.mode, new.mtime_ns)

    def test_a_reader_outlives_its_file(self, store):
        put(store, {b"gone": NOISE, b"replaced": b"old"})
        gone, replaced = store.head.open(b"gone"), store.head.open(b"replaced")
        commit(store, Change(b"gone", None), new_file(b"replaced", b"new"))
        put(store, {b"later": NOISE[::-1]})
        assert b"".join(gone.blocks()) == NOISE
        assert bytes(replaced.read(0, 9)) == b"old"

    def test_a_failed_commit_changes_nothing_and_the_next_one_works(self, store):
        put(store, {b"a": b"1"})
        failing = Change(b"c", info(0o100644, 10), content=Content.of(FailingReader()))
        with pytest.raises(StoreError, match="went away"):
            commit(store, Change(b"a", None), new_file(b"b", NOISE), failing)
        self.holds(store, {b"a": b"1"})
        put(store, {b"b": NOISE})
        self.holds(store, {b"a": b"1", b"b": NOISE})

    def test_a_second_writer_is_refused_until_the_first_closes(self, store):
        if store.traits.remote:
            pytest.skip("writers share a remote store")
        with pytest.raises(Busy, match=r"process \d+"):
            formats.open_store(store.location, Options(writable=True))
        store.close()
        formats.open_store(store.location, Options(writable=True)).close()

    @pytest.mark.parametrize("writable", [False, True])
    def test_opening_and_reading_changes_no_file(self, store, writable):
        if store.traits.remote:
            pytest.skip("it has no files here")
        put(store, {b"a": NOISE})
        store.close()
        before = stored_state(store.location)
        with formats.open_store(store.location, Options(writable=writable)) as again:
            assert read(again.head, b"a") == NOISE
        assert stored_state(store.location) == before

    def test_a_snapshot_keeps_its_tree_through_changes_and_gc(self, versioned):
        store = versioned
        put(store, {b"a": NOISE})
        root = store.add_snapshot("one")
        assert root.id == store.head.id
        put(store, {b"a": b"2", b"junk": NOISE[::-1]})
        commit(store, Change(b"junk", None))
        before = 0 if store.traits.remote else stored_size(store.location)
        store.gc(0, lambda _: None)
        assert store.traits.remote or stored_size(store.location) < before - len(NOISE) / 2
        self.holds(store, {b"a": b"2"})
        with formats.open_store(store.location, Options()) as again:
            assert {name: each.id for name, each in again.snapshots().items()} == {"one": root.id}
            assert contents(again.tree(root.id)) == {b"a": NOISE}
        store.delete_snapshot("one")
        assert not store.snapshots()

    def test_restore_leaves_the_old_head_in_the_log(self, versioned):
        store = versioned
        put(store, {b"a": b"1"})
        first = store.add_snapshot("one")
        put(store, {b"a": b"2"})
        second = store.head.id
        store.restore(store.tree(first.id))
        self.holds(store, {b"a": b"1"})
        roots = [root.id for root in store.log()]
        assert roots[0] == store.head.id
        assert second in roots
        assert contents(store.tree(second)) == {b"a": b"2"}

    @pytest.mark.parametrize("text", ["", "nonsense", "../x", "0" * 64, "sha1-" + "0" * 40])
    def test_an_unknown_root_is_refused(self, versioned, text):
        with pytest.raises(UnknownRevision):
            versioned.tree(text)

    def test_hard_links_share_one_file(self, store):
        if not store.traits.hard_links:
            pytest.skip("the format has no hard links")
        put(store, {b"a": b"1"})
        shared = replace(store.head.stat(b"a"), link=7, nlink=2)
        commit(
            store, Change(link_path(7), shared, b"a"), Change(b"a", shared), Change(b"b", shared)
        )
        commit(store, edited(store, link_path(7), link_path(7), 2, [written(0, b"23")]))
        self.holds(store, {b"a": b"23", b"b": b"23"})
        assert {(each.link, each.nlink, each.size) for _, each in store.head.walk()} == {(7, 2, 2)}
        single = replace(store.head.stat(b"a"), link=0, nlink=1)
        gone = [Change(path, None) for path in (link_path(7), b"a")]
        commit(store, *gone, Change(b"b", single, link_path(7)))
        self.holds(store, {b"b": b"23"})
