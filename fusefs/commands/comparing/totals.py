"""A diff added up by folder."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from msgspec import Struct, field

from backends.tree import Difference, Tree
from fusefs.commands.comparing.renames import Rename


class Totals(Struct):
    """By the kind of change."""

    files: Counter[str] = field(default_factory=Counter)
    sizes: Counter[str] = field(default_factory=Counter)


def by_folder(
    old: Tree, new: Tree, changes: Iterable[Difference | Rename], depth: int | None
) -> dict[bytes, Totals]:
    """Each file counts in its own folder, or the one above it that is `depth` names deep.

    It counts with its new path and size, unless it is gone. Folders themselves do not count.
    """
    found = defaultdict[bytes, Totals](Totals)
    for change in changes:
        paths = [to for _, to in change.files] if isinstance(change, Rename) else [change.path]
        for path in paths:
            kind, before, after = change.kind, old.stat(path), new.stat(path)
            if before and after and before.is_dir != after.is_dir:
                # Of a file and a folder that have changed places, only the file counts.
                kind, after = ("D", None) if after.is_dir else ("A", after)
            if (info := after or before) and not info.is_dir:
                totals = found[b"/".join(path.split(b"/")[:-1][:depth])]
                totals.files[kind] += 1
                totals.sizes[kind] += info.size
    return dict(sorted(found.items()))
