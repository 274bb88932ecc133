"""A branch's log: a chain of pages, which outlives the roots that it names."""

import os
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Annotated

from msgspec import Meta, Raw, Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import astuple

from backends.authors import own_author
from backends.errors import Damaged
from backends.got.blobs import Blobs, Ref, parse
from backends.got.packs.refs import Branch, Entry, Hash

PAGE_ENTRIES = 32
_PAGE_PATHS = 500  # so many of the longest paths fit in a blob
_PAGE_MESSAGES = 1024  # Each commit writes its page again, so one with more bytes of them is full.
_NO_FACTS = Raw(encode(None))


class _Page(Struct, frozen=True, array_like=True, tag="log"):
    entries: Annotated[tuple[Entry, ...], Meta(min_length=1, max_length=PAGE_ENTRIES)]
    older: Hash | None


class Facts(Struct, frozen=True, omit_defaults=True):
    """What a log knows of an entry, besides its root and time."""

    merged: tuple[Branch, ...] = ()  # its other parents
    contested: tuple[bytes, ...] = ()  # the paths whose version in its parent it overwrote unseen


class Note(Struct, frozen=True, array_like=True):
    """Who made a commit, and why."""

    author: bytes = b""
    message: bytes = b""


NO_NOTE = Note()


def own_note() -> Note:
    return Note(os.fsencode(own_author()))


class Page(_Page, frozen=True, tag="log"):
    # Anything more is about the page's newest entry, so such a page takes no further ones.
    more: Raw = _NO_FACTS
    # By place, from the oldest entry. An entry without a note has the author of the one before.
    notes: dict[int, Note] = {}

    def encode(self) -> bytes:
        """Without unused fields, so that an older version's page keeps its ref."""
        used = 4 if self.notes else 2 if self.more == _NO_FACTS else 3
        entries = [each if each.was else (each.root, each.time_ns) for each in self.entries]
        return encode(("log", entries, *astuple(self)[1:used]))

    @property
    def is_full(self) -> bool:
        is_long = sum(len(note.message) for note in self.notes.values()) > _PAGE_MESSAGES
        return is_long or len(self.entries) == PAGE_ENTRIES or self.more != _NO_FACTS

    def each_note(self) -> list[Note]:
        """In the order of the entries."""
        found = [NO_NOTE]
        for place in range(len(self.entries)):
            found.append(self.notes.get(place) or Note(found[-1].author))
        return found[:0:-1]

    @property
    def facts(self) -> Facts:
        """Of the newest entry."""
        if self.more != _NO_FACTS:
            with suppress(Damaged):
                return parse(_FACTS, bytes(self.more), "a log page")
        return Facts()

    @property
    def merged(self) -> tuple[Branch, ...]:
        return self.facts.merged

    def index(self, entry: Entry) -> int:
        if entry not in self.entries:
            raise Damaged("a log page lacks the entry that it was named for")
        return self.entries.index(entry)

    def from_entry(self, entry: Entry) -> "Page":
        """The page as it was when that entry was its newest."""
        entries = self.entries[self.index(entry) :]
        notes = {place: note for place, note in self.notes.items() if place < len(entries)}
        return self if entries == self.entries else Page(entries, self.older, notes=notes)


_PAGE, _FACTS = Decoder(Page), Decoder(Facts)


def load(blobs: Blobs, ref: Ref) -> Page:
    return parse(_PAGE, blobs.get(ref), f"log page {ref.hex()[:16]}")


def entry_now(root: Ref) -> Entry:
    return Entry(root, time.time_ns())


def extend(
    blobs: Blobs,
    branch: Branch | None,
    entry: Entry,
    note: Note = NO_NOTE,
    facts: Facts | None = None,
) -> Branch:
    """The branch with `entry` as its head."""
    last = Page((), branch.log if branch else None)
    if branch and not facts:
        # A lost log must not stop commits. The page stays linked, in case it comes back.
        with suppress(Damaged):
            if not (found := load(blobs, branch.log)).is_full:
                last = found
    implied = Note(last.notes[max(last.notes)].author) if last.notes else NO_NOTE
    notes = last.notes | ({} if note == implied else {len(last.entries): note})
    more = Raw(encode(facts)) if facts else _NO_FACTS
    page = Page((entry, *last.entries), last.older, more, notes)
    return Branch(entry, branch.length + 1 if branch else 1, blobs.put(page.encode()))


def extend_contested(
    blobs: Blobs, branch: Branch | None, root: Ref, note: Note, contested: Collection[bytes]
) -> Branch:
    """Start a conflict branch.

    Its parent may have the other writer's version already. A merge would then see a change on one
    side only, and lose that version without a word, unless the log names the paths.
    """
    paths, now = sorted(contested), time.time_ns()
    for start in range(0, len(paths) or 1, _PAGE_PATHS):
        facts = Facts(contested=tuple(paths[start : start + _PAGE_PATHS])) if paths else None
        branch = extend(blobs, branch, Entry(root, now + start), note, facts)
    assert branch
    return branch


def revive(blobs: Blobs, old: Branch, later: Branch) -> Branch | None:
    """Store the newest page of `old` again, as the log of `later` has it now, if it does."""
    ref: Ref | None = later.log
    with suppress(Damaged):
        while ref is not None:
            page = load(blobs, ref)
            if old.head in page.entries:
                page = page.from_entry(old.head)
                return Branch(page.entries[0], old.length, blobs.put(page.encode()))
            ref = page.older
    return None


def up_to(blobs: Blobs, commit: Branch) -> Branch:
    """The log that ends with an entry from anywhere in its page."""
    page = load(blobs, commit.log).from_entry(commit.head)
    return Branch(commit.head, commit.length, blobs.put(page.encode()))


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


def readable_commits(blobs: Blobs, branch: Branch) -> Iterator[tuple[Entry, Note]]:
    """`readable_entries`, each with its note."""
    is_empty = True
    with suppress(Damaged):
        for _, page in whole_pages(blobs, branch):
            is_empty = False
            yield from zip(page.entries, page.each_note(), strict=True)
    if is_empty:
        yield branch.head, NO_NOTE


def shown_commits(blobs: Blobs, branch: Branch) -> Iterator[tuple[Entry, Note]]:
    """`readable_commits`, but a message that an author gave their root afterwards joins its commit.

    So the log reads the same whether or not a mount's timer came before `commit -m`.
    """
    commits = readable_commits(blobs, branch)
    entry, note = next(commits)
    for older, its in commits:
        # Two commits that only a purge has made equal stay apart.
        is_same = entry.first_root in (older.root, older.first_root)
        if not (note.message and is_same and its == Note(note.author)):
            yield entry, note
            note = its
        entry = older
    yield entry, note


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
