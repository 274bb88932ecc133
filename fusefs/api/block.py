"""A `with` block as a transaction."""

from collections.abc import Callable
from contextlib import closing

from fusefs.api.session import Rule, Session


def is_clean(error: BaseException | None) -> bool:
    """Whether a block that ends so has done its work."""
    return error is None or (isinstance(error, SystemExit) and error.code in (0, None))


class Block:
    """An outermost block, together with those that have joined it. It ends its session."""

    def __init__(self, session: Session) -> None:
        self.session, self.has_failed = session, False
        self._marks: list[int] = []  # the session's count of edits as each block began
        session.rule = Rule.NEVER

    def enter(self) -> None:
        self._marks.append(self.session.edits)

    @property
    def is_outermost(self) -> bool:
        return len(self._marks) == 1

    def leave(self, error: BaseException | None, commit: Callable[[], object]) -> None:
        """The last to leave commits, or drops the changes."""
        session = self.session
        with session.lock:
            mark = self._marks.pop()
            if not self._marks:
                self.has_failed = True
                with closing(session):
                    if is_clean(error):
                        commit()
                        self.has_failed = False
            elif not is_clean(error) and (session.edits > mark or session.is_shared):
                session.is_doomed = session.has_changes
