"""From the changes of a commit to the entries that paths are to have."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress

from msgspec.structs import replace

from backends.changes import Change
from backends.common.paths import traced
from backends.errors import Damaged, Refused
from backends.flux.objects.links import link_of, text_of
from backends.flux.objects.treeobj import DIRECTORIES, EMPTY_DIR, Symlink, Val, encode
from backends.flux.objects.value import MAX_VALUE, Put, write_value
from backends.flux.tree import FluxTree, try_decode
from backends.tree import Info, join

MAX_RESTORED = 100 << 20  # the --size-limit with which Flux's rc1 restores a dump


class LargeValues:
    """The values that we have committed and that a system instance would drop."""

    def __init__(self) -> None:
        self._paths: set[bytes] = set()

    def record(self, changes: Sequence[Change]) -> None:
        places: dict[bytes, bytes | None] = {
            each.path: None for each in changes if each.content is not None or not each.in_place
        }
        places |= {each.source: each.path for each in changes if each.source and not each.content}
        self._paths = {new for path in self._paths if (new := traced(path, places))} | {
            each.path for each in changes if each.info and each.info.size > MAX_RESTORED
        }

    def notes(self) -> list[str]:
        names = sorted(map(os.fsdecode, self._paths))
        if not names:
            return []
        which = f"{names[0]} and {len(names) - 1} more are" if names[1:] else f"{names[0]} is"
        return [
            f"{which} over {MAX_RESTORED >> 20} MiB; a system instance of Flux drops such values "
            "when it restarts, so keep a copy elsewhere"
        ]


def admit(info: Info, largest: int = MAX_VALUE) -> None:
    if info.is_file:
        if info.size > largest:
            limit = "less than 2 GiB" if largest == MAX_VALUE else f"at most {largest >> 20} MiB"
            raise Refused(errno.EFBIG, f"a Flux value must have {limit} here; split the file")
    elif not (info.is_dir or info.is_symlink):
        raise Refused(errno.EPERM, "Flux holds only files, directories and symlinks")


def entries_for(
    change: Change, old: FluxTree, put: Put, blob_size: int
) -> Iterator[tuple[bytes, bytes | None]]:
    """(path, entry) in the order in which to set them; no entry means removal."""
    path, info, source = change.path, change.info, change.source
    if info is None:
        yield path, None
        return
    # A larger value that is stored already may stay, and move.
    admit(info if change.content is not None else replace(info, size=0))
    if change.content is not None:
        yield path, write_value(change.content, old.context.directories.blobs, put, blob_size)
    elif change.in_place or not path:
        return  # modes, owners and times are not kept
    elif source is not None:
        entry = old.entry(source)
        if entry is None:
            raise Refused(errno.ENOENT, "the source of a move is no longer in the store")
        yield path, entry
        yield from _moved_links(old, entry, source, path)
    elif info.is_symlink:
        yield path, encode(Symlink(1, link_of(info.target, path, old.context.namespace)))
    else:
        yield path, EMPTY_DIR if info.is_dir else encode(Val(1, b""))


def _moved_links(
    old: FluxTree, entry: bytes, source: bytes, path: bytes
) -> Iterator[tuple[bytes, bytes]]:
    """A symlink keeps its text when it moves, so the key that it names has to change."""
    home = old.context.namespace
    pending = [(entry, source, path)]
    while pending:
        entry, source, path = pending.pop()
        node = try_decode(entry)
        if isinstance(node, Symlink):
            text = text_of(node.data, source, home)
            if text != text_of(node.data, path, home):
                yield path, encode(Symlink(1, link_of(text, path, home)))
        elif isinstance(node, DIRECTORIES):
            with suppress(Damaged):  # an unreadable directory moves with its links unchanged
                directory = old.context.directories.open(entry)
                for key, child in directory.items():
                    if isinstance(try_decode(child), (Symlink, *DIRECTORIES)):
                        name = directory.name_for(key)
                        pending.append((bytes(child), join(source, name), join(path, name)))
