"""Finding the change that makes a commit fail, so that it can be set aside.

A store need not say which change it choked on, and for a failure of the host it cannot. So the
changes are committed in parts, which halve after a failure and double after a success. One bad
change among n costs about 2 log n commits, and all the others are stored on the way.
"""

import errno
from collections.abc import Callable, Collection

from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.store import Store
from fusefs.common.failures import errno_of, is_expected, plain
from fusefs.worktree.ledger import Unit

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
# After this many bad changes in a row, the rest is left to the next commit.
_MOST_IN_A_ROW = 64
_ABOUT_THE_STORE = {
    *(errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EBUSY, errno.ESTALE),
    *(errno.ENOTCONN, errno.ETIMEDOUT, *NO_ROOM),
}
_DENIED = (errno.EACCES, errno.EPERM)


def may_be_about_a_change(error: Exception, store: Store) -> bool:
    """False if no commit could succeed now, as with a full disk or a network that is down."""
    if isinstance(error, Refused | OSError):
        is_the_disk = isinstance(error, OSError) and error.errno in (None, errno.EIO)
        are_the_keys = store.remote and error.errno == errno.EACCES
        return not (error.errno in _ABOUT_THE_STORE or is_the_disk or are_the_keys)
    is_a_bug = not is_expected(error) and not isinstance(error, MemoryError)
    return is_a_bug or isinstance(error, Damaged | Unsupported)


def isolate(
    units: list[Unit],
    store: Store,
    commit: Callable[[Collection[Unit]], bool],
    put_aside: Callable[[Unit, StoreError], None],
) -> bool:
    """`commit` stores only the units given, and says whether that changed the store.

    Returns False if that never happened and the cause may be the store's own permissions.
    """
    tried: set[Unit] = set()
    step, failures = len(units) // 2, 0
    has_stored, is_denied = False, False
    while units:
        step = max(1, min(step, len(units)))
        try:
            has_stored |= commit(tried.union(units[:step]))
        except Exception as error:
            if not may_be_about_a_change(error, store) or failures == _MOST_IN_A_ROW:
                raise
            is_denied |= errno_of(error) in _DENIED
            if step == 1:
                put_aside(units.pop(0), plain(error))
                failures += 1
            step //= 2
        else:
            tried.update(units[:step])
            del units[:step]
            step, failures = 2 * step, 0
    return has_stored or not is_denied
