"""The key-value and content services of a running instance."""

import errno
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import msgspec
from msgspec import Raw, Struct

from backends.errors import Damaged, StoreError
from backends.flux.live.client import Client, Rejected
from backends.flux.objects.treeobj import (
    PARSE_ERRORS,
    PRIMARY,
    Blobref,
    HashName,
    Val,
    blobref,
    canonical,
    decode,
    digest_of,
    dirref,
    missing,
    verified,
)
from backends.tree import Bytes

T = TypeVar("T")

APPEND = 32
_READDIR = 1
_NO_MERGE, _SYNC = 1, 4
_IN_FLIGHT = 32
# Errors that are about one blob. The last is for a digest of another hash function.
_LOST = (errno.ENOENT, errno.EINVAL, errno.EIO, errno.EPROTO)


class Operation(Struct, frozen=True):
    key: str
    dirent: Raw | None  # None removes the key
    flags: int = 0


class _Root(Struct, frozen=True):
    rootref: Blobref


class _Found(Struct, frozen=True):
    val: Raw


class Instance:
    """Only the instance's owner may use the content service; a guest has just the KVS."""

    measures_by_loading = True

    def __init__(self, client: Client) -> None:
        self.client = client
        self.is_owner = True

    def roots(self, namespaces: Sequence[str]) -> list[str | Rejected]:
        """Each namespace's current rootref, looked up in this order."""
        answers = self.client.requests("kvs.getroot", [_json(namespace=ns) for ns in namespaces])
        return [
            each if isinstance(each, Rejected) else _parse(each, _Root).rootref for each in answers
        ]

    def learn_role(self, rootref: str) -> None:
        (answer,) = self.client.requests("content.load", [digest_of(rootref)])
        self.is_owner = not (isinstance(answer, Rejected) and answer.code == errno.EPERM)

    def load(self, ref: str) -> bytes:
        """The blob, checked against its hash. A guest can load only those of directories."""
        try:
            if self.is_owner:
                return verified(ref, self.client.request("content.load", digest_of(ref)))
            return verified(ref, canonical(self._lookup(dirref(ref), ".", _READDIR)))
        except Rejected as error:
            raise missing(ref) if error.code in _LOST else error from None

    def sizes(self, refs: Sequence[str]) -> dict[str, int]:
        found = {}
        for start in range(0, len(refs), _IN_FLIGHT):
            batch = refs[start : start + _IN_FLIGHT]
            answers = self.client.requests("content.load", [digest_of(ref) for ref in batch])
            for ref, answer in zip(batch, answers, strict=True):
                if not isinstance(answer, Rejected):
                    with suppress(Damaged):
                        found[ref] = len(verified(ref, answer))
                elif answer.code not in _LOST:
                    raise answer
        return found

    def value(self, directory: bytes, key: str) -> bytes:
        """A whole value, which is the only way in which a guest can have it."""
        try:
            node = decode(self._lookup(directory, key, 0))
        except Rejected as error:
            raise Damaged(str(error)) from None
        if not isinstance(node, Val):
            raise Damaged("Flux did not answer a lookup with a value")
        return node.data

    def store(self, hash_name: HashName, data: Bytes) -> str:
        ref = blobref(hash_name, data)
        if self.client.request("content.store", bytes(data)) != digest_of(ref):
            raise StoreError(f"Flux stored blob {ref} under another hash")
        return ref

    def commit(self, namespace: str, operations: Sequence[Operation]) -> str:
        """One transaction. Returns the root that it made, before anyone else's next one."""
        syncs = namespace == PRIMARY
        request = _json(namespace=namespace, flags=_NO_MERGE | syncs * _SYNC, ops=operations)
        try:
            return _parse(self.client.request("kvs.commit", request), _Root).rootref
        except Rejected as error:
            if not syncs or error.code != errno.ENOSYS:
                raise
        # There is no content store to write a checkpoint to, and the root has not moved.
        request = _json(namespace=namespace, flags=_NO_MERGE, ops=operations)
        return _parse(self.client.request("kvs.commit", request), _Root).rootref

    def _lookup(self, directory: bytes, key: str, flags: int) -> bytes:
        request = _json(key=key, flags=flags, rootdir=Raw(directory))
        return bytes(_parse(self.client.request("kvs.lookup", request), _Found).val)


def _json(**members: object) -> bytes:
    return msgspec.json.encode(members) + b"\0"


def _parse(answer: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(answer.removesuffix(b"\0"), type=kind)
    except PARSE_ERRORS:
        raise StoreError("Flux sent an answer that cannot be parsed") from None
