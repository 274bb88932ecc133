"""Making an empty store."""

import errno
import os

from msgspec.structs import replace

from backends.errors import Damaged, Refused
from backends.got import history
from backends.got.fs import GotFS
from backends.got.packs import marker
from backends.got.packs.encoding.cipher import KeyedCipher
from backends.got.packs.files import Files, FileState
from backends.got.packs.keyfile import MasterKey
from backends.got.packs.refs import Refs
from backends.got.packs.repository import LoadedRefs, Repository
from backends.got.packs.transaction import GotTransaction

MAIN = "main"


def require_vacant(files: Files) -> None:
    if not files.is_empty():
        raise _taken(files)


def make(files: Files, key: MasterKey | None, branch: str = MAIN, compress: str = "") -> None:
    if key:
        files.use_cipher(KeyedCipher(key.secret))
    files.require_atomic_swaps()
    files.prepare()
    transaction = GotTransaction(Repository(files, LoadedRefs(Refs(), FileState(None))))
    try:
        entry = history.entry_now(GotFS(transaction).empty())
        first = history.extend(transaction, None, entry, history.own_note())
        branches = dict.fromkeys({MAIN.encode(), os.fsencode(branch)}, first)

        def update(refs: Refs) -> Refs | None:
            if refs.branches and refs.branches != branches:
                raise _taken(files)
            return None if refs.branches else replace(refs, branches=branches, compress=compress)

        # The refs go first. Of two who make one store at once, only the winner may write its key.
        try:
            transaction.publish(update)
        except Damaged:
            raise _taken(files) from None  # the winner's refs, under another key
        if key:
            key.save(files)
        marker.write(files)
    finally:
        transaction.close()


def _taken(files: Files) -> Refused:
    return Refused(errno.EEXIST, f"{files.location} already exists; choose another name")
