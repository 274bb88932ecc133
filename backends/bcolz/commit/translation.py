"""From changes to the mount's tree to changes to the host folder, a directory at a time."""

import errno
from collections import defaultdict
from collections.abc import Sequence

from backends.bcolz.commit.context import CommitContext, DirectoryContext
from backends.bcolz.commit.datasets import NestedDataset
from backends.bcolz.commit.edits import Edits
from backends.bcolz.commit.planner import DirectoryPlanner
from backends.bcolz.format.marker import Marker
from backends.bcolz.view import View
from backends.changes import Change
from backends.common.paths import ancestors, split
from backends.errors import Refused
from backends.folder.host import is_confined, shown
from backends.tree import join


def translate(changes: Sequence[Change], view: View, marker: Marker, edits: Edits) -> None:
    by_directory: dict[bytes, dict[bytes, Change]] = defaultdict(dict)
    for change in changes:
        if not is_confined(change.path):
            raise Refused(errno.EINVAL, f"a store cannot hold the path {shown(change.path)}")
        if change.path:
            parent, name = split(change.path)
            by_directory[parent][name] = change
        else:
            edits.add(change)
    leading: dict[bytes, set[bytes]] = defaultdict(set)  # the names on the way to a change
    for path in by_directory:
        for each in (*ancestors(path), path)[1:]:
            leading[split(each)[0]].add(split(each)[1])

    context = CommitContext(view, marker, edits, changes)
    datasets: list[NestedDataset] = []
    pending = [DirectoryPlanner(context, DirectoryContext(b"", b"", b"", view.root()))]
    while pending:
        planner = pending.pop()
        directory = planner.directory
        if directory.nested and not directory.field:
            datasets.append(directory.nested)
        inner = planner.apply(by_directory.get(directory.path, {}))
        for name in leading.get(directory.path, set()) - inner.keys():
            below = join(directory.path, name)
            if found := planner.enter(name):
                inner[name] = found
            elif any(each.info and each.path.startswith(below + b"/") for each in changes):
                raise Refused(errno.ENOTDIR, f"{shown(below)} is no longer a directory")
        pending += inner.values()
    for dataset in datasets:
        dataset.finish()
