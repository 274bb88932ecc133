"""Opening a store that may be mounted, or may have been a moment ago."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from backends import formats
from backends.common.mounts import mounts
from backends.common.urls import public_name
from backends.errors import Busy, NotAStore, Refused
from backends.store import Options, Store
from fusefs.common.password import Password
from fusefs.mount.daemon import control, mountpoints

# A killed writer holds its lock until the kernel has finished with the process.
_DYING_SECONDS = 0.5


def open_store(
    location: str,
    options: Options,
    format: str | None = None,
    create: str | None = None,
    if_behind: Callable[[str], None] | None = None,
    owner: int | None = None,
) -> Store:
    """A reader sees a mount's latest changes. A writer waits for one that is on its way out.

    With `create`, a missing store is made: in `format`, else by suffix, else in that format.
    If a mount cannot commit, a reader is refused, unless `if_behind` is there to be told.
    Only our own mounts are asked, and those of `owner`.
    """
    is_url = formats.scheme_of(location) is not None
    for daemon, status in writers(formats.canonical(location), options, owner):
        if not (status.mounted and options.writable):
            _have_committed(daemon, status, None if options.writable else if_behind)
    if create and is_url:
        with suppress(NotAStore):
            return _open(location, options, format)
    if create and (is_url or formats.is_vacant(location)):
        format = format or formats.by_location(location, create).name
        create_store(location, options, format)
    return _open(location, options, format)


def create_store(location: str, options: Options, format: str | None = None) -> None:
    check_new(location, options, format)
    if options.encrypt and isinstance(options.password, Password):
        options.password.choose()
    formats.create(location, options, format)


def check_new(location: str, options: Options, format: str | None) -> None:
    """Someone who has named a password for a new store must not be given a plain one."""
    chosen, password = formats.check_new(location, options, format), options.password
    if isinstance(password, Password) and not options.encrypt and (flag := password.unused_flag):
        cure = "add" if "encrypt" in chosen.options else "make a Got store with"
        raise Refused(
            errno.EINVAL,
            f"{public_name(location)} would not be encrypted; {cure} --encrypt, "
            f"or leave out {flag}",
        )


def _open(location: str, options: Options, format: str | None) -> Store:
    store = _open_when_free(location, options, format)
    if options.encrypt and not store.traits.is_encrypted:
        store.close()
        raise Refused(
            errno.EINVAL,
            f"{public_name(location)} exists and is not encrypted; "
            "'fusefs sync --encrypt' makes a copy that is",
        )
    return store


def _open_when_free(location: str, options: Options, format: str | None) -> Store:
    deadline = time.monotonic() + _DYING_SECONDS
    while True:
        try:
            return formats.open_store(location, options, format)
        except Busy as busy:
            if time.monotonic() > deadline:
                raise _with_mount_point(busy, formats.canonical(location)) from None
            time.sleep(0.05)


def writers(
    store: str, options: Options, owner: int | None = None
) -> Iterator[tuple[control.Client, control.Status]]:
    """The daemons that write to a store, on the branch and namespace asked for."""
    for daemon in control.daemons_of(store, owner):
        try:
            status = daemon.status()
        except control.Gone:
            continue
        on_branch = options.branch in (None, status.branch)
        if not status.read_only and on_branch and options.namespace == status.namespace:
            yield daemon, status


def _have_committed(
    daemon: control.Client, status: control.Status, if_behind: Callable[[str], None] | None
) -> None:
    try:
        with suppress(control.Gone):
            daemon.call("commit")
    except Refused as error:
        problem = (
            f"process {daemon.pid} is still trying to commit what was written in "
            f"{status.mount_point} ({error})"
        )
        if if_behind is None:
            way_out = "copy from there with cp -a" if status.mounted else "see 'fusefs status'"
            raise Refused(errno.EBUSY, f"{problem}; fix that, or {way_out}") from None
        if_behind(f"{problem}; this is its last commit")
    else:
        if not status.mounted:
            daemon.wait_for_exit()


def _with_mount_point(busy: Busy, store: str) -> Refused:
    ours = {each.point_digest for each in control.daemons_of(store) if each.pid == busy.pid}
    points = [
        each.point
        for each in mounts()
        if (each.type, each.source) == (mountpoints.TYPE, store)
        and (not ours or control.digest(each.point) in ours)
    ]
    advice = f", mounted at {points[0]}; unmount it first" if points else "; wait for it to finish"
    return Refused(errno.EBUSY, f"{busy}{advice}")
