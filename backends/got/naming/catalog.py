"""The records that a store gathers without end: its snapshots, and what was deleted from it.

Every commit writes the refs, so those hold only the latest few records. The rest lie in a GotKV
tree. That is kept twice, as the refs are, since a snapshot that loses its name loses its data.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Literal

from msgspec import Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref, parse, ref_of
from backends.got.kv.gotkv import GotKV, LostRange
from backends.got.kv.nodes import Node, Nodes
from backends.got.packs.refs import Count, Entry, Refs

INLINE_MAX = 2048  # bytes of records in the refs
SNAPSHOT = b"snapshot/"
_COPIES = b"\0", b"\1"  # Each starts the values of one tree, so that the two share no node.

Kind = Literal["snapshot", "branch"]
Edits = Mapping[bytes, bytes]  # An empty value removes the record.


class Snapshot(Struct, frozen=True, array_like=True, gc=False):
    entry: Entry
    message: bytes = b""
    branch: bytes = b""  # on which it was taken, which versions 1 and 2 did not record
    author: bytes = b""


class Deletion(Struct, frozen=True, array_like=True):
    entry: Entry  # the snapshot, or the branch's last head
    time_ns: Count


_SNAPSHOT, _DELETION = Decoder(Snapshot), Decoder(Deletion)


def snapshots(blobs: Blobs, refs: Refs) -> dict[bytes, Snapshot]:
    found = records(blobs, refs, SNAPSHOT)
    return {key.removeprefix(SNAPSHOT): _snapshot(value) for key, value in found.items()}


def snapshot(blobs: Blobs, refs: Refs, name: bytes) -> Snapshot | None:
    key = SNAPSHOT + name
    value = records(blobs, refs, key, key + b"\0").get(key)
    return _snapshot(value) if value else None


def changed_snapshots(
    blobs: Blobs, old: tuple[Ref, ...], new: tuple[Ref, ...]
) -> Iterator[tuple[bytes, Snapshot | None]]:
    """Between two states of the trees, by their first copies. None is a deletion."""
    for delta in GotKV(blobs).diff(old[0], new[0]):
        if delta.key.startswith(SNAPSHOT):
            yield delta.key.removeprefix(SNAPSHOT), _snapshot(delta.new[1:]) if delta.new else None


def _snapshot(value: bytes) -> Snapshot:
    return parse(_SNAPSHOT, value, "the record of a snapshot")


def with_snapshots(blobs: Blobs, refs: Refs, new: Mapping[bytes, Snapshot]) -> Refs:
    return edited(blobs, refs, {SNAPSHOT + name: encode(each) for name, each in new.items()})


def deletions(blobs: Blobs, refs: Refs, kind: Kind, name: bytes) -> list[Deletion]:
    found = records(blobs, refs, _deleted(kind, name))
    return [parse(_DELETION, value, "the record of a deletion") for value in found.values()]


def with_deletion(blobs: Blobs, refs: Refs, kind: Kind, name: bytes, entry: Entry) -> Refs:
    key = _deleted(kind, name) + b"%016x" % entry.time_ns
    removal = {SNAPSHOT + name: b""} if kind == "snapshot" else {}
    return edited(blobs, refs, {key: encode(Deletion(entry, time.time_ns())), **removal})


def _deleted(kind: Kind, name: bytes) -> bytes:
    """The record has a hash of the name, so that the name itself can leave the store."""
    return f"deleted-{kind}/{ref_of(name)[:16].hex()}/".encode()


def records(blobs: Blobs, refs: Refs, start: bytes, end: bytes = b"") -> dict[bytes, bytes]:
    """Those from `start` up to `end`, or without that, those that begin with `start`."""
    end, found = end or start[:-1] + bytes([start[-1] + 1]), {}
    for root in refs.catalog:
        try:
            found = {key: value[1:] for key, value in GotKV(blobs).items(root, start, end)}
            break
        except Damaged as error:
            if root == refs.catalog[-1]:
                raise Damaged(f"the list of snapshots is damaged: {error}") from None
    found |= {key: value for key, value in inline(refs).items() if start <= key < end}
    return {key: value for key, value in found.items() if value}


def inline(refs: Refs) -> dict[bytes, bytes]:
    """The records in the refs themselves, which override those in the trees."""
    return {
        SNAPSHOT + name: encode(Snapshot(entry, refs.old_messages.get(name, b"")))
        for name, entry in refs.old_snapshots.items()
    } | refs.records


def edited(blobs: Blobs, refs: Refs, edits: Edits) -> Refs:
    """Even with no edits, this leaves the refs small, whichever version wrote them."""
    records = {
        key: value for key, value in {**inline(refs), **edits}.items() if value or refs.catalog
    }
    refs = replace(refs, old_snapshots={}, old_messages={}, records=records)
    if sum(len(key) + len(value) for key, value in records.items()) > INLINE_MAX:
        # A damaged tree must not stop commits. The records wait in the refs for a repair.
        with suppress(Damaged):
            return replace(refs, records={}, catalog=_written(blobs, refs.catalog, records))
    return refs


def _written(blobs: Blobs, roots: tuple[Ref, ...], edits: Edits) -> tuple[Ref, ...]:
    kv = GotKV(blobs)
    return tuple(
        kv.edit(root, {key: mark + value if value else None for key, value in edits.items()})
        for root, mark in zip(roots or [kv.empty()] * len(_COPIES), _COPIES, strict=False)
    )


def needed_blobs(blobs: Blobs, refs: Refs) -> Iterator[Ref]:
    nodes = Nodes(blobs)
    for root in refs.catalog:
        yield root
        yield from _below(nodes, nodes.root(root))


def _below(nodes: Nodes, node: Node) -> Iterator[Ref]:
    for index, ref in enumerate(node.values if node.level else ()):
        yield ref
        yield from _below(nodes, nodes.child(node, index))


def fault(blobs: Blobs, refs: Refs) -> str | None:
    try:
        list(needed_blobs(blobs, refs))
    except Damaged as error:
        return f"a copy of the list of snapshots is damaged: {error}"
    return None


def mended(blobs: Blobs, refs: Refs) -> Refs:
    """With sound trees, of the records that either copy still has."""
    if not fault(blobs, refs):
        return refs
    found = {key: value[1:] for root in refs.catalog for key, value in _readable(blobs, root)}
    return replace(refs, catalog=_written(blobs, (), found) if found else ())


def _readable(blobs: Blobs, root: Ref) -> Iterator[tuple[bytes, bytes]]:
    start: bytes | None = b""
    while start is not None:
        try:
            yield from GotKV(blobs).items(root, start)
            return
        except Damaged as error:
            start = error.upper if isinstance(error, LostRange) else None
