"""The commit that merges a revision into a branch."""

import errno
import os

from msgspec.structs import replace

from backends.errors import Refused
from backends.got import history
from backends.got.blobs import Overlaid, Ref
from backends.got.fs import GotFS
from backends.got.fs.keys import path_of
from backends.got.fs.merge import combine
from backends.got.fs.sides import changed_keys
from backends.got.fs.values import decode_info
from backends.got.kv import GotKV
from backends.got.merging import conflict_branches
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog, names
from backends.got.packs.refs import Branch, Entry, Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import GotTransaction
from backends.got.tree import GotTree
from backends.merges import Merged, Strategy


class BranchMerge:
    """Merges `root` into the branch `name`. `update` is for `OpenBranch.update`.

    It is worked out anew on the refs of each try, so other writers may go on meanwhile.
    """

    result: Merged

    def __init__(
        self,
        fs: GotFS,
        name: bytes,
        root: Ref,
        revision: str,
        strategy: Strategy | None,
        note: history.Note,
        needs_base: bool = False,
    ) -> None:
        self._needs_base = needs_base
        self._fs, self._name, self._root, self._strategy = fs, name, root, strategy
        self._revision, self._note = os.fsencode(revision), note
        self._sent: list[tuple[Branch, Merged]] = []

    def rehearse(self, repository: Repository) -> Merged:
        refs, fs = repository.reload().refs, GotFS(Overlaid(repository))
        self._work_out(repository, refs, fs.kv, fs)
        return self.result

    def update(self, transaction: GotTransaction, refs: Refs) -> Refs | None:
        repository, head = transaction.repository, self._head(refs)
        for sent, result in self._sent:
            if history.was_added(repository, head, sent.head, sent.length - 1):
                self.result = result
                return None
        kv = GotFS(transaction, self._fs.kv.nodes.cache).kv
        root, other = self._work_out(repository, refs, kv, self._fs)
        if root is None:
            return None
        entry = history.entry_now(root)
        # In order with its parents, so that walks of the log stay short.
        latest = max(each.head.time_ns for each in (head, other or head))
        entry = Entry(root, max(entry.time_ns, latest + 1))
        facts = history.Facts((history.up_to(transaction, other),)) if other else None
        branch = history.extend(transaction, head, entry, self._note, facts)
        self._sent.append((branch, self.result))
        moved = replace(refs, branches=refs.branches | {self._name: branch})
        return conflict_branches.with_merged_noted(transaction, moved)

    def _head(self, refs: Refs) -> Branch:
        if self._name not in refs.branches:
            raise names.gone(self._name)
        return refs.branches[self._name]

    def _work_out(
        self, repository: Repository, refs: Refs, kv: GotKV, shown: GotFS
    ) -> tuple[Ref | None, Branch | None]:
        """Sets `result`. Returns the root to commit, if any, and the commit that it merges."""
        head, ancestry = self._head(refs), Ancestry(repository, refs)
        before = GotTree(shown, head.head.root)
        if snapshot := catalog.snapshot(repository, refs, self._revision):
            other = ancestry.find(self._root, head, snapshot.entry.time_ns)
        else:
            other = refs.branches.get(self._revision) or ancestry.find(self._root, head)
        incoming = other.head.root if other else self._root
        if not repository.has(incoming):
            raise Refused(errno.ESTALE, "gc has freed the revision that was to be merged")
        bases = [each.head for each in ancestry.bases(head, other)] if other else []
        if other and other.head in bases:
            self.result = Merged(before, before, incoming.hex())
            return None, None
        roots = [each.root for each in sorted(bases, key=lambda each: -each.time_ns)]
        # An older ancestor would not do: it would hide the changes that undid later ones.
        base = roots[0] if roots and all(map(repository.has, roots)) else None
        if base is None and self._needs_base:
            self.result = Merged(before, None, None)
            return None, None
        contested = {path for each in roots[1:] if base for path in _disputed(kv, base, each)}
        contested |= ancestry.contested(head, other, bases) if other else set()
        root, clashes = combine(kv, base, before.root, incoming, self._strategy, contested)
        after = GotTree(shown, root) if root else None
        self.result = Merged(before, after, base.hex() if base else None, clashes)
        return (root if other or root != before.root else None), other


def _disputed(kv: GotKV, one: Ref, other: Ref) -> list[bytes]:
    """Where two common ancestors differ, nothing tells which side has changed a path since."""

    def is_directory_in_both(key: bytes) -> bool:
        values = kv.get(one, key), kv.get(other, key)
        return all(value and decode_info(value).is_dir for value in values)

    return [path_of(key) for key in changed_keys(kv, one, other) if not is_directory_in_both(key)]
