"""Bringing back an older state: the whole tree, or some of its paths."""

import errno
import os
from collections import deque
from collections.abc import Sequence

from backends.common.paths import above, ancestors, split
from backends.errors import Refused, StoreError
from backends.facets import History
from backends.store import Store
from backends.tree import Info, Tree
from fusefs.commands.copy import CopyJob, TreeCopy
from fusefs.commands.destination import Rules
from fusefs.commands.paths import inside
from fusefs.worktree.node import Node


def restore(store: Store, tree: Tree, paths: Sequence[bytes] = ()) -> None:
    """Make the head equal to `tree`, or only at and below `paths`. The old head stays in the log.

    It is one commit, made only if every path can be brought back.
    """
    history, wanted = History.of(store), {inside(b"", path) for path in paths}
    if not wanted or b"" in wanted:
        history.restore(tree)
        return
    found = {path: _existing(tree, path) for path in sorted(wanted)}
    copy = TreeCopy(CopyJob(tree, Rules(delete=True, exact=True)), store, lambda _: None)
    destination, made = copy.destination, list[tuple[Info, Node]]()
    for path, info in found.items():
        if wanted.isdisjoint(above(path)):
            node = copy.put(path, info, _directory_for(copy, path, made))
            if info.is_dir:
                deque(copy.fill(path, info, node), maxlen=0)
    if problem := next(iter(copy.problems), None):
        raise StoreError(f"cannot restore {os.fsdecode(problem.path or b'')}: {problem.reason}")
    for info, node in made:
        destination.set_metadata(info, node)
    if destination.committer.uncommitted()[0]:
        history.keep_head()
        destination.commit()


def _existing(tree: Tree, path: bytes) -> Info:
    info = tree.stat(path)
    if info is None:
        raise Refused(
            errno.ENOENT,
            f"that revision has no '{os.fsdecode(path)}'; "
            "'fusefs log TARGET PATH' lists the roots that changed it",
        )
    return info


def _directory_for(copy: TreeCopy, path: bytes, made: list[tuple[Info, Node]]) -> Node:
    """The directory that `path` is in. Those that are missing are made, and added to `made`."""
    tree = copy.destination.tree
    directory = tree.root
    for each in ancestors(path)[1:]:
        node = tree.lookup(directory, split(each)[1])
        if node is None:
            info = _existing(copy.source, each)
            node = copy.put(each, info, directory)
            made.append((info, node))
        elif not node.info.is_dir:
            raise Refused(
                errno.ENOTDIR,
                f"'{os.fsdecode(each)}' is no longer a directory; move it away, or restore it too",
            )
        directory = node
    return directory
