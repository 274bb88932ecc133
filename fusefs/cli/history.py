"""`log`: reading a store's history."""

import sys
from itertools import islice
from typing import Any

import click

from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import local_time, say, say_json, short_id


@click.command(epilog=example("fusefs log demo.got", "fusefs log -n 5 mnt/results/table.csv"))
@click.argument("target", type=PATH)
@click.argument("path", required=False)
@click.option("-n", "most", type=click.IntRange(0, sys.maxsize), metavar="N", help="Stop after N.")
@click.option("--snapshots", is_flag=True, help="List the snapshots alone.")
@click.option("--lost", is_flag=True, help="List the roots that a crash left out of the log.")
@arguments.json_option
@arguments.store_options
def log(
    target: str,
    path: str | None,
    most: int | None,
    snapshots: bool,
    lost: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """List the roots, or those that changed PATH: newest first, with times, authors and names."""
    from fusefs.cli.target import Target
    from fusefs.commands.log import lost_rows, rows

    if lost and snapshots:
        raise click.UsageError("give --lost or --snapshots, not both")
    found = Target(target, may_be_inside=True, **flags)
    with found.open(latest=False) as store:
        inner = found.path_of(path)
        listed = islice(lost_rows(store, inner) if lost else rows(store, inner, snapshots), most)
        if as_json:
            say_json(
                [
                    {
                        "id": row.id,
                        "time": local_time(row.time_ns),
                        "time_ns": row.time_ns,
                        "snapshots": row.snapshots,
                        "branches": row.branches,
                        "author": row.author or None,
                        "message": row.message or None,
                    }
                    for row in listed
                ]
            )
            return
        for row in listed:
            labels = [*(f"[{name}]" for name in row.branches), *row.snapshots]
            if row.message:
                labels.append(f"({'; '.join(filter(None, row.message.splitlines()))})")
            author = [row.author] if row.author else []
            say("  ".join([short_id(row.id), local_time(row.time_ns), *author, *labels]))


COMMANDS = (log,)
