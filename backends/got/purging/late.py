"""Committing changes that were made before a purge, on the root that it has left."""

import stat
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from backends.changes import Change
from backends.common.paths import above
from backends.got.blobs import Ref
from backends.got.fs.gotfs import GotFS, new_info
from backends.got.fs.keys import info_key
from backends.got.fs.values import encode_info
from backends.tree import link_path


def apply_late(fs: GotFS, root: Ref, changes: Sequence[Change]) -> tuple[Ref, list[bytes]]:
    """Returns the new root, and the paths of the changes that went with the purged files.

    A change that needs a purged file, such as a rename or an append, shares its fate. A file whose
    bytes are all new is an ordinary one, and gets its directories back.
    """
    kept: list[Change] = []
    lacking: list[Change] = []
    for change in changes:
        if change.info is None or change.source is None or fs.stat(root, change.source):
            kept.append(change)
        elif change.content and all(extent.data for extent in change.content.extents):
            kept.append(replace(change, source=None, in_place=False))
        else:
            lacking.append(change)
    made = {change.path for change in kept if change.info}
    gone = {change.path for change in lacking}

    def has_file(change: Change) -> bool:
        if not (change.info and change.info.link):
            return True
        shared = link_path(change.info.link)
        return shared in made or (shared not in gone and fs.stat(root, shared) is not None)

    lacking += (change for change in kept if not has_file(change))
    kept = list(filter(has_file, kept))
    parents = {each for change in kept if change.info for each in above(change.path)}
    kept += (Change(x.path, x.info if x.path in parents else None) for x in lacking)
    root = fs.apply(root, kept)
    folder = encode_info(new_info(stat.S_IFDIR | 0o755))
    missing = {info_key(path): folder for path in parents if not fs.stat(root, path)}
    root = _with_names_counted(fs, fs.kv.edit(root, missing) if missing else root, made)
    return root, [x.path for x in lacking if x.info and not x.info.is_dir and x.path[:1] != b"/"]


def _with_names_counted(fs: GotFS, root: Ref, changed: set[bytes]) -> Ref:
    """The writer has counted the purged names of a hard-linked file too."""
    shared = {path: x for path in changed if path[:1] == b"/" and (x := fs.stat(root, path))}
    if not shared:
        return root
    infos = (fs.stat(root, name) for name in fs.link_names(root, shared))
    counts = Counter(info.link for info in infos if info)
    changes = [
        Change(path, replace(x, nlink=counts[x.link]) if counts[x.link] else None, path, None, True)
        for path, x in shared.items()
    ]
    return fs.apply(root, changes)
