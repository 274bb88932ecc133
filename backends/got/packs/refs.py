"""The one file that moves: every branch, the catalog, and the tables that lead to their blobs."""

from typing import Annotated

from msgspec import Meta, Raw, Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from backends.errors import Damaged, Unsupported
from backends.got.blobs import REF_SIZE, parse, ref_of
from backends.got.packs.files import FileKind
from backends.got.packs.marker import VERSION, require_known
from backends.got.packs.table import Table

Hash = Annotated[bytes, Meta(min_length=REF_SIZE, max_length=REF_SIZE)]
Count = Annotated[int, Meta(ge=0, lt=1 << 62)]
Id = Annotated[bytes, Meta(min_length=12, max_length=12)]

JOURNAL = "journal"  # the one feature that a store may require
_PURGES = "purges"
JOURNAL_ENDS = range(4096, 64 << 20)


class Run(Struct, frozen=True, array_like=True, gc=False):
    """A file with tables: a recent pack, a journal, or an index of full packs."""

    file: Id
    places: Table
    pieces: Table

    def __post_init__(self) -> None:
        # A journal's frames are read in one piece.
        ends = self.places.offset, self.pieces.offset
        if self.file[-1] == FileKind.JOURNAL and not all(end in JOURNAL_ENDS for end in ends):
            raise ValueError("a journal cannot end there")


class Entry(Struct, frozen=True, array_like=True):
    """A commit or a snapshot. A purge gives it another root, and it still equals its old self.

    So other writers, and other copies of the store, know it in a log that has been rewritten.
    """

    root: Hash
    time_ns: Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
    was: Hash | None = None  # the root that it had before its first purge

    @property
    def first_root(self) -> bytes:
        return self.was or self.root

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Entry)
            and self.time_ns == other.time_ns
            and self.first_root == other.first_root
        )

    def __hash__(self) -> int:
        return hash(self.time_ns)


class Branch(Struct, frozen=True, array_like=True):
    head: Entry
    length: Count  # of its log, with the head
    log: Hash  # the newest log page


class Retired(Struct, frozen=True, array_like=True):
    """A branch that was deleted or replaced, whose roots gc keeps for as long as any others."""

    name: bytes
    branch: Branch
    time_ns: Count


class Refs(Struct, frozen=True, array_like=True):
    version: Annotated[int, Meta(ge=1)] = VERSION
    generation: Count = 0
    epoch: bytes = b""  # changes whenever blobs may have left the store
    whole: bool = True  # a tree node in the tables implies all that is below it
    branches: dict[bytes, Branch] = {}
    retired: tuple[Retired, ...] = ()
    old_snapshots: dict[bytes, Entry] = {}  # Version 3 has these in its catalog.
    runs: tuple[Run, ...] = ()  # newest first
    # Version 1 ends here.
    old_messages: dict[bytes, bytes] = {}  # of those snapshots
    compress: str = ""  # how new data is compressed, unless a writer is told otherwise
    required: tuple[str, ...] = ()  # features without which the store cannot be used
    optional: dict[str, Raw] = {}  # records of other features, which every writer carries over
    # Version 2 ends here.
    records: dict[bytes, bytes] = {}  # the latest edits to the catalog
    catalog: Annotated[tuple[Hash, ...], Meta(max_length=2)] = ()  # the roots of its two copies


class _Version(Struct, array_like=True):
    version: int


_REFS, _VERSION, _COUNT = Decoder(Refs), Decoder(_Version), Decoder(int)


def purges(refs: Refs) -> int:
    """How many the store has had."""
    stored = refs.optional.get(_PURGES)
    return 0 if stored is None else parse(_COUNT, bytes(stored), "the count of purges")


def with_one_more_purge(refs: Refs) -> Refs:
    return replace(refs, optional=refs.optional | {_PURGES: Raw(encode(purges(refs) + 1))})


def encode_refs(refs: Refs) -> bytes:
    body = encode(refs)
    return ref_of(body) + body


def decode_refs(data: bytes | None, name: str) -> Refs:
    if data is None:
        raise Damaged(f"{name} is missing")
    if ref_of(data[REF_SIZE:]) != data[:REF_SIZE]:
        raise Damaged(f"{name} fails its checksum")
    require_known(parse(_VERSION, data[REF_SIZE:], name).version, "the store")
    refs = parse(_REFS, data[REF_SIZE:], name)
    for feature in refs.required:
        if feature != JOURNAL:
            raise Unsupported(f"the store uses the feature {feature!r}; upgrade fusefs")
    return refs
