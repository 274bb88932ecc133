"""Planning one directory of a commit: how and where each touched name is stored.

A file's stored form depends on its content and on its neighbours. `x.npy` is a dataset only if it
is a complete array and the host name `x` is free, and `x.attrs.json` is attributes only beside one.

The invariant: after the commit, `View` shows exactly the names and bytes that were committed. So a
file that cannot take its special form is stored plain, under an escaped name if need be.

Names are first vacated and then handed out, so that one commit can swap two entries.
"""

import os

from msgspec import Struct
from msgspec.structs import replace

from backends.bcolz.attrs import (
    Attributes,
    attributes_paths,
    encode_attributes,
    parse_attributes,
    rejected,
)
from backends.bcolz.commit import datasets, tables
from backends.bcolz.commit.context import CommitContext, DirectoryContext
from backends.bcolz.commit.datasets import NestedDataset, owner_writable
from backends.bcolz.commit.edits import NewArray, folder_info
from backends.bcolz.commit.items import Item, collect_items
from backends.bcolz.format.chunks import StoredArray
from backends.bcolz.format.documents import MAX_JSON, Document
from backends.bcolz.format.marker import MARKER, SHIPPED
from backends.bcolz.format.metadata import Storage
from backends.bcolz.names import LONGEST_STEM, META_FILES, NameAllocator
from backends.bcolz.view import (
    ATTRS,
    NPY,
    ROOT_ARRAY,
    ROOTDIRS,
    TABLE_ATTRS,
    Directory,
    PlainEntry,
    dataset_names,
)
from backends.changes import Change, Content
from backends.common.paths import split
from backends.tree import Info, join


class _AttributesOwner(Struct):
    """A dataset that can hold attributes."""

    base: bytes
    layout: str
    blank: Info | None = None  # set while its file of attributes has yet to be written


class DirectoryPlanner:
    def __init__(self, context: CommitContext, directory: DirectoryContext) -> None:
        self._context, self._view, self._edits = context, context.view, context.edits
        self._old = old = directory.old
        if old and old.dataset and not old.is_array and not old.field:
            directory = replace(
                directory, nested=NestedDataset(self._edits, old.dataset, old.base, directory.place)
            )
        self.directory = directory
        self._names = NameAllocator(
            self._view.folder, None if directory.is_rebuilt else old, directory.place
        )
        is_array = context.marker.root_array or bool(old and old.is_array)
        self._has_root_array = is_array and not directory.path
        if self._has_root_array:
            self._names.reserved.update(dataset_names(SHIPPED))
        self._items: dict[bytes, Item] = {}
        self._inner: dict[bytes, DirectoryPlanner] = {}
        self._arrays: dict[bytes, Storage] = {}  # those written, by stem
        self._owners: dict[bytes, _AttributesOwner] = {}  # by the name of their JSON file
        self._renamed: dict[str, str] = {}
        self._table = old.table if old else None

    def enter(self, name: bytes) -> "DirectoryPlanner | None":
        """The planner for a subdirectory that has no change of its own, if there is one."""
        old = self._view.lookup(self._old, name) if self._old else None
        if name in self._items or not isinstance(old, Directory):
            return None
        return self._below(
            name, self.directory.old_name(name), self.directory.rebased(old.place), old, True
        )

    def apply(self, changes: dict[bytes, Change]) -> dict[bytes, "DirectoryPlanner"]:
        """Plan this directory's changes, and return planners for the subdirectories among them."""
        self._items = collect_items(self._context, self.directory, changes)
        for name, item in self._items.items():
            self._vacate(name, item)
        for name, item in sorted(self._items.items(), key=lambda each: _storing_order(*each)):
            if item.change.info is not None:
                self._store(name, item, item.change.info)
        for owner in self._owners.values():
            if owner.blank:
                datasets.write_attributes(self._edits, owner.base, owner.layout, owner.blank)
        self._update_table()
        return self._inner

    def _vacate(self, name: bytes, item: Item) -> None:
        """Plan to remove what has the name now, unless an array is replaced in its own folder."""
        old, info = item.old, item.change.info
        if old is None or self.directory.is_rebuilt or item.stays:
            return
        if isinstance(old, Attributes):
            if owner := self._owner(name):
                owner.blank = old.info
        elif not isinstance(old, PlainEntry) and old.field:
            if self.directory.nested and not (isinstance(old, Directory) and item.source is old):
                self.directory.nested.drop(old.field)
                self._names.vacated.update([old.field[-1].encode()] if self.directory.field else [])
        elif isinstance(old, StoredArray) and not old.base:
            for part in dataset_names(old.storage.layout):
                self._edits.remove(part)
                self._names.vacated.add(part)
            marker = replace(self._context.marker, layout=old.storage.layout, root_array=True)
            self._edits.write(
                MARKER, owner_writable(self._context.tree.describe(old)), marker.encode()
            )
        else:
            place = old.base if isinstance(old, StoredArray) else old.place
            self._edits.remove(self.directory.rebased(place))
            if self._old and split(place)[0] == self._old.place:
                if self._keeps_name(name, item) and info:
                    self._names.given.add(split(place)[1])
                else:
                    self._names.vacated.add(split(place)[1])

    def _keeps_name(self, name: bytes, item: Item) -> bool:
        """Whether the new entry goes where the old one is, even if that name is reserved."""
        old = item.old
        if (
            self.directory.is_rebuilt
            or item.array
            or not old
            or not self.directory.holds(old, name)
        ):
            return False
        return item.source is old or not isinstance(item.source, Directory)

    def _store(self, name: bytes, item: Item, info: Info) -> None:
        source = item.source
        if item.array and self._store_array(name.removesuffix(NPY), item, item.array, info):
            return
        if info.is_file and self._store_attributes(name, item, info):
            return
        if isinstance(source, Directory) and info.is_dir:
            self._store_folder(name, item, source, info)
            return
        if damaged := item.damaged_source(self._context):
            base = self._names.take_or_escape(name, must_escape=True)
            datasets.copy_undecoded(self._edits, base, info, damaged)
            return
        place = self._place_for(name, item)
        if isinstance(source, PlainEntry) and item.change.content is None:
            self._edits.add(Change(place, info, source.place, in_place=item.change.in_place))
        elif info.is_file:
            content = item.change.content or Content.of(item.reader(self._context))
            self._edits.add(Change(place, info, content=content))
        else:
            self._edits.add(Change(place, info))
        if info.is_dir:
            self._inner[name] = self._below(name, None, place, None, False)

    def _place_for(self, name: bytes, item: Item, *, must_escape: bool = False) -> bytes:
        if self._keeps_name(name, item):
            return self._names.take(name)
        return self._names.take_or_escape(name, must_escape=must_escape)

    def _store_folder(self, name: bytes, item: Item, source: Directory, info: Info) -> None:
        is_group_in_place = bool(source.field and source is item.old and self.directory.nested)
        if is_group_in_place:
            place = self.directory.rebased(source.place)
        else:
            inside = (self._view.folder.stat(join(source.place, each)) for each in META_FILES)
            place = self._place_for(name, item, must_escape=name == b"meta" and any(inside))
        is_rebuilt = source.field and not is_group_in_place
        self._edits.add(Change(place, info, None if is_rebuilt else source.place))
        self._inner[name] = self._below(name, item.change.source, place, source, is_group_in_place)

    def _store_array(self, stem: bytes, item: Item, array: NewArray, info: Info) -> bool:
        """Plan the array as a dataset or a column. False if no host name is free for it."""
        if array.old:
            parent, was = split(item.change.source or b"")
            if parent == self.directory.old_path and was != stem + NPY:
                self._renamed[os.fsdecode(was.removesuffix(NPY))] = os.fsdecode(stem)
        if self.directory.nested and item.is_column:
            if self.directory.field and not item.stays and stem in self._names.given:
                return False
            self._names.given.update([stem] if self.directory.field else [])
            self.directory.nested.write((*self.directory.field, os.fsdecode(stem)), info, array)
            return True
        old = item.old if item.stays and not self.directory.is_rebuilt else None
        replaced = old if isinstance(old, StoredArray) else None
        if replaced:
            base = self.directory.rebased(replaced.base)
        elif (
            self._has_root_array
            and stem == ROOT_ARRAY
            and not any(map(self._names.exists, dataset_names(SHIPPED)))
        ):
            base = b""
        elif len(stem) <= LONGEST_STEM and self._names.is_free(stem):
            base = self._names.take(stem)
            self._edits.add(Change(base, folder_info(owner_writable(info))))
        else:
            return False
        layout = array.storage.layout
        is_same = replaced and replaced.storage.layout == layout
        if array.old:
            is_same = replaced and replaced.base == array.old.array.base
        elif not self._context.may_reuse_chunks(
            self.directory.old_name(stem + NPY) or b"", item.change.path
        ):
            is_same = False
        for part in dataset_names(replaced.storage.layout) if replaced and not is_same else ():
            self._edits.remove(join(base, part))
        datasets.write_array(self._edits, base, info, array, replaced if is_same else None)
        self._arrays[stem] = array.storage
        known = self._owners.get(stem + ATTRS)
        blank = (known.blank if known else None) if is_same else owner_writable(info)
        self._owners[stem + ATTRS] = _AttributesOwner(base, layout, blank)
        return True

    def _owner(self, name: bytes) -> _AttributesOwner | None:
        old, stem = self._old, name.removesuffix(ATTRS)
        if name in self._owners or old is None:
            return self._owners.get(name)
        if name == TABLE_ATTRS and old.attrs_layout:
            self._owners[name] = _AttributesOwner(self.directory.place, old.attrs_layout)
        elif name.endswith(ATTRS) and not self.directory.is_rebuilt:
            array, item = self._view.array(old, stem), self._items.get(stem + NPY)
            if array and not array.field and (item is None or item.stays):
                self._owners[name] = _AttributesOwner(
                    self.directory.rebased(array.base), array.storage.layout
                )
        return self._owners.get(name)

    def _store_attributes(self, name: bytes, item: Item, info: Info) -> bool:
        """Plan the file as a dataset's attributes. False if it must be stored plain."""
        owner = self._owner(name)
        if owner is None and not (name == TABLE_ATTRS and self._may_become_table()):
            return False
        layout = owner.layout if owner else SHIPPED
        file, old = item.reader(self._context), item.old
        stored = old.stored if isinstance(old, Attributes) else Document({}, layout != SHIPPED)
        values = parse_attributes(file)
        data = None if values is None else encode_attributes(values, layout, stored)
        if data is None:
            return owner is not None and self._keep_attributes(owner, item, info)
        if owner is None:
            owner = self._owners[name] = _AttributesOwner(self.directory.place, layout)
            self._table = Document({"names": []})
        text = bytes(file.read(0, file.size))
        datasets.write_attributes(self._edits, owner.base, layout, info, data, text)
        owner.blank = None
        return True

    def _keep_attributes(self, owner: _AttributesOwner, item: Item, info: Info) -> bool:
        """Plan a file that is not valid so that it reads back, but leaves the attributes alone."""
        file = item.reader(self._context)
        if file.size > MAX_JSON:
            # Only another program's can be so large. It is shown as it is, and stays in its place.
            if not (isinstance(item.old, Attributes) and item.source is item.old):
                return False
            place = join(owner.base, attributes_paths(owner.layout)[0])
            self._edits.add(Change(place, info, content=Content.of(file)))
            owner.blank = None
            return True
        was = next((each for each in (item.source, item.old) if isinstance(each, Attributes)), None)
        values = was.values if was else {}
        stored = was.stored if was else Document({}, owner.layout != SHIPPED)
        data = encode_attributes(values, owner.layout, stored)
        if data is None:
            return False
        text = rejected(bytes(file.read(0, file.size)), values)
        datasets.write_attributes(self._edits, owner.base, owner.layout, info, data, text)
        owner.blank = None
        return True

    def _may_become_table(self) -> bool:
        old = self._old
        if self._has_root_array or (old and (old.dataset or old.problem)):
            return False
        is_taken = any(map(self._names.exists, (ROOTDIRS, *attributes_paths(SHIPPED))))
        return not is_taken and tables.could_be_table(self._all_arrays())

    def _all_arrays(self) -> dict[bytes, Storage]:
        found = {}
        for stem, info in self._view.folder.list(self._old.place) if self._old else ():
            is_left = info.is_dir and stem + NPY not in self._items
            if self._old and is_left and (array := self._view.array(self._old, stem)):
                found[stem] = array.storage
        return found | self._arrays

    def _update_table(self) -> None:
        table, old = self._table, self._old
        is_new = not (old and old.table)
        if table is None or not (is_new or self._arrays or self._names.vacated):
            return
        listed = table.values["names"]
        gone = {os.fsdecode(stem) for stem in self._names.vacated}
        kept = [name for name in listed if name not in gone]
        names = tables.columns_after(listed, kept, self._all_arrays(), self._renamed)
        if names != listed:
            like = old and self._view.folder.stat(join(old.place, ROOTDIRS))
            info = like or owner_writable(self._items[TABLE_ATTRS].change.info or Info(0))
            document = Document(table.values | {"names": names})
            self._edits.write(join(self.directory.place, ROOTDIRS), info, document.encode())

    def _below(
        self, name: bytes, old_path: bytes | None, place: bytes, old: Directory | None, stays: bool
    ) -> "DirectoryPlanner":
        nested = self.directory.nested if stays and old and old.field else None
        directory = DirectoryContext(join(self.directory.path, name), old_path, place, old, nested)
        return DirectoryPlanner(self._context, directory)


def _storing_order(name: bytes, item: Item) -> int:
    """Plain entries go first, so that they keep their own host names, then arrays.

    Attributes go last, because they are stored inside a dataset that must be planned already.
    """
    if name.endswith(ATTRS) or name == TABLE_ATTRS:
        return 2
    return 1 if item.array else 0
