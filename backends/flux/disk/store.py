"""The primary namespace of a content store on disk.

A commit stores new blobs and then a checkpoint that names the new root. Old blobs never change,
so after a crash the checkpoint leads to either the old tree or the new one. A broker may have
written its own checkpoint since the store was opened. The commit is then refused, because it
would drop the broker's changes.
"""

import errno
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from msgspec import UNSET
from msgspec.structs import replace

from backends.changes import Change
from backends.errors import Damaged, Refused, StoreError, UnknownRevision
from backends.facets import History, Moment, Recovery, Views
from backends.flux import plan
from backends.flux.check import Checker, reachable
from backends.flux.disk.backing import Backing, Checkpoint, readable
from backends.flux.disk.checkpoints import harmful_checkpoints, pending_restore
from backends.flux.disk.lost import GLANCE, lost_roots
from backends.flux.edit import DirectoryWriter, Editor
from backends.flux.jobs.tree import Jobs
from backends.flux.objects.blobs import Blobs
from backends.flux.objects.directory import Directories, Directory
from backends.flux.objects.treeobj import BLOBREF, PRIMARY, blobref, dirref, hash_name_of
from backends.flux.objects.value import VALUE_BLOB_SIZE
from backends.flux.tree import FluxTree, TreeContext
from backends.merges import OnClash
from backends.store import Options, Problem, Progress, Root, Traits
from backends.tree import Bytes, Info, Tree

_NO_CHECKPOINT = "there is no readable checkpoint; 'fusefs restore' makes any kept root the head"
_LOST_ROOTS = (
    "there are roots that no checkpoint names, as a killed broker leaves them, and they may hold "
    "newer jobs; see 'fusefs log --lost'"
)


class _LostTree(FluxTree):
    """The head of a store without a checkpoint. An empty one would invite overwriting it all."""

    def directory(self, path: bytes) -> Directory | None:
        raise Damaged(_NO_CHECKPOINT)


class DiskStore(History, Recovery, Views):
    head: FluxTree

    def __init__(
        self, location: str, path: str, backing: Backing, options: Options, blob_limit: int
    ) -> None:
        """`path` is the file or folder of `backing`, where `location` may be a state directory."""
        self.location, self.writable = location, options.writable
        self.traits = Traits(immutable_roots=True, staleness=None if self.writable else 1.5)
        self.blob_size = min(VALUE_BLOB_SIZE, blob_limit)
        self.writer = DirectoryWriter(self.put, blob_limit, options.maxdirent)
        self._path, self._backing = path, backing
        self._large, self._jobs = plan.LargeValues(), Jobs()
        self._lost: list[Checkpoint] | None = None  # once a writer has recorded them
        self._glanced: tuple[Checkpoint | None, bool] | None = None  # if there are any, and when
        self._keeps_lost = True
        self._blobs = Blobs(backing)
        self._checkpoint = self._read_checkpoint()
        self._attempted: Checkpoint | None = None
        time_ns = self._checkpoint.root.time_ns if self._checkpoint else 0
        self._context = TreeContext.of(Directories(self._blobs), PRIMARY, time_ns or time.time_ns())
        if self._checkpoint:
            self.head = FluxTree(self._context, self._checkpoint.rootref)
        else:
            self.head = _LostTree(self._context, "sha1-" + "0" * 40)

    def admit(self, path: bytes, info: Info) -> None:
        plan.admit(info)

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        def build() -> str:
            editor = Editor(self._context.directories, self.head.rootref)
            for change in changes:
                for path, entry in plan.entries_for(change, self.head, self.put, self.blob_size):
                    editor.set(path, entry)
            return editor.write(self.writer)

        self.advance(build)
        self._large.record(changes)

    def advance(self, build: Callable[[], str]) -> None:
        """Make the head the root that `build` stores through `put` and `writer`."""
        self._need_writer()
        self._record_lost()
        with self._backing.transaction():
            stored = self._read_checkpoint()
            # A failed commit may have got as far as its checkpoint.
            if stored is not None and stored not in (self._checkpoint, self._attempted):
                raise StoreError(
                    f"a Flux broker has written to {self.location} since it was opened; "
                    "copy your changes out of the mount"
                )
            rootref = build()
            is_stored = stored and stored == self._checkpoint and stored.rootref == rootref
            if rootref == self.head.id and (is_stored or isinstance(self.head, _LostTree)):
                return
            new = Checkpoint.now(rootref, stored.sequence + 1 if stored else 0)
            self._checkpoint, self._attempted = stored, new
            self._backing.set_checkpoint(new.encode())
        self._checkpoint, self.head = new, FluxTree(self._context, rootref)

    def put(self, data: Bytes) -> str:
        ref = blobref(hash_name_of(self.head.rootref), data)
        self._backing.put(ref, data)
        self._blobs.prove(ref, len(data))
        return ref

    def refresh(self) -> None:
        if not self.writable:
            self._follow(self._read_checkpoint())

    def _follow(self, found: Checkpoint | None) -> None:
        if found:
            self._checkpoint = found
            if found.rootref != self.head.rootref:
                self.head = FluxTree(self._context, found.rootref)

    def notes(self) -> list[str]:
        if self._backing.is_taken():
            return [
                "a Flux broker has taken the store, so this shows an old tree until it stops; "
                "mount flux: or flux:URI instead"
            ]
        found = [
            None if self._checkpoint else _NO_CHECKPOINT,
            pending_restore(self._path),
            _LOST_ROOTS if self.has_lost_roots() else None,
        ]
        return [*filter(None, found), *self._large.notes()]

    def finish(self) -> list[str]:
        return self._large.notes()

    def hidden_folders(self, tree: Tree) -> Mapping[bytes, Tree]:
        return self._jobs.folders(tree)

    def stored_bytes(self) -> int:
        return self._backing.stored_bytes()

    def close(self) -> None:
        self._backing.close()

    def log(self) -> Iterator[Root]:
        last = None
        for checkpoint in self._history().values():
            # A broker writes a checkpoint every so often, whether or not the root has moved.
            if last and last.id != checkpoint.rootref:
                yield last
            last = checkpoint.root
        if last:
            yield last

    def timeline(self) -> Iterator[Moment]:
        commits = dict.fromkeys(map(readable, self._backing.history()))
        # A snapshot of an earlier root repeats that root's record, but for its message.
        snapshots = filter(None, map(readable, self._backing.snapshots().values()))
        named = dict.fromkeys(replace(each, message=UNSET) for each in snapshots)
        found = sorted(filter(None, commits | named), key=lambda each: -each.timestamp)
        for each, newer in zip(found, [self._checkpoint, *found], strict=False):
            # Every commit counts in the sequence, but not each has a record that is kept.
            steps = newer.sequence - each.sequence if newer else -1
            is_same = newer is not None and newer.rootref == each.rootref
            # A snapshot may have been taken long after its root became the head.
            is_next = steps == 1 and newer in commits
            yield Moment(each.root, is_next or (is_same and steps == 0))

    def lost_roots(self) -> list[Root]:
        return [each.root for each in self._find_lost()]

    def give_up_lost_roots(self) -> None:
        self._keeps_lost = False

    def _find_lost(self, most: int | None = None) -> list[Checkpoint]:
        history = self._history().values()
        named = self._backing.sizes([each.rootref for each in history])
        if self._lost is not None:  # what has come since is our own
            return [each for each in self._lost if each.rootref not in named]
        return lost_roots(self._backing, [each for each in history if each.rootref in named], most)

    def has_lost_roots(self) -> bool:
        checkpoint = self._checkpoint
        if self._lost == []:
            return False
        if self._glanced is None or self._glanced[0] != checkpoint:
            try:
                self._glanced = checkpoint, bool(self._find_lost(GLANCE))
            except (StoreError, OSError):
                return False  # `check` names the damage
        return self._glanced[1]

    def _record_lost(self) -> None:
        if self._lost is None:
            with suppress(Damaged):  # which must not stand in the way of a `restore`
                found = self._find_lost()
                if found:
                    self._backing.set_lost([each.encode() for each in found])
                self._lost = found

    def snapshots(self) -> Mapping[str, Root]:
        found = {name: readable(record) for name, record in self._backing.snapshots().items()}
        return {name: checkpoint.root for name, checkpoint in found.items() if checkpoint}

    def find_snapshot(self, name: str) -> Root | None:
        record = self._backing.find_snapshot(name)
        checkpoint = None if record is None else readable(record)
        return checkpoint.root if checkpoint else None

    def tree(self, root_id: str) -> Tree:
        if BLOBREF.match(root_id):
            try:
                self._context.directories.open(dirref(root_id))
            except Damaged:
                named = (*self.log(), *self.snapshots().values())
                if any(root_id == each.id for each in named):
                    raise
            else:
                return FluxTree(self._context, root_id)
        raise UnknownRevision(f"{self.location} has no root {root_id!r}")

    def add_snapshot(self, name: str, message: str = "", at: Root | None = None) -> Root:
        self._need_writer()
        if self._checkpoint is None:
            raise Damaged(_NO_CHECKPOINT)
        snapshot = Checkpoint.now(self.head.rootref, self._checkpoint.sequence, message)
        if at:
            records = map(readable, (*self._backing.history(), *self._backing.snapshots().values()))
            then = next((each for each in records if each and each.root == at), None)
            if then is None:
                raise UnknownRevision(f"{self.location} has no record of root {at.id}")
            snapshot = replace(then, message=snapshot.message)
        self._backing.set_snapshot(name, snapshot.encode())
        return snapshot.root

    def delete_snapshot(self, name: str) -> None:
        self._need_writer()
        self._backing.set_snapshot(name, None)

    def restore(self, tree: Tree) -> None:
        self.advance(lambda: self.tree(tree.id).id)  # a `gc` may have freed it since
        if harmful := dict(harmful_checkpoints(self._backing)):
            self._backing.set_aside(harmful.keys())

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        yield from _or_damage(self._check_checkpoints(repair))
        checker = Checker(self._backing, progress)
        if self._checkpoint:
            yield from checker.check(self.head.rootref, None)
        else:
            yield Problem(None, _NO_CHECKPOINT)
        for part in (self._check_snapshots(checker), self._check_history(checker)):
            yield from _or_damage(part)
        yield from _or_damage(Problem(None, fault) for fault in self._backing.faults())

    def advice(self, problems: Sequence[Problem]) -> str:
        with suppress(Damaged):
            if not self._is_readable(self.head.rootref):
                earlier = (each.id for each in self.log() if self._is_readable(each.id))
                if root_id := next(earlier, None):
                    return (
                        f"go back to the last readable root with 'fusefs restore STORE {root_id}'"
                    )
                return "look for a root to restore with 'fusefs log --lost'"
            if any(harmful_checkpoints(self._backing)):
                return "--repair sets such checkpoints aside"
        if all(each.revision for each in problems if not each.repaired):
            return "the head is whole; only the revisions named are damaged"
        return "save what can be read with 'fusefs copy'"

    def _is_readable(self, rootref: str) -> bool:
        with suppress(Damaged):
            return bool(self._context.directories.open(dirref(rootref)))
        return False

    def _check_checkpoints(self, repair: bool) -> Iterator[Problem]:
        """A repair never leaves Flux to start empty, and leaves a lost head to `restore`."""
        harmful = [*harmful_checkpoints(self._backing)]
        records = {record for record, _ in harmful}
        listed = self._backing.listed()
        is_head_lost = bool(listed and listed[0] in records and readable(listed[0]))
        repair = repair and bool(harmful) and not is_head_lost and not records.issuperset(listed)
        if repair:
            self._need_writer()
            self._record_lost()
            self._backing.set_aside(records)
            self._follow(self._read_checkpoint())
        for _, reason in harmful:
            yield Problem(None, reason, repaired=repair)

    def _check_snapshots(self, checker: Checker) -> Iterator[Problem]:
        for name, record in self._backing.snapshots().items():
            if snapshot := readable(record):
                yield from checker.check(snapshot.rootref, name)
            else:
                yield Problem(None, f"the record of snapshot {name!r} cannot be parsed")

    def _check_history(self, checker: Checker) -> Iterator[Problem]:
        for root in self.log():
            yield from checker.check(root.id, root.id)

    def gc(self, keep_ns: int, progress: Progress) -> int:
        keeps_lost, self._keeps_lost = self._keeps_lost, True
        self._need_writer()
        before = self.stored_bytes()
        try:
            if self._checkpoint is None or self._read_checkpoint() != self._checkpoint:
                raise Damaged("the checkpoint is unreadable, or has changed")
            self._record_lost()
            records, needed = self._needed(self._checkpoint, keep_ns, keeps_lost, progress)
        except Damaged as error:
            raise Damaged(f"nothing was freed, as {error}; see 'fusefs check'") from None
        try:
            with self._blobs.sweeping(needed) as spared:
                self._backing.sweep(records, spared, progress)
            if self._lost and not keeps_lost:
                self._backing.set_lost([])
                self._lost = []
        finally:
            self._glanced = None
            self._context.directories.forget()
        return max(0, before - self.stored_bytes())

    def collectable(self, keep_ns: int) -> int:
        with suppress(Damaged):  # `gc` would free nothing
            if current := self._read_checkpoint():
                _, needed = self._needed(current, keep_ns, self._keeps_lost, lambda _: None)
                return self._backing.garbage_bytes(needed | self._blobs.pinned())
        return 0

    def _needed(
        self, current: Checkpoint, keep_ns: int, keeps_lost: bool, progress: Progress
    ) -> tuple[set[bytes], set[bytes]]:
        """The records of the history that are to stay, and the digests of all that roots need."""
        oldest, history = time.time_ns() - keep_ns, self._history()
        # A root was the head until the time of the next checkpoint.
        successors = [current, *history.values()]
        kept = {
            record: each.rootref
            for (record, each), newer in zip(history.items(), successors, strict=False)
            if each == current or (keep_ns and max(each.root.time_ns, newer.root.time_ns) >= oldest)
        }
        named = [Checkpoint.decode(each).rootref for each in self._backing.snapshots().values()]
        roots = {current.rootref, *kept.values(), *named}
        if self.writable:
            roots.add(self.head.rootref)  # a failed commit may have left it behind the checkpoint
        lost = [each.rootref for each in self._find_lost()] if keeps_lost else []
        return {*kept}, reachable(self._backing, roots, lost, progress)

    def _history(self) -> dict[bytes, Checkpoint]:
        """Newest first, without the roots that Flux's own collector has taken."""
        found = {record: readable(record) for record in self._backing.history()}
        present = self._backing.sizes([each.rootref for each in found.values() if each])
        return {
            record: each
            for record, each in found.items()
            if each and (each.rootref in present or each == self._checkpoint)
        }

    def _read_checkpoint(self) -> Checkpoint | None:
        with suppress(Damaged):
            return Checkpoint.decode(self._backing.checkpoint() or b"")
        return None

    def _need_writer(self) -> None:
        if reason := pending_restore(self._path):
            raise Refused(errno.EROFS, reason)
        if not self.writable:
            raise Refused(errno.EROFS, f"{self.location} is open only for reading")
        self.require_in_place()

    def require_in_place(self) -> None:
        if self._backing.lock:
            self._backing.lock.require_in_place()


def _or_damage(problems: Iterable[Problem]) -> Iterator[Problem]:
    try:
        yield from problems
    except Damaged as error:
        yield Problem(None, str(error))
