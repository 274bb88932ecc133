"""`snapshot`, `log`, `diff`, `restore`, `branch` and `sync`."""

import os
from collections.abc import Mapping
from typing import Any

import click

from backends import formats
from backends.errors import Unsupported
from backends.store import Root
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, complete_revision, example
from fusefs.cli.output import amount, local_time, progress, say, say_json, warn


@click.command(epilog=example("fusefs snapshot mnt before", "fusefs snapshot --delete mnt before"))
@click.argument("target", type=PATH)
@click.argument("name", required=False, shell_complete=complete_revision)
@click.option("--delete", is_flag=True, help="Remove the name.")
@arguments.store_options
def snapshot(target: str, name: str | None, delete: bool, **flags: Any) -> None:
    """Commit, name the root and print its id. NAME defaults to the time."""
    from fusefs.cli.target import Target
    from fusefs.commands import revisions

    if delete and name is None:
        raise click.UsageError("--delete needs a NAME")
    found = Target(target, **flags)
    if found.at and not delete:
        raise Unsupported(f"{target} shows a revision, not the head; give the store instead")
    if daemon := found.writer():
        root_id = daemon.call("delete_snapshot" if delete else "snapshot", name)
    else:
        with found.open(writable=True) as store:
            if delete and name is not None:
                revisions.delete_snapshot(store, name)
            else:
                root_id = store.add_snapshot(revisions.new_snapshot_name(store, name)).id
    if not delete:
        say(root_id)


@click.command(epilog=example("fusefs log demo.got"))
@click.argument("target", type=PATH)
@arguments.json_option
@arguments.store_options
def log(target: str, as_json: bool, **flags: Any) -> None:
    """List the roots, newest first, with their times and names."""
    from fusefs.cli.target import Target
    from fusefs.commands import revisions

    with Target(target, **flags).open(latest=False) as store:
        roots, snapshots, branches = list(store.log()), store.snapshots(), revisions.branches(store)
    known = {root.id for root in roots}
    roots += {root.id: root for root in snapshots.values() if root.id not in known}.values()
    # Stable, and with the head held first, since clocks can go back.
    roots[1:] = sorted(roots[1:], key=lambda root: -root.time_ns)
    names = {"snapshots": _by_id(snapshots), "branches": _by_id(branches)}
    rows: list[dict[str, Any]] = [
        {"id": root.id, "time": local_time(root.time_ns), "time_ns": root.time_ns}
        | {kind: by_id.get(root.id, []) for kind, by_id in names.items()}
        for root in roots
    ]
    if as_json:
        say_json(rows)
        return
    for row in rows:
        labels = [*(f"[{name}]" for name in row["branches"]), *row["snapshots"]]
        say("  ".join([row["id"], row["time"], *labels]))


def _by_id(named: Mapping[str, Root]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name in sorted(named):
        names.setdefault(named[name].id, []).append(name)
    return names


@click.command(epilog=example("fusefs diff mnt before", "fusefs diff demo.got v1 v2"))
@click.argument("target", type=PATH)
@click.argument("old", metavar="REV", shell_complete=complete_revision)
@click.argument("new", metavar="[REV]", required=False, shell_complete=complete_revision)
@arguments.json_option
@arguments.store_options
def diff(target: str, old: str, new: str | None, as_json: bool, **flags: Any) -> None:
    """List the paths added (A), modified (M) and deleted (D), by default up to the head."""
    from fusefs.cli.target import Target
    from fusefs.commands.diff import differences
    from fusefs.commands.revisions import at_revision, resolve

    with Target(target, **flags).open(latest=new is None) as store:
        found = differences(resolve(store, old), at_revision(store, new).head)
    if as_json:
        say_json([{"change": each.kind, "path": os.fsdecode(each.path)} for each in found])
        return
    for each in found:
        say(f"{each.kind} {os.fsdecode(each.path)}")


@click.command(epilog=example("fusefs restore demo.got before"))
@click.argument("store", type=PATH)
@click.argument("revision", metavar="REV", shell_complete=complete_revision)
@arguments.store_options
def restore(store: str, revision: str, **flags: Any) -> None:
    """Make that revision the head. The old head stays in the log."""
    from fusefs.cli.target import Target
    from fusefs.commands.restore import restore
    from fusefs.commands.revisions import resolve

    target = Target(store, **flags)
    if daemon := target.upkeeper():
        daemon.call("restore", revision)
        return
    with target.open(writable=True) as opened:
        restore(opened, resolve(opened, revision))


@click.command(epilog=example("fusefs branch demo.got", "fusefs branch demo.got trial before"))
@click.argument("store", type=PATH)
@click.argument("name", required=False, shell_complete=complete_revision)
@click.argument("revision", metavar="[REV]", required=False, shell_complete=complete_revision)
@click.option("--delete", is_flag=True, help="Remove the branch.")
@arguments.password_option
def branch(store: str, name: str | None, revision: str | None, delete: bool, **flags: Any) -> None:
    """List a Got store's branches, or make one at REV, by default at the head."""
    from fusefs.cli.target import Target
    from fusefs.commands import revisions

    if delete and (name is None or revision is not None):
        raise click.UsageError("--delete needs a NAME and no REV")
    target = Target(store, **flags)
    if name is None:
        with target.open(latest=False) as opened:
            for each, root in sorted(opened.branches().items()):
                say(f"{each}  {root.id}  {local_time(root.time_ns)}")
    elif daemon := target.upkeeper():
        daemon.call(*(("delete_branch", name) if delete else ("add_branch", name, revision)))
    else:
        with target.open(writable=True) as opened:
            if delete:
                revisions.delete_branch(opened, name)
            else:
                revisions.add_branch(opened, name, revision)


@click.command(epilog=example("fusefs sync demo.got s3://bucket/demo"))
@click.argument("source", metavar="SRC", type=PATH)
@click.argument("destination", metavar="DST", type=PATH)
@arguments.password_option
@arguments.destination_options
def sync(source: str, destination: str, **flags: Any) -> None:
    """Bring a Got store's branches and snapshots to another. A missing DST is made."""
    from fusefs.cli.target import source_and_destination

    if formats.is_vacant(destination) and formats.by_location(destination, "got").name != "got":
        raise Unsupported(f"{destination} would not be a Got store; use 'fusefs copy' to make it")
    sender, receiver = source_and_destination(source, destination, (), flags)
    with sender.open() as origin:
        origin.branches()  # refuses any other format before DST is made
        with receiver.open(True, create="got") as store, progress("sending") as advance:
            sent = store.pull(origin, advance)
            notes = store.finish()
    for note in notes:
        warn(note)
    say(f"sent {amount(sent)}")


COMMANDS = (snapshot, log, diff, restore, branch, sync)
