"""`purge`."""

import os
import shlex
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from backends import formats
from backends.amounts import amount
from backends.errors import StoreError
from backends.facets import Purge
from backends.store import Options
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import progress, say, short_id, warn
from fusefs.common.failures import printable

if TYPE_CHECKING:
    from fusefs.cli.target import Target


@click.command(
    epilog=example("fusefs purge demo.got config/keys.env", "fusefs purge --dry-run mnt/raw")
)
@click.argument("target", type=PATH)
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@click.option("--yes", is_flag=True, help="Do not ask first.")
@arguments.dry_run_option
@arguments.store_options
def purge(target: str, paths: tuple[str, ...], yes: bool, dry_run: bool, **flags: Any) -> int:
    """Take paths out of every branch, snapshot and earlier root of a Got store, for good."""
    from fusefs.cli.target import Target

    found = Target(target, may_be_inside=True, **flags)
    names = [os.fsdecode(found.path_or_mounted(path)) for path in paths]
    if not names and (not found.path or os.path.ismount(os.path.realpath(target))):
        raise click.UsageError("name the paths to purge")
    names = names or [os.fsdecode(found.path)]
    if not (yes or dry_run or sys.stdin.isatty()):
        raise click.UsageError("a purge cannot be undone, so without a terminal it needs --yes")
    if dry_run or not yes:
        _show(_run(found, names, dry_run=True), dry_run=True)
        if dry_run:
            return 0
        if not click.confirm(printable(f"Purge {shlex.join(names)} for good?"), err=True):
            warn("nothing was purged")
            return 1
    report = _run(found, names, dry_run=False)
    _show(report, dry_run=False)
    for holder in report.holders:
        warn(f"purged bytes are still held by {holder}, and run this again")
    return 1 if report.holders else 0


def _run(target: "Target", paths: list[str], dry_run: bool) -> Purge:
    from msgspec import convert

    from fusefs.mount.daemon import access, control

    location = formats.canonical(target.location)
    with target.upkeep(dry_run, latest=False) as upkeep:
        # What the mounts of other branches have not yet committed is to be purged too.
        for daemon, _ in access.writers(location, Options()):
            with suppress(StoreError):
                daemon.call("commit_what_can_be")
        with progress("searching" if dry_run else "purging") as upkeep.progress:
            report = convert(upkeep.purge(paths, dry_run), Purge)
    for daemon in [] if dry_run else control.daemons_of(location, with_scratch=True):
        try:
            daemon.call("follow_purge")
        except control.Gone:
            continue
        except StoreError as error:
            report.holders.append(f"the caches of a mount ({error}); unmount it")
    return report


def _show(report: Purge, dry_run: bool) -> None:
    for kind, rows in (("branch", report.branches), ("snapshot", report.snapshots)):
        for name, row in rows.items():
            say(f"{kind} {name}: {short_id(row.old)} -> {short_id(row.new)}")
    if dry_run and report.files:
        say(f"would take out every version of {report.files}")
    roots = f"{report.roots} root{'s' * (report.roots != 1)}"
    say(f"would rewrite {roots}" if dry_run else f"rewrote {roots}, freed {amount(report.freed)}")
    for path, revision in report.copies.items():
        say(f"the same bytes are still in {path} (at {revision})")


COMMANDS = (purge,)
