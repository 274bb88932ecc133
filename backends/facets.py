"""What only some stores can do. A format's store inherits from each facet that it has."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar, Literal, Self

from msgspec import Struct

from backends.amounts import listed
from backends.errors import Unsupported
from backends.merges import EVERYTHING, Merged, Pulled, Selection, Strategy
from backends.store import Problem, Progress, Root, Store
from backends.tree import Tree

_MOST_NAMES = 10

# Inside what this gives, no other thread of the process changes the store.
Turn = Callable[[], AbstractContextManager[object]]


class Forecast(Struct, frozen=True):
    """About what `gc` would do, in bytes."""

    freed: int
    moved: int | None = None  # None if the format cannot tell


class Rewritten(Struct, frozen=True):
    """The ids of a root before and after a purge."""

    old: str
    new: str


class Purge(Struct, frozen=True):
    """What a purge has done, or would do."""

    roots: int = 0  # that it rewrites
    branches: dict[str, Rewritten] = {}
    snapshots: dict[str, Rewritten] = {}
    copies: dict[str, str] = {}  # other paths with the same bytes, each with a revision that has it
    holders: list[str] = []  # what else keeps purged bytes for now, and how to make it let go
    freed: int = 0
    files: str = ""  # that it takes out of any root, as a phrase


class Facet(Store):
    lacking: ClassVar[str]  # what is said of a store without this facet

    @classmethod
    def find(cls, store: Store) -> Self | None:
        """The store as this facet, if it or the store that it is a view of has it."""
        while store.origin:
            store = store.origin
        return store if isinstance(store, cls) else None

    @classmethod
    def of(cls, store: Store) -> Self:
        """The same for a caller that cannot do without it."""
        if found := cls.find(store):
            return found
        raise Unsupported(f"{store.location} {cls.lacking}")


class Moment(Struct, frozen=True):
    """A root, with a time at which it was the head."""

    root: Root
    lasted: bool  # whether it is known to have stayed the head until the next moment, or until now


class History(Facet):
    """Roots that never change, and names for them.

    The caller has checked that a new name is valid and free, and that an old one exists.
    """

    lacking = "keeps no snapshots or history; use 'fusefs copy' to save its state"

    @abstractmethod
    def log(self) -> Iterator[Root]:
        """The roots that the head has been and that are still kept, newest first."""

    @abstractmethod
    def snapshots(self) -> Mapping[str, Root]: ...

    def find_snapshot(self, name: str) -> Root | None:
        """For a format to override, if listing them all costs more."""
        return self.snapshots().get(name)

    def own_snapshots(self, shared: bool = True) -> Mapping[str, Root]:
        """Those of the open branch. Without `shared`, no other branch counts one as its own."""
        return self.snapshots()

    def timeline(self) -> Iterator[Moment]:
        """All that is known of what the head has been, newest first, be those roots kept or not.

        As it stands, this is for a format whose log does not have every commit.
        """
        head, *others = self.log()
        roots = sorted([head, *others, *self.snapshots().values()], key=lambda each: -each.time_ns)
        for root, newer in zip(roots, [head, *roots], strict=False):
            yield Moment(root, root.id == newer.id)

    @abstractmethod
    def tree(self, root_id: str) -> Tree:
        """The tree with that whole id. Raises `UnknownRevision`, whatever the text is."""

    def successor(self, root_id: str) -> str:
        """The id of what a purge has made of that root, or else the same id."""
        return root_id

    @abstractmethod
    def add_snapshot(self, name: str, message: str = "", at: Root | None = None) -> Root:
        """Give the head a name, durably.

        `at` names a root of the log, a snapshot or a branch instead. The snapshot gets its time,
        as if it had been taken then, and so changes nothing of what a date or `latest` means.
        """

    @abstractmethod
    def delete_snapshot(self, name: str) -> None: ...

    def keep_head(self) -> None:
        """Have the head stay in the log after the next commit, in a format where not all do."""

    def forget_former_heads(self) -> None:
        """The store is being begun afresh. A file that people hand on then drops its past.

        Snapshots stay.
        """

    @abstractmethod
    def restore(self, tree: Tree) -> None:
        """Make one of this store's trees the head. The old head stays in the log."""

    @abstractmethod
    def gc(self, keep_ns: int, progress: Progress) -> int:
        """Free what no head, snapshot or head of the last `keep_ns` needs. Returns the bytes.

        Other threads go on reading meanwhile, and every `Reader` that is in use keeps its bytes.
        """

    def gc_beside_commits(self, keep_ns: int, progress: Progress, turn: Turn) -> int:
        """As `gc`, while other threads may commit whenever it does not have the turn."""
        with turn():
            return self.gc(keep_ns, progress)

    @abstractmethod
    def collectable(self, keep_ns: int) -> int:
        """About how many bytes `gc` would free. Changes nothing, and needs no writable store."""

    def forecast_gc(self, keep_ns: int) -> Forecast:
        return Forecast(self.collectable(keep_ns))

    def reading_trees(self) -> AbstractContextManager[None]:
        """Inside this, the thread looks into many roots and reads few files."""
        return nullcontext()

    def holders(self) -> list[str]:
        """Phrases that name what keeps data that the head does not need, however old it is."""
        names = sorted(name for name, root in self.snapshots().items() if root.id != self.head.id)
        return [f"snapshots {listed(names, _MOST_NAMES)}"] if names else []


class TakenIn(Struct, frozen=True):
    """A commit that a merge has brought."""

    root: Root
    parent: str | None  # the id of the root that it followed, if that is kept


class Branches(History):
    lacking = "has no branches, as only Got does; copy it to Got"

    @property
    @abstractmethod
    def branch(self) -> str:
        """Where commits go."""

    @abstractmethod
    def missing_work(self) -> str | None:
        """Why the branch that was opened lacks some of this writer's commits, and what to do.

        A writer that has left its branch returns in `refresh`, once that has all of its work.
        """

    @abstractmethod
    def branches(self) -> Mapping[str, Root]: ...

    @abstractmethod
    def merges(self) -> Mapping[int, Iterator[TakenIn]]:
        """By the `time_ns` of each merge in the log, its kept commits, newest first."""

    @abstractmethod
    def add_branch(self, name: str, tree: Tree) -> None: ...

    @abstractmethod
    def delete_branch(self, name: str, force: bool = False) -> None:
        """Without `force`, one with work that no other branch has is refused."""

    @abstractmethod
    def with_message(self, message: str, author: str = "") -> AbstractContextManager[None]:
        """Each commit, merge and restore inside this gives its root that message in the log.

        An `author` stands in for this process's own, also in new snapshots and branches.
        """

    @abstractmethod
    def keep_message(self) -> None:
        """Inside `with_message`: if no commit has taken the message, give it to the head.

        It may move `head` to what others have committed, as a commit does.
        """

    @abstractmethod
    def merge(self, tree: Tree, revision: str, strategy: Strategy | None, dry_run: bool) -> Merged:
        """Commit what one of this store's trees has changed since it and the head were one.

        `revision` is what `tree` was called, since several commits can have one tree. A branch is
        taken as it is now. A dry run needs no writable store, and does not move `head`.
        """

    @abstractmethod
    def purge(
        self, paths: Sequence[bytes], dry_run: bool, progress: Progress, turn: Turn | None = None
    ) -> Purge:
        """Take the paths out of every kept root at once, and free their bytes.

        Trees that are in use lose the paths too. With `turn`, other threads may commit whenever
        this does not have it, and `head` moves only with the next commit or `refresh`. A dry run
        needs no writable store.
        """

    @abstractmethod
    def pull(self, source: Store, progress: Progress, only: Selection = EVERYTHING) -> Pulled:
        """Bring over the branches and snapshots of `source`, in one step."""

    @abstractmethod
    def take_in(self, branch: str, incoming: str, dry_run: bool = False) -> Merged:
        """Move `branch` on to one of `Pulled.incoming`, or merge that, and then delete it.

        Nothing changes if the two clash, or if no common ancestor is stored.
        """


class Holder(Struct, frozen=True):
    """What keeps roots: a name, or the history, which is all the roots that have none."""

    kind: Literal["snapshot", "branch", "history"]
    name: str = ""


class Usage(Struct, frozen=True):
    """What the kept roots take, in stored bytes."""

    # For a name, what gc could free only once it is gone. The history has what no name needs.
    own: Mapping[Holder, int]
    shared: int  # the rest, which deleting any one name would not free
    paths: Mapping[bytes, int]  # the data of all versions of each file, with no byte in two files


class Accounting(Facet):
    lacking = "cannot tell what holds its space, as only Got can; 'fusefs status' gives its size"

    @abstractmethod
    def usage(self) -> Usage:
        """Reads no file data, and needs no writable store."""


class Jobs(Branches):
    """A store that is opened with `Options.atomic` commits beside its branch, unseen by others.

    An ordinary writer of the branch then lands that work. Closing the job's store gives it up.
    """

    @abstractmethod
    def begin_job(self, message: str) -> str:
        """Start from the branch as it is now, before any commit. Returns the job's name."""

    @abstractmethod
    def keep_job(self) -> str:
        """End this store's job by putting its work on a new branch. Returns that branch."""

    @abstractmethod
    def rehearse_job(self, job: str) -> Tree | None:
        """What `land_job` would make of the head, or None if the two clash."""

    @abstractmethod
    def land_job(self, job: str, appended: Sequence[bytes] = ()) -> None:
        """Make one commit of all that a running job has changed, or refuse if that clashes.

        `appended` are the files that it opened to append to, which it may have made by that.
        """


class Recovery(Facet):
    """For a format in which another program's crash can leave roots out of the log."""

    @abstractmethod
    def lost_roots(self) -> list[Root]:
        """The likeliest newest first. `gc` keeps them."""

    @abstractmethod
    def has_lost_roots(self) -> bool:
        """Quick, where listing them may not be. If so, `notes` has a line on them."""

    @abstractmethod
    def give_up_lost_roots(self) -> None:
        """Have `collectable` and the next `gc` take the lost roots for garbage."""

    @abstractmethod
    def advice(self, problems: Sequence[Problem]) -> str:
        """What will help after a `check` that found these."""


class Keys(Facet):
    """For a format that can encrypt. `Traits.is_encrypted` says whether this store does."""

    lacking = "is not an encrypted Got store; 'copy --encrypt' makes one"

    @abstractmethod
    def create_alike(self, location: str) -> Store:
        """A new store in that folder, open to write, with this one's password."""

    @abstractmethod
    def change_password(self, new: bytes) -> None: ...


class Views(Facet):
    """For a format that has more to show than its head."""

    @abstractmethod
    def hidden_folders(self, tree: Tree) -> Mapping[bytes, Tree]:
        """Other views of one of this store's trees, which a mount has in its root but never lists.

        The names are always the same. It must not wait, nor must `stat(b"")` of a view.
        """

    def left_out(self) -> list[str]:
        """What the store holds beside the head, and so a copy of the head lacks; a line each."""
        return []


def missing_work(store: Store) -> str | None:
    return store.missing_work() if isinstance(store, Branches) else None


def branch_of(store: Store) -> str | None:
    """Where its commits go, if it has branches and is not a view of one revision."""
    return store.branch if isinstance(store, Branches) else None
