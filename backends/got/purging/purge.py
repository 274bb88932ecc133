"""A purge from start to end.

It is a thorough gc that keeps all history, of refs that have been rewritten. So one swap of the
refs both takes the paths out of every root and stops listing their blobs, and the new epoch makes
every commit that is under way start again. All that a crash can leave is files that nothing lists.
"""

import errno
import os
from collections.abc import Collection, Iterator
from contextlib import suppress

from msgspec.structs import replace

from backends.common.paths import upwards
from backends.errors import Damaged, Refused, Unsupported
from backends.facets import Purge, Turn
from backends.got.blobs import Overlaid
from backends.got.fs.gotfs import GotFS
from backends.got.fs.keys import path_of
from backends.got.gc.collection import Rewriting, collect
from backends.got.packs import pending
from backends.got.packs.files import FileId, Files, name_of
from backends.got.packs.pack import scan
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction
from backends.got.packs.writers import WAITING
from backends.got.purging import records
from backends.got.purging.rewrite import Rewrite
from backends.got.tree import GotTree
from backends.store import Progress


def check_paths(paths: Collection[bytes]) -> None:
    if not paths or b"" in paths:
        raise Refused(errno.EINVAL, "the root cannot be purged; name the paths in it")
    for path in paths:
        if 0 in path or {b"", b".", b".."} & set(path.split(b"/")):
            raise Refused(errno.EINVAL, f"'{os.fsdecode(path)}' is not a path inside the store")


def rehearse(repository: Repository, paths: Collection[bytes]) -> Purge:
    rewrite = Rewrite(repository, Overlaid(repository), paths)
    with repository.reading_trees():
        rewrite(repository.reload().refs)
    return rewrite.report


def purge(
    repository: Repository, head: GotTree, paths: Collection[bytes], progress: Progress, turn: Turn
) -> Purge:
    tries: list[Rewrite] = []

    def start(transaction: GotTransaction) -> Rewriting:
        tries[:] = [Rewrite(repository, transaction, paths)]
        return tries[0]

    collected = collect(repository, lambda: head, 0, progress, turn, start)
    _delete_outdated_commits(repository)
    repository.files.sync_deletions()
    purged = records.Purged(records.keys(repository, repository.reload().refs))
    holders = [
        *_open_files(repository, head.fs, paths, purged),
        *_spared_packs(repository.files, collected.spared, purged),
    ]
    return replace(tries[0].report, freed=collected.freed, holders=sorted(set(holders)))


def _delete_outdated_commits(repository: Repository) -> None:
    """A waiting commit holds its own blobs, and may stay for long after it was taken in."""
    files, outdated = repository.files, []
    for name in files.writers.list_pending(WAITING):
        with suppress(Damaged, Unsupported):  # One that only keeps a place in the queue is empty.
            record = pending.load(files, name)
            if record and record.epoch != repository.reload().refs.epoch:
                outdated.append(name)
    files.writers.delete_pending(outdated)


def _open_files(
    repository: Repository, fs: GotFS, paths: Collection[bytes], purged: records.Purged
) -> Iterator[str]:
    for reader in fs.readers():
        with suppress(Damaged):  # The reader has lost its data, and so holds none.
            if repository.has(reader.root):
                continue
            path = path_of(reader.key)
            is_purged = any(each in paths for each in upwards(path))
            for span in reader.spans(0):
                is_meant = is_purged or purged.has_data(span.ref, *span.bounds)
                if is_meant and repository.has_part(span.ref, span.bounds):
                    yield f"the open file {os.fsdecode(path)!r}; close it"
                    break


def _spared_packs(files: Files, sizes: dict[FileId, int], purged: records.Purged) -> Iterator[str]:
    for file, size in sizes.items():
        with suppress(Damaged):  # Its writer has deleted it.
            if any(purged.has_data(x.ref, 0, x.size) for x in scan(files, file, size)):
                yield f"{name_of(file)}, whose writer has a lease or a lock; let that end"
