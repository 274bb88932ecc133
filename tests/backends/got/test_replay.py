"""The shortcut for small commits gives what a merge gives, or nothing."""

import itertools
import random
from collections import Counter
from contextlib import suppress

from msgspec.structs import replace

from backends.changes import Change
from backends.errors import Refused
from backends.got import GotFS, MemoryBlobs
from backends.got.fs.merge import merge
from backends.got.fs.replay import replay
from backends.got.kv.nodes import Nodes
from tests.trees import info, new_dir, new_file


def changed(fs, root, rng, inodes, steps):
    def path():
        return b"/".join(rng.choices([b"a", b"b", b"c", b"a.b"], k=rng.choice([1, 2, 2, 3])))

    while steps:
        place, choice = path(), rng.random()
        times = {"mtime_ns": rng.randrange(3), "inode": next(inodes)}
        with suppress(Refused):
            if choice < 0.3:
                made = new_file(place, rng.choice([b"1", b"2"]))
                root = fs.put(root, place, replace(made.info, **times), made.content)
            elif choice < 0.55:
                root = fs.put(root, place, info(0o40755, **times))
            elif choice < 0.65:
                root = fs.remove(root, place)
            elif choice < 0.8:
                root = fs.rename(root, place, path())
            elif old := fs.stat(root, place := place.rpartition(b"/")[0]):
                new = replace(old, mode=old.mode ^ rng.randrange(3), mtime_ns=rng.randrange(9))
                made = None if old.is_dir else new_file(place, b"3").content
                root = fs.apply(root, [Change(place, new, place, made, True)])
            steps -= 1
    return root


def test_a_replay_is_the_merge_or_is_left_to_it():
    rng, inodes, seen = random.Random(0), itertools.count(1), Counter()
    for _ in range(40):
        fs = GotFS(MemoryBlobs())
        base = changed(fs, fs.empty(), rng, inodes, 12)
        sides = [changed(fs, base, rng, inodes, rng.randint(1, 3)) for _ in range(6)]
        for ours, theirs in itertools.permutations(sides, 2):
            quick, full = (how(fs.kv, base, ours, theirs) for how in (replay, merge))
            assert quick in (None, full)
            seen[bool(quick), bool(full)] += 1
    assert len(seen) == 3 and min(seen.values()) > 100, seen


def test_a_replay_reads_little_however_much_the_others_changed(monkeypatch):
    fs = GotFS(MemoryBlobs())
    base = fs.mkdir(fs.empty(), b"d")
    theirs = fs.apply(base, [new_dir(b"e"), *(new_file(b"e/%d" % n, b"") for n in range(20_000))])
    ours, loaded, load = fs.write(base, b"d/f", b"1"), set(), Nodes.load
    monkeypatch.setattr(Nodes, "load", lambda *args: loaded.add(args[1]) or load(*args))
    assert fs.read(replay(fs.kv, base, ours, theirs), b"d/f") == b"1"
    assert len(loaded) < 15
