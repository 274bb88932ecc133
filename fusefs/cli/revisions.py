"""`snapshot`, `prune`, `restore`, `branch` and `sync`: changing a store's history."""

import os
from contextlib import nullcontext
from typing import Any

import click

from backends.authors import own_author
from backends.errors import Unsupported
from backends.facets import Branches, History
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, F, complete_revision, example
from fusefs.cli.output import local_time, say, short_id, warn

_RULES = {
    "last": "Keep the N newest.",
    "hourly": "Keep the newest of each of the last N hours that have one.",
    "daily": "The same for days,",
    "weekly": "for weeks,",
    "monthly": "and for months.",
}


@click.command(
    epilog=example('fusefs snapshot mnt v1 -m "as submitted"', "fusefs snapshot --delete mnt v1")
)
@click.argument("target", type=PATH)
@click.argument("name", required=False, shell_complete=complete_revision)
@click.option("-m", "--message", default="", help="A note, which 'log' shows.")
@click.option(
    "--at", metavar="REV", shell_complete=complete_revision, help="Name that root, not the head."
)
@click.option("--delete", is_flag=True, help="Remove the name.")
@arguments.store_options
def snapshot(
    target: str, name: str | None, message: str, at: str | None, delete: bool, **flags: Any
) -> None:
    """Commit, name the root and print its id. NAME defaults to the time."""
    from fusefs.cli.target import Target
    from fusefs.commands import revisions
    from fusefs.commands.prune import automatic_time

    if delete and (name is None or message or at is not None):
        raise click.UsageError("--delete needs a NAME, and no message or --at")
    revisions.check_message(message)
    found = Target(target, may_be_inside=True, **flags)
    found.require_whole()
    if found.at and not delete:
        raise Unsupported(f"{target} shows a revision, not the head; give the store instead")
    with found.upkeep(any_mount=True) as upkeep:
        if delete and name is not None:
            upkeep.delete_snapshot(name)
            return
        root_id = upkeep.snapshot(name, message, at, own_author())
    say(root_id)
    if name and automatic_time(name, message):
        warn(f"'{name}' is named as automatic snapshots are, so 'fusefs prune' may delete it")


def _keep_options(function: F) -> F:
    for rule, help in reversed(_RULES.items()):
        option = click.option(
            f"--keep-{rule}", type=click.IntRange(0), default=0, metavar="N", help=help
        )
        function = option(function)
    return function


@click.command(epilog=example("fusefs prune --keep-hourly 24 --keep-daily 30 mnt"))
@click.argument("target", type=PATH)
@_keep_options
@arguments.dry_run_option
@arguments.store_options
def prune(target: str, dry_run: bool, **flags: Any) -> None:
    """Delete the branch's auto-TIME snapshots that no rule keeps. 'gc' then frees their room."""
    from fusefs.cli.target import Target
    from fusefs.commands.prune import choose

    counts = {rule: flags.pop(f"keep_{rule}") for rule in _RULES}
    if not any(counts.values()):
        raise click.UsageError("say what to keep, as with --keep-last 10 or --keep-daily 30")
    found = Target(target, **flags)
    with found.open(latest=False) as store:
        is_kept = choose(History.of(store).own_snapshots(shared=False), counts)
    with nullcontext() if dry_run else found.upkeep() as upkeep:
        for name in [name for name in reversed(is_kept) if not is_kept[name]]:
            if upkeep:
                upkeep.delete_snapshot(name)
            say(f"{'would delete' if dry_run else 'deleted'} {name}")
    kept = f"{sum(is_kept.values())} of {len(is_kept)} automatic snapshots"
    say(f"{'would keep' if dry_run else 'kept'} {kept}")


@click.command(
    epilog=example("fusefs restore demo.got before", "fusefs restore mnt latest results/table.csv")
)
@click.argument("store", metavar="TARGET", type=PATH)
@click.argument("revision", metavar="REV", shell_complete=complete_revision)
@click.argument("paths", metavar="[PATH]...", nargs=-1, type=PATH)
@arguments.message_option
@arguments.store_options
def restore(store: str, revision: str, paths: tuple[str, ...], message: str, **flags: Any) -> None:
    """Bring back that revision, or only those paths of it. The old head stays in the log."""
    from fusefs.cli.target import Target

    target = Target(store, may_be_inside=True, **flags)
    wanted = [os.fsdecode(target.path_of(path)) for path in paths or ["."]]
    with target.upkeep() as upkeep:
        upkeep.restore(revision, wanted, message, own_author())


@click.command(epilog=example("fusefs branch demo.got", "fusefs branch demo.got trial before"))
@click.argument("store", type=PATH)
@click.argument("name", required=False, shell_complete=complete_revision)
@click.argument("revision", metavar="[REV]", required=False, shell_complete=complete_revision)
@click.option("--delete", is_flag=True, help="Remove the branch.")
@click.option("--force", is_flag=True, help="Do so even if its work is not merged.")
@arguments.password_option
def branch(
    store: str, name: str | None, revision: str | None, delete: bool, force: bool, **flags: Any
) -> None:
    """List a Got store's branches, or make one at REV, by default at the head."""
    from fusefs.cli.target import Target

    if delete and (name is None or revision is not None):
        raise click.UsageError("--delete needs a NAME and no REV")
    if force and not delete:
        raise click.UsageError("--force is for --delete")
    target = Target(store, **flags)
    if name is None:
        with target.open(latest=False) as opened:
            for each, root in sorted(Branches.of(opened).branches().items()):
                say(f"{each}  {short_id(root.id)}  {local_time(root.time_ns)}")
        return
    with target.upkeep() as upkeep:
        if delete:
            upkeep.delete_branch(name, force)
        else:
            upkeep.add_branch(name, revision, own_author())


COMMANDS = (snapshot, prune, restore, branch)
