"""The last resort for changes that no commit will take: plain files in a folder."""

import os
from pathlib import Path

from backends.changes import Content
from backends.errors import StoreError
from backends.tree import Reader
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

_PIECE = 1 << 20


def rescue(tree: WorkTree, folder: Path) -> list[bytes]:
    """Write each changed file below `folder`. Returns the paths whose old bytes were unreadable."""
    incomplete = []
    with tree.lock:
        for node in tree.overlay.ledger.uncommitted():
            if node.is_removed or not (node.draft or node.info.is_symlink):
                continue
            path = node.path() or b"hard-link-%x" % node.info.link
            if not _save(tree, node, os.path.join(os.fsencode(folder), path)):
                incomplete.append(path)
    os.sync()
    return incomplete


def _save(tree: WorkTree, node: Node, path: bytes) -> bool:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if node.draft is None:
        if not os.path.lexists(path):
            os.symlink(node.info.target, path)
        return True
    whole = True
    old: Reader | None = None
    extents = node.draft.extents
    try:
        old = tree.overlay.reader(node) if node.draft.uses_old else None
    except (StoreError, OSError):
        whole, extents = False, [extent for extent in extents if extent.data]
    content = Content(node.draft.size, extents, old)
    with open(path, "wb") as file:
        file.truncate(content.size)
        for extent in extents:
            for offset in range(extent.start, extent.end, _PIECE):
                # The store may be what has failed. The new bytes are worth having without it.
                try:
                    data = content.read(offset, min(_PIECE, extent.end - offset))
                except (StoreError, OSError):
                    whole = False
                    break
                file.seek(offset)
                file.write(data)
    os.utime(path, ns=(node.info.atime_ns, node.info.mtime_ns))
    return whole
