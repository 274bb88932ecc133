"""Filling the table of small files from trees, for repair and sync."""

from contextlib import suppress

from backends.common.cache import Cache
from backends.errors import Damaged
from backends.got.blobs import Ref, ref_of
from backends.got.fs.values import PIECE_MAX, Span
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction


class PieceFinder:
    """Works out the small files' hashes again, from their extents."""

    def __init__(self, source: Repository, transaction: GotTransaction) -> None:
        self._source, self._transaction = source, transaction
        self._blobs = Cache[Ref, bytes](8 << 20)

    def note(self, span: Span) -> None:
        if span.start or span.end > PIECE_MAX:
            return
        blob = self._blobs.get(span.ref)
        if blob is None:
            blob = b""
            with suppress(Damaged):
                blob = self._source.get(span.ref)
            self._blobs.put(span.ref, blob, len(blob) + 256)
        if blob:
            digest = ref_of(blob[span.offset : span.offset + span.end])
            self._transaction.note_piece(digest, span.ref, span.offset)
