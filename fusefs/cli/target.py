"""From a command's TARGET and options to an open store, or to the daemon that has it open."""

import errno
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, cast

from msgspec.structs import replace

from backends import formats, places
from backends.common.mounts import mounts
from backends.common.urls import public_name
from backends.errors import Refused, StoreError
from backends.facets import History, branch_of
from backends.store import Options, Store
from fusefs.cli.output import warn
from fusefs.commands.paths import inside
from fusefs.commands.upkeep import Upkeep
from fusefs.common.password import Password
from fusefs.mount.daemon import access, control, encryption, mountpoints
from fusefs.worktree.commit import scratch

# rsync and scp would send to another machine, and the user would take the data to be there.
_LIKE_SSH = re.compile(r"[\w.@-]+:")


def make_options(password_file: str | None = None, **flags: Any) -> Options:
    flags.setdefault("password", Password(password_file))
    return Options(**flags)


def source_and_destination(
    source: str,
    destination: str,
    for_destination: tuple[str, ...],
    flags: dict[str, Any],
    **how: Any,
) -> tuple["Target", "Target"]:
    """One password serves whichever of them is encrypted, unless DST is given its own."""
    if _LIKE_SSH.match(destination) and not (
        formats.scheme_of(destination) or os.path.lexists(destination.partition("/")[0])
    ):
        raise Refused(
            errno.EINVAL,
            f"fusefs cannot reach {destination} by SSH; for a local name, write ./{destination}",
        )
    first = Password(flags.pop("password_file"))
    second = Password(flags.pop("dst_password_file"), "dst", first)
    own = {name: flags.pop(name) for name in ("compress", "encrypt", *for_destination)}
    origin = Target(source, password=first, **how, **flags)
    encryption.note_source(origin.location, origin.options)
    return origin, Target(destination, password=second, **how, **own)


def _in_a_mount(text: str, unless_store: bool) -> tuple[str, str] | None:
    """The mount point of ours that a path lies below, and the rest. The path need not exist."""
    above, name = os.path.split(text)
    # A symlink in a mount is itself the entry that is meant.
    for path in (os.path.join(os.path.realpath(above), name), os.path.realpath(text)):
        place = Path(os.path.normpath(path))
        types = {Path(each.point): each.type for each in mounts()}
        point = next((each for each in (place, *place.parents) if each in types), None)
        if point and types[point] == mountpoints.TYPE and point != place:
            is_own = mountpoints.is_ours(os.path.realpath(text)) or (
                unless_store and formats.is_store(text)
            )
            return None if is_own else (str(point), str(place.relative_to(point)))
    return None


class _Remote:
    """An `Upkeep` whose methods run in a daemon."""

    def __init__(self, daemon: control.Client) -> None:
        self._daemon = daemon

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._daemon.call, method)


class Target:
    """A store, or a mount point that stands for its store."""

    def __init__(
        self,
        text: str,
        format: str | None = None,
        may_be_inside: bool = False,
        unless_store: bool = False,
        in_mounts: bool = True,
        takes_scratch: bool = False,
        **flags: Any,
    ) -> None:
        """With `may_be_inside`, it may be a path in a store, or in a mount if no `format` is named.

        Without, a path in a store is refused. With `unless_store` too, a path in a mount that
        looks like a store, or leads into one, is taken as that store. Without `in_mounts`, a
        path below a mount point is one of the host's.

        A scratch or atomic mount shows what its store lacks, and so cannot stand for it. It is
        refused, or with `takes_scratch` is the plain folder that programs see.
        """
        self.location, self.format, self.options = text, format, make_options(**flags)
        self.daemon: control.Client | None = None
        self.scratch: control.Client | None = None  # in place of `daemon`, for a scratch mount
        self.at: str | None = None  # the root that a mount made with --at shows
        self.path = b""  # what `text` names, from the root of the store
        self._owner: int | None = None  # root may name another user's mount
        self._text, self._is_read_only_mount = text, False
        in_mount = None
        if may_be_inside and in_mounts and format is None and not formats.scheme_of(text):
            in_mount = _in_a_mount(text, unless_store)
        if unless_store or not in_mount:
            place = places.split(text, format, self.options.anonymous)
            if not may_be_inside:
                places.require_whole(place)
            if not in_mount or (
                place.path and not mountpoints.is_ours(os.path.realpath(place.store))
            ):
                (self.location, self.path), in_mount = place, None
        if formats.scheme_of(text):
            return
        point, below = in_mount or (os.path.realpath(self.location), os.fsdecode(self.path))
        self.daemon = control.daemon_at(point)
        status = self.daemon and self.daemon.status()
        if status and (status.scratch or status.atomic):
            if status.atomic and not takes_scratch:
                raise Refused(
                    errno.EBUSY,
                    f"{point} is the mount of an atomic job, which becomes one commit at its end; "
                    "name the store itself, or use 'run --snapshot'",
                )
            if not takes_scratch:
                raise scratch.refusal(point if below else text)
            self.scratch, self.daemon = self.daemon, None
            self.location, self.format, self.path = point, "dir", inside(b"", below)
        elif self.daemon and status:
            self.location, self.format = status.store, status.format
            if formats.scheme_of(status.store):  # which `status` gives without its secrets
                self.location, anonymous = self.daemon.call("address")
                self.options = replace(self.options, anonymous=anonymous or self.options.anonymous)
            self.path = inside(inside(b"", status.subdir or ""), below)
            # By id, since a name or a date may have come to mean another root.
            self.at = status.at and status.head
            self._owner, self._is_read_only_mount = self.daemon.owner, status.read_only
            self.options = replace(
                self.options,
                branch=self.options.branch or status.branch,
                namespace=self.options.namespace or status.namespace,
            )
        elif mountpoints.is_ours(point):
            raise StoreError(
                f"the daemon of {point if below else text} has died; mount it again, or unmount it"
            )

    def require_whole(self) -> None:
        """For a command that takes a path in a mount as the mount, but has no use for a path."""
        if self.daemon is None:
            places.require_whole(places.Place(self.location, self.path))

    def path_of(self, text: str | None) -> bytes:
        """A command's PATH, which starts from the place that TARGET names."""
        return inside(self.path, text or "")

    def path_or_mounted(self, text: str) -> bytes:
        """As `path_of`, unless `text` leads from outside into a mount of this store."""
        point, below = _in_a_mount(text, False) or ("", "")
        if not point or (not os.path.isabs(text) and Path.cwd().is_relative_to(point)):
            return self.path_of(text)
        daemon = control.daemon_at(point)
        status = daemon.status() if daemon else None
        if status is None or status.store != public_name(formats.canonical(self.location)):
            return self.path_of(text)
        if not text.startswith(("/", "..")) and os.path.lexists(os.path.join(point, text)):
            raise Refused(
                errno.EINVAL,
                f"'{text}' is a path in the store, and also leads to another one in its mount; "
                "give the absolute path in the mount",
            )
        return inside(inside(b"", status.subdir or ""), below)

    def open(self, writable: bool = False, create: str | None = None, latest: bool = True) -> Store:
        """Without `latest`, the last commit will do if a mount cannot make another."""
        if writable and self._is_read_only_mount:
            raise Refused(errno.EROFS, f"{self._text} is a read-only mount; name the store itself")
        options = replace(self.options, writable=writable)
        if_behind = None if latest else warn
        store = access.open_store(
            self.location, options, self.format, create, if_behind, self._owner
        )
        if writable and not store.writable:
            with store:
                raise Refused(errno.EROFS, "; ".join(store.notes()) or "the store is read-only")
        return store

    @contextmanager
    def upkeep(
        self,
        dry_run: bool = False,
        latest: bool = True,
        any_mount: bool = False,
        asks_mount: bool = False,
    ) -> Iterator[Upkeep]:
        """That of the mount that has the store open to write, or else our own.

        A read-only mount point is refused, unless `any_mount` lets it stand for a writable one.
        A dry run goes to the mount only if it `asks_mount`.
        """
        may_write = (asks_mount or not dry_run) and (any_mount or not self._is_read_only_mount)
        if may_write and (daemon := self._writer()):
            if isinstance(password := self.options.password, Password) and password.unused:
                self.open(latest=False).close()  # which refuses a password that fits nothing
            yield cast(Upkeep, _Remote(daemon))
        else:
            with self.open(writable=not dry_run, latest=latest) as store:
                self._refuse_folder_of_mount(store)
                yield Upkeep(store)
                store.require_in_place()

    def _refuse_folder_of_mount(self, store: Store) -> None:
        """What was deleted there is in the history of the mount's store, which we would miss."""
        is_guessed = self.format is None and History.find(store) is None
        if is_guessed and (found := _in_a_mount(self._text, unless_store=False)):
            raise Refused(
                errno.EINVAL,
                f"{self._text} has no snapshots or history of its own; name its mount, {found[0]}",
            )

    def mounted_branches(self) -> dict[str, Upkeep]:
        """For each branch that one of our mounts writes to, its upkeep."""
        found = access.writers(formats.canonical(self.location), self.options, self._owner)
        return {
            status.branch: cast(Upkeep, _Remote(daemon))
            for daemon, status in found
            if status.mounted and status.branch
        }

    def _writer(self) -> control.Client | None:
        """The mount through which this store is being written, if there is one."""
        found = access.writers(formats.canonical(self.location), self.options, self._owner)
        mounted = {daemon: status for daemon, status in found if status.mounted}
        if self.daemon in mounted:
            return self.daemon
        if self.options.branch is None and any(each.branch for each in mounted.values()):
            with formats.open_store(self.location, self.options, self.format) as store:
                mounted = {
                    one: each for one, each in mounted.items() if each.branch == branch_of(store)
                }
        return next(iter(mounted), None)
