"""The store protocol, on GotFS roots in a repository."""

import errno
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from itertools import islice
from typing import cast, get_args
from weakref import WeakSet

from msgspec.structs import replace

from backends.changes import Change, Content
from backends.errors import Damaged, Refused, UnknownRevision, Unsupported
from backends.facets import Accounting, Forecast, Jobs, Keys, Moment, Purge, TakenIn, Turn, Usage
from backends.got import atomic, creation, history
from backends.got.blobs import Ref
from backends.got.creation import MAIN
from backends.got.fs.gotfs import GotFS, admit
from backends.got.fs.reader import FileReader
from backends.got.fs.sides import contested_paths
from backends.got.merging import conflict_branches, taken_in
from backends.got.merging.commit import BranchMerge
from backends.got.naming import catalog, names
from backends.got.naming.snapshots import Snapshots, as_root
from backends.got.open_branch import STALENESS, OpenBranch
from backends.got.packs import keyfile, marker
from backends.got.packs.disk import DiskFiles
from backends.got.packs.encoding.cipher import KeyedCipher
from backends.got.packs.encoding.codec import Compression
from backends.got.packs.files import Files
from backends.got.packs.keyfile import MasterKey
from backends.got.packs.refs import Entry, Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction
from backends.got.purging.late import apply_late
from backends.got.purging.successors import successor
from backends.got.staging import GotStage, GotStagedWrites
from backends.got.tree import GotTree
from backends.got.upload import GotUpload, adopted
from backends.merges import EVERYTHING, Merged, OnClash, Pulled, Selection, Strategy
from backends.staging import Staging
from backends.store import Options, Problem, Progress, Root, Store, Traits
from backends.tree import Info, Reader, Tree

MESSAGE_MAX = 16 << 10


class GotStore(Accounting, Jobs, Keys, Staging):
    def __init__(self, files: Files, options: Options, key: MasterKey | None = None) -> None:
        """With `key`, no password is asked for."""
        self.location, self.writable = files.location, options.writable
        compression = None if options.compress is None else Compression.parse(options.compress)
        if options.on_conflict not in (None, *get_args(OnClash)):
            raise Refused(errno.EINVAL, "on_conflict takes 'branch' or 'keep-both'")
        found = marker.read(files)
        self._key = key
        self.traits = Traits(
            immutable_roots=True,
            hard_links=True,
            keeps_metadata=True,
            keeps_xattrs=True,
            keeps_holes=True,
            keeps_inodes=True,
            shares_extents=True,
            is_encrypted=found.is_encrypted,
            remote=files.remote,
            takes_reads_ahead=files.remote,
            keeps_both=True,
            shares_branch=files.remote and self.writable and not options.atomic,
            staleness=STALENESS if files.remote or options.atomic or not self.writable else None,
        )
        if self.traits.is_encrypted:
            self._key = key or MasterKey.load(files, password_for(self.location, options))
            files.use_cipher(KeyedCipher(self._key.secret))
        elif options.encrypt:
            cure = "'fusefs sync --encrypt' makes a copy that is"
            raise Refused(errno.EEXIST, f"{self.location} exists and is not encrypted; {cure}")
        self._faults = [found.fault, keyfile.fault(files) if self.traits.is_encrypted else None]
        self.repository = Repository(files)
        self.repository.compression = compression or self.repository.compression
        self.fs = GotFS(self.repository)
        self.fs.successor = partial(successor, self.repository)
        self._files, name = files, os.fsencode(options.branch or MAIN)
        self._on_clash = cast(OnClash, options.on_conflict or "branch")
        self._uploads = WeakSet[GotUpload]()
        self._snapshots = Snapshots(self.repository)
        self._length_at_message = 0  # of the log, when `with_message` was entered
        locks = not (options.beside or options.atomic)
        kind = atomic.JobBranch if options.atomic and self.writable else OpenBranch
        self._open = kind(self.repository, self.fs, name, self.writable, locks)

    @property
    def head(self) -> GotTree:  # type: ignore[override]
        return self._open.tree

    @property
    def branch(self) -> str:
        return self._open.name

    def missing_work(self) -> str | None:
        return self._open.missing_work()

    def upload(self, keeps_originals: bool = False) -> GotUpload | None:
        # In a bucket the packs depend on a lease, which a laptop's sleep outlasts.
        if not self.writable or (self.traits.remote and not keeps_originals):
            return None
        self._uploads.add(upload := GotUpload(self.repository, keeps_originals))
        return upload

    def adopt(self, reader: Reader, start: int = 0, end: int | None = None) -> Content | None:
        if not (isinstance(reader, FileReader) and reader.extents_are_in(self.fs.kv)):
            return None
        if reader.root != self.head.root and not self.repository.has(reader.root):
            return None
        return adopted(reader, self.location, start, reader.size if end is None else end)

    def stage(self) -> GotStage:
        self._open.prepare_to_write()
        return GotStage(self.repository, self._open.lease)

    def join_stage(self, ticket: bytes) -> GotStagedWrites:
        return GotStagedWrites(self.repository, ticket)

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        head, contested = self.head, contested_paths(changes)
        dropped: list[bytes] = []

        def apply(fs: GotFS, root: Ref) -> Ref:
            if root == head.root:
                return fs.apply(head.as_directory(fs, root), changes)
            root, dropped[:] = apply_late(fs, head.as_directory(fs, root), changes)
            return root

        self._open.edit(apply, contested, on_clash or self._on_clash)
        for path in map(os.fsdecode, dropped):
            self._open.losses[f"{path!r} was not stored, as it came from a purged file"] = None
        self.clashes = self._open.clashes

    def edit(self, change: Callable[[GotFS, Ref], Ref]) -> None:
        """Commit the root that `change` makes of the head's. It may be called more than once."""
        self._open.edit(change, (), self._on_clash)

    def require_in_place(self) -> None:
        self._files.writers.require_in_place()

    @contextmanager
    def with_message(self, message: str, author: str = "") -> Iterator[None]:
        old, self._length_at_message = self._open.note, self._open.position.branch.length
        self._open.note = history.Note(os.fsencode(author) or old.author, _encoded(message))
        try:
            yield
        finally:
            self._open.note = old

    def keep_message(self) -> None:
        note, branch = self._open.note, self._open.position.branch
        # Other writers' commits may have come after ours, even in the same swap of the refs.
        gained = max(branch.length - self._length_at_message, 1)
        commits = islice(history.readable_commits(self.repository, branch), gained)
        if note.message and all(found != note for _, found in commits):
            self._open.edit(lambda _, root: root, (), "raise", may_be_empty=True)

    def refresh(self) -> None:
        self._open.refresh()
        self.fs.kv.forget_leaf()  # A purge may have replaced its root.

    def admit(self, path: bytes, info: Info) -> None:
        admit(path, info)

    def admit_change(self, path: bytes) -> None:
        try:
            self.fs.require_edges(self.head.root, path)
        except Damaged as error:
            message = f"{os.fsdecode(path)!r} reaches into a lost tree node: {error}"
            raise Refused(errno.EIO, message) from None

    def notes(self) -> list[str]:
        faults = filter(None, (*self._faults, self.repository.state.fault))
        return [
            *dict.fromkeys(filter(None, (self.missing_work(), *self._open.losses))),
            *conflict_branches.notes(self.repository.refs, self.location),
            *(f"{fault}; run 'fusefs check --repair'" for fault in faults),
        ]

    def stored_bytes(self) -> int:
        return sum(self._files.sizes().values())

    def space(self) -> os.statvfs_result:
        return self._files.space()

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        from backends.got.check import check

        if repair:
            self._open.prepare_to_write()
        yield from check(self._files, self._open.position.name, repair, progress)
        if repair:
            self._faults = []
            self.repository.unfoldable.clear()
            self.repository.reload()
            self.refresh()

    def gc(self, keep_ns: int, progress: Progress) -> int:
        return self.gc_beside_commits(keep_ns, progress, nullcontext)

    def gc_beside_commits(self, keep_ns: int, progress: Progress, turn: Turn) -> int:
        from backends.got.gc.collection import collect

        as_writer = partial(self._as_writer, turn)
        with as_writer():
            self.refresh()
        return collect(self.repository, lambda: self.head, keep_ns, progress, as_writer).freed

    @contextmanager
    def _as_writer(self, turn: Turn) -> Iterator[None]:
        with turn():
            self._open.prepare_to_write()
            yield

    def purge(
        self, paths: Sequence[bytes], dry_run: bool, progress: Progress, turn: Turn | None = None
    ) -> Purge:
        from backends.got.purging import purge

        purge.check_paths(paths)
        if dry_run:
            return purge.rehearse(self.repository, paths)
        as_writer = partial(self._as_writer, turn or nullcontext)
        with as_writer():
            self.refresh()
        report = purge.purge(self.repository, self.head, paths, progress, as_writer)
        if turn is None:
            self.refresh()
        return report

    def collectable(self, keep_ns: int) -> int:
        return self.forecast_gc(keep_ns).freed

    def forecast_gc(self, keep_ns: int) -> Forecast:
        from backends.got.gc.collection import forecast

        return forecast(self.repository, self.head, keep_ns)

    def reading_trees(self) -> AbstractContextManager[None]:
        return self.repository.reading_trees()

    def holders(self) -> list[str]:
        from backends.got.gc.holders import holders

        return holders(self.repository, self.head)

    def usage(self) -> Usage:
        from backends.got.usage import measure

        return measure(self.repository, self._open.position.name)

    def finish(self) -> list[str]:
        return self._open.finish()

    def create_alike(self, location: str) -> Store:
        if self._key is None:
            raise Unsupported(f"{self.location} is not encrypted")
        # With this store's key, since the password is not kept and the store may be out of reach.
        files = DiskFiles(os.path.realpath(location))
        creation.require_vacant(files)
        creation.make(files, self._key)
        return GotStore(files, Options(writable=True), self._key)

    def change_password(self, new: bytes) -> None:
        if self._key is None:
            raise Unsupported(f"{self.location} is not encrypted, so has no password")
        self._open.prepare_to_write()
        key = self._key.with_password(new)
        key.save(self._files)
        self._key, self._faults = key, self._faults[:1]

    def close(self) -> None:
        # In a forked child the threads are gone, and the lease is still the parent's.
        if self._open.opener.is_us:
            self._open.close()
            for upload in list(self._uploads):
                upload.close()
            self.fs.close()
            self._files.close()
        self.writable = self._open.writable = False

    def log(self) -> Iterator[Root]:
        for entry, note in history.shown_commits(self.repository, self._open.position.branch):
            if entry.root == self.head.root or self.repository.has(entry.root):
                yield _root(entry, note)

    def timeline(self) -> Iterator[Moment]:
        for entry in history.readable_entries(self.repository, self._open.position.branch):
            yield Moment(_root(entry), lasted=True)

    def snapshots(self) -> Mapping[str, Root]:
        return self._snapshots.by_name(self._known_refs())

    def own_snapshots(self, shared: bool = True) -> Mapping[str, Root]:
        return self._snapshots.of_branch(self._known_refs(), self._open.position.name, shared)

    def _known_refs(self) -> Refs:
        # A look at a bucket may take long, so there it is left to `refresh`.
        return self.repository.refs if self.traits.remote else self.repository.reload().refs

    def tree(self, root_id: str) -> GotTree:
        if re.fullmatch("[0-9a-f]{64}", root_id):
            root = bytes.fromhex(root_id)
            if self._is_named(root) or self._is_root(root):
                return GotTree(self.fs, root)
        raise UnknownRevision(f"{self.location} has no root {root_id!r}")

    def successor(self, root_id: str) -> str:
        is_id = re.fullmatch("[0-9a-f]{64}", root_id)
        return self.fs.successor(bytes.fromhex(root_id)).hex() if is_id else root_id

    def _is_named(self, root: Ref) -> bool:
        refs = self._known_refs()
        if any(each.head.root == root for each in refs.branches.values()):
            return True
        with suppress(Damaged):  # A root can be read without the list of snapshots.
            return self._snapshots.by_name(refs).has_root(root.hex())
        return False

    def _is_root(self, ref: Ref) -> bool:
        if not self.repository.has(ref):
            return False
        self.repository.get(ref)  # damage is reported as such
        try:
            self.fs.kv.nodes.root(ref)
        except Damaged:
            return False
        return True

    def _kept_root(self, tree: Tree) -> Ref:
        root = self.tree(self.successor(tree.id)).root
        if not self.repository.has(root):
            raise Damaged(f"root {tree.id[:16]} is not in {self.location}")
        return root

    def add_snapshot(self, name: str, message: str = "", at: Root | None = None) -> Root:
        entry, branch = history.entry_now(self.head.root), self._open.position.name
        if at:
            entry = Entry(bytes.fromhex(at.id), at.time_ns)
            log = history.readable_entries(self.repository, self._open.position.branch)
            if all(each.root != entry.root for each in log):
                branch = os.fsencode(at.branch)  # If empty, the logs that hold the root decide.
        snapshot = catalog.Snapshot(entry, _encoded(message), branch, self._open.note.author)

        def update(transaction: GotTransaction, refs: Refs) -> Refs | None:
            nonlocal snapshot
            snapshot = replace(snapshot, entry=self._open.purged(snapshot.entry))
            return names.add_snapshot(os.fsencode(name), snapshot, transaction, refs)

        self._open.update(update)
        return as_root(snapshot)

    def delete_snapshot(self, name: str) -> None:
        self._open.update(partial(names.delete_snapshot, os.fsencode(name)))

    def restore(self, tree: Tree) -> None:
        entry = history.entry_now(self._kept_root(tree))
        self._open.update(partial(names.restore, self._open.position, entry, self._open.note))
        self._open.jump()

    def branches(self) -> Mapping[str, Root]:
        found = self._known_refs().branches
        return {os.fsdecode(name): _root(branch.head) for name, branch in found.items()}

    def merges(self) -> Mapping[int, Iterator[TakenIn]]:
        return taken_in.by_merge(self.repository, self._open.position.branch)

    def add_branch(self, name: str, tree: Tree) -> None:
        key, entry = os.fsencode(name), history.entry_now(self._kept_root(tree))
        self._open.prepare_to_write()
        if key in self.repository.refs.branches:
            raise names.taken(self.location, "branch", key)
        # Taking the lock makes its file, so that a later mount has none to add.
        with self._files.writers.lock(key):
            self._open.update(partial(names.add_branch, key, entry, self._open.note))

    def delete_branch(self, name: str, force: bool = False) -> None:
        key = os.fsencode(name)
        if name in (MAIN, self.branch):
            why = "it is the default" if name == MAIN else "it is the one that is open"
            raise Refused(errno.EBUSY, f"branch '{name}' cannot be deleted: {why}")
        self._open.prepare_to_write()
        with self._files.writers.lock(key):
            self._open.update(partial(names.delete_branch, key, force))

    def merge(self, tree: Tree, revision: str, strategy: Strategy | None, dry_run: bool) -> Merged:
        name = self._open.position.name
        merge = BranchMerge(
            self.fs, name, self._kept_root(tree), revision, strategy, self._open.note
        )
        if dry_run:
            return merge.rehearse(self.repository)
        self._open.update(merge.update)
        self._open.jump()
        return merge.result

    def begin_job(self, message: str) -> str:
        with self.with_message(message):
            return cast(atomic.JobBranch, self._open).begin()

    def keep_job(self) -> str:
        return cast(atomic.JobBranch, self._open).keep()

    def rehearse_job(self, job: str) -> Tree | None:
        return atomic.rehearse(self.repository, self.head.root, os.fsencode(job))

    def land_job(self, job: str, appended: Sequence[bytes] = ()) -> None:
        atomic.land(self._open, os.fsencode(job), appended)

    def pull(self, source: Store, progress: Progress, only: Selection = EVERYTHING) -> Pulled:
        from backends.got.syncing.pull import pull

        if not isinstance(source, GotStore):
            raise Unsupported(f"{source.location} is not a Got store; use 'fusefs copy'")
        self._open.prepare_to_write()
        self._files.require_atomic_swaps()
        pulled = pull(source.repository, self._open, only, progress)
        self._open.jump()
        return pulled

    def take_in(self, branch: str, incoming: str, dry_run: bool = False) -> Merged:
        from backends.got.syncing.take_in import TakeIn

        home, name = os.fsencode(branch), os.fsencode(incoming)
        if (tip := self.repository.reload().refs.branches.get(name)) is None:
            raise names.gone(name)
        step = TakeIn(self.fs, home, name, tip, self._open.note)
        if dry_run:
            return step.rehearse(self.repository)
        with self._open.lock(home):
            self._open.update(step.update)
        self._open.jump()
        return step.result


def password_for(location: str, options: Options) -> bytes:
    if options.password is None:
        raise Refused(errno.EACCES, f"{location} needs a password, since it is encrypted")
    return options.password()


def _encoded(message: str) -> bytes:
    if len(text := os.fsencode(message)) > MESSAGE_MAX:
        raise Refused(errno.EINVAL, f"a message may have {MESSAGE_MAX >> 10} KiB")
    return text


def _root(entry: Entry, note: history.Note = history.NO_NOTE) -> Root:
    return Root(
        entry.root.hex(), entry.time_ns, os.fsdecode(note.message), os.fsdecode(note.author)
    )
