"""The key-value and content services of a running instance."""

import errno
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import msgspec
from msgspec import Raw, Struct

from backends.common.mounts import is_on_local_disk
from backends.errors import Damaged, StoreError
from backends.flux.live.client import Client, Rejected
from backends.flux.objects.treeobj import (
    PARSE_ERRORS,
    PRIMARY,
    Blobref,
    Val,
    blobref,
    canonical,
    decode,
    digest_of,
    dirref,
    hash_name_of,
    missing,
    verified,
)

T = TypeVar("T")

APPEND = 32
_READDIR = 1
_NO_MERGE, _SYNC = 1, 4
_MOST_IN_FLIGHT, _BYTES_IN_FLIGHT = 256, 8 << 20
_MARKS = 2000  # in one request, during which the content store serves nobody else
_LEADER = 0  # the rank that has the content store
# Errors that are about one blob. The last is for a digest of another hash function.
_LOST = (errno.ENOENT, errno.EINVAL, errno.EIO, errno.EPROTO)


class Operation(Struct, frozen=True):
    key: str
    dirent: Raw | None  # None removes the key
    flags: int = 0


class _Root(Struct, frozen=True):
    rootref: Blobref


class _Epoch(Struct, frozen=True):
    current_epoch: int


class _Marked(Struct, frozen=True):
    marked: int


class _Namespace(Struct, frozen=True):
    namespace: str


class _Namespaces(Struct, frozen=True):
    namespaces: list[_Namespace]


class _Attribute(Struct, frozen=True):
    value: str


class _Found(Struct, frozen=True):
    val: Raw


class Instance:
    """Only the instance's owner may use the content service; a guest has just the KVS."""

    measures_by_loading = True

    def __init__(self, client: Client) -> None:
        self.client = client
        self.is_owner = True
        self.state_directory: str | None = None  # only if it is ours, and on this host
        self._in_flight = 1

    def roots(self, namespaces: Sequence[str]) -> list[str | Rejected]:
        """Each namespace's current rootref, looked up in this order."""
        answers = self.client.requests("kvs.getroot", [_json(namespace=ns) for ns in namespaces])
        return [
            each if isinstance(each, Rejected) else _parse(each, _Root).rootref for each in answers
        ]

    def namespaces(self) -> list[str]:
        answer = self.client.request("kvs.namespace-list", b"", _LEADER)
        return [each.namespace for each in _parse(answer, _Namespaces).namespaces]

    def learn_role(self, rootref: str) -> None:
        (answer,) = self.client.requests("content.load", [digest_of(rootref)])
        self.is_owner = not (isinstance(answer, Rejected) and answer.code == errno.EPERM)

    def find_state_directory(self) -> None:
        """Not on a shared filesystem, where a read can hang, or hold up the broker's writes."""
        if self.is_owner and self._attribute("hostname") == os.uname().nodename:
            state = self._attribute("statedir")
            self.state_directory = state if state and is_on_local_disk(state) else None

    def _attribute(self, name: str) -> str | None:
        try:
            answer = self.client.request("attr.get", _json(name=name), _LEADER)
        except Rejected:
            return None
        return _parse(answer, _Attribute).value

    def load(self, ref: str) -> bytes:
        """The blob, checked against its hash. A guest can load only those of directories."""
        try:
            if self.is_owner:
                return verified(ref, self.client.request("content.load", digest_of(ref)))
            return verified(ref, canonical(self._lookup(dirref(ref), ".", _READDIR)))
        except Rejected as error:
            raise missing(ref) if error.code in _LOST else error from None

    def sizes(
        self, refs: Sequence[str], keep: Callable[[str, memoryview], None] | None = None
    ) -> dict[str, int]:
        """Flux tells a blob's size only by sending it. `keep` may copy it before it is freed."""
        found: dict[str, int] = {}
        done = 0

        def measure(index: int, data: memoryview) -> int:
            ref = refs[done + index]
            if blobref(hash_name_of(ref), data) == ref:
                found[ref] = len(data)
                if keep:
                    keep(ref, data)
            return len(data)

        while batch := refs[done : done + self._in_flight]:
            received = 1
            for answer in self.client.exchange("content.load", [*map(digest_of, batch)], measure):
                if not isinstance(answer, Rejected):
                    received += answer
                elif answer.code not in _LOST:
                    raise answer
            done += len(batch)
            # The broker holds each answer until we take it, so large blobs go a few at a time.
            fitting = _BYTES_IN_FLIGHT * len(batch) // received
            self._in_flight = max(1, min(fitting, 4 * self._in_flight, _MOST_IN_FLIGHT))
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

    def store(self, blobs: Mapping[str, bytes]) -> None:
        answers = self.client.requests("content.store", [*blobs.values()])
        for ref, answer in zip(blobs, answers, strict=True):
            if isinstance(answer, Rejected):
                raise answer
            if answer != digest_of(ref):
                raise StoreError(f"Flux stored blob {ref} under another hash")

    def epoch(self) -> int | None:
        """How many checkpoints there have been. None if this instance cannot run `flux gc`."""
        try:
            answer = self.client.request("content-backing.gc-info", _json(epoch=0), _LEADER)
        except Rejected as error:
            if error.code == errno.ENOSYS:
                return None
            raise
        return _parse(answer, _Epoch).current_epoch

    def mark(self, refs: Sequence[str], epoch: int) -> set[str]:
        """Keep blobs from each `flux gc` that starts by that epoch. Returns those that are gone."""
        gone = set()
        if refs:
            self.client.request("content.flush", b"", _LEADER)  # a mark misses what is only cached
        for start in range(0, len(refs), _MARKS):
            batch = refs[start : start + _MARKS]
            request = _json(epoch=epoch, hashes=batch)
            answer = self.client.request("content-backing.mark", request, _LEADER)
            if _parse(answer, _Marked).marked == len(batch):
                continue
            digests = [digest_of(ref) for ref in batch]
            found = self.client.exchange("content-backing.validate", digests, _nothing, _LEADER)
            for ref, error in zip(batch, found, strict=True):
                if error and error.code != errno.ENOENT:
                    raise error
                if error:
                    gone.add(ref)
        return gone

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


def _nothing(index: int, data: memoryview) -> None:
    pass


def _json(**members: object) -> bytes:
    return msgspec.json.encode(members) + b"\0"


def _parse(answer: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(answer.removesuffix(b"\0"), type=kind)
    except PARSE_ERRORS:
        raise StoreError("Flux sent an answer that cannot be parsed") from None
