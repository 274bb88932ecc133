"""What each name in a mount stands for in the host folder.

The array in the folder `x` is shown as `x.npy`, so names in the mount and on the host differ and
can collide: the host may hold a plain `x.npy` too, and a user may save a file called `x` or `meta`.

The invariant: no file of the user's is hidden, and `lookup` and `entries` agree. A name belongs to
an array first, then to attributes, a group of columns, an escaped entry, and last the host entry of
that name. What loses its name is *displaced*, and is shown under a name with `~` in it.

No index is kept, because bcolz itself may change the folder at any time. docs/bcolz.md has the
rules as a user sees them.
"""

import os
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from backends.bcolz.attrs import (
    Attributes,
    attributes_paths,
    load_attributes,
)
from backends.bcolz.format import documents, metadata, npy, superchunk
from backends.bcolz.format.chunks import SAVED_HEADER, StoredArray, data_folder
from backends.bcolz.format.documents import Document
from backends.bcolz.format.marker import MARKER, SHIPPED
from backends.bcolz.format.metadata import Field, Fields, Metadata
from backends.errors import Damaged, StoreError
from backends.folder.host import ABSENT
from backends.folder.plan import PUTTING, TAKING, in_journal
from backends.folder.store import reason_of
from backends.folder.tree import FolderTree
from backends.tree import NAME_MAX, Info, join

NPY, ATTRS, TABLE_ATTRS = b".npy", b".attrs.json", b"attrs.json"
ROOT_ARRAY = b"array"
ROOTDIRS = b"__rootdirs__"
# A file is stored with this prefix if its own name is taken, would be mistaken for metadata, or
# has the prefix already.
# An array stored with it is shown under the rest of its name, with no `.npy` added.
ESCAPE = b".fusefs-as-is."


class Directory(Struct, frozen=True):
    """A directory of the mount."""

    place: bytes
    info: Info
    table: Document | None = None  # its `__rootdirs__`
    dataset: Metadata | None = None  # set for a nested dtype, or for a root that is an array
    base: bytes = b""  # that dataset's folder
    field: Field = ()  # which group of that dataset's columns this directory shows
    problem: str | None = None  # why a dataset is shown as the files that it is made of

    @property
    def fields(self) -> Fields:
        fields = (self.dataset.fields if self.dataset else None) or {}
        for name in self.field:
            fields = fields[name]
        return fields

    @property
    def is_array(self) -> bool:
        return self.dataset is not None and self.dataset.fields is None

    @property
    def attrs_layout(self) -> str | None:
        """Set if the folder has attributes of its own, as `attrs.json`."""
        if self.dataset:
            return None if self.field or self.is_array else self.dataset.layout
        return SHIPPED if self.table else None

    def hides(self, name: bytes) -> bool:
        """Whether a host name in this folder is part of a dataset or the store's marker."""
        if name == MARKER and not self.place:
            return True
        if self.field:
            return os.fsdecode(name) in self.fields
        if self.dataset:
            return name in dataset_names(self.dataset.layout)
        return self.table is not None and name in (ROOTDIRS, *attributes_paths(SHIPPED))


class PlainEntry(Struct, frozen=True):
    """Anything but a directory that is stored as itself."""

    place: bytes
    info: Info


Entry = Directory | PlainEntry | StoredArray | Attributes


def dataset_names(layout: str) -> tuple[bytes, ...]:
    """The names in a dataset's folder that are its own."""
    return b"data", b"meta", *(attributes_paths(layout) if layout == SHIPPED else ())


class View:
    def __init__(self, folder: FolderTree) -> None:
        self.folder = folder

    def root(self) -> Directory:
        return self.classify_folder(b"", self.folder.stat(b"") or Info(0o40700))

    def resolve(self, path: bytes) -> Entry | None:
        entry: Entry | None = self.root()
        for name in path.split(b"/") if path else ():
            entry = self.lookup(entry, name) if isinstance(entry, Directory) else None
        return entry

    def lookup(self, parent: Directory, name: bytes) -> Entry | None:
        if entry := self._by_own_name(parent, name):
            return entry
        end = name.find(b"~", 1)
        while end > 0:
            if entry := self.displaced(parent, name[:end]).get(name):
                return entry
            end = name.find(b"~", end + 1)
        return None

    def entries(self, parent: Directory) -> dict[bytes, Entry]:
        found: dict[bytes, Entry] = {}
        others = [TABLE_ATTRS] if parent.attrs_layout else []
        if parent.is_array:
            others += ROOT_ARRAY + NPY, ROOT_ARRAY + ATTRS
        for field, inner in parent.fields.items():
            others.append(field.encode() + (b"" if isinstance(inner, dict) else NPY))
        try:
            stored = list(self.folder.list(parent.place))
        except ABSENT:
            if not parent.field:
                raise
            stored = []
        for name, info in stored:
            if name.startswith(ESCAPE):
                others.append(name.removeprefix(ESCAPE))
            elif not parent.hides(name):
                entry = self._as_entry(join(parent.place, name), info)
                if isinstance(entry, Directory) and self._is_shown_as_array(parent, name, entry):
                    others += name + NPY, name + ATTRS
                else:
                    found[name] = _unless_array(entry)
        owners = {name: own for name in others if (own := self._by_own_name(parent, name))}
        found |= owners
        for name, owner in owners.items():
            for alias, entry in self._displaced_by(parent, name, owner).items():
                found.setdefault(alias, entry)
        return found

    def displaced(self, parent: Directory, name: bytes) -> dict[bytes, Directory | PlainEntry]:
        """The host entries that the entry `name` would hide, by the `~` names that they get."""
        owner = self._by_own_name(parent, name)
        return self._displaced_by(parent, name, owner) if owner else {}

    def _displaced_by(
        self, parent: Directory, name: bytes, owner: Entry
    ) -> dict[bytes, Directory | PlainEntry]:
        found = {}
        if isinstance(owner, Directory | PlainEntry) and owner.place == join(parent.place, name):
            return {}
        if shadowed := self._as_itself(parent, name):
            found[name + b"~plain"] = shadowed
        if isinstance(owner, StoredArray) and owner.base and not owner.field:
            for extra, info in self.folder.list(owner.base):
                if extra not in dataset_names(owner.storage.layout):
                    entry = self._as_entry(join(owner.base, extra), info)
                    found[(name + b"~" + extra)[:NAME_MAX]] = _unless_array(entry)
        return {key: each for key, each in found.items() if not self._by_own_name(parent, key)}

    def _by_own_name(self, parent: Directory, name: bytes) -> Entry | None:
        if name.endswith(NPY) and (array := self.array(parent, name.removesuffix(NPY))):
            return array
        array = self.array(parent, name.removesuffix(ATTRS)) if name.endswith(ATTRS) else None
        layout = array.storage.layout if array and not array.field else None
        if array and layout and (found := load_attributes(self.folder, array.base, layout)):
            return found
        layout = parent.attrs_layout if name == TABLE_ATTRS else None
        if layout and (found := load_attributes(self.folder, parent.place, layout)):
            return found
        if parent.dataset and isinstance(parent.fields.get(os.fsdecode(name)), dict):
            field = (*parent.field, os.fsdecode(name))
            place = data_folder(parent.base, field)
            info = self.folder.stat(place)
            info = info if info and info.is_dir else parent.info
            return Directory(place, info, None, parent.dataset, parent.base, field)
        place = join(parent.place, ESCAPE + name)
        if len(ESCAPE + name) <= NAME_MAX and (info := self.folder.stat(place)):
            entry = self._as_entry(place, info)
            if isinstance(entry, Directory) and entry.dataset and entry.is_array:
                return self.column(place, entry.dataset, ())
            return entry
        return self._as_itself(parent, name)

    def _as_itself(self, parent: Directory, name: bytes) -> Directory | PlainEntry | None:
        place = join(parent.place, name)
        if parent.hides(name) or name.startswith(ESCAPE) or not (info := self.folder.stat(place)):
            return None
        entry = self._as_entry(place, info)
        if isinstance(entry, Directory) and self._is_shown_as_array(parent, name, entry):
            return None
        return _unless_array(entry)

    def _is_shown_as_array(self, parent: Directory, name: bytes, entry: Directory) -> bool:
        is_column = not isinstance(parent.fields.get(os.fsdecode(name), {}), dict)
        is_taken = is_column or (parent.is_array and name == ROOT_ARRAY)
        return entry.is_array and not is_taken and len(name + ATTRS) <= NAME_MAX

    def array(self, parent: Directory, stem: bytes) -> StoredArray | None:
        """The array that is shown as `stem.npy`."""
        if parent.dataset:
            field = (*parent.field, os.fsdecode(stem))
            if parent.is_array and stem == ROOT_ARRAY:
                field = ()
            if field in parent.dataset.columns:
                return self.column(parent.base, parent.dataset, field)
        if stem in (b"", b".", b"..") or parent.hides(stem) or stem.startswith(ESCAPE):
            return None
        place = join(parent.place, stem)
        info = self.folder.stat(place)
        found = self.classify_folder(place, info) if info and info.is_dir else None
        if found and found.dataset and self._is_shown_as_array(parent, stem, found):
            return self.column(place, found.dataset, ())
        return None

    def column(self, base: bytes, dataset: Metadata, field: Field) -> StoredArray:
        storage, data = dataset.columns[field], data_folder(base, field)
        if storage.per_file is None:
            storage = replace(storage, per_file=self._chunks_per_file(data, storage.grid.count))
        header = npy.Header.usual(storage.dtype, storage.grid.shape)
        with suppress(OSError, StoreError):
            saved = npy.read_header(self.folder.open(join(data, SAVED_HEADER)))
            # Another program may have changed the dataset since.
            if saved and (saved.dtype, saved.shape) == (header.dtype, header.shape):
                header = saved
        return StoredArray(base, dataset, field, storage, header)

    def _chunks_per_file(self, data: bytes, count: int) -> int:
        first = 0
        with suppress(OSError, StoreError):
            file = self.folder.open(join(data, superchunk.file_name(0)))
            first = superchunk.Superchunk(file).header.nchunks
        if 0 < first < count or self.folder.stat(join(data, superchunk.file_name(1))):
            # Only the first file tells how many chunks each holds. If it is lost, the maximum
            # sends every read to it, which fails, where a guess could return the wrong rows.
            return first or superchunk.MAX_CHUNKS
        return max(first, metadata.CHUNKS_PER_FILE)

    def _as_entry(self, place: bytes, info: Info) -> Directory | PlainEntry:
        return self.classify_folder(place, info) if info.is_dir else PlainEntry(place, info)

    def classify_folder(self, place: bytes, info: Info) -> Directory:
        """Find out whether a host folder is a table, a dataset, a broken one or neither."""
        try:
            is_table = self.folder.stat(join(place, ROOTDIRS))
            has_meta = self.folder.stat(join(place, b"meta"))
        except PermissionError:
            return Directory(place, info)
        try:
            if is_table:
                self._check_settled(place)
                return Directory(place, info, _table(self._read(place, ROOTDIRS.decode())))
            names = (metadata.SIZES, metadata.STORAGE)
            if has_meta and any(self.folder.stat(join(place, name.encode())) for name in names):
                self._check_settled(place)
                dataset = metadata.parse(*(self._read(place, name) for name in names))
                return Directory(place, info, None, dataset, place)
        except (PermissionError, StoreError) as error:
            return Directory(place, info, problem=reason_of(error))
        return Directory(place, info)

    def _check_settled(self, place: bytes) -> None:
        for phase in (TAKING, PUTTING) if place else ():
            if self.folder.stat(join(place, in_journal(phase))):
                raise Damaged("it has an unfinished commit of its own; mount it alone to recover")

    def _read(self, place: bytes, name: str) -> bytes:
        try:
            return documents.read(self.folder.open(join(place, name.encode())))
        except ABSENT:
            raise Damaged(f"{name} is missing") from None


def _unless_array(entry: Directory | PlainEntry) -> Directory | PlainEntry:
    if isinstance(entry, Directory) and entry.is_array:
        return Directory(entry.place, entry.info, problem="no name is free for its .npy file")
    return entry


def _table(text: bytes) -> Document:
    table = documents.parse(text, ROOTDIRS.decode(), allow_yaml=False)
    names = table.values.get("names")
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise Damaged(f"{ROOTDIRS.decode()}: 'names' must be a list of the columns' names")
    return table
