"""The changes of a commit as operations on keys, touching no key that did not change.

Flux has no conditional commit: it applies a transaction to whatever the root is by then. Writing
a whole directory would therefore erase what jobs have put in it meanwhile. So each operation
names only a key that we changed, and is chosen to be harmless to others' commits.

Two roots are compared. `seen` is the one that the changes were made to, and `latest` was fetched
just now. Where they differ, someone else has written, and their keys are kept. A value of theirs
that we would replace or remove goes to a new key beside ours, in the same transaction.

A transaction that got no answer may still have been applied. Its retry must give the same files
either way, so a retry sends whole values instead of appends, and takes moved entries from `seen`.
"""

import errno
import os
import secrets
import time
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import suppress

from msgspec import Raw, Struct
from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.common.paths import traced, upwards
from backends.errors import Damaged, Refused, StoreError
from backends.flux import plan
from backends.flux.check import blobs_of
from backends.flux.live.instance import APPEND, Operation
from backends.flux.live.tree import LiveTree, Session
from backends.flux.live.uploads import Uploads
from backends.flux.objects.names import ALIAS_MARK, key_of
from backends.flux.objects.treeobj import (
    DIRECTORIES,
    EMPTY_DIR,
    Symlink,
    Val,
    Valref,
    canonical,
    encode,
    hash_name_of,
)
from backends.flux.objects.value import appended_at, write_value
from backends.flux.tree import try_decode
from backends.merges import Clash, conflict_names
from backends.tree import Bytes, Reader, join

# An append travels inside the transaction, which is all in memory at both ends.
_MOST_APPENDED = 64 << 20
_MOST_ROUNDS = 20


class Unanswered(Struct, frozen=True):
    """What the attempts did that may have been applied."""

    moved: Set[bytes]  # the paths that they moved away
    entries: Set[int]  # the hashes of the entries that they put


class Transaction:
    def __init__(
        self,
        session: Session,
        seen: LiveTree,
        latest: LiveTree,
        blob_size: int,
        unanswered: Unanswered | None,
    ) -> None:
        """The changes were made to `seen`.

        After an `unanswered` attempt this one must come out the same whether that was applied or
        not, so it builds on nothing in `latest`.
        """
        self.operations: list[Operation] = []
        self.moves: dict[bytes, bytes] = {}  # each source, with where it goes
        self.clashes: list[Clash] = []
        self._replaced: dict[bytes, bytes | None] = {}  # what `latest` has where we put or remove
        self._session, self._seen, self._latest = session, seen, latest
        self._blob_size, self._unanswered = blob_size, unanswered
        self._is_retry = unanswered is not None
        self._is_owner = session.instance.is_owner
        self._appends: dict[bytes, Content] = {}
        self._append_room = _MOST_APPENDED
        self._removed: set[bytes] = set()
        self._carried: set[bytes] = set()  # the sources that move with their content unchanged
        self._moved: dict[bytes, bytes] = {}  # directories, with where each came from
        # What the operations so far have put at a path: a directory of `latest`, or else None.
        self._placed: dict[bytes, bytes | None] = {}
        self._cleared = {b""}
        self._directories = session.context.directories
        self._uploads = Uploads(
            session.instance, self._directories.blobs, hash_name_of(latest.rootref)
        )
        self._entries: list[bytes] = []  # those of the operations that may name blobs
        self._named: set[str] = set()  # the blobs of those that `secure` has seen
        self._written: list[tuple[Content, bytes]] = []  # each with its entry

    def add(self, changes: Sequence[Change]) -> None:
        changes = [*self._undoing_moves(changes)]
        staying = {each.source for each in changes if each.in_place}
        self.moves = {
            each.source: each.path for each in changes if each.source and each.source not in staying
        }
        self._carried = self.moves.keys() & {each.source for each in changes if not each.content}
        self._removed = {each.path for each in changes if each.info is None}
        for change in changes:
            if change.info is None:
                self._set_value_beside(change)
                self._remove(change.path)
                continue
            if not change.path or (change.in_place and change.content is None):
                continue  # modes, owners and times are not kept
            self._unlink_links_above(change.path.rpartition(b"/")[0])
            self._displace(change)
            if change.content is not None:
                self._write(replace(change, content=self._with_old(change.content)))
                continue
            self._set_value_beside(change)
            if change.info.is_dir and change.source is None:
                self._make_directory(change.path)
            else:
                self._place(change)

    def is_outdated(self, current: Callable[[], LiveTree]) -> bool:
        """Whether a value that we replace has changed while blobs were being sent."""
        if not (self._named and self._replaced):
            return False
        now = current()
        return now.rootref != self._latest.rootref and any(
            now.entry(path) != entry for path, entry in self._replaced.items()
        )

    def as_unanswered(self) -> Unanswered:
        before = self._unanswered or Unanswered(set(), set())
        entries = {hash(canonical(bytes(each.dirent))) for each in self.operations if each.dirent}
        return Unanswered({*self.moves, *before.moved}, {*entries, *before.entries})

    def secure(self, current: Callable[[], LiveTree]) -> None:
        """Make sure that every blob that the operations name is there, and safe from `flux gc`.

        Before the commit, this keeps it from naming what is gone. After it, this is the proof.
        """
        if not self._is_owner:
            return  # a guest names no blobs
        named = self._named
        named.update(blobs_of(self._directories, self._entries, skips_damage=True))
        self._entries = []
        for _ in range(_MOST_ROUNDS):
            if not (gone := self._uploads.hold(named)):
                return
            if lost := gone - self._resend(gone):
                # A move may take along damage that is in the instance anyway.
                sources = filter(None, map(current().entry, self.moves))
                if lost.difference(blobs_of(self._directories, sources, skips_damage=True)):
                    raise Damaged(
                        "another writer has removed data that this change keeps, "
                        "and 'flux gc' has freed it"
                    )
                named -= lost
        raise StoreError("'flux gc' keeps removing the blobs of this commit")

    def _resend(self, gone: Set[str]) -> set[str]:
        """Returns those that could be sent again: from the changes, or from a cache."""
        resent = set()

        def put(data: Bytes) -> str:
            resent.add(ref := self._uploads.put(data))
            return ref

        blobs = self._directories.blobs
        for content, entry in self._written:
            if not gone.isdisjoint(blobs_of(self._directories, [entry])):
                write_value(content, blobs, put, self._blob_size)
        for ref in gone - resent:
            with suppress(Damaged):
                put(blobs.load(ref))
        return resent

    def own_versions(self, result: LiveTree) -> dict[bytes, bytes]:
        """The values as we wrote them, where others' appends have been merged with ours."""
        found = {}
        for path, content in self._appends.items():
            info = result.stat(path)
            if info and info.size != content.size:
                found[path] = self._entry(content)
        self._uploads.hold(())
        return found

    def _undoing_moves(self, changes: Sequence[Change]) -> Iterator[Change]:
        """Rewrite an entry that seems to stay in place, if an unanswered attempt moved it away."""
        moved = self._unanswered.moved if self._unanswered else ()
        return (replace(each, in_place=False) if each.source in moved else each for each in changes)

    def _origin(self, path: bytes) -> bytes | None:
        """Where `latest` has what is at `path` after the operations so far, if it does."""
        return traced(path, self._placed)

    def _is_kept_by_move(self, origin: bytes) -> bool:
        """Whether a move in this commit keeps everything that `latest` has at `origin`."""
        if not self._is_retry:
            return origin in self._carried
        entry = self._latest.entry(origin)
        return any(entry == self._seen.entry(source) for source in self._carried)

    def _unlink_links_above(self, directory: bytes) -> None:
        """Flux would write through a link that has taken a directory's place, and drop a value."""
        while directory not in self._cleared:
            self._cleared.add(directory)
            origin = self._origin(directory)
            if origin and _is(self._latest.entry(origin), Symlink, Val, Valref):
                self._set_value_beside(Change(directory, None))
                self._unlink(directory)
            directory = directory.rpartition(b"/")[0]

    def _displace(self, change: Change) -> None:
        """Save a directory that others have made or added to, if the change takes its name."""
        # A new directory merges with what it finds.
        is_new_directory = change.info and change.info.is_dir and change.source is None
        if not change.contested and (
            is_new_directory or self._seen.rootref == self._latest.rootref
        ):
            return
        origin = self._origin(change.path)
        if origin is None or not _is(latest := self._latest.entry(origin), *DIRECTORIES):
            return
        if not (change.contested or latest != self._seen.entry(origin)):
            return
        directory = self._latest.directory(origin)
        if directory is None or not any(directory.items()) or self._is_kept_by_move(origin):
            return
        aside = b"%s-displaced-%s" % (change.path, secrets.token_hex(4).encode())
        if self._is_owner:
            self._set(aside, latest)
        else:
            self._copy(self._latest, origin, aside)
        self._unlink(change.path)

    def _set_value_beside(self, change: Change) -> None:
        """Save a value or link that another writer has put where the change would destroy it."""
        path, origin = change.path, self._origin(change.path)
        if origin is None or self._is_kept_by_move(origin) or self._replaced.get(origin):
            return
        entry = self._replaced[origin] = self._latest.entry(origin)
        if not self._is_theirs(origin, change.contested):
            return
        theirs = self._latest.stat(origin)
        # A guest may not make a link.
        if theirs is None or not (self._is_owner or theirs.is_file):
            return
        if change.info and theirs.is_symlink and theirs.target == change.info.target:
            return
        if theirs.is_file and change.content and self._holds(change.content, origin):
            return
        theirs = replace(theirs, mtime_ns=time.time_ns())  # Flux keeps none
        names = conflict_names(path, theirs, secrets.randbits(16))
        aside = next(x for x in names if not self._latest.entry(self._origin(x) or x))
        if self._is_owner:
            self._set(aside, entry)
        else:
            self._copy(self._latest, origin, aside)
        self.clashes.append(Clash(path, "changed by another writer too", aside))

    def _is_theirs(self, origin: bytes, is_contested: bool = False) -> bool:
        """Whether `latest` has a value or link there that our changes were not made to."""
        entry = self._latest.entry(origin)
        if entry is None or (entry == self._seen.entry(origin) and not is_contested):
            return False
        if not _is(entry, Val, Valref, Symlink):
            return False
        return not (self._unanswered and hash(canonical(entry)) in self._unanswered.entries)

    def _holds(self, ours: Content, origin: bytes) -> bool:
        """Whether we write the same bytes, or go on from those of an unanswered append."""
        with suppress(Damaged):
            theirs, step = self._latest.open(origin), self._blob_size
            if theirs.size == ours.size or (self._is_retry and theirs.size < ours.size):
                parts = ((at, min(step, theirs.size - at)) for at in range(0, theirs.size, step))
                return all(bytes(theirs.read(*x)) == bytes(ours.read(*x)) for x in parts)
        return False

    def _remove(self, path: bytes) -> None:
        origin = self._origin(path)
        if origin is None:
            self._unlink(path)
            return
        for known in self._known_keys(origin):
            self._unlink(path + known[len(origin) :])

    def _known_keys(self, top: bytes) -> Iterator[bytes]:
        """The paths to unlink to remove `top`, leaving out what others have put in it."""
        pending = [top]
        while pending:
            path = pending.pop()
            seen, latest = self._seen.entry(path), self._latest.entry(path)
            # If an entry has gone, its key may now lead through a link to someone else's data.
            if seen is None or latest is None:
                continue
            if path != top and self._is_theirs(path) and not self._is_kept_by_move(path):
                continue
            if seen == latest or not _is(latest, *DIRECTORIES) or self._is_kept_by_move(path):
                yield path
            elif directory := self._seen.directory(path):
                pending += [join(path, directory.name_for(key)) for key, _ in directory.items()]

    def _make_directory(self, path: bytes) -> None:
        self._remove(path)
        self._unlink_links_above(path)
        # Flux's mkdir would empty a directory that someone else has just made. A key that comes
        # and goes within the transaction makes one only if there is none.
        passing = join(path, secrets.token_hex(16).encode())
        self._set(passing, encode(Val(1, b"")))
        self._set(passing, None)

    def _place(self, change: Change) -> None:
        """Make a new or moved entry. A move includes what others have done to its source."""
        source, tree = change.source, self._latest
        if source is not None and (self._is_retry or tree.entry(source) is None):
            tree = self._seen
        if source is not None and change.info and change.info.is_dir:
            self._moved[change.path] = source
            self._placed[change.path] = source if tree is self._latest else None
        if source is not None and not self._is_owner:
            self._copy(tree, source, change.path)
            return
        for path, entry in plan.entries_for(change, tree, self._uploads.put, self._blob_size):
            self._set(path, entry)

    def _copy(self, tree: LiveTree, source: bytes, path: bytes) -> None:
        """A guest may not commit references, and so has to send it all again."""
        found = [(source, tree.stat(source))]
        if found[0][1] and found[0][1].is_dir:
            found += tree.walk(source)
        for old, info in found:
            new = path + old[len(source) :]
            if info is None:
                raise Refused(errno.ENOENT, "the source of a move is no longer in the store")
            if info.is_file:
                self._send(new, tree.open(old), 0)
            elif info.is_dir:
                self._set(new, EMPTY_DIR)
            elif self._removed.isdisjoint(upwards(new)):
                raise Refused(
                    errno.EPERM,
                    "only the owner of a Flux instance may move links; "
                    f"remove {os.fsdecode(new)!r}, or move it back",
                )

    def _write(self, change: Change) -> None:
        path, content = change.path, change.content
        assert content is not None
        start = appended_at(content)
        if start and self._can_append(path, content, content.size - start):
            self._append_room -= content.size - start
            self._appends[path] = content
            self._send(path, content, start)
            return
        self._set_value_beside(change)
        if self._is_owner:
            self._set(path, self._entry(content))
        else:
            self._send(path, content, 0)

    def _can_append(self, path: bytes, content: Content, size: int) -> bool:
        """Only to the very value that the old bytes were read from."""
        origin = self._origin(path)
        if self._is_retry or size > self._append_room or origin is None or content.old is None:
            return False
        is_same = self._session.origins.get(content.old) == origin
        return is_same and _is(self._latest.entry(origin), Val, Valref)

    def _with_old(self, content: Content) -> Content:
        """Mark a file's old bytes as old again, so that an append is still seen as one.

        The caller passes them as new data when another writer has changed the file.
        """
        first = content.extents[0].data if content.extents else None
        if content.old is not None or first is None or first not in self._session.origins:
            return content
        extents = [
            Extent(each.start, each.end)
            if each.data is first and each.offset == each.start
            else each
            for each in content.extents
        ]
        return Content(content.size, extents, first)

    def _entry(self, content: Content) -> bytes:
        if not self._is_owner:
            return encode(Val(1, bytes(content.read(0, content.size))))
        entry = write_value(content, self._directories.blobs, self._uploads.put, self._blob_size)
        self._written.append((content, entry))
        return entry

    def _send(self, path: bytes, value: Reader, start: int) -> None:
        for offset in range(start, max(value.size, 1), self._blob_size):
            entry = encode(Val(1, bytes(value.read(offset, self._blob_size))))
            self.operations.append(Operation(self._key(path), Raw(entry), APPEND if offset else 0))

    def _set(self, path: bytes, entry: bytes | None) -> None:
        self.operations.append(Operation(self._key(path), Raw(entry) if entry else None))
        if entry:
            self._entries.append(entry)

    def _unlink(self, path: bytes) -> None:
        self._set(path, None)
        self._placed[path] = None

    def _key(self, path: bytes) -> str:
        return key_at(self._seen, path, self._moved)


def key_at(tree: LiveTree, path: bytes, moved: dict[bytes, bytes]) -> str:
    """The dotted key of a path, which may lie below directories that have `moved` there."""
    if tree.is_foreign(path):
        raise Refused(errno.EROFS, "another namespace is read-only here; mount it by --namespace")
    if ALIAS_MARK not in path:
        return ".".join(map(key_of, path.split(b"/")))
    keys, new, old = [], b"", b""
    for name in path.split(b"/"):
        directory = tree.directory(old)
        keys.append(directory.key_for(name) if directory else key_of(name))
        if not keys[-1] or "." in keys[-1]:
            raise Refused(errno.EPERM, "Flux has no way to name this key in a transaction")
        new = join(new, name)
        old = moved.get(new) or join(old, name)
    return ".".join(keys)


def _is(entry: bytes | None, *kinds: type) -> bool:
    return entry is not None and isinstance(try_decode(entry), kinds)
