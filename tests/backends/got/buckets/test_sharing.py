"""Writers that take in each other's commits, and servers that cannot be trusted."""

import gc
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from backends import got
from backends.changes import Change
from backends.common.remote import Changed, Unreachable
from backends.errors import Unsupported
from backends.got.packs import bucket
from backends.got.sharing import queue
from backends.merges import Clashed
from backends.store import Options
from tests.backends.got.buckets.simulated import Killed, Service
from tests.backends.got.corpus import ignore, noise
from tests.backends.got.test_store import is_sound
from tests.trees import commit, contents, new_file, put

URL = "s3://simulated/store"


@pytest.fixture
def service(monkeypatch, request):
    if "crowd" not in request.node.name:  # where one core does the work of all the machines
        request.getfixturevalue("encrypting")
    service = Service()
    monkeypatch.setattr(bucket, "Remote", service.connect)
    monkeypatch.setattr(bucket, "BlockCache", lambda: None)  # or all would share one
    got.create(URL, Options())
    return service


def writer(**options):
    return got.open_store(URL, Options(writable=True, **options))


def reader(**options):
    return got.open_store(URL, Options(**options))


def waiting(service):
    return [name for name in service.objects if name.startswith("waiting/")]


def after_leaving_a_commit(service, store, change, action):
    """Commit as in a crowd. `action` runs when the commit is in `waiting/`, before any look."""
    client, actions = store.repository.files._remote, [action]

    def hook(asker, method, name):
        if asker is client and name == "refs" and len(waiting(service)) > before:
            service.hook = None
            actions.pop()()

    before, service.hook = len(waiting(service)), hook
    store._open._queue._note_others()
    commit(store, *change)
    assert not actions


def leave(service, store, *changes):
    """Leave a commit waiting, and lose the connection before learning what became of it."""

    def fail():
        raise Unreachable("the line is down")

    with pytest.raises(Unreachable):
        after_leaving_a_commit(service, store, changes, fail)


def commit_in_a_crowd(store, files):
    store._open._queue._note_others()
    put(store, files)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(queue, "PATIENCE_SECONDS", 0.01)


@pytest.mark.parametrize("size", [10, 2 << 20, 5 << 20])
def test_one_swap_carries_another_writers_commit(service, impatient, size):
    ours, other = writer(), writer()
    service.counts.clear()
    theirs = lambda: commit_in_a_crowd(other, {b"b": b"2"})  # noqa: E731
    after_leaving_a_commit(service, ours, [new_file(b"a", noise(size))], theirs)
    assert service.counts["swap"] == 1
    assert contents(ours.head) == contents(other.head) == {b"a": noise(size), b"b": b"2"}
    assert len(list(ours.log())) == 3
    for each in (ours, other):
        each.close()
    assert waiting(service) == [] and is_sound(reader())


@pytest.mark.parametrize("size", [10, 2 << 20])
def test_a_waiting_commit_that_clashes_is_left_to_its_owner(service, impatient, size):
    ours, other = writer(), writer()

    def theirs():
        for number in range(30):  # enough to fold, and to delete what was folded
            commit_in_a_crowd(other, {b"a": noise(90_000, number)})

    after_leaving_a_commit(service, ours, [new_file(b"a", noise(size))], theirs)
    assert ours.branch.startswith("main-conflict-") and other.branch == "main"
    assert contents(reader(branch=ours.branch).head) == {b"a": noise(size)}
    assert contents(reader().head) == {b"a": noise(90_000, 29)}
    assert is_sound(reader())


def test_a_waiting_commit_is_taken_in_at_most_once(service, impatient):
    ours, other = writer(), writer()
    leave(service, ours, new_file(b"a", b"1"))
    commit_in_a_crowd(other, {b"b": b"2"})
    commit(other, Change(b"a", None))
    assert len(waiting(service)) >= 1
    commit_in_a_crowd(writer(), {b"c": b"3"})
    commit(ours, new_file(b"a", b"1"), new_file(b"d", b"4"))
    assert contents(reader().head) == {b"b": b"2", b"c": b"3", b"d": b"4"}


@pytest.mark.parametrize("meanwhile", ["taken", "withdrawn", "gc", "nothing"])
def test_the_commit_after_one_in_doubt_is_stored_whole(service, impatient, meanwhile):
    ours, other = writer(), writer()
    put(other, {b"junk": noise(9999)})
    commit(other, Change(b"junk", None))
    leave(service, ours, new_file(b"a", b"1"), new_file(b"temporary", b"1"))
    if meanwhile == "withdrawn":
        ours.add_snapshot("s")
    elif meanwhile == "gc":
        assert other.gc(0, ignore)
    if meanwhile != "nothing":
        commit_in_a_crowd(other, {b"b": b"2"})
        assert (other.head.stat(b"a") is not None) == (meanwhile == "taken")
    commit(ours, new_file(b"a", b"1"), new_file(b"c", b"3"))
    commit_in_a_crowd(other, {b"b": b"2", b"e": b"5"} if meanwhile == "nothing" else {b"e": b"5"})
    assert contents(reader().head) == {b"a": b"1", b"b": b"2", b"c": b"3", b"e": b"5"}
    assert list(reader().branches()) == ["main"] and is_sound(reader())


def commit_or_raise(store, *changes):
    store.commit(changes, lambda: None, "raise")


@pytest.mark.parametrize("size", [10, 2 << 20])
@pytest.mark.parametrize("is_crowded", [False, True])
def test_a_clash_that_raises_never_reaches_the_branch(service, impatient, is_crowded, size):
    ours, other = writer(), writer()
    put(other, {b"a": b"theirs"})
    if is_crowded:
        ours._open._queue._note_others()
    with pytest.raises(Clashed, match="'a'"):
        commit_or_raise(ours, new_file(b"a", noise(size)), new_file(b"b", b"ours"))
    assert waiting(service) or not is_crowded
    assert {name: root.id for name, root in reader().branches().items()} == {"main": other.head.id}
    commit(other, Change(b"a", None))  # after which the record that was left would merge
    commit_in_a_crowd(other, {b"c": b"theirs"})
    ours.refresh()
    assert contents(ours.head) == {b"c": b"theirs"}
    commit_or_raise(ours, new_file(b"a", b"ours"))
    assert contents(reader().head) == {b"a": b"ours", b"c": b"theirs"} and is_sound(reader())


def test_a_commit_that_would_raise_on_a_clash_is_taken_in_by_another(service, impatient):
    ours, other = writer(), writer()
    ours._on_clash = "raise"
    service.counts.clear()
    theirs = lambda: commit_in_a_crowd(other, {b"b": b"2"})  # noqa: E731
    after_leaving_a_commit(service, ours, [new_file(b"a", b"1")], theirs)
    assert service.counts["swap"] == 1 and contents(ours.head) == {b"a": b"1", b"b": b"2"}


def lose_next_reply(store, error, then=lambda: None):
    remote = store.repository.files._remote

    def swap(*args):
        del remote.swap
        remote.swap(*args)
        then()
        raise error

    remote.swap = swap


def test_a_lost_reply_is_no_clash_even_if_another_has_built_on_the_commit(service, impatient):
    ours = writer()
    lose_next_reply(ours, Changed("refs"), lambda: put(writer(), {b"a": b"later"}))
    commit_or_raise(ours, new_file(b"a", b"1"))
    assert contents(ours.head) == contents(reader().head) == {b"a": b"later"}
    assert len(list(ours.log())) == 3


@pytest.mark.parametrize("looks", [False, True])
@pytest.mark.parametrize("how", ["arrived", "taken", "still waiting"])
def test_other_changes_after_a_commit_in_doubt_go_on_the_head_that_was_shown(
    service, impatient, how, looks
):
    ours, other = writer(), writer()
    ours._on_clash = "raise"
    if how == "arrived":
        lose_next_reply(ours, Unreachable("the line is down"))
        with pytest.raises(Unreachable):
            commit_or_raise(ours, new_file(b"a", b"1"))
    else:
        leave(service, ours, new_file(b"a", b"1"))
    if how == "taken":
        commit_in_a_crowd(other, {b"b": b"2"})
    if looks:
        ours.refresh()
    shown = contents(ours.head)
    assert (b"a" in shown) == (looks and how != "still waiting")
    commit_or_raise(ours, new_file(b"c", b"3"))
    other.refresh()
    commit_in_a_crowd(other, {b"b": b"2", b"d": b"4"})
    assert contents(reader().head) == shown | {b"b": b"2", b"c": b"3", b"d": b"4"}
    assert list(reader().branches()) == ["main"] and is_sound(reader())


@pytest.mark.parametrize("action", ["snapshot", "branch", "sync"])
def test_a_lost_commit_is_put_back_before_any_other_change_of_the_refs(service, action):
    ours, other = writer(), writer()
    overwrite_next(service, other, lambda: put(ours, {b"a": b"1"}))
    put(other, {b"b": b"2"})
    if action == "snapshot":
        ours.add_snapshot("s")
    elif action == "branch":
        ours.add_branch("s", ours.head)
    else:
        ours.pull(reader(), ignore)
    assert contents(reader().head) == {b"a": b"1", b"b": b"2"} and is_sound(reader())


def test_a_damaged_record_and_one_for_a_branch_made_anew_are_left(service, impatient):
    admin = writer()
    admin.add_branch("b", admin.head)
    leave(service, writer(), new_file(b"damaged", b"1"))
    service.store(waiting(service)[0], b"not a record")
    leave(service, writer(branch="b"), new_file(b"on the old branch", b"1"))
    admin.delete_branch("b", force=True)
    admin.add_branch("b", admin.head)
    commit_in_a_crowd(admin, {b"a": b"1"})
    assert (contents(reader().head), contents(reader(branch="b").head)) == ({b"a": b"1"}, {})


def test_a_writer_that_never_pauses_takes_in_a_waiting_commit(service, monkeypatch):
    monkeypatch.setattr(queue, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(queue, "PATIENCE_SECONDS", 0.5)
    busy = writer()
    leave(service, writer(), new_file(b"from afar", b"1"))
    for number in range(20):
        put(busy, {b"db": b"%d" % number})
    assert busy.head.stat(b"from afar")


@pytest.mark.parametrize(
    ("count", "period", "rounds"), [(16, 0.64, 4), pytest.param(100, 4, 15, marks=pytest.mark.soak)]
)
def test_a_crowd_of_writers_shares_swaps_and_loses_nothing_when_some_die(
    service, count, period, rounds
):
    """They offer 25 commits a second to a bucket 40 ms away, where one writer can make 6."""
    writers, rng = [writer() for _ in range(count)], random.Random(0)
    clients = [each.repository.files._remote for each in writers]
    # Some die at any request. Three more die during the run, just as they would move the refs.
    lives = {each: rng.randrange(6 * rounds) for each in clients[: count // 8]}
    deaths = [period * rounds * fifth / 5 for fifth in (3, 2, 1)]

    def hook(client, method, _):
        if client in lives:
            lives[client] -= 1
        client.is_dead |= lives.get(client, 0) < 0
        if method == "swap" and deaths and time.monotonic() > start + deaths[-1]:
            client.is_dead = bool(deaths.pop())

    service.seconds, service.hook, acknowledged = 0.04, hook, {}
    service.counts.clear()
    start = time.monotonic()

    def write(number):
        with suppress(Killed):
            for turn in range(rounds):
                due = start + period * (turn + number / count)
                time.sleep(max(due - time.monotonic(), 0))
                name = b"%d-%d" % (number, turn)
                commit(writers[number], new_file(name, name))
                acknowledged[name] = name

    gc.disable()  # a collection would stop every machine at once
    try:
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(write, range(count)))
    finally:
        gc.enable()
    counts, dead = service.counts.copy(), sum(each.is_dead for each in clients)
    service.seconds, service.hook, store = 0, None, reader()
    found = contents(store.head)
    assert acknowledged.items() <= found.items() and len(found) <= len(acknowledged) + dead
    assert len(acknowledged) >= (count - dead) * rounds and dead >= count // 8
    assert (list(store.branches()), len(list(store.log()))) == (["main"], len(found) + 1)
    assert is_sound(store)
    assert counts["won"] < len(found) / 2


def overwrite_next(service, store, action):
    """`action` commits, and is acknowledged, just before the server lets `store` overwrite that."""
    client = store.repository.files._remote

    def hook(asker, method, name):
        if asker is client and method == "swap":
            service.hook, old = None, service.objects["refs"]
            action()
            service.objects["refs"] = old

    service.hook = hook


@pytest.mark.parametrize("size", [10, 5 << 20])
@pytest.mark.parametrize("then", ["refresh", "commit", "finish"])
def test_a_commit_that_the_server_lost_is_put_back(service, then, size):
    ours, other = writer(), writer()
    put(ours, {b"old": b"0"})
    expected = {b"old": b"0", b"lost": noise(size), b"lost too": b"1", b"theirs": b"2"}

    def commit_twice():
        put(ours, {b"lost": noise(size)})
        put(ours, {b"lost too": b"1"})

    overwrite_next(service, other, commit_twice)
    put(other, {b"theirs": b"2"})
    assert contents(reader().head) == {b"old": b"0", b"theirs": b"2"}
    if then == "commit":
        commit(ours, Change(b"lost too", None))
        del expected[b"lost too"]
    else:
        getattr(ours, then)()
    assert contents(ours.head) == contents(reader().head) == expected
    assert "have been put back" in ours.notes()[0] and ours.finish() == ours.notes()
    assert other.finish() == []
    ours.close()
    other.close()
    assert is_sound(reader())


def test_a_lost_commit_that_clashes_comes_back_on_a_new_branch(service):
    ours, other = writer(), writer()
    overwrite_next(service, other, lambda: put(ours, {b"a": b"ours"}))
    put(other, {b"a": b"theirs"})
    put(ours, {b"b": b"later"})
    assert contents(reader().head) == {b"a": b"theirs"}
    assert contents(reader(branch=ours.branch).head) == {b"a": b"ours", b"b": b"later"}
    assert ours.branch in ours.notes()[0] and "put back" in ours.finish()[0]
    assert is_sound(reader())


def test_a_lost_commit_whose_files_are_gone_is_reported(service):
    ours, before = writer(), dict(service.objects)
    put(ours, {b"a": b"1"})
    ours.repository.files._ranges._memory.clear()
    service.objects = before
    assert "could NOT be put back" in ours.finish()[0]
    put(ours, {b"b": b"2"})
    assert contents(reader().head) == {b"b": b"2"} and is_sound(reader())


def test_a_branch_that_was_deleted_and_made_anew_has_lost_nothing(service):
    admin = writer()
    admin.add_branch("b", admin.head)
    put(ours := writer(branch="b"), {b"a": b"1"})
    admin.delete_branch("b", force=True)
    admin.add_branch("b", admin.head)
    assert (ours.finish(), contents(ours.head)) == ([], {})


@pytest.mark.parametrize("header", ["if-match", "if-none-match"])
def test_nothing_is_written_to_a_service_that_lets_two_puts_win(s3, tmp_path, header):
    got.create(str(tmp_path / "disk"), Options(branch="brought"))
    got.create(s3.url("old"), Options())
    source = got.open_store(str(tmp_path / "disk"), Options())
    with got.open_store(s3.url("old"), Options(writable=True)) as old:
        before = s3.sizes()
        s3.fault = lambda request: request.headers.pop(header, None) and None
        with pytest.raises(Unsupported, match="could lose commits"):
            got.create(s3.url("new"), Options())
        with pytest.raises(Unsupported, match="could lose commits"):
            old.pull(source, ignore)
        assert s3.sizes() == before


def test_a_commit_that_another_takes_in_keeps_its_author(service, monkeypatch):
    monkeypatch.setenv("FUSEFS_AUTHOR", "ann")
    ann = writer()
    monkeypatch.setenv("FUSEFS_AUTHOR", "bob")
    bob = writer()

    def take_it_in():
        bob._open._queue._note_others()
        put(bob, {b"b": b""})
        assert b"a" in contents(bob.head)

    monkeypatch.setattr(queue, "PATIENCE_SECONDS", 0.01)
    with ann.with_message("hers"):
        after_leaving_a_commit(service, ann, [new_file(b"a", b"")], take_it_in)
        put(bob, {b"c": b""})
        ann.refresh()
        ann.keep_message()  # which has nothing to do, though the head is another's
    notes = [(root.author, root.message) for root in reader().log()]
    assert notes[:3] == [("bob", ""), ("ann", "hers"), ("bob", "")]

    put(bob, {b"d": b""})
    with ann.with_message("late"):
        ann.keep_message()
    newest = next(reader().log())
    assert (newest.author, newest.message, newest.id) == ("ann", "late", bob.head.id)


def test_a_reader_lists_the_snapshots_after_gc_has_freed_the_catalog_that_it_knew(service):
    store, long = writer(), "x" * 3000
    store.add_snapshot("one", long)
    behind = reader()
    store.add_snapshot("two", long)
    store.gc(0, ignore)
    store.close()
    assert set(behind.snapshots()) == {"one", "two"}
