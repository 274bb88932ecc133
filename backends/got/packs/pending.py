"""Changes that one process has stored, and that another is to take into the refs.

The record holds a small change's blobs itself, so that it takes one write to store and one read to
take in. For a large one it names runs, in files that carry the owner's tag. gc spares those files
and the record for as long as that tag is a writer's, and frees them afterwards.

gc does not spare older blobs that the change reuses. A record is sound as it stands only while the
refs have its epoch; after that, whoever takes it must look for each blob that it needs.
"""

from typing import Annotated

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder, encode

from backends.errors import Damaged
from backends.got.blobs import BLOB_MAX, REF_SIZE, parse, ref_of
from backends.got.packs.files import Files
from backends.got.packs.marker import require_known
from backends.got.packs.pack import PIECE
from backends.got.packs.refs import Hash, Run
from backends.got.packs.writers import PendingName

INLINE_MAX = 1 << 20


class Inline(Struct, frozen=True, array_like=True, gc=False):
    ref: Hash
    stored: bytes
    size: Annotated[int, Meta(ge=0, le=BLOB_MAX)]


class Pending(Struct, frozen=True, array_like=True):
    version: int  # of the format
    epoch: bytes
    blobs: tuple[Inline, ...]
    pieces: tuple[Annotated[bytes, Meta(min_length=PIECE.size, max_length=PIECE.size)], ...]
    runs: tuple[Run, ...]
    change: bytes  # what to do with those blobs, which is for the owner and the taker to agree on


_PENDING = Decoder(Pending)


def save(files: Files, name: PendingName, record: Pending) -> None:
    body = encode(record)
    sealed = files.cipher.seal_padded(name.path.encode(), ref_of(body) + body)
    files.writers.write_pending(name, sealed)


def load(files: Files, name: PendingName) -> Pending | None:
    """None if it is not there."""
    data = files.load(name.path).data
    if data is None:
        return None
    try:
        data = files.cipher.open_padded(name.path.encode(), data)
    except Damaged:
        raise Damaged(f"{name.path} fails authentication") from None
    if ref_of(data[REF_SIZE:]) != data[:REF_SIZE]:
        raise Damaged(f"{name.path} fails its checksum")
    record = parse(_PENDING, data[REF_SIZE:], name.path)
    require_known(record.version, name.path)
    return record
