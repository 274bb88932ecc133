"""`merge` against a model that keeps every state as a dict, and every commit's ancestors."""

import os
import random
import re
import stat
from collections import Counter
from itertools import count

import pytest
from msgspec.structs import replace

from backends.changes import Change
from backends.got import GotFS, MemoryBlobs
from backends.got.fs.merge import combine
from backends.got.tree import GotTree
from backends.tree import link_path
from fusefs.commands.merge import merge
from tests.trees import new_dir, new_file, new_symlink, read

STRATEGIES = None, "ours", "theirs", "keep-both"
DIRECTORY = "directory", None


def state(tree):
    def entry(path, info):
        if info.is_dir:
            return DIRECTORY
        return ("file", read(tree, path)) if info.is_file else ("symlink", info.target)

    return {path: entry(path, info) for path, info in tree.walk()}


def within(files, top):
    return {path: each for path, each in files.items() if (path + b"/").startswith(top + b"/")}


def expected(base, ours, theirs, strategy):
    """The files, and for each clash what the head had there."""
    result, clashes = {}, {}

    def has_changed(side, top):
        added = any(base.get(path) != each for path, each in within(side, top).items())
        return added or side.get(top) != base.get(top)

    for path in sorted(ours | theirs):
        parent = os.path.dirname(path)
        if parent and not ours.get(parent) == theirs.get(parent) == DIRECTORY:
            continue
        if ours.get(path) == theirs.get(path):
            result[path] = ours[path]
            continue
        side = theirs if has_changed(theirs, path) else ours
        if side is theirs and has_changed(ours, path):
            clashes[path] = within(ours, path)
            side = ours if strategy == "ours" else theirs
        result |= within(side, path)
    return result, clashes


def edit(rng, fs, root, inodes, links=False):
    def made(change):
        change = replace(change, info=replace(change.info, inode=next(inodes)))
        return fs.apply(fs.remove(root, path) if path in files else root, [change])

    files = state(GotTree(fs, root))
    parent = rng.choice([b"", *(path + b"/" for path in files if files[path] == DIRECTORY)])
    path = parent + rng.choice([b"a", b"b", b"a.txt", b"c"])
    old = rng.choice(sorted(files) or [b""])
    info, kind = fs.stat(root, old), rng.choice("wwwwdddrrmmste" + "lllee" * links)
    home = link_path(info.link) if info.link else old
    is_free = old and path not in files and not path.startswith(old + b"/")
    if kind == "r" and old:
        return fs.remove(root, old)
    if kind == "m" and is_free:
        return fs.rename(root, old, path)
    if kind == "t":
        return fs.apply(root, [Change(home, replace(info, mtime_ns=next(inodes)), home)])
    if kind == "e" and info.is_file:
        change = new_file(home, b"%d" % next(inodes))
        return fs.apply(root, [replace(change, info=replace(info, size=change.info.size))])
    if kind == "l" and is_free and info.is_file:
        info = replace(info, link=info.link or next(inodes), nlink=info.nlink + 1)
        names = Change(old, info), Change(path, info)
        return fs.apply(root, [*names, Change(link_path(info.link), info, old)])
    if kind == "d" and files.get(path) != DIRECTORY:
        return made(new_dir(path))
    if kind == "s":
        return made(new_symlink(path, rng.choice([b"x", b"y"])))
    return made(new_file(path, rng.choice([b"", b"1", b"2", b"33"])))


def test_merges_among_three_branches_agree_with_the_model(store, reopen):
    rng, inodes, done = random.Random(19), count(1), Counter()
    for name in ("b", "c"):
        store.add_branch(name, store.head)
    stores = {"main": store} | {name: reopen(writable=True, branch=name) for name in "bc"}
    states, ancestors, heads = [{}], [{0}], dict.fromkeys(stores, 0)

    def record(name, *parents):
        ancestors.append({len(states)}.union(*(ancestors[each] for each in parents)))
        heads[name] = len(states)
        states.append(state(stores[name].head))

    def edits(fs, root):
        for _ in range(rng.randint(1, 4)):
            root = edit(rng, fs, root, inodes)
        return fs.apply(
            root, [Change(b"", replace(fs.stat(root, b""), mtime_ns=next(inodes)), b"")]
        )

    for step in range(160):
        name, other = rng.sample(sorted(stores), 2)
        if rng.random() < 0.8:
            stores[other].edit(edits)
            record(other, heads[other])
        if step % 40 == 39:
            store.gc(0, lambda _: None)
        ours, theirs = heads[name], heads[other]
        common = ancestors[ours] & ancestors[theirs]
        if ancestors[max(common)] != common:
            # Crossed merges have a test of their own. Here they only have to be got past.
            assert merge(stores[name], other, "theirs").merged
            record(name, ours, theirs)
            done["crossed"] += 1
            continue
        strategy = rng.choice(STRATEGIES)
        files, clashes = expected(states[max(common)], states[ours], states[theirs], strategy)
        rehearsed = merge(stores[name], other, strategy, dry_run=True)
        result = merge(stores[name], other, strategy)
        assert result == rehearsed and result.base and result.root == stores[name].head.id
        assert [clash.path for clash in result.clashes] == sorted(clashes)
        assert result.merged == bool(strategy or not clashes)
        for clash in result.clashes:
            done[clash.reason] += 1
            done[strategy] += 1
            assert bool(clash.kept_as) == bool(strategy == "keep-both" and clashes[clash.path])
            for path, each in clashes[clash.path].items() if clash.kept_as else ():
                assert re.search(rb"\.conflict-\d{8}-\d{6}-[0-9a-f]{4}(\.|$)", clash.kept_as)
                files[clash.kept_as + path[len(clash.path) :]] = each
        assert state(stores[name].head) == (files if result.merged else states[ours])
        done.update(change.kind for change in result.changes)
        if theirs in common:
            assert not result.changes
            done["nothing new"] += 1
        elif result.merged:
            record(name, ours, theirs)
            done["merged"] += 1
    assert done["merged"] >= 80 and min(done[kind] for kind in "AMD") >= 30, done
    assert all(done[each] >= 3 for each in (*STRATEGIES, "nothing new")), done
    assert len(done) >= 14, done  # with five kinds of clash
    assert list(store.check(False, lambda _: None)) == []


@pytest.mark.parametrize("strategy", STRATEGIES[1:])
def test_a_merge_leaves_link_counts_right_and_inode_numbers_unique(strategy):
    rng, inodes, fs, done = random.Random(7), count(1), GotFS(MemoryBlobs()), Counter()

    def edited(root, times):
        for _ in range(times):
            root = edit(rng, fs, root, inodes, links=True)
        return root

    for _ in range(80):
        base = edited(fs.empty(), 14)
        ours, theirs = edited(base, 4), edited(base, 4)
        for name, _ in list(fs.list(ours, b""))[: rng.randrange(2)]:
            if fs.stat(theirs, name):
                ours, theirs = fs.rename(ours, name, b"x"), fs.rename(theirs, name, b"y")
        root, clashes = combine(fs.kv, base, ours, theirs, strategy)
        infos = [info for _, info in GotTree(fs, root).walk()]
        names = Counter(info.link for info in infos if info.link)
        assert names == {info.link: info.nlink for info in infos if info.link}
        assert len([key for key, _ in fs.kv.items(root, b"links") if 0 not in key]) == len(names)
        numbers = [x.inode for x in {x.link or id(x): x for x in infos}.values() if x.inode]
        assert len(numbers) == len(set(numbers))
        old, mine, other, merged = (
            {each for each in state(GotTree(fs, side)).values() if each[0] == "file"}
            for side in (base, ours, theirs, root)
        )
        if strategy == "keep-both" or not clashes:
            written = {each for each in (mine | other) - old if len(each[1]) > 2}
            assert written <= merged
        done.update(links=len(names), clashes=len(clashes))
        done.update(renumbered=sum(stat.S_ISREG(x.mode) and not x.inode for x in infos))
    assert done["links"] >= 20 and done["clashes"] >= 20 and done["renumbered"] >= 5, done
