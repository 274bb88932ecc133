"""The opener's side of a transaction: keeping it alive, and taking its writes into one commit."""

import errno
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from msgspec.structs import replace

from backends.changes import Change, Content
from backends.errors import Damaged, Refused, StoreError
from backends.got import history
from backends.got.blobs import Ref
from backends.got.fs.gotfs import GotFS
from backends.got.fs.keys import extent_key, info_key
from backends.got.fs.merge import combine
from backends.got.fs.values import encode_extent, encode_info
from backends.got.heads import Head
from backends.got.packs.files import STAGED, TAG_SIZE, Files, Lease
from backends.got.packs.refs import Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import Transaction, transact
from backends.got.staging.values import PackedValue
from backends.got.staging.writes import STATE, Claim, GotStagedWrites
from backends.got.tree import GotTree
from backends.store import Stage, StagedWrite, StageState

LEASE_SECONDS = 600  # for which a dead opener's writes stay in a bucket
_MOST_NAMED = 20


class GotStage(GotStagedWrites, Stage):
    def __init__(self, repository: Repository, base: Head) -> None:
        super().__init__(repository, b"")
        self._base, self._state = base, StageState(base.branch.head.root.hex())
        self._lease = Lease(base.name, base.branch.length, LEASE_SECONDS)
        self._held: Files | None = None
        self._closing = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="got-lease", daemon=True)
        self._may_be_committed = False

    def share(self, removed: Iterable[bytes]) -> bytes:
        if self._held is None:
            self._held = self._files.as_new_writer(self._lease)
            self._tag = self._held.tag
            if self._files.remote:
                self._renewer.start()
        self._state = replace(self._state, removed=frozenset(removed))
        self._save(STATE, self._state)
        return self._tag

    def _renew(self) -> None:
        while self._held and not self._closing.wait(self._lease.seconds / 10):
            with suppress(StoreError):
                # A lapsed lease stays so, since gc may have freed some of the writes meanwhile.
                if not self._files.is_writer(self._tag):
                    return
                self._held.renew(self._lease)

    def seal(self) -> Iterator[StagedWrite]:
        if self._held is None:
            return
        self._save(STATE, replace(self._state, is_open=False))
        claims, contested = self._claims(), []
        for label, write in self._writes_at(list(claims)):
            if _have_overlapped((write.turn, write.digest), claims.pop(label)):
                contested.append(write.path)
            yield self._shown(write)
        self._require_alive()
        if claims:
            raise Damaged(f"{len(claims)} of the transaction's writes have been deleted")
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

        def work(transaction: Transaction) -> None:
            if not self._repository.has(base.head.root):
                raise Refused(errno.ESTALE, "gc has freed the root that the transaction began at")
            fs = GotFS(transaction)
            ours = _apply(transaction, fs, head.as_directory(fs), changes)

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
        if self._held is None or self._closing.is_set():
            return
        self._closing.set()
        if self._renewer.is_alive():
            self._renewer.join()
        files, tag = self._files, self._tag
        with suppress(OSError, StoreError):  # gc takes whatever is left behind
            # The state goes first, or a reader could take a deleted record for an unwritten key.
            files.delete_pending([self._name(STATE)])
            files.delete_pending([each for each in files.list_pending(STAGED) if each.tag == tag])
            if not self._may_be_committed:
                files.delete([file for file in files.sizes() if file[:TAG_SIZE] == tag])
        self._held.close()


def _have_overlapped(last: Claim, claims: set[Claim]) -> bool:
    """Whether one turn has two values, or a slow write has replaced another value's later turn."""
    claims = claims | {last}
    return len(dict(claims)) < len(claims) or max(claims)[1] != last[1]


def _apply(transaction: Transaction, fs: GotFS, root: Ref, changes: Sequence[Change]) -> Ref:
    """A packed value is first made as one hole, and then given its extents."""
    plain: list[Change] = []
    edits: dict[bytes, bytes | None] = {}
    adopted: set[Ref] = set()
    for change in changes:
        extents = change.content.extents if change.content else ()
        value = extents[0].data if len(extents) == 1 else None
        if not (change.info and isinstance(value, PackedValue)):
            plain.append(change)
            continue
        plain.append(replace(change, content=Content(value.size, ())))
        key, allocated = info_key(change.path), sum(place.size for _, place in value.blobs)
        edits[key] = encode_info(replace(change.info, allocated=allocated))
        for end, place in value.blobs:
            edits[extent_key(key, end)] = encode_extent(place.ref, 0, place.size)
            if place.ref not in adopted:
                adopted.add(place.ref)
                transaction.packer.adopt(place)
    root = fs.apply(root, plain)
    return fs.kv.edit(root, edits) if edits else root


def _clash(what: str, paths: list[bytes], cure: str) -> StoreError:
    named = ", ".join(repr(os.fsdecode(path)) for path in sorted(paths)[:_MOST_NAMED])
    more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
    message = f"nothing was committed: {what} {named}{more}; {cure}"
    return Refused(errno.ESTALE, message)
