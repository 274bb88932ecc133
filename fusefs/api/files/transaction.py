"""The work of one call of the fsspec file system, or of one of its transactions."""

import os
from typing import IO, Any, Self

from backends.tree import Info
from fusefs.api.address import Address
from fusefs.api.block import Block, is_clean
from fusefs.api.files.given import Given
from fusefs.api.files.handles import WrittenFile
from fusefs.api.handle import commit_what_is_left
from fusefs.api.session import Rule, Session, Ticket


class Work:
    """A session, with the files that are open in it and those that it has written."""

    def __init__(self, address: Address) -> None:
        commit_what_is_left(address.line)
        self.id, self.session = os.urandom(16), Session(address, "w+", Rule.NEVER, waits=True)
        self.ticket = Ticket(unseen=frozenset([b""]))  # as of the last fork
        self._written: dict[bytes, Given | None] = {}  # with whoever is to know the new bytes
        self._files: list[tuple[IO[Any], WrittenFile]] = []

    def has_written(self, path: bytes) -> bool:
        return path in self._written

    def note_write(self, given: Given, path: bytes, is_append: bool) -> None:
        """Raises if that would undo a change which the program has not seen."""
        base, is_known = self.session.records.base, self._written.get(path) is not None
        if is_append and not (is_known or given.is_current(base, path)):
            self._written[path] = None
        else:
            if not (is_known or is_append):
                given.check(base, path)
            self._written[path] = given

    def note_gone(self, given: Given, path: bytes, info: Info) -> None:
        self._written[path] = given
        if info.is_dir:
            given.forget_below(path)

    def add_file(self, file: IO[Any], raw: WrittenFile) -> None:
        self._files = [*(each for each in self._files if not each[1].closed), (file, raw)]

    def close_files(self, keeps: bool) -> None:
        """Those that the program has left open."""
        try:
            for file, _ in self._files if keeps else ():
                file.close()
        finally:
            for _, raw in self._files:
                raw.discard()

    def commit(self) -> None:
        self.session.commit()
        tree, has_times = self.session.records.base, self.session.store.traits.keeps_metadata
        for path, given in self._written.items():
            if given:
                given.follow(tree, path, has_times)


class Transaction:
    """What `fs.transaction` gives. It is the store's writer from its start to its end."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._joined: tuple[Work, Block] | None = None

    def current(self) -> Work | None:
        return self._joined[0] if self._joined and not self._joined[0].session.is_over else None

    def join(self, id: bytes | None) -> None:
        self._joined = TRANSACTIONS.get(id or b"")

    def start(self) -> None:
        self._address.check_mode("w+")
        if self._joined is None or self.current() is None:
            work = Work(self._address)
            self._joined = TRANSACTIONS[work.id] = work, Block(work.session)
        self._joined[1].enter()

    def complete(self, commit: bool = True) -> None:
        self._leave(None if commit else InterruptedError())

    def _leave(self, error: BaseException | None) -> None:
        if self._joined is None or self._joined[0].id not in TRANSACTIONS:
            return
        work, block = self._joined
        try:
            if block.is_outermost:
                work.close_files(keeps=is_clean(error))
        except BaseException as failure:
            error = failure
            raise
        finally:
            if block.is_outermost:
                TRANSACTIONS.pop(work.id)
            block.leave(error, work.commit)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._leave(error)


def _share_before_fork() -> None:
    for work, _ in list(TRANSACTIONS.values()):
        work.ticket = work.session.ticket(offers_stage=False)


TRANSACTIONS: dict[bytes, tuple[Work, Block]] = {}  # those that are open
os.register_at_fork(before=_share_before_fork, after_in_child=TRANSACTIONS.clear)
