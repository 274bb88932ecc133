"""`merge`."""

import os
from typing import Any

import click

from backends.authors import own_author
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, complete_revision, example
from fusefs.cli.output import say, say_json, warn


@click.command(
    epilog=example("fusefs merge demo.got trial", "fusefs merge --keep-both --dry-run mnt trial")
)
@click.argument("target", type=PATH)
@click.argument("revision", metavar="REV", shell_complete=complete_revision)
@click.option("--ours", is_flag=True, help="Where they clash, keep the head's version.")
@click.option("--theirs", is_flag=True, help="Where they clash, take that of REV.")
@click.option(
    "--keep-both", is_flag=True, help="Take that of REV, and keep the head's as NAME.conflict-..."
)
@arguments.message_option
@arguments.dry_run_option
@arguments.json_option
@arguments.store_options
def merge(
    target: str, revision: str, message: str, dry_run: bool, as_json: bool, **flags: Any
) -> None:
    """Bring what REV has changed into a Got store's head. Clashes stop it, and are listed."""
    chosen = [name for name in ("ours", "theirs", "keep-both") if flags.pop(name.replace("-", "_"))]
    if len(chosen) > 1:
        raise click.UsageError("give only one of --ours, --theirs and --keep-both")
    report = _run(target, revision, chosen[0] if chosen else None, message, dry_run, flags)
    if as_json:
        say_json(report | {"dry_run": dry_run})
    else:
        _show(report, dry_run)
    if report["base"] is None:
        warn("no common ancestor is stored, so what only one side has counts as added there")
    if not report["merged"]:
        warn("nothing was merged; settle the clashes with --ours, --theirs or --keep-both")
        raise click.exceptions.Exit(1)


def _run(
    text: str, revision: str, strategy: Any, message: str, dry_run: bool, flags: dict[str, Any]
) -> dict[str, Any]:
    from msgspec.structs import replace

    from backends import formats
    from fusefs.cli.target import Target
    from fusefs.mount.daemon import access

    target = Target(text, **flags)
    if target.daemon and not flags["branch"] and target.options.branch == revision:
        # A mount that has gone on in a conflict branch means the branch that it came from.
        target.options = replace(target.options, branch=target.daemon.status().home_branch)
    of_revision = replace(target.options, branch=revision)
    for writer, status in access.writers(formats.canonical(target.location), of_revision):
        if status.mounted and status.branch == revision:
            writer.call("commit")
    with target.upkeep(dry_run) as upkeep:
        return upkeep.merge(revision, strategy, dry_run, message, own_author())


def _show(report: dict[str, Any], dry_run: bool) -> None:
    for change in report["changes"]:
        say(f"{change['change']} {change['path'] or os.curdir}")
    for clash in report["clashes"]:
        kept = f"; the head's version is in {clash['kept_as']}" if clash["kept_as"] else ""
        say(f"C {clash['path'] or os.curdir}: {clash['reason']}{kept}")
    if report["merged"] and (report["changes"] or report["clashes"]):
        say(f"{'would merge' if dry_run else 'merged'} as {report['root']}")
    elif report["merged"]:
        say("nothing new to merge")


COMMANDS = (merge,)
