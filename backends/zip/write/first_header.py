"""Keeping the first local header in the file one that the directory lists.

Otherwise 7-Zip distrusts the directory, reports an error and shows deleted entries. So once the
first entry has been removed, its header is given to a directory. The header keeps its length, and
the data stays behind it for snapshots and for readers of older commits.

If the archive has no directory record that fits, one for the root stands in. Programs such as numpy
take that for a member, so it is there only beside our other entries, those of the history.
"""

from collections.abc import Collection
from itertools import islice

from msgspec.structs import replace

from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog
from backends.zip.format.central_directory import CentralDirectory
from backends.zip.format.source import Source
from backends.zip.read.tree import ZipTree
from backends.zip.write.archive import Archive
from backends.zip.write.output import Output
from backends.zip.write.plan import OVERHEAD, can_copy, new_entry
from backends.zip.write.prefix import prefix_length

_SECTOR = 512
# Spellings of the root, for an archive without directories. Padding needs four bytes or none.
_ROOT_NAMES = (b"./", b".//", b"././", b"././/")


def find_offset(source: Source, directory: CentralDirectory) -> int:
    """Where the first local header is, after any program."""
    offsets = (entry.offset for entry in directory.entries())
    is_plain = source.read(0, 4) == r.LOCAL_SIGNATURE
    return prefix_length(source, next(offsets, 0) if is_plain else min(offsets, default=0))


def is_among(first_offset: int, catalog: Catalog, keys: Collection[bytes]) -> bool:
    return any(
        catalog.directory.entry(each).offset == first_offset for each in catalog.positions(keys)
    )


def is_stand_in(entry: r.Entry) -> bool:
    """True of an entry that we made for no other purpose than to be the first."""
    return entry.name in _ROOT_NAMES and entry.made_by == r.MADE_BY


def without_stand_in(catalog: Catalog) -> Catalog:
    """The same catalog if it has history, or no stand-in."""
    directory = catalog.directory
    gone = [] if catalog.own else [at for at in catalog.unnamed if is_stand_in(directory.entry(at))]
    if not gone:
        return catalog
    unnamed = [at for at in catalog.unnamed if at not in gone]
    return replace(catalog, directory=directory.minus(gone), unnamed=unnamed)


def has_own_header(source: Source, entry: r.Entry) -> bool:
    header = source.read(entry.offset, r.LOCAL.size + len(entry.name))
    if len(header) < r.LOCAL.size:
        return False
    _, _, flags, method, _, crc, _, _, name_length, _ = r.LOCAL.unpack_from(header)
    return (
        (flags, method, name_length) == (entry.flags, entry.method, len(entry.name))
        and header[r.LOCAL.size :] == entry.name
        and (crc == entry.crc or bool(flags & r.HAS_DESCRIPTOR))
    )


def is_listed(first_offset: int, directory: CentralDirectory) -> bool:
    return any(entry.offset == first_offset for entry in directory.entries())


def _spare_room(archive: Archive, first_offset: int) -> int | None:
    """The length of the header's name and extra fields. None if other entries need those bytes."""
    source = archive.contents.source
    length = r.local_length(source.read(first_offset, r.LOCAL.size))
    # Damage can make other entries depend on these bytes: a wrong length covers the entries that
    # follow, and a wrong offset makes another entry share this header.
    if (
        first_offset + length > archive.writer.directory_start
        or r.LOCAL_SIGNATURE in source.read(first_offset + 1, length + 2)
        or is_listed(first_offset, archive.catalog.directory)
    ):
        return None
    return length - r.LOCAL.size


def give_to_directory(archive: Archive, head: ZipTree, first_offset: int) -> None:
    """Commit a directory entry that takes over the first header, if no entry has it now."""
    if (first_offset + r.LOCAL.size - 1) % _SECTOR < 3:
        return  # the header's two lengths span sectors, so a power cut could write only one
    if (room := _spare_room(archive, first_offset)) is None:
        return
    children = islice(head.catalog.children(b""), 1000)
    recorded = (name for name, is_dir, position in children if is_dir and position is not None)
    folders = [name + b"/" for name in recorded if name.isascii()]
    for name in (*folders, *(_ROOT_NAMES if head.catalog.own else ())):
        if room == len(name) or r.FIELD.size <= room - len(name) <= r.SHORT:
            break
    else:
        return
    info = head.stat(name[:-1] if name in folders else b"")
    assert info is not None
    entry = new_entry(name, 0, info.mode, info.mtime_ns)
    entry.offset = first_offset

    def write(_: Output) -> Catalog:
        # This write needs no sync of its own: the commit syncs it with the new directory.
        archive.writer.overwrite(first_offset, r.pack_empty_local(entry, room - len(name)))
        catalog = archive.catalog
        if name in folders:
            return catalog.edited({name: entry})
        unnamed = [*catalog.unnamed, catalog.directory.next_position]
        directory = catalog.directory.plus([r.pack_central(entry)])
        return replace(catalog, directory=directory, unnamed=unnamed)

    archive.append(OVERHEAD + len(name), write)


def with_own_headers(archive: Archive, root: CentralDirectory, output: Output) -> CentralDirectory:
    """An old root, ready to be the head: an entry that has lost its header is written again."""
    contents = archive.contents
    first_offset = min((entry.offset for entry in root.entries()), default=0)
    for position in list(root.positions()):
        old = root.entry(position)
        if old.offset != first_offset or has_own_header(contents.source, old):
            continue
        if can_copy(contents, old):
            record = b""
            if not is_stand_in(old):
                entry = replace(old, flags=old.flags & ~r.HAS_DESCRIPTOR)
                output.begin(entry, with_time=False)
                output.write_all(contents.packed(old.name, old))
                record = r.pack_central(entry)
            root = root.edited((), {position: record}, ())
    return root
