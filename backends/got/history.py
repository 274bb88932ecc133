"""A branch's log: a chain of pages, which outlives the roots that it names."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Annotated

from msgspec import Meta, Raw, Struct
from msgspec.msgpack import Decoder, encode

from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref, parse
from backends.got.packs.refs import Branch, Entry, Hash

PAGE_ENTRIES = 32


class _Page(Struct, frozen=True, array_like=True, tag="log"):
    entries: Annotated[tuple[Entry, ...], Meta(min_length=1, max_length=PAGE_ENTRIES)]
    older: Hash | None


class _LoadedPage(_Page, frozen=True, tag="log"):
    # Anything more is about the page's newest entry, so such a page takes no further ones.
    more: Raw = Raw()


_PAGE = Decoder(_LoadedPage)


def _load(blobs: Blobs, ref: Ref) -> _LoadedPage:
    return parse(_PAGE, blobs.get(ref), f"log page {ref.hex()[:16]}")


def entry_now(root: Ref) -> Entry:
    return Entry(root, time.time_ns())


def extend(blobs: Blobs, branch: Branch | None, entry: Entry) -> Branch:
    """The branch with `entry` as its head."""
    page = _Page((entry,), branch.log if branch else None)
    if branch:
        # A lost log must not stop commits. The page stays linked, in case it comes back.
        with suppress(Damaged):
            last = _load(blobs, branch.log)
            if len(last.entries) < PAGE_ENTRIES and not last.more:
                page = _Page((entry, *last.entries), last.older)
    return Branch(entry, branch.length + 1 if branch else 1, blobs.put(encode(page)))


def revive(blobs: Blobs, old: Branch, later: Branch) -> bool:
    """Store the newest page of `old` again, out of the log of `later`. False if it is not there."""
    ref: Ref | None = later.log
    with suppress(Damaged):
        while ref is not None:
            page = _load(blobs, ref)
            if old.head in page.entries:
                rest = page.entries[page.entries.index(old.head) :]
                return blobs.put(encode(_Page(rest, page.older))) == old.log
            ref = page.older
    return False


def pages(blobs: Blobs, branch: Branch) -> Iterator[tuple[Ref, tuple[Entry, ...]]]:
    ref: Ref | None = branch.log
    while ref is not None:
        page = _load(blobs, ref)
        yield ref, page.entries
        ref = page.older


def entries(blobs: Blobs, branch: Branch) -> Iterator[Entry]:
    """Newest first."""
    for _, found in pages(blobs, branch):
        yield from found


def was_added(blobs: Blobs, branch: Branch, entry: Entry, known_length: int) -> bool:
    """Whether `entry` is among those that the log has gained since it had that length."""
    return entry in islice(readable_entries(blobs, branch), max(branch.length - known_length, 0))


def readable_entries(blobs: Blobs, branch: Branch) -> Iterator[Entry]:
    """Newest first, up to the first damaged page. The head is always there."""
    yield branch.head
    try:
        log = entries(blobs, branch)
        next(log)
        yield from log
    except Damaged:
        return
