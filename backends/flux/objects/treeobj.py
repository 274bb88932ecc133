"""The six tree objects of Flux RFC 11, and blobrefs.

An *entry* is one encoded tree object. A directory keeps its entries encoded until they are needed,
so one that cannot be understood spoils no other, and survives a rewrite of the directory.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from backends.errors import Damaged
from backends.tree import Bytes

PRIMARY = "primary"
MAX_BLOB = 1 << 30  # the default of Flux's content.blob-size-limit
MAX_BUCKETS = 1 << 20
MAX_INLINE = 54  # Flux moves a value into a blob once its base64 passes 72 characters

_Data = TypeVar("_Data", bytes, memoryview)
HashName = Literal["sha1", "sha256"]
BLOBREF = re.compile(r"\A(?:sha1-[0-9a-f]{40}|sha256-[0-9a-f]{64})\Z")
Blobref = Annotated[str, Meta(pattern=BLOBREF.pattern)]
# What msgspec raises for bad JSON, bad UTF-8 and nesting that would exhaust the stack.
PARSE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


class _Object(Struct, frozen=True, gc=False, forbid_unknown_fields=True, tag_field="type"):
    ver: Literal[1]


class Val(_Object, frozen=True, tag="val"):
    data: bytes


class Valref(_Object, frozen=True, tag="valref"):
    data: Annotated[Sequence[Blobref], Meta(min_length=1)]


class Dirref(_Object, frozen=True, tag="dirref"):
    data: Annotated[Sequence[Blobref], Meta(min_length=1)]


class Dir(_Object, frozen=True, tag="dir"):
    data: Mapping[str, Raw]


class Buckets(Struct, frozen=True, forbid_unknown_fields=True):
    size: Annotated[int, Meta(ge=1, le=MAX_BUCKETS)]
    func: Literal["city32"]
    bucket: Sequence[Dirref | None]

    def __post_init__(self) -> None:
        if len(self.bucket) != self.size:
            raise ValueError(f"an hdir of size {self.size} has {len(self.bucket)} buckets")


class Hdir(_Object, frozen=True, tag="hdir"):
    data: Buckets


class Link(Struct, frozen=True, forbid_unknown_fields=True):
    target: str
    namespace: str | UnsetType = UNSET


class Symlink(_Object, frozen=True, tag="symlink"):
    data: Link


TreeObject = Val | Valref | Dirref | Dir | Hdir | Symlink
DIRECTORIES = (Dirref, Dir, Hdir)

_decode = msgspec.json.Decoder(TreeObject).decode
_encode = msgspec.json.Encoder(order="sorted").encode
_ESCAPE = re.compile(rb"\\(?:u00([01][a-f])|.)")


def decode(entry: bytes | Raw) -> TreeObject:
    try:
        found: TreeObject = _decode(entry)
    except PARSE_ERRORS as error:
        reason = ascii(str(error)[:120])[1:-1]
        raise Damaged(f"not a version 1 tree object: {reason}") from None
    return found


def encode(node: TreeObject) -> bytes:
    """The bytes that Flux writes, so that equal trees have equal blobrefs."""
    return _respelt(_encode(node))


def canonical(text: bytes) -> bytes:
    """The bytes that Flux stores for a tree object that a broker sent with unsorted keys."""
    try:
        return _respelt(_encode(msgspec.json.decode(text)))
    except PARSE_ERRORS:
        raise Damaged("a tree object is not valid JSON") from None


def _respelt(data: bytes) -> bytes:
    if b"\\u00" not in data:
        return data
    # Flux's JSON library spells control characters in upper-case hex.
    return _ESCAPE.sub(lambda found: b"\\u00" + found[1].upper() if found[1] else found[0], data)


def dirref(*refs: str) -> bytes:
    return encode(Dirref(1, refs))


def blobref(hash_name: HashName, data: Bytes) -> str:
    digest = hashlib.sha1(data) if hash_name == "sha1" else hashlib.sha256(data)
    return f"{hash_name}-{digest.hexdigest()}"


def hash_name_of(ref: str) -> HashName:
    return "sha1" if ref[3] == "1" else "sha256"


def digest_of(ref: str) -> bytes:
    return bytes.fromhex(ref.partition("-")[2])


def verified(ref: str, data: _Data) -> _Data:
    if blobref(hash_name_of(ref), data) != ref:
        raise Damaged(f"blob {ref} does not match its hash")
    return data


def missing(ref: str) -> Damaged:
    return Damaged(f"blob {ref} is missing")


EMPTY_DIR = encode(Dir(1, {}))
