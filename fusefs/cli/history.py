"""`log`: reading a store's history."""

import sys
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import local_time, say, say_json, short_id

if TYPE_CHECKING:
    from backends.store import Root
    from fusefs.commands.log import Row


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
            say_json([_as_json(row) for row in listed])
            return
        for row in listed:
            say(_line(row, *(f"[{name}]" for name in row.branches), *row.snapshots))
            for root in row.merged:
                say(f"  {_line(root)}")


def _line(root: "Row | Root", *labels: str) -> str:
    author = [root.author] if root.author else []
    message = [f"({'; '.join(filter(None, root.message.splitlines()))})"] if root.message else []
    return "  ".join([short_id(root.id), local_time(root.time_ns), *author, *labels, *message])


def _as_json(row: "Row") -> dict[str, object]:
    merged = {"merged": list(map(_commit, row.merged))} if row.merged else {}
    return {**_commit(row), "snapshots": row.snapshots, "branches": row.branches, **merged}


def _commit(root: "Row | Root") -> dict[str, object]:
    return {
        "id": root.id,
        "time": local_time(root.time_ns),
        "time_ns": root.time_ns,
        "author": root.author or None,
        "message": root.message or None,
    }


COMMANDS = (log,)
