"""Rewriting an archive without the bytes that no root needs.

Commits only append, so deleted and replaced entries stay in the file. Moving the live ones down in
place could not survive a crash, and would pull data from under open readers. So they are copied to
a new file, which is renamed over the old one when it is complete. Data is copied still compressed
and with its old CRC, so damage stays evident. Each root keeps its id, through `History.ids`.

The new file has the head's entries in the order of its directory, which is the order in which
streaming readers then meet them, and has ZIP64 only where a value needs it.
"""

from contextlib import closing
from itertools import islice, pairwise

from msgspec.structs import replace

from backends.store import Progress
from backends.zip.dead import is_dense
from backends.zip.format import records as r
from backends.zip.format.central_directory import CentralDirectory
from backends.zip.format.locate import Placement
from backends.zip.history import History, read_root, write_history, write_root
from backends.zip.read.decoders import Packed
from backends.zip.read.tree import digest
from backends.zip.write.archive import Archive
from backends.zip.write.first_header import has_own_header, is_stand_in
from backends.zip.write.leaders import LEADERS, must_move_to_front
from backends.zip.write.output import CHUNK, Output
from backends.zip.write.prefix import header_of, prefix_length, zip64_field
from backends.zip.write.writer import Replacement

# An entry's offset, name and packed size. The offset alone does not identify an entry, because the
# first header in the file may have served several.
Place = tuple[int, bytes, int]


class Compaction:
    def __init__(self, archive: Archive, history: History, first_offset: int | None) -> None:
        """Keep the head and the roots of `history`. `first_offset`: see `find_offset`."""
        archive.writer.check_untouched(by_name=True)
        self._archive, self._history = archive, history
        catalog = self._catalog = archive.catalog
        self._contents = archive.contents
        present = {key: entry for key in LEADERS if (entry := catalog.entry(key))}
        if late := {key: each for key, each in present.items() if must_move_to_front(catalog, key)}:
            catalog = catalog.edited(late, leaders=list(late))
        self._head = catalog.visible()
        self._entries = _by_place(self._head)
        self._is_in_order = not late and all(a < b for a, b in pairwise(self._entries))
        self._has_leader = any(name in LEADERS for _, name, _ in islice(self._entries, 2))
        for root_id in history.root_ids():
            self._entries |= _by_place(self._root(root_id))
        hidden = [*catalog.own.values(), *(catalog.unnamed if catalog.own else ())]
        self._present = [*self._entries.values(), *map(catalog.directory.entry, hidden)]
        offsets = [each.offset for each in self._present]
        offsets += (catalog.directory.entry(each).offset for each in catalog.unnamed)
        offsets.append(self._contents.end if first_offset is None else first_offset)
        self._prefix = prefix_length(self._contents.source, min(offsets))
        self._program, self._comment, self._trailer = self._prefix, archive.comment, archive.trailer

    def _root(self, root_id: str) -> CentralDirectory:
        return read_root(self._catalog, self._contents, root_id).directory

    def is_needed(self) -> bool:
        """True if the file, read from front to back, is not what its directory says."""
        if self._has_leader and not self._is_in_order:
            return True
        return not is_dense(self._contents, self._present, self._prefix)

    def would_change(self) -> bool:
        directory = self._catalog.directory
        tail = r.pack_tail(directory.count, self._contents.end, directory.size, b"")
        return (
            self.is_needed()
            or not self._is_in_order
            or self._archive.writer.tail[:4] != tail[:4]
            or any(e.zip64 and not e.is_large and e.offset < r.LONG for e in self._present)
        )

    def leave_out_surroundings(self) -> bool:
        """Drop the program in front, the comment and the trailer. False if there are none."""
        had_any = bool(self._prefix or self._comment or self._trailer)
        self._program, self._comment, self._trailer = 0, b"", b""
        return had_any

    def run(self, head_id: str, progress: Progress, unasked: bool = False) -> int:
        """Returns the bytes freed. If `unasked`, the file keeps its owner and trailing bytes."""
        archive, source = self._archive, self._contents.source
        before, moved = source.version().size, {}
        self._present.clear()
        with closing(Replacement(archive.location, same_owner=unasked)) as new:
            output, program = new.output, Packed(source, 0, self._program)
            output.write_all(iter(lambda: program.read(CHUNK), b""))
            for place in list(self._entries):
                moved[place] = output.position
                self._copy(self._entries.pop(place), output, progress)
            head = _relocated(self._head, moved)
            ids, own = {digest(head): head_id}, []
            for root_id in self._history.root_ids():
                directory = _relocated(self._root(root_id), moved)
                ids[digest(directory)] = root_id
                own.append(write_root(output, root_id, directory))
            own += filter(
                None, write_history(output, replace(self._history, ids=ids), {}, ()).values()
            )
            directory = head.plus([r.pack_central(each) for each in own])
            placement = _finish(output, directory, self._comment, self._trailer * unasked)
            archive.replace_file(new, self._catalog.for_records(directory.joined()), placement)
        return max(before - output.position, 0)

    def _copy(self, entry: r.Entry, output: Output, progress: Progress) -> None:
        source = self._contents.source
        header = header_of(source, entry)
        entry.narrow()
        is_mimetype = entry.name == r.MIMETYPE and output.position == self._program
        if entry.offset == self._prefix and not has_own_header(source, entry):
            output.write(r.pack_local(replace(entry, offset=output.position, extra=b""), b""))
        else:
            output.write(_moved_header(header, entry, output.position, is_mimetype))
        for piece in self._contents.packed(entry.name, entry):
            output.write(piece)
            progress(len(piece))
        if entry.flags & r.HAS_DESCRIPTOR:
            values = (r.DESCRIPTOR_SIGNATURE, entry.crc, entry.packed_size, entry.size)
            output.write((r.DESCRIPTOR64 if entry.is_large else r.DESCRIPTOR).pack(*values))


def _finish(
    output: Output, directory: CentralDirectory, comment: bytes, trailer: bytes
) -> Placement:
    start = output.position
    tail = r.pack_tail(directory.count, start, directory.size, comment) + trailer
    output.write_all([*directory.chunks(), tail])
    end = output.position
    free = end if trailer else start
    return Placement(start=start, tail=tail, comment=comment, trailer=trailer, free=free, end=end)


def _place(entry: r.Entry) -> Place:
    return entry.offset, entry.name, entry.packed_size


def _by_place(directory: CentralDirectory) -> dict[Place, r.Entry]:
    return {_place(entry): entry for entry in directory.entries() if not is_stand_in(entry)}


def _relocated(directory: CentralDirectory, moved: dict[Place, int]) -> CentralDirectory:
    records, count = bytearray(), 0
    for entry in directory.entries():
        if not is_stand_in(entry):
            entry.offset = moved[_place(entry)]
            entry.narrow()
            records += r.pack_central(entry)
            count += 1
    return CentralDirectory.of(bytes(records), count)


def _moved_header(header: bytes, entry: r.Entry, offset: int, is_bare: bool) -> bytes:
    """The header keeps its bytes, apart from its ZIP64 field and the padding that aligns it."""
    signature, needed, flags, method, time, crc, *sizes, name_length, _ = r.LOCAL.unpack_from(
        header
    )
    name_end = r.LOCAL.size + name_length
    extra = header[name_end:]
    if r.ZIP64_VERSION in (needed, entry.needed) and not entry.is_large:
        needed = entry.needed  # LibreOffice compares the two
    if (zip64_field(header) is not None) != entry.is_large:
        extra = r.without_fields(extra, (r.ZIP64_FIELD,))
        crc, sizes = entry.crc, [entry.packed_size, entry.size]
        if entry.is_large:
            extra = r.LOCAL_ZIP64.pack(r.ZIP64_FIELD, 16, entry.size, entry.packed_size) + extra
            needed, sizes = max(needed, r.ZIP64_VERSION), [r.LONG, r.LONG]
    was_aligned = (entry.offset + len(header)) % r.ALIGNMENT == 0
    if is_bare and not entry.is_large:
        extra = b""
    elif (
        was_aligned
        and method == r.STORED
        and not entry.name.endswith(b"/")
        and (offset + name_end + len(extra)) % r.ALIGNMENT
        and len(header) < r.SHORT
    ):
        extra = r.without_fields(extra, (r.PADDING_FIELD,))
        extra += r.padding(offset + name_end + len(extra))
    values = (signature, needed, flags, method, time, crc, *sizes, name_length, len(extra))
    return r.LOCAL.pack(*values) + header[r.LOCAL.size : name_end] + extra
