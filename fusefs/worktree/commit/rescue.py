"""The last resort for changes that no commit will take: a folder, with a list of the rest.

Changed files go there whole, as plain files, or into a new encrypted store if theirs was one.
The list says what has no bytes to save, and what each change was made to. `fusefs copy` applies it.
"""

import os
import stat
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.common.acl import plain_mode
from backends.common.durable import sync_path
from backends.common.paths import ancestors, split, traced, upwards
from backends.errors import StoreError
from backends.facets import Keys
from backends.store import Store
from backends.tree import Bytes, BytesReader, Info, Reader, Tree, join, link_path
from backends.waiting import WouldWait
from fusefs.worktree.commit import rescue_list as rows
from fusefs.worktree.commit.rescue_list import RECORD, VERSION, RescueList, fingerprint
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Overlay
from fusefs.worktree.tree import WorkTree
from fusefs.worktree.waits import waiting_allowed

_LONGEST_PATH = 3000  # leaves room for the folder's own within PATH_MAX
_PIECE = 1 << 20

_Entries = dict[bytes, tuple[Info, Content | None]]
_text = os.fsdecode


def rescue(tree: WorkTree, folder: Path, may_wait: bool = True) -> list[bytes]:
    """Save the uncommitted changes. Returns the paths whose old bytes were unreadable."""
    with tree.lock:
        saving = _FromWorkTree(tree.overlay, may_wait)
        saving.add_all()
        return saving.save(folder)


def rescue_changes(
    store: Store,
    changes: Sequence[Change],
    folder: Path,
    base: Tree | None = None,
    found: Mapping[bytes, Info | None] | None = None,
) -> None:
    """The same for the changes of a commit, which were made to `base`, by default the head.

    Where that shows the files as they are now, `found` is what it had when they were changed.
    """
    saving = _FromChanges(store, base or store.head, found or {})
    saving.add_all(changes)
    saving.save(folder)


class _Rescue:
    def __init__(self, store: Store, may_wait: bool) -> None:
        self._store, self._may_wait = store, may_wait
        self._list = RescueList(VERSION, [])
        self._add = self._list.changes.append
        self._entries: _Entries = {}
        self._written: list[tuple[rows.Written, list[_Salvage], _Salvage | None]] = []

    @contextmanager
    def _trying(self) -> Iterator[None]:
        """Around a read of the store, which may be what has failed."""
        with suppress(StoreError, OSError, WouldWait), waiting_allowed(self._may_wait):
            yield

    def _note(self, old_path: bytes, info: Info | None) -> None:
        """What a change was made to. None if that is not known, which makes it a clash."""
        known = fingerprint(info, self._store.traits) if info else "unknown"
        if self._list.before.setdefault(_text(old_path), known) != known:
            self._list.before[_text(old_path)] = "unknown"

    def _add_metadata(self, path: bytes, info: Info) -> None:
        xattrs = {_text(name): value.hex() for name, value in info.xattrs}
        mode, times = f"{info.mode:o}", (info.atime_ns, info.mtime_ns)
        self._add(rows.Metadata(_text(path), mode, info.uid, info.gid, xattrs, times, info.rdev))

    def _add_entry(
        self, path: bytes, info: Info, content: Content | None = None, name: bytes = b""
    ) -> None:
        """`name` is where a person would look for it, if `path` is that of a shared file."""
        name = name or (b"hard-link-" + path[1:] if path.startswith(b"/") else path)
        if len(name) > _LONGEST_PATH or RECORD in upwards(name):
            name = b".fusefs-moved-%d" % len(self._entries)
        if name != path:
            self._add(rows.Saved(_text(path), _text(name)))
        self._entries[name] = info, content

    def _salvaged(self, path: bytes, content: Content, old_size: int, is_old: bool) -> Content:
        """With `is_old`, the store has the file, and so the old bytes that cannot be read now."""
        readers = {
            data: _Salvage(data or content.old, old_size, self._trying)
            for data in {each.data for each in content.extents}
        }
        extents = [replace(each, data=each.data and readers[each.data]) for each in content.extents]
        self._add(row := rows.Written(_text(path)))
        self._written.append((row, list(readers.values()), readers.get(None) if is_old else None))
        return Content(content.size, extents, readers.get(None))

    def save(self, folder: Path) -> list[bytes]:
        if self._store.traits.is_encrypted:
            with Keys.of(self._store).create_alike(str(folder)) as store:
                self._save_with(partial(_save_in_store, store))
        else:
            os.makedirs(folder, 0o700, exist_ok=True)
            self._save_with(partial(_save_in_folder, folder=os.fsencode(folder)))
        return [
            os.fsencode(row.path) for row, _, _ in self._written if row.unread or row.is_partial
        ]

    def _save_with(self, save: Callable[[_Entries], None]) -> None:
        save(self._entries)
        # The list comes last, since only now is it known which bytes could be read.
        for row, readers, old in self._written:
            row.unread = sorted(old.unread) if old else []
            row.is_partial = any(each.unread for each in readers if each is not old)
        text = self._list.encode()
        save({RECORD: (Info(stat.S_IFREG | 0o600, len(text)), Content.of(BytesReader(text)))})


class _FromWorkTree(_Rescue):
    def __init__(self, overlay: Overlay, may_wait: bool) -> None:
        super().__init__(overlay.store, may_wait)
        self._overlay, self._edits = overlay, overlay.ledger.edits

    def add_all(self) -> None:
        named = [(directory.edits or {})[name] for directory, name in self._edits]
        changed = dict.fromkeys((*self._overlay.ledger.uncommitted(), *filter(None, named)))
        nodes = [node for node in changed if not node.is_removed]
        places = dict.fromkeys(self._edits)
        for node in nodes:
            self._add_node(node)
            if not _is_shared(node):
                # A store without hard links has a copy under each further name.
                places |= dict.fromkeys(node.names)
        homes = {node.home for node in nodes if node.names}
        for place in places:
            if place not in homes:
                self._add_removal(place)

    def _seen(self, old_path: bytes, remembered: Info | None) -> Info | None:
        """A format may round what it was given, but a shared head may have another's version."""
        if remembered is None or self._store.traits.staleness is None:
            with self._trying():
                return self._overlay.base.stat(old_path)
        return remembered

    def _add_removal(self, place: Place) -> None:
        (directory, name), edit = place, self._edits.get(place)
        above = directory.home_path()
        if above is None or (edit and edit.was is None):
            return
        old_path, ours = join(above, name), (directory.edits or {}).get(name)
        if was := self._seen(old_path, edit.was if edit else None):
            self._note(old_path, None if ours and ours.is_contested else was)
            if not directory.is_removed:
                self._add(rows.Deleted(_text(_path(place)), _text(old_path)))

    def _add_node(self, node: Node) -> None:
        info, old_path, path = node.info, node.home_path(), self._add_names(node)
        times = info.atime_ns, info.mtime_ns
        is_altered = bool(old_path is None or node.draft or info.access != node.stored.access)
        if is_altered or (info.mtime_ns != node.stored.mtime_ns and not info.is_dir):
            self._add_metadata(path, info)
        elif info.mtime_ns != node.stored.mtime_ns:
            self._add(rows.Touched(_text(path), times))
        has_moved = node.names and node.home not in node.names
        if old_path is not None and (is_altered or has_moved or not info.is_dir):
            self._note(old_path, None if node.is_contested else self._seen(old_path, node.stored))
        if node.draft:
            old = None
            with self._trying():
                old = self._overlay.reader(node) if node.draft.uses_old else None
            content = node.draft.content(old)
            content = self._salvaged(path, content, node.stored.size, old_path is not None)
            self._add_entry(path, info, content, node.path() if path.startswith(b"/") else b"")
        elif old_path is None and (info.is_symlink or info.is_dir):
            self._add_entry(path, info)

    def _add_names(self, node: Node) -> bytes:
        """Returns the path by which the other rows know it."""
        old_path = node.home_path()
        if _is_shared(node):
            new = [place for place in node.names if place in self._edits]
            kept = (_path(place) for place in node.names if place not in self._edits)
            path = next(kept, link_path(node.info.link))
        elif not node.names:
            return b""
        else:
            first = next((place for place in node.names if place == node.home), node.names[0])
            path, new = _path(first), [place for place in node.names if place != first]
            if old_path is not None and first != node.home:
                self._add(rows.Renamed(_text(path), _text(old_path)))
        for place in new:
            self._add(rows.Linked(_text(_path(place)), _text(path)))
        return path


def _is_shared(node: Node) -> bool:
    """Whether the head has it as a file with hard links."""
    return bool(node.home and node.home[0] is None and node.home[1])


def _path(place: Place) -> bytes:
    return join(place[0].path(), place[1])


class _FromChanges(_Rescue):
    def __init__(self, store: Store, base: Tree, found: Mapping[bytes, Info | None]) -> None:
        super().__init__(store, may_wait=True)
        self._base, self._found = base, found

    def _was(self, old_path: bytes) -> Info | None:
        if old_path in self._found:
            return self._found[old_path]
        with self._trying():
            return self._base.stat(old_path)
        self._note(old_path, None)
        self._may_wait = False  # or every path would wait out the same outage
        return None

    def add_all(self, changes: Sequence[Change]) -> None:
        directories = {x.path: x.source for x in changes if x.info and x.info.is_dir}
        vacated = {}  # for each old path that loses its entry, where that name is now
        for change in changes:
            parent, name = split(change.path)
            above = traced(parent, directories)
            if above is not None and not (change.in_place or change.path.startswith(b"/")):
                vacated[join(above, name)] = change.path
        moved = {source for path, source in directories.items() if source != path}
        taken: set[bytes] = set()
        for change in changes:
            source = None if change.in_place else change.source
            top = next((each for each in upwards(source or b"") if each in vacated), None)
            is_move = (
                top is not None and (top == source or top not in moved) and source not in taken
            )
            if source and is_move and change.info and not change.info.link:
                taken.add(source)
                self._add(rows.Renamed(_text(change.path), _text(source)))
            if change.info:
                self._add_change(change, change.info, change.in_place or is_move)
        for old_path, path in vacated.items():
            if old_path not in taken and (was := self._was(old_path)):
                self._add(rows.Deleted(_text(path), _text(old_path)))
                self._note(old_path, was)
                with self._trying():
                    for below, info in self._base.walk(old_path) if was.is_dir else ():
                        self._note(below, self._found.get(below, info))

    def _add_change(self, change: Change, info: Info, is_old: bool) -> None:
        path, source, content = change.path, change.source, change.content
        if info.link and not path.startswith(b"/"):
            self._add(rows.Linked(_text(path), _text(link_path(info.link))))
            return
        is_old = is_old or path.startswith(b"/")
        was = None if source is None else self._was(source)
        if change.in_place and info.is_dir and was and was.access == info.access:
            self._add(rows.Touched(_text(path), (info.atime_ns, info.mtime_ns)))
            return
        self._add_metadata(path, info)
        if is_old and source is not None:
            self._note(source, was)
        if info.is_file and not (content or is_old):
            content = Content(info.size, [Extent(0, info.size)] if info.size else [])
            with self._trying():
                content.old = self._base.open(source or path)
        if content:
            old_size = content.old.size if content.old else info.size
            self._add_entry(path, info, self._salvaged(path, content, old_size, is_old))
        elif not is_old and (info.is_symlink or info.is_dir):
            self._add_entry(path, info)


class _Salvage(Reader):
    """Gives zeros for the bytes that cannot be read."""

    def __init__(
        self, reader: Reader | None, size: int, trying: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._reader, self.size, self._trying = reader, size, trying
        self.unread: set[tuple[int, int]] = set()

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        with self._trying():
            if self._reader:
                return iter(list(self._reader.data_ranges()))
        return super().data_ranges()

    def read(self, offset: int, size: int) -> Bytes:
        with self._trying():
            if self._reader:
                return self._reader.read(offset, size)
        self.unread.add((offset, offset + size))
        return bytes(size)


def _save_in_folder(entries: _Entries, folder: bytes) -> None:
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
                for offset in range(start, end, _PIECE):
                    piece = bytes(content.read(offset, min(_PIECE, end - offset)))
                    if piece != bytes(len(piece)):  # what could not be read need take no room
                        file.seek(offset)
                        file.write(piece)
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


def _save_in_store(store: Store, entries: _Entries) -> None:
    directory = Info(stat.S_IFDIR | 0o755, uid=os.getuid(), gid=os.getgid())
    changes: dict[bytes, Change] = {}
    for path, (info, content) in entries.items():
        above = path
        while (above := os.path.dirname(above)) and above not in changes:
            changes[above] = Change(above, directory)
        info = replace(info, link=0, nlink=1)
        changes[path] = Change(path, info, content=content and Content.of(content))
    if changes:
        store.commit([changes[path] for path in sorted(changes)], lambda: None)
