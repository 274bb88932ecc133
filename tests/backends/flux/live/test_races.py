"""A working tree on a running instance, when others interfere or the broker stalls."""

import os
import random
import shutil
import signal
from collections import Counter
from contextlib import contextmanager, suppress

import pytest

from backends.changes import Change, Content, Extent
from backends.errors import Refused, StoreError
from backends.flux.live import client
from backends.flux.live.instance import Instance
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.backends.flux.stores import needs_flux, opened
from tests.contract import NOISE, moved, written
from tests.mounting import wait_until
from tests.trees import commit, contents, folder_contents, info, put

pytestmark = needs_flux


class Shell:
    """What a mount would do, but it commits and looks at the head only when told to."""

    def __init__(self, store):
        self.store, self.tree = store, WorkTree(store)
        committer = Committer(self.tree)
        self.commit, self.refresh = committer.commit, committer.refresh

    def put(self, files):
        put(self.store, files)
        self.tree.overlay.follow_head()

    def place(self, path):
        parent, _, name = path.rpartition(b"/")
        return self.node(parent) if parent else self.tree.root, name

    def node(self, path):
        return self.tree.lookup(*self.place(path))

    def mv(self, old, new):
        self.tree.rename(self.place(old), self.place(new))

    def rm(self, path):
        self.tree.remove_all(*self.place(path))

    def mkdir(self, path):
        self.tree.create(*self.place(path), info(0o40755))

    def append(self, path, data):
        node = self.node(path) or self.tree.create(*self.place(path), info(0o100644))
        self.tree.files.write(node, node.info.size, data)

    def files(self):
        """As another client finds them."""
        with opened(self.store.location) as store:
            return {path: data for path, data in contents(store.head).items() if data is not None}


@pytest.fixture(params=["owner", "guest"])
def shell(request, broker, namespace):
    if request.param == "guest":
        request.getfixturevalue("as_guest")
    with opened(broker.location, writable=True) as store:
        yield Shell(store)


@pytest.fixture
def stall(broker, monkeypatch):
    """`with stall(topic)` stops the broker from that request on, and expects a failure."""
    real = client.Client.exchange

    @contextmanager
    def stalled(wanted):
        def exchange(self, topic, *rest):
            if topic == wanted:
                broker.process.send_signal(signal.SIGSTOP)
                os.waitpid(broker.process.pid, os.WUNTRACED)
                patch.setattr(client, "TIMEOUT", 0.1)
            return real(self, topic, *rest)

        try:
            with monkeypatch.context() as patch:
                patch.setattr(client.Client, "exchange", exchange)
                with pytest.raises(StoreError, match="does not answer"):
                    yield
        finally:
            broker.process.send_signal(signal.SIGCONT)

    return stalled


def without_kept_links(files):
    return {x: data for x, data in files.items() if b".conflict-" not in x or data[0] != "link"}


def commit_unanswered(shell, stall):
    """The broker carries it out after we have given up."""
    before = shell.files()
    with stall("kvs.commit"):
        shell.commit()
    wait_until(lambda: shell.files() != before)
    shell.refresh()


def test_an_append_to_a_file_that_is_back_at_its_old_path_keeps_its_start(shell):
    shell.put({b"d/log": b"one"})
    shell.mv(b"d", b"old")
    shell.mkdir(b"d")
    shell.mv(b"old/log", b"d/log")
    shell.append(b"d/log", b"two")
    shell.commit()
    assert shell.files() == {b"d/log": b"onetwo"}


def test_an_append_does_not_go_to_the_file_that_is_replaced(shell):
    shell.put({b"log": b"one"})
    node = shell.node(b"log")
    shell.tree.files.open(node, writing=True)
    shell.mv(b"log", b"aside")
    shell.append(b"log", b"other")
    shell.commit()
    shell.append(b"aside", b"two")
    shell.mv(b"aside", b"log")
    shell.commit()
    assert shell.files() == {b"log": b"onetwo"}


@pytest.mark.parametrize("seen", [False, True])
def test_appends_merge_after_an_open_file_was_moved(shell, broker, seen):
    shell.put({b"log": b"one"})
    node = shell.node(b"log")
    shell.tree.files.open(node, writing=True)
    shell.mv(b"log", b"new")
    shell.commit()
    shell.append(b"new", b"ours")
    broker.put("new", b"theirs", "--append")
    if seen:
        shell.refresh()
    shell.commit()
    assert shell.files() == {b"new": b"onetheirsours"}


def test_appends_merge_after_a_file_was_opened_while_it_moved(store, broker):
    put(store, {b"log": b"one"})
    readers = []
    changes = [Change(b"log", None), moved(store, b"log", b"new")]
    store.commit(changes, pause=lambda: readers.append(store.head.open(b"log")))
    broker.put("new", b"theirs", "--append")
    content = Content(7, [Extent(0, 3), written(3, b"ours")], *readers)
    commit(store, Change(b"new", info(0o100644, 7), b"new", content, in_place=True))
    assert broker.get("new") == b"onetheirsours"


def test_a_folder_that_took_the_place_of_a_file_stays_when_that_is_moved_and_written(shell, broker):
    shell.put({b"f": b"1"})
    shell.mv(b"f", b"g")
    shell.append(b"g", b"2")
    broker.put("f.theirs", b"t")
    shell.commit()
    assert shell.files() == {b"g": b"12", b"f/theirs": b"t"}


@pytest.mark.parametrize(
    ("act", "ours"),
    [
        (lambda shell: shell.rm(b"d/sub/f"), {b"d/sub": ("link", b"../goal")}),
        (lambda shell: shell.append(b"d/sub/f", b"2"), {b"d/sub/f": b"12"}),
        (lambda shell: shell.mv(b"d/sub/f", b"f"), {b"d/sub": ("link", b"../goal"), b"f": b"1"}),
        (
            lambda shell: (shell.mv(b"d", b"e"), shell.append(b"e/sub/f", b"2")),
            {b"e/sub/f": b"12"},
        ),
    ],
    ids=["remove", "write", "move out", "write below a move"],
)
def test_nothing_is_done_through_a_link_that_took_a_folders_place(store, broker, act, ours):
    shell = Shell(store)
    shell.put({b"d/sub/f": b"1", b"goal/f": b"theirs"})
    act(shell)
    broker.flux("kvs", "link", "goal", "d.sub")
    shell.commit()
    assert without_kept_links(shell.files()) == ours | {b"goal/f": b"theirs"}


def test_a_new_folder_does_not_merge_with_a_link(shell, broker):
    shell.put({b"goal/f": b"theirs"})
    shell.mkdir(b"d")
    shell.append(b"d/f", b"ours")
    broker.flux("kvs", "link", "goal", "d")
    shell.commit()
    assert without_kept_links(shell.files()) == {b"d/f": b"ours", b"goal/f": b"theirs"}


def test_keys_of_others_survive_changes_below_a_moved_folder(shell, broker):
    shell.put({b"d/gone/f": b"1", b"d/log": b"one"})
    shell.mv(b"d", b"e")
    shell.rm(b"e/gone")
    shell.mkdir(b"e/new")
    shell.append(b"e/log", b"ours")
    broker.flux("kvs", "put", "d.gone.theirs=g", "d.new.theirs=n")
    broker.put("d.log", b"theirs", "--append")
    shell.commit()
    theirs = {b"e/gone/theirs": b"g", b"e/new/theirs": b"n"}
    assert shell.files() == theirs | {b"e/log": b"onetheirsours"}


def test_a_guest_can_move_a_folder_once_its_link_is_removed(broker, namespace, as_guest):
    broker.flux("kvs", "put", "d.f=1")
    broker.flux("kvs", "link", "d.f", "d.sub.link")
    with opened(broker.location, writable=True) as store:
        shell = Shell(store)
        shell.mv(b"d", b"e")
        with pytest.raises(Refused, match=r"owner.*e/sub/link"):
            shell.commit()
        shell.rm(b"e/sub")
        shell.commit()
        assert shell.files() == {b"e/f": b"1"}


def test_an_unanswered_move_over_a_file_keeps_the_file(shell, stall, broker):
    shell.put({b"new": b"new", b"f": b"old"})
    shell.mv(b"new", b"f")
    commit_unanswered(shell, stall)
    shell.commit()
    assert shell.files() == {b"f": b"new"}
    broker.put("later", b"1")
    shell.refresh()
    assert shell.node(b"later")


def test_an_unanswered_move_can_be_taken_back(shell, stall):
    shell.put({b"new": b"new", b"f": b"old"})
    shell.mv(b"new", b"f")
    commit_unanswered(shell, stall)
    shell.mv(b"f", b"new")
    shell.commit()
    assert shell.files() == {b"new": b"new"}


def test_an_unanswered_swap_is_done_once(shell, stall):
    shell.put({b"a": b"1", b"b": b"2", b"c/f": b"3", b"d/f": b"4"})
    shell.tree.exchange(shell.place(b"a"), shell.place(b"b"))
    shell.tree.exchange(shell.place(b"c"), shell.place(b"d"))
    commit_unanswered(shell, stall)
    shell.commit()
    assert shell.files() == {b"a": b"2", b"b": b"1", b"c/f": b"4", b"d/f": b"3"}


def test_the_retry_of_a_move_spares_the_keys_of_others(shell, stall, broker):
    shell.put({b"d/f": b"1"})
    shell.mv(b"d", b"e")
    commit_unanswered(shell, stall)
    broker.put("d.theirs", b"2")
    shell.commit()
    assert shell.files() == {b"e/f": b"1", b"d/theirs": b"2"}


def test_an_append_is_not_doubled_when_its_answer_came_too_late(shell, stall):
    shell.put({b"log": b"one"})
    shell.append(b"log", b"two")
    commit_unanswered(shell, stall)
    shell.commit()
    assert shell.files() == {b"log": b"onetwo"}


def test_a_broker_that_stops_while_a_blob_is_sent_hangs_nothing(store, stall):
    shell = Shell(store)
    shell.append(b"f", NOISE)
    with stall("content.store"):
        with pytest.raises(StoreError, match="does not answer"):
            shell.commit()
        shell.refresh()
    assert shell.files() == {}
    shell.refresh()
    shell.commit()
    assert shell.files() == {b"f": NOISE}


def change_at_random(rng, shell, folder, held):
    """Change a real folder and the working tree alike, and say what was done."""
    there = sorted(folder_contents(folder[:-1]))
    parents = [b"", *(path + b"/" for path in there if os.path.isdir(folder + path))]
    new, data = rng.choice(parents) + rng.choice([b"a", b"b", b"c.d"]), rng.randbytes(40)
    old, kind = rng.choice(there or [new]), rng.random()
    try:
        if kind < 0.2:
            os.mkdir(folder + new)
        elif kind < 0.5:
            with open(folder + new, "ab") as file:
                file.write(data)
        elif kind < 0.9:
            os.rename(folder + old, folder + new)
        else:
            (shutil.rmtree if os.path.isdir(folder + old) else os.unlink)(folder + old)
    except OSError:
        return "refused"
    if kind < 0.2:
        shell.mkdir(new)
        return "mkdir"
    if kind < 0.5:
        shell.append(new, data)
        shell.tree.files.open(shell.node(new), writing=False)
        held.append(shell.node(new))
        return "append"
    if kind < 0.9:
        shell.mv(old, new)
        return "move"
    shell.rm(old)
    return "remove"


@pytest.mark.parametrize("seed", range(3))
def test_random_changes_match_a_folder_though_answers_are_lost(shell, seed, tmp_path, monkeypatch):
    rng, folder, real = random.Random(seed), os.fsencode(tmp_path) + b"/", Instance.commit
    held = []  # open files keep their readers
    done = Counter()

    def unanswered(*args):
        if rng.random() < 0.7:
            real(*args)
            done["applied unanswered"] += 1
        raise client.Unreachable("no answer")

    for _ in range(25):
        for _ in range(rng.randrange(1, 9)):
            done[change_at_random(rng, shell, folder, held)] += 1
        if was_unanswered := rng.random() < 0.3:
            with monkeypatch.context() as patch, suppress(client.Unreachable):
                patch.setattr(Instance, "commit", unanswered)
                shell.commit()
            shell.refresh()
        shell.commit()
        found = contents(shell.store.head)
        # A retry cannot tell all that it has already moved or changed from another writer's.
        marks = (b"-displaced-", b".conflict-") if was_unanswered else (b"-displaced-",)
        for path in sorted((x for x in found if any(map(x.__contains__, marks))), reverse=True):
            shell.rm(path)
            del found[path]
        assert found == folder_contents(folder[:-1])
        shell.commit()
    assert min(done[kind] for kind in ("mkdir", "append", "move", "remove")) >= 5, done
    assert done["applied unanswered"] >= 2, done
