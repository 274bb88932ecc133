"""The refs' record of how far each writer's waiting commits have been dealt with.

A writer numbers its waiting commits upwards, with gaps. Whoever takes one in sets the writer's
number in the refs to it, and none at or below that number is ever taken in again. The owner
withdraws a commit by setting the number just above it, which it does in any swap of its own.
"""

from collections.abc import Mapping

from msgspec import Raw
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from backends.got.blobs import parse
from backends.got.packs.refs import Count, Refs

_FEATURE = "taken"
_NUMBERS = Decoder(dict[bytes, Count])
# A number is also a time, by the bucket's clock, so the new ones say what time it is. One goes when
# its writer, if it still ran, would have lost its lease.
_KEPT_NS = 7 * 86400 * 10**9


def numbers(refs: Refs) -> dict[bytes, int]:
    """By the writers' tags."""
    stored = refs.optional.get(_FEATURE)
    return {} if stored is None else parse(_NUMBERS, bytes(stored), "the list of commits taken in")


def with_numbers(refs: Refs, new: Mapping[bytes, int]) -> Refs:
    oldest = min(new.values()) - _KEPT_NS
    kept = {tag: number for tag, number in numbers(refs).items() if number > oldest}
    return replace(refs, optional=refs.optional | {_FEATURE: Raw(encode(kept | dict(new)))})
