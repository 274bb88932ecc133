"""A whole namespace as one tree object that needs no content store, and back."""

import errno

from msgspec import Raw

from backends.errors import Damaged, Refused, Unsupported
from backends.flux.disk.store import DiskStore
from backends.flux.edit import as_root
from backends.flux.objects.treeobj import (
    DIRECTORIES,
    MAX_INLINE,
    Dir,
    Dirref,
    Symlink,
    Val,
    Valref,
    decode,
    encode,
)
from backends.flux.tree import FluxTree
from backends.store import Store
from backends.tree import Tree

MAX_DEPTH = 256
MAX_ROLLED = 1 << 30


def roll_up(tree: Tree) -> bytes:
    """One `dir` object with every directory and value of a Flux tree inline."""
    if not isinstance(tree, FluxTree):
        raise Unsupported("only the tree of a Flux store can be rolled up")
    directories = tree.context.directories
    blobs = directories.blobs
    room = MAX_ROLLED

    def inline(entry: bytes, depth: int) -> bytes:
        nonlocal room
        _check_depth(depth)
        node = decode(entry)
        room -= sum(blobs.sizes(node.data)) * 4 // 3 if isinstance(node, Valref) else len(entry)
        if room < 0:
            raise Refused(errno.EFBIG, f"a rolled-up tree can have {MAX_ROLLED >> 30} GiB at most")
        if isinstance(node, Valref):
            node = Val(1, b"".join(map(blobs.load, node.data)))
        elif isinstance(node, DIRECTORIES):
            entries = {}
            for key, child in directories.open(entry).items():
                entries[key] = Raw(inline(bytes(child), depth + 1))
            node = Dir(1, entries)
        return encode(node)

    return inline(encode(Dirref(1, [tree.rootref])), 0)


def unroll(store: Store, rolled: bytes) -> None:
    """Make a rolled-up tree the head of a store on disk. The old head stays in the log."""
    if not isinstance(store, DiskStore):
        raise Unsupported("a tree can be unrolled only into a Flux store on disk")

    def spread(node: Dir, depth: int) -> Dirref:
        _check_depth(depth)
        entries = {}
        for key, entry in node.data.items():
            child = decode(entry)
            if isinstance(child, Dir):
                child = spread(child, depth + 1)
            elif not isinstance(child, Val | Symlink):
                raise Damaged("a rolled-up tree cannot refer to blobs")
            elif isinstance(child, Val) and len(child.data) > MAX_INLINE:
                starts = range(0, len(child.data), store.blob_size)
                child = Valref(
                    1, [store.put(child.data[at : at + store.blob_size]) for at in starts]
                )
            entries[key] = Raw(encode(child))
        return store.writer.flat(entries)

    root = decode(rolled)
    if not isinstance(root, Dir):
        raise Damaged("a rolled-up tree must be a dir object")
    store.advance(lambda: as_root(spread(root, 0)))


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise Refused(errno.ELOOP, f"a rolled-up tree can be {MAX_DEPTH} directories deep at most")
