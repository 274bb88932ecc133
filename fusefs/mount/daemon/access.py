"""Opening a store that may be mounted, or may have been a moment ago."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from msgspec.structs import replace

from backends import formats, places
from backends.common.mounts import mounts
from backends.errors import Busy, NotAStore, Refused
from backends.store import Options, Store
from fusefs.common.password import Password
from fusefs.mount.daemon import control, encryption, mountpoints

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
        if not (status.mounted and options.writable) or options.atomic:
            _have_committed(daemon, status, None if options.writable else if_behind)
    if create and is_url:
        with suppress(NotAStore):
            return open_as_it_is(location, options, format)
    if create and (is_url or formats.is_vacant(location)):
        format = format or formats.by_location(location, create).name
        try:
            create_store(location, options, format)
        except Refused as error:
            if error.errno != errno.EEXIST:  # Another process has been quicker.
                raise
    return open_as_it_is(location, options, format)


def create_store(location: str, options: Options, format: str | None = None) -> None:
    encrypt = check_new(location, options, format)
    if encrypt and isinstance(options.password, Password):
        options.password.choose(like_first=not options.encrypt)
        encryption.refuse_unused(options)
    formats.create(location, replace(options, encrypt=encrypt), format)
    encryption.remember(location, encrypt)


def check_new(location: str, options: Options, format: str | None) -> bool:
    """Refuses what `create_store` would. Returns whether the store would be encrypted."""
    places.require_whole(places.split(location, anonymous=options.anonymous))
    chosen = formats.check_new(location, replace(options, encrypt=None), format)
    return encryption.decide(location, options, chosen)


def open_as_it_is(location: str, options: Options, format: str | None) -> Store:
    """Without asking any mount to commit."""
    if format and options.writable:
        places.require_own_format(location, format)
    store = _open_when_free(location, replace(options, encrypt=None), format)
    try:
        encryption.check(location, options, store)
    except BaseException:
        store.close()
        raise
    if store.traits.is_encrypted or (options.writable and options.encrypt is False):
        encryption.remember(location, store.traits.is_encrypted)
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
        except control.Silent:
            if (mounted := daemon.mounted()) and mounted.is_read_only:
                continue
            raise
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
