"""The protocol's words for a merge: how clashes are settled, and what came of it."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from backends.tree import Tree

# "ours" is the head, and "theirs" what is merged into it. With "keep-both", theirs takes the name.
Strategy = Literal["ours", "theirs", "keep-both"]


class Clash(Struct, frozen=True):
    path: bytes
    reason: str
    kept_as: bytes | None = None  # where "keep-both" has put the head's version


class Merged(Struct, frozen=True):
    before: Tree
    after: Tree | None  # None if clashes are left, and so nothing has changed
    base: str | None  # the common ancestor's id; None if the store has none
    clashes: Sequence[Clash] = ()
