"""Telling which conflict branches still hold work that their own branch lacks.

`status` asks often, and must answer while a bucket is away. So whoever merges or syncs reads the
logs, and notes in the refs the heads of the conflict branches that are merged.
"""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress

from msgspec import DecodeError, Raw
from msgspec.msgpack import decode, encode
from msgspec.structs import replace

from backends.common.urls import public_name
from backends.got.blobs import Blobs
from backends.got.creation import MAIN
from backends.got.merging.ancestry import Ancestry
from backends.got.packs.refs import Branch, Entry, Refs

_FEATURE = "merged"
_NAME = re.compile(rb"(.+)-conflict-\d{8}-\d{6}-[0-9a-f]{4}", re.DOTALL)


def _with_homes(refs: Refs) -> Iterator[tuple[bytes, Branch, bytes]]:
    """Each conflict branch, with the branch that it belongs in."""
    for name, branch in sorted(refs.branches.items()):
        if match := _NAME.fullmatch(name):
            yield name, branch, match[1] if match[1] in refs.branches else MAIN.encode()


def _noted(refs: Refs) -> list[Entry]:
    with suppress(KeyError, DecodeError):
        return decode(refs.optional[_FEATURE], type=list[Entry])
    return []


def with_merged_noted(blobs: Blobs, refs: Refs) -> Refs:
    ancestry, known = Ancestry(blobs, refs), _noted(refs)
    merged = [
        branch.head
        for _, branch, home in _with_homes(refs)
        if branch.head in known
        or (home in refs.branches and ancestry.includes(refs.branches[home], branch))
    ]
    others = {name: record for name, record in refs.optional.items() if name != _FEATURE}
    return replace(refs, optional=others | ({_FEATURE: Raw(encode(merged))} if merged else {}))


def notes(refs: Refs, location: str) -> Iterator[str]:
    merged = _noted(refs)
    for name, branch, home in _with_homes(refs):
        if branch.head not in merged:
            into = [] if home == MAIN.encode() else ["--branch", os.fsdecode(home)]
            words = ["fusefs", "merge", *into, public_name(location), os.fsdecode(name)]
            yield f"a conflict branch has work that is not merged; run: {shlex.join(words)}"
