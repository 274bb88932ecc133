"""What is left of a blob of file data when no root needs all of it.

A tree names the whole blob by its hash, and root ids must not change, so the ranges that are still
needed are stored as a *remnant*. It is listed under a key of its own and never under the blob's
ref. So whoever asks for the blob finds it lacking, and only a reader that names its range gets any
bytes. A blob may have several remnants, which are read together.
"""

import errno
from collections.abc import Iterable

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from backends.errors import Damaged, Refused
from backends.got.blobs import BLOB_MAX, REF_SIZE, Part, Ref, parse, ref_of
from backends.got.bounds import Bounds, include, ranges, total

HOME_SIZE = 8  # A remnant's key starts as its blob's ref does, so both are in one table page.
_TAG = b"\0remnant"


class _Remnant(Struct, frozen=True, array_like=True):
    ref: Ref
    size: int  # of the whole blob
    bounds: list[int]
    data: bytes  # the ranges, one after another


_REMNANT = Decoder(_Remnant)


def prefix_of(ref: Ref) -> bytes:
    """What the keys of all remnants of a blob start with."""
    return ref[:HOME_SIZE] + _TAG


def key_of(ref: Ref, bounds: Bounds) -> Ref:
    """It follows from the ranges, so gc can tell without reading that a remnant is still right."""
    return prefix_of(ref) + ref_of(encode((ref, bounds)))[:16]


def is_remnant(key: Ref) -> bool:
    return key.startswith(_TAG, HOME_SIZE)


def is_sound(key: Ref, data: bytes) -> bool:
    return is_remnant(key) and data[:REF_SIZE] == ref_of(key + data[REF_SIZE:])


def cut(ref: Ref, part: Part, bounds: Bounds) -> tuple[Ref, bytes]:
    """The key and the bytes to store for those ranges, which `part` must have."""
    if total(bounds) == len(part.data):
        if ref_of(part.data) != ref:
            raise Damaged(f"the remnants of blob {ref.hex()[:16]} do not add up to it")
        return ref, part.data
    data = b"".join(part.data[start:end] for start, end in ranges(bounds))
    key, body = key_of(ref, bounds), encode(_Remnant(ref, len(part.data), list(bounds), data))
    if REF_SIZE + len(body) > BLOB_MAX:
        raise Refused(errno.EFBIG, f"blob {ref.hex()[:16]} is too large to be kept in part")
    return key, ref_of(key + body) + body


def join(ref: Ref, remnants: Iterable[bytes]) -> Part:
    """All that those remnants have of the blob."""
    data, bounds, what = bytearray(), list[int](), f"a remnant of blob {ref.hex()[:16]}"
    for stored in remnants:
        remnant, done = parse(_REMNANT, memoryview(stored)[REF_SIZE:], what), 0
        if remnant.ref != ref:
            continue  # It is of another blob, whose ref starts alike.
        edges = [0, *remnant.bounds, remnant.size, BLOB_MAX]
        is_in_order = len(remnant.bounds) % 2 == 0 and edges == sorted(edges)
        if not is_in_order or total(remnant.bounds) != len(remnant.data):
            raise Damaged(f"{what} is malformed")
        data = data.ljust(remnant.size, b"\0")
        for start, end in ranges(remnant.bounds):
            data[start:end] = remnant.data[done : (done := done + end - start)]
            include(bounds, start, end)
    return Part(bytes(data), bounds)
