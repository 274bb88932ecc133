"""A branch's log: a chain of pages, which outlives the roots that it names."""

import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Annotated

from msgspec import Meta, Raw, Struct
from msgspec.msgpack import Decoder, encode

from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref, parse
from backends.got.packs.refs import Branch, Entry, Hash

PAGE_ENTRIES = 32
_PAGE_PATHS = 500  # so many of the longest paths fit in a blob


class _Page(Struct, frozen=True, array_like=True, tag="log"):
    entries: Annotated[tuple[Entry, ...], Meta(min_length=1, max_length=PAGE_ENTRIES)]
    older: Hash | None


class Facts(Struct, frozen=True, omit_defaults=True):
    """What a log knows of an entry, besides its root and time."""

    merged: tuple[Branch, ...] = ()  # its other parents
    contested: tuple[bytes, ...] = ()  # the paths whose version in its parent it overwrote unseen


class Page(_Page, frozen=True, tag="log"):
    # Anything more is about the page's newest entry, so such a page takes no further ones.
    more: Raw = Raw()

    @property
    def facts(self) -> Facts:
        """Of the newest entry."""
        with suppress(Damaged):
            if self.more:
                return parse(_FACTS, bytes(self.more), "a log page")
        return Facts()

    @property
    def merged(self) -> tuple[Branch, ...]:
        return self.facts.merged

    def index(self, entry: Entry) -> int:
        if entry not in self.entries:
            raise Damaged("a log page lacks the entry that it was named for")
        return self.entries.index(entry)

    def from_entry(self, entry: Entry) -> _Page:
        """The page as it was when that entry was its newest."""
        index = self.index(entry)
        return self if self.more and not index else _Page(self.entries[index:], self.older)


_PAGE, _FACTS = Decoder(Page), Decoder(Facts)


def load(blobs: Blobs, ref: Ref) -> Page:
    return parse(_PAGE, blobs.get(ref), f"log page {ref.hex()[:16]}")


def entry_now(root: Ref) -> Entry:
    return Entry(root, time.time_ns())


def extend(blobs: Blobs, branch: Branch | None, entry: Entry, facts: Facts | None = None) -> Branch:
    """The branch with `entry` as its head."""
    page = _Page((entry,), branch.log if branch else None)
    if facts:
        page = Page(page.entries, page.older, Raw(encode(facts)))
    elif branch:
        # A lost log must not stop commits. The page stays linked, in case it comes back.
        with suppress(Damaged):
            last = load(blobs, branch.log)
            if len(last.entries) < PAGE_ENTRIES and not last.more:
                page = _Page((entry, *last.entries), last.older)
    return Branch(entry, branch.length + 1 if branch else 1, blobs.put(encode(page)))


def extend_contested(
    blobs: Blobs, branch: Branch | None, root: Ref, contested: Collection[bytes]
) -> Branch:
    """Start a conflict branch.

    Its parent may have the other writer's version already. A merge would then see a change on one
    side only, and lose that version without a word, unless the log names the paths.
    """
    paths, now = sorted(contested), time.time_ns()
    for start in range(0, len(paths) or 1, _PAGE_PATHS):
        facts = Facts(contested=tuple(paths[start : start + _PAGE_PATHS])) if paths else None
        branch = extend(blobs, branch, Entry(root, now + start), facts)
    assert branch
    return branch


def revive(blobs: Blobs, old: Branch, later: Branch) -> bool:
    """Store the newest page of `old` again, out of the log of `later`. False if it is not there."""
    ref: Ref | None = later.log
    with suppress(Damaged):
        while ref is not None:
            page = load(blobs, ref)
            if old.head in page.entries:
                return blobs.put(encode(page.from_entry(old.head))) == old.log
            ref = page.older
    return False


def up_to(blobs: Blobs, commit: Branch) -> Branch:
    """The log that ends with an entry from anywhere in its page."""
    page = load(blobs, commit.log).from_entry(commit.head)
    return Branch(commit.head, commit.length, blobs.put(encode(page)))


def walk(
    blobs: Blobs, tips: Iterable[Branch], seen: set[Ref], follows_merges: bool = True
) -> Iterator[tuple[Ref, int, Page]]:
    """Each readable page of those logs and of the merged ones, with the length of its log."""
    pending = list(tips)
    for tip in pending:
        ref: Ref | None = tip.log
        length = tip.length
        while ref is not None and ref not in seen:
            try:
                page = load(blobs, ref)
            except Damaged:
                break
            seen.add(ref)
            yield ref, length, page
            pending += page.merged if follows_merges else ()
            ref, length = page.older, length - len(page.entries)


def whole_pages(blobs: Blobs, branch: Branch) -> Iterator[tuple[Ref, Page]]:
    ref: Ref | None = branch.log
    while ref is not None:
        page = load(blobs, ref)
        yield ref, page
        ref = page.older


def pages(blobs: Blobs, branch: Branch) -> Iterator[tuple[Ref, tuple[Entry, ...]]]:
    return ((ref, page.entries) for ref, page in whole_pages(blobs, branch))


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
