"""Fitting changes to Zarr arrays to a head that has moved on since they were begun.

A commit is one step from the newest head, so the store cannot see that a chunk was written under
other metadata. Such an array is put back as this tree had it, and all of that is contested. So
whether the commit goes to a conflict branch or keeps both, each side's array is whole.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial

from msgspec.structs import replace

from backends import arrays
from backends.changes import Change, Content
from backends.common.paths import split, traced, upwards
from backends.errors import Damaged
from backends.tree import Info, Reader, Tree, join
from fusefs.worktree.overlay import Overlay


class _Planned(Tree):
    """The head as the changes would leave it, for looking at single files."""

    def __init__(self, head: Tree, changes: dict[bytes, Change]) -> None:
        self._head, self._changes = head, changes
        self._moves = {path: each.source for path, each in changes.items() if not each.in_place}

    def stat(self, path: bytes) -> Info | None:
        if change := self._changes.get(path):
            return change.info
        source = traced(path, self._moves)
        return None if source is None else self._head.stat(source)

    def open(self, path: bytes) -> Reader:
        if (change := self._changes.get(path)) and change.content:
            return change.content
        return self._head.open(traced(path, self._moves) or path)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        raise NotImplementedError


def fit(overlay: Overlay, changes: dict[bytes, Change]) -> None:
    head, ours = overlay.base, defaultdict(list)
    for path in changes:
        for document in arrays.documents_of(path):
            ours[document].append(path)
    planned = _Planned(head, changes)
    content = partial(arrays.read, planned)
    unseen = {node.path() for node in overlay.ledger.pending if node.is_contested}
    theirs = cache(lambda old: list(head.changed_since(old, with_hard_links=False) or ()))
    met: set[bytes] = set()  # what others have changed, where that bears on our documents
    for document in sorted(ours.keys() | overlay.begun_on.keys()):
        old, top = overlay.begun_on.get(document), split(document)[0]
        if (change := changes.get(document)) is None:
            old = _opened_on(overlay, document, ours[document]) or old
        if old is None:
            continue
        try:
            is_ours = planned.stat(document) != head.stat(document)
            if not is_ours and old.stat(document) == head.stat(document):
                continue
            was, now = arrays.read(old, document), arrays.read(head, document)
            mine, members = content(document), [x for x in theirs(old) if top in arrays.homes(x)]
            met.update(theirs(old))
            # The document speaks for its chunks only if both sides have made the array.
            apart = {document} if was else set()
            clashes = bool(arrays.spoiled(old, head, {*ours[document]} - apart))
            clashes |= is_ours and bool(arrays.spoiled(old, planned, {*members} - apart))
            if clashes:
                changes |= _put_back(overlay, old, planned, {*members} - changes.keys())
        except Damaged:  # gc has freed the old root, so nothing shows that they still fit
            clashes = True
        if clashes:
            for path in ours[document]:
                if not ((info := changes[path].info) and info.is_dir):
                    changes[path] = replace(changes[path], contested=True)
        elif change and change.info and change.contested and mine and now:
            both = arrays.merge_document(document, was, now, mine, with_entries=False)
            merged = now if mine == was else mine if now == was else both
            if merged and not (document in unseen or change.info.link):
                changes[document] = arrays.rewritten(document, change.info, merged)
    for path in sorted(arrays.summaries_of(met) & arrays.summaries_of(changes)):
        change = changes.get(path)
        info = change.info if change else head.stat(path)
        data = arrays.reconsolidated(path, content, {*met, *changes}, [arrays.read(head, path)])
        if data and info and not info.link:
            contested = bool(change and change.contested)
            changes[path] = replace(arrays.rewritten(path, info, data), contested=contested)


def _opened_on(overlay: Overlay, document: bytes, chunks: list[bytes]) -> Tree | None:
    """The head in which the array was last seen, if the chunks no longer fit what it has become."""
    old, head = overlay.stale_reads.last_seen(document), overlay.base
    with suppress(Damaged):  # gc may have freed it
        if old and old is not head and old.stat(document) not in (None, head.stat(document)):
            return old if arrays.spoiled(old, head, chunks) else None
    return None


def note_committed(overlay: Overlay, changes: Sequence[Change], merged: set[bytes]) -> None:
    """What our own commit has done to an array is no clash. `merged` has others' changes too."""
    made = {x.path for x in changes if not (x.in_place or (x.info and x.info.is_file))}
    ours = {document for x in changes for document in arrays.documents_of(x.path)} - merged
    reads, in_use = overlay.stale_reads, overlay.begun_on and overlay.documents_in_use() - ours
    written = ours.intersection(x.path for x in changes)
    for path in made | ours:
        if path in written or reads.last_seen(path):
            reads.note_seen(path, overlay.generation, overlay.base)
    overlay.begun_on = {
        path: tree
        for path, tree in overlay.begun_on.items()
        if path in in_use and made.isdisjoint(upwards(path))
    }


def _put_back(overlay: Overlay, old: Tree, planned: Tree, paths: set[bytes]) -> dict[bytes, Change]:
    """What undoes others' changes to `paths`. What we have removed ourselves stays away."""
    gone, changes = set(), {}
    for (directory, name), edit in overlay.ledger.edits.items():
        node = (directory.edits or {})[name]
        if edit.was and not directory.is_removed and (node and node.info.inode) != edit.was.inode:
            gone.add(join(directory.path(), name))
    for path in paths:
        was = old.stat(path) if gone.isdisjoint(upwards(path)) else None
        is_dir = all(each is None or each.is_dir for each in (was, overlay.base.stat(path)))
        if not is_dir or (was and not planned.stat(path)):
            data = Content.of(old.open(path)) if was and was.is_file else None
            info = was and replace(was, inode=0, link=0, nlink=1)
            changes[path] = Change(path, info, content=data, contested=not is_dir)
    return changes
