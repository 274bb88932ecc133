"""Small commits in a row go to a journal: beside other writers, under faults and when damaged."""

import errno
import os
import random
import shutil
import threading
from pathlib import Path

import pytest
from msgspec.msgpack import decode, encode

from backends import got
from backends.changes import Change
from backends.errors import Damaged, StoreError
from backends.got.blobs import ref_of
from backends.got.packs.disk import DiskFiles
from backends.got.packs.journal import writer
from backends.got.packs.journal.tip import FIRST_FRAME, TIP_SIZE
from backends.got.packs.refs import decode_refs
from backends.got.packs.transaction import transact
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.backends.got.test_damage import flip
from tests.trees import commit, contents, put, read, stored_state


@pytest.fixture(params=["plain", "encrypted"])
def location(request, tmp_path):
    if request.param == "encrypted":
        request.getfixturevalue("encrypting")
    got.create(str(tmp_path / "store.got"), Options())
    return tmp_path / "store.got"


class Writer:
    """Commits small files, and knows what its branch should hold."""

    def __init__(self, store):
        self.store, self.files = store, contents(store.head)

    def add(self, count=1, size=300):
        for _ in range(count):
            name = b"%b%d" % (self.store.branch.encode(), len(self.files))
            new = {name: random.Random(name).randbytes(size)}
            put(self.store, new)
            self.files |= new


@pytest.fixture
def busy(store):
    """Its last three commits are in a journal."""
    made = Writer(store)
    made.add(writer.COMMITS_BEFORE + 4)
    assert store.repository.state.tip.end > FIRST_FRAME
    return made


def journals(location):
    return list(Path(location).glob("journal/*"))


def assert_sound(location, files, branch=None):
    with got.open_store(str(location), Options(branch=branch)) as store:
        assert contents(store.head) == files
        assert list(store.check(False, ignore)) == store.notes() == []


def test_a_few_commits_or_large_ones_start_no_journal(store, location):
    Writer(store).add(writer.COMMITS_BEFORE)
    Writer(store).add(writer.COMMITS_BEFORE + 2, writer.COMMIT_MAX + 1)
    assert not (location / "journal").exists()


def test_a_reader_follows_the_journal_and_its_folding(busy, reopen, location, monkeypatch):
    monkeypatch.setattr(writer, "JOURNAL_MAX", 20_000)
    reader, seen = reopen(), set()
    for _ in range(25):
        before, old = dict(busy.files), reader.head
        busy.add()
        assert contents(old) == before
        reader.refresh()
        assert contents(reader.head) == busy.files
        [journal] = journals(location)
        seen.add(journal)
    assert len(seen) > 2
    assert len(list(reader.log())) == len(busy.files) + 1


def test_a_journal_outlasts_its_writer_and_is_folded_by_the_next(busy, reopen, location):
    def required(name):
        data = busy.store.repository.files.cipher.open_padded(
            b"refs", (location / name).read_bytes()
        )
        return decode(data[32:])[10]

    busy.store.close()
    assert required("refs") == required("refs.spare") == ["journal"]
    assert_sound(location, busy.files)
    (busy := Writer(reopen(writable=True))).add()
    assert required("refs") == required("refs.spare") == journals(location) == []
    assert_sound(location, busy.files)


def test_a_copy_of_an_idle_store_is_a_store_of_its_own(busy, location, tmp_path):
    copy, files = shutil.copytree(location, tmp_path / "copy"), dict(busy.files)
    busy.add()
    assert_sound(copy, files)
    with got.open_store(str(copy), Options(writable=True)) as store:
        (there := Writer(store)).add()
    assert journals(copy) == [] and there.files.items() > files.items()
    assert_sound(copy, there.files)


def test_a_copy_in_a_bucket_is_read_and_written(busy, location, s3, tmp_path, monkeypatch):
    from backends.got.packs.bucket import BucketFiles

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    bucket = BucketFiles(s3.url("copy"))
    for path in location.rglob("*"):
        if path.is_file():
            bucket.replace(str(path.relative_to(location)), path.read_bytes())
    bucket.close()
    assert_sound(s3.url("copy"), busy.files)
    with got.open_store(s3.url("copy"), Options(writable=True)) as store:
        (there := Writer(store)).add(writer.COMMITS_BEFORE + 2)
        assert store.repository.refs.required == ()
    assert_sound(s3.url("copy"), there.files)


def test_sync_takes_what_is_in_a_journal(busy, reopen, tmp_path):
    got.create(str(tmp_path / "backup"), Options())
    with got.open_store(str(tmp_path / "backup"), Options(writable=True)) as backup:
        backup.pull(reopen(), ignore)
    assert_sound(tmp_path / "backup", busy.files)


def test_a_small_file_in_a_journal_is_stored_once(busy):
    data = noise(20_000)
    put(busy.store, {b"one": data, b"other": b"shares its blob"})
    end = busy.store.repository.state.tip.end
    put(busy.store, {b"two": data})
    assert busy.store.repository.state.tip.end - end < 10_000


def test_writers_of_two_branches_and_gc_take_turns(store, reopen, location):
    store.add_branch("side", store.head)
    writers, rng = [Writer(store), Writer(reopen(writable=True, branch="side"))], random.Random(0)
    for _ in range(12):
        rng.choice(writers).add(rng.choice([1, 7]))
        if rng.random() < 0.3:
            rng.choice(writers).store.gc(0, ignore)
        assert len(journals(location)) <= 1
    for each in writers:
        assert_sound(location, each.files, each.store.branch)


@pytest.mark.parametrize("has_room", [True, False])
def test_what_is_appended_while_another_folds_is_kept(
    busy, reopen, location, monkeypatch, has_room
):
    other, real, raced = reopen().repository, DiskFiles.write, []

    def write(files, *arguments):
        real(files, *arguments)
        if files is other.files and not raced:
            raced.append(busy.add())
            if not has_room:
                monkeypatch.setattr(DiskFiles, "room", lambda _: 2 << 20)

    monkeypatch.setattr(DiskFiles, "write", write)
    transact(other, lambda each: each.publish(lambda refs: refs))
    assert raced and len(journals(location)) == (not has_room)
    assert_sound(location, busy.files)


def test_a_writer_that_never_pauses_does_not_starve_gc(store, reopen, location, monkeypatch):
    store.add_branch("side", store.head)
    busy, other, real = Writer(store), reopen(writable=True, branch="side"), DiskFiles.write
    busy.add(8)
    threads = []

    def write(files, *arguments):
        real(files, *arguments)
        if files is other.repository.files and not any(each.is_alive() for each in threads):
            threads.append(threading.Thread(target=busy.add))
            threads[-1].start()
            # It ends, unless gc makes it wait, which gc does not on its first try.
            threads[-1].join(0.5 if len(threads) > 1 else 60)

    monkeypatch.setattr(DiskFiles, "write", write)
    other.gc(0, ignore)
    threads[-1].join()
    assert len(threads) > 1
    assert_sound(location, busy.files)


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("call", ["pwrite", "fdatasync"])
def test_an_append_can_fail_at_any_call(busy, location, monkeypatch, call, failing):
    real, calls, [journal] = getattr(os, call), [], journals(location)

    def faulty(*arguments):
        calls.append(call)
        if len(calls) - 1 == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises((OSError, StoreError)):
        patch.setattr(os, call, faulty)
        put(busy.store, {b"again": b"1"})
    put(busy.store, {b"again": b"1", b"more": b"2"})
    assert not journal.exists(), "after a failed sync nothing is known of the file's end"
    assert_sound(location, busy.files | {b"again": b"1", b"more": b"2"})


def test_a_journal_whose_refs_may_not_be_durable_gets_no_commit(store, location, monkeypatch):
    Writer(store).add(writer.COMMITS_BEFORE)
    real = DiskFiles.swap_refs

    def in_doubt(*arguments):
        real(*arguments)
        raise StoreError("cannot sync")

    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(DiskFiles, "swap_refs", in_doubt)
        put(store, {b"a": b"1"})
    [journal] = journals(location)
    put(store, {b"a": b"1", b"b": b"2"})
    assert not journal.exists()


def test_a_journal_stays_as_it_is_on_a_full_disk_until_there_is_room(busy, location, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(DiskFiles, "room", lambda _: 500_000)
        [journal] = journals(location)
        before = journal.read_bytes()
        commit(busy.store, Change(b"main0", None))
        del busy.files[b"main0"]
        assert journal.read_bytes() == before
        assert_sound(location, busy.files)
    busy.store.add_snapshot("folds it")
    assert journals(location) == []
    assert_sound(location, busy.files)


@pytest.mark.parametrize("end", [0, 1 << 40])
def test_refs_with_a_journal_of_an_impossible_length_are_damaged(end):
    run = [bytes(11) + b"\3", [end, 0, 0, 0], [end, 0, 0, 0]]
    body = encode([2, 1, b"", True, {}, [], {}, [run]])
    with pytest.raises(Damaged, match="does not parse"):
        decode_refs(ref_of(body) + body, "refs")


def harms(location, end):
    [journal] = journals(location)
    name = journal.relative_to(location)
    for offset in (
        0,
        40,
        TIP_SIZE - 1,
        *range(FIRST_FRAME, end, (end - FIRST_FRAME) // 25),
        end - 1,
    ):
        yield name, lambda path, offset=offset: flip(path, offset)
    for size in (0, TIP_SIZE, FIRST_FRAME, end - 1):
        yield name, lambda path, size=size: os.truncate(path, size)
    for each in (name, "refs", "refs.spare"):
        yield each, os.unlink
        yield each, lambda path: flip(path, 100)


def test_damage_to_one_file_never_rolls_a_commit_back(busy, location, tmp_path):
    copy, head, spared = tmp_path / "copy", busy.store.head.id, 0

    def readable(store):
        assert store.head.id == head
        found = set()
        for path, data in busy.files.items():
            try:
                assert read(store.head, path) == data
                found.add(path)
            except Damaged:
                continue
        return found

    for name, harm in harms(location, busy.store.repository.state.tip.end):
        shutil.copytree(location, copy)
        harm(copy / name)
        before = stored_state(copy)
        with got.open_store(str(copy), Options()) as store:
            found = readable(store)
            assert any(store.check(False, ignore)) or name == "refs.spare"
        assert stored_state(copy) == before
        with got.open_store(str(copy), Options(writable=True)) as store:
            list(store.check(True, ignore))
        with got.open_store(str(copy), Options()) as store:
            assert readable(store) >= found
        if found == busy.files.keys():
            spared += 1
        shutil.rmtree(copy)
    assert spared > 20, "most of a journal is records that have a copy, and older roots"


def test_without_tip_and_spare_the_loss_is_told(busy, reopen, location):
    flip(*journals(location), 100)
    (location / "refs.spare").unlink()
    store = reopen()
    assert len(contents(store.head)) == len(busy.files) - 3
    assert "commits in that journal are lost" in store.notes()[0]
    assert any(store.check(False, ignore))


def test_a_writer_goes_on_after_its_journal_is_damaged(busy, reopen, location):
    flip(*journals(location), FIRST_FRAME + 50)
    reader = reopen()
    for _ in range(2):
        assert contents(reader.head) == busy.files
        busy.add()
        reader.refresh()
    busy.store.add_snapshot("folds nothing")
    assert all(each.repaired for each in busy.store.check(True, ignore))
    assert_sound(location, busy.files)


def test_commits_go_on_where_no_journal_can_be_made(store, location, reopen):
    (location / "journal").touch()  # in the way, as another user's folder would be
    saves = Writer(store)
    saves.add(3 * writer.COMMITS_BEFORE)
    assert contents(reopen().head) == saves.files
