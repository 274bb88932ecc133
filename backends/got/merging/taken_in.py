"""The commits that a branch's merges have brought, which are not in its own log."""

import os
from collections.abc import Iterator
from contextlib import suppress

from backends.errors import Damaged
from backends.facets import TakenIn
from backends.got import history
from backends.got.merging.ancestry import Ancestry
from backends.got.packs.refs import Branch
from backends.got.packs.repository import Repository
from backends.store import Root


def by_merge(repository: Repository, branch: Branch) -> dict[int, Iterator[TakenIn]]:
    ancestry = Ancestry(repository, repository.refs)

    def of(merge: Branch) -> Iterator[TakenIn]:
        with suppress(Damaged):  # A log ends at a lost page.
            for commit, parent in ancestry.taken_in(merge):
                entry, page = commit.head, history.load(repository, commit.log)
                note = page.each_note()[page.index(entry)]
                # The first entry of a branch only repeats the root at which that was made.
                is_start = parent and commit.length == 1
                if repository.has(entry.root) and not is_start:
                    texts = map(os.fsdecode, (note.message, note.author))
                    is_kept = parent and repository.has(parent.head.root)
                    before = parent.head.root.hex() if parent and is_kept else None
                    yield TakenIn(Root(entry.root.hex(), entry.time_ns, *texts), before)

    return {
        page.entries[0].time_ns: of(Branch(page.entries[0], length, ref))
        for ref, length, page in history.walk(repository, [branch], set(), follows_merges=False)
        if page.merged
    }
