"""Giving a command's commits a message and an author."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from backends.errors import Unsupported
from backends.facets import Branches
from backends.store import Store
from fusefs.commands.revisions import check_message


def no_messages(location: str) -> Unsupported:
    return Unsupported(f"{location} keeps no messages of commits, as only Got does; give none")


def require_kept(store: Store, message: str) -> None:
    check_message(message)
    if message and not Branches.find(store):
        raise no_messages(store.location)


def signed(store: Store, message: str, author: str = "") -> AbstractContextManager[None]:
    """Each commit inside this has that message and author. By default the author is our own."""
    require_kept(store, message)
    branches = Branches.find(store)
    return branches.with_message(message, author) if branches else nullcontext()


@contextmanager
def recorded(store: Store, message: str, author: str = "") -> Iterator[None]:
    """As `signed`, and if the work ends well with no commit, the head gets the message."""
    with signed(store, message, author):
        yield
        if message:
            Branches.of(store).keep_message()
