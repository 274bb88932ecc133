"""Which names of one directory a commit touches, and which of them can be datasets."""

from msgspec import Struct

from backends.bcolz.attrs import Attributes
from backends.bcolz.commit import saving
from backends.bcolz.commit.context import CommitContext, DirectoryContext
from backends.bcolz.commit.datasets import column_name
from backends.bcolz.commit.edits import NewArray
from backends.bcolz.format import npy
from backends.bcolz.format.chunks import ArrayReader, StoredArray, data_folder
from backends.bcolz.format.marker import SHIPPED
from backends.bcolz.format.metadata import Storage, choose_storage
from backends.bcolz.view import ATTRS, ESCAPE, NPY, Directory, Entry, PlainEntry
from backends.changes import Change, Content
from backends.common.paths import split
from backends.errors import Damaged
from backends.folder.store import read_through
from backends.tree import Reader, join


class Item(Struct):
    """A name that the commit touches."""

    change: Change
    old: Entry | None  # what has the name now
    source: Entry | None
    array: NewArray | None = None  # if it can be a dataset
    is_column: bool = False  # of a nested dtype
    is_damaged: bool | None = None  # None until `damaged_source` has read it

    @property
    def stays(self) -> bool:
        """Whether an array takes the place of an array, in the same folder."""
        old = self.old
        if self.array is None or not isinstance(old, StoredArray):
            return False
        return self.is_column if old.field else not (self.is_column or _is_escaped(old))

    def damaged_source(self, context: CommitContext) -> StoredArray | None:
        """The array that this is an unchanged copy of, if that cannot be decoded."""
        if not isinstance(self.source, StoredArray) or self.change.content is not None:
            return None
        if self.is_damaged is None:
            try:
                read_through(self.reader(context), lambda _: None)
                self.is_damaged = False
            except Damaged:
                self.is_damaged = True
        return self.source if self.is_damaged else None

    def reader(self, context: CommitContext) -> Reader:
        if self.change.content is not None:
            return self.change.content
        return context.tree.reader(self.source) if self.source else Content(0, ())


def _is_escaped(array: StoredArray) -> bool:
    return split(array.base)[1].startswith(ESCAPE)


def collect_items(
    context: CommitContext, directory: DirectoryContext, changes: dict[bytes, Change]
) -> dict[bytes, Item]:
    """The changed names of a directory, and the unchanged ones whose stored form they affect."""
    view, folder = context.view, directory.old
    items: dict[bytes, Item] = {}

    def include(name: bytes, entry: Entry) -> None:
        """Touch a name that stays as it is in the mount, but may have to be stored otherwise."""
        if name not in items:
            info = context.tree.describe(entry)
            change = Change(
                join(directory.path, name), info, directory.old_name(name), in_place=True
            )
            items[name] = Item(change, entry, entry)

    for name, change in changes.items():
        old = view.lookup(folder, name) if folder else None
        source = None
        if change.source is not None:
            source = (
                old if change.source == directory.old_name(name) else context.source(change.source)
            )
        if change.info and change.source is not None and change.content is None:
            if isinstance(source, Directory) != change.info.is_dir:
                source = None
            if source is None and not change.info.is_dir:
                continue  # another program has removed it
        items[name] = Item(change, old, source)
    if folder and directory.is_rebuilt:
        for name, entry in view.entries(folder).items():
            include(name, entry)
    for name, item in list(items.items()):
        _consider_array(context, directory, name, item)
        is_edited = item.stays and item.source is item.old and item.array and item.array.old
        if folder and name.endswith(NPY) and not is_edited:
            beside = name.removesuffix(NPY) + ATTRS
            found = view.lookup(folder, beside)
            if isinstance(found, Attributes) or (item.array and isinstance(found, PlainEntry)):
                include(beside, found)
    for name, item in list(items.items()):
        if folder and item.old and not directory.holds(item.old, name) and not item.stays:
            for alias, entry in view.displaced(folder, name).items():
                include(alias, entry)
    return items


def _consider_array(
    context: CommitContext, directory: DirectoryContext, name: bytes, item: Item
) -> None:
    change, source = item.change, item.source
    if not (name.endswith(NPY) and change.info and change.info.is_file):
        return
    if isinstance(source, PlainEntry) and source is item.old and change.content is None:
        return
    file = item.reader(context)
    header = saving.complete_header(file)
    if header is None:
        return
    storage = _as_column(context, directory, name.removesuffix(NPY), header, item.old)
    item.is_column = storage is not None
    if isinstance(source, StoredArray) and context.may_reuse_chunks(
        change.source or b"", change.path
    ):
        is_sibling = directory.nested and source.field and source.base == directory.nested.old_base
        if is_sibling if item.is_column else not source.field:
            old = (
                file if isinstance(file, ArrayReader) else ArrayReader(context.view.folder, source)
            )
            item.array = saving.from_edited_npy(file, header, old)
    if item.array is None and not item.damaged_source(context):
        arrays = (each.storage for each in (item.old, source) if isinstance(each, StoredArray))
        like = next(arrays, None)
        storage = storage or choose_storage(_layout(context, directory.old, like), header, like)
        item.array = saving.from_npy(file, header, storage) if storage else None


def _layout(context: CommitContext, folder: Directory | None, like: Storage | None) -> str:
    if folder and folder.table:
        return SHIPPED
    return (like or (folder and folder.dataset) or context.marker).layout


def _as_column(
    context: CommitContext,
    directory: DirectoryContext,
    stem: bytes,
    header: npy.Header,
    old: Entry | None,
) -> Storage | None:
    # In a group's folder, a column with that prefix would pass for an escaped file.
    nested, name = directory.nested, None if stem.startswith(ESCAPE) else column_name(stem)
    if not nested or not name or header.fortran_order or header.shape[1:] != nested.old.shape[1:]:
        return None
    if not (isinstance(old, StoredArray) and old.field):
        lengths = {each.grid.shape[0] for each in nested.old.columns.values()}
        folder = data_folder(nested.old_base, (*directory.field, name))
        is_taken = name in nested.group(directory.field) or context.view.folder.stat(folder)
        if is_taken or (lengths and header.shape[0] not in lengths):
            return None
    return nested.old.column(header.dtype, header.shape[0])
