"""Writing a store's tables and logs anew, from what can still be read."""

import os
from collections.abc import Collection
from contextlib import suppress

from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import Ref
from backends.got.gc import summaries
from backends.got.gc.marks import LiveBlobs
from backends.got.naming import catalog
from backends.got.packs import remnants
from backends.got.packs.files import FileId, FileKind
from backends.got.packs.refs import Branch, Refs
from backends.got.packs.repository import Repository, VerifiedBlob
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
        epoch = os.urandom(8)
        lacking: list[Ref] = []  # as whole blobs

        def keep(found: VerifiedBlob) -> None:
            place, file = found.place, found.place.file
            is_settled = file[:TAG_SIZE] not in writers or place in repository.places(
                repository.refs.runs, place.ref, []
            )
            if file[-1] == FileKind.PACKS and file not in flawed and is_settled:
                transaction.packer.adopt(place)
            else:
                transaction.packer.add(place.ref, found.stored, place.size)

        def keep_remnants(ref: Ref) -> bool:
            """Whether they have all that is needed of the blob."""
            if (bounds := marks.ranges(ref)) is None:
                return False
            sound = repository.sound_remnants(ref)
            for found in sound:
                if not transaction.has(found.place.ref):
                    keep(found)
            return remnants.join(ref, (found.data for found in sound)).has(bounds)

        def update(refs: Refs) -> Refs | None:
            if refs.epoch == epoch:
                return None
            refs = catalog.mended(transaction, _with_readable_logs(transaction, refs))
            refs = summaries.with_noted(refs, {})
            # Another writer may since have stored more of a blob that was lacking.
            wanted = [*lacking, *marks.mark(refs)]
            lacking.clear()
            for ref in wanted:
                try:
                    if not transaction.has(ref):
                        keep(repository.fetch(ref))
                except Damaged:
                    lacking.append(ref)
            missing = [ref for ref in lacking if not keep_remnants(ref)]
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
