"""When a process starts a journal, and how it appends to it."""

from collections.abc import Sequence

from msgspec.structs import replace

from backends.errors import StoreError
from backends.got.packs.files import FileId, Files, name_of
from backends.got.packs.journal.frames import encode_frame
from backends.got.packs.journal.tip import FIRST_FRAME, Journal, Tip, encode_tip, with_live_journal
from backends.got.packs.pack import RECENT_MAX
from backends.got.packs.pending import Inline
from backends.got.packs.refs import Refs

# Starting and folding a journal cost a few commits, which a command that makes one or two, or that
# takes turns with another writer, would never win back.
COMMITS_BEFORE = 4
COMMIT_MAX = 256 << 10
JOURNAL_MAX = 2 << 20
# On a disk with less, a journal is given up while there is still room to fold it.
ROOM_TO_APPEND, ROOM_TO_FOLD = 8 * RECENT_MAX, 4 * RECENT_MAX
# Zeros are written ahead, since a sync that must also record a new size takes twice as long.
_GROWTH = 128 << 10


def only_moved_branch(old: Refs, new: Refs) -> bytes | None:
    """Its name, if a tip can tell the whole difference."""
    moved = [name for name, branch in new.branches.items() if old.branches.get(name) != branch]
    if len(moved) == 1 and old.branches.keys() == new.branches.keys():
        return moved[0] if replace(new, branches=old.branches) == old else None
    return None


class JournalWriter:
    """For one thread at a time."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._journal: Journal | None = None  # ours, as long as every write to it has worked
        self._size = 0  # of its file
        self._last: tuple[int, bytes | None] = 0, None  # our last generation, and what it moved
        self._in_a_row = 0

    def note_commit(self, generation: int, moved: bytes | None) -> None:
        """`moved` is the branch of a commit that a journal could have taken."""
        self._in_a_row = self._in_a_row + 1 if self._last == (generation - 1, moved) else 1
        self._last = generation, moved

    def should_start(self, refs: Refs, moved: bytes) -> bool:
        is_next = self._last == (refs.generation, moved)
        return is_next and self._in_a_row >= COMMITS_BEFORE and self._has_room()

    def owns(self, journal: Journal | None) -> bool:
        return journal is not None and journal == self._journal

    def can_append(self, journal: Journal | None, tip: Tip, moved: bytes) -> bool:
        is_for_it = journal is not None and journal.branch == moved and self.owns(journal)
        return is_for_it and tip.end < JOURNAL_MAX and self._has_room()

    def _has_room(self) -> bool:
        return self._files.room() >= ROOM_TO_APPEND

    def start(self, file: FileId, refs: Refs, branch: bytes) -> Refs:
        """Write an empty journal. It is live once the refs that this returns are the store's."""
        tip = Tip(refs.generation, refs.branches[branch], FIRST_FRAME)
        sector = encode_tip(self._files.cipher, file, tip)
        self._in_a_row = 0  # or a failure would be met again at every commit
        self._files.write(file, [sector.ljust(FIRST_FRAME, b"\0")])
        self._in_a_row = COMMITS_BEFORE
        return with_live_journal(refs, Journal(file, branch), tip)

    def adopt(self, journal: Journal | None) -> None:
        """Refs of ours are durable, and name this new journal or none."""
        self._journal, self._size = journal, FIRST_FRAME

    def append(self, old: Tip, refs: Refs, blobs: Sequence[Inline], pieces: Sequence[bytes]) -> Tip:
        """With the refs locked. After an `OSError` the tip is unchanged."""
        files, journal, self._journal = self._files, self._journal, None
        assert journal
        frame = encode_frame(files.cipher, journal.file, old.end, blobs, pieces)
        tip = Tip(old.generation + 1, refs.branches[journal.branch], old.end + len(frame))
        if tip.end > self._size:
            self._size = tip.end + -tip.end % _GROWTH
            frame += files.cipher.filler(self._size - tip.end)
        files.overwrite(journal.file, old.end, frame)
        try:
            files.overwrite(journal.file, 0, encode_tip(files.cipher, journal.file, tip))
        except OSError as error:
            path = f"{files.location}/{name_of(journal.file)}"
            raise StoreError(f"cannot sync {path}: {error.strerror}") from error
        self._journal = journal
        return tip
