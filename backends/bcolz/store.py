"""A folder of bcolz datasets as a store."""

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache

from backends.bcolz.attrs import UNCHANGED, fault_of
from backends.bcolz.commit import saving
from backends.bcolz.commit.edits import Edits
from backends.bcolz.commit.translation import translate
from backends.bcolz.format.chunks import ArrayReader, StoredArray
from backends.bcolz.format.documents import MAX_JSON
from backends.bcolz.format.marker import Marker, read_marker
from backends.bcolz.format.metadata import is_column_name
from backends.bcolz.names import LONGEST_STEM, taken_by_dataset, too_long_to_escape
from backends.bcolz.tree import DatasetTree
from backends.bcolz.view import ATTRS, ESCAPE, NPY, TABLE_ATTRS, Directory, Entry, PlainEntry, View
from backends.changes import Change, Content
from backends.common.paths import split, traced
from backends.errors import Damaged, Refused, StoreError
from backends.folder.host import shown
from backends.folder.store import FolderStore, read_through, reason_of
from backends.merges import OnClash
from backends.store import Problem, Progress
from backends.tree import Info, join

_MOST_PROBLEMS = 10  # reported for one array, as damaged metadata may claim any number of chunks


class BcolzStore(FolderStore):
    def __init__(self, location: str, writable: bool) -> None:
        super().__init__(location, writable)
        self.view = View(self.folder)
        # Cached, because `admit` is called at every write to a growing file.
        self._resolve = lru_cache(64)(self.view.resolve)
        self._our_attributes: set[bytes] = set()  # the paths of those committed and rejected
        self.head = self.datasets = DatasetTree(self.view)
        try:
            self.marker()
        except BaseException:
            self.close()
            raise

    def marker(self) -> Marker:
        # The marker only guides new datasets, so a damaged one must not keep the store shut.
        with suppress(Damaged):
            return read_marker(self.folder) or Marker()
        return Marker()

    def _marker_damage(self) -> list[str]:
        try:
            read_marker(self.folder)
        except Damaged as error:
            return [f"{error}; until it is mended or removed, new datasets get the default layout"]
        return []

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        with self.sparing_others(changes, on_clash) as changes:
            edits = Edits(self)
            translate(changes, self.view, self.marker(), edits)
            try:
                edits.commit(pause)
            finally:
                self.datasets.forget()
                self._resolve.cache_clear()
            moves = {each.source: each.path for each in changes if each.source}
            paths = {traced(path, moves) or path for path in self._our_attributes}
            paths.update(each.path for each in changes if each.info and _is_attributes(each.path))
            self._our_attributes = set(filter(self._rejection, paths))

    def _rejection(self, path: bytes) -> str | None:
        with suppress(OSError, StoreError):
            reason = self.datasets.notice(path, self.view.resolve(path))
            return reason if reason and UNCHANGED in reason else None
        return None

    def rejected(self, only_ours: bool) -> list[Problem]:
        paths = self._our_attributes.union(() if only_ours else self.datasets.paths_met())
        return [Problem(path, why) for path in sorted(paths) if (why := self._rejection(path))]

    def may_have_sibling_like(self, path: bytes) -> bool:
        # In a table it would be one more column, and perhaps of another length.
        above = self.view.resolve(split(path)[0])
        return not (isinstance(above, Directory) and (above.table or above.dataset))

    def refresh(self) -> None:
        super().refresh()
        self._resolve.cache_clear()

    def admit(self, path: bytes, info: Info) -> None:
        super().admit(path, info)
        name = split(path)[1]
        if len(name) > LONGEST_STEM and name.startswith(ESCAPE):
            raise too_long_to_escape(name)
        if len(name) > LONGEST_STEM and isinstance(self._resolve(path + NPY), StoredArray):
            raise taken_by_dataset(name)
        if info.size > MAX_JSON and _is_attributes(path):
            raise Refused(errno.EFBIG, f"a dataset's attributes hold at most {MAX_JSON >> 20} MiB")
        if name.endswith(NPY) and isinstance(array := self._resolve(path), StoredArray):
            array.storage.compression.check_writable()

    def admit_content(self, path: bytes, content: Content) -> None:
        if _is_attributes(path) and (reason := fault_of(content)):
            raise Refused(errno.EINVAL, f"{shown(path)} cannot be a dataset's attributes, {reason}")

    def is_complete(self, path: bytes, content: Content) -> bool:
        return saving.is_complete(split(path)[1], content)

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        self.unverified = 0
        yield from (Problem(None, reason) for reason in self._marker_damage())
        for path, entry in self._walk():
            try:
                if isinstance(entry, Exception):
                    yield Problem(path or None, reason_of(entry))
                elif reason := self.datasets.notice(path, entry):
                    yield Problem(path or None, reason)
                elif isinstance(entry, StoredArray):
                    yield from self._check_chunks(path, entry, progress)
                elif isinstance(entry, PlainEntry) and entry.info.is_file:
                    read_through(self.folder.open(entry.place), progress)
                    self.unverified += 1
                elif isinstance(entry, Directory) and entry.table:
                    yield from self._check_columns(path, entry, entry.table.values["names"])
            except (OSError, StoreError) as error:
                yield Problem(path, reason_of(error))

    def _check_chunks(
        self, path: bytes, array: StoredArray, progress: Progress
    ) -> Iterator[Problem]:
        reader, grid, found = ArrayReader(self.folder, array), array.storage.grid, 0
        row = grid.chunk_bytes // grid.chunkshape[0]
        for index in range(grid.count):
            try:
                progress(len(reader.chunk(index, len(grid.box(index)[0]) * row)))
            except (OSError, StoreError) as error:
                found += 1
                is_last = found == _MOST_PROBLEMS and index + 1 < grid.count
                yield Problem(path, reason_of(error) + "; later chunks were not read" * is_last)
                if is_last:
                    return
        if not found and not reader.has_checksums():
            self.unverified += 1

    def _check_columns(self, path: bytes, table: Directory, names: list[str]) -> Iterator[Problem]:
        present = {name.decode(errors="replace") for name, _ in self.folder.list(table.place)}
        for name in names:
            if name not in present:
                yield Problem(path or None, f"the table's column {name[:255]!r} is missing")
        by_length: dict[int, str] = {}
        for name in filter(is_column_name, names):
            if column := self.view.array(table, name.encode()):
                by_length.setdefault(column.header.shape[0], name)
        if len(by_length) > 1:
            lengths = ", ".join(f"{name!r} has {rows}" for rows, name in by_length.items())
            yield Problem(path or None, f"the table's columns differ in length: {lengths} rows")

    def notes(self) -> list[str]:
        return [*super().notes(), *self._marker_damage(), *self.datasets.problems_met()]

    def _walk(self) -> Iterator[tuple[bytes, Entry | Exception]]:
        pending: list[tuple[bytes, Entry]] = [(b"", self.view.root())]
        while pending:
            path, entry = pending.pop()
            yield path, entry
            try:
                entries = self.view.entries(entry) if isinstance(entry, Directory) else {}
            except (OSError, StoreError) as error:
                yield path, error
                continue
            pending += ((join(path, name), entries[name]) for name in sorted(entries, reverse=True))


def _is_attributes(path: bytes) -> bool:
    return path.endswith(ATTRS) or split(path)[1] == TABLE_ATTRS
