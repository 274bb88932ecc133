"""Snapshots and former heads, kept as entries under .fusefs.

Committed data never moves, so a copy of a central directory is an immutable root.
"""

import stat
import time
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from backends.errors import Damaged, Unsupported
from backends.store import Root
from backends.tree import BytesReader
from backends.zip.format.catalog import Catalog
from backends.zip.format.central_directory import MAX_SIZE, CentralDirectory
from backends.zip.format.records import DEFLATED, Entry
from backends.zip.read.contents import Contents
from backends.zip.write.output import Output
from backends.zip.write.plan import new_entry

VERSION = 2  # Version 1 is the same without messages.
HISTORY_KEY = b".fusefs/history.json"
_MAX_HISTORY = 64 << 20

Id = Annotated[str, Meta(pattern="^[0-9a-f]{32}$", max_length=32)]


class Kept(Struct, frozen=True, omit_defaults=True):
    id: Id
    time_ns: Annotated[int, Meta(ge=0, lt=(1 << 63) - 1)]
    message: str = ""

    @property
    def root(self) -> Root:
        return Root(self.id, self.time_ns, self.message)


class _Versioned(Struct, frozen=True):
    version: int


class History(Struct, frozen=True, dict=True):
    version: int = VERSION
    snapshots: dict[str, Kept] = {}
    former_heads: list[Kept] = []
    # An id is the digest of a directory, offsets included. When gc moves the entries, this leads
    # from the new digest to the id that people know.
    ids: dict[Id, Id] = {}
    # The offset of the entry that holds this history. If the entry is found elsewhere, another
    # program has moved the entries, and the offsets in the roots are wrong.
    offset: int = 0

    def roots(self) -> list[Kept]:
        """Newest first."""
        kept = [*self.snapshots.values(), *self.former_heads]
        return sorted(kept, key=lambda each: each.time_ns, reverse=True)

    def root_ids(self) -> list[str]:
        return list(dict.fromkeys(each.id for each in self.roots()))

    @cached_property
    def kept_ids(self) -> frozenset[str]:
        return frozenset(self.root_ids())

    def keeping(self, keep_ns: int) -> "History":
        """Without the former heads that are older than `keep_ns`."""
        oldest = time.time_ns() - keep_ns
        young = [kept for kept in self.former_heads if keep_ns and kept.time_ns >= oldest]
        return replace(self, former_heads=young)


def root_key(root_id: str) -> bytes:
    return b".fusefs/roots/" + root_id.encode()


def _read(catalog: Catalog, contents: Contents, key: bytes, limit: int) -> bytes:
    if key not in catalog.own:
        raise Damaged(f"{key.decode()} is missing")
    entry = catalog.directory.entry(catalog.own[key])
    if entry.size > limit:
        raise Damaged(f"{key.decode()} is over the limit of {limit >> 20} MiB")
    return contents.read(key, entry)


def read_history(catalog: Catalog, contents: Contents) -> History:
    if HISTORY_KEY not in catalog.own:
        return History()
    text = _read(catalog, contents, HISTORY_KEY, _MAX_HISTORY)
    try:
        version = msgspec.json.decode(text, type=_Versioned).version
        if version > VERSION:
            raise Unsupported(
                f"{contents.source.location} has snapshots of version {version}, "
                "from a newer fusefs; upgrade"
            )
        history = msgspec.json.decode(text, type=History)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise Damaged(f"{HISTORY_KEY.decode()} does not parse: {error}") from None
    if history.offset != catalog.directory.entry(catalog.own[HISTORY_KEY]).offset:
        raise Damaged("another program has rewritten the archive")
    return history


def read_root(catalog: Catalog, contents: Contents, root_id: str) -> Catalog:
    # Each record has a local header in this file, so a root cannot be much larger than that.
    limit = min(MAX_SIZE, _MAX_HISTORY + 8 * contents.source.version().size)
    records = _read(catalog, contents, root_key(root_id), limit)
    try:
        return catalog.for_records(records)
    except Damaged as error:
        raise Damaged(f"root {root_id} is damaged: {error}") from None


def write_history(
    output: Output,
    history: History,
    roots: Mapping[str, CentralDirectory],
    present: Iterable[bytes],
) -> dict[bytes, Entry | None]:
    """Write `history` and the `roots`. Returns the edits to the own entries that are `present`."""
    needed = set(map(root_key, history.root_ids()))
    edits: dict[bytes, Entry | None] = {key: None for key in present if key not in needed}
    for root_id, directory in roots.items():
        edits[root_key(root_id)] = write_root(output, root_id, directory)
    if needed:
        history = replace(history, version=VERSION, offset=output.position)
        text = BytesReader(msgspec.json.encode(history))
        entry = edits[HISTORY_KEY] = _own_entry(HISTORY_KEY, text.size)
        output.add(entry, text)
    return edits


def _own_entry(key: bytes, size: int) -> Entry:
    return new_entry(key, size, stat.S_IFREG | 0o644, time.time_ns())


def write_root(output: Output, root_id: str, directory: CentralDirectory) -> Entry:
    from zlib_ng import zlib_ng

    entry = _own_entry(root_key(root_id), directory.size)
    deflater, parts = zlib_ng.compressobj(2, wbits=-15), []
    for chunk in directory.chunks():
        entry.crc = zlib_ng.crc32(chunk, entry.crc)
        parts.append(deflater.compress(chunk))
    parts.append(deflater.flush())
    entry.method, entry.packed_size = DEFLATED, sum(map(len, parts))
    output.begin(entry)
    output.write_all(parts)
    return entry
