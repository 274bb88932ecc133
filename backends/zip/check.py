"""Finding the entries that cannot be read."""

from collections import Counter
from collections.abc import Iterator

from backends.errors import Damaged, Refused, Unsupported
from backends.store import Problem, Progress
from backends.zip.format.catalog import Catalog
from backends.zip.format.records import LOCAL, Entry
from backends.zip.read.crc import Identity, identity
from backends.zip.read.decoders import DECODERS, method_name, method_of
from backends.zip.read.tree import ZipTree


def unsupported_methods(catalog: Catalog) -> list[str]:
    if catalog.methods <= DECODERS.keys():
        return []
    counts: Counter[int] = Counter()
    for _, position in catalog.index.items():
        entry = catalog.directory.entry(position)
        try:
            counts[method_of(entry)] += 1
        except Damaged:
            counts[entry.method] += 1
    return [
        f"{count} {'entry uses' if count == 1 else 'entries use'} {method_name(method)}, "
        "which is not supported"
        for method, count in sorted(counts.items())
        if method not in DECODERS
    ]


def check_tree(
    tree: ZipTree,
    revision: str | None,
    faults: dict[Identity, str | None] | None,
    progress: Progress,
) -> Iterator[Problem]:
    """`faults` spares reading an entry again for each root that has it."""
    directory = tree.catalog.directory
    for key, position in tree.catalog.index.items():
        entry = directory.entry(position)
        if faults is None:
            reason = _fault(tree, entry, progress)
        elif identity(entry) in faults:
            reason = faults[identity(entry)]
        else:
            reason = faults[identity(entry)] = _fault(tree, entry, progress)
        # Names are compared only in the head: the first entry of an older root may have given its
        # header to a directory (see write/first_header.py).
        if not reason and revision is None and not _has_its_name(tree, entry):
            reason = "its local header has another name than the directory"
        if reason:
            yield Problem(key.removesuffix(b"/"), reason, revision)


def _fault(tree: ZipTree, entry: Entry, progress: Progress) -> str | None:
    try:
        for piece in tree.contents.pieces(entry):
            progress(len(piece))
    except (Damaged, Refused, Unsupported) as error:
        return str(error)
    except OSError as error:
        return error.strerror
    return None


def _has_its_name(tree: ZipTree, entry: Entry) -> bool:
    name = tree.contents.source.read(entry.offset + LOCAL.size, len(entry.name))
    return name.replace(b"\\", b"/") == entry.name.replace(b"\\", b"/")
