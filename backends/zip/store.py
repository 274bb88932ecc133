"""A ZIP archive as a store."""

import errno
import gc
import os
import stat
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from msgspec import Struct
from msgspec.structs import replace

from backends import facets
from backends.amounts import amount
from backends.changes import Change
from backends.common.lock import require_in_place
from backends.errors import Damaged, Refused, StoreError, UnknownRevision
from backends.merges import OnClash
from backends.store import Options, Problem, Progress, Root, Traits
from backends.tree import Info, Tree
from backends.zip.check import check_tree, unsupported_methods
from backends.zip.format.catalog import Catalog
from backends.zip.format.central_directory import CentralDirectory
from backends.zip.format.records import pack_central
from backends.zip.format.source import FileSource
from backends.zip.history import (
    HISTORY_KEY,
    History,
    Kept,
    read_history,
    read_root,
    root_key,
    write_history,
)
from backends.zip.read.crc import Identity
from backends.zip.read.tree import ZipTree, digest
from backends.zip.write import first_header, plan
from backends.zip.write.archive import Archive
from backends.zip.write.compression import Policy
from backends.zip.write.output import Output

if TYPE_CHECKING:
    from backends.zip.erase import Erasure
    from backends.zip.gc import Compaction

# File times advance by clock ticks, so a look this soon after a write can miss the next one.
_TICK_NS = 50_000_000
# The largest archive that a writer compacts when it closes, which takes a fraction of a second.
MAX_COMPACTED = 64 << 20
_FOR_EVER_NS = 1 << 63


class _State(Struct, frozen=True):
    """What other threads see. It is replaced in one step, so its parts always fit each other."""

    head: ZipTree
    history: History
    history_damage: str | None = None


class ZipStore(facets.History):
    head: ZipTree

    def __init__(self, archive: Archive, options: Options, policy: Policy) -> None:
        self._policy = policy
        self._archive, self.location = archive, archive.location
        self.writable, self._wanted_writable = archive.lock is not None, options.writable
        remote = archive.contents.source.is_remote
        self.traits = Traits(
            immutable_roots=True,
            rewrites_files=True,
            append_only=options.append_only,
            remote=remote,
            staleness=None if self.writable else 2.0 if remote else 1.5,
        )
        when = archive.version.mtime_ns
        self._folder = Info(stat.S_IFDIR | 0o755, 0, os.getuid(), os.getgid(), when, when, when)
        self._looked_ns = time.time_ns()
        self._refresh_failure: str | None = None
        self._first_offset: int | None = None
        self._method_notes: list[str] | None = None
        self._collectable: tuple[int, list[str], int] | None = None
        self._publications = 0
        self._is_unfinished = False  # this writer has committed since it last tidied up
        self._has_removed = False  # and has thereby made dead what a user may want gone
        self._replaced_ns: int | None = None  # when it began the archive afresh
        # True while the file is known to hold the listed entries, in order, and nothing else.
        self._is_clean = self.writable and not archive.contents.end and not archive.trailer
        self._load()

    def _load(self, head_id: str = "") -> None:
        """Show the archive's last commit, with the history that it holds."""
        damage = None
        try:
            history = read_history(self._archive.catalog, self._archive.contents)
        except Damaged as error:
            # The head does not depend on the history, so the archive still opens.
            history, damage = History(), str(error)
        self._show(_State(self._latest(history, head_id), history, damage))

    def _latest(self, history: History, head_id: str = "") -> ZipTree:
        archive = self._archive
        return ZipTree(archive.catalog, archive.contents, self._folder, history.ids, head_id)

    def _show(self, state: _State) -> None:
        self._state, self.head, self._method_notes = state, state.head, None
        self._publications += 1

    def admit(self, path: bytes, info: Info) -> None:
        plan.admit(path, info)

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        work = plan.CommitPlan(self.head, changes, self._policy, self.traits.append_only)
        if keys := list(work.edits):
            old = self._archive.catalog
            base = first_header.without_stand_in(old)
            self._archive.append(work.size, lambda out: work.write(out, base), work.compressible)
            self._is_unfinished = True
            self._is_clean &= work.only_appends
            self._has_removed |= not work.only_appends
            self._publish(self._state.history, self._removes_first_entry(old, keys))

    def _first_header(self, catalog: Catalog) -> int:
        if self._first_offset is None:
            if not catalog.directory.count:
                return self._archive.contents.end
            self._first_offset = first_header.find_offset(
                self._archive.contents.source, catalog.directory
            )
        return self._first_offset

    def _removes_first_entry(self, old: Catalog, keys: Collection[bytes]) -> bool:
        if next(old.positions(keys), None) is None:
            return False
        offset, new = self._first_header(old), self._archive.catalog
        return first_header.is_among(offset, old, keys) and not first_header.is_among(
            offset, new, keys
        )

    def _publish(
        self, history: History, first_header_may_be_unlisted: bool, head_id: str = ""
    ) -> None:
        if first_header_may_be_unlisted:
            # The caller's commit is durable already. This second one only keeps 7-Zip from
            # reporting an error, so its failure is not the caller's.
            with suppress(OSError, StoreError):
                first_header.give_to_directory(
                    self._archive, self._latest(history), self._first_header(self._archive.catalog)
                )
        self._show(_State(self._latest(history, head_id), history, self._state.history_damage))

    def require_in_place(self) -> None:
        if self.writable and isinstance(source := self._archive.contents.source, FileSource):
            require_in_place(source.fd, self.location, may_move=True)

    def refresh(self) -> None:
        if self.writable:
            return
        archive, looked_ns = self._archive, time.time_ns()
        try:
            source = archive.contents.source.current()
            settled = (
                self.traits.remote or abs(self._looked_ns - archive.version.mtime_ns) > _TICK_NS
            )
            same = source is archive.contents.source and source.version() == archive.version
            if not (same and settled):
                archive.load(source)
            if archive.catalog is not self.head.catalog:
                self._load()
        except (StoreError, OSError) as error:
            # Keep the old head, since the entries that are still in the file can still be read.
            self._refresh_failure = f"showing the last state that could be read: {error}"
        else:
            self._looked_ns, self._refresh_failure = looked_ns, None

    def stored_bytes(self) -> int:
        return self._archive.contents.source.version().size

    def space(self) -> os.statvfs_result:
        source = self._archive.contents.source
        if isinstance(source, FileSource):
            return os.fstatvfs(source.fd)
        blocks, files = -(-self.stored_bytes() // 4096), self.head.catalog.directory.count
        return os.statvfs_result((4096, 4096, blocks, 0, 0, files, 0, 0, os.ST_RDONLY, 255))

    def guesses(self) -> list[str]:
        catalog = self.head.catalog
        if catalog.encoding and not catalog.forced_encoding:
            return [f"names are read as {catalog.encoding}; --encoding chooses another"]
        return []

    def notes(self) -> list[str]:
        catalog, notes = self.head.catalog, []
        if self._wanted_writable and self.traits.remote:
            notes.append("a remote ZIP archive is read-only")
        elif self._wanted_writable and catalog.encrypted:
            notes.append(
                "the archive is encrypted and new entries would not be, so it is read-only"
            )
        notes += self.guesses()
        if damage := self._state.history_damage:
            notes.append(f"the snapshots are out of reach: {damage}")
        if self._refresh_failure:
            notes.append(self._refresh_failure)
        if (methods := self._method_notes) is None:
            methods = self._method_notes = unsupported_methods(catalog)
        return notes + methods

    def finish(self) -> list[str]:
        if not (self._is_unfinished and self._archive.can_write):
            return []
        # A mount or command that finishes has done with its trees and readers, held or not.
        self._archive.contents.trees.clear()
        self._archive.contents.readers.clear()
        lines = self._tidy_up()
        with suppress(Exception):
            free, size = self.collectable(_FOR_EVER_NS), self.stored_bytes()
            if 4 * free > size:
                lines.append(
                    f"'fusefs gc' would free {amount(free)} of the archive's {amount(size)}"
                )
            elif free and not lines and self._begins_with_dead_entry():
                lines.append("7-Zip will report an error in the archive until 'fusefs gc' has run")
        return lines

    def _begins_with_dead_entry(self) -> bool:
        catalog = self._archive.catalog
        return not first_header.is_listed(self._first_header(catalog), catalog.directory)

    def _tidy_up(self) -> list[str]:
        """Leave no dead entry in an archive that this writer has changed, or raise."""
        is_due, self._is_unfinished = self._is_unfinished, False
        if not (is_due and self._archive.can_write) or self._is_clean:
            return []
        try:
            self._drop_replaced_heads()
            self._remove_dead_entries()
        except (StoreError, OSError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            if self._has_removed:
                raise StoreError(
                    f"all changes are safe in {self.location}, but the old bytes of what was "
                    f"deleted or replaced remain in it ({reason}); 'fusefs gc' removes them"
                ) from None
            return [f"the archive has all changes, but could not be compacted: {reason}"]
        finally:
            self._is_unfinished = self._has_removed = False
            self._replaced_ns = None
        return []

    def _drop_replaced_heads(self) -> None:
        history, since = self._state.history, self._replaced_ns or 0
        later = [kept for kept in history.former_heads if kept.time_ns >= since]
        if later != history.former_heads:
            self._commit_history(replace(history, former_heads=later))

    def _remove_dead_entries(self) -> None:
        from backends.zip.erase import Erasure
        from backends.zip.gc import Compaction

        archive, history = self._archive, self._undamaged_history()

        def compaction() -> Compaction:
            return Compaction(archive, history, self._first_offset)

        if self._replaced_ns and (bare := compaction()).leave_out_surroundings():
            self._compact_unasked(bare)
            return
        size = self.stored_bytes()
        # After a fresh start, copying the new entries may cost less than overwriting the old.
        is_cheap = size <= MAX_COMPACTED or (self._replaced_ns and 2 * self.collectable(0) > size)
        if is_cheap and not (self.traits.append_only or history.roots()):
            with suppress(StoreError, OSError):  # overwriting needs no room, and no new file
                if (whole := compaction()).is_needed():
                    self._compact_unasked(whole)
                return
        erasure = Erasure(archive, history, self._first_offset)
        if not erasure.remains():
            return
        if self._is_being_read(erasure):
            # A list of snapshots that has only grown since is not worth a copy of the archive.
            if erasure.remains(with_old_histories=self._has_removed):
                self._compact_unasked(compaction())
            return
        if erasure.begins_with_gap:
            head_id = self.head.id
            with suppress(StoreError, OSError):  # erasing matters more than 7-Zip's error
                if history.roots() or not erasure.fill_front():
                    self._compact_unasked(compaction())
                    return
                self._publish(history, False, head_id)
            erasure = Erasure(archive, history, self._first_offset)
        erasure.run()

    def _compact_unasked(self, compaction: "Compaction") -> None:
        if os.stat(self.location).st_nlink > 1:
            raise Refused(errno.EMLINK, "a new file would leave them to its other hard link")
        self._compact(compaction, lambda _: None, unasked=True)

    def _is_being_read(self, erasure: "Erasure") -> bool:
        """True if a tree, reader or view of ours might still reach a dead entry."""
        contents, kept = self._archive.contents, {self.head.id, *self._state.history.root_ids()}
        source = contents.source
        assert isinstance(source, FileSource)

        def is_used() -> bool:
            return (
                any(tree.id not in kept for tree in list(contents.trees))
                or any(offset not in erasure.live for offset in list(contents.readers.values()))
                or source.has_other_readers()
            )

        contents.drop_caches()
        try:
            if not is_used():
                return False
            gc.collect()  # a reader that only a cycle holds is none
            return is_used()
        except OSError:
            return True

    def close(self) -> None:
        try:
            self._tidy_up()
        finally:
            self._archive.contents.findings.is_closed = True
            self._archive.close()

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        if self._archive.recovered:
            yield Problem(None, "an interrupted commit was rolled back", repaired=True)
        state = self._state
        head, history = state.head, state.history
        if state.history_damage:
            yield Problem(HISTORY_KEY, state.history_damage)
        faults: dict[Identity, str | None] | None = {} if history.roots() else None
        yield from check_tree(head, None, faults, progress)
        names = {kept.id: name for name, kept in history.snapshots.items()}
        for root_id in history.root_ids():
            revision = names.get(root_id, root_id)
            try:
                tree = self._kept_tree(head, root_id)
            except Damaged as error:
                yield Problem(None, str(error), revision)
                continue
            if root_id != head.id:
                yield from check_tree(tree, revision, faults, progress)

    def gc(self, keep_ns: int, progress: Progress) -> int:
        from backends.zip.gc import Compaction

        old = self._undamaged_history()
        history = old.keeping(keep_ns)
        compaction = Compaction(self._archive, history, self._first_offset)
        if history == old and not compaction.would_change():
            return 0
        freed = self._compact(compaction, progress)
        self._has_removed = False
        return freed

    def _compact(self, compaction: "Compaction", progress: Progress, unasked: bool = False) -> int:
        head = self.head
        try:
            return compaction.run(head.id, progress, unasked)
        finally:
            if self._archive.contents is not head.contents:
                self._first_offset = None
                self._load(head.id)
                # With nothing in the head to put first, gc has begun with a snapshot's entry.
                catalog = self._archive.catalog
                if catalog.own and not catalog.visible().count:
                    self._publish(self._state.history, True, head.id)

    def collectable(self, keep_ns: int) -> int:
        from backends.zip.dead import dead_bytes

        publications, state, known = self._publications, self._state, self._collectable
        if (
            self._is_clean
            or self.traits.remote
            or state.history_damage
            or state.head.catalog.encrypted
        ):
            return 0
        history = state.history.keeping(keep_ns)
        if known is None or known[:2] != (publications, history.root_ids()):
            try:
                dead = dead_bytes(state.head.catalog, state.head.contents, history)
            except Damaged:
                dead = 0  # gc would refuse
            known = self._collectable = publications, history.root_ids(), dead
        return known[2]

    def log(self) -> Iterator[Root]:
        state = self._state
        head, roots = state.head, [kept.root for kept in state.history.roots()]
        if not roots or roots[0].id != head.id:
            written = head.contents.source.version().mtime_ns
            roots.insert(0, Root(head.id, max(written, roots[0].time_ns + 1 if roots else 0)))
        # When neighbours have the same id, keep the oldest: it says when that became the head.
        for root, older in zip(roots, [*roots[1:], None], strict=True):
            if older is None or older.id != root.id:
                yield root

    def timeline(self) -> Iterator[facets.Moment]:
        """Commits leave no record, and may lead back to the same root, so only the last lasted."""
        head, history = self._state.head, self._state.history
        newest = max((kept.time_ns + 1 for kept in history.roots()), default=0)
        written = head.contents.source.version().mtime_ns
        yield facets.Moment(Root(head.id, max(written, newest)), True)
        for kept in history.roots():
            # A former head has the time at which another root, which we do not know, replaced it.
            is_former = Kept(kept.id, kept.time_ns) in history.former_heads
            yield facets.Moment(Root("", kept.time_ns) if is_former else kept.root, False)

    def snapshots(self) -> Mapping[str, Root]:
        return {name: kept.root for name, kept in self._state.history.snapshots.items()}

    def find_snapshot(self, name: str) -> Root | None:
        kept = self._state.history.snapshots.get(name)
        return kept.root if kept else None

    def tree(self, root_id: str) -> Tree:
        state = self._state
        head = state.head
        if root_id == head.id:
            return head
        if root_id in state.history.kept_ids:
            return self._kept_tree(head, root_id)
        # An archive without history has no place for the id that its head had before gc, so
        # other processes know the head by its digest.
        if root_id == digest(head.catalog.visible()):
            return head
        raise UnknownRevision(f"{self.location} has no root {root_id!r}")

    def _kept_tree(self, head: ZipTree, root_id: str) -> ZipTree:
        catalog = read_root(head.catalog, head.contents, root_id)
        return ZipTree(catalog, head.contents, self._folder, {}, root_id)

    def add_snapshot(self, name: str, message: str = "", at: Root | None = None) -> Root:
        history, at = self._undamaged_history(), at or Root(self.head.id, time.time_ns())
        kept = Kept(at.id, at.time_ns, message)
        self._commit_history(replace(history, snapshots={**history.snapshots, name: kept}))
        return kept.root

    def delete_snapshot(self, name: str) -> None:
        history = self._undamaged_history()
        others = {each: kept for each, kept in history.snapshots.items() if each != name}
        self._commit_history(replace(history, snapshots=others))
        self._has_removed = True

    def keep_head(self) -> None:
        if self.head.catalog.visible().count:
            self._commit_history(self._history_with_head())

    def forget_former_heads(self) -> None:
        self._replaced_ns, self._has_removed = time.time_ns(), True
        self._is_clean &= not self._archive.comment

    def _history_with_head(self) -> History:
        history, kept = self._undamaged_history(), Kept(self.head.id, time.time_ns())
        return replace(history, former_heads=[*history.former_heads, kept])

    def restore(self, tree: Tree) -> None:
        if self.traits.append_only:
            raise Refused(errno.EPERM, f"{self.location} is open append-only")
        if tree.id == self.head.id:
            return
        # Look the root up again by its id, as gc may have moved entries since `tree` was opened.
        target = self.tree(tree.id)
        assert isinstance(target, ZipTree)
        self._commit_history(self._history_with_head(), target.catalog.visible())

    def _undamaged_history(self) -> History:
        if damage := self._state.history_damage:
            raise Damaged(
                f"the snapshots of {self.location} are out of reach: {damage}; "
                "to give them up, run: zip -d ARCHIVE '.fusefs/*'"
            )
        return self._state.history

    def _commit_history(self, history: History, new_head: CentralDirectory | None = None) -> None:
        """Commit a new history, in which the only root that can be new is the present head."""
        catalog, head_id, ids = self.head.catalog, self.head.id, history.root_ids()
        is_new = head_id in ids and root_key(head_id) not in catalog.own
        roots = {head_id: catalog.visible()} if is_new else {}
        if is_new and (found := digest(catalog.visible())) != head_id:
            history = replace(history, ids={**history.ids, found: head_id})

        def write(output: Output) -> Catalog:
            edited = catalog.edited(write_history(output, history, roots, catalog.own))
            if new_head is None:
                return first_header.without_stand_in(edited)
            own = [pack_central(edited.directory.entry(each)) for each in edited.own.values()]
            shown = first_header.with_own_headers(self._archive, new_head, output)
            return catalog.for_records(shown.plus(own).joined())

        expected = catalog.directory.size + (new_head.size if new_head else 0)
        self._archive.append(expected + plan.OVERHEAD * len(history.roots()), write)
        history = history if ids else History()
        self._is_unfinished, self._is_clean = True, False
        if new_head is None:
            self._publish(history, self._removes_first_entry(catalog, catalog.own), head_id)
        else:
            unlisted = first_header.is_listed(self._first_header(catalog), catalog.directory)
            self._publish(history, unlisted)
