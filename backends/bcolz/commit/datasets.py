"""Writing a dataset's folder: its chunks together with the metadata that describes them."""

import copy
import json
import os
import stat
import time
from contextlib import suppress

from msgspec.structs import replace

from backends.bcolz.attrs import (
    attributes_paths,
    parse_attributes,
    render_attributes,
)
from backends.bcolz.commit.edits import CompressedSize, Edits, NewArray, folder_info
from backends.bcolz.format import metadata
from backends.bcolz.format.chunks import StoredArray, data_folder
from backends.bcolz.format.documents import Document
from backends.bcolz.format.marker import SHIPPED
from backends.bcolz.format.metadata import Field, Fields, Metadata, Storage
from backends.changes import Change
from backends.common.acl import plain_mode
from backends.folder.host import ABSENT
from backends.tree import BytesReader, Info, join

SIZES, STORAGE = metadata.SIZES.encode(), metadata.STORAGE.encode()


def owner_writable(info: Info) -> Info:
    """`info` with read and write access for the owner.

    A later `chmod` of the array reaches only `data/`, so the rest must never be read-only.
    """
    return replace(info, mode=plain_mode(info) | stat.S_IRUSR | stat.S_IWUSR, xattrs=())


def write_array(
    edits: Edits, base: bytes, info: Info, array: NewArray, replaced: StoredArray | None
) -> None:
    """Fill `base`, which must exist. It keeps the `meta/` of the old or else the replaced array."""
    before = array.old.array if array.old else replaced
    old = before.metadata if before else None
    storage, meta = array.storage, join(base, b"meta")
    if before is None:
        edits.add(Change(meta, folder_info(owner_writable(info))))
    else:
        source = join(before.base, b"meta")
        edits.add(Change(meta, edits.folder.stat(source), source))
    compressed = CompressedSize(old.cbytes if old and array.old else 0)
    edits.write_chunks(data_folder(base, ()), info, array, compressed)
    if old is None or array.old is None:
        document = metadata.storage_document(storage, old)
        edits.write(join(base, STORAGE), owner_writable(info), document.encode())
    if old and array.old and array.old.grid == storage.grid and not array.changed:
        return
    like = old.sizes if old else Document({}, storage.layout != SHIPPED)
    write_sizes(edits, base, info, like, {(): storage}, storage.grid.shape, compressed)


def copy_undecoded(edits: Edits, base: bytes, info: Info, array: StoredArray) -> None:
    """Make a dataset of the array's chunk files as they are, so that damage stays as it is."""
    old, data, compressed = array.metadata, data_folder(base, ()), CompressedSize(0)
    for folder in (base, join(base, b"meta")):
        edits.add(Change(folder, folder_info(owner_writable(info))))
    edits.add(Change(data, folder_info(info)))
    with suppress(*ABSENT):
        for name, found in edits.folder.list(array.data):
            if found.is_file:
                edits.copy(join(data, name), info, join(array.data, name))
                compressed.cbytes += found.size
    storage = old.columns[array.field]
    document = metadata.storage_document(storage, old)
    edits.write(join(base, STORAGE), owner_writable(info), document.encode())
    write_sizes(edits, base, info, old.sizes, {(): storage}, storage.grid.shape, compressed)


def write_sizes(
    edits: Edits,
    base: bytes,
    info: Info,
    like: Document,
    columns: dict[Field, Storage],
    shape: tuple[int, ...],
    compressed: CompressedSize,
) -> None:
    def encode() -> bytes:
        return metadata.sizes_document(like, columns, shape, compressed.cbytes).encode()

    edits.write_late(join(base, SIZES), owner_writable(info), encode)


def write_attributes(
    edits: Edits,
    base: bytes,
    layout: str,
    info: Info,
    data: bytes = b"{}\n",
    text: bytes | None = None,
) -> None:
    """Write a dataset's attributes. `data` is their stored form, and `text` what was saved."""
    name, verbatim = attributes_paths(layout)
    edits.write(join(base, name), info, data)
    values = parse_attributes(BytesReader(text)) if text else None
    if text is None or (values and render_attributes(values) == text):
        edits.remove(join(base, verbatim))
    else:
        edits.write(join(base, verbatim), info, text)


class NestedDataset:
    """A dataset with a nested dtype, as its columns come, change and go."""

    def __init__(self, edits: Edits, old: Metadata, old_base: bytes, base: bytes) -> None:
        self._edits, self._base = edits, base
        self.old, self.old_base = old, old_base
        self.columns = dict(old.columns)
        self._fields: Fields = copy.deepcopy(old.fields or {})
        self._compressed = CompressedSize(old.cbytes)
        self._is_changed = False
        self._kept: dict[Field, Field] = {}  # where each reused folder of chunks is now

    def group(self, field: Field) -> Fields:
        fields = self._fields
        for name in field:
            fields = fields[name]
        return fields

    def drop(self, field: Field) -> None:
        """A column, or a group of them."""
        self._is_changed = True
        del self.group(field[:-1])[field[-1]]
        self.columns = {at: each for at, each in self.columns.items() if at[: len(field)] != field}
        self._edits.remove(data_folder(self._base, field))

    def write(self, field: Field, info: Info, array: NewArray) -> None:
        self._is_changed = True
        fields, dtype = self.group(field[:-1]), array.storage.dtype
        if field not in self.columns or self.columns[field].dtype != dtype:
            fields[field[-1]] = metadata.type_name(dtype, self.old.storage)
        self.columns[field] = array.storage
        if array.old:
            self._kept[array.old.array.field] = field
        self._edits.write_chunks(data_folder(self._base, field), info, array, self._compressed)

    def finish(self) -> None:
        edits, old = self._edits, self.old
        sizes = edits.folder.stat(join(self.old_base, SIZES)) if self._is_changed else None
        if sizes is None:
            return
        info = replace(sizes, mtime_ns=time.time_ns())
        self._forget_replaced_chunks(self.old_base)
        fields = _in_old_order(self._fields, old.fields or {}, (), self._kept)
        if json.dumps(fields) != json.dumps(old.fields):
            document = Document(old.storage.values | {"dtype": fields}, old.storage.is_yaml)
            edits.write(join(self._base, STORAGE), owner_writable(info), document.encode())
        write_sizes(edits, self._base, info, old.sizes, self.columns, old.shape, self._compressed)

    def _forget_replaced_chunks(self, base: bytes) -> None:
        for field, storage in self.old.columns.items():
            folder = data_folder(base, field)
            is_gone = field not in self._kept and self.columns.get(field) is not storage
            if is_gone and (found := self._edits.folder.stat(folder)) and found.is_dir:
                self._compressed.cbytes -= sum(
                    info.size for _, info in self._edits.folder.list(folder)
                )


def _in_old_order(fields: Fields, old: Fields, at: Field, renamed: dict[Field, Field]) -> Fields:
    moves = {was[-1]: now[-1] for was, now in renamed.items() if was[:-1] == now[:-1] == at}
    ordered = {name: fields[name] for name in in_old_order(list(fields), list(old), moves)}
    for name, inner in ordered.items():
        if isinstance(inner, dict) and isinstance(old.get(name), dict):
            ordered[name] = _in_old_order(inner, old[name], (*at, name), renamed)
    return ordered


def in_old_order(names: list[str], old: list[str], renamed: dict[str, str]) -> list[str]:
    """A column keeps its position when it is renamed or replaced; new ones go last."""
    positions = {name: position for position, name in enumerate(old)}
    positions |= {now: old.index(was) for was, now in renamed.items() if was in old}
    return sorted(names, key=lambda name: positions.get(name, len(old)))


def column_name(stem: bytes) -> str | None:
    name = os.fsdecode(stem)
    return name if metadata.is_column_name(name) else None
