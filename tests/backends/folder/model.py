"""Random commits, with the tree that each must give."""

import itertools
import os

from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.tree import BytesReader, join
from tests.trees import contents, new_dir, new_file, new_symlink

_ACTIONS = ["file"] * 4 + ["move", "edit"] * 3 + ["dir", "link", "copy", "remove", "touch"]


class Node:
    def __init__(self, value, origin=None):
        self.value, self.origin = value, origin
        self.entries = {} if value is None else None
        self.is_edited = self.is_touched = False

    def walk(self, path=b""):
        yield path, self
        for name, node in (self.entries or {}).items():
            yield from node.walk(join(path, name))


def changed(store, path, source, data, in_place=True):
    """The change that makes `source` into `data`, keeping old bytes where they agree."""
    old = store.head.open(source)
    before = bytes(old.read(0, old.size))
    extents = []
    blocks = range(0, len(data), 8)
    for same, run in itertools.groupby(blocks, lambda at: before.startswith(data[at : at + 8], at)):
        run = list(run)
        start, end = run[0], min(run[-1] + 8, len(data))
        extents.append(Extent(start, end, None if same else BytesReader(data[start:end])))
    info = replace(store.head.stat(source), size=len(data))
    return Change(path, info, source, Content(len(data), extents, old), in_place)


def kind_of(change):
    """For tests to count what their random commits really did."""
    if change.info is None:
        return "removed"
    if change.source is None:
        return "new"
    if change.content is not None:
        return "edited"
    return "touched" if change.in_place else "moved"


def random_commit(rng, store, names, make, edit, steps):
    """(changes, expected contents). `make(name)` gives new bytes, and `edit(data)` changed ones."""
    before = contents(store.head)
    nodes = {b"": Node(None, b"")}
    for path in sorted(before):
        nodes[path] = Node(before[path], path)
        nodes[os.path.dirname(path)].entries[os.path.basename(path)] = nodes[path]
    root = nodes[b""]
    for _ in range(steps):
        _step(rng, root, names, make, edit)
    changes = []
    _describe(store, before, b"", root, changes)
    expected = {path: node.value for path, node in root.walk() if path}
    return sorted(changes, key=lambda change: change.path), expected


def _step(rng, root, names, make, edit):
    folders = [node for _, node in root.walk() if node.entries is not None]
    places = [(folder, name) for folder in folders for name in folder.entries]
    target, name = rng.choice(folders), rng.choice(names)
    action = rng.choice(_ACTIONS)
    if action == "file" or not places:
        target.entries[name] = Node(make(name))
        return
    folder, old_name = rng.choice(places)
    node = folder.entries[old_name]
    if action in ("dir", "link"):
        target.entries[name] = Node(None if action == "dir" else ("link", b"data"))
    elif action == "remove":
        del folder.entries[old_name]
    elif action == "touch":
        node.is_touched = True
    elif action == "move":
        target = rng.choice([target, folder])
        if all(target is not each for _, each in node.walk()):
            target.entries[name] = folder.entries.pop(old_name)
    elif isinstance(node.value, bytes) and action == "edit":
        node.value, node.is_edited = edit(node.value), True
    elif isinstance(node.value, bytes):
        target.entries[name] = twin = Node(node.value, node.origin)
        twin.is_edited = node.is_edited


def _describe(store, before, path, folder, changes):
    had = {os.path.basename(each) for each in before if os.path.dirname(each) == folder.origin}
    changes += (Change(join(path, name), None) for name in had - folder.entries.keys())
    for name, node in folder.entries.items():
        at = join(path, name)
        in_place = folder.origin is not None and node.origin == join(folder.origin, name)
        if node.origin is None and isinstance(node.value, bytes):
            changes.append(new_file(at, node.value))
        elif node.origin is None:
            changes.append(new_symlink(at, node.value[1]) if node.value else new_dir(at))
        elif node.is_edited:
            changes.append(changed(store, at, node.origin, node.value, in_place))
        elif node.is_touched or not in_place:
            changes.append(Change(at, store.head.stat(node.origin), node.origin, None, in_place))
        if node.entries is not None:
            _describe(store, before, at, node, changes)
