"""Making a rescue folder's changes in a working tree, and committing all of them or none.

Old paths and new ones may cross, as in a swap. So whatever moves is first parked under a spare
name, then what is deleted goes, and then the new tree is made from the top down.
"""

import errno
import os
import re
import secrets
import stat
from collections.abc import Iterable, Iterator
from typing import NoReturn

from backends.amounts import listed
from backends.changes import Extent
from backends.common.paths import split
from backends.errors import Refused
from backends.store import Problem, Progress, Store
from backends.tree import BLOCK, Bytes, Info, Reader, join, link_path
from fusefs.commands.destination import Destination, Rules
from fusefs.commands.rescued.folder import RescueFolder
from fusefs.worktree.commit.rescue_list import Metadata, fingerprint
from fusefs.worktree.node import Node, Place

_MOST_NAMED = 10
_ZEROS = re.compile(rb"\0{16,}|\A\0+|\0+\Z")


def apply_rescue(
    folder: RescueFolder, rules: Rules, store: Store, progress: Progress
) -> list[Problem]:
    _Application(folder, rules, store, progress).run()
    return []


class _Application:
    def __init__(
        self, folder: RescueFolder, rules: Rules, store: Store, progress: Progress
    ) -> None:
        self._folder, self._progress, self._store = folder, progress, store
        self._destination = Destination(store, rules)
        self._tree, self._head = self._destination.tree, store.head
        self._rules, self._reported = rules, set[bytes]()
        self._shared: dict[bytes, Place] = {}  # by link path, a spare name that keeps the file

    def run(self) -> None:
        folder, tree = self._folder, self._tree
        if clashes := [path for path, was in folder.before.items() if self._now(path) != was]:
            _clash(clashes)
        moving = {path: self._old_place(old) for path, old in folder.renamed.items()}
        # Only version 1 gets here with a deletion whose entry has gone already.
        going = {old: self._old_place(old) for old in folder.deleted if self._head.stat(old)}
        self._hold_shared_files()
        parked = {path: self._park(folder.renamed[path], place) for path, place in moving.items()}
        for old_path in sorted(going, reverse=True):
            self._remove(old_path, going[old_path])
        for path in sorted({*parked, *folder.entries, *folder.metadata}):
            if path in parked:
                tree.rename(parked[path], self._vacant(path))
            if path in folder.entries or path in folder.metadata:
                self._make(path)
        for path, to in folder.linked.items():
            node = self._find(to) or _clash([to])
            if self._find(path) is not node:
                tree.link(node, *self._vacant(path))
        self._set_all_metadata()
        for place in self._shared.values():
            tree.remove(*place, is_dir=False)
        for old_path in (*going, *folder.renamed.values()):
            self._report("M" if self._find(old_path) else "D", old_path)
        self._destination.commit()

    def _report(self, kind: str, path: bytes) -> None:
        if path not in self._reported:
            self._reported.add(path)
            counts = self._rules.counts
            counts.added += kind == "A"
            counts.changed += kind == "M"
            counts.removed += kind == "D"
            if self._rules.report:
                self._rules.report(kind, path)

    def _now(self, old_path: bytes) -> str | None:
        info = self._head.stat(old_path)
        return fingerprint(info, self._store.traits) if info else None

    def _find(self, path: bytes) -> Node | None:
        if path.startswith(b"/"):
            return self._tree.lookup(*self._shared[path])
        above, name = split(path)
        directory = self._tree.directory_at(above)
        return self._tree.lookup(directory, name) if directory and name else directory

    def _place(self, path: bytes) -> Place:
        above, name = split(path)
        return self._tree.directory_at(above) or _clash([above]), name

    def _old_place(self, old_path: bytes) -> Place:
        return self._place(old_path) if self._head.stat(old_path) else _clash([old_path])

    def _vouch(self, path: bytes, node: Node, place: Place | None = None) -> None:
        """Refuse to change an entry of the store that the folder's changes were not made to."""
        old_path, was, made_at = node.home_path(), node.stored, self._folder.made_at_ns
        if old_path is None:
            return
        if made_at is not None:
            # Copying or unpacking a plain folder gives all of it a new ctime.
            ctime_ns = was.ctime_ns if self._store.traits.immutable_roots else 0
            is_known = was.is_dir or max(was.mtime_ns, ctime_ns) <= made_at
        else:
            name = place and join(place[0].home_path() or b"", place[1])
            is_known = any(x in self._folder.before for x in (old_path, name, link_path(was.link)))
        if not is_known:
            _clash([path])

    def _spare_name(self) -> Place:
        return self._tree.root, b"parked-" + secrets.token_hex(16).encode()

    def _hold_shared_files(self) -> None:
        folder = self._folder
        paths = (*folder.entries, *folder.metadata, *folder.touched, *folder.linked.values())
        wanted = {path for path in paths if path.startswith(b"/")}
        for name, info in self._head.walk() if wanted else ():
            if (path := link_path(info.link)) in wanted and (node := self._find(name)):
                self._shared[path] = self._spare_name()
                self._tree.link(node, *self._shared[path])
                wanted.remove(path)
                if not wanted:
                    return
        if wanted:
            _clash(wanted)

    def _park(self, old_path: bytes, place: Place) -> Place:
        self._vouch(old_path, self._tree.lookup(*place) or _clash([old_path]), place)
        self._tree.rename(place, spare := self._spare_name())
        return spare

    def _remove(self, path: bytes, place: Place) -> None:
        node = self._tree.lookup(*place)
        found = [(path, place, node)] if node else []
        for below, where, each in found:
            self._vouch(below, each, where)
            entries = self._tree.entries(each) if each.info.is_dir else ()
            found += [(join(below, name), (each, name), entry) for name, entry in entries]
        if node:
            self._tree.remove_all(*place)

    def _vacant(self, path: bytes) -> Place:
        self._remove(path, place := self._place(path))
        self._report("M" if self._head.stat(path) else "A", path)
        return place

    def _make(self, path: bytes) -> None:
        """Have an entry of the right type at the path, with the folder's bytes."""
        folder, node = self._folder, self._find(path)
        name, saved = folder.entries.get(path, (b"", None))
        row = folder.metadata.get(path)
        if saved is None:
            # Special files have nothing to save, and are known by their metadata alone.
            assert row is not None
            info = Info(int(row.mode, 8), rdev=row.rdev)
            is_special = stat.S_IFMT(info.mode) in _SPECIAL
            if is_special and not (node and _is_like(node.info, info)):
                self._tree.create(*self._vacant(path), info)
            return
        if not (node and _is_like(node.info, saved) and node.info.target == saved.target):
            # A directory that only leads to a saved entry was in the store.
            if path.startswith(b"/") or (saved.is_dir and not row and folder.made_at_ns is None):
                _clash([path])
            blank = Info(saved.mode, len(saved.target), saved.uid, saved.gid, target=saved.target)
            node = self._tree.create(*self._vacant(path), blank)
        if saved.is_file:
            self._vouch(path, node)
            self._write(path, node, _SavedFile(folder, name, saved.size, self._progress))
            self._tree.set_info(node, atime_ns=saved.atime_ns, mtime_ns=saved.mtime_ns)

    def _write(self, path: bytes, node: Node, saved: Reader) -> None:
        """In place, so that the file keeps its other names and the bytes that were not read."""
        files, row = self._tree.files, self._folder.written.get(path)
        unread = row.unread if row else []
        is_old = node.home is not None
        if unread and not (is_old and max(end for _, end in unread) <= node.info.size):
            _clash([path])
        is_unsure = is_old and self._folder.made_at_ns is not None
        if is_unsure and _has_zeros_over_data(saved, files.open_committed(node)):
            raise Refused(
                errno.EINVAL,
                f"nothing was changed: the saved '{os.fsdecode(path)}' has zeros where DST has "
                "data, which may not have been readable; compare the two by hand",
            )
        if not unread:
            files.truncate(node, 0)
        files.truncate(node, saved.size)
        assert node.draft is not None
        for start, end in _all_but(unread, saved.size) if unread else saved.data_ranges():
            node.draft.write(Extent(start, end, saved, start))
            self._rules.counts.size += end - start
        self._report("M", path)

    def _set_all_metadata(self) -> None:
        """Last, since making an entry moves its directory's time."""
        for path, row in self._folder.metadata.items():
            node = self._find(path)
            if node is None or not _is_like(node.info, Info(int(row.mode, 8))):
                _clash([path])
            self._vouch(path, node)
            self._destination.set_metadata(_described(row, node.info), node)
            self._report("M", path or b".")
        for path, touched in self._folder.touched.items():
            if (node := self._find(path)) and node.info.is_dir:
                atime_ns, mtime_ns = touched.times_ns
                self._tree.set_info(node, atime_ns=atime_ns, mtime_ns=mtime_ns)


_SPECIAL = stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK


class _SavedFile(Reader):
    def __init__(self, folder: RescueFolder, name: bytes, size: int, progress: Progress) -> None:
        self._open, self._name, self.size, self._progress = folder.open, name, size, progress

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        return self._open(self._name).data_ranges()

    def read(self, offset: int, size: int) -> Bytes:
        self._progress(size)
        return self._open(self._name).read(offset, size)


def _is_like(one: Info, other: Info) -> bool:
    return stat.S_IFMT(one.mode) == stat.S_IFMT(other.mode)


def _described(row: Metadata, now: Info) -> Info:
    atime_ns, mtime_ns = row.times_ns or (now.atime_ns, now.mtime_ns)
    xattrs = sorted((os.fsencode(name), bytes.fromhex(value)) for name, value in row.xattrs.items())
    return Info(int(row.mode, 8), 0, row.uid, row.gid, atime_ns, mtime_ns, xattrs=tuple(xattrs))


def _all_but(ranges: Iterable[tuple[int, int]], size: int) -> Iterator[tuple[int, int]]:
    reached = 0
    for start, end in (*sorted(ranges), (size, size)):
        if reached < start:
            yield reached, start
        reached = max(reached, end)


def _has_zeros_over_data(saved: Reader, old: Reader) -> bool:
    for offset in range(0, min(saved.size, old.size), BLOCK):
        theirs = bytes(old.read(offset, BLOCK))
        runs = _ZEROS.finditer(bytes(saved.read(offset, len(theirs))))
        if any(theirs[run.start() : run.end()].strip(b"\0") for run in runs):
            return True
    return False


def _clash(paths: Iterable[bytes]) -> NoReturn:
    names = listed([path or b"." for path in paths], _MOST_NAMED)
    raise Refused(
        errno.ESTALE,
        f"nothing was changed: a clash at {names}, which DST has "
        "changed since; copy the rescue folder to a new folder, and take its files by hand",
    )
