"""What the SRC and DST of `copy` name: a store, a path in one, a folder of a mount, or one file."""

import copy
import errno
import os
import re
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from backends import formats
from backends.common.urls import public_name
from backends.errors import NotAStore, Refused, StoreError
from fusefs.cli.target import Target, source_and_destination
from fusefs.commands.tars.read import is_tar, open_tar
from fusefs.common.password import Password
from fusefs.mount.daemon import control, encryption, mountpoints
from fusefs.worktree.commit import scratch
from fusefs.worktree.commit.rescue_list import RECORD

_FOR_DESTINATION = ("format", "branch", "layout", "maxdirent")
_BUCKETS = ("s3", "gs")


class Ends:
    """`origin` and `target` are what the command opens. In a mount they may be host folders, and
    then `source_mount` and `target_mount` are the same places as paths of the mount's store.
    """

    def __init__(
        self,
        source: str,
        destination: str,
        at: str | None,
        follows: bool,
        unpacks: bool,
        flags: dict[str, Any],
    ) -> None:
        is_for_store = any(flags[name] for name in (*_FOR_DESTINATION, "compress"))
        origin, target = source_and_destination(
            source,
            destination,
            _FOR_DESTINATION,
            flags,
            may_be_inside=True,
            in_mounts=False,
            takes_scratch=True,
        )
        target.options = replace(target.options, private=True, piecemeal=True)
        self.origin, self.target, self.follows = origin, target, follows
        self.named_target = target
        self.source_location = origin.location
        self.name = os.fsencode(os.path.basename(source.rstrip("/")))
        self.wants_folder = destination.endswith("/")
        is_lone = _is_on_host(origin) and _is_plain_file(origin.location, unpacks)
        is_folder = _is_on_host(origin) and _is_plain_folder(origin.location)
        self._scratch = _scratch_around(origin)
        if self._scratch and at and (is_lone or is_folder):
            raise scratch.refusal(self._scratch.mount_point)
        self.source_mount = origin if origin.daemon else None
        is_rescue = is_folder and os.path.isfile(os.path.join(source, RECORD.decode()))
        if (is_lone or is_folder) and not is_rescue and (at or not follows):
            self.source_mount = _mount_around(origin)
        self.target_mount = target if target.daemon else None
        if _is_on_host(target) and _will_be_plain(target):
            self.target_mount = _mount_around(target)
        elif target.daemon and not is_for_store:
            self.target = _as_folder(target, os.path.realpath(destination))
            self.target.options = replace(target.options, branch=None, namespace=None)
        if _is_on_host(self.target) and _will_be_plain(self.target):
            is_in_mount = _lies_in_a_mount(self.target.location)
            self.target.options = replace(self.target.options, in_mount=is_in_mount)

        mount = self.source_mount
        self.is_host = False  # `origin` is the host's root, and its path is SRC
        if mount and (origin.daemon or at or self.within_store() or _is_readable(mount)):
            self.origin = mount
        elif is_lone or (is_folder and follows):
            self.origin, self.is_host = _as_folder(origin, "/"), True
            self.origin.path = os.fsencode(os.path.realpath(origin.location))[1:]
        elif not unpacks and _is_archive_in_a_bucket(origin):
            self.origin, is_lone = _as_entry(origin), True
        # An archive that is copied whole under a name like its own is not put into another.
        is_alike = os.path.splitext(source)[1] == os.path.splitext(destination)[1] != ""
        is_free = not (target.format or target.daemon or target.path or os.path.isdir(destination))
        if is_lone and not unpacks and is_alike and is_free:
            self.target = self.named_target = _as_entry(self.target)
        self.at = self.origin.at if at is None else at
        self._origins = [origin, *filter(None, [mount])]

    def within_store(self) -> Target | None:
        """DST as a path of a store with branches, if SRC is in that store too."""
        one, other = self.source_mount or self.origin, self.target_mount or self.target
        if formats.canonical(one.location) != formats.canonical(other.location):
            return None
        with suppress(StoreError):
            format = formats.recognise(other.location)
            return other if "branch" in format.options and other.format != "dir" else None
        return None

    def check_overlap(self, delete: bool) -> frozenset[bytes]:
        """Refuses a copy that would eat its source. Returns the paths of SRC that are DST."""
        inside = set[bytes]()
        if self.origin.location == "-" and not os.path.lexists("-"):
            return frozenset()
        targets = [self.target, *filter(None, [self.target_mount])]
        for each in targets:
            self._spare_folder_under_scratch(each, delete)
        for one, other in product(self._origins, targets):
            source, store = (Path(formats.canonical(each.location)) for each in (one, other))
            outer, inner = source / os.fsdecode(one.path), store / os.fsdecode(other.path)
            branches = {each.options.branch or "main" for each in (one, other)}
            if self.within_store() and (self.at or len(branches) > 1):
                continue
            if outer.is_relative_to(inner) and (delete or (outer == inner and not self.at)):
                names = f"{public_name(_spelt(one))} is, or lies in, {public_name(_spelt(other))}"
                raise Refused(errno.EINVAL, f"{names}; copy it elsewhere")
            inner = inner if source == store else store
            if inner != outer and inner.is_relative_to(outer):
                inside.add(bytes(inner.relative_to(outer)))
        return frozenset(inside)

    def _spare_folder_under_scratch(self, target: Target, delete: bool) -> None:
        """The mount reads old bytes from a plain folder, also those of files that it has moved."""
        mount = self._scratch
        if mount is None or mount.head or not os.path.isdir(mount.store):
            return
        place = Path(formats.canonical(target.location), os.fsdecode(target.path))
        is_above = Path(mount.store).is_relative_to(place)
        if (place.is_relative_to(mount.store) and os.path.lexists(place)) or (is_above and delete):
            raise Refused(
                errno.EINVAL,
                f"the scratch mount {mount.mount_point} reads from {mount.store}, which this "
                "would change under it; copy to a new folder",
            )

    def check_mount_is_encrypted_enough(self) -> None:
        """The rules for a plain store hold also when it is written through its mount."""
        mount, password = self.target_mount, self.target.options.password
        is_secret = isinstance(password, Password) and password.has_encrypted_source
        if mount and is_secret and not encryption.is_marked(mount.location):
            with mount.open(latest=False) as store:
                encryption.check(mount.location, replace(mount.options, writable=True), store)

    def aim_at_one_file(self) -> None:
        """A DST that is no folder or store is the file's new name."""
        target = self.target
        is_name = _is_on_host(target) and not target.format and not self.wants_folder
        if is_name and not os.path.isdir(target.location) and _will_be_plain(target):
            self.target = _as_entry(target)
        elif formats.scheme_of(target.location) in _BUCKETS and not (
            target.path or self.wants_folder
        ):
            self._aim_at_one_object()

    def _aim_at_one_object(self) -> None:
        target = self.target
        with suppress(NotAStore), target.open() as store:
            if store.traits.immutable_roots or next(store.head.list(b""), None):
                return
        suffix = os.path.splitext(target.location)[1]
        chosen = target.format or formats.by_location(target.location, "dir").name
        if chosen == "dir" and suffix != ".zarr" and target.location.count("/") > 2:
            self.target = _as_entry(target)
        elif not target.format and suffix and os.fsdecode(self.name).endswith(suffix):
            raise Refused(
                errno.EINVAL,
                f"{public_name(target.location)} would be a new store with the file in it; "
                "add --format dir for a plain object, or --format got for that store",
            )


def _spelt(end: Target) -> str:
    return os.path.join(end.location, os.fsdecode(end.path)) if end.path else end.location


def _is_on_host(end: Target) -> bool:
    return not (end.daemon or end.path or formats.scheme_of(end.location))


def _is_plain_folder(path: str) -> bool:
    return os.path.isdir(path) and formats.recognise(path).name == "dir"


def _will_be_plain(target: Target) -> bool:
    path = target.location
    if target.format:
        return target.format == "dir"
    if formats.is_vacant(path):
        return formats.by_location(path, "dir").name == "dir"
    return _is_plain_folder(path) or not formats.is_store(path)


def _is_plain_file(path: str, unpacks: bool) -> bool:
    if not os.path.isfile(path):
        return False
    if not unpacks:
        return True
    if not is_tar(path):
        return not formats.is_store(path)
    # Any compressed file starts as a compressed tar does.
    if re.search(r"\.(tar(\.\w+)?|t[gbx]z2?|tzst)$", path, re.IGNORECASE):
        return False
    if not re.search(r"\.(gz|bz2|xz|zst|lz4)$", path, re.IGNORECASE):
        return False
    with suppress(NotAStore), open_tar(path):
        return False
    return True


def _lies_in_a_mount(location: str) -> bool:
    return _point_around(location) is not None


def _point_around(location: str) -> str | None:
    if formats.scheme_of(location):
        return None
    place = Path(os.path.realpath(location))
    point = next(each for each in (place, *place.parents) if os.path.ismount(each))
    return str(point) if mountpoints.is_ours(str(point)) else None


def _as_folder(end: Target, location: str) -> Target:
    folder = copy.copy(end)
    folder.location, folder.format, folder.path, folder.daemon = location, "dir", b"", None
    return folder


def _as_entry(end: Target) -> Target:
    """The same place, as a name in the plain folder or prefix above it."""
    is_url = formats.scheme_of(end.location)
    above, name = os.path.split(end.location if is_url else os.path.abspath(end.location))
    entry = _as_folder(end, above)
    entry.path = os.fsencode(name)
    return entry


def _is_archive_in_a_bucket(end: Target) -> bool:
    is_file = formats.by_location(os.path.basename(end.location), "dir").magic is not None
    return formats.scheme_of(end.location) in _BUCKETS and is_file and not end.path


def _mount_around(end: Target) -> Target | None:
    """None also for another user's mount, and for what only the mount shows."""
    real = os.path.realpath(end.location)
    if _lies_in_a_mount(real):
        with suppress(Refused):
            mount = Target(real, may_be_inside=True, **asdict(end.options))
            if mount.daemon and b".snapshots" not in mount.path.split(b"/"):
                return mount
    return None


def _scratch_around(end: Target) -> control.Status | None:
    point = _point_around(end.location)
    with suppress(Refused):  # another user's daemon cannot be asked
        if point and (daemon := control.daemon_at(point)) and (status := daemon.status()).scratch:
            return status
    return None


def _is_readable(mount: Target) -> bool:
    """Whether its store gives what the mount shows there, and needs no password for that."""
    is_own = mount.daemon is not None and mount.daemon.owner == os.getuid()
    if is_own and mount.options.branch and not encryption.is_marked(mount.location):
        with suppress(StoreError, OSError), mount.open() as store:
            return bool(mount.at or store.head.stat(mount.path))
    return False
