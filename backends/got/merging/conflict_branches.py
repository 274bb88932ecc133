"""Telling which conflict branches still hold work that their own branch lacks.

`status` asks often, and must answer while a bucket is away. So whoever merges or syncs reads the
logs, and notes in the refs the heads of the conflict branches that are merged. Whoever makes such a
branch notes its author there.
"""

import os
import shlex
from collections.abc import Iterator
from contextlib import suppress

from msgspec import DecodeError, Raw
from msgspec.msgpack import decode, encode
from msgspec.structs import replace

from backends.common.urls import public_name
from backends.got import history
from backends.got.blobs import Blobs
from backends.got.creation import MAIN
from backends.got.merging.ancestry import Ancestry
from backends.got.packs.refs import Branch, Entry, Refs
from backends.merges import SIDE_BRANCH

_FEATURE, _AUTHORS = "merged", "authors"


def _with_homes(refs: Refs) -> Iterator[tuple[bytes, Branch, bytes]]:
    """Each conflict branch, with the branch that it belongs in."""
    for name, branch in sorted(refs.branches.items()):
        if match := SIDE_BRANCH.fullmatch(name):
            yield name, branch, match[1] if match[1] in refs.branches else MAIN.encode()


def _noted(refs: Refs) -> list[Entry]:
    with suppress(KeyError, DecodeError):
        return decode(refs.optional[_FEATURE], type=list[Entry])
    return []


def _authors(refs: Refs) -> dict[bytes, bytes]:
    with suppress(KeyError, DecodeError):
        return decode(refs.optional[_AUTHORS], type=dict[bytes, bytes])
    return {}


def _with_record(refs: Refs, feature: str, record: object) -> Refs:
    others = {name: each for name, each in refs.optional.items() if name != feature}
    return replace(refs, optional=others | ({feature: Raw(encode(record))} if record else {}))


def with_authors_noted(blobs: Blobs, refs: Refs) -> Refs:
    known = _authors(refs)
    authors = {
        name: known.get(name) or next(history.readable_commits(blobs, branch))[1].author
        for name, branch, _ in _with_homes(refs)
    }
    return _with_record(refs, _AUTHORS, authors)


def with_merged_noted(blobs: Blobs, refs: Refs) -> Refs:
    ancestry, known = Ancestry(blobs, refs), _noted(refs)
    merged = [
        branch.head
        for _, branch, home in _with_homes(refs)
        if branch.head in known
        or (home in refs.branches and ancestry.includes(refs.branches[home], branch))
    ]
    return with_authors_noted(blobs, _with_record(refs, _FEATURE, merged))


def notes(refs: Refs, location: str) -> Iterator[str]:
    merged, authors = _noted(refs), _authors(refs)
    for name, branch, home in _with_homes(refs):
        if branch.head not in merged:
            into = [] if home == MAIN.encode() else ["--branch", os.fsdecode(home)]
            words = ["fusefs", "merge", *into, public_name(location), os.fsdecode(name)]
            by = f" by {os.fsdecode(authors[name])}" if authors.get(name) else ""
            yield f"a conflict branch has work{by} that is not merged; run: {shlex.join(words)}"
