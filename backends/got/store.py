"""The store protocol, on GotFS roots in a repository."""

import errno
import os
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from backends.changes import Change
from backends.common.lock import Opener
from backends.errors import Damaged, Refused, StoreError, UnknownRevision, Unsupported
from backends.got import creation, history
from backends.got.blobs import Ref
from backends.got.creation import MAIN
from backends.got.fs.gotfs import GotFS, admit
from backends.got.fs.sides import contested_paths
from backends.got.heads import BranchUpdate, Head, SentHead
from backends.got.merging import conflict_branches
from backends.got.merging.commit import BranchMerge
from backends.got.packs import keyfile, marker
from backends.got.packs.cipher import KeyedCipher
from backends.got.packs.codec import Compression
from backends.got.packs.disk import DiskFiles
from backends.got.packs.files import Files, Lease
from backends.got.packs.keyfile import MasterKey
from backends.got.packs.refs import Entry, Refs, Retired, Run
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import Transaction, transact
from backends.got.sharing import lost
from backends.got.sharing.queue import Queue
from backends.got.staging import GotStage, GotStagedWrites
from backends.got.tree import GotTree
from backends.merges import Merged, Strategy
from backends.store import Options, Problem, Progress, Root, Store
from backends.tree import Info, Tree

STALENESS = 1.5
MESSAGE_MAX = 16 << 10


class _HeadLost(Exception):
    """The branch lacks a head that it had, which has to be put back first."""


class GotStore(Store):
    has_history = hard_links = keeps_metadata = keeps_xattrs = keeps_holes = keeps_inodes = True
    head: GotTree
    _stage: GotStage | None = None

    def __init__(self, files: Files, options: Options, key: MasterKey | None = None) -> None:
        """With `key`, no password is asked for."""
        self.location, self.remote, self.writable = files.location, files.remote, options.writable
        self.staleness = STALENESS if self.remote or not self.writable else None
        compression = None if options.compress is None else Compression.parse(options.compress)
        if options.on_conflict not in (None, "branch", "keep-both"):
            raise Refused(errno.EINVAL, "on_conflict takes 'branch' or 'keep-both'")
        self._keeps_both = options.on_conflict == "keep-both"
        found = marker.read(files)
        self.is_encrypted, self._key = found.is_encrypted, key
        if self.is_encrypted:
            self._key = key or MasterKey.load(files, password_for(self.location, options))
            files.cipher = KeyedCipher(self._key.secret)
        elif options.encrypt:
            cure = "'fusefs sync --encrypt' makes a copy that is"
            raise Refused(errno.EEXIST, f"{self.location} exists and is not encrypted; {cure}")
        self._faults = [found.fault, keyfile.fault(files) if self.is_encrypted else None]
        self.repository = Repository(files)
        self.repository.compression = compression or self.repository.compression
        self.fs = GotFS(self.repository)
        self._files, self._opener = files, Opener(self.location)
        self._sent: list[SentHead] = []
        self._queue = Queue(self.repository) if self.remote and self.writable else None
        self._fresh_until = 0.0
        self._notes: list[str] = []
        self._losses: dict[str, None] = {}  # notes of what the server lost, each once
        name = os.fsencode(options.branch or MAIN)
        self._set_head(self._find(name))
        if self.writable:
            files.enter(name)
            self._renew()
            self.repository.reload()
            self._set_head(self._find(name))

    def _find(self, name: bytes) -> Head:
        branch = self.repository.refs.branches.get(name)
        if branch is None:
            raise UnknownRevision(
                f"{self.location} has no branch '{os.fsdecode(name)}'; 'fusefs branch' lists them"
            )
        return Head(name, branch)

    def _set_head(self, head: Head, runs: tuple[Run, ...] | None = None) -> None:
        self._seen = lost.Seen(head, runs or self.repository.refs.runs)
        self._head, self.branch = head, os.fsdecode(head.name)
        if not hasattr(self, "head") or self.head.root != head.branch.head.root:
            self.head = GotTree(self.fs, head.branch.head.root, self.writable)

    def _renew(self) -> None:
        self._files.renew(Lease(self._head.name, self._head.branch.length))

    def _prepare_to_write(self) -> None:
        if not self.writable:
            raise Refused(errno.EROFS, f"{self.location} is open read-only")
        self._opener.check()
        self._renew()

    def _update(self, update: Callable[[Transaction, Refs], Refs | None]) -> None:
        self._prepare_to_write()

        def and_withdraw(transaction: Transaction, refs: Refs) -> Refs | None:
            new = update(transaction, refs)
            return self._queue.withdraw(transaction, new) if new and self._queue else new

        transact(self.repository, lambda each: each.publish(partial(and_withdraw, each)))

    def stage(self) -> GotStage:
        self._stage = GotStage(self.repository, self._head)
        return self._stage

    def join_stage(self, ticket: bytes) -> GotStagedWrites:
        return GotStagedWrites(self.repository, ticket)

    def commit(self, changes: Sequence[Change], pause: Callable[[], None]) -> None:
        if self._stage:
            self._prepare_to_write()
            self._set_head(self._stage.commit(self.head, changes))
            return
        head, contested = self.head, contested_paths(changes)
        self.edit(lambda fs, _: fs.apply(head.as_directory(fs), changes), contested)

    def edit(self, change: Callable[[GotFS, Ref], Ref], contested: Collection[bytes] = ()) -> None:
        """Commit the root that `change` makes of the head's. It may be called more than once."""
        self._prepare_to_write()

        def work(transaction: Transaction) -> lost.Seen:
            base = self._head
            self._require_head(transaction.start.refs)
            # Once a lease has lapsed, cached nodes may lead to blobs that are gone.
            if self.remote and not self.repository.has(base.branch.head.root):
                self._sent.clear()  # so that `refresh` moves on
                raise Refused(
                    errno.ESTALE, f"gc has freed the root of {self.location} that this builds on"
                )
            fs = GotFS(transaction, self.fs.kv.nodes.cache)
            ours = change(fs, base.branch.head.root)
            # The same root with new blobs means that damaged ones were stored again.
            if ours == base.branch.head.root and not (self._sent or transaction.has_added):
                return self._seen
            move = BranchUpdate(
                transaction, fs.kv, base, ours, self._sent, contested, self._keeps_both
            )
            if self._queue:
                self._queue.publish(transaction, move, self._require_head)
            else:
                transaction.publish(move.update)
            return lost.Seen(move.result, transaction.packer.runs)

        while True:
            is_fresh = time.monotonic() < self._fresh_until and not self._sent
            try:
                seen = transact(self.repository, work, is_fresh=is_fresh)
                break
            except _HeadLost:
                self._put_back()
        self._sent.clear()
        self._follow(seen)

    def _follow(self, seen: lost.Seen) -> None:
        """Move to where a commit of ours has gone."""
        old = self.branch
        self._set_head(seen.head, seen.runs)
        if self.branch != old:
            self._notes.append(
                f"another writer changed the same paths on branch '{old}', "
                f"or deleted it, so this work goes on in the new branch '{self.branch}'"
            )
            if not self.remote:
                self._files.enter(self._head.name)

    def _require_head(self, refs: Refs) -> None:
        if self._queue and lost.last_kept(self.repository, self._seen, refs):
            raise _HeadLost

    def _put_back(self) -> None:
        """Leaves `head` with its root, since changes may be waiting that start from it."""
        assert self._queue
        self._files.cancel_deletions()
        seen, queue, sent = self._seen, self._queue, list[SentHead]()

        def work(transaction: Transaction) -> lost.Seen:
            ancestor = lost.last_kept(self.repository, seen, transaction.start.refs)
            if ancestor is None:
                return seen
            lost.bring_back_blobs(transaction, seen)
            kv = GotFS(transaction).kv
            move = BranchUpdate(transaction, kv, ancestor, seen.head.branch.head.root, sent, ())
            queue.publish(transaction, move, lambda _: None)
            return lost.Seen(move.result, transaction.packer.runs)

        try:
            self._seen, outcome = transact(self.repository, work), "they have been put back"
        except Damaged as error:
            self._seen = lost.Seen(self._find(seen.head.name), self.repository.refs.runs)
            outcome = f"they could NOT be put back: {error}"
        note = (
            f"the service at {self.location} lost commits on branch '{self.branch}' that it had "
            f"acknowledged, and {outcome}; it is not safe for several writers"
        )
        self._losses[note] = None
        if self._seen.head.name != seen.head.name:
            self._follow(self._seen)

    def refresh(self) -> None:
        if self._sent:
            return  # the failed commit's changes will come again, and they start from this head
        is_writer = self.writable and self._opener.is_us
        if is_writer:
            self._renew()
        refs = self.repository.reload().refs
        if self._queue and is_writer:
            self._queue.note_refs()
            while lost.last_kept(self.repository, self._seen, refs):
                self._put_back()
                refs = self.repository.refs
        if self.remote:
            self._fresh_until = time.monotonic() + STALENESS
        if branch := refs.branches.get(self._head.name):
            self._set_head(Head(self._head.name, branch), refs.runs)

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
            *self._notes,
            *self._losses,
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
            self._prepare_to_write()
        yield from check(self._files, self._head.name, repair, progress)
        if repair:
            self._faults = []
            self.repository.unfoldable.clear()
            self.repository.reload()
            self.refresh()

    def gc(self, keep_ns: int, progress: Progress) -> int:
        from backends.got.gc import collect

        self._prepare_to_write()
        self.refresh()
        return collect(self.repository, self.head, keep_ns, progress)

    def collectable(self, keep_ns: int) -> int:
        from backends.got.gc import collectable

        return collectable(self.repository, self.head, keep_ns)

    def finish(self) -> list[str]:
        if self._queue and self._opener.is_us:
            # The last chance to see that the server has lost a commit.
            with suppress(StoreError):
                self.refresh()
        return list(self._losses)

    def create_alike(self, location: str) -> Store:
        if self._key is None:
            return super().create_alike(location)
        # With this store's key, since the password is not kept and the store may be out of reach.
        files = DiskFiles(os.path.realpath(location))
        creation.require_vacant(files)
        creation.make(files, self._key)
        return GotStore(files, Options(writable=True), self._key)

    def change_password(self, new: bytes) -> None:
        if self._key is None:
            raise Unsupported(f"{self.location} is not encrypted, so has no password")
        self._prepare_to_write()
        key = self._key.with_password(new)
        key.save(self._files)
        self._key, self._faults = key, self._faults[:1]

    def close(self) -> None:
        # In a forked child the threads are gone, and the lease is still the parent's.
        if self._opener.is_us:
            if self._queue:
                self._files.stop_retrying()
                self._queue.close()
            self.fs.close()
            self._files.close()
        self.writable = False

    def log(self) -> Iterator[Root]:
        for entry in history.readable_entries(self.repository, self._head.branch):
            if entry.root == self.head.root or self.repository.has(entry.root):
                yield _root(entry)

    def snapshots(self) -> Mapping[str, Root]:
        refs = self._known_refs()
        return {
            os.fsdecode(name): _root(entry, refs.messages.get(name, b""))
            for name, entry in refs.snapshots.items()
        }

    def _known_refs(self) -> Refs:
        # A look at a bucket may take long, so there it is left to `refresh`.
        return self.repository.refs if self.remote else self.repository.reload().refs

    def tree(self, root_id: str) -> GotTree:
        if re.fullmatch("[0-9a-f]{64}", root_id):
            root, refs = bytes.fromhex(root_id), self._known_refs()
            named = (*refs.snapshots.values(), *(each.head for each in refs.branches.values()))
            if any(entry.root == root for entry in named) or self._is_root(root):
                return GotTree(self.fs, root)
        raise UnknownRevision(f"{self.location} has no root {root_id!r}")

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
        root = bytes.fromhex(self.tree(tree.id).id)
        if not self.repository.has(root):
            raise Damaged(f"root {tree.id[:16]} is not in {self.location}")
        return root

    def add_snapshot(self, name: str, message: str = "") -> Root:
        key, entry = os.fsencode(name), history.entry_now(self.head.root)
        text = os.fsencode(message)
        if len(text) > MESSAGE_MAX:
            raise Refused(errno.EINVAL, f"a snapshot's message may have {MESSAGE_MAX >> 10} KiB")

        def update(transaction: Transaction, refs: Refs) -> Refs | None:
            if refs.snapshots.get(key, entry) != entry:
                raise Refused(errno.EEXIST, f"{self.location} already has a snapshot '{name}'")
            if key in refs.snapshots:
                return None
            self._kept_root(self.head)
            if text:
                transaction.note_version(2)
                refs = replace(refs, messages=refs.messages | {key: text})
            return replace(refs, snapshots=refs.snapshots | {key: entry})

        self._update(update)
        return _root(entry, text)

    def delete_snapshot(self, name: str) -> None:
        def update(_: Transaction, refs: Refs) -> Refs | None:
            key, left, messages = os.fsencode(name), dict(refs.snapshots), dict(refs.messages)
            messages.pop(key, None)
            return replace(refs, snapshots=left, messages=messages) if left.pop(key, None) else None

        self._update(update)

    def restore(self, tree: Tree) -> None:
        name, entry = self._head.name, history.entry_now(self._kept_root(tree))
        length = self._head.branch.length

        def update(transaction: Transaction, refs: Refs) -> Refs | None:
            branch = refs.branches.get(name)
            if branch and history.was_added(transaction, branch, entry, length):
                return None
            self._kept_root(tree)
            moved = history.extend(transaction, branch, entry)
            return replace(refs, branches=refs.branches | {name: moved})

        self._update(update)
        self._sent.clear()
        self._set_head(self._find(name))

    def branches(self) -> Mapping[str, Root]:
        found = self._known_refs().branches
        return {os.fsdecode(name): _root(branch.head) for name, branch in found.items()}

    def add_branch(self, name: str, tree: Tree) -> None:
        key, entry = os.fsencode(name), history.entry_now(self._kept_root(tree))

        def update(transaction: Transaction, refs: Refs) -> Refs | None:
            if key in refs.branches:
                if history.was_added(transaction, refs.branches[key], entry, 0):
                    return None
                raise Refused(errno.EEXIST, f"{self.location} already has a branch '{name}'")
            self._kept_root(tree)
            branch = history.extend(transaction, None, entry)
            return replace(refs, branches=refs.branches | {key: branch})

        # Taking the lock makes its file, so that a later mount has none to add.
        self._prepare_to_write()
        if key in self.repository.refs.branches:
            raise Refused(errno.EEXIST, f"{self.location} already has a branch '{name}'")
        with self._files.lock(key):
            self._update(update)

    def delete_branch(self, name: str) -> None:
        key = os.fsencode(name)
        if name in (MAIN, self.branch):
            why = "it is the default" if name == MAIN else "it is the one that is open"
            raise Refused(errno.EBUSY, f"branch '{name}' cannot be deleted: {why}")

        def update(_: Transaction, refs: Refs) -> Refs | None:
            left = dict(refs.branches)
            if key not in left:
                return None
            retired = Retired(key, left.pop(key), time.time_ns())
            return replace(refs, branches=left, retired=(*refs.retired, retired))

        self._prepare_to_write()
        with self._files.lock(key):
            self._update(update)

    def merge(self, tree: Tree, revision: str, strategy: Strategy | None, dry_run: bool) -> Merged:
        merge = BranchMerge(self.fs, self._head.name, self._kept_root(tree), revision, strategy)
        if dry_run:
            return merge.rehearse(self.repository)
        self._update(merge.update)
        self._sent.clear()
        self._set_head(self._find(self._head.name))
        return merge.result

    def pull(self, source: Store, progress: Progress) -> int:
        from backends.got.sync import pull

        if not isinstance(source, GotStore):
            raise Unsupported(f"{source.location} is not a Got store; use 'fusefs copy'")
        self._prepare_to_write()
        self._files.require_atomic_swaps()
        sent = pull(source.repository, self.repository, self._head.name, progress)
        self.refresh()
        return sent


def password_for(location: str, options: Options) -> bytes:
    if options.password is None:
        raise Refused(errno.EACCES, f"{location} needs a password, since it is encrypted")
    return options.password()


def _root(entry: Entry, message: bytes = b"") -> Root:
    return Root(entry.root.hex(), entry.time_ns, os.fsdecode(message))
