"""The opener's side of a transaction: keeping it alive, and taking its writes into one commit."""

import errno
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from msgspec.structs import replace

from backends.changes import Change, Content, Upload
from backends.errors import Damaged, Refused, StoreError
from backends.got import history
from backends.got.fs.gotfs import GotFS
from backends.got.fs.merge import combine
from backends.got.fs.values import PIECE_MAX
from backends.got.heads import Head
from backends.got.packs.files import STAGED, TAG_SIZE, Files, Lease, PendingName
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import Transaction, transact
from backends.got.staging.appended import AppendedRecords, can_append
from backends.got.staging.claims import ClaimedRecords
from backends.got.staging.records import STATE, save
from backends.got.staging.writes import APPENDED, CLAIMED, GotStagedWrites
from backends.got.tree import GotTree
from backends.staging import Stage, StagedWrite, StageState
from backends.tree import Bytes, BytesReader, Reader

LEASE_SECONDS = 600  # for which a dead opener's writes stay in a bucket
_MOST_NAMED = 20


class GotStage(GotStagedWrites, Stage):
    def __init__(self, repository: Repository, base: Head, upload: Upload | None) -> None:
        super().__init__(repository, b"")
        self._base, self._state = base, StageState(base.branch.head.root.hex())
        self._lease = Lease(base.name, base.branch.length, LEASE_SECONDS)
        self._held: Files | None = None
        self._closing = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="got-lease", daemon=True)
        self._lock = threading.Lock()
        self._ticket, self._may_be_committed = b"", False
        self._included: Sequence[Change] = ()
        self._upload = upload

    def _tag_for_packs(self) -> bytes:
        with self._lock:
            if self._closing.is_set():
                raise Refused(errno.ESTALE, "the transaction has ended")
            if self._held is None:
                self._held = self._files.as_new_writer(self._lease)
                self._tag = self._held.tag
                if self._files.remote:
                    self._renewer.start()
            return self._tag

    def share(self, removed: Iterable[bytes]) -> bytes:
        if not self._ticket:
            tag = self._tag_for_packs()
            if can_append(self._files):
                records = self._records = AppendedRecords(self._files, tag)
                records.begin()
                self._ticket = tag + APPENDED
            else:
                self._records = ClaimedRecords(self._files, tag, self._is_open)
                self._ticket = tag + CLAIMED
        self._state = replace(self._state, removed=frozenset(removed))
        save(self._files, self._tag, STATE, self._state)
        return self._ticket

    def store_early(self, data: Bytes) -> Reader | None:
        if len(data) <= PIECE_MAX or self._upload is None:
            return None
        reader = BytesReader(bytes(data))
        extents = self._upload.add(Content.of(reader), 0, len(data))
        return None if any(each.data is reader for each in extents) else Content(len(data), extents)

    def include(self, changes: Sequence[Change]) -> None:
        self._included = changes

    def _renew(self) -> None:
        while self._held and not self._closing.wait(self._lease.seconds / 10):
            with suppress(StoreError):
                # A lapsed lease stays so, since gc may have freed some of the writes meanwhile.
                if not self._files.is_writer(self._tag):
                    return
                self._held.renew(self._lease)

    def seal(self) -> Iterator[StagedWrite]:
        if not self._ticket:
            return
        save(self._files, self._tag, STATE, replace(self._state, is_open=False))
        contested = []
        try:
            for found, have_overlapped in self._records.seal():
                if have_overlapped:
                    contested.append(found.write.path)
                yield self._shown(found)
        except Damaged:
            self._require_alive()  # which is the likelier cause
            raise
        self._require_alive()
        if contested:
            raise _clash(
                "different values were written at the same time to",
                contested,
                "give each chunk to one task",
            )

    def _require_alive(self) -> None:
        if self._held and not self._files.is_writer(self._tag):
            raise Refused(
                errno.ESTALE,
                f"nothing was committed: the transaction was out of touch with "
                f"{self._files.location} for {LEASE_SECONDS} seconds; write it again",
            )

    def commit(self, head: GotTree, changes: Sequence[Change]) -> Head:
        """Unlike a mount's commit, one that clashes fails, and makes no branch."""
        name, base, result = self._base.name, self._base.branch, self._base
        sent: list[Head] = []
        changes = [*{each.path: each for each in (*changes, *self._included)}.values()]

        def work(transaction: Transaction) -> None:
            if not self._repository.has(base.head.root):
                raise Refused(errno.ESTALE, "gc has freed the root that the transaction began at")
            fs = GotFS(transaction)
            ours = fs.apply(head.as_directory(fs), changes)

            def update(refs: Refs) -> Refs | None:
                nonlocal result
                branch = refs.branches.get(name)
                if branch is None:
                    raise Refused(errno.ESTALE, f"branch '{os.fsdecode(name)}' has been deleted")
                for result in sent:  # the reply to a put can be lost
                    if history.was_added(self._repository, branch, result.branch.head, base.length):
                        return None
                self._require_alive()
                theirs = branch.head.root
                root, clashes = combine(fs.kv, base.head.root, theirs, ours, None, is_replay=True)
                if root is None:
                    paths = [clash.path for clash in clashes]
                    raise _clash("another commit has changed", paths, "open the store again")
                result = Head(name, history.extend(transaction, branch, history.entry_now(root)))
                sent.append(result)
                self._may_be_committed = True
                return replace(refs, branches=refs.branches | {name: result.branch})

            transaction.publish(update)

        transact(self._repository, work)
        return result

    def close(self) -> None:
        if self._upload:
            self._upload.close()
        with self._lock:
            was_closed = self._closing.is_set()
            self._closing.set()
        if self._held is None or was_closed:
            return
        if self._renewer.is_alive():
            self._renewer.join()
        self._records.close()
        files, tag = self._files, self._tag
        with suppress(OSError, StoreError):  # gc takes whatever is left behind
            if self._ticket:
                # The state goes first, or a reader could take a deleted record for no write.
                files.delete_pending([PendingName(STAGED, tag, STATE)])
                files.delete_pending(each for each in files.list_pending(STAGED) if each.tag == tag)
            if not self._may_be_committed:
                files.delete([file for file in files.sizes() if file[:TAG_SIZE] == tag])
        self._held.close()


def _clash(what: str, paths: list[bytes], cure: str) -> StoreError:
    named = ", ".join(repr(os.fsdecode(path)) for path in sorted(paths)[:_MOST_NAMED])
    more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
    message = f"nothing was committed: {what} {named}{more}; {cure}"
    return Refused(errno.ESTALE, message)
