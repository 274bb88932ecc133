"""The two stores of a sync, and how a branch of one stands to a branch of the other."""

from collections.abc import Mapping
from enum import Enum, auto
from functools import cached_property

from msgspec.structs import replace

from backends.errors import Unsupported
from backends.got import history
from backends.got.blobs import Blobs, Ref
from backends.got.fs import GotFS
from backends.got.merging.ancestry import Ancestry
from backends.got.naming import catalog
from backends.got.packs.refs import Branch, Refs, Retired
from backends.got.packs.repository import Repository
from backends.tree import Bytes


class Side:
    """One of the stores, as its refs were at one moment."""

    def __init__(self, repository: Repository, refs: Refs) -> None:
        self.repository, self.refs = repository, refs
        self.location = repository.files.location

    @cached_property
    def snapshots(self) -> Mapping[bytes, catalog.Snapshot]:
        return catalog.snapshots(self.repository, self.refs)

    @cached_property
    def ancestry(self) -> Ancestry:
        return Ancestry(self.repository, self.refs)

    @property
    def logs(self) -> list[Branch]:
        return [*self.refs.branches.values(), *(each.branch for each in self.refs.retired)]


class Standing(Enum):
    HAS_IT = auto()
    BEHIND = auto()
    DIVERGED = auto()


def standing(target: Side, old: Branch, source: Side, new: Branch) -> Standing:
    """Of `old`, compared with `new`."""
    if old.length >= new.length and new.head in history.readable_entries(target.repository, old):
        return Standing.HAS_IT
    if _is_unused(target, old) or _follows(source, new, old) or source.ancestry.includes(new, old):
        return Standing.BEHIND
    if _is_unused(source, new) or target.ancestry.includes(old, new):
        return Standing.HAS_IT
    return Standing.DIVERGED


def _follows(side: Side, new: Branch, old: Branch) -> bool:
    # A branch that was only made, and never committed to, has nothing of its own but its root.
    log = history.readable_entries(side.repository, new)
    return any(each == old.head or (old.length == 1 and each.root == old.head.root) for each in log)


def _is_unused(side: Side, branch: Branch) -> bool:
    """Whether it is as `init` left it."""
    if branch.length > 1:
        return False
    pairs = GotFS(side.repository).kv.items(branch.head.root, b"/\0")
    return next(pairs, None) is None


def common_roots(target: Side, old: Branch, source: Side, new: Branch) -> list[Ref]:
    """Those from which a merge of the two branches would start."""
    theirs = (Retired(b"", each, 0) for each in source.logs)
    refs = replace(target.refs, retired=(*target.refs.retired, *theirs))
    both = _Both(target.repository, source.repository)
    return [each.head.root for each in Ancestry(both, refs).bases(old, new)]


class _Both(Blobs):
    def __init__(self, first: Repository, second: Repository) -> None:
        self._first, self._second = first, second

    def get(self, ref: Ref) -> bytes:
        return (self._first if self._first.has(ref) else self._second).get(ref)

    def put(self, data: Bytes, compress: bool = False) -> Ref:
        raise Unsupported("blobs can be added only inside a transaction")
