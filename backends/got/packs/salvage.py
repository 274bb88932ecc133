"""Finding blobs by looking through the packs themselves, for when a table fails."""

from contextlib import suppress
from threading import Lock

from backends.common.forks import freed_in_child
from backends.errors import Damaged
from backends.got.blobs import Ref
from backends.got.packs.files import FileId, FileKind, Files
from backends.got.packs.pack import Place, scan
from backends.got.packs.refs import Refs
from backends.got.packs.remnants import is_remnant, prefix_of
from backends.waiting import before_waiting


class Salvage:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._lock = freed_in_child(Lock())
        self._listed_at = -1  # the generation of the refs
        self._unread: list[tuple[FileId, int]] = []
        self._read: set[FileId] = set()
        self._places: dict[Ref, list[Place]] = {}

    def places(self, ref: Ref, refs: Refs) -> list[Place]:
        """Reads only as many packs as it takes, the recent ones first, but all for remnants."""
        if self._files.remote:
            before_waiting()
        with self._lock:
            if self._listed_at != refs.generation:
                self._list()
                self._listed_at = refs.generation
            while self._unread and (ref not in self._places or is_remnant(ref)):
                file, size = self._unread[-1]
                with suppress(Damaged):
                    for place in scan(self._files, file, size):
                        key = prefix_of(place.ref) if is_remnant(place.ref) else place.ref
                        self._places.setdefault(key, []).append(place)
                self._read.add(self._unread.pop()[0])
            found = self._places.get(prefix_of(ref) if is_remnant(ref) else ref, ())
            return [place for place in found if place.ref.startswith(ref)]

    def _list(self) -> None:
        sizes = self._files.sizes()
        # A journal may have grown.
        if gone := {f for f in self._read if f not in sizes or f[-1] == FileKind.JOURNAL}:
            self._read -= gone
            kept = (
                (ref, [place for place in places if place.file not in gone])
                for ref, places in self._places.items()
            )
            self._places = {ref: places for ref, places in kept if places}
        unread = (file for file in sizes if file[-1] != FileKind.INDEX and file not in self._read)
        self._unread = [(file, sizes[file]) for file in sorted(unread, key=lambda file: file[-1])]
