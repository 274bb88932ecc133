"""`mount`, `unmount` and `commit`."""

import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from backends.authors import own_author
from backends.errors import Refused, StoreError
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import progress, warn

if TYPE_CHECKING:
    from fusefs.mount.daemon.control import Client
    from fusefs.mount.daemon.settings import Settings

UMOUNT_HELPER = "umount.fuse.fusefs"

_FOR_KERNEL = {"allow_other", "allow_root", "noexec"}
# What mount(8) and fstab add. A mount is always nosuid, nodev and noatime.
_IGNORED = {
    *("rw", "dev", "nodev", "suid", "nosuid", "exec", "async", "defaults", "default_permissions"),
    *("atime", "noatime", "relatime", "norelatime", "nodiratime", "strictatime", "lazytime"),
    *("auto", "noauto", "user", "nouser", "users", "owner", "group", "nofail", "_netdev"),
    *("comment", "silent"),
}
_NOT_WITH_SCRATCH = (
    *("read_only", "create", "gc", "snapshot_every", "on_conflict"),
    *("compress", "encrypt", "append_only", "maxdirent", "layout"),
)

_PARAMETERS = (
    click.argument("store", type=PATH),
    click.argument("directory", metavar="DIR", type=PATH),
    click.option("--create", is_flag=True, help="Make the store if it does not exist."),
    click.option("--read-only", is_flag=True, help="Change nothing, and take no lock."),
    click.option(
        "--at",
        metavar="REV",
        shell_complete=arguments.complete_revision,
        help="Show that revision, read-only.",
    ),
    click.option(
        "--scratch",
        is_flag=True,
        help="Take writes on any store or revision, and throw them away at the end.",
    ),
    click.option(
        "--xattr/--no-xattr",
        default=None,
        help="Extended attributes are on where the format keeps them. Without, writes are faster.",
    ),
    click.option("--debug", is_flag=True, help="Log every request."),
    click.option("--subdir", metavar="PATH", help="Show only that folder of the store."),
    click.option(
        "--gc",
        metavar="AGE",
        callback=arguments.parse_age,
        help="Free space when there is much to free, as gc --keep AGE does.",
    ),
    click.option(
        "--snapshot-every",
        metavar="AGE",
        callback=arguments.parse_age,
        help="Take a snapshot named auto-TIME that often, if anything has changed.",
    ),
    click.option(
        "--staleness",
        metavar="SECONDS",
        type=click.FloatRange(0, 86400),
        help="How old the view of others' changes may be. At 0, every open looks first.",
    ),
    click.option(
        "--memory",
        metavar="MIB",
        type=click.IntRange(16, 1 << 24),
        help="The most that caches and read-ahead may take together. The default is 256.",
    ),
    click.option(
        "--on-conflict",
        type=click.Choice(["branch", "keep-both"]),
        help="On a clash, keep both versions (the default), or in Got go on in a new branch.",
    ),
    arguments.store_options,
    arguments.compress_option,
    arguments.encrypt_option,
    click.option("--append-only", is_flag=True, help="ZIP: refuse changes to committed entries."),
    arguments.maxdirent_option,
    arguments.layout_option,
    click.option(
        "-o",
        "listed",
        multiple=True,
        metavar="OPTS",
        help="ro, allow_other, allow_root, noexec, uid=N, gid=N, umask=OCTAL, or any option above, "
        "as in ro,at=NAME.",
    ),
)


def mount_parameters(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command STORE, DIR and the options of a mount, for `make_settings` to read."""
    for add in reversed(_PARAMETERS):
        command = add(command)
    return command


@click.command(
    epilog=example("fusefs mount --create demo.got mnt", "fusefs mount --at v1 demo.got old")
)
@mount_parameters
@click.option("--foreground", is_flag=True, help="Stay until it is unmounted.")
@click.pass_context
def mount(context: click.Context, /, **flags: Any) -> None:
    """Show STORE, or a folder in it, as the directory DIR. Returns when the mount answers."""
    from fusefs.mount.daemon import launch

    launch.mount(make_settings(context, **flags), warn)


def make_settings(
    context: click.Context, /, store: str, directory: str, listed: list[str], **flags: Any
) -> "Settings":
    """The mount that a command's `mount_parameters` ask for."""
    from fusefs.cli.target import make_options
    from fusefs.mount.daemon.settings import Settings

    kernel_options, shown = _apply_listed(context, ",".join(listed), flags)
    for name in _NOT_WITH_SCRATCH if flags["scratch"] else ():
        if flags[name] is not None and flags[name] is not False:
            option = name.replace("_", "-")
            raise click.UsageError(f"--scratch takes writes and stores none; leave out --{option}")
    own = {
        name: flags.pop(name) for name in ("format", "create", "at", "scratch", "xattr", "debug")
    }
    own["foreground"] = flags.pop("foreground", False)
    own["gc_keep_ns"], own["snapshot_every_ns"] = flags.pop("gc"), flags.pop("snapshot_every")
    if own["snapshot_every_ns"] is not None and own["snapshot_every_ns"] < 10**9:
        raise click.UsageError("--snapshot-every takes 1s or more")
    own["subdir"] = os.path.normpath(f"/{flags.pop('subdir') or ''}").strip("/") or None
    own["memory_mib"] = flags.pop("memory")
    own["staleness"] = flags.pop("staleness")
    if own["staleness"] is not None and not (own["staleness"] == 0 or own["staleness"] >= 0.1):
        raise click.UsageError("--staleness takes 0, or 0.1 seconds or more")
    if flags["on_conflict"] == "keep-both":
        flags["on_conflict"] = None  # which is a mount's default, and so fits every format
    writable = not flags.pop("read_only") and own["at"] is None and not flags.get("anonymous")
    return Settings(
        store=store,
        point=os.path.realpath(directory),
        options=make_options(writable=writable and not own["scratch"], **flags),
        shown=shown,
        kernel_options=kernel_options,
        **own,
    )


def _apply_listed(
    context: click.Context, listed: str, flags: dict[str, Any]
) -> tuple[tuple[str, ...], dict[str, int]]:
    """Put long options from `-o` into `flags`. Returns the kernel's, and the owner to show."""
    parameters = {each.name: each for each in context.command.params if each.name in flags}
    for_kernel, shown = [], {}
    for option in filter(None, listed.split(",")):
        name, has_value, value = option.partition("=")
        parameter = parameters.get("read_only" if name == "ro" else name.replace("-", "_"))
        if isinstance(parameter, click.Option) and parameter.is_flag != bool(has_value):
            flags[str(parameter.name)] = parameter.is_flag or parameter.process_value(
                context, value
            )
        elif parameter is not None:
            wanted = "takes no value" if has_value else f"needs a value, as in {name}=VALUE"
            raise click.UsageError(f"-o {name} {wanted}")
        elif name in ("uid", "gid", "umask"):
            shown[name] = _parse_shown(name, value)
        elif option == "no-xattr":
            flags["xattr"] = False
        elif option == "remount":
            raise click.UsageError("a mount cannot be changed; unmount it and mount it again")
        elif option in _FOR_KERNEL:
            for_kernel.append(option)
        elif option == "no-encrypt":
            flags["encrypt"] = False
        elif name not in _IGNORED and not name.startswith("x-"):
            raise click.UsageError(f"-o {option} is not an option of fusefs")
    return tuple(for_kernel), shown


def _parse_shown(name: str, value: str) -> int:
    if name == "umask":
        if not re.fullmatch("0*[0-7]{1,3}", value):
            raise click.UsageError("-o umask takes an octal number up to 777, as in umask=022")
        return int(value, 8)
    # The highest number means "no owner" to the kernel.
    if not re.fullmatch("[0-9]{1,10}", value) or int(value) >= 2**32 - 1:
        raise click.UsageError(f"-o {name} takes a number, as in {name}=1000")
    return int(value)


@click.command(epilog=example("fusefs unmount mnt"))
@click.argument("directory", metavar="DIR", type=PATH)
@click.option(
    "--force",
    is_flag=True,
    help="Unmount even if it is in use. What cannot be committed is saved to a folder.",
)
def unmount(directory: str, force: bool) -> None:
    """Commit, unmount DIR and wait for its daemon."""
    _unmount(directory, force)


@click.command(UMOUNT_HELPER)
@click.argument("directory", metavar="DIR", type=PATH)
@click.option("-f", "force", is_flag=True, help="As 'fusefs unmount --force'.")
@click.option("-l", "lazily", is_flag=True, help="Commit and detach; open files go on working.")
@click.option("-n", "-r", "-s", "-v", is_flag=True, expose_value=False, help="Ignored.")
@click.option("-t", metavar="TYPE", expose_value=False, help="Ignored.")
def umount_helper(directory: str, force: bool, lazily: bool) -> None:
    """What umount(8) runs, so that it returns only when all is committed."""
    from fusefs.mount.daemon import control, mountpoints

    point = os.path.realpath(directory)
    if lazily and not force and (daemon := control.daemon_at(point)):
        try:
            if not daemon.status().scratch:
                _commit(daemon)
        finally:
            mountpoints.detach(point, lazily=True)
    else:
        _unmount(directory, force or lazily)


def _unmount(directory: str, force: bool) -> None:
    from fusefs.mount.daemon import control, mountpoints

    point = os.path.realpath(directory)
    os.chdir("/")  # or this command could itself keep the mount busy
    daemon = control.daemon_at(point)
    if daemon is None:
        mounted = mountpoints.mounted_at(point)
        if mounted is None or mounted.type != mountpoints.TYPE:
            raise StoreError(f"{directory} is not a fusefs mount; 'fusefs status' lists them")
        is_dead = mountpoints.is_dead(point)
        mountpoints.detach(point, lazily=force or is_dead)
        if mounted.is_read_only:
            if is_dead:
                warn("its daemon had died")
            return
        # A live daemon cannot be reached from another network namespace.
        raise StoreError(
            "unmounted, but its daemon had died; what was written after its last commit is lost"
            if is_dead
            else "unmounted, but its daemon cannot be reached from here, and may not have committed"
        )
    with progress("committing"):
        if force:
            try:
                notes = daemon.call("stop")
            except Refused:
                # One that has cut a commit short exits without unmounting.
                daemon.wait_for_exit()
                if mountpoints.is_ours(point) and mountpoints.is_dead(point):
                    mountpoints.detach(point, lazily=True)
                raise
        else:
            outcome = daemon.ask("outcome")
            try:
                daemon.call("commit_what_can_be")
            except Refused as error:
                advice = "still mounted: fix that and try again, or use --force"
                raise StoreError(f"cannot commit ({error}); {advice}") from None
            if mountpoints.is_ours(point):
                mountpoints.detach(point)
                notes = outcome()
            else:
                notes = []
        daemon.wait_for_exit()
    for note in notes:
        warn(note)


@click.command(epilog=example("fusefs commit mnt", 'fusefs commit mnt -m "recalibrated"'))
@click.argument("directory", metavar="DIR", type=PATH)
@arguments.message_option
def commit(directory: str, message: str) -> None:
    """Make all that was written in the mount DIR durable, open files too, as `sync` cannot."""
    from fusefs.mount.daemon import control

    daemon = control.daemon_at(os.path.realpath(directory))
    if daemon is None:
        raise StoreError(f"{directory} is not a running fusefs mount; 'fusefs status' lists them")
    if message and daemon.status().atomic:
        raise StoreError("an atomic job becomes one commit; give its message to 'run -m'")
    _commit(daemon, message, own_author())


def _commit(daemon: "Client", *note: str) -> None:
    with progress("committing"):
        daemon.call("commit", *note)
    status = daemon.status()
    for line in status.clash_lines():
        warn(line)
    if status.missing_work:
        raise StoreError(status.missing_work)


COMMANDS = (mount, unmount, commit)
