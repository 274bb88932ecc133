"""Writing a store's tables and logs anew, from what can still be read."""

import os
from collections.abc import Collection
from contextlib import suppress

from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.marks import LiveBlobs
from backends.got.naming import catalog
from backends.got.packs.files import FileId, FileKind
from backends.got.packs.refs import Branch, Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction, transact
from backends.got.packs.writers import TAG_SIZE
from backends.got.pieces import PieceFinder


def rebuild(repository: Repository, flawed: Collection[FileId]) -> None:
    """List only blobs that verify, with those of flawed packs copied out. Deletes no old file."""

    def work(transaction: GotTransaction) -> None:
        # A writer at work removes its new packs if its commit fails, so those are not relied on.
        writers = repository.files.writers.other_writers()
        marks = LiveBlobs(transaction, -1, (), lenient=True)
        marks.on_span = PieceFinder(repository, transaction).note
        epoch, missing = os.urandom(8), []

        def update(refs: Refs) -> Refs | None:
            if refs.epoch == epoch:
                return None
            refs = catalog.mended(transaction, _with_readable_logs(transaction, refs))
            for ref in marks.mark(refs):
                if transaction.has(ref):
                    continue
                try:
                    found = repository.fetch(ref)
                except Damaged:
                    missing.append(ref)
                    continue
                file = found.place.file
                is_settled = file[:TAG_SIZE] not in writers or found.place in repository.places(
                    repository.refs.runs, ref, []
                )
                if file[-1] == FileKind.PACKS and file not in flawed and is_settled:
                    transaction.packer.adopt(found.place)
                else:
                    transaction.packer.add(ref, found.stored, found.place.size)
            return replace(refs, epoch=epoch, whole=not missing)

        transaction.publish(update)

    transact(repository, work, rebuilds=True)


def _with_readable_logs(transaction: GotTransaction, refs: Refs) -> Refs:
    def mend(branch: Branch) -> Branch:
        with suppress(Damaged):
            for _ in history.pages(transaction.repository, branch):
                pass
            return branch
        entries = list(history.readable_commits(transaction.repository, branch))
        mended = history.extend(transaction, None, *entries.pop())
        while entries:
            mended = history.extend(transaction, mended, *entries.pop())
        return replace(mended, length=branch.length)

    return replace(
        refs,
        branches={name: mend(branch) for name, branch in refs.branches.items()},
        retired=tuple(replace(each, branch=mend(each.branch)) for each in refs.retired),
    )
