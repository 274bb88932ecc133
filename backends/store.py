"""The protocol that every format implements, with `tree`, `changes`, `errors` and `waiting`.

A format is a package with two functions, and a line in `formats.py`:

    def create(location: str, options: Options) -> None     # an empty store; never overwrites
    def open_store(location: str, options: Options) -> Store

They raise `StoreError`. An `OSError` may pass only when it tells the truth about the user's own
request, as a full disk or a denied permission does; a missing piece of the store is `Damaged`.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Self

from msgspec import Struct

from backends.changes import Change, Content, HeadStart
from backends.errors import Unsupported
from backends.merges import Merged, Strategy
from backends.tree import Bytes, Info, Reader, Tree

# Told how many more bytes have been dealt with.
Progress = Callable[[int], None]


class Options(Struct, frozen=True, kw_only=True):
    """How to open or make a store. `formats.py` says which format takes which."""

    writable: bool = False  # takes the writer's lock, and finishes or undoes a crashed commit
    branch: str | None = None
    password: Callable[[], bytes] | None = None  # called only while making or opening the store
    encoding: str | None = None
    append_only: bool = False
    namespace: str | None = None
    maxdirent: int | None = None
    layout: str | None = None
    compress: str | None = None  # for new data: a method's name, perhaps with ":LEVEL"
    on_conflict: str | None = None  # "branch", which is the default, or "keep-both"
    encrypt: bool = False  # for `create`, which then calls `password`
    anonymous: bool = False  # send a bucket no credentials, and look for none


class Root(Struct, frozen=True):
    id: str
    time_ns: int
    message: str = ""  # of a snapshot


class Problem(Struct, frozen=True):
    path: bytes | None  # None when the damage is to the store's own records
    reason: str
    revision: str | None = None  # where it was found, if not in the head
    repaired: bool = False


class StageState(Struct, frozen=True, array_like=True):
    root: str  # the id of the tree that the writes go on top of
    removed: frozenset[bytes] = frozenset()  # paths of that tree that are gone, with all below
    is_open: bool = True


class StagedWrite(Struct, frozen=True):
    path: bytes
    content: Reader | None  # None removes the path
    turn: int  # rises with each write of this path, and is never 0


class StagedWrites(ABC):
    """A transaction's writes, which any process may add to. Safe from several threads."""

    @abstractmethod
    def state(self) -> StageState | None:
        """None once the transaction is over. What was read before that answer may be incomplete."""

    @abstractmethod
    def put(self, path: bytes, data: Bytes | None, after: int | None = None) -> bool:
        """Supersede the finished writes of that path. False if it is too late for the commit.

        A value that was made from the one of turn `after`, or 0 for none, clashes with later ones.
        """

    @abstractmethod
    def get(self, path: bytes) -> StagedWrite | None: ...

    @abstractmethod
    def paths(self) -> dict[bytes, bool]:
        """Each that was written, and whether it has content."""


class Stage(StagedWrites):
    """Those writes, for the process that is to commit them."""

    @abstractmethod
    def share(self, removed: Iterable[bytes]) -> bytes:
        """Begin to take writes, or change `StageState.removed`. Returns the ticket to join with."""

    @abstractmethod
    def store_early(self, data: Bytes) -> Reader | None:
        """Begin to store a large value of the opener's. None if it is better left to the commit.

        A commit that is given the result, whole, need not read it. Safe from several threads.
        """

    @abstractmethod
    def include(self, changes: Sequence[Change]) -> None:
        """Have the commit make these new entries too, in place of any removal of their paths."""

    @abstractmethod
    def seal(self) -> Iterator[StagedWrite]:
        """Take no more writes, and give the last of each path. Raises at the end if some clash.

        A commit that is given such a content, whole, need not read it.
        """

    @abstractmethod
    def close(self) -> None:
        """Drop what was not committed."""


class Store(ABC):
    """An open store. One thread at a time calls the methods that change it, and `refresh`.

    All others, and its trees, may be used from any thread meanwhile. Opening a store and closing
    it again changes none of its files, unless a writer had to recover it.
    """

    location: str
    head: Tree  # moves only in `commit`, `restore`, `merge`, `gc` and `refresh`
    writable: bool  # may be False though asked for, with the reason in `notes`

    has_history = False  # roots are immutable, so there are snapshots
    hard_links = False
    keeps_metadata = False  # mode, owner and times come back exactly as they were committed
    keeps_xattrs = False
    keeps_holes = False  # and says so in `Info.allocated`
    keeps_inodes = False  # `Info.inode` comes back as it was committed
    rewrites_files = False  # a commit writes all of a changed file, however little is new
    is_encrypted = False  # nothing of its content may be left in plain text on the host
    append_only = False  # committed entries must stay as they are
    remote = False  # reading may wait for a network
    takes_reads_ahead = False  # gains by several large reads of a file at once, in any order
    branch: str | None = None  # where commits go, in a format that has branches
    # If others may change the head: for how many seconds a look at it stays good enough.
    staleness: float | None = None

    @abstractmethod
    def commit(self, changes: Sequence[Change], pause: Callable[[], None]) -> None:
        """Apply all of `changes` to the head and make that durable, or raise and apply none.

        After a failure the store stays usable, and the caller will try again with newer changes.
        If writers share the store, the new head may hold their changes too.

        A store without history calls `pause` once, after the slow work and just before it alters
        what the head shows. The caller then keeps off the head until this returns.
        """

    @abstractmethod
    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        """Read and verify everything. `repair` needs a writable store, and destroys nothing."""

    def advice(self, problems: Sequence[Problem]) -> str:
        """What will help after a `check` that found these, if the format can tell."""
        return ""

    @abstractmethod
    def stored_bytes(self) -> int:
        """The room that the store takes."""

    def admit(self, path: bytes, info: Info) -> None:  # noqa: B027
        """Raise `Refused` for an entry that no commit could store, so the program hears of it now.

        Called for each new name, and when a file is first written or grows, so it must be quick.
        """

    def admit_change(self, path: bytes) -> None:  # noqa: B027
        """Raise `Refused` for an entry of the head that must stay as it is."""

    def is_complete(self, path: bytes, content: Content) -> bool:
        """False for a file that is still being written, if committing it as it is would do harm."""
        return True

    def refresh(self) -> None:  # noqa: B027
        """Move `head` to what others have committed. It stays the same object if there is none."""

    def space(self) -> os.statvfs_result:
        return os.statvfs(self.location)

    def notes(self) -> list[str]:
        """What a user should know, one line each: entries that cannot be read, a forced branch."""
        return []

    def hidden_folders(self, tree: Tree) -> Mapping[bytes, Tree]:
        """Other views of one of this store's trees, which a mount has in its root but never lists.

        The names are always the same. It must not wait, nor must `stat(b"")` of a view.
        """
        return {}

    def left_out(self) -> list[str]:
        """What the store holds beside the head, and so a copy of the head lacks; a line each."""
        return []

    def gc(self, keep_ns: int, progress: Progress) -> int:
        """Free what no head, snapshot or root younger than `keep_ns` needs. Returns the bytes.

        Other threads go on reading meanwhile, and every `Reader` that is in use keeps its bytes.
        """
        return 0

    def collectable(self, keep_ns: int) -> int:
        """About how many bytes `gc` would free. Changes nothing, and needs no writable store."""
        return 0

    def finish(self) -> list[str]:
        """The writer has made its last commit. Tidies up, and returns what a user should hear.

        It never raises, since the data is safe already. `close` tidies up too if this has not.
        """
        return []

    def head_start(self) -> HeadStart | None:
        """For a large file that is still being written. None if the format can do nothing yet."""
        return None

    def stage(self) -> Stage | None:
        """Make the next commit a transaction's, in a format where other processes can take part.

        That commit raises if it clashes with another writer's, and then changes nothing.
        """
        return None

    def join_stage(self, ticket: bytes) -> StagedWrites:
        """Take part in another process's transaction. The store need not be writable."""
        raise Unsupported(f"{self.location} takes writes from one process only")

    def create_alike(self, location: str) -> "Store":
        """Of an encrypted store: a new one in that folder, open to write, with its password."""
        raise Unsupported(f"{self.location} is not encrypted")

    def change_password(self, new: bytes) -> None:
        raise Unsupported(f"{self.location} is not an encrypted Got store, so has no password")

    def close(self) -> None:  # noqa: B027
        """Release the lock and the files. Commits nothing."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # History. The caller has checked that a new name is valid and free, and that an old one exists.

    def log(self) -> Iterator[Root]:
        """The roots that the head has been and that are still kept, newest first."""
        raise self._no_history()

    def lost_roots(self) -> list[Root]:
        """Roots that a crash left out of the log, the likeliest newest first. `gc` keeps them."""
        if not self.has_history:
            raise self._no_history()
        return []

    def has_lost_roots(self) -> bool:
        """Quick, where listing them may not be. If so, `notes` has a line on them."""
        return False

    def give_up_lost_roots(self) -> None:  # noqa: B027
        """Have `collectable` and the next `gc` take the lost roots for garbage."""

    def snapshots(self) -> Mapping[str, Root]:
        raise self._no_history()

    def tree(self, root_id: str) -> Tree:
        """The tree with that whole id. Raises `UnknownRevision`, whatever the text is."""
        raise self._no_history()

    def add_snapshot(self, name: str, message: str = "") -> Root:
        """Give the head a name, durably."""
        raise self._no_history()

    def delete_snapshot(self, name: str) -> None:
        raise self._no_history()

    def keep_head(self) -> None:
        """Have the head stay in the log after the next commit, in a format where not all do."""
        if not self.has_history:
            raise self._no_history()

    def restore(self, tree: Tree) -> None:
        """Make one of this store's trees the head. The old head stays in the log."""
        raise self._no_history()

    # Branches.

    def branches(self) -> Mapping[str, Root]:
        raise self._no_branches()

    def add_branch(self, name: str, tree: Tree) -> None:
        raise self._no_branches()

    def delete_branch(self, name: str) -> None:
        raise self._no_branches()

    def merge(self, tree: Tree, revision: str, strategy: Strategy | None, dry_run: bool) -> Merged:
        """Commit what one of this store's trees has changed since it and the head were one.

        `revision` is what `tree` was called, since several commits can have one tree. A branch is
        taken as it is now. A dry run needs no writable store, and does not move `head`.
        """
        raise self._no_branches()

    def pull(self, source: "Store", progress: Progress) -> int:
        """Bring over the branches and snapshots of `source`. Returns the bytes sent."""
        raise self._no_branches()

    def _no_history(self) -> Unsupported:
        return Unsupported(
            f"{self.location} keeps no snapshots or history; use 'fusefs copy' to save its state"
        )

    def _no_branches(self) -> Unsupported:
        return Unsupported(f"{self.location} has no branches, as only Got does; copy it to Got")
