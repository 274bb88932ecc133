"""The last resort for changes that no commit will take: a folder, with a list of the rest.

Changed files go there whole, as plain files, or into a new encrypted store if theirs was one.
Renames, deletions and changes of metadata have no bytes to save, and are listed in `RECORD`.
"""

import json
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.common.acl import plain_mode
from backends.common.durable import sync_path
from backends.common.paths import ancestors
from backends.errors import StoreError
from backends.facets import Keys
from backends.store import Store
from backends.tree import Bytes, BytesReader, Info, Reader, join
from backends.waiting import WouldWait
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.node import Node
from fusefs.worktree.overlay import Overlay
from fusefs.worktree.tree import WorkTree
from fusefs.worktree.waits import waiting_allowed

RECORD = b".fusefs-changes.json"
VERSION = 1
_LONGEST_PATH = 3000  # leaves room for the folder's own within PATH_MAX
_PIECE = 1 << 20

_Entry = tuple[Info, Content | None]
_Row = dict[str, str | int | dict[str, str]]


def rescue(tree: WorkTree, folder: Path, may_wait: bool = True) -> list[bytes]:
    """Save the uncommitted changes. Returns the paths whose old bytes were unreadable."""
    entries: dict[bytes, _Entry] = {}
    rows: list[_Row] = []
    salvaged: dict[bytes, list[_Salvage]] = {}
    with tree.lock:
        for node in tree.overlay.ledger.uncommitted():
            if node.is_removed:
                continue
            path = saved_as = node.path() or (
                b"hard-link-%x" % node.info.link if node.draft else b""
            )
            rows += _what_has_no_bytes(tree.overlay, node)
            if node.draft or (node.home is None and (node.info.is_symlink or node.info.is_dir)):
                if len(path) > _LONGEST_PATH or path == RECORD:
                    saved_as = b".fusefs-moved-%d" % len(entries)
                    rows.append(_row("saved", path, saved_as=os.fsdecode(saved_as)))
                content = None
                if node.draft:
                    content, salvaged[path] = _salvaged(tree.overlay, node, node.draft, may_wait)
                entries[saved_as] = node.info, content
        rows += _deletions(tree.overlay)
        _save(tree.store, entries, rows, folder)
    return [path for path, readers in salvaged.items() if any(each.has_failed for each in readers)]


def rescue_changes(store: Store, changes: Sequence[Change], folder: Path) -> None:
    """The same for changes that only make whole files and remove entries."""
    entries = {x.path: (x.info, x.content) for x in changes if x.info and not x.in_place}
    rows = [_row("deleted", each.path) for each in changes if each.info is None]
    _save(store, entries, rows, folder)


def _save(store: Store, entries: dict[bytes, _Entry], rows: list[_Row], folder: Path) -> None:
    if rows:
        text = json.dumps({"version": VERSION, "changes": rows}, indent=2).encode() + b"\n"
        entries[RECORD] = Info(stat.S_IFREG | 0o600, len(text)), Content.of(BytesReader(text))
    if store.traits.is_encrypted:
        _save_in_store(store, entries, folder)
    else:
        _save_in_folder(entries, os.fsencode(folder))


def _row(change: str, path: bytes, **more: str | int | dict[str, str]) -> _Row:
    return {"change": change, "path": os.fsdecode(path), **more}


def _what_has_no_bytes(overlay: Overlay, node: Node) -> Iterator[_Row]:
    info, path, old_path = node.info, node.path(), node.home_path()
    new_names = [place for place in node.names if place in overlay.ledger.edits]
    if old_path is not None and not node.info.link and node.names and node.home not in node.names:
        yield _row("renamed", path, old_path=os.fsdecode(old_path))
    for directory, name in new_names:
        if info.nlink > 1 and (directory, name) != node.names[0]:
            yield _row("linked", join(directory.path(), name), to=os.fsdecode(path))
    is_special = node.home is None and not (info.is_file or info.is_dir or info.is_symlink)
    if is_special or info.access != node.stored.access:
        xattrs = {os.fsdecode(name): value.hex() for name, value in info.xattrs}
        yield _row(
            "metadata", path, mode=f"{info.mode:o}", uid=info.uid, gid=info.gid, xattrs=xattrs
        )


def _deletions(overlay: Overlay) -> Iterator[_Row]:
    moved = {node.home for node in overlay.ledger.uncommitted() if not node.is_removed}
    for place, edit in overlay.ledger.edits.items():
        directory, name = place
        is_empty_now = (directory.edits or {})[name] is None
        if is_empty_now and edit.was and place not in moved and not directory.is_removed:
            yield _row("deleted", join(directory.path(), name))


@contextmanager
def _trying(may_wait: bool) -> Iterator[None]:
    with suppress(StoreError, OSError, WouldWait), waiting_allowed(may_wait):
        yield


class _Salvage(Reader):
    """Gives zeros for the bytes that cannot be read, since the store may be what has failed."""

    def __init__(self, reader: Reader | None, size: int, may_wait: bool) -> None:
        self._may_wait = may_wait
        self._reader, self.size, self.has_failed = reader, size, False

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        with _trying(self._may_wait):
            if self._reader:
                return iter(list(self._reader.data_ranges()))
        return super().data_ranges()

    def read(self, offset: int, size: int) -> Bytes:
        with _trying(self._may_wait):
            if self._reader:
                return self._reader.read(offset, size)
        self.has_failed = True
        return bytes(size)


def _salvaged(
    overlay: Overlay, node: Node, draft: Draft, may_wait: bool
) -> tuple[Content, list[_Salvage]]:
    old = None
    with _trying(may_wait):
        old = overlay.reader(node) if draft.uses_old else None
    readers = {
        each.data: _Salvage(each.data or old, node.stored.size, may_wait) for each in draft.extents
    }
    extents = [
        Extent(each.start, each.end, each.data and readers[each.data], each.offset)
        for each in draft.extents
    ]
    return Content(draft.size, extents, readers.get(None)), list(readers.values())


def _save_in_folder(entries: dict[bytes, _Entry], folder: bytes) -> None:
    for name, (info, content) in entries.items():
        path = os.path.join(folder, name)
        os.makedirs(path if info.is_dir else os.path.dirname(path), exist_ok=True)
        if info.is_symlink and not os.path.lexists(path):
            os.symlink(info.target, path)
        if info.is_dir:
            _permit(path, plain_mode(info) | stat.S_IRWXU)
        if content is None:
            continue
        with open(path, "wb") as file:
            file.truncate(content.size)
            for start, end in content.data_ranges():
                file.seek(start)
                for offset in range(start, end, _PIECE):
                    file.write(content.read(offset, min(_PIECE, end - offset)))
            file.flush()
            _permit(path, plain_mode(info) | stat.S_IRUSR)
            os.utime(path, ns=(info.atime_ns, info.mtime_ns))
            os.fsync(file.fileno())
    # Not sync(2), which would wait for every file system, and one of them may be what has failed.
    names = {each for name in entries for each in (b"..", *ancestors(name))}
    for name in sorted(names, reverse=True):
        sync_path(os.fsdecode(os.path.join(folder, name)))


def _permit(path: bytes, mode: int) -> None:
    """Without set-id bits, since the owner is now the daemon's user."""
    with suppress(OSError):  # the bytes matter more
        os.chmod(path, mode & 0o777)


def _save_in_store(origin: Store, entries: dict[bytes, _Entry], folder: Path) -> None:
    directory = Info(stat.S_IFDIR | 0o755, uid=os.getuid(), gid=os.getgid())
    changes: dict[bytes, Change] = {}
    for path, (info, content) in entries.items():
        above = path
        while (above := os.path.dirname(above)) and above not in changes:
            changes[above] = Change(above, directory)
        info = replace(info, link=0, nlink=1)
        changes[path] = Change(path, info, content=content and Content.of(content))
    with Keys.of(origin).create_alike(str(folder)) as store:
        store.commit([changes[path] for path in sorted(changes)], lambda: None)
