"""Two writers of one value, on the stand-in broker."""

import pytest

from backends.errors import StoreError
from backends.flux.live.instance import Instance
from backends.merges import Clashed
from tests.backends.flux.live import test_races as races
from tests.backends.flux.live.test_races import Shell
from tests.backends.flux.stores import opened
from tests.trees import contents, new_file, put


@pytest.fixture
def shell(stand_in):
    shell = Shell(stand_in)
    shell.put({b"key": b"old"})
    return shell


@pytest.fixture
def other(stand_in):
    with opened(stand_in.location, writable=True, namespace="primary") as store:
        yield store


def theirs(other, data):
    other.refresh()
    put(other, {b"key": data})


def overwrite(shell, data):
    shell.tree.files.truncate(shell.node(b"key"), 0)
    shell.append(b"key", data)


def outcome(other):
    """The value, and those kept beside it."""
    other.refresh()
    found = contents(other.head)
    value = found.pop(b"key", None)
    assert all(path.startswith(b"key.conflict-") for path in found)
    return value, list(found.values())


@pytest.mark.parametrize("is_seen", [False, True])
@pytest.mark.parametrize(
    ("ours", "kept"), [(b"ours", [b"theirs"]), (None, [b"theirs"]), (b"theirs", [])]
)
def test_their_value_is_kept_beside_ours_unless_they_are_equal(shell, other, is_seen, ours, kept):
    if ours:
        overwrite(shell, ours)
    else:
        shell.rm(b"key")
    theirs(other, b"theirs")
    if is_seen:
        shell.refresh()
    shell.commit()
    assert outcome(other) == (ours, kept)
    assert [each.path for each in shell.store.clashes] == [b"key"] * len(kept)


@pytest.mark.parametrize("was_read", [False, True])
def test_overwriting_is_a_clash_only_after_reading_an_older_value(shell, other, was_read):
    node = shell.node(b"key")
    if was_read:
        shell.tree.files.read(node, 0, 9)
    theirs(other, b"theirs")
    shell.refresh()
    overwrite(shell, b"ours")
    shell.commit()
    assert outcome(other) == (b"ours", [b"theirs"] * was_read)


def test_a_value_that_is_put_while_our_blobs_are_sent_is_kept(shell, other, library):
    def interfere(topic):
        if topic == "content.store":
            library.before = lambda topic: None
            library.entries["key"] = {"ver": 1, "type": "val", "data": "dGhlaXJz"}

    overwrite(shell, ours := bytes(100_000))
    library.before = interfere
    shell.commit()
    assert outcome(other) == (ours, [b"theirs"])


def test_a_writer_that_asks_to_fail_changes_nothing(shell, other):
    theirs(other, b"theirs")
    with pytest.raises(Clashed, match="'key'"):
        shell.store.commit([new_file(b"key", b"ours")], lambda: None, "raise")
    assert outcome(other) == (b"theirs", [])


def test_our_own_unanswered_value_is_no_clash(shell, other, monkeypatch):
    def unanswered(*args, real=Instance.commit):
        real(*args)
        raise StoreError("no answer")

    overwrite(shell, b"first")
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(Instance, "commit", unanswered)
        shell.commit()
    overwrite(shell, b"second")
    shell.commit()
    assert outcome(other) == (b"second", [])


def test_appends_are_no_clash(shell, other):
    shell.append(b"key", b" ours")
    theirs(other, b"theirs")
    shell.commit()
    assert outcome(other) == (b"theirs ours", [])


def test_a_value_that_has_changed_outlasts_the_removal_of_its_folder(shell, other):
    shell.put({b"d/changed": b"1", b"d/same": b"2"})
    shell.rm(b"d")
    other.refresh()
    put(other, {b"d/changed": b"theirs"})
    shell.commit()
    assert contents(shell.store.head) == {b"key": b"old", b"d": None, b"d/changed": b"theirs"}


def test_a_value_that_took_our_folders_name_is_kept(shell, library):
    shell.put({b"d/f": b"1"})
    shell.append(b"d/f", b"2")
    library.entries["d"] = {"ver": 1, "type": "val", "data": "dGhlaXJz"}
    shell.commit()
    found, (clash,) = contents(shell.store.head), shell.store.clashes
    assert (found[b"d/f"], found[clash.kept_as]) == (b"12", b"theirs")


@pytest.mark.parametrize("seed", range(2))
def test_a_lone_writer_never_clashes_with_itself(stand_in, seed, tmp_path, monkeypatch):
    (own := tmp_path / "own").mkdir()
    races.test_random_changes_match_a_folder_though_answers_are_lost(
        Shell(stand_in), seed, own, monkeypatch
    )
