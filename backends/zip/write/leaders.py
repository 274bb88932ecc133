"""The entries that programs look for only at the start of an archive."""

from itertools import islice

from backends.zip.format import records as r
from backends.zip.format.catalog import Catalog

# Java's JarInputStream finds this only as the first entry, or as the second after its directory.
MANIFEST = b"META-INF/MANIFEST.MF"
LEADERS = (r.MIMETYPE, MANIFEST)


def is_in_front(catalog: Catalog, key: bytes) -> bool:
    """True if the directory has this leader where programs look for it."""
    front = islice(catalog.directory.positions(), LEADERS.index(key) + 1)
    return catalog.index.get(key) in list(front)


def must_move_to_front(catalog: Catalog, key: bytes) -> bool:
    """True of a leader that is new, or that the directory lists too late through no one's choice.

    That is one that the file has in front all the same, or one of ours at the end, in ZIP64 form.
    """
    if key not in LEADERS or is_in_front(catalog, key):
        return False
    if key == MANIFEST and catalog.index.get(r.MIMETYPE) is not None:
        return False
    old = catalog.entry(key)
    if old is None or (old.zip64 and old.made_by == r.MADE_BY):
        return True
    earlier = (each for each in catalog.directory.entries() if each.offset < old.offset)
    return next(islice(earlier, LEADERS.index(key), None), None) is None
