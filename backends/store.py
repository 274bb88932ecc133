"""The protocol that every format implements, with `tree`, `changes`, `errors` and `waiting`.

What only some formats can do is in `facets` and `staging`.

A format is a package with two functions, and a line in `formats.py`:

    def create(location: str, options: Options) -> None     # an empty store; never overwrites
    def open_store(location: str, options: Options) -> Store

They raise `StoreError`. An `OSError` may pass only when it tells the truth about the user's own
request, as a full disk or a denied permission does; a missing piece of the store is `Damaged`.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Self

from msgspec import Struct

from backends.changes import Change, Content, Upload
from backends.merges import Clash, OnClash
from backends.tree import Info, Reader, Tree

# Told how many more bytes have been dealt with.
Progress = Callable[[int], None]


class Options(Struct, frozen=True, kw_only=True):
    """How to open or make a store. `formats.py` says which format takes which."""

    writable: bool = False  # takes the writer's lock, and finishes or undoes a crashed commit
    branch: str | None = None
    beside: bool = False  # a writer that only pulls, and so leaves its branch to a mount
    password: Callable[[], bytes] | None = None  # called only while making or opening the store
    encoding: str | None = None
    append_only: bool = False
    namespace: str | None = None
    maxdirent: int | None = None
    layout: str | None = None
    compress: str | None = None  # for new data: a method's name, perhaps with ":LEVEL"
    on_conflict: str | None = None  # an `OnClash`; by default "branch"
    encrypt: bool | None = None  # for `create`, which then calls `password`; None if nobody said
    private: bool = False  # for `create`: the owner's alone, also if `Format.is_open_file`
    piecemeal: bool = False  # the writer accepts `Traits.piecemeal`, and will call `finish`
    in_mount: bool = False  # the folder lies in a mount of ours, which does the committing
    atomic: bool = False  # the writer is a job, whose commits stay off the branch; see `Jobs`
    anonymous: bool = False  # send a bucket no credentials, and look for none


class Root(Struct, frozen=True):
    id: str
    time_ns: int
    message: str = ""  # of the snapshot, or in a log of the commit
    author: str = ""  # of the same, if the format records it
    branch: str = ""  # on which a snapshot was taken, if the format records it


class Problem(Struct, frozen=True):
    path: bytes | None  # None when the damage is to the store's own records
    reason: str
    revision: str | None = None  # where it was found, if not in the head
    repaired: bool = False


class Traits(Struct, frozen=True, kw_only=True):
    """What a caller has to know of how a store behaves."""

    immutable_roots: bool = False  # a tree never changes, and stays readable after a commit
    hard_links: bool = False
    links_afterwards: bool = False  # it lacks `hard_links`, but `Store.link` may succeed
    keeps_metadata: bool = False  # mode, owner and times come back exactly as they were committed
    keeps_xattrs: bool = False
    keeps_holes: bool = False  # and says so in `Info.allocated`
    keeps_inodes: bool = False  # `Info.inode` comes back as it was committed
    shares_extents: bool = False  # `adopt` takes any range of a file, for any offset of another
    rewrites_files: bool = False  # a commit writes all of a changed file, however little is new
    is_encrypted: bool = False  # nothing of its content may be left in plain text on the host
    append_only: bool = False  # committed entries must stay as they are
    remote: bool = False  # reading may wait for a network
    takes_reads_ahead: bool = False  # gains by several large reads of a file at once, in any order
    shares_branch: bool = False  # other writers commit to the same branch, and may clash with us
    keeps_both: bool = False  # a commit can spare what another writer has at a contested path
    piecemeal: bool = False  # commits are not atomic, and only `finish` completes them
    # If others may change the head: for how many seconds a look at it stays good enough.
    staleness: float | None = None


class Store(ABC):
    """An open store. One thread at a time calls the methods that change it, and `refresh`.

    All others, and its trees, may be used from any thread meanwhile. Opening a store and closing
    it again changes none of its files, unless a writer had to recover it.
    """

    location: str
    head: Tree  # moves only in `commit`, `restore`, `merge`, `gc` and `refresh`
    writable: bool  # may be False though asked for, with the reason in `notes`

    traits = Traits()
    clashes: Sequence[Clash] = ()  # that the last commit has settled by keeping both versions
    unverified = 0  # how many files the last `check` could read, but had no checksum for
    origin: "Store | None" = None  # of a view: the store that it shows one tree of

    @abstractmethod
    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        """Apply all of `changes` to the head and make that durable, or raise and apply none.

        After a failure the store stays usable, and the caller will try again with newer changes.
        If writers share the store, the new head may hold their changes too. `on_clash` is for
        a store that has `Traits.keeps_both`, and defaults to `Options.on_conflict`. Without
        branches, both versions are kept unless it is "raise".

        A commit whose reply was lost may have arrived although it raised. The next one then undoes
        what it does not repeat. With "raise", `refresh` may come between, and shows what arrived.

        A store without history calls `pause` once, after the slow work and just before it alters
        what the head shows. The caller then keeps off the head until this returns.
        """

    @abstractmethod
    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        """Read and verify everything. `repair` needs a writable store, and destroys nothing."""

    @abstractmethod
    def stored_bytes(self) -> int:
        """The room that the store takes."""

    def admit(self, path: bytes, info: Info) -> None:  # noqa: B027
        """Raise `Refused` for an entry that no commit could store, so the program hears of it now.

        Called for each new name, and when a file is first written or grows, so it must be quick.
        """

    def admit_change(self, path: bytes) -> None:  # noqa: B027
        """Raise `Refused` for an entry of the head that must stay as it is."""

    def admit_content(self, path: bytes, content: Content) -> None:  # noqa: B027
        """Raise `Refused` for a whole file that the format would keep, but not act on."""

    def is_complete(self, path: bytes, content: Content) -> bool:
        """False for a file that is still being written, if committing it as it is would do harm."""
        return True

    def require_in_place(self) -> None:  # noqa: B027
        """Raise if another program has removed or replaced the store under this writer.

        Each change begins with this. Whoever is about to report a success calls it once more.
        """

    def refresh(self) -> None:  # noqa: B027
        """Move `head` to what others have committed. It stays the same object if there is none."""

    def space(self) -> os.statvfs_result:
        return os.statvfs(self.location)

    def notes(self) -> list[str]:
        """What a user should know, one line each: entries that cannot be read, a forced branch."""
        return []

    def guesses(self) -> list[str]:
        """Those of the `notes` that say what was assumed, which a user must hear unasked."""
        return self.origin.guesses() if self.origin else []

    def rejected(self, only_ours: bool) -> list[Problem]:
        """Files met so far whose bytes are stored, but which the format cannot use as it should.

        `only_ours` keeps to those that have been committed since the store was opened.
        """
        return []

    def finish(self) -> list[str]:
        """The writer has made its last commit and read. Tidies up, and returns what to tell.

        It raises only if deleted data stays where the format promises that it is gone; the commits
        are safe even then. `close` tidies up too if this has not.
        """
        return []

    def upload(self, keeps_originals: bool = False) -> Upload | None:
        """A way to store bytes ahead of their commit, or None if the format can do nothing yet.

        With `keeps_originals` its extents hold on to the readers that they were made from, which
        suits bytes that lie in a spool. A store that might lose an upload gives none without that.
        """
        return None

    def adopt(self, reader: Reader, start: int = 0, end: int | None = None) -> Content | None:
        """A file of one of this store's own trees, as content that a commit links unread.

        It has the extents of that range alone, by default all.
        """
        return None

    def link(self, existing: bytes, path: bytes) -> bool:
        """Make `path` a hard link to a file of the head, durable by `finish`. False if it can't."""
        return False

    def close(self) -> None:  # noqa: B027
        """Release the lock and the files. Commits nothing."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
