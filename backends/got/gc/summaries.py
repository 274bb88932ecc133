"""Sparing gc the part of a log whose roots it has already given up.

The pages of that part must stay, for `sync`, merges and dates. gc lists them in one blob, and later
runs read that blob in their place. A summary only saves work: without it the pages are read again.
"""

from collections.abc import Container, Mapping
from contextlib import suppress

from msgspec import DecodeError, Raw, Struct
from msgspec.msgpack import Decoder, decode, encode
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import Blobs, Ref, parse
from backends.got.packs.refs import Branch, Count, Hash, Refs

LEAST_PAGES = 32  # It is not worth writing a summary that spares gc fewer.
MOST_PAGES = 400_000  # So many fit in a blob.
_FEATURE = "summaries"


class Summary(Struct, array_like=True, tag="summary"):
    """Of a log from one page back to its start."""

    newest_ns: Count = 0  # of its entries
    pages: list[Hash] = []  # with those of the logs that were merged into it
    roots: list[Hash] = []  # those of its entries that were kept for some other reason


_SUMMARY = Decoder(Summary)


def noted(refs: Refs) -> dict[Ref, Ref]:
    """The ref of each summary, by that of the newest page in it."""
    with suppress(KeyError, DecodeError):
        return decode(refs.optional[_FEATURE], type=dict[Hash, Hash])
    return {}


def with_noted(refs: Refs, summaries: Mapping[Ref, Ref]) -> Refs:
    others = {name: record for name, record in refs.optional.items() if name != _FEATURE}
    ours = {_FEATURE: Raw(encode(summaries))} if summaries else {}
    return replace(refs, optional=others | ours)


def load(blobs: Blobs, ref: Ref) -> Summary | None:
    with suppress(Damaged):
        return parse(_SUMMARY, blobs.get(ref), "the summary of a log")
    return None


class Tail:
    """Pages in a row from which gc keeps no root, as it reads a log from its head."""

    def __init__(self) -> None:
        self.pages: list[Ref] = []
        self.older = Summary()  # of the rest of the log, if gc has come to one
        self._roots: list[Ref] = []
        self._merged: list[Branch] = []
        self._newest_ns = 0

    def add(self, ref: Ref, page: history.Page) -> None:
        self.pages.append(ref)
        self._roots += (entry.root for entry in page.entries)
        self._merged += page.merged
        self._newest_ns = max(self._newest_ns, *(entry.time_ns for entry in page.entries))

    @property
    def is_worth_a_summary(self) -> bool:
        return LEAST_PAGES <= len(self.pages) <= MOST_PAGES - len(self.older.pages)

    def encode(self, blobs: Blobs, live: Container[Ref]) -> bytes:
        pages = [*self.pages, *self.older.pages]
        pages += [ref for ref, *_ in history.walk(blobs, self._merged, set(pages))]
        roots = sorted({root for root in (*self._roots, *self.older.roots) if root in live})
        return encode(Summary(max(self._newest_ns, self.older.newest_ns), pages, roots))
