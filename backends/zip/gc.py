"""Rewriting an archive without the bytes that no root needs.

Commits only append, so deleted and replaced entries stay in the file. Moving the live ones down in
place could not survive a crash, and would pull data from under open readers. So they are copied to
a new file, which is renamed over the old one when it is complete. Data is copied still compressed
and with its old CRC, so damage stays evident. Each root keeps its id, through `History.ids`.
"""

from collections.abc import Iterable
from contextlib import closing
from itertools import pairwise

from msgspec.structs import replace

from backends.errors import Damaged
from backends.store import Progress
from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog
from backends.zip.format.central_directory import CentralDirectory
from backends.zip.format.locate import Placement
from backends.zip.format.source import Source
from backends.zip.history import (
    HISTORY_KEY,
    History,
    read_root,
    root_key,
    write_history,
    write_root,
)
from backends.zip.read.contents import Contents
from backends.zip.read.crc import naming_entry
from backends.zip.read.decoders import Packed
from backends.zip.read.tree import digest
from backends.zip.write.archive import Archive
from backends.zip.write.first_header import has_own_header, is_stand_in
from backends.zip.write.output import Output
from backends.zip.write.writer import Replacement

_CHUNK = 1 << 20
_MAX_FALSE_STARTS = 1000
# By how much local extra fields and a descriptor are commonly longer than the central extra fields.
_SLACK = 48

# An entry's offset, name and packed size. The offset alone does not identify an entry, because the
# first header in the file may have served several.
Place = tuple[int, bytes, int]


def dead_bytes(catalog: Catalog, contents: Contents, history: History) -> int:
    """About what `compact` would free. It reads directories, and the header before each gap."""
    source = contents.source
    directories = [catalog.visible()]
    directories += (read_root(catalog, contents, each).directory for each in history.root_ids())
    live = {e.offset: e for each in directories for e in each.entries() if not is_stand_in(e)}
    if needed := [*map(root_key, history.root_ids())]:
        own = map(catalog.directory.entry, catalog.positions([*needed, HISTORY_KEY]))
        live |= {entry.offset: entry for entry in own}
    starts = [*sorted(each for each in live if each < contents.end), contents.end]
    dead = starts[0] - _prefix_length(source, starts[0])
    for start, following in pairwise(starts):
        entry = live[start]
        room = following - start - entry.packed_size
        if room > r.LOCAL.size + len(entry.name) + len(entry.extra) + _SLACK:
            descriptor = r.DESCRIPTOR64.size if entry.flags & r.HAS_DESCRIPTOR else 0
            dead += max(room - r.local_length(source.read(start, r.LOCAL.size)) - descriptor, 0)
    return dead


def compact(
    archive: Archive, head_id: str, old: History, history: History, progress: Progress
) -> int:
    """Keep the head and the roots of `history`, which replaces `old`. Returns the bytes freed."""
    catalog, contents, path = archive.catalog, archive.contents, archive.location
    archive.writer.check_untouched(by_name=True)
    head, before = catalog.visible(), contents.source.version().size
    end = archive.writer.directory_start

    def root(root_id: str) -> CentralDirectory:
        return read_root(catalog, contents, root_id).directory

    entries = _by_place(head)
    # The file must begin with an entry that the directory lists; see write/first_header.py.
    leader = min(entries, default=None)
    for root_id in history.root_ids():
        entries |= _by_place(root(root_id))
    present = entries | _by_place(catalog.directory)
    lowest = min((each.offset for each in catalog.directory.entries()), default=end)
    prefix = _prefix_length(contents.source, min(lowest, min(present, default=(end,))[0]))
    if history == old and _is_dense(contents, present, prefix, end):
        return 0

    with closing(Replacement(path)) as new:
        output, moved = new.output, {}
        program = Packed(contents.source, 0, prefix)
        output.write_all(iter(lambda: program.read(_CHUNK), b""))
        for place in sorted(entries, key=lambda each: (each != leader, each)):
            moved[place] = output.position
            _copy(contents, entries.pop(place), prefix, output, progress)
        head = _relocated(head, moved)
        ids, own = {digest(head): head_id}, {}
        for root_id in history.root_ids():
            directory = _relocated(root(root_id), moved)
            ids[digest(directory)] = root_id
            own[root_id] = write_root(output, root_id, directory)
        edits = [*own.values(), *write_history(output, replace(history, ids=ids), {}, ()).values()]
        directory = head.plus([r.pack_central(each) for each in edits if each])
        start, comment = output.position, archive.comment
        tail = r.pack_tail(directory.count, start, directory.size, comment)
        output.write_all([*directory.chunks(), tail])
        placement = Placement(
            start=start, tail=tail, comment=comment, free=start, end=output.position
        )
        archive.replace_file(new, catalog.for_records(directory.joined()), placement)
    return max(before - output.position, 0)


def _place(entry: r.Entry) -> Place:
    return entry.offset, entry.name, entry.packed_size


def _by_place(directory: CentralDirectory) -> dict[Place, r.Entry]:
    return {_place(entry): entry for entry in directory.entries() if not is_stand_in(entry)}


def _relocated(directory: CentralDirectory, moved: dict[Place, int]) -> CentralDirectory:
    records, count = bytearray(), 0
    for entry in directory.entries():
        if not is_stand_in(entry):
            entry.offset = moved[_place(entry)]
            records += r.pack_central(entry)
            count += 1
    return CentralDirectory.of(bytes(records), count)


def _is_dense(contents: Contents, entries: dict[Place, r.Entry], reach: int, end: int) -> bool:
    for _, entry in sorted(entries.items()):
        if entry.offset > reach:
            return False
        # Check the size first: a damaged one would seem to cover the dead bytes behind it.
        contents.check_extent(entry.name, entry)
        length = len(_header(contents.source, entry)) + entry.packed_size
        length += r.DESCRIPTOR64.size if entry.flags & r.HAS_DESCRIPTOR else 0
        reach = max(reach, entry.offset + length)
    return end <= reach


def _header(source: Source, entry: r.Entry) -> bytes:
    try:
        length = r.local_length(source.read(entry.offset, r.LOCAL.size))
        header = source.read(entry.offset, length)
        if len(header) < length:
            raise Damaged("the archive ends inside it")
    except Damaged as error:
        raise naming_entry(entry.name, error) from None
    return header


def _copy(
    contents: Contents, entry: r.Entry, first_offset: int, output: Output, progress: Progress
) -> None:
    """The entry keeps its bytes, apart from the padding that aligns it."""
    header = _header(contents.source, entry)
    if entry.offset == first_offset and not has_own_header(contents.source, entry):
        header = r.pack_local(replace(entry, offset=output.position), b"")
    else:
        header = _realigned(header, entry.offset, output.position)
    output.write(header)
    for piece in contents.packed(entry.name, entry):
        output.write(piece)
        progress(len(piece))
    if entry.flags & r.HAS_DESCRIPTOR:
        wide = _zip64_field(header) is not None or max(entry.size, entry.packed_size) >= r.LONG
        values = (r.DESCRIPTOR_SIGNATURE, entry.crc, entry.packed_size, entry.size)
        output.write((r.DESCRIPTOR64 if wide else r.DESCRIPTOR).pack(*values))


def _zip64_field(header: bytes) -> bytes | None:
    *_, name_length, _ = r.LOCAL.unpack_from(header)
    return r.find_field(header[r.LOCAL.size + name_length :], r.ZIP64_FIELD)


def _realigned(header: bytes, old_offset: int, offset: int) -> bytes:
    """Only headers like ours are touched: some formats forbid extra fields in certain entries."""
    was_aligned = (old_offset + len(header)) % r.ALIGNMENT == 0
    if not was_aligned or _zip64_field(header) is None or len(header) > r.SHORT:
        return header
    *fixed, name_length, _ = r.LOCAL.unpack_from(header)
    name_end = r.LOCAL.size + name_length
    extra = r.without_fields(header[name_end:], (r.PADDING_FIELD,))
    extra += r.padding(offset + name_end + len(extra))
    return r.LOCAL.pack(*fixed, name_length, len(extra)) + header[r.LOCAL.size : name_end] + extra


def _prefix_length(source: Source, first: int) -> int:
    """The length of the program in front, without the deleted entries between it and `first`."""
    if source.read(max(first - r.END.size, 0), 4) == r.END_SIGNATURE:
        return first  # what is in front is another archive
    if source.read(0, 4) == r.LOCAL_SIGNATURE:
        return 0
    for count, start in enumerate(_local_signatures(source, first)):
        if count == _MAX_FALSE_STARTS:
            break
        if _leads_to(source, start, first):
            return start
    return first


def _local_signatures(source: Source, end: int) -> Iterable[int]:
    for low in range(0, end, _CHUNK):
        chunk, at = source.read(low, min(_CHUNK + 3, end - low)), -1
        while (at := chunk.find(r.LOCAL_SIGNATURE, at + 1)) >= 0:
            yield low + at


def _leads_to(source: Source, at: int, goal: int) -> bool:
    """True if a chain of entries runs from `at` to exactly `goal`.

    A program in front of the archive may contain a header's signature, but not such a chain.
    """
    while at < goal:
        try:
            header = _header(source, r.Entry(b"", offset=at))
        except Damaged:
            return False
        *_, packed_size, _, _, _ = r.LOCAL.unpack_from(header)
        if packed_size == r.LONG and (wide := _zip64_field(header)):
            packed_size = int.from_bytes(wide[8:16], "little")
        at += len(header) + packed_size
    return at == goal
