"""Finding the dead bytes of an archive: those that belong to no entry that is still needed."""

from collections.abc import Iterable
from itertools import pairwise

from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog
from backends.zip.history import HISTORY_KEY, History, read_root, root_key
from backends.zip.read.contents import Contents
from backends.zip.write.first_header import is_stand_in
from backends.zip.write.prefix import header_of, prefix_length

# By how much local extra fields are commonly longer than the central ones: padding, or more times.
_SLACK = 11


def dead_bytes(catalog: Catalog, contents: Contents, history: History) -> int:
    """About what gc would free. It reads directories, and the header before each gap."""
    source = contents.source
    directories = [catalog.visible()]
    directories += (read_root(catalog, contents, each).directory for each in history.root_ids())
    live = {e.offset: e for each in directories for e in each.entries() if not is_stand_in(e)}
    if needed := [*map(root_key, history.root_ids())]:
        own = map(catalog.directory.entry, catalog.positions([*needed, HISTORY_KEY]))
        live |= {entry.offset: entry for entry in own}
    starts = [*sorted(each for each in live if each < contents.end), contents.end]
    dead = starts[0] - prefix_length(source, starts[0])
    for start, following in pairwise(starts):
        entry = live[start]
        room = following - start - entry.packed_size
        room -= r.DESCRIPTOR64.size if entry.flags & r.HAS_DESCRIPTOR else 0
        extra = len(entry.extra) + r.LOCAL_ZIP64.size * entry.zip64 + _SLACK
        if room > r.LOCAL.size + len(entry.name) + extra:
            dead += max(room - r.local_length(source.read(start, r.LOCAL.size)), 0)
    return dead


def is_dense(contents: Contents, entries: Iterable[r.Entry], reach: int) -> bool:
    """True if these entries fill the file from `reach` up to the directory."""
    for entry in sorted(entries, key=lambda each: each.offset):
        if entry.offset > reach:
            return False
        # Check the size first: a damaged one would seem to cover the dead bytes behind it.
        contents.check_extent(entry.name, entry)
        length = len(header_of(contents.source, entry)) + entry.packed_size
        length += r.DESCRIPTOR64.size if entry.flags & r.HAS_DESCRIPTOR else 0
        reach = max(reach, entry.offset + length)
    return contents.end <= reach
