"""Which of the entries that a diff deletes and adds are the same ones, moved."""

import stat
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Literal, TypeVar

from blake3 import blake3
from msgspec import Struct

from backends.tree import BLOCK, Difference, Info, Reader, Tree

T = TypeVar("T")

_SAMPLE = 4096


class Rename(Struct, frozen=True):
    path: bytes
    source: bytes
    # The old and new path of all that moved and is no folder, be it this entry or those below it.
    files: list[tuple[bytes, bytes]]
    kind: Literal["R"] = "R"


class _Entry(Struct, eq=False):
    """One that only one of the trees has."""

    tree: Tree
    is_new: bool
    path: bytes
    info: Info
    children: dict[bytes, "_Entry"] = {}
    # Two entries are equal, with all below them, if this is the same object.
    content: object = None
    height: int = 0
    is_moved: bool = False


def with_renames(
    old: Tree, new: Tree, differences: Sequence[Difference]
) -> list[Difference | Rename]:
    """Only equal content makes a rename. One with a new mode, owner or attributes is also `M`."""
    entries: dict[bytes, _Entry] = {}
    for each in differences:
        tree = new if each.kind == "A" else old
        if each.kind != "M" and (info := tree.stat(each.path)):
            entries[each.path] = _Entry(tree, each.kind == "A", each.path, info)
    _compare_files([each for each in entries.values() if each.info.is_file])
    _compare_others(entries)
    found: list[Difference | Rename] = []
    # The tallest folders go first, so that what moved with one of them is not paired on its own.
    for level in sorted(_grouped(entries.values(), lambda x: x.height), key=lambda x: -x[0].height):
        for alike in _grouped((x for x in level if not x.is_moved), lambda x: x.content):
            for source, target in _pairs(alike):
                found += _move(source, target)
    found += (x for x in differences if x.path not in entries or not entries[x.path].is_moved)
    return sorted(found, key=lambda each: (each.path, each.kind != "R"))


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict[Hashable, list[T]](list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _has_both_sides(entries: Iterable[_Entry]) -> bool:
    return len({each.is_new for each in entries}) == 2


def _compare_files(files: list[_Entry]) -> None:
    """Files are read only if their sizes agree, and how they are stored has paired neither."""
    for of_one_size in filter(_has_both_sides, _grouped(files, lambda each: each.info.size)):
        unpaired = []
        for alike in _grouped(of_one_size, _as_stored):
            if _has_both_sides(alike):
                _call_equal(alike)
            else:
                unpaired += alike
        groups = [unpaired]
        for digest in (_digest_of_start, _digest):
            groups = [
                part
                for group in filter(_has_both_sides, groups)
                for part in _grouped(group, digest)
            ]
        for alike in groups:
            _call_equal(alike)


def _call_equal(entries: list[_Entry]) -> None:
    content = object()
    for each in entries:
        each.content = content


def _as_stored(file: _Entry) -> Hashable:
    return file.info.stamp or _open(file).fingerprint() or file


def _open(file: _Entry) -> Reader:
    return file.tree.open(file.path)


def _digest_of_start(file: _Entry) -> bytes:
    return blake3(_open(file).read(0, _SAMPLE)).digest()


def _digest(file: _Entry) -> bytes:
    """Blocks of zeros are left out, so that holes need not be read."""
    reader, digest = _open(file), blake3()
    ranges = (range(start - start % BLOCK, end, BLOCK) for start, end in reader.data_ranges())
    for offset in sorted(set[int]().union(*ranges)):
        if (block := bytes(reader.read(offset, BLOCK))) != bytes(len(block)):
            digest.update(offset.to_bytes(8)).update(block)
    return digest.digest()


def _compare_others(entries: dict[bytes, _Entry]) -> None:
    """Folders are equal if they have equal entries under the same names."""
    known = defaultdict[Hashable, object](object)
    for path in sorted(entries, reverse=True):  # A folder comes after all that is below it.
        entry, info = entries[path], entries[path].info
        if info.is_file:
            entry.content = entry.content or object()
        else:
            below = tuple((name, each.content) for name, each in entry.children.items())
            entry.content = known[stat.S_IFMT(info.mode), info.target, info.rdev, below]
        folder, _, name = path.rpartition(b"/")
        if parent := entries.get(folder):
            parent.children[name] = entry
            parent.height = max(parent.height, entry.height + 1)


def _pairs(alike: list[_Entry]) -> Iterator[tuple[_Entry, _Entry]]:
    """Among equal entries, a move keeps its inode number, or else most likely its last names."""

    def last_names(count: int, entry: _Entry) -> Hashable:
        return tuple(entry.path.split(b"/")[::-1][:count])

    def inode(entry: _Entry) -> Hashable:
        return entry.info.inode or entry

    tests: list[Callable[[_Entry], Hashable]] = [inode]
    tests += (partial(last_names, count) for count in (4, 3, 2, 1, 0))
    for likeness in tests:
        if not _has_both_sides(alike):
            return
        groups, alike = _grouped(alike, likeness), []
        for group in groups:
            olds, news = [x for x in group if not x.is_new], [x for x in group if x.is_new]
            yield from zip(olds, news, strict=False)
            alike += olds[len(news) :] + news[len(olds) :]


def _move(source: _Entry, target: _Entry) -> Iterator[Difference | Rename]:
    files, pending = [], [(source, target)]
    for old, new in pending:
        old.is_moved = new.is_moved = True
        pending += ((each, new.children[name]) for name, each in old.children.items())
        if not old.info.is_dir:
            files.append((old.path, new.path))
        if old.info.access != new.info.access:
            yield Difference("M", new.path)
    yield Rename(target.path, source.path, sorted(files))
