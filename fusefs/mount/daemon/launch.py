"""Starting a daemon, and hearing from it whether the mount is up."""

import errno
import logging
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NoReturn

from msgspec.structs import replace

from backends import formats, places
from backends.common.budget import BUDGET
from backends.common.xdg import cache_folder
from backends.errors import NotAStore, Refused, StoreError, Unsupported
from backends.facets import Recovery
from backends.store import Options, Store
from fusefs.commands.revisions import at_revision
from fusefs.common.failures import advise, describe
from fusefs.common.folders import state_folder
from fusefs.common.password import Password
from fusefs.mount.daemon import access, mountpoints
from fusefs.mount.daemon.settings import Settings
from fusefs.worktree.commit.scratch import Scratch

_READY = b"+"
_FAILED = b"-"


def mount(settings: Settings, tell: Callable[[str], None]) -> None:
    """Return when the mount answers or, in the foreground, when it has ended."""
    mountpoints.check_fuse()
    if not formats.scheme_of(settings.store):
        settings = _located(settings)
    # Made before the check, so that a mount point that would hide them is not empty.
    cache_folder(), state_folder()
    mountpoints.check_mount_point(settings.point, settings.store, tell)
    if settings.foreground:
        _serve(settings, tell, on_ready=lambda: None)
        return
    # Before any thread starts, and before the lock is taken, which names its process.
    from_child, to_parent = os.pipe()
    sys.stdout.flush()
    if os.fork() == 0:
        os.close(from_child)
        _be_daemon(settings, tell, to_parent)
    os.close(to_parent)
    with open(from_child, "rb") as pipe:
        report = pipe.read()
    if report != _READY:
        raise StoreError(report[1:].decode() or "the daemon died while starting; try --foreground")
    os.statvfs(settings.point)


def _located(settings: Settings) -> Settings:
    """With the store that its location leads into, and the path there as the folder to show."""
    place = places.split(settings.store, settings.format, settings.options.anonymous)
    if settings.create:
        places.require_whole(place)
    subdir = f"{os.fsdecode(place.path)}/{settings.subdir or ''}".strip("/")
    return replace(settings, store=formats.canonical(place.store), subdir=subdir or None)


def _be_daemon(settings: Settings, tell: Callable[[str], None], to_parent: int) -> NoReturn:
    # They stay until the mount is up, since the password may come through one.
    is_ready, inherited = False, _inherited_descriptors()

    def leave_terminal() -> None:
        nonlocal is_ready
        os.setsid()
        os.chdir("/")
        nothing = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nothing, stream)
        for each in (nothing, *inherited):
            os.close(each)
        is_ready = True
        os.write(to_parent, _READY)
        os.close(to_parent)

    try:
        _serve(settings, tell, leave_terminal)
    except BaseException as error:
        if is_ready:
            logging.getLogger(__name__).error("%s", describe(error))
        elif isinstance(error, Exception):
            os.write(to_parent, _FAILED + advise(error).encode())
        os._exit(1)
    os._exit(0)


def _inherited_descriptors() -> list[int]:
    """Those of our caller, such as a lock or a pipe. Python makes its own not inheritable."""
    found = []
    for number in map(int, os.listdir("/proc/self/fd")):
        with suppress(OSError):  # the listing's own is closed by now
            if number > 2 and os.get_inheritable(number):
                found.append(number)
    return found


def _serve(settings: Settings, tell: Callable[[str], None], on_ready: Callable[[], None]) -> None:
    if formats.scheme_of(settings.store):  # only now, as a bucket's client survives no fork
        settings = _located(settings)
    if settings.memory_mib is not None:
        BUDGET.set_limit(settings.memory_mib << 20)
    with ExitStack() as undo:
        if settings.create:
            _prepare_to_create(settings, undo)

        def ready() -> None:
            undo.pop_all()
            on_ready()

        store, format = _open(settings, tell)
        with store:
            _check_fit(settings, store, format)
            if settings.staleness is not None:
                # Half for our look at the head, and half for the kernel's copy of our answer.
                store.traits = replace(store.traits, staleness=settings.staleness / 2)
            if settings.options.writable and not store.writable:
                tell(
                    "; ".join(store.notes())
                    or f"{store.location} is write-protected: mounted read-only"
                )
            elif (recovery := Recovery.find(store)) and recovery.has_lost_roots():
                tell("; ".join(store.notes()))
            elif guesses := store.guesses():
                tell("; ".join(guesses))
            os.makedirs(settings.point, exist_ok=True)
            # These import pyfuse3, which is slow.
            from fusefs.mount.daemon.job import JobDaemon
            from fusefs.mount.daemon.server import Daemon

            if settings.job:
                JobDaemon(settings, store, format, settings.job).run(ready)
            else:
                Daemon(settings, store, format).run(ready)


def _prepare_to_create(settings: Settings, undo: ExitStack) -> None:
    """So that a mount that fails leaves no store."""
    location = settings.store
    if formats.scheme_of(location):
        # What is made in a bucket others may begin to use at once, so there we try the rest first.
        from fusefs.mount.connection import session

        if settings.at or settings.subdir or settings.options.branch not in (None, "main"):
            # A new store would not have that, so this one has to exist.
            options = replace(settings.options, writable=False)
            formats.open_store(location, options, settings.format).close()
        os.makedirs(settings.point, exist_ok=True)
        session.try_mounting(settings.point, settings.kernel_options)
    elif formats.is_vacant(location):
        undo.callback(_remove_new_store, settings, _parts_of(location))


def _remove_new_store(settings: Settings, before: set[str]) -> None:
    location, options = settings.store, Options(writable=True, password=settings.options.password)
    with suppress(StoreError, OSError), ExitStack() as stack:
        # Not if another mount, racing with this one, has made it and is using it.
        with suppress(NotAStore):
            store = stack.enter_context(formats.open_store(location, options, settings.format))
            if next(store.head.list(b""), None):
                return
        for path in sorted(_parts_of(location) - before, reverse=True):
            (shutil.rmtree if os.path.isdir(path) else os.unlink)(path)


def _parts_of(location: str) -> set[str]:
    """The store, what is in it, and the two files that SQLite keeps beside one."""
    inside = os.listdir(location) if os.path.isdir(location) else []
    paths = [location + suffix for suffix in ("", "-wal", "-shm")]
    return {*filter(os.path.lexists, paths), *(os.path.join(location, name) for name in inside)}


def _check_fit(settings: Settings, store: Store, format: str) -> None:
    if settings.xattr and not store.traits.keeps_xattrs:
        raise Unsupported(f"a {format} store keeps no extended attributes; leave out --xattr")
    if settings.staleness is not None and store.traits.staleness is None:
        raise Unsupported("nobody else can change what this mount shows; leave out --staleness")
    upkeep = {"--gc": settings.gc_keep_ns, "--snapshot-every": settings.snapshot_every_ns}
    for flag in (flag for flag, value in upkeep.items() if value is not None):
        if not store.traits.immutable_roots:
            raise Unsupported(f"this {format} store keeps no history; leave out {flag}")
        if not store.writable:
            raise Unsupported(f"{flag} needs a mount that can write; leave it out")


def _open(settings: Settings, tell: Callable[[str], None]) -> tuple[Store, str]:
    location, options, format = settings.store, settings.options, settings.format
    if formats.is_write_protected(location):
        options = replace(options, writable=False)  # as mount(8) does
    try:
        create = "got" if settings.create else None
        store = access.open_store(location, options, format, create, if_behind=tell)
    except OSError as error:
        if options.writable and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise Refused(error.errno, f"{describe(error)}; try --read-only") from None
        raise
    try:
        format = format or formats.recognise(location, store).name
        shown = at_revision(store, settings.at)
        if settings.scratch:
            is_unlocked = isinstance(options.password, Password) and options.password.is_used
            shown = Scratch(shown, store.traits.is_encrypted or is_unlocked)
        return shown, format
    except BaseException:
        store.close()
        raise
